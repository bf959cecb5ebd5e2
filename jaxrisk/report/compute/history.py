"""What the data say by themselves, and whether they agree with the model."""

import math
from collections.abc import Mapping

import numpy as np
from scipy import special

from jaxrisk.fitting.copulas.ranks import pseudo_observations
from jaxrisk.measures.historical import historical_tvar, historical_var, tail_weights
from jaxrisk.report.results import Data, Exceedances, Figure, Level

_LAGS = 10  # two weeks of trading days; more lags dilute the power against short spells
_LEAST_ROWS_FOR_LAGS = 50  # the chi-squared law of the test needs many more rows than lags


def historical_measures(totals: np.ndarray, level: float) -> dict[str, float]:
    """VaR, TVaR and the median of tail of equally likely totals, by their keys in `MEASURES`."""
    return {
        "var": historical_var(totals, level),
        "tvar": historical_tvar(totals, level),
        "median_of_tail": historical_var(totals, (1 + level) / 2),
    }


def historical_level(data: Data, weights: Mapping[str, float], level: float) -> Level:
    """The measures of a sum and its shares of TVaR, where the data stand in for a model."""
    shares = tail_weights(data.totals, level) @ data.losses * [*weights.values()] + 0.0
    measures, allocation = (
        {name: Figure(value, historical=value) for name, value in each.items()}
        for each in (
            historical_measures(data.totals, level),
            dict(zip(weights, shares.tolist(), strict=True)),
        )
    )
    return Level(level, measures, allocation, [], None)


def exceedances(totals: np.ndarray, var: float, level: float) -> Exceedances:
    """The count of totals beyond VaR, with the p-value of a two-sided binomial test.

    Rows on an atom at VaR count in the model's favour.
    """
    count, beyond = len(totals), int((totals > var).sum())
    at_least = special.bdtrc(beyond - 1, count, 1 - level)
    p_value = 2 * min(at_least, special.bdtr((totals >= var).sum(), count, 1 - level), 0.5)
    return Exceedances(beyond, count * (1 - level), float(p_value))


def clustering_p_value(totals: np.ndarray) -> float:
    """The p-value of the Ljung-Box test for volatility clustering, or NaN for too few rows.

    It tests the ranks of the sizes of the moves, so that heavy tails do no harm.
    """
    count = len(totals)
    sizes = np.asarray(pseudo_observations(np.abs(totals - np.median(totals)))) - 0.5
    if count < _LEAST_ROWS_FOR_LAGS or not sizes.any():
        return math.nan
    lags = np.arange(1, _LAGS + 1)
    correlations = np.array([sizes[lag:] @ sizes[:-lag] for lag in lags]) / (sizes @ sizes)
    statistic = count * (count + 2) * (correlations**2 / (count - lags)).sum()
    return float(special.chdtrc(_LAGS, statistic))


def sorting_column(losses: np.ndarray) -> int | None:
    """The column that the rows are sorted by, if any."""
    steps = np.diff(losses, axis=0)
    is_sorted = (steps >= 0).all(0) | (steps <= 0).all(0)
    return int(is_sorted.argmax()) if is_sorted.any() else None
