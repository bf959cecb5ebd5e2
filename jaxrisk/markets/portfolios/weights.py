"""The weights of a portfolio with the least TVaR, or with given shares of it."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array

from jaxrisk.aggregation.sum import Sum
from jaxrisk.fitting.data import check_choice
from jaxrisk.markets.portfolios.arguments import budgets_of, rules_of
from jaxrisk.markets.portfolios.conflicts import rounded_up
from jaxrisk.markets.portfolios.least import least_tvar
from jaxrisk.markets.portfolios.parity import (
    equal_within,
    parity_of_law,
    parity_of_table,
    spread_of,
)
from jaxrisk.markets.portfolios.problem import Problem
from jaxrisk.markets.portfolios.rules import Rule, Turnover, listed
from jaxrisk.numerics.precision import as_float
from jaxrisk.numerics.self_check import quietly
from jaxrisk.numerics.text import Displayed, data_frame

_OWNER = "optimal_weights"
_FOUND = "the optimum was found"


@dataclasses.dataclass(frozen=True)
class OptimalWeights(Displayed):
    """The result of `optimal_weights`.

    Attributes:
        weights: One for each risk, adding up to one.
        converged, message: Whether the optimum was found, and the outcome in words.
        tvar, shares: The portfolio's TVaR, and each risk's share of it.
        names: The names of the risks.
    """

    weights: Array
    converged: bool
    tvar: float
    shares: Array
    names: tuple[str, ...]
    message: str

    def to_pandas(self) -> Any:
        """A DataFrame with each risk's weight and its share of TVaR."""
        rows = zip(self.names, self.weights.tolist(), self.shares.tolist(), strict=True)
        return data_frame(["risk", "weight", "share"], rows)

    @property
    def _heading(self) -> str:
        return f"TVaR {self.tvar:.6g}: {self.message}"


def optimal_weights(
    joint: Any,
    level: float,
    objective: str = "tvar",
    bounds: Any = (0.0, 1.0),
    mean_loss: float | None = None,
    constraints: Any = (),
    current: Any = None,
    turnover: float | None = None,
    budgets: Any = None,
) -> OptimalWeights:
    """The weights of a portfolio with the least TVaR, or with given shares of it.

    Coefficients, `current` and `budgets` go by position, or by name in a dict or Series, where a
    risk that is left out has 0.

    Args:
        joint: A `Joint`, `Scenarios` or forecast.
        level: The level of TVaR, one number such as 0.99.
        objective: "tvar" for the least TVaR, or "parity" for shares that are equal or `budgets`.
        bounds: (low, high), each one number, one for each risk by position or by name, or None.
        mean_loss: A ceiling on the portfolio's mean loss.
        constraints: One (coefficients, low, high), or a list or dict of them. Each keeps the sum of
            the coefficients times the weights from low to high. None is no limit.
        current: The weights held now, which need not add up to one or lie within the bounds.
        turnover: A cap on the sum of the absolute changes from `current`.
        budgets: For parity, each risk's positive share of TVaR, in any unit.

    Returns:
        A result with `weights` that add up to one, their `tvar` and its `shares`, `converged` and
        a `message`.

    Raises:
        ValueError: If the limits cannot all hold or rule out parity, in which case it names those
            at fault, or if TVaR is infinite or has no least value.

    Example:
        hedged = rk.Scenarios([[1, -3], [-1, 3]], names=["bond", "stock"])
        rk.optimal_weights(hedged, 0.5).weights  # [0.75, 0.25]
        rk.optimal_weights(hedged, 0.5, constraints=({"stock": 1}, 0.4, None)).tvar  # 0.6
        rk.optimal_weights(hedged, 0.5, current={"bond": 1}, turnover=0.2).weights  # [0.9, 0.1]
    """
    limits = bounds, mean_loss, constraints, current, turnover
    problem = Problem(_OWNER, joint, level, (limits, budgets))
    check_choice(_OWNER, "objective", objective, ("tvar", "parity"))
    if objective == "tvar" and budgets is not None:
        raise ValueError(f'{_OWNER}: budgets need objective="parity"; the least TVaR has none')
    rules = rules_of(problem, *limits)
    if objective == "parity":
        return _parity(problem, rules, budgets_of(_OWNER, budgets, problem.joint.names))
    with quietly():
        weights, failure = least_tvar(problem, rules)
    return _result(problem, weights, problem.shares(weights), failure)


def _parity(problem: Problem, rules: Sequence[Rule], budgets: np.ndarray) -> OptimalWeights:
    """The portfolio whose shares follow the budgets. It is unique, so rules can only refuse it."""
    is_sampled = not problem.is_table and Sum(problem.joint)._is_sampled
    rows, chances = problem.table
    with quietly():
        if problem.is_table:
            weights, failure = parity_of_table(rows, chances / (1 - problem.level), budgets)
        else:
            weights, failure = parity_of_law(
                problem.shares, chances @ abs(rows), budgets, is_sampled
            )
    weights = weights / weights.sum()
    shares, are_equal = problem.shares(weights), np.ptp(budgets) == 0
    if failure:
        return _result(problem, weights, shares, failure)
    if broken := [rule for rule in rules if not rule.holds(weights)]:
        turnovers = (
            abs(weights - rule.current).sum() for rule in broken if isinstance(rule, Turnover)
        )
        raise ValueError(
            f"{_OWNER}: the shares {'are equal' if are_equal else 'meet the budgets'} only at the "
            f"weights {weights.round(4)}, which break {listed([rule.text for rule in broken])}"
            + "".join(f"; they need a turnover of {rounded_up(each)}" for each in turnovers)
        )
    if spread_of(shares, budgets) <= equal_within(is_sampled):
        return _result(problem, weights, shares)
    split = "equally" if are_equal else "by the budgets"
    remark = f"; outcomes tie at VaR, so `allocate` may split them otherwise than {split}"
    return _result(problem, weights, budgets * shares.mean(), remark=remark)


def _result(
    problem: Problem, weights: np.ndarray, shares: np.ndarray, failure: str = "", remark: str = ""
) -> OptimalWeights:
    """The result for these weights, in the working precision."""
    figures = as_float(weights), not failure, shares.sum(), as_float(shares)
    return OptimalWeights(*figures, problem.joint.names, failure or _FOUND + remark)
