"""VaR and TVaR with their gradients. One compiled program serves every figure of an analysis."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import stats

from jaxrisk.aggregation.edgeless import without_absent_edges
from jaxrisk.aggregation.methods import QMC, Quadrature
from jaxrisk.numerics.compiled import AccuracyError
from jaxrisk.numerics.parameters import models_in
from jaxrisk.numerics.precision import as_float
from jaxrisk.numerics.probability import Prob
from jaxrisk.report.portfolio import Portfolio
from jaxrisk.report.programs import program
from jaxrisk.report.wording import percent

SCRAMBLES = 8
# So that 1.96 errors make a 95% interval, although the error is itself estimated.
_T_OVER_NORMAL = stats.t.ppf(0.975, SCRAMBLES - 1) / stats.norm.ppf(0.975)


class Evaluation(NamedTuple):
    """VaR and TVaR, and the gradient of each, shaped like the portfolio."""

    values: np.ndarray
    slopes: tuple[Any, Any]


def samplers_in(portfolio: Portfolio) -> list[QMC]:
    return [model for model in models_in(portfolio) if isinstance(model, QMC)]


def evaluate(portfolio: Portfolio, level: float) -> Evaluation:
    """Raises `AccuracyError` if there is no VaR. TVaR and the gradients may be NaN."""
    is_pair = isinstance(portfolio.method, Quadrature)
    values, slopes = _values_and_slopes(
        without_absent_edges(portfolio) if is_pair else portfolio,
        Prob(as_float(level), as_float(1 - level)),
        runs_long=bool(samplers_in(portfolio)),
    )
    if np.isnan(values[0]):
        raise AccuracyError(
            f"VaR at {percent(level)} has no trustworthy value for this model: a root or an "
            "integral did not converge. Try a lower --level, or more --points."
        )
    structure = jax.tree.structure(portfolio)
    var, tvar = (
        jax.tree.unflatten(
            structure, [np.where(np.isfinite(value), leaf[row], np.nan) for leaf in slopes]
        )
        for row, value in enumerate(values)
    )
    return Evaluation(values, (var, tvar))


def evaluate_with_errors(portfolio: Portfolio, level: float) -> tuple[Evaluation, Evaluation]:
    """The evaluation and the standard error of each of its entries, which is 0 without QMC."""
    first = evaluate(portfolio, level)
    return first, errors_of(lambda portfolio: evaluate(portfolio, level), portfolio, first)


def errors_of(compute: Callable[[Portfolio], Any], portfolio: Portfolio, first: Any) -> Any:
    """The standard errors of `first`, which is `compute(portfolio)`, from further scrambles."""
    if not samplers_in(portfolio):
        return jax.tree.map(np.zeros_like, first)
    others = [compute(_scrambled(portfolio, index)) for index in range(1, SCRAMBLES)]
    return jax.tree.map(_spread, first, *others)


def _spread(*runs: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return np.where(np.isinf(runs[0]), 0.0, _T_OVER_NORMAL * np.std(runs, axis=0, ddof=1))


def _scrambled(portfolio: Portfolio, index: int) -> Portfolio:
    def visit(node: Any) -> Any:
        is_sampler = isinstance(node, QMC)
        return QMC(node.points, jax.random.fold_in(node.key, index)) if is_sampler else node

    return jax.tree.map(visit, portfolio, is_leaf=lambda node: isinstance(node, QMC))


@program
def _values_and_slopes(portfolio: Portfolio, u: Prob) -> tuple[Array, list[Array]]:
    def twice(portfolio: Portfolio) -> tuple[Array, Array]:
        var, excess = portfolio.total()._quantile_and_excess(u)
        values = jnp.stack([var, var + excess / u.q])
        return values, values

    slopes, values = jax.jacrev(twice, has_aux=True)(portfolio)
    return values, jax.tree.leaves(slopes)
