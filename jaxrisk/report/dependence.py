"""The same margins under other copulas."""

import math

import numpy as np

from jaxrisk import copulas
from jaxrisk.aggregation.joint import Joint
from jaxrisk.copulas.base import Copula
from jaxrisk.numerics.compiled import AccuracyError
from jaxrisk.report.bounds import Limits, limits_of_extreme, limits_of_sum
from jaxrisk.report.evaluation import evaluate
from jaxrisk.report.portfolio import Portfolio
from jaxrisk.report.results import Dependence, Figure, Scenario, TauCurve
from jaxrisk.report.tau_path import TauPath, mean_tau, tau_path


def limits_of(portfolio: Portfolio, level: float) -> Limits | None:
    """None if fewer than two risks have a weight, so that there is no dependence to speak of."""
    if np.count_nonzero(portfolio.amounts) < 2:
        return None
    margins = portfolio.weighted_margins()
    if portfolio.aggregate == "sum":
        return limits_of_sum(margins, level)
    lockstep = Joint(copulas.Comonotone(dim=len(margins)), portfolio.margins)
    exact = Portfolio.build(lockstep, portfolio.amounts, portfolio.aggregate)
    var, tvar = map(Figure, _values(exact, lockstep.copula, level))
    return limits_of_extreme(margins, level, portfolio.aggregate, (var, tvar))


def dependence_of(
    portfolio: Portfolio, level: float, own: dict[str, Figure], limits: Limits, fitted: bool
) -> Dependence:
    """`own` are the model's figures at this level."""
    path = tau_path(portfolio.model.copula)
    # This run has one scramble, so it borrows twice the model's error for rounding.
    errors = 2 * own["var"].numerical_error, 2 * own["tvar"].numerical_error
    independent = map(Figure, _values(portfolio, path.independent, level), errors)
    scenarios = [
        Scenario("Best possible", *limits.best),
        Scenario("Independent", *independent),
        Scenario("Fitted" if fitted else "This model", own["var"], own["tvar"]),
        Scenario("Comonotone", *limits.comonotone),
        Scenario("Worst possible", *limits.worst),
    ]
    return Dependence(scenarios, tau_curve(portfolio, level, own["var"].value, path))


def tau_curve(portfolio: Portfolio, level: float, own_var: float, path: TauPath) -> TauCurve:
    """A member whose VaR cannot be computed is left out."""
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
