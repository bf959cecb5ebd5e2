"""Checking VaR forecasts against the losses that followed.

Kupiec (1995), "Techniques for verifying the accuracy of risk measurement models"; Christoffersen
(1998), "Evaluating interval forecasts"; Acerbi and Székely (2014), "Backtesting expected
shortfall".
"""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from jaxrisk.fitting.data import as_numbers, as_vector, check_rows
from jaxrisk.numerics.parameters import OPEN_UNIT, is_traced
from jaxrisk.numerics.text import data_frame, notebook_table

_FEW_EXPECTED = 2


class LikelihoodRatio(NamedTuple):
    """A test statistic with its chi-square p-value."""

    statistic: float
    p_value: float


class ShortfallTest(NamedTuple):
    """Acerbi and Székely's Z2, which is negative if risk was understated, and its p-value."""

    statistic: float
    p_value: float


@dataclasses.dataclass(frozen=True)
class Backtest:
    """The result of `backtest`. A small p-value speaks against the forecasts.

    `kupiec` tests the number of exceedances, `independence` whether one makes the next more or less
    likely, and `christoffersen` both together. `zone` is the Basel traffic light: "green", "yellow"
    or "red". `pinball` is the mean quantile loss, which is lower for a better forecast, and
    `shortfall` the test of TVaR. `notes` name the tests that the sample cannot support.
    """

    level: float
    observations: int
    exceedances: int
    expected: float
    kupiec: LikelihoodRatio
    independence: LikelihoodRatio
    christoffersen: LikelihoodRatio
    zone: str
    pinball: float = math.nan
    shortfall: ShortfallTest | None = None
    notes: tuple[str, ...] = ()

    def to_pandas(self) -> Any:
        """A DataFrame with the statistic and the p-value of each test."""
        return data_frame(["test", "statistic", "p_value"], self._tests())

    def _tests(self) -> list[tuple[str, float, float]]:
        return [
            ("Kupiec (coverage)", *self.kupiec),
            ("Christoffersen (independence)", *self.independence),
            ("Christoffersen (both)", *self.christoffersen),
            *([("Acerbi-Székely (shortfall)", *self.shortfall)] if self.shortfall else []),
        ]

    @property
    def _heading(self) -> str:
        return (
            f"{self.exceedances} of {self.observations} losses exceed VaR {self.level:g}, against "
            f"{self.expected:.1f} expected: {self.zone} zone\nPinball loss: {self.pinball:.5g}"
        )

    _repr_html_ = notebook_table

    def __str__(self) -> str:
        head, pinball = self._heading.splitlines()
        lines = (f"{name}: {statistic:.3f}, p = {p:.3g}" for name, statistic, p in self._tests())
        return "\n".join([head, *lines, pinball, *(f"Note: {note}." for note in self.notes)])


def backtest(losses: Any, forecasts: Any, level: float, tvar: Any = None) -> Backtest:
    """Test VaR `forecasts` at `level`, one for each of the `losses` in time order or one for all.

    An exceedance is a loss strictly above its forecast. The zone turns yellow where the binomial
    probability of at most that many reaches 95%, and red where it reaches 99.99%. Forecasts of
    `tvar` add a one-sided test of whether the losses beyond VaR were understated.

    Example:
        rk.backtest(np.arange(100.0), 96.5, 0.99).exceedances  # 3
    """
    if is_traced(losses, forecasts, level, tvar):
        raise TypeError("backtest counts exceedances, so it runs outside jit, vmap and grad")
    given = as_numbers("backtest", "level", level)
    if given.ndim or not OPEN_UNIT.contains(given):
        raise ValueError(f"backtest: level must be one number in (0, 1), like 0.99, got {level}")
    losses, _ = as_vector("backtest", "losses", losses)
    check_rows("backtest", len(losses), 2, "a backtest")
    forecasts = _for_each_loss("forecasts", forecasts, len(losses))
    hits, chance = (losses > forecasts).astype(int), 1 - float(given)
    count, size = int(hits.sum()), len(hits)
    coverage = _deviance(np.array([size - count, count]), size * np.array([given, chance]))
    moves = np.bincount(2 * hits[:-1] + hits[1:], minlength=4).reshape(2, 2)
    clustering = _deviance(moves, np.outer(moves.sum(1), moves.sum(0)) / moves.sum())
    # In a very short series even no exceedance at all has a probability above 95%.
    at_most = special.bdtr(count, size, chance) if count else 0.0
    tests = _tested(coverage, 1), _tested(clustering, 1), _tested(coverage + clustering, 2)
    zone = "green" if at_most < 0.95 else "yellow" if at_most < 0.9999 else "red"
    pinball, shortfall, notes = float((hits - chance) @ (losses - forecasts) / size), None, []
    if not moves[1].any():
        notes.append("no exceedance has a row after it, so independence cannot be tested")
    if size * chance < _FEW_EXPECTED:
        notes.append(f"only {size * chance:.2g} exceedances are expected, so the tests say little")
    if tvar is not None:
        tvar = _for_each_loss("tvar", tvar, size)
        if (below := np.flatnonzero(tvar < forecasts - 1e-9 * abs(forecasts))).size:
            raise ValueError(f"backtest: tvar must be at least VaR, but is less in row {below[0]}")
        shortfall = ShortfallTest(math.nan, math.nan)
        if (forecasts <= 0).any():
            notes.append("some VaR is no loss, so the shortfall cannot be tested")
        else:
            shortfall = _shortfall_test(losses / tvar, forecasts / tvar, chance)
            notes += ["without an exceedance the size of the shortfall cannot be tested"] * (
                not count
            )
    return Backtest(
        float(given), size, count, size * chance, *tests, zone, pinball, shortfall, (*notes,)
    )


def _for_each_loss(name: str, forecasts: Any, count: int) -> np.ndarray:
    if np.ndim(forecasts) == 0:
        forecasts = np.full(count, as_numbers("backtest", name, forecasts))
    forecasts, _ = as_vector("backtest", name, forecasts)
    if len(forecasts) != count:
        raise ValueError(
            f"backtest: {name} must be one number or {count}, one for each loss, got "
            f"{len(forecasts)}"
        )
    return forecasts


def _shortfall_test(losses: np.ndarray, var: np.ndarray, chance: float) -> ShortfallTest:
    """In units of TVaR, right forecasts give a binomial number of exceedances of mean one.

    Those are taken as gamma, with their observed scatter or else that of an exponential tail.
    """
    beyond, size = losses[losses > var], len(losses)
    if not len(beyond):
        return ShortfallTest(1.0, 1.0)
    spread = max(np.mean((1 - var) ** 2), beyond.var() / beyond.mean() ** 2, 1e-9)
    counts = np.arange(1, min(size, int(2 * size * chance) + 200) + 1)
    chances = -np.diff(special.bdtrc(np.append(0, counts), size, chance))
    p_value = chances @ special.gammaincc(counts / spread, beyond.sum() / spread)
    return ShortfallTest(float(1 - beyond.sum() / (size * chance)), float(p_value))


def _deviance(observed: np.ndarray, expected: np.ndarray) -> float:
    return max(2 * float(special.rel_entr(observed, expected).sum()), 0.0)


def _tested(statistic: float, degrees: int) -> LikelihoodRatio:
    return LikelihoodRatio(statistic, float(special.chdtrc(degrees, statistic)))
