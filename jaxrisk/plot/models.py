"""Plots of what follows from a model."""

from typing import Any, cast

import equinox as eqx
import numpy as np
from matplotlib.axes import Axes

from jaxrisk.aggregation.joint import Joint
from jaxrisk.aggregation.law import JointLaw
from jaxrisk.aggregation.sum import Sum
from jaxrisk.copulas.base import Copula
from jaxrisk.copulas.derived.tau_path import tau_path
from jaxrisk.fitting.result import Fit
from jaxrisk.margins.base import Risk, RiskLike
from jaxrisk.markets.portfolios.frontier import Frontier
from jaxrisk.measures.arguments import as_level, as_risk
from jaxrisk.measures.explain import allocate, var_and_tvar_with_gradients
from jaxrisk.measures.tail import tvar, value_at_risk
from jaxrisk.numerics.text import warn_the_caller
from jaxrisk.plot.axes import axes_of
from jaxrisk.report.compute.dependence import dependence_of, tau_curve
from jaxrisk.report.compute.figures import Judged, or_nan
from jaxrisk.report.compute.parameters import first_tree, sensitivities_of
from jaxrisk.report.compute.totals import model_of, weights_of
from jaxrisk.report.plots import drawing
from jaxrisk.report.results import Figure


def allocation(total: Sum, level: float = 0.99, *, ax: Axes | None = None) -> Axes:
    """Bars of each risk's share of the sum's TVaR, the largest first.

    Args:
        total: The `Sum` to split. Beyond 11 risks, all but the 10 largest shares form one bar.
        level: One confidence level in (0, 1), such as 0.99.
        ax: The matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Example:
        years = rk.Scenarios([[0, 0], [1, 3], [8, 2], [4, 16]])
        ax = rk.plot.allocation(rk.Sum(years), 0.5)
        [bar.get_width() for bar in ax.patches]  # [9.0, 6.0]
    """
    shares = allocate(total, _one_level("allocation", level)).tolist()
    return drawing.allocation(axes_of(ax), dict(zip(total.joint.names, shares, strict=True)))


def tornado(
    risk: RiskLike, level: float = 0.99, *, fit: Fit | None = None, ax: Axes | None = None
) -> Axes:
    """Bars of how far TVaR (VaR, if that is infinite) moves with each parameter, to first order.

    Args:
        risk: A single risk or a total. Its 10 most influential parameters are shown.
        level: One confidence level in (0, 1), such as 0.99.
        fit: The fit of the risk, or of its `Joint`. With it a parameter moves by its standard
            error, and without it by 10%.
        ax: The matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Example:
        ax = rk.plot.tornado(margins.Normal(0, 1), 0.99)
        ax.patches[0].get_width()  # 0.266521
    """
    risk, level = as_risk("plot.tornado", risk), _one_level("tornado", level)
    model = model_of(risk)
    if fit is not None and not eqx.tree_equal(fit.model, model):
        raise ValueError("plot.tornado: fit must be the fit of this risk, or of its Joint")
    found = Judged.of(*var_and_tvar_with_gradients(risk, level))
    if np.isnan(found.value[0][0]):
        value_at_risk(risk, level)  # a plain call names the cause
    names = model.names if isinstance(model, JointLaw) else ("loss",)
    entries = sensitivities_of(risk, names, fit, found.part(0), found.part(1))
    measure = "TVaR" if np.isfinite(found.value[1][0]) else "VaR"
    return drawing.tornado(axes_of(ax), entries, measure, "a standard error" if fit else "10%")


def dependence(total: Risk, level: float = 0.99, *, ax: Axes | None = None) -> Axes:
    """Bars of a total's VaR under the best, independent, own, comonotone and worst dependence.

    Args:
        total: A `Sum`, `Min` or `Max` of at least two weighted risks that a copula joins. A `Joint`
            stands for its sum.
        level: One confidence level in (0, 1), such as 0.99.
        ax: The matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Example:
        total = rk.Sum(rk.Joint(copulas.Gaussian(0.5), [margins.Normal()] * 2))
        rk.plot.dependence(total, 0.99).patches[1].get_width()  # 3.28995
    """
    total, level = _of_several("dependence", total), _one_level("dependence", level)
    var = float(value_at_risk(total, level))
    own = {"var": Figure(var), "tvar": Figure(or_nan(tvar, total, level))}
    found = dependence_of(total, level, own, fitted=False)
    return drawing.scenarios(axes_of(ax), found.scenarios)


