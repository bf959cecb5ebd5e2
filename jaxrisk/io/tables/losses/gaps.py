"""Which neighbouring prices are one period apart, so that their ratio is one period's return."""

from dataclasses import replace

import numpy as np

from jaxrisk.io.messages import DataError, Remarks, counted, option, rows_named
from jaxrisk.io.tables.reading import Rows

_LONGEST_HOLIDAY = 3  # trading days; Christmas closes some exchanges for three


def without_repeats(rows: Rows, remarks: Remarks) -> Rows:
    """Drop prices listed twice; two different prices for one date are an error."""
    if rows.dates is None:
        return rows
    repeats = np.flatnonzero(rows.dates[1:] == rows.dates[:-1]) + 1
    if not len(repeats):
        return rows
    clashes = repeats[(rows.values[repeats] != rows.values[repeats - 1]).any(axis=1)]
    if len(clashes):
        pair = rows.numbers[clashes[0] - 1 : clashes[0] + 1]
        raise DataError(
            f"{rows_named(pair)} have different prices for {rows.dates[clashes[0]]}; give each "
            f"security its own column and each date one row, or keep the file's order with "
            f"{option('date_column', 'none')}"
        )
    remarks.notes.append(
        f"Dropped {counted(len(repeats), 'repeated row')} ({rows_named(rows.numbers[repeats])})."
    )
    arrays = ("values", "dates", "numbers", "after_gap", "after_blank_line")
    kept = {name: np.delete(getattr(rows, name), repeats, axis=0) for name in arrays}
    return replace(rows, **kept, dropped=rows.dropped + len(repeats))


def _periods(dates: np.ndarray) -> tuple[np.ndarray, bool]:
    """The periods from each date to the next, and whether those are trading days."""
    days = dates.astype("M8[D]")
    if (days[1:] != days[:-1]).all() and np.median(np.busday_count(days[:-1], days[1:])) < 2:
        weekdays = np.bincount((days.astype(int) + 3) % 7, minlength=7)  # day 0 was a Thursday
        trading = np.arange(7) < 5
        if weekdays[5:].sum() > len(days) / 20:
            trading = weekdays > weekdays.max() / 5 if len(days) > 20 else np.ones(7, bool)
        return np.busday_count(days[:-1], days[1:], weekmask=trading.tolist()), True
    steps = np.diff(dates).astype(float)
    return np.round(steps / np.quantile(steps, 0.5, method="lower")), False


def single_periods(rows: Rows, remarks: Remarks) -> np.ndarray:
    """For each row after the first, whether its return is to be used; the rest are reported."""
    gap, blank, ends = rows.after_gap[1:], rows.after_blank_line[1:], rows.numbers[1:]

    def report(to: list[str], which: np.ndarray, message: str) -> None:
        if which.any():
            returns = counted(int(which.sum()), "return")
            to.append(message.format(returns=returns, rows=f"ending in {rows_named(ends[which])}"))

    jump = np.zeros(len(ends), bool)
    if rows.dates is None:
        report(
            remarks.warnings,
            blank & ~gap,
            "Kept {returns} across a blank line ({rows}); if a price is missing there, write NA.",
        )
    else:
        periods, daily = _periods(rows.dates)
        gap = (gap | blank) & (periods > 1)  # the dates show when nothing is missing
        jump = ~gap & (periods > (1 + _LONGEST_HOLIDAY if daily else 1))
        if jump.mean() > 0.25 and len(jump) > 8:
            jump[:] = False
            remarks.warnings.append(
                "The dates are unevenly spaced, so the returns cover periods of different lengths."
            )
        elif daily:
            longer = ~gap & ~jump & (periods > 1)
            report(
                remarks.warnings if longer.mean() > 0.1 else remarks.notes,
                longer,
                f"Kept {{returns}} across up to {_LONGEST_HOLIDAY} days that have no row, taking "
                "those for holidays ({rows}).",
            )
    report(remarks.notes, gap, "Left out {returns} that would span a gap in the prices ({rows}).")
    report(remarks.warnings, jump, "Left out {returns} across a jump in the dates ({rows}).")
    return ~(gap | jump)
