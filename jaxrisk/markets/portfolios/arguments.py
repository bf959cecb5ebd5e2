"""What users pass to limit a portfolio's weights, as checked rules."""

import difflib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxrisk.fitting.data import as_numbers
from jaxrisk.markets.portfolios.conflicts import check_feasible
from jaxrisk.markets.portfolios.problem import Problem
from jaxrisk.markets.portfolios.rules import (
    Bounds,
    FullInvestment,
    Linear,
    MeanLoss,
    Rule,
    Turnover,
)
from jaxrisk.numerics.labels.alignment import by_risk
from jaxrisk.numerics.labels.arrays import is_frame, labelled, shown

_MOST_TERMS = 6  # of a constraint that a message spells out


def rules_of(
    problem: Problem,
    bounds: Any = (0.0, 1.0),
    mean_loss: Any = None,
    constraints: Any = (),
    current: Any = None,
    turnover: Any = None,
) -> list[Rule]:
    """The rules that these arguments of `optimal_weights` state, checked to have a solution."""
    owner, names = problem.owner, problem.joint.names
    rules: list[Rule] = [
        _constraint(owner, title, each, names) for title, each in _titled(owner, constraints)
    ]
    if mean_loss is not None:
        rules.append(MeanLoss.at_most(problem.means, _number(owner, "mean_loss", mean_loss)))
    if current is not None or turnover is not None:
        rules.append(_turnover(owner, current, turnover, names))
    rules.append(_bounds(owner, bounds, names))
    rules.append(FullInvestment("the weights' sum of 1", np.ones(len(names)), 1.0, 1.0))
    check_feasible(owner, rules, len(names))
    return rules


def budgets_of(owner: str, budgets: Any, names: Sequence[str]) -> np.ndarray:
    """The argument `budgets`, scaled to a mean of one. None makes them equal."""
    if budgets is None:
        return np.ones(len(names))
    values = _vector(owner, "budgets", budgets, names)
    if (values <= 0).any():
        first = int((values <= 0).argmax())
        raise ValueError(
            f"{owner}: budgets must be positive for every risk, but that of {names[first]!r} is "
            f"{f'{values[first]:g}' if values[first] else '0 or left out'}; to hold none of a "
            "risk, `select` the others"
        )
    return values / values.mean()


def _bounds(owner: str, bounds: Any, names: Sequence[str]) -> Bounds:
    """The argument `bounds`, checked to allow weights that add up to 1."""
    count = len(names)
    fault = f"{owner}: bounds must be (low, high), each 1 or {count} numbers, got {bounds!r}"
    sides = (None, None) if bounds is None else bounds
    if not hasattr(sides, "__len__") or len(sides) != 2:
        raise ValueError(fault)
    sides = [by_risk(owner, "bounds", side, names) for side in sides]
    try:
        low, high = (
            np.broadcast_to(as_numbers(owner, "bounds", far if side is None else side), count)
            for side, far in zip(sides, (-np.inf, np.inf), strict=True)
        )
    except (TypeError, ValueError):
        raise ValueError(fault) from None
    has_room = (low <= high) & (low < np.inf) & (high > -np.inf)
    if not (has_room.all() and low.sum() <= 1 + 1e-12 and high.sum() >= 1 - 1e-12):
        name = names[int(has_room.argmin())]
        cause = "" if has_room.all() else f"; they leave {name!r} no value"
        raise ValueError(f"{owner}: no weights within the bounds {bounds!r} add up to 1{cause}")
    are_alike = (low == low[0]).all() and (high == high[0]).all()
    return Bounds(f"bounds=({low[0]:g}, {high[0]:g})" if are_alike else "bounds", np.c_[low, high])


def _turnover(owner: str, current: Any, turnover: Any, names: Sequence[str]) -> Turnover:
    """The arguments `current` and `turnover`, of which neither means anything alone."""
    if current is None:
        raise ValueError(f"{owner}: turnover needs current, the weights that it is measured from")
    if turnover is None:
        raise ValueError(
            f"{owner}: current has no effect without turnover, the cap on the sum of absolute "
            "changes from it"
        )
    if (most := _number(owner, "turnover", turnover)) < 0:
        raise ValueError(f"{owner}: turnover must be at least 0, got {most:g}")
    return Turnover(f"turnover={most:g}", _vector(owner, "current", current, names), most)


def _titled(owner: str, constraints: Any) -> list[tuple[str, Any]]:
    """Each constraint of a list, of a dict or on its own, with what a message calls it."""
    if constraints is None:
        return []
    if isinstance(constraints, Mapping):
        return [(f"constraints[{shown(key)}]", each) for key, each in constraints.items()]
    if isinstance(constraints, str) or is_frame(constraints) or not np.iterable(constraints):
        raise TypeError(
            f"{owner}: constraints must be a list or dict of (coefficients, low, high), got "
            f"{type(constraints).__name__}"
        )
    entries = list(constraints)
    if len(entries) > 1 and not (np.iterable(entries[1]) or np.iterable(entries[-1])):
        return [("constraints", entries)]
    return [(f"constraints[{index}]", each) for index, each in enumerate(entries)]


