"""From a model, and any data behind it, to an `Analysis`."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxrisk.aggregation.reinsurance.programme import Reinsured
from jaxrisk.aggregation.sum import Sum
from jaxrisk.io.tables.notes import in_words
from jaxrisk.margins.base import Risk
from jaxrisk.measures.error import methods_in
from jaxrisk.measures.explain import shares_with_verdict, var_and_tvar_with_gradients
from jaxrisk.measures.historical import tail_weights
from jaxrisk.measures.tail import var_and_tvar_with_verdict
from jaxrisk.numerics.compiled import AccuracyError
from jaxrisk.numerics.failure import failure_in
from jaxrisk.numerics.pytrees import outermost
from jaxrisk.numerics.self_check import quietly
from jaxrisk.report.compute import history
from jaxrisk.report.compute.cautions import cautions
from jaxrisk.report.compute.claims import with_curves, with_intervals
from jaxrisk.report.compute.covers import covers_of
from jaxrisk.report.compute.dependence import dependence_of
from jaxrisk.report.compute.draws import draws_of
from jaxrisk.report.compute.episodes import filled_of
from jaxrisk.report.compute.figures import Judged
from jaxrisk.report.compute.forecasts import with_forecast
from jaxrisk.report.compute.lines import has_lines, lines_of
from jaxrisk.report.compute.parameters import parts_of, sensitivities_of
from jaxrisk.report.compute.return_periods import compound_in, return_periods_of
from jaxrisk.report.compute.second_process import has_a_spare_core, started
from jaxrisk.report.compute.stress.beside import method_with, notes_of, warnings_of, with_base
from jaxrisk.report.compute.stress.capital import stressed
from jaxrisk.report.compute.stress.reverse import with_reverse_stress
from jaxrisk.report.compute.subject import Subject
from jaxrisk.report.compute.totals import (
    aggregate_of,
    has_fine_tables,
    is_costly,
    model_of,
    thinned,
    totals_in,
    weights_of,
)
from jaxrisk.report.results import FRACTION, MEASURES, Analysis, Data, Figure, Level
from jaxrisk.report.wording import percent

_BY_HISTORY = "historical simulation, filtered for the coming figures and plain for the long run."
_Gradients = Callable[[], list[Judged]]  # VaR and TVaR with their gradients, at each level


@quietly()
def analyse(
    subject: Subject,
    source: str,
    for_report: bool,
    progress: Callable[[str], None],
    horizon: int = 0,
    reverse: bool = False,
) -> Analysis:
    """All figures of the subject at each of its levels, with notes and warnings.

    `source` names the input, and `progress` is told of each stage. `for_report` adds what only the
    page shows: other dependence, and draws. A `horizon` adds the figures over that many coming
    periods. `reverse` adds the reverse stress, which a subject with stresses has anyway.
    """
    with _gradients(subject) as gradients:
        stresses = []
        if subject.stresses:  # first, as one may be refused
            assert subject.book is not None
            stresses = stressed(subject.book, subject.stresses, subject.levels, progress)
        analysis, rough = _figures(subject, source, progress, gradients)
        analysis = _with_capital(
            subject, dataclasses.replace(analysis, stresses=stresses), progress
        )
        if horizon and subject.table:
            analysis = with_forecast(subject, analysis, horizon, progress)
        if reverse or stresses:
            analysis = with_reverse_stress(analysis, subject, progress)
        levels = [*zip(analysis.levels, rough, strict=True)]
        if not subject.is_history:
            analysis = _with_pictures(subject, analysis, progress) if for_report else analysis
            by_level = zip(analysis.levels, gradients(), rough, strict=True)
            levels = [_with_sensitivities(subject, *each) for each in by_level]
    stresses = [with_base(each, analysis.levels) for each in analysis.stresses]
    analysis = dataclasses.replace(analysis, levels=[x for x, _ in levels], stresses=stresses)
    notes, warnings = cautions(analysis)
    warnings += [_warning_of(names, level.level) for level, names in levels if names]
    notes += [*notes_of(stresses), *analysis.notes]
    warnings += [*warnings_of(stresses), *analysis.warnings]
    notes, warnings = [*subject.notes, *notes], [*subject.warnings, *warnings]
    if (table := subject.table) and (fit := subject.fit):
        notes = [*(f"{note}." for note in fit.notes if note not in fit._misfits), *notes]
        warnings = [*(f"{misfit}." for misfit in fit._misfits), *warnings]
    if table:
        read, suspicions = in_words(table._remarks, for_command=True)
        notes, warnings = [*read, *notes], [*suspicions, *warnings]
    method = method_with(stresses, analysis.method)
    return dataclasses.replace(analysis, method=method, notes=notes, warnings=warnings)


def _gradients(subject: Subject) -> contextlib.AbstractContextManager[_Gradients]:
    """A context that gives the function for VaR, TVaR and their gradients at each level.

    For a sampled model with tabulated risks they take as long as all other figures, which do not
    need them, so a second process computes them if there is a core for it.
    """
    total = subject.tables.with_events(subject.total)
    call = functools.partial(_at_each_level, thinned(total), subject.levels)
    if total._is_sampled and is_costly(total) and not subject.fit and has_a_spare_core():
        return started(call)
    return contextlib.nullcontext(functools.cache(call))


def _at_each_level(total: Risk, levels: tuple[float, ...]) -> list[Judged]:
    """VaR and TVaR with their gradients, one `Judged` for each level."""
    return [Judged.of(*var_and_tvar_with_gradients(total, level)) for level in levels]


def _with_capital(
    subject: Subject, analysis: Analysis, progress: Callable[[str], None]
) -> Analysis:
    """The analysis with the mean, each measure less it, the covers and any return periods."""
    if analysis.unit_of_risks == FRACTION:
        return analysis
    total, periods, covers = subject.total, None, []
    mean = subject.means.of(total)
    levels = []
    for level in analysis.levels:
        less = {k: Figure(x.value - mean, x.numerical_error) for k, x in level.measures.items()}
        levels.append(dataclasses.replace(level, capital=less if math.isfinite(mean) else {}))
    if subject.claims and subject.fit:
        progress("Finding the intervals")
        levels = [with_intervals(level, subject.fit) for level in levels]
    if compound_in(total):
        progress("Computing losses by return period")
        periods = return_periods_of(subject.tables.with_events(total))
    if outermost(Reinsured, total):
        progress("Taking away each cover")
        covers = covers_of(total, subject.levels, subject.means)
    return dataclasses.replace(
        analysis, levels=levels, mean=mean, covers=covers, return_periods=periods
    )


def _with_pictures(
    subject: Subject, analysis: Analysis, progress: Callable[[str], None]
) -> Analysis:
    """The analysis with what only the page shows: the cases of dependence, and draws."""
    total, table, first = subject.tables.within(subject.total), subject.table, analysis.levels[0]
    dependence = None
    if np.count_nonzero(weights_of(total)) > 1 and analysis.copula:
        progress("Comparing with other dependence")
        dependence = dependence_of(total, first.level, first.measures, fitted=table is not None)
    draws = draws_of(total, len(table) if table else 0)
    claims = subject.claims and with_curves(subject.claims, subject.total)
    return dataclasses.replace(analysis, dependence=dependence, draws=draws, claims=claims)


def _with_sensitivities(
    subject: Subject, level: Level, both: Judged, rough: list[str]
) -> tuple[Level, list[str]]:
    """The level with its sensitivities, and `rough` extended if sampling leaves any rough."""
    found = both.part(0), both.part(1)
    is_rough = any(np.any(x) for each in found for x in jax.tree.leaves(each.is_rough[1]))
    entries = sensitivities_of(subject.total, subject.names, subject.fit, *found)
    names = [*rough, "some sensitivities"] if is_rough else rough
    return dataclasses.replace(level, sensitivities=entries), names


def _figures(
    subject: Subject, source: str, progress: Callable[[str], None], gradients: _Gradients
) -> tuple[Analysis, list[list[str]]]:
    """The analysis without sensitivities and remarks, and the rough figures' names by level."""
    total, table, fit = subject.total, subject.table, subject.fit
    data = None
    if table is not None:
        totals = totals_in(table.values, total)
        data = Data(table.values, totals, table.dates, table.rows_read, table.rows_dropped)
    if table is not None and fit:
        progress("Estimating standard errors")
    copula, margins = parts_of(model_of(total), subject.names, fit)
    levels, rough = [], []
    weights = dict(zip(subject.names, weights_of(total).tolist(), strict=True))
    for index, level in enumerate(subject.levels):
        if data and subject.is_history:
            figures, names = history.historical_level(data, weights, level), list[str]()
        else:
            progress(f"Computing VaR, TVaR and their gradients at {percent(level)}")
            both = gradients()[index] if fit or not total._is_sampled else None
            figures, names = _level(subject, data, level, both)
        levels.append(figures)
        rough.append(names)
    analysis = Analysis(
        source=source,
        kind=subject.kind,
        aggregate=aggregate_of(total),
        convention=subject.convention,
        unit=subject.unit,
        method=_BY_HISTORY if subject.is_history else _method(total),
        weights=weights,
        copula=copula,
        margins=margins,
        levels=levels,
        data=data,
        claims=subject.claims,
        events=subject.events,
        is_history=subject.is_history,
        filled=filled_of(table) if table else [],
    )
    return analysis, rough


