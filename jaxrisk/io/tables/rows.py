"""From columns of numbers to complete rows, in order of time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from jaxrisk.io.messages import refusal
from jaxrisk.io.tables.notes import Step, completed, note
from jaxrisk.io.tables.parse.timeline import time_order
from jaxrisk.io.tables.parse.totals import total_rows
from jaxrisk.io.tables.typed import TypedTable

# An unlabelled last row may be a total only in a longer table than this, since a short one adds up
# by chance. An empty row before it is further evidence.
_ROWS_FOR_A_TOTAL, _ROWS_FOR_A_TOTAL_APART = 5, 3
# A note becomes a warning if more than one row in so many is dropped, or if the data go on after so
# many empty rows, where another table may begin.
_MANY_DROPPED, _LONG_BREAK = 10, 20
_JOINING_GAIN = 1.2  # rows are joined by date only if that gives clearly more complete ones


@dataclass(frozen=True)
class Rows:
    """The complete rows, oldest first."""

    values: np.ndarray
    dates: np.ndarray | None
    numbers: np.ndarray  # in the file
    after_gap: np.ndarray  # a dropped or empty row comes just before
    after_blank_line: np.ndarray
    read: int
    dropped: int


def complete_rows(
    table: TypedTable,
    series: Sequence[np.ndarray],
    newest_first: bool,
    unusable: Callable[[np.ndarray, np.ndarray | None], np.ndarray] | None = None,
) -> Step[Rows]:
    """The rows of the series in order of time, without totals and rows that lack a value.

    With `unusable`, rows may lack values: it marks those to drop, from values and dates in order.
    """
    body, dates, values = table.body, table.timeline.dates, np.column_stack(series)
    undated = np.zeros(len(values), bool) if dates is None else np.isnat(dates)
    suspects = body.labelled_total.copy()  # and the last row, even without a label
    suspects[-1] |= len(values) > _ROWS_FOR_A_TOTAL
    suspects[-1] |= len(values) > _ROWS_FOR_A_TOTAL_APART and body.empty[-2]
    suspects &= undated | (dates is None)
    totals = yield from total_rows(values, body.rows, body.labelled_total, suspects)
    if dates is not None and (joined := _joined_by_date(values, dates)) is not None:
        yield note("joined")
        values, totals = joined[0], totals | joined[1]
    incomplete = np.isnan(values).any(axis=1) | undated
    if unusable is not None:
        order = completed(time_order(dates, len(values), newest_first))[0]
        order = order[~(undated | totals | body.empty)[order]]
        incomplete[order] = unusable(values[order], None if dates is None else dates[order])
    dropped = incomplete & ~body.empty & ~totals
    read = int(np.count_nonzero(~body.empty & ~totals))
    if dropped.sum() == read:
        advice = "choose fewer columns with {--columns}"
        if dates is not None and _coarsest(dates[~undated]).dtype != "M8[D]":
            advice += ", or write days without times if the series are stamped at different hours"
        raise refusal("each of the {read:#row} has a missing value; " + advice, read=read)
    if dropped.any():
        are_many = dropped.sum() > read / _MANY_DROPPED
        yield note("dropped", are_many, rows=body.rows[dropped], read=read)
    if (only_undated := dropped & ~np.isnan(values).any(axis=1)).any():
        yield note("undated", rows=body.rows[only_undated])
    if body.empty.any():
        is_far = np.diff(np.flatnonzero(~body.empty)).max(initial=0) > _LONG_BREAK
        yield note("empty rows", is_far, rows=body.rows[body.empty])
    order = yield from time_order(dates, len(values), newest_first)
    usable = ~(incomplete | totals)[order]
    kept = order[usable]

    def just_after(marked: np.ndarray) -> np.ndarray:
        seen = np.cumsum(marked[order])[usable]
        return np.diff(seen, prepend=seen[0]) > 0

    return Rows(
        values=values[kept],
        dates=None if dates is None else _coarsest(dates[kept]),
        numbers=body.rows[kept],
        after_gap=just_after(incomplete & ~body.blank_lines & ~totals),
        after_blank_line=just_after(body.blank_lines),
        read=read,
        dropped=int(dropped.sum()),
    )


def _joined_by_date(values: np.ndarray, dates: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The values with each date's gathered in its first row, and which rows that leaves spare.

    An outer join across time zones gives each market its own row for a day. The result is None for
    a table that does not look like one.
    """
    known, dated = ~np.isnan(values), ~np.isnat(dates)
    if known.all(axis=1).mean() > 0.5:
        return None
    _, first, group = np.unique(dates, return_index=True, return_inverse=True)
    counts = np.column_stack([np.bincount(group, column & dated) for column in known.T])
    if counts.max() > 1 or counts.all(axis=1).sum() <= _JOINING_GAIN * known.all(axis=1).sum():
        return None
    rows, columns = np.nonzero(known & dated[:, None])
    joined = values.copy()
    joined[first[group[rows]], columns] = values[rows, columns]
    return joined, dated & (first[group] != np.arange(len(dates)))


def _coarsest(dates: np.ndarray) -> np.ndarray:
    """The dates as whole days if none has a time of day, and otherwise as they are."""
    days = dates.astype("M8[D]")
    return days if (days == dates).all() else dates
