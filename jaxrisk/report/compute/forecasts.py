"""Tomorrow's figures, or those over a longer horizon."""

import dataclasses
from collections.abc import Callable

import numpy as np

from jaxrisk.aggregation.scenarios import Paths
from jaxrisk.aggregation.sum import Sum
from jaxrisk.markets.forecasts.forecast import forecast
from jaxrisk.measures.historical import tail_weights
from jaxrisk.measures.tail import var_and_tvar_with_verdict
from jaxrisk.report.book_results import DailyBook
from jaxrisk.report.compute.episodes import is_compounded, worst_days
from jaxrisk.report.compute.figures import Judged
from jaxrisk.report.compute.history import historical_measures
from jaxrisk.report.compute.holdings import book_levels
from jaxrisk.report.compute.stress.capital import with_tomorrow
from jaxrisk.report.compute.subject import Subject
from jaxrisk.report.compute.totals import Book, aggregate_of, weights_of
from jaxrisk.report.results import MEASURES, Analysis, Tomorrow
from jaxrisk.report.wording import percent


def with_forecast(
    subject: Subject, analysis: Analysis, horizon: int, progress: Callable[[str], None]
) -> Analysis:
    """The analysis with the coming figures: by level, under each stress, and of any positions."""
    table, holdings = subject.table, subject.holdings
    assert table is not None
    progress("Forecasting the next " + ("period" if horizon == 1 else f"{horizon} periods"))
    found = forecast(table, horizon=horizon, compound=is_compounded(table, horizon))
    coming = Book(found.model, table.names, weights_of(subject.total), aggregate_of(subject.total))
    figures = [_figures(coming, level) for level in subject.levels]
    notes, warnings = [], [warning for _, warning in figures if warning]
    if isinstance(coming.model, Paths):
        how = "added up" if table.kind == "losses" else "compounded"
        notes.append(
            f"Over {horizon} periods, each column's losses are {how} along "
            f"{coming.model._description()} of past rows, with the volatility updated on each. The "
            "long-run figures are for one period."
        )
    tomorrows, book = [each for each, _ in figures], None
    if holdings is not None:
        progress("Splitting the risk among the positions")
        by_level = book_levels(coming, holdings, table, subject.levels, horizon)
        pairs = zip(tomorrows, by_level, strict=True)
        tomorrows = [dataclasses.replace(each, book=own) for each, own in pairs]
        book = DailyBook(holdings, worst_days(table, holdings))
        of_fits = {f"{fit.names[0]}: {note}" for fit in found.margins for note in fit._notes}
        notes += [f"{note}." for note in found._notes if note not in of_fits]
    both = zip(analysis.levels, tomorrows, strict=True)
    by_stress = zip(analysis.stresses, subject.stresses, strict=True)
    return dataclasses.replace(
        analysis,
        levels=[dataclasses.replace(old, tomorrow=new) for old, new in both],
        stresses=[with_tomorrow(*each, coming, subject.levels) for each in by_stress],
        book=book,
        horizon=horizon,
        notes=[*analysis.notes, *notes],
        warnings=[*analysis.warnings, *warnings],
    )


def _figures(coming: Book, level: float) -> tuple[Tomorrow, str]:
    """The coming measures and for a sum the shares of TVaR, and a warning if they are rough.

    The forecast is a table of equally likely rows, so historical estimators give its figures.
    """
    rows = np.asarray(coming.model.table) * coming.weights
    totals = getattr(rows, coming.aggregate)(axis=1)
    names = coming.names * (coming.aggregate == "sum")
    shares = dict(zip(names, (tail_weights(totals, level) @ rows).tolist(), strict=False))
    errors, warning = np.zeros(len(MEASURES)), ""
    if isinstance(coming.model, Paths):
        at = np.array([level, (1 + level) / 2])
        _, (of_var, of_tvar), rough = Judged.of(
            *var_and_tvar_with_verdict(Sum(Paths(totals[:, None])), at)
        )
        errors = np.array([of_var[0], of_tvar[0], of_var[1]])
        if rough[0][0] or rough[1][0]:
            warning = (
                f"At {percent(level)} the coming figures are rough, as they rest on "
                f"{coming.model._description()}; see their numerical error."
            )
    by_measure = dict(zip(MEASURES, errors.tolist(), strict=True))
    return Tomorrow(historical_measures(totals, level), shares, by_measure), warning
