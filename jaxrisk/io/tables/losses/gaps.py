"""Which neighbouring prices are one period apart, so that their ratio is one period's return."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxrisk.io.messages import refusal
from jaxrisk.io.tables.notes import Note, Step, note, warning
from jaxrisk.io.tables.rows import Rows

_LONGEST_HOLIDAY = 3  # trading days; Christmas closes some exchanges for three
# With more than one date in 20 on a weekend, the market has another week. It is closed on the
# weekdays with under a fifth of the busiest one's dates, which takes some weeks of dates to tell.
_WEEKEND_ONE_IN, _CLOSED_ONE_IN, _DAYS_FOR_A_WEEK = 20, 5, 20
# If a larger share of more than so many steps are jumps, the dates are uneven by nature.
_MANY_JUMPS, _FEWEST_STEPS = 0.25, 8
_MANY_HOLIDAYS = 0.1  # a larger share of the returns is too many for holidays, and is warned of


def without_repeats(rows: Rows) -> Step[Rows]:
    """Drop prices listed twice; two different prices for one date are an error."""
    if rows.dates is None:
        return rows
    repeats = np.flatnonzero(rows.dates[1:] == rows.dates[:-1]) + 1
    if not len(repeats):
        return rows
    are_same = np.isclose(rows.values[repeats], rows.values[repeats - 1], 0, 0, equal_nan=True)
    clashes = repeats[~are_same.all(axis=1)]
    if len(clashes):
        pair = rows.numbers[clashes[0] - 1 : clashes[0] + 1]
        raise refusal(
            "{rows:rows} have different prices for {date}; give each security its own column "
            "and each date one row, or keep the file's order with {--date-column=none}",
            rows=pair,
            date=str(rows.dates[clashes[0]]),
        )
    yield note("repeats", rows=rows.numbers[repeats])
    arrays = ("values", "dates", "numbers", "after_gap", "after_blank_line")
    kept = {name: np.delete(getattr(rows, name), repeats, axis=0) for name in arrays}
    return replace(rows, **kept, dropped=rows.dropped + len(repeats))


def _periods(dates: np.ndarray) -> tuple[np.ndarray, bool]:
    """The number of periods from each date to the next, and whether those are trading days."""
    days = dates.astype("M8[D]")
    if (days[1:] != days[:-1]).all() and np.median(np.busday_count(days[:-1], days[1:])) < 2:
        weekdays = np.bincount((days.astype(int) + 3) % 7, minlength=7)  # day 0 was a Thursday
        trading = np.arange(7) < 5
        if weekdays[5:].sum() > len(days) / _WEEKEND_ONE_IN:
            is_busy = weekdays > weekdays.max() / _CLOSED_ONE_IN
            trading = is_busy if len(days) > _DAYS_FOR_A_WEEK else np.ones(7, bool)
        return np.busday_count(days[:-1], days[1:], weekmask=trading.tolist()), True
    steps = np.diff(dates).astype(float)
    return np.round(steps / np.quantile(steps, 0.5, method="lower")), False


def single_periods(rows: Rows) -> Step[np.ndarray]:
    """For each row after the first, whether its return is to be used; the rest are reported."""
    gap, blank, ends = rows.after_gap[1:], rows.after_blank_line[1:], rows.numbers[1:]

    def report(kind: str, which: np.ndarray, is_warning: Any) -> list[Note]:
        return [note(kind, is_warning, rows=ends[which], days=_LONGEST_HOLIDAY)] * bool(which.any())

    jump = np.zeros(len(ends), bool)
    if rows.dates is None:
        yield from report("blank line", blank & ~gap, True)
    else:
        periods, daily = _periods(rows.dates)
        gap = (gap | blank) & (periods > 1)  # the dates show when nothing is missing
        jump = ~gap & (periods > (1 + _LONGEST_HOLIDAY if daily else 1))
        if jump.mean() > _MANY_JUMPS and len(jump) > _FEWEST_STEPS:
            jump[:] = False
            yield warning("uneven")
        elif daily:
            longer = ~gap & ~jump & (periods > 1)
            yield from report("holidays", longer, longer.mean() > _MANY_HOLIDAYS)
    yield from report("gap", gap, False)
    yield from report("date jump", jump, True)
    return ~(gap | jump)