def _warning_of(names: list[str], level: float) -> str:
    """The warning that the named figures have a large sampling error."""
    return (
        f"At {percent(level)}, sampling leaves these rough: {', '.join(names)}. The numerical "
        "error is above 1% of the distance from the median; raise --points."
    )


def _level(
    subject: Subject, data: Data | None, level: float, both: Judged | None
) -> tuple[Level, list[str]]:
    """The figures at one level, without sensitivities, and the names of the rough ones.

    `both` holds VaR and TVaR with their gradients, or is None where those are not needed yet.
    """
    total, fit, further = subject.total, subject.fit, (1 + level) / 2
    found = [] if both is None else [both.part(0), both.part(1)]
    figures = [each.part(0) for each in found]
    if total._is_sampled:  # the error is estimated better in a run without gradients
        both = Judged.of(*var_and_tvar_with_verdict(total, level))
        figures = [both.part(0), both.part(1)]
    if fit:
        found.append(Judged.of(*var_and_tvar_with_gradients(total, further)).part(0))
    if fit and not total._is_sampled:
        figures.append(found[2].part(0))
    else:
        plain = (
            subject.tables.within(total)
            if has_fine_tables(total)
            else subject.tables.with_events(total)
        )
        figures.append(Judged.of(*var_and_tvar_with_verdict(plain, further)).part(0))
    for var, at in ((figures[0], level), (figures[2], further)):
        if cause := failure_in(var.value):  # other figures may be unknown, but not VaR
            raise AccuracyError(f"VaR at {percent(at)} has no trustworthy value: {cause.value}")
    past = history.historical_measures(data.totals, level) if data else {}
    measures, rough = {}, []
    for index, (name, (value, error, is_rough)) in enumerate(zip(MEASURES, figures, strict=True)):
        stderr = fit.standard_error(model_of(found[index].value[1])) if fit else math.nan
        measures[name] = Figure(float(value), float(error), stderr, past.get(name, math.nan))
        rough += [MEASURES[name]] * bool(is_rough)
    gradient = found[1].value[1] if found else None
    allocation, is_rough = _allocation(subject, data, level, figures[1], gradient)
    rough += ["the shares"] * is_rough
    beyond = history.exceedances(data.totals, measures["var"].value, level) if data else None
    lines = []
    if not data and has_lines(total):
        capital = [each.value for each in figures[:2]]
        lines = lines_of(subject, level, capital, gradient)
    return Level(level, measures, allocation, [], beyond, lines), rough


