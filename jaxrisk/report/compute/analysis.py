"""From a model, and any data behind it, to an `Analysis`."""

import dataclasses
import math
from collections.abc import Callable

import jax
import numpy as np

from jaxrisk.aggregation.sum import Sum
from jaxrisk.io.tables.notes import in_words
from jaxrisk.margins.base import Risk
from jaxrisk.measures.error import Estimate, is_sampled, methods_in
from jaxrisk.measures.explain import allocate, var_and_tvar_with_slopes
from jaxrisk.measures.historical import tail_weights
from jaxrisk.measures.tail import value_at_risk, var_and_tvar
from jaxrisk.numerics.compiled import AccuracyError
from jaxrisk.numerics.failure import failure_in
from jaxrisk.report.compute import history
from jaxrisk.report.compute.cautions import cautions
from jaxrisk.report.compute.dependence import dependence_of
from jaxrisk.report.compute.draws import draws_of
from jaxrisk.report.compute.figures import SCRAMBLES, estimated
from jaxrisk.report.compute.forecasts import tomorrow_of
from jaxrisk.report.compute.lines import lines_of
from jaxrisk.report.compute.parameters import parts_of, sensitivities_of
from jaxrisk.report.compute.subject import Subject
from jaxrisk.report.compute.totals import aggregate_of, is_tree, model_of, totals_in, weights_of
from jaxrisk.report.results import MEASURES, Analysis, Data, Figure, Level
from jaxrisk.report.wording import percent


def analyse(
    subject: Subject,
    source: str,
    for_report: bool,
    progress: Callable[[str], None],
    tomorrow: bool = False,
) -> Analysis:
    """With `for_report`, also what only the report shows: other dependence, and draws."""
    analysis = _figures(subject, source, progress, tomorrow)
    if not for_report:
        return analysis
    total, table, first = subject.tables.within(subject.total), subject.table, analysis.levels[0]
    dependence = None
    if np.count_nonzero(weights_of(total)) > 1 and analysis.copula:
        progress("Comparing with other dependence")
        dependence = dependence_of(total, first.level, first.measures, fitted=table is not None)
    draws = draws_of(total, len(table) if table else 0)
    return dataclasses.replace(analysis, dependence=dependence, draws=draws)


def _figures(
    subject: Subject, source: str, progress: Callable[[str], None], tomorrow: bool
) -> Analysis:
    total, table, fit = subject.total, subject.table, subject.fit
    data = None
    if table is not None:
        totals = totals_in(table.values, total)
        data = Data(table.values, totals, table.dates, table.rows_read, table.rows_dropped)
        progress("Estimating standard errors")
    copula, margins = parts_of(model_of(total), subject.names, fit)
    levels = []
    for level in subject.levels:
        progress(f"Computing VaR, TVaR and their gradients at {percent(level)}")
        levels.append(_level(subject, data, level))
    if tomorrow and table:
        progress("Forecasting the next period")
        coming = tomorrow_of(table, weights_of(total), aggregate_of(total), subject.levels)
        levels = [
            dataclasses.replace(old, tomorrow=new) for old, new in zip(levels, coming, strict=True)
        ]
    analysis = Analysis(
        source=source,
        kind=table.kind if table else "model",
        aggregate=aggregate_of(total),
        convention=subject.convention,
        unit=subject.unit,
        method=_method(total),
        weights=dict(zip(subject.names, weights_of(total).tolist(), strict=True)),
        copula=copula,
        margins=margins,
        levels=levels,
        data=data,
    )
    notes, warnings = cautions(analysis)
    if table and fit:
        read, doubts = in_words(table._remarks, for_command=True)
        notes = [*read, *(f"{note}." for note in fit.notes if note not in fit._misfits), *notes]
        warnings = [*doubts, *(f"{misfit}." for misfit in fit._misfits), *warnings]
    return dataclasses.replace(analysis, notes=notes, warnings=warnings)


def _level(subject: Subject, data: Data | None, level: float) -> Level:
    total, fit = subject.total, subject.fit

    further = (1 + level) / 2
    found = list(map(Estimate, *estimated(var_and_tvar_with_slopes, total, level)))
    if fit:
        median = jax.device_get(var_and_tvar_with_slopes(total, further)[0])
    else:
        median = np.asarray(var_and_tvar(subject.tables.within(total), further)[0]), None
    for var, at in ((found[0].value[0], level), (median[0], further)):
        if cause := failure_in(var):  # other figures may be unknown, but not VaR
            raise AccuracyError(f"VaR at {percent(at)} has no trustworthy value: {cause.value}")
    error = estimated(value_at_risk, total, further).error if is_sampled(total) else 0.0
    found.append(Estimate(median, (error, None)))
    past = history.historical_measures(data.totals, level) if data else {}
    measures = {}
    for name, ((value, slopes), (error, _)) in zip(MEASURES, found, strict=True):
        stderr = fit.standard_error(model_of(slopes)) if fit else math.nan
        measures[name] = Figure(float(value), float(error), stderr, past.get(name, math.nan))
    allocation = _allocation(subject, data, level, found[1])
    sensitivities = sensitivities_of(total, subject.names, fit, *found[:2])
    beyond = history.exceedances(data.totals, measures["var"].value, level) if data else None
    has_lines = isinstance(total, Sum) and not data
    lines = (
        lines_of(total, level, [each.value for each in found[:2]], subject.tables)
        if has_lines
        else []
    )
    return Level(level, measures, allocation, sensitivities, beyond, lines)


def _allocation(
    subject: Subject, data: Data | None, level: float, tvar: Estimate
) -> dict[str, Figure]:
    """`tvar` comes with its slopes. A share is a weight times one of them, and has its error."""
    total, weights = subject.total, weights_of(subject.total)
    if aggregate_of(total) != "sum":
        return {}
    shares, errors = tvar.value[:1], tvar.error[:1]
    if isinstance(total, Sum):
        errors = np.abs(weights) * tvar.error[1].weights
        try:
            if np.isfinite(errors).all() and is_tree(total):
                shares = weights * tvar.value[1].weights
            elif np.isfinite(errors).all():
                shares = np.asarray(allocate(total, level))
            else:  # an infinite TVaR has no slopes, but may have finite shares
                shares, errors = estimated(allocate, total, level)
        except AccuracyError:
            shares, errors = np.full(len(weights), math.nan), np.zeros(len(weights))
    past = np.full(len(weights), math.nan)
    if data:
        past = weights * (tail_weights(data.totals, level) @ data.losses)
    return {
        name: Figure(float(share) + 0.0, float(error), historical=float(then) + 0.0)
        for name, share, error, then in zip(subject.names, shares, errors, past, strict=True)
    }


def _method(total: Risk) -> str:
    method = max(methods_in(total), key=lambda method: method._is_random, default=None)
    if method is None:
        return "the model's distribution function, without simulation."
    sampled = f"a standard error from {SCRAMBLES} scrambles; --points lowers it"
    error = sampled if method._is_random else "negligible"
    return f"{method._description()}. The numerical error is {error}."
