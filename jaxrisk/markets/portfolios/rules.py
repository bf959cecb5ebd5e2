"""The conditions on a portfolio's weights, each with the words that name it in a message."""

import dataclasses
from collections.abc import Sequence

import numpy as np

SLACK = 1e-7  # by how much a solver's answer may miss a condition, relative to its terms


@dataclasses.dataclass(frozen=True, eq=False)
class Rule:
    """A condition on the weights, which `text` names. Rules are equal only to themselves."""

    text: str

    def holds(self, weights: np.ndarray) -> bool:
        """Whether the weights meet it, up to the solvers' tolerance."""
        raise NotImplementedError


@dataclasses.dataclass(frozen=True, eq=False)
class Bounds(Rule):
    """Each weight lies within its row of `limits`, which has shape (risks, 2)."""

    limits: np.ndarray

    def holds(self, weights: np.ndarray) -> bool:
        return np.allclose(weights, weights.clip(*self.limits.T), 0, SLACK)


@dataclasses.dataclass(frozen=True, eq=False)
class Linear(Rule):
    """The condition `low <= coefficients @ weights <= high`, whose ends may be infinite."""

    coefficients: np.ndarray
    low: float
    high: float

    def holds(self, weights: np.ndarray) -> bool:
        slack = SLACK * abs(self.coefficients).max() * abs(weights).sum()
        return bool(self.low - slack <= self.coefficients @ weights <= self.high + slack)


class FullInvestment(Linear):
    """The weights add up to 1."""


class MeanLoss(Linear):
    """A ceiling on the portfolio's mean loss. The coefficients are the risks' means."""

    @classmethod
    def at_most(cls, means: np.ndarray, ceiling: float) -> "MeanLoss":
        """The rule for these means and this ceiling."""
        return cls(f"mean_loss={ceiling:g}", means, -np.inf, ceiling)

    def holds(self, weights: np.ndarray) -> bool:
        # Means may differ by many powers of ten, so the largest is no yardstick.
        slack = SLACK * abs(self.coefficients) @ abs(weights)
        return bool(self.coefficients @ weights <= self.high + slack)


@dataclasses.dataclass(frozen=True, eq=False)
class Turnover(Rule):
    """The absolute changes from the `current` weights add up to no more than `most`."""

    current: np.ndarray
    most: float

    def holds(self, weights: np.ndarray) -> bool:
        return bool(abs(weights - self.current).sum() <= self.most + SLACK * abs(weights).sum())


def listed(texts: Sequence[str]) -> str:
    """Phrases joined as in "a, b and c"."""
    return " and ".join(filter(None, [", ".join(texts[:-1]), texts[-1]]))