def _allocation(
    subject: Subject, data: Data | None, level: float, tvar: Judged, gradient: Any
) -> tuple[dict[str, Figure], bool]:
    """Each risk's share of TVaR, and whether any is rough. `gradient` is TVaR's, or None."""
    total, weights = subject.total, weights_of(subject.total)
    if aggregate_of(total) != "sum":
        return {}, False
    shares, errors, is_rough = np.array([tvar.value]), np.array([tvar.error]), False
    if isinstance(total, Sum):
        errors = np.zeros(len(weights))
        shares = errors + np.nan if gradient is None else weights * gradient.weights
        # An infinite TVaR has no gradient, but may have finite shares.
        if not (has_fine_tables(total) and np.isfinite(shares).all()):
            try:
                shares, errors, is_rough = Judged.of(*shares_with_verdict(total, level))
            except AccuracyError:
                shares = np.full(len(weights), math.nan)
    past = np.full(len(weights), math.nan)
    if data:
        past = weights * (tail_weights(data.totals, level) @ data.losses)
    return {
        name: Figure(float(share) + 0.0, float(error), historical=float(then) + 0.0)
        for name, share, error, then in zip(subject.names, shares, errors, past, strict=True)
    }, bool(np.any(is_rough))


def _method(total: Risk) -> str:
    """The words that say how the figures were computed, and how large the numerical error is."""
    method = max(methods_in(total), key=lambda method: method._is_random, default=None)
    if method is None:
        return "the model's distribution function, without simulation."
    sampled = "a cautious standard error from the sample's own batches; --points lowers it"
    error = sampled if method._is_random else "negligible"
    return f"{method._description()}. The numerical error is {error}."
