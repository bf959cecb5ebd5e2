"""From a model, and any data behind it, to an `Analysis`."""

import dataclasses
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from jaxrisk.aggregation.methods import Quadrature
from jaxrisk.aggregation.sum import Sum
from jaxrisk.measures.explain import allocate
from jaxrisk.numerics.compiled import AccuracyError
from jaxrisk.report import history
from jaxrisk.report.cautions import cautions
from jaxrisk.report.dependence import dependence_of, limits_of
from jaxrisk.report.draws import draws_of
from jaxrisk.report.evaluation import (
    SCRAMBLES,
    Evaluation,
    errors_of,
    evaluate_with_errors,
    samplers_in,
)
from jaxrisk.report.parameters import parts_of, sensitivities_of
from jaxrisk.report.portfolio import Portfolio
from jaxrisk.report.results import MEASURES, Analysis, Data, Figure, Level
from jaxrisk.report.subject import Subject
from jaxrisk.report.wording import for_the_command, percent


def analyse(
    subject: Subject, source: str, for_report: bool, progress: Callable[[str], None]
) -> Analysis:
    """With `for_report`, also what only the report shows: other dependence, and draws."""
    if not for_report:
        return _figures(subject, source, progress)
    portfolio, table, level = subject.portfolio, subject.table, subject.levels[0]
    with ThreadPoolExecutor(1) as aside:  # these compile while the main program does
        limits = aside.submit(limits_of, portfolio, level)
        draws = aside.submit(draws_of, portfolio, len(table) if table else 0)
        analysis = _figures(subject, source, progress)
        progress("Comparing with other dependence")
    dependence = None
    if (found := limits.result()) is not None:
        own = analysis.levels[0].measures
        dependence = dependence_of(portfolio, level, own, found, fitted=table is not None)
    return dataclasses.replace(analysis, dependence=dependence, draws=draws.result())


def _figures(subject: Subject, source: str, progress: Callable[[str], None]) -> Analysis:
    portfolio, table, fit = subject.portfolio, subject.table, subject.fit
    data = None
    if table is not None:
        totals = portfolio.combine(table.values)
        data = Data(table.values, totals, table.dates, table.rows_read, table.rows_dropped)
        progress("Estimating standard errors")
    copula, margins = parts_of(portfolio.model, subject.names, fit)
    levels = []
    for level in subject.levels:
        progress(f"Computing VaR, TVaR and their gradients at {percent(level)}")
        levels.append(_level(subject, data, level))
    analysis = Analysis(
        source=source,
        kind=table.kind if table else "model",
        aggregate=portfolio.aggregate,
        convention=subject.convention,
        unit=subject.unit,
        method=_method(portfolio),
        weights=dict(zip(subject.names, portfolio.amounts.tolist(), strict=True)),
        copula=copula,
        margins=margins,
        levels=levels,
        data=data,
    )
    notes, warnings = cautions(analysis)
    if table and fit:
        notes = [*map(for_the_command, table.notes), *(f"{note}." for note in fit.notes), *notes]
        warnings = [*map(for_the_command, table.warnings), *warnings]
    return dataclasses.replace(analysis, notes=notes, warnings=warnings)


def _level(subject: Subject, data: Data | None, level: float) -> Level:
    portfolio, fit = subject.portfolio, subject.fit
    here = evaluate_with_errors(portfolio, level)
    further = evaluate_with_errors(portfolio, (1 + level) / 2)
    past = history.historical_measures(data.totals, level) if data else {}
    measures = {}
    for name, (found, errors), row in zip(MEASURES, (here, here, further), (0, 1, 0), strict=True):
        value, error = float(found.values[row]), float(errors.values[row])
        stderr = fit.standard_error(found.slopes[row].model) if fit else math.nan
        measures[name] = Figure(value, error, stderr, past.get(name, math.nan))
    return Level(
        level,
        measures,
        _allocation(subject, data, level, *here),
        sensitivities_of(portfolio, subject.names, fit, *here),
        history.exceedances(data.totals, measures["var"].value, level) if data else None,
    )


def _allocation(
    subject: Subject, data: Data | None, level: float, found: Evaluation, errors: Evaluation
) -> dict[str, Figure]:
    portfolio, amounts = subject.portfolio, subject.portfolio.amounts
    if portfolio.aggregate != "sum":
        return {}
    if portfolio.is_joint:
        shares, spreads = _shares_of_tvar(portfolio, level, found, errors)
    else:
        shares, spreads = found.values[1:], errors.values[1:]
    past = np.full(len(amounts), math.nan)
    if data:
        past = amounts * (history.tail_weights(data.totals, level) @ data.losses)
    return {
        name: Figure(float(share) + 0.0, float(spread), historical=float(then) + 0.0)
        for name, share, spread, then in zip(subject.names, shares, spreads, past, strict=True)
    }


def _shares_of_tvar(
    portfolio: Portfolio, level: float, found: Evaluation, errors: Evaluation
) -> tuple[np.ndarray, np.ndarray]:
    """With their errors. Weight times slope, except where atoms or infinity leave no slope."""
    shares = portfolio.amounts * found.slopes[1].weights
    kinked = isinstance(portfolio.method, Quadrature) and portfolio.total()._has_atoms
    if not kinked and np.isfinite(shares).all():
        return shares, np.abs(portfolio.amounts) * errors.slopes[1].weights

    def directly(portfolio: Portfolio) -> np.ndarray:
        return np.asarray(
            allocate(Sum(portfolio.model, portfolio.weights, portfolio.method), level)
        )

    try:
        shares = directly(portfolio)
        return shares, errors_of(directly, portfolio, shares)
    except AccuracyError:
        return np.full(len(shares), math.nan), np.zeros(len(shares))


def _method(portfolio: Portfolio) -> str:
    if samplers := samplers_in(portfolio):
        return (
            f"importance-sampled quasi-Monte Carlo with {samplers[0].points:,} points. The "
            f"numerical error is a standard error from {SCRAMBLES} scrambles; --points lowers it."
        )
    if isinstance(portfolio.method, Quadrature):
        return "adaptive quadrature, without simulation. The numerical error is negligible."
    return "the model's distribution function, without simulation."
