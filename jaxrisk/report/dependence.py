"""The same margins under other copulas, and the bounds over all of them."""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import optimize

from jaxrisk import copulas
from jaxrisk.aggregation.stack import MarginStack
from jaxrisk.copulas.base import Copula
from jaxrisk.measures.bounds import var_bounds
from jaxrisk.numerics.compiled import AccuracyError
from jaxrisk.numerics.probability import Prob
from jaxrisk.report.evaluation import evaluate
from jaxrisk.report.portfolio import Portfolio
from jaxrisk.report.programs import program
from jaxrisk.report.results import Dependence, Figure, Scenario, TauCurve
from jaxrisk.report.tau_path import TauPath, mean_tau, tau_path

_UNKNOWN = Figure(math.nan)
_REARRANGEMENT_ERROR = 5e-4  # half of its stated accuracy, as a standard error


def dependence_of(
    portfolio: Portfolio, level: float, own: dict[str, Figure], fitted: bool
) -> Dependence | None:
    """None if fewer than two risks have a weight. `own` are the model's figures at this level."""
    if np.count_nonzero(portfolio.amounts) < 2:
        return None

    def under(copula: Copula) -> list[Figure]:
        values = _values(portfolio, copula, level)
        return [_as_noisy_as(own[name], v) for name, v in zip(("var", "tvar"), values, strict=True)]

    path, margins = tau_path(portfolio.model.copula), portfolio.weighted_margins()
    if portfolio.aggregate == "sum":
        together = [Figure(float(value)) for value in _comonotone(margins, Prob.of(level))]
        best, worst = _bounds_of_sum(margins, level)
    else:
        together = under(copulas.Comonotone(dim=len(margins)))
        apart = Figure(_frechet_bound(margins, level, portfolio.aggregate))
        best, worst = (together[0], apart) if portfolio.aggregate == "max" else (apart, together[0])
    worst_tvar = _UNKNOWN if portfolio.aggregate == "max" else together[1]
    best_tvar = together[1] if portfolio.aggregate == "max" else _UNKNOWN
    scenarios = [
        Scenario("Best possible", best, best_tvar),
        Scenario("Independent", *under(path.independent)),
        Scenario("Fitted" if fitted else "This model", own["var"], own["tvar"]),
        Scenario("Comonotone", *together),
        Scenario("Worst possible", worst, worst_tvar),
    ]
    return Dependence(scenarios, tau_curve(portfolio, level, own["var"].value, path))


def tau_curve(portfolio: Portfolio, level: float, own_var: float, path: TauPath) -> TauCurve:
    points = [(tau, _values(portfolio, copula, level)[0]) for tau, copula in path.members]
    try:
        own = (mean_tau(portfolio.model.copula), own_var)
    except AccuracyError:
        own = (math.nan, own_var)
    points = sorted(p for p in points + [own] * path.includes_own if np.isfinite(p).all())
    return TauCurve(path.family, [tau for tau, _ in points], [var for _, var in points], own)


def _values(portfolio: Portfolio, copula: Copula, level: float) -> list[float]:
    try:
        return evaluate(portfolio.with_copula(copula), level).values.tolist()
    except AccuracyError:
        return [math.nan, math.nan]


def _as_noisy_as(own: Figure, value: float) -> Figure:
    """These runs have one scramble each, so they borrow twice the model's error for rounding."""
    return Figure(value, 2 * own.numerical_error)


def _bounds_of_sum(margins: MarginStack, level: float) -> list[Figure]:
    error = _REARRANGEMENT_ERROR if len(margins) > 2 else 0.0
    try:
        bounds = [float(bound) for bound in var_bounds(margins, level)]
    except AccuracyError:
        return [_UNKNOWN, _UNKNOWN]
    return [Figure(bound, error * abs(bound)) for bound in bounds]


def _frechet_bound(margins: MarginStack, level: float, aggregate: str) -> float:
    """The VaR of a maximum whose risks are never large together, or of a minimum, never small."""
    count = len(margins)
    ends = (level, 1 - (1 - level) / count) if aggregate == "max" else (level / count, level)
    low, high = getattr(_quantiles(margins, Prob.of(jnp.array(ends))), aggregate)(axis=1)

    def gap(x: float) -> float:
        below, above = _tails(margins, float(x))
        return (1 - level) - above.sum() if aggregate == "max" else below.sum() - level

    return _least_root(gap, float(low), float(high))


def _least_root(gap: Callable[[float], float], low: float, high: float) -> float:
    if gap(low) >= 0:
        return low
    return high if gap(high) < 0 else optimize.brentq(gap, low, high, xtol=1e-12 * (high - low))


@program
def _comonotone(margins: MarginStack, u: Prob) -> tuple[Array, Array]:
    var, excess = margins.map(lambda margin: margin._quantile_and_excess(u))
    return var.sum(), var.sum() + excess.sum() / u.q


@program
def _quantiles(margins: MarginStack, u: Prob) -> Array:
    return margins.map(lambda margin: margin._quantile(u))


@program
def _tails(margins: MarginStack, x: Array) -> tuple[Array, ...]:
    return tuple(margins.map(lambda margin: margin._tails(x)))
