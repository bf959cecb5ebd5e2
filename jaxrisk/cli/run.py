"""One run of the command. Each stage imports what it needs, so that a bad file fails at once."""

import contextlib
import dataclasses
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from jaxrisk.cli.process import start_jax
from jaxrisk.cli.request import Request
from jaxrisk.io.atomic import write_atomically
from jaxrisk.io.models.stresses import read_stress_file
from jaxrisk.report.render.json_object import as_json
from jaxrisk.report.render.terminal import as_text
from jaxrisk.report.results import Analysis

_FEWEST_ROWS = 10  # with fewer, a fit of several parameters says next to nothing


def run(request: Request, in_json: bool, progress: Callable[[str], None]) -> str:
    """Carry out `analyze` or `demo`: write the files asked for, and return the text to print."""
    analysis = analysis_of(request, progress)
    if request.report:
        from jaxrisk.report.render.page import as_html

        progress("Drawing the report")
        write_atomically(request.report, as_html(analysis))
    if request.export:
        from jaxrisk.report.export.analysis import sheets_of
        from jaxrisk.report.export.workbook import as_workbook

        write_atomically(request.export, as_workbook(sheets_of(analysis)))
    return as_json(analysis) if in_json else as_text(analysis)


def run_backtest(request: Request, in_json: bool, progress: Callable[[str], None]) -> str:
    """Carry out `backtest`: write the files asked for, and return the text to print."""
    (table, held), (window, refit) = _read(request), request.rolling or (0, 0)
    horizon = request.periods_ahead
    if len(table) < (least := window + 2 * horizon):
        raise ValueError(
            f"{request.source}: too few rows: a window of {window:,} needs at least {least:,} "
            f"observations, got {len(table):,}; lower --window"
        )
    start_jax()
    from jaxrisk.cli.subject import portfolio_of
    from jaxrisk.report.compute.backtests import compare_forecasts
    from jaxrisk.report.render import backtest

    progress(f"Forecasting {len(table) - window:,} rows")
    with _warnings_as_text() as raised:
        portfolio = portfolio_of(request, table, held)
        found = compare_forecasts(portfolio, request.source, window, refit, horizon)
    found = dataclasses.replace(found, warnings=[*found.warnings, *raised])
    if request.report:
        progress("Drawing the report")
        write_atomically(request.report, backtest.as_html(found))
    if request.export:
        from jaxrisk.report.export.backtest import sheets_of
        from jaxrisk.report.export.workbook import as_workbook

        write_atomically(request.export, as_workbook(sheets_of(found)))
    return backtest.as_json(found) if in_json else backtest.as_text(found)


def analysis_of(request: Request, progress: Callable[[str], None]) -> Analysis:
    """The analysis of the request's data or model file, with the library's warnings added.

    The model is saved as soon as it is known, so a later failure does not lose the fit.
    """
    with _warnings_as_text() as read:
        stresses = [each for path in request.stress for each in read_stress_file(path)]
    has_rows = not (request.is_model_file or request.kind == "events")
    table: Any
    table, held = _read(request) if has_rows else (None, None)
    start_jax()
    from jaxrisk.cli import insurance
    from jaxrisk.cli.subject import from_data, from_model_file
    from jaxrisk.io.models.file import write_model_file
    from jaxrisk.report.compute.analysis import analyse

    with _warnings_as_text() as raised:
        if request.kind == "events":
            subject = insurance.from_events(request, stresses)
        elif request.kind == "claims":
            subject = insurance.from_claims(request, table, stresses, progress)
        elif table is None:
            subject = from_model_file(request, stresses)
        else:
            subject = from_data(request, table, held, stresses, progress)
            notes = *subject.notes, *insurance.other_readings(request, table)
            subject = dataclasses.replace(subject, notes=notes)
        if request.save:
            write_model_file(subject.as_model_file(), request.save)
        extras = request.periods_ahead, request.reverse_stress
        analysis = analyse(subject, request.source, bool(request.report), progress, *extras)
    return dataclasses.replace(analysis, warnings=[*analysis.warnings, *read, *raised])


@contextlib.contextmanager
def _warnings_as_text() -> Iterator[list[str]]:
    """Catch the library's warnings. The list that is yielded holds each once, after the block."""
    texts: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", UserWarning)
        warnings.filterwarnings("ignore", ".*compilation cache")
        yield texts
    texts += dict.fromkeys(str(warning.message) for warning in caught)


def _read(request: Request) -> tuple[Any, Any]:
    """The losses or the claims in the request's data file, enough for a fit; and any positions."""
    from jaxrisk.cli.book import read_book
    from jaxrisk.cli.claims import read_claims
    from jaxrisk.io.tables.losses.reading import read_losses

    table: Any
    held = None
    if request.kind == "claims":
        limits = request.reporting_threshold, request.period
        table = read_claims(request.file, *limits, **request.reading)
    elif request.positions is not None:
        table, held = read_book(request)
    else:
        table = read_losses(request.file, str(request.kind), fill=request.fills, **request.reading)
    if len(table) < _FEWEST_ROWS:
        raise ValueError(
            f"{request.source}: a fit needs at least {_FEWEST_ROWS} observations, got {len(table)} "
            f"from {table.rows_read} rows ({table.rows_dropped} dropped for missing values)"
        )
    return table, held
