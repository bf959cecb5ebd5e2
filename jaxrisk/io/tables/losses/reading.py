"""From a file of prices, returns or losses to a matrix of losses."""

import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from jaxrisk.io.messages import DataError, folded, refusal
from jaxrisk.io.tables.losses.calendars import check_one_calendar
from jaxrisk.io.tables.losses.events import by_year, check_events, check_years, years_of
from jaxrisk.io.tables.losses.gaps import single_periods, without_repeats
from jaxrisk.io.tables.losses.holdings import columns_of
from jaxrisk.io.tables.losses.periods import (
    Events,
    Fields,
    alternatives_resolved,
    check_rows_as_losses,
    no_sample_of_losses,
    repeats_counted_once,
)
from jaxrisk.io.tables.losses.plausibility import (
    LIKE_PERCENT,
    check_codes,
    check_losses,
    check_prices,
    check_returns,
)
from jaxrisk.io.tables.losses.screening import risk_columns
from jaxrisk.io.tables.notes import Note, Step, note, warning
from jaxrisk.io.tables.options import Options
from jaxrisk.io.tables.parse.grid import Column
from jaxrisk.io.tables.parse.numbers import has_percent_signs, plain_numbers
from jaxrisk.io.tables.rows import Rows, complete_rows
from jaxrisk.io.tables.table import Table
from jaxrisk.io.tables.typed import TypedTable, read_typed

KINDS = ("prices", "returns", "losses")


@dataclass(frozen=True, eq=False, repr=False)
class Losses(Table):
    """A `Table` whose `values` are losses, large being bad, as `read_losses` returns it.

    A loss from prices has the date of the later price.

    Attributes:
        kind: What the file held: "prices", "returns" or "losses".
        returns_dropped: How many returns were left out because they would span a gap.
        filled: Which `values` were filled and not observed, in their shape; None without `fill`.

    Example:
        Path("gap.csv").write_text("DAX\\n100\\n98\\nNA\\n101\\n103\\n")
        rk.read_losses("gap.csv", "prices").returns_dropped  # 1
    """

    kind: str = "losses"
    returns_dropped: int = 0
    filled: np.ndarray | None = None
    _fills: tuple[Any, ...] = field(default=(), kw_only=True)  # a `Fill` for each such column


def read_losses(
    path: str | os.PathLike[str],
    kind: str,
    *,
    percent: bool = False,
    years: int | None = None,
    year_column: str | None = None,
    fill: bool = False,
    **options: Any,
) -> Losses:
    """Read a file of "prices", "returns" or "losses" as one column of losses for each risk.

    For prices and returns a loss is minus the simple return, as a fraction; losses are taken as
    they are. Data that contradict `kind` are refused or warned of. Columns that are no risks, like
    a running index or the total of the others, are left out unless `columns` names them.

    Args:
        path: A CSV, TSV or .xlsx file, or "-" for standard input.
        kind: What the columns hold: "prices", "returns" or "losses".
        percent: Whether returns are written as 1.5 for 1.5%.
        years: For losses, take the rows as events and add them up into this many years, those
            without an event included. Each sample of a catastrophe model's period loss table gives
            as many further years.
        year_column: With `years`, the column of each event's year or date. By default it is found
            by its name or its dates.
        fill: For prices and returns, keep the rows in which only some series have a value, and fill
            the others by regression on them, with resampled residuals. A series needs 30 returns.
        **options: The options of `read_table`.

    Returns:
        `Losses` of shape (rows, risks), oldest first. Prices give one row for each return, and
        events one for each year.

    Raises:
        DataError: A ValueError that names the cause, and a bad cell by row and column.
        OSError: The file cannot be opened.

    Example:
        Path("closes.csv").write_text("DAX\\n100\\n98\\n102.9\\n")
        rk.read_losses("closes.csv", "prices")["DAX"]  # [0.02, -0.05]
    """
    _check_kind(kind, percent, fill)
    check_years(years, year_column, kind)
    if years is not None:
        return Losses._read(path, _annual(path, years, year_column, Options(**options)))
    return Losses._read(path, _steps(path, kind, percent, fill, Options(**options)))


def read_held(
    path: str,
    kind: str,
    positions: Sequence[str],
    fill: bool,
    percent: bool = False,
    **options: Any,
) -> Losses:
    """Like `read_losses`, for the columns that some positions name, in the file's order."""
    _check_kind(kind, percent, fill)
    return Losses._read(path, _steps(path, kind, percent, fill, Options(**options), positions))


def _check_kind(kind: str, percent: bool, fill: bool) -> None:
    """Refuse an unknown kind, and options that do not suit it."""
    if kind not in KINDS:
        raise refusal(
            "{--kind} must be one of {kinds:list}, got {given}", kinds=KINDS, given=repr(kind)
        )
    if percent and kind != "returns":
        raise refusal("{--percent=True} is for returns, not for {kind}", kind=kind)
    if fill and kind == "losses":
        raise refusal("{--fill=True} is for prices and returns, not for losses")


