"""Keeping the rows in which only some series lack a value, and filling those in."""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxrisk.io.messages import listed, refusal
from jaxrisk.io.tables.notes import Note, Step, note, warning
from jaxrisk.markets.filling import FEWEST_KNOWN, Fill, filled_in

_LONGEST_CLOSURE = 10  # rows; a longer gap is no holiday, but a series that was not there
_FEW_KNOWN = 125  # rows, or half a year, below which a fill is rough
_MUCH_FILLED = 1 / 3  # of all values, above which the history is more model than record
_MOST_NOTED, _MOST_SOURCES = 5, 3  # series with a note of their own, and regressors named in it
_MOST_LOSS = 0.99  # of a price, in one filled row; a price stays positive


def closed_rows(values: np.ndarray, dates: np.ndarray | None) -> np.ndarray:
    """Which rows, oldest first, are no period of the market as a whole, and cannot be filled.

    Those are rows without a value, rows on which most of the series that are about are closed, and
    weekends on which any is.
    """
    is_missing = np.isnan(values)
    before, after = _nearest_known(is_missing)
    is_closed = is_missing & (before >= 0) & (after - before - 1 <= _LONGEST_CLOSURE)
    closed, known = is_closed.sum(1), (~is_missing).sum(1)
    is_weekend = np.zeros(len(values), bool)
    if dates is not None:
        is_weekend = ~np.is_busday(dates.astype("M8[D]"))
    return (known == 0) | (closed > known) | (is_weekend & (closed > 0))


def filled(
    losses: np.ndarray, names: Sequence[str], dates: np.ndarray | None
) -> Step[tuple[np.ndarray, tuple[Fill, ...]]]:
    """The losses with each NaN filled, and the account of each series that had one."""
    known = (~np.isnan(losses)).sum(0)
    if (known == len(losses)).all():
        return losses, ()
    if (are_few := known < min(FEWEST_KNOWN, len(losses))).any():
        raise refusal(
            "{name:q} has only {count:#return} among the {rows:,} rows, and {least} are needed to "
            "fill the others{more}; leave it out, or let a similar series stand in for it",
            name=names[are_few.argmax()],
            count=int(known[are_few.argmax()]),
            rows=len(losses),
            least=FEWEST_KNOWN,
            more=_others_too([name for name, few in zip(names, are_few, strict=True) if few][1:]),
        )
    values, fills = filled_in(losses, names, _day_numbers(dates, len(losses)))
    yield from _notes(fills, np.isnan(losses), names)
    return np.where(np.isnan(losses), np.minimum(values, _MOST_LOSS), losses), tuple(fills)


def bridged(losses: np.ndarray, prices: np.ndarray, is_used: np.ndarray) -> np.ndarray:
    """Filled losses, moved so that those within a gap lead from its first price to its last.

    The losses are those of the pairs of neighbouring prices that `is_used` marks. A pair that is
    not used takes its even part of the move with it.
    """
    before, after = _nearest_known(np.isnan(prices))
    first, last = before[:-1], after[1:]  # the rows of the known prices around each pair
    is_in_gap = (first >= 0) & (last < len(prices)) & (last - first > 1) & is_used[:, None]
    pairs, columns = np.nonzero(is_in_gap)
    first, last, rows = first[pairs, columns], last[pairs, columns], is_used.cumsum()[pairs] - 1
    moves = np.log1p(-losses[rows, columns])
    _, gap = np.unique(columns * len(prices) + first, return_inverse=True)
    moves -= (np.bincount(gap, moves) / np.bincount(gap))[gap]
    moves += np.log(prices[last, columns] / prices[first, columns]) / (last - first)
    losses = losses.copy()
    losses[rows, columns] = -np.expm1(moves)
    return losses


def _nearest_known(is_missing: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each cell, the last known row up to it and the first from it on; or -1 and the length."""
    rows = np.arange(len(is_missing))[:, None]
    before = np.maximum.accumulate(np.where(is_missing, -1, rows))
    return before, np.minimum.accumulate(np.where(is_missing, len(rows), rows)[::-1])[::-1]


def _day_numbers(dates: np.ndarray | None, count: int) -> np.ndarray:
    """A different whole number for each row, which stays when the oldest rows are dropped."""
    if dates is not None and dates.dtype == "M8[D]":
        steps = np.diff(dates).astype(int)
        if steps.min() == np.median(steps) == 1:  # so daily, and it stays when rows are added too
            week = "1111100" if np.is_busday(dates).all() else "1111111"
            return np.busday_count(np.datetime64(0, "D"), dates, week)
    return np.arange(count) - count


def _others_too(names: Sequence[str]) -> str:
    """The clause that names further series with the same fault, or ""."""
    return f" (the same goes for {listed(names)})" if names else ""


def _sources_of(fill: Fill) -> str:
    """What a series was filled from, as a phrase."""
    first, rest = fill.sources[:_MOST_SOURCES], len(fill.sources) - _MOST_SOURCES
    return ", ".join(first) + f" and {rest:,} more" * (rest > 0) or "its own rows alone"


def _notes(fills: list[Fill], is_missing: np.ndarray, names: Sequence[str]) -> Iterator[Note]:
    """Notes on the longest fills, and warnings of those that are rough or reach the last row."""
    longest = sorted(fills, key=lambda fill: -fill.missing)
    for fill in longest[:_MOST_NOTED]:
        facts = {"rows": len(is_missing), "from": _sources_of(fill)}
        yield note("filled", **fill._asdict(), **facts)
    if rest := [fill.name for fill in longest[_MOST_NOTED:]]:
        yield note("also filled", names=rest)
    if rough := [fill.name for fill in fills if fill.known < min(_FEW_KNOWN, fill.missing)]:
        yield warning("rough fill", names=rough, least=_FEW_KNOWN)
    if alone := [
        fill.name for fill in fills if not fill.sources and fill.missing > _LONGEST_CLOSURE
    ]:
        yield warning("filled alone", names=alone)
    if stale := [name for name, last in zip(names, is_missing[-1], strict=True) if last]:
        yield warning("filled to the end", names=stale)
    if is_missing.mean() > _MUCH_FILLED:
        yield warning("much filled", share=is_missing.mean())
