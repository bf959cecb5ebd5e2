"""The rules that cannot all hold, named.

Chinneck and Dravnieks (1991), "Locating minimal infeasible constraint sets in linear programs".
"""

import dataclasses
import decimal
from collections.abc import Sequence

import numpy as np

from jaxrisk.markets.portfolios.region import region_of
from jaxrisk.markets.portfolios.rules import FullInvestment, MeanLoss, Rule, Turnover, listed

_DIGITS = 6  # of a least feasible limit in a message
_ROUNDING_DIGITS = 12  # beyond these, a solver's answer is rounding error


def check_feasible(owner: str, rules: Sequence[Rule], count: int) -> None:
    """Raise a `ValueError` that names a minimal conflicting set, unless the rules can all hold."""
    if not region_of(rules, count).is_empty():
        return
    conflict = _minimal_conflict(rules, count)
    verb = {1: "cannot hold", 2: "cannot both hold"}.get(len(conflict), "cannot all hold")
    hints = "".join(_least_feasible(rule, rules, conflict, count) for rule in conflict)
    raise ValueError(f"{owner}: {listed([rule.text for rule in conflict])} {verb}{hints}")


def _minimal_conflict(rules: Sequence[Rule], count: int) -> list[Rule]:
    """Rules that conflict, but not without any one of them, by the deletion filter."""
    kept = list(rules)
    for rule in reversed(rules):
        if region_of(others := _without(rule, kept), count).is_empty():
            kept = others
    return kept


def _least_feasible(rule: Rule, rules: Sequence[Rule], conflict: Sequence[Rule], count: int) -> str:
    """A clause with the least turnover or mean loss that the other rules allow; else "".

    If those have a conflict of their own, the figure is for the rules that were named.
    """
    if not isinstance(rule, Turnover | MeanLoss):
        return ""
    others, proviso = _without(rule, rules), ""
    if region_of(others, count).is_empty():
        others = _without(rule, conflict)
        others += [each for each in rules if isinstance(each, FullInvestment)]
        proviso = " under these alone, and the other limits conflict too"
    if isinstance(rule, MeanLoss):
        weights = region_of(others, count).of_least_mean(rule.coefficients)
        if weights is None:
            return ""
        return f"; the least mean loss is {rounded_up(rule.coefficients @ weights)}{proviso}"
    region = region_of([*others, dataclasses.replace(rule, most=np.inf)], count)
    # The last row is the turnover but for a constant, and becomes the objective.
    found = region.least(region.rows[-1])
    if not found.success:
        return ""
    least = np.abs(found.x[:count] - rule.current).sum()
    return f"; the least feasible turnover is {rounded_up(least)}{proviso}"


def _without(rule: Rule, rules: Sequence[Rule]) -> list[Rule]:
    """The other rules."""
    return [each for each in rules if each is not rule]


def rounded_up(limit: float) -> str:
    """A limit as text, rounded so that it is feasible when passed back."""
    upwards = decimal.Context(_DIGITS, decimal.ROUND_CEILING)
    return f"{float(upwards.create_decimal(f'{limit:.{_ROUNDING_DIGITS}g}')) + 0.0:.{_DIGITS}g}"