def _constraint(owner: str, title: str, entry: Any, names: Sequence[str]) -> Linear:
    """One (coefficients, low, high)."""
    if not (isinstance(entry, tuple | list) and len(entry) == 3):
        raise ValueError(
            f"{owner}: {title} must be (coefficients, low, high), such as "
            f"({{{names[0]!r}: 1}}, None, 0.5), got {entry!r:.200}"
        )
    coefficients = _vector(owner, f"the first entry of {title}", entry[0], names)
    low, high = (
        far if side is None else _number(owner, f"the {word} end of {title}", side, far)
        for word, side, far in zip(("low", "high"), entry[1:], (-np.inf, np.inf), strict=True)
    )
    if low > high:
        raise ValueError(f"{owner}: {title} must have low <= high, got {low:g} and {high:g}")
    return Linear(f"{title} ({_formula(coefficients, low, high, names)})", coefficients, low, high)


def _formula(coefficients: np.ndarray, low: float, high: float, names: Sequence[str]) -> str:
    """A constraint as in "DAX + 2 SMI >= 0.8"."""
    terms = [
        f"{'-' if each < 0 else '+'} {f'{abs(each):g} ' * bool(abs(each) != 1)}{name}"
        for each, name in zip(coefficients, names, strict=True)
        if each
    ]
    if len(terms) > _MOST_TERMS:
        terms[_MOST_TERMS - 1 :] = [f"+ {len(terms) - _MOST_TERMS + 1:,} more terms"]
    total = " ".join(terms).removeprefix("+ ") or "0"
    total = f"-{total[2:]}" if total.startswith("- ") else total
    if low == high:
        return f"{total} = {low:g}"
    if high == np.inf:
        return f"{total} >= {low:g}"
    return f"{f'{low:g} <= ' * (low > -np.inf)}{total} <= {high:g}"


def _number(owner: str, argument: str, value: Any, far: float | None = None) -> float:
    """One number in float64, which is finite or else the infinity `far`."""
    number = as_numbers(owner, argument, value)
    if number.ndim or not (np.isfinite(number) or number == far):
        raise ValueError(f"{owner}: {argument} must be one finite number or None, got {value!r}")
    return float(number)


def _vector(owner: str, argument: str, value: Any, names: Sequence[str]) -> np.ndarray:
    """A finite number for each risk, by position or by name. Risks that are left out get 0."""
    given = labelled(owner, argument, value, keyed=True)
    values, labels = given.values, given.index
    if given.columns and len(values) == 1 and (len(given.columns) > 1 or given.columns[0] in names):
        values, labels = values[0], given.columns
    elif given.columns and values.shape[1] == 1:
        values = values[:, 0]
    if labels is not None and values.ndim == 1:
        positions = _positions(f"{owner}: {argument}", labels, names)
        # pandas' default index names nothing, so a short series is refused as a short list is.
        if isinstance(value, Mapping) or not [*labels] == [*range(len(values))] == positions:
            values, named = np.zeros(len(names)), values
            values[positions] = named
    if values.shape != (len(names),):
        raise ValueError(
            f"{owner}: {argument} must be {len(names)} numbers, one for each risk, or a dict by "
            f"name, got shape {values.shape}"
        )
    if not np.isfinite(values).all():
        first = int(np.isfinite(values).argmin())
        raise ValueError(
            f"{owner}: {argument} must be finite, got {values[first]} for {names[first]!r}"
        )
    return values


def _positions(title: str, labels: Iterable[Any], names: Sequence[str]) -> list[int]:
    """The positions of different risks, given by name in any letter case or by position."""
    exact = {name: index for index, name in enumerate(names)}
    folded = {name.strip().lower(): index for name, index in exact.items()}
    positions: list[int] = []
    for label in labels:
        key = str(label).strip().lower()
        position = exact.get(str(label), folded.get(key) if len(folded) == len(names) else None)
        if position is None and isinstance(label, int | np.integer) and 0 <= label < len(names):
            position = int(label)
        if position is None:
            nearest = names[folded[difflib.get_close_matches(key, folded, n=1, cutoff=0)[0]]]
            raise ValueError(
                f"{title} has {shown(label)}, which is no risk; the nearest name is {nearest!r}"
            )
        if position in positions:
            raise ValueError(f"{title} has the risk {names[position]!r} twice")
        positions.append(position)
    return positions
