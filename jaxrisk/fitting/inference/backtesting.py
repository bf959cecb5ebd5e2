"""Checking VaR forecasts against the losses that followed.

Kupiec (1995), "Techniques for verifying the accuracy of risk measurement models"; Christoffersen
(1998), "Evaluating interval forecasts".
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from jaxrisk.fitting.data import as_numbers, as_vector, check_rows
from jaxrisk.numerics.parameters import OPEN_UNIT, is_traced


class LikelihoodRatio(NamedTuple):
    """A test statistic with its chi-square p-value."""

    statistic: float
    p_value: float


@dataclasses.dataclass(frozen=True)
class Backtest:
    """The result of `backtest`. A small p-value speaks against the forecasts.

    `kupiec` tests the number of exceedances, `independence` whether one makes the next more or less
    likely, and `christoffersen` both together. `zone` is the Basel traffic light: "green", "yellow"
    or "red".
    """

    level: float
    observations: int
    exceedances: int
    expected: float
    kupiec: LikelihoodRatio
    independence: LikelihoodRatio
    christoffersen: LikelihoodRatio
    zone: str

    def __str__(self) -> str:
        tests = {
            "Kupiec (coverage)": self.kupiec,
            "Christoffersen (independence)": self.independence,
            "Christoffersen (both)": self.christoffersen,
        }
        head = (
            f"{self.exceedances} of {self.observations} losses exceed VaR {self.level:g}, against "
            f"{self.expected:.1f} expected: {self.zone} zone"
        )
        lines = (f"{name}: {t.statistic:.3f}, p = {t.p_value:.3g}" for name, t in tests.items())
        return "\n".join([head, *lines])


def backtest(losses: Any, forecasts: Any, level: float) -> Backtest:
    """Test VaR `forecasts` at `level`, one for each of the `losses` in time order or one for all.

    An exceedance is a loss strictly above its forecast. The zone turns yellow where the binomial
    probability of at most that many reaches 95%, and red where it reaches 99.99%.
    """
    if is_traced(losses, forecasts, level):
        raise TypeError("backtest counts exceedances, so it runs outside jit, vmap and grad")
    given = as_numbers("backtest", "level", level)
    if given.ndim or not OPEN_UNIT.contains(given):
        raise ValueError(f"backtest: level must be one number in (0, 1), like 0.99, got {level}")
    losses, _ = as_vector("backtest", "losses", losses)
    check_rows("backtest", len(losses), 2, "a backtest")
    if np.ndim(forecasts) == 0:
        forecasts = np.full(len(losses), as_numbers("backtest", "forecasts", forecasts))
    forecasts, _ = as_vector("backtest", "forecasts", forecasts)
    if len(forecasts) != len(losses):
        raise ValueError(
            f"backtest: forecasts must be one number or {len(losses)}, one for each loss, "
            f"got {len(forecasts)}"
        )
    hits, chance = (losses > forecasts).astype(int), 1 - float(given)
    count, size = int(hits.sum()), len(hits)
    coverage = _deviance(np.array([size - count, count]), size * np.array([given, chance]))
    moves = np.bincount(2 * hits[:-1] + hits[1:], minlength=4).reshape(2, 2)
    clustering = _deviance(moves, np.outer(moves.sum(1), moves.sum(0)) / moves.sum())
    # In a very short series even no exceedance at all has a probability above 95%.
    at_most = special.bdtr(count, size, chance) if count else 0.0
    tests = _tested(coverage, 1), _tested(clustering, 1), _tested(coverage + clustering, 2)
    zone = "green" if at_most < 0.95 else "yellow" if at_most < 0.9999 else "red"
    return Backtest(float(given), size, count, size * chance, *tests, zone)


def _deviance(observed: np.ndarray, expected: np.ndarray) -> float:
    return max(2 * float(special.rel_entr(observed, expected).sum()), 0.0)


def _tested(statistic: float, degrees: int) -> LikelihoodRatio:
    return LikelihoodRatio(statistic, float(special.chdtrc(degrees, statistic)))
