"""Measures of observed totals, each of which has the same probability."""

import math
from typing import Any

import numpy as np


def _rank(count: int, level: Any) -> Any:
    """The rank of VaR among `count` totals, from 1 for the least."""
    return np.maximum(np.ceil(count * level - 1e-7).astype(int), 1)  # 100 * 0.07 is above 7


def historical_var(totals: np.ndarray, level: float) -> float:
    """The least total that `level` of the rows do not exceed; NaN if the tail is under one row."""
    if (rank := _rank(len(totals), level)) >= len(totals):
        return math.nan
    return float(np.partition(totals, rank - 1)[rank - 1])


def tail_weights(totals: np.ndarray, level: float) -> np.ndarray:
    """Each row's weight in the mean over the worst 1 - level. Ties at VaR share what is left."""
    var, size = historical_var(totals, level), len(totals) * (1 - level)
    if math.isnan(var):
        return np.full(len(totals), math.nan)
    beyond, on = totals > var, totals == var
    return (beyond + on * (size - beyond.sum()) / on.sum()) / size


def historical_tvar(totals: np.ndarray, level: float) -> float:
    """The mean of the worst 1 - level of the totals; NaN if the tail is under one row."""
    return float(tail_weights(totals, level) @ totals)


def var_and_tvar_of_rows(totals: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """VaR and TVaR of each row of totals (rows, scenarios), of shape (2, rows, *levels.shape)."""
    count, flat = totals.shape[1], levels.ravel()
    ordered = np.sort(totals)
    var = ordered[:, _rank(count, flat) - 1]
    excess = np.maximum(ordered[:, None, int(count * flat.min()) :] - var[..., None], 0).sum(-1)
    return np.stack([var, var + excess / (count * (1 - flat))]).reshape(2, -1, *levels.shape)


def over_periods(losses: np.ndarray, periods: int, compound: bool) -> np.ndarray:
    """Each column's loss over each run of so many rows: compounded, or else added up."""
    count = len(losses) - periods + 1
    total = losses[:count]
    for later in range(1, periods):
        total = total + losses[later:][:count] * (1 - total if compound else 1)
    return total