def _steps(
    path: str | os.PathLike[str],
    kind: str,
    percent: bool,
    fill: bool,
    options: Options,
    positions: Sequence[str] = (),
) -> Step[Losses]:
    """The steps of `read_losses` for a table whose rows are not added up by year."""
    table = yield from read_typed(path, options)
    if positions:
        headings = [column.name for column in table.body.columns]
        held = sorted(set(columns_of(positions, headings)))
        options = replace(options, columns=[headings[i] for i in held])
    if kind == "losses":
        fields = Fields.of(table)
        yield from check_rows_as_losses(table, fields, options.columns is not None)
        if fields.event and options.columns is None:
            table = yield from fields.set_aside(table)
    columns, series = yield from risk_columns(table, options.columns, kind, options.newest_first)
    if kind != "losses" and options.date_column is None:
        check_one_calendar(table, options.date_order)
    for column, numbers in zip(columns, series, strict=True):
        yield from check_codes(column, numbers, kind)
    if fill:  # which alone needs scipy
        from jaxrisk.io.tables.losses.short_histories import bridged, closed_rows, filled
    unusable = closed_rows if fill else None
    rows = yield from complete_rows(table, series, options.newest_first, unusable)
    values, dates, spanning = rows.values, rows.dates, 0
    if kind == "prices":
        rows = yield from without_repeats(rows)
        values, used = yield from _from_prices(table, options, columns, rows)
        dates, spanning = None if rows.dates is None else rows.dates[1:][used], int((~used).sum())
    elif kind == "returns":
        values = yield from _from_returns(columns, rows, percent)
    else:
        for column, losses in zip(columns, values.T, strict=True):
            yield from check_losses(column.name, losses)
    names = tuple(column.name for column in columns)
    counts = rows.read, rows.dropped
    losses = Losses(names, values, dates, *counts, kind=kind, returns_dropped=spanning)
    if not fill:
        return losses
    whole, fills = yield from filled(values, names, dates)
    if kind == "prices" and fills:
        whole = bridged(whole, rows.values, used)
    return replace(losses, values=whole, filled=np.isnan(values), _fills=fills)


def _annual(
    path: str | os.PathLike[str], count: int, year_column: str | None, options: Options
) -> Step[Losses]:
    """The steps of `read_losses` for a table of events, which are added up into `count` years."""
    table = yield from read_typed(path, replace(options, date_column="none"))
    fields = Fields.of(table)
    if (reason := no_sample_of_losses(table, fields)) is not None:
        raise refusal("{reason}", reason=reason)
    if (dated := options.date_column) is not None and dated.lower() != "none":
        if year_column is not None and folded(dated) != folded(year_column):
            yield warning("two year columns", name=year_column)
        year_column = year_column or dated
    table, years = yield from years_of(table, year_column, options.date_order, count)
    if options.columns is None:
        table = yield from fields.set_aside(table)
    columns, series = yield from risk_columns(table, options.columns, "losses")
    for column, numbers in zip(columns, series, strict=True):
        yield from check_codes(column, numbers, "losses")
    names = [column.name for column in columns]
    check_events(table, names, [*series, years])
    rows = yield from complete_rows(table, [*series, years], False)
    places = table.body.rows.searchsorted(rows.numbers)
    events = Events(places, rows.values[:, :-1], rows.values[:, -1], np.zeros(len(places), int))
    events = yield from alternatives_resolved(table, fields, events, count)
    events = yield from repeats_counted_once(table, fields, events, names)
    values = yield from by_year(events, count)
    return Losses(tuple(names), values, None, rows.read, rows.dropped)


def _from_prices(
    table: TypedTable, options: Options, columns: list[Column], rows: Rows
) -> Step[tuple[np.ndarray, np.ndarray]]:
    """Minus the simple returns over one period, and which pairs of rows gave one."""
    prices = rows.values
    if len(prices) < 2:
        raise DataError("a return needs two rows of prices, and there is one")
    yield from check_prices([column.name for column in columns], prices, rows.numbers)
    if rows.dates is None and not options.newest_first:
        yield from _explain_order(table, options)
    used = yield from single_periods(rows)
    if not used.any():
        raise DataError("no two complete rows of prices follow each other, so there is no return")
    return ((prices[:-1] - prices[1:]) / prices[:-1])[used], used


def _explain_order(table: TypedTable, options: Options) -> Iterator[Note]:
    """Say in which order prices without dates were taken, or refuse dates that cannot be read.

    Prices in the wrong order turn gains into losses.
    """
    if (column := table.timeline.unreadable) is not None:
        raise refusal(
            "the dates in column {name:q}, like {text:q}, cannot be read or are mostly "
            "missing, so the order of the prices is unknown; write them like 2024-01-31, or "
            "set {--date-column=none} for oldest first or {--newest-first=True}",
            name=column.name,
            text=column.text(0),
        )
    columns = table.body.columns
    counting_down = [
        column
        for i, column in enumerate(columns)
        if (i == 0 or i in table.timeline.others)
        and len(steps := np.diff(plain_numbers(column))) > 1
        and (steps < 0 if i in table.timeline.others else steps == -1).all()
    ]
    if counting_down and options.date_column is None:
        yield warning("counts down", name=counting_down[0].name)
    else:
        yield note("no dates")


def _from_returns(columns: list[Column], rows: Rows, percent: bool) -> Step[np.ndarray]:
    """Minus the returns as fractions, after dividing those in percent by 100."""
    returns = rows.values.copy()
    for column, values in zip(columns, returns.T, strict=True):
        if not (is_known := ~np.isnan(values)).any():
            continue
        signed = has_percent_signs(column)
        # A workbook shows 0.015 as 1.5% under such a name too, so the size must agree.
        named = bool(re.search(r"(?i)%|\bpercent\b", column.name))
        named = named and np.abs(values[is_known]).mean() > LIKE_PERCENT
        if not signed and (percent or named):
            values /= 100
            yield note("percent", name=column.name)
        elif not signed and "%" in column.name:
            yield warning("fractions", name=column.name)
        known = values[is_known], rows.numbers[is_known]
        yield from check_returns(column.name, *known, signed or percent or named)
    if rows.dates is not None and (repeats := rows.dates[1:] == rows.dates[:-1]).any():
        yield warning("same date", rows=rows.numbers[1:][repeats])
    return 0.0 - returns
