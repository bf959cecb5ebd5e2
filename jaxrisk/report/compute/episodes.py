"""What the history says of today's book: its worst days, its worst year, and what was filled."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jaxrisk.io.tables.losses.reading import Losses
from jaxrisk.measures.historical import over_periods, var_and_tvar_of_rows
from jaxrisk.report.book_results import Filled, Holdings, StressedShortfall, When, WorstDay

YEAR = 250  # trading days, as in the Basel rules for a period of stress and for a backtest
_WORST_DAYS = 10
_WINDOWS_AT_ONCE = 10_000  # which bounds the memory for a long history
_SAME = 1e-12  # of the greatest shortfall; windows with the same worst days differ by rounding


def when(table: Losses, row: int) -> When:
    """The date of a row, or without dates its number from 1."""
    return int(row) + 1 if table.dates is None else table.dates[row]


def is_compounded(table: Losses, horizon: int) -> bool:
    """Whether the table's losses compound over a horizon, as those of prices and returns do."""
    return horizon > 1 and table.kind != "losses"


def worst_days(table: Losses, holdings: Holdings) -> list[WorstDay]:
    """The days on which the book would have lost most, the worst first."""
    values = holdings.values[:, : len(table.names)]
    weights, found = values.sum(0), []
    for row in np.argsort(-table.values @ weights, kind="stable")[:_WORST_DAYS]:
        parts = table.values[row] * weights
        groups = dict(zip(holdings.groups, (values @ table.values[row]).tolist(), strict=False))
        largest = table.names[parts.argmax()], float(parts.max())
        filled = 0.0 if table.filled is None else float(parts @ table.filled[row])
        found.append(WorstDay(when(table, row), float(parts.sum()), groups, *largest, filled + 0.0))
    return found


def stressed_shortfall(
    table: Losses, weights: np.ndarray, level: float, horizon: int
) -> tuple[StressedShortfall | None, np.ndarray]:
    """The expected shortfall of the book's worst year, and each column's mean loss in its tail.

    Its outcomes are the losses over each run of `horizon` rows within that year. Of the windows
    that share the worst losses, the one with the largest squared losses is taken.
    """
    rows = min(YEAR, len(table))
    if 2 * horizon > rows:
        return None, np.full(len(weights), np.nan)
    losses = over_periods(table.values, horizon, is_compounded(table, horizon))
    windows = sliding_window_view(losses @ weights, rows - horizon + 1)
    blocks = np.array_split(windows, 1 + len(windows) // _WINDOWS_AT_ONCE)
    tvars = np.concatenate([var_and_tvar_of_rows(each, np.array(level))[1] for each in blocks])
    worst = np.flatnonzero(tvars >= tvars.max() - _SAME * abs(tvars.max()))
    first = worst[(windows[worst] ** 2).sum(1).argmax()]
    order, size = np.argsort(-windows[first]), windows.shape[1] * (1 - level)
    in_tail = (size - np.arange(len(order))).clip(0, 1) / size
    span = when(table, first), when(table, first + rows - 1)
    return StressedShortfall(float(tvars[first]), *span, rows), in_tail @ losses[first + order]


def filled_of(table: Losses) -> list[Filled]:
    """The series whose histories were filled, the most filled first."""
    found = []
    for fill in table._fills:
        assert table.filled is not None
        first = when(table, int(table.filled[:, table.names.index(fill.name)].argmin()))
        counts = fill.known, fill.missing
        found.append(Filled(fill.name, *counts, first, fill.sources, fill.explained))
    return sorted(found, key=lambda each: -each.filled)
