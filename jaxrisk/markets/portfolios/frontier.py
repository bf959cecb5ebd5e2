"""The efficient frontier: the least TVaR at each mean loss."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array

from jaxrisk.copulas.base import checked_count
from jaxrisk.markets.portfolios.arguments import rules_of
from jaxrisk.markets.portfolios.least import least_tvar
from jaxrisk.markets.portfolios.problem import Problem
from jaxrisk.markets.portfolios.region import region_of
from jaxrisk.markets.portfolios.rules import MeanLoss, Rule
from jaxrisk.numerics.precision import as_float
from jaxrisk.numerics.self_check import quietly
from jaxrisk.numerics.text import Displayed, data_frame

_OWNER = "frontier"
_OPTIONS = "bounds", "constraints", "current", "turnover"
# The other options of `optimal_weights`, each with its default and why it may have no other value.
_FIXED = {
    "objective": ("tvar", "each point has the least TVaR"),
    "budgets": (None, "each point has the least TVaR"),
    "mean_loss": (None, "the mean loss is what varies along it"),
}
_SAME_MEAN = 1e-9  # a difference of mean losses, relative to its terms, that no solver resolves


@dataclasses.dataclass(frozen=True)
class Frontier(Displayed):
    """The result of `frontier`, from the least TVaR to the least mean loss.

    Attributes:
        mean_loss, tvar: Those of each portfolio, of shape (points,).
        weights: Of shape (points, risks). Each row adds up to one.
        converged, message: Whether every point was found, and the outcome in words.
        names: The names of the risks.
        level: The level of TVaR.
    """

    mean_loss: Array
    tvar: Array
    weights: Array
    converged: bool
    names: tuple[str, ...]
    level: float
    message: str

    def to_pandas(self) -> Any:
        """A DataFrame with a row for each point: its mean loss, its TVaR and each risk's weight."""
        table = np.column_stack([self.mean_loss, self.tvar, self.weights]).tolist()
        rows = ([point, *row] for point, row in enumerate(table))
        header = ["mean_loss", "tvar", *self.names]
        # The names are set afterwards, since a risk may be called "point".
        return data_frame(["point", *map(str, range(len(header)))], rows).set_axis(header, axis=1)

    @property
    def _heading(self) -> str:
        return f"Least TVaR at level {self.level:g} by mean loss: {self.message}"


def frontier(joint: Any, level: float, points: int = 20, **options: Any) -> Frontier:
    """The efficient frontier: portfolios with the least TVaR for their mean loss.

    The mean losses fall in equal steps, from that of the portfolio with the least TVaR to the least
    that the options allow. If those are the same, so are all the points.

    Args:
        joint: A `Joint`, `Scenarios` or forecast.
        level: The level of TVaR, one number such as 0.99.
        points: The number of portfolios, at least 2.
        **options: `bounds`, `constraints`, `current` and `turnover`, as for `optimal_weights`.

    Returns:
        A result with `mean_loss` and `tvar` of shape (points,), `weights` of shape (points, risks),
        `converged` and a `message`.

    Raises:
        TypeError: If an option is unknown.
        ValueError: If the limits cannot all hold, if TVaR or the mean loss has no least value, or
            for `mean_loss`, `budgets` or parity, which have no meaning here.

    Example:
        table = rk.Scenarios([[0, -3], [0, 1]], names=["cash", "stock"])
        found = rk.frontier(table, 0.5, points=3)
        found.mean_loss  # [0.0, -0.5, -1.0]
        found.tvar  # [0.0, 0.5, 1.0]
    """
    problem = Problem(_OWNER, joint, level, options)
    points = checked_count(_OWNER, "points", points, least=2)
    rules = rules_of(problem, **_limits_among(options))
    with quietly():
        found = _portfolios(problem, rules, points)
    weights = np.array([each for each, _ in found])
    tvar = np.array([problem.tvar(each) for each in weights])
    failures = [f"at point {point}, {cause}" for point, (_, cause) in enumerate(found) if cause]
    message = "every point was found"
    if len(found) == 1:
        message = "the portfolio of least TVaR also has the least mean loss, so every point is that"
        weights, tvar = weights.repeat(points, 0), tvar.repeat(points)
    means, tvars, rows = map(as_float, (weights @ problem.means, tvar, weights))
    message = "; ".join(failures) or message
    return Frontier(means, tvars, rows, not failures, problem.joint.names, problem.level, message)


def _limits_among(options: dict[str, Any]) -> dict[str, Any]:
    """The options that limit the weights, after refusing any others that would have an effect."""
    for name, value in options.items():
        if name in _FIXED:
            default, reason = _FIXED[name]
            if not (isinstance(value, type(default)) and value == default):
                raise ValueError(f"{_OWNER} takes no {name}={value!r:.60}, since {reason}")
        elif name not in _OPTIONS:
            raise TypeError(f"{_OWNER} has no option {name!r}; it takes {', '.join(_OPTIONS)}")
    return {name: value for name, value in options.items() if name in _OPTIONS}


def _portfolios(
    problem: Problem, rules: Sequence[Rule], points: int
) -> list[tuple[np.ndarray, str]]:
    """The weights of each point with what went wrong there, or of one if the two ends meet."""
    means = problem.means
    last = region_of(rules, len(means)).of_least_mean(means)
    if last is None:
        raise ValueError(
            f"{_OWNER}: the mean loss has no least value, so the frontier has no end; narrow the "
            "bounds, or add constraints or a turnover"
        )
    found = [least_tvar(problem, rules, prefers_low_mean=True)]
    first, apart = found[0][0], means - means[abs(means).argmin()]
    slack = _SAME_MEAN * abs(apart) @ (abs(first) + abs(last))
    if apart @ (first - last) <= slack:
        return found
    ceilings = np.linspace(means @ first, means @ last, points)
    for point, ceiling in enumerate(ceilings[1:], 1):
        # A step from the previous point towards the end meets the rules and the new ceiling. It
        # ranks a table's rows nearly as that point did, so those that were near VaR start there.
        start = found[-1][0] + (last - found[-1][0]) / (points - point)
        # At the end the region has no width, and rounding may leave it empty without the slack.
        for limit in (ceiling, ceiling + slack)[: 1 + (point == points - 1)]:
            weights, failure = least_tvar(problem, [*rules, MeanLoss.at_most(means, limit)], start)
            if not failure:
                break
        found.append((weights, failure))
    return found
