"""The coming risk of each position and group of a book."""

import math
from collections.abc import Sequence

import numpy as np

from jaxrisk.aggregation.stress.given_total import steady_means
from jaxrisk.io.tables.losses.reading import Losses
from jaxrisk.measures.historical import historical_var, tail_weights, var_and_tvar_of_rows
from jaxrisk.numerics.compiled import compiled
from jaxrisk.report.book_results import BookLevel, HoldingRisk, Holdings
from jaxrisk.report.compute.episodes import stressed_shortfall
from jaxrisk.report.compute.totals import Book

_VALUES_AT_ONCE = 2**22  # scenarios times holdings that are sorted together, to bound the memory

_steady_means = compiled()(steady_means)


def book_levels(
    coming: Book, holdings: Holdings, table: Losses, levels: Sequence[float], horizon: int
) -> list[BookLevel]:
    """The figures of each group and position, at each level. `coming` is the table's forecast.

    A component is a holding's values times the mean losses of the columns: near the book's VaR,
    beyond it, or in the tail of the worst year.
    """
    rows, groups = np.asarray(coming.model.table), len(holdings.groups)
    totals, riskless = rows @ coming.weights, len(holdings.names) - rows.shape[1]
    parts = np.vstack([holdings.values[:groups], np.diag(holdings.net)])
    exposures = parts[:, : parts.shape[1] - riskless]
    own, incremental = _own_and_incremental(rows, totals, exposures, np.array(levels))
    labels: list[tuple[str, tuple]] = [(name, ()) for name in holdings.groups]
    labels += [(name, holdings.groups_of(i)) for i, name in enumerate(holdings.names)]
    found = []
    for index, level in enumerate(levels):
        var = historical_var(totals, level)
        is_known = np.nan if math.isnan(var) else 1.0  # not beyond the worst scenario
        near = np.asarray(_steady_means(coming.total(), np.nan_to_num(var))) * is_known
        stressed, in_stress = stressed_shortfall(table, coming.weights, level, horizon)
        means = np.stack([near, tail_weights(totals, level) @ rows, in_stress])
        *components, of_stress = means @ exposures.T
        alone, added = own[..., index] * is_known, incremental[..., index] * is_known
        figures = np.transpose([parts.sum(1), *alone, *components, *added, of_stress]) + 0.0
        risks = [HoldingRisk(*x, *row) for x, row in zip(labels, figures.tolist(), strict=True)]
        found.append(BookLevel(risks[:groups], risks[groups:], stressed))
    return found


def _own_and_incremental(
    rows: np.ndarray, totals: np.ndarray, exposures: np.ndarray, levels: np.ndarray
) -> np.ndarray:
    """VaR and TVaR of each holding alone, and what it adds to the rest, by holding and level."""
    whole, found = var_and_tvar_of_rows(totals[None], levels), []
    for block in np.array_split(exposures, 1 + len(exposures) * len(rows) // _VALUES_AT_ONCE):
        is_held = block.any(0)
        losses = block[:, is_held] @ rows[:, is_held].T
        rest = var_and_tvar_of_rows(totals - losses, levels)
        found.append([var_and_tvar_of_rows(losses, levels), whole - rest])
    return np.concatenate(found, 2)