def var_against_tau(total: Risk, level: float = 0.99, *, ax: Axes | None = None) -> Axes:
    """The curve of a total's VaR as Kendall's tau runs through its copula's family.

    Where tau does not pick a member of that family, the normal copula is drawn. A dot marks the
    model itself.

    Args:
        total: A `Sum`, `Min` or `Max` of at least two weighted risks that a copula joins. A `Joint`
            stands for its sum.
        level: One confidence level in (0, 1), such as 0.99.
        ax: The matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Example:
        total = rk.Sum(rk.Joint(copulas.Gaussian(0.5), [margins.Normal()] * 2))
        rk.plot.var_against_tau(total, 0.99).lines[1].get_ydata()  # 4.02935
    """
    total, level = _of_several("var_against_tau", total), _one_level("var_against_tau", level)
    own = float(value_at_risk(total, level))
    curve = tau_curve(total, level, own, tau_path(model_of(total).copula))
    return drawing.var_against_tau(axes_of(ax), curve)


def vine(model: Any, *, ax: Axes | None = None) -> Axes:
    """The first tree of a vine copula, with the family and Kendall's tau of each edge.

    Args:
        model: A vine, or a `Joint` or a `Fit` that holds one and gives its risks their names.
        ax: The matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Example:
        pair = copulas.Vine([[2, 2], [1, 0]], [[copulas.Clayton(2.0)]])
        caption = rk.plot.vine(pair).texts[-1].get_text()
        float(caption.split()[-1])  # 0.5
    """
    inner = model.model if isinstance(model, Fit) else model
    copula: Any = inner.copula if isinstance(inner, Joint) else inner
    if not (isinstance(copula, Copula) and copula._is_made_of_pairs and cast(Any, copula).pairs):
        raise TypeError(f"plot.vine needs a vine with a tree, got {type(copula).__name__}")
    names = getattr(model, "names", [str(i + 1) for i in range(copula.dim)])
    return drawing.tree(axes_of(ax), first_tree(copula, names))


def frontier(result: Frontier, *, ax: Axes | None = None) -> Axes:
    """The curve of the least TVaR against the mean loss, with a dot where TVaR is least of all.

    Args:
        result: What `rk.frontier` returns.
        ax: The matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Example:
        found = rk.frontier(rk.Scenarios([[0, -3], [0, 1]]), 0.5, points=3)
        rk.plot.frontier(found).lines[0].get_ydata()  # [0.0, 0.5, 1.0]
    """
    if not isinstance(result, Frontier):
        raise TypeError(
            f"plot.frontier needs the result of rk.frontier, got {type(result).__name__}"
        )
    if not result.converged:
        warn_the_caller(f"plot.frontier: some points may lie above the frontier; {result.message}")
    means, tvars = np.asarray(result.mean_loss), np.asarray(result.tvar)
    return drawing.frontier(axes_of(ax), means, tvars, result.level)


def _one_level(owner: str, level: Any) -> float:
    """The level as a float, after checking that it is a single valid one."""
    if as_level(f"plot.{owner}", level).p.ndim:
        raise ValueError(f"plot.{owner}: level must be one number, got {level!r}")
    return float(level)


def _of_several(owner: str, total: Any) -> Risk:
    """The total, checked to join two or more weighted risks by a copula. A `Joint` is summed."""
    total = as_risk(f"plot.{owner}", Sum(total) if isinstance(total, JointLaw) else total)
    if np.count_nonzero(weights_of(total)) < 2:
        raise ValueError(f"plot.{owner} needs a Sum, Min or Max of at least 2 weighted risks")
    if not model_of(total)._has_copula:
        raise ValueError(f"plot.{owner} varies a copula, and {model_of(total)._title} has none")
    return total
