"""Rows that sum up the others: by their label alone, or by their label and their numbers."""

import re

import numpy as np

from jaxrisk.io.tables.notes import Step, note, warning
from jaxrisk.io.tables.parse.grid import Grid

_SUMS = r"(grand |sub-?)?(total[set]?|totaal|sum|summe|suma|somme|gesamt(summe)?|合計|合计|итого)"
_STATISTICS = r"average|avg|mean|median|min(imum)?|max(imum)?|count|std|st\.? ?dev|mittelwert"
_SUMMARY = re.compile(rf"({_SUMS}|{_STATISTICS})\b.{{0,30}}|.{{1,30}} total:?", re.IGNORECASE)
_BARE_SUMMARY = re.compile(rf"({_SUMS}|{_STATISTICS})[:. ]*", re.IGNORECASE)


def summary_labels(grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """Which rows have a label like 'Total 2024', and which one that is nothing but 'Total'."""
    bare = grid.labelled(_BARE_SUMMARY)
    is_category = bare.sum() > max(8, len(bare) / 20)  # such as the kind of loss
    return grid.labelled(_SUMMARY), bare & ~is_category


def total_rows(
    values: np.ndarray, rows: np.ndarray, labelled: np.ndarray, suspects: np.ndarray
) -> Step[np.ndarray]:
    """Which of the suspects add up the rows above them. Without a label that must be exact."""
    totals, before = np.zeros(len(values), bool), np.zeros(values.shape[1])
    with np.errstate(over="ignore"):
        running = np.cumsum(np.nan_to_num(values) * ~suspects[:, None], axis=0)
    for row in np.flatnonzero(suspects)[-10_000:]:
        known = np.isfinite(values[row])
        tolerance, share = (1e-2, 0.5) if labelled[row] else (1e-3, 1.0)
        for sums in (running[row] - before, running[row]):
            agree = np.isclose(values[row], sums, rtol=tolerance, atol=0)[known]
            totals[row] |= values[row, known].any() and agree.mean() >= share
        before = running[row]
    if totals.any():
        yield note("total row", rows=rows[totals])
    if (doubtful := suspects & labelled & ~totals).any():
        yield warning("false total", rows=rows[doubtful])
    return totals
