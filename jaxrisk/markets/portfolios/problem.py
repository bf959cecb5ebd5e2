"""A joint law and a level, as the searches for weights see them."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrisk.aggregation.law import JointLaw
from jaxrisk.aggregation.scenarios import Scenarios, simulate
from jaxrisk.aggregation.sum import Sum
from jaxrisk.markets.portfolios.dual import ScaledTable
from jaxrisk.measures.arguments import as_level
from jaxrisk.measures.explain import allocate
from jaxrisk.numerics.parameters import is_traced
from jaxrisk.numerics.precision import eps
from jaxrisk.numerics.self_check import RandomSource

_ROWS_FOR_SCALES = 4096  # drawn from a law to show each risk's scale, which need only be rough
_ROUNDING = 16  # the error of a table's mean, in machine epsilons of its mean absolute loss
SAME_SCALE = 10  # sizes within this factor suit the same absolute tolerances


class Centred(NamedTuple):
    """Rows less a `common` loss, and each risk's positive scale in them.

    A loss that all risks share adds the same to any portfolio, and would only cost digits.
    """

    rows: np.ndarray
    common: float
    spreads: np.ndarray


class Problem:
    """The checked law and level of a call, with what its searches share, each found once.

    `owner` is the function that messages name.
    """

    def __init__(self, owner: str, joint: Any, level: Any, options: Any) -> None:
        joint = getattr(joint, "model", joint)
        if not isinstance(joint, JointLaw):
            raise TypeError(
                f"{owner} needs a Joint, Scenarios or forecast, got {type(joint).__name__}"
            )
        if is_traced(joint, level, _without_keys(options)):
            raise TypeError(f"{owner} runs outside jit, vmap and grad")
        if as_level(owner, level).p.ndim:
            raise ValueError(f"{owner}: level must be one number, got {level!r}")
        self.owner, self.joint, self.level = owner, joint, float(level)
        self.is_table = isinstance(joint, Scenarios)

    @functools.cached_property
    def table(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows of positive probability, and those probabilities. A law's rows are drawn."""
        law: Any = self.joint
        table = law if self.is_table else simulate(law, _ROWS_FOR_SCALES, jax.random.key(0))
        rows = np.asarray(table.table, float)
        masses = np.ones(len(rows)) if table.probs is None else np.asarray(table.probs, float)
        if not masses.all():
            rows, masses = rows[masses > 0], masses[masses > 0]
        return rows, masses / masses.sum()

    @functools.cached_property
    def centred(self) -> Centred:
        """The rows less the mean of the steadiest risk."""
        rows, chances = self.table
        means = chances @ rows
        work = rows - means
        common = means[(chances @ np.abs(work, out=work)).argmin()]
        spreads = chances @ np.abs(np.subtract(rows, common, out=work), out=work)
        spreads = np.maximum(spreads, min(spreads[spreads > 0], default=1.0) / SAME_SCALE)
        return Centred(np.subtract(rows, common, out=work), common, spreads)

    @functools.cached_property
    def means(self) -> np.ndarray:
        """Each risk's mean loss. A table's are made equal, or zero, if only rounding parts them."""
        if not self.is_table:
            if (margins := getattr(self.joint, "margins", None)) is None:
                margins = [Sum(self.joint, alone) for alone in np.eye(self.joint.dim)]
            return self._finite([margin.mean() for margin in margins])
        rows, chances = self.table
        means = np.array([(chances * column).sum() for column in rows.T])  # summed pairwise
        noise = _ROUNDING * eps() * (chances @ abs(rows))
        means[abs(means) <= noise] = 0.0
        surest = means[noise.argmin()]
        return np.where(abs(means - surest) <= noise, surest, means)

    def shares(self, weights: np.ndarray) -> np.ndarray:
        """Each risk's share of the TVaR of a portfolio with these weights."""
        return self._finite(allocate(Sum(self.joint, weights), self.level))

    def tvar(self, weights: np.ndarray) -> float:
        """The TVaR of a portfolio with these weights."""
        if self.is_table and not isinstance(self.joint, RandomSource):
            # Many calls of `allocate` would compile it. Simulated rows need its check of the error.
            rows, chances = self.table
            table = ScaledTable(rows, np.ones(len(weights)), chances / (1 - self.level))
            return table.tvar(weights)[0]
        return self.shares(weights).sum()

    def _finite(self, figures: Any) -> np.ndarray:
        """Means or shares as an array, or the error for a risk without a mean."""
        figures = np.asarray(figures, float)
        if not np.isfinite(figures).all():
            raise ValueError(f"{self.owner}: TVaR is infinite, since some risk has no mean")
        return figures


def _without_keys(value: Any) -> Any:
    """Nested dicts as lists. JAX sorts a dict's keys, which fails on names beside positions."""
    value = [*value.values()] if isinstance(value, dict) else value
    return [*map(_without_keys, value)] if isinstance(value, list | tuple) else value
