"""The weights with the least TVaR, whatever the scales of the risks.

Rockafellar and Uryasev (2000), "Optimization of conditional value-at-risk".
"""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxrisk.markets.portfolios.descent import descended
from jaxrisk.markets.portfolios.dual import ScaledTable, UnboundedError, least_of_table
from jaxrisk.markets.portfolios.problem import SAME_SCALE, Problem
from jaxrisk.markets.portfolios.region import Region, region_of
from jaxrisk.markets.portfolios.rules import Rule

_MOST_RESCALINGS = 6  # searches in new units, which bounds the time before a failure is reported
_OFF_TOTAL = 1e-5  # an error in the weights' sum that is well beyond any solver's tolerance
# The weight of the mean in breaking a tie, where the portfolio's size is one. It is a hundred times
# the linear program's tolerance, and bounds the rise in TVaR.
_TIE_BREAK = 1e-7


def least_tvar(
    problem: Problem,
    rules: Sequence[Rule],
    start: np.ndarray | None = None,
    prefers_low_mean: bool = False,
) -> tuple[np.ndarray, str]:
    """The weights of least TVaR under feasible rules, and what went wrong, or "" if nothing did.

    `start` holds weights that meet the rules and are near the answer. With `prefers_low_mean`, a
    tie between a table's portfolios goes to the least mean loss.

    A solver's tolerances are absolute. So each weight is measured in the unit at which its risk is
    as large as the whole portfolio, and the search is repeated if that size turns out otherwise.
    """
    region = region_of(rules, problem.joint.dim)
    spreads = problem.centred.spreads
    weights = _start(rules, region, spreads) if start is None else start
    size, units = _size_and_units(weights, spreads)
    failure = ""
    for _ in range(_MOST_RESCALINGS):
        search = weights / units, region.in_units(units)
        if problem.is_table:
            found, failure = _of_table(problem, units, size, *search, prefers_low_mean)
        else:
            found, failure = descended(_ScaledTvar(problem, units, size), *search)
        weights = (found * units).clip(*region.bounds[: region.risks].T) + 0.0
        if failure and problem.is_table and size < spreads.max() / SAME_SCALE:
            # The answer may lie at so much larger a scale that the program lost its digits.
            size, units = spreads.max(), np.ones(len(units))
            continue
        before, (size, units) = np.append(units, size), _size_and_units(weights, spreads)
        if failure or abs(np.log(np.append(units, size) / before)).max() < np.log(SAME_SCALE):
            lost = f"the weights add up to {weights.sum():.7g}, as their sizes differ too much"
            return weights, failure or lost * bool(abs(weights.sum() - 1) > _OFF_TOTAL)
    return weights, failure or "the search did not settle on the portfolio's scale"


def _size_and_units(weights: np.ndarray, spreads: np.ndarray) -> tuple[float, np.ndarray]:
    """A portfolio's size, and the weight at which each risk has it, up to the largest weight."""
    size = float(abs(weights) @ spreads)
    return size, np.minimum(size / spreads, max(abs(weights).max(), 1.0))


def _of_table(
    problem: Problem,
    units: np.ndarray,
    size: float,
    start: np.ndarray,
    region: Region,
    prefers_low_mean: bool,
) -> tuple[np.ndarray, str]:
    """The search on a table, with weights in these `units` and losses in that of `size`."""
    rows, common, _ = problem.centred
    table = ScaledTable(rows, units / size, problem.table[1] / (1 - problem.level))
    means = (problem.means - common) * units if prefers_low_mean else np.zeros(len(units))
    try:
        return least_of_table(table, start, region, _TIE_BREAK * means / (abs(means).max() or 1.0))
    except UnboundedError:
        raise ValueError(
            f"{problem.owner}: TVaR has no least value within these bounds; narrow them"
        ) from None


def _start(rules: Sequence[Rule], region: Region, spreads: np.ndarray) -> np.ndarray:
    """Weights that meet the rules, and so show a scale at which the region is not empty.

    They are in inverse proportion to the risks' scales, or else the nearest that the rules allow.
    """
    weights = region.in_proportion(1 / spreads)
    return weights if all(rule.holds(weights) for rule in rules) else region.nearest(weights)


@dataclasses.dataclass(frozen=True)
class _ScaledTvar:
    """TVaR less the common mean, over `size`, with its gradient in weights of these `units`."""

    problem: Problem
    units: np.ndarray
    size: float

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        x = np.where(np.abs(x) < 1e-9, 1e-9, x)  # a derivative is a share over its weight
        weights = x * self.units
        parts = (self.problem.shares(weights) - self.problem.centred.common * weights) / self.size
        return parts.sum(), parts / x
