"""An event table (year, event, loss) added up by year."""

import re
from dataclasses import replace
from numbers import Integral

import numpy as np

from jaxrisk.io import limits
from jaxrisk.io.messages import find_name, refusal
from jaxrisk.io.tables.notes import Step, completed, note
from jaxrisk.io.tables.parse.dates import read_dates
from jaxrisk.io.tables.parse.shapes import DATE, NUMBER
from jaxrisk.io.tables.parse.timeline import words
from jaxrisk.io.tables.rows import Rows
from jaxrisk.io.tables.typed import TypedTable

_YEAR = re.compile(
    r"(.+ )?(year|yr|jahr|année|año|period|simulation|sim|trial|iteration)( ?(id|no|nr|number))?"
)
_EVENT = re.compile(
    r"(event|occurrence|claim|sample)( ?(id|no|nr|number))|event|occurrence|day( of year)?"
)


def check_years(years: object, year_column: str | None, kind: str) -> None:
    if years is None and year_column is not None:
        raise refusal("{--year-column} needs {--years}, so that years without an event count")
    if years is not None and kind != "losses":
        raise refusal("{--years} is for losses, not for {kind}", kind=kind)
    if years is not None and not (
        isinstance(years, Integral) and 1 <= int(years) <= limits.MAX_ROWS
    ):
        raise refusal(
            "{--years} must be a whole number from 1 to {most:,}, got {given}",
            most=limits.MAX_ROWS,
            given=repr(years),
        )


def years_of(
    table: TypedTable, year_column: str | None, date_order: str | None
) -> Step[tuple[TypedTable, np.ndarray]]:
    """Each row's year, and the table with that column and the events' numbers set aside."""
    columns = table.body.columns
    names = [column.name for column in columns]
    found = [i for i, name in enumerate(names) if _YEAR.fullmatch(words(name))]
    found = found or [
        i for i, column in enumerate(columns) if column.count(DATE) > column.count(NUMBER)
    ]
    if year_column is not None:
        found = [find_name(year_column, names, "column")]
    if len(found) != 1:
        raise refusal("say which of {names:list} holds the year with {--year-column}", names=names)
    if (column := columns[found[0]]).count(DATE):
        dates = completed(read_dates(column, date_order))[0]
        years = np.where(np.isnat(dates), np.nan, dates.astype("M8[Y]").astype(float) + 1970)
    else:
        (years,) = yield from table.numbers.read([column])
    if (odd := years % 1 > 0).any():
        raise refusal(
            "{cell} is not a whole year; see {--year-column}", cell=column.where(int(odd.argmax()))
        )
    events = [i for i, name in enumerate(names) if _EVENT.fullmatch(words(name))]
    yield note("by year", name=column.name)
    if events:
        yield note("other columns", what="numbers of events", names=[names[i] for i in events])
    return table._replace(timeline=replace(table.timeline, used=[*found, *events])), years


def check_events(table: TypedTable, series: list[np.ndarray]) -> None:
    """Dropping an event would lower its year's total. The last of the series is the year."""
    body, missing = table.body, np.isnan(series)
    has_gap = missing.any(0) & ~body.empty & ~body.labelled_total
    has_gap[-1] &= not missing[-1, -1]  # it may be a total without a label
    if has_gap.any():
        raise refusal(
            "the event in row {row} lacks a loss or its year, so a year's total would be too "
            "low; fill in every cell, with 0 for no loss",
            row=int(body.rows[has_gap.argmax()]),
        )


def by_year(rows: Rows, count: int) -> Step[np.ndarray]:
    """The last column of the rows is the year. Years from 1 keep their places."""
    years = rows.values[:, -1]
    first = 1 if years.min() >= 1 and years.max() <= count else years.min()
    if years.max() - first >= count:
        raise refusal(
            "the years run from {low:.0f} to {high:.0f}, which is more than {count:--years}",
            low=years.min(),
            high=years.max(),
            count=count,
        )
    limits.check_extent(count, rows.values.shape[1] - 1)
    places = (years - first).astype(int)
    yield note("empty years", events=len(years), count=count, empty=count - len(np.unique(places)))
    return np.column_stack([np.bincount(places, column, count) for column in rows.values.T[:-1]])
