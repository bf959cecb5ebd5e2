"""The weights that a portfolio may have, as a polyhedron for the solvers."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, optimize

from jaxrisk.markets.portfolios.rules import SLACK, Bounds, FullInvestment, Linear, Rule, Turnover

INFEASIBLE = 2  # a status of `linprog`
_TOLERANCE = 1e-10  # the least that HiGHS takes, so what passes here passes in the search
# HiGHS takes a coefficient of 1e-9 or less for zero. A row that has smaller ones than the first of
# these is magnified, by at most the second, beyond which rounding would pass the tolerance.
_LEAST_COEFFICIENT, _MOST_MAGNIFIED = 1e-8, 1e5
_MOST_COST = 1e12  # in units of the least value; HiGHS takes 1e20 for infinity
_RESOLVED = 1e-3  # a least value below this share of the costs' unit is sought in a smaller one
_DEPENDENT = 1e-10  # a row of size one that is this near to the span of others adds nothing


class Region(NamedTuple):
    """The points z within `bounds` that have `rows @ z` within `limits`.

    The first `risks` coordinates are the weights. Under a cap on turnover, as many follow that are
    at least the rise in each weight, which makes that cap linear.
    """

    risks: int
    bounds: np.ndarray  # (coordinates, 2)
    rows: np.ndarray  # (conditions, coordinates)
    limits: np.ndarray  # (conditions, 2)

    def holds(self, point: np.ndarray) -> bool:
        """Whether a point lies in the region, up to the solvers' tolerance."""
        within = np.allclose(point, point.clip(*self.bounds.T), 0, SLACK)
        values = self.rows @ point
        slack = SLACK * np.maximum(abs(self.rows) @ abs(point), SLACK**0.5)
        return within and bool((abs(values - values.clip(*self.limits.T)) <= slack).all())

    def padded(self, values: np.ndarray, fill: float = 0.0) -> np.ndarray:
        """A number for each weight, followed by `fill` for each other coordinate."""
        return np.append(values, np.full(len(self.bounds) - len(values), fill))

    def in_units(self, units: np.ndarray) -> "Region":
        """The region of the weights divided by `units`, with its rows scaled to size one."""
        units = self.padded(units, 1.0)
        rows = self.rows * units
        sizes = (abs(rows).max(1, initial=0) + ~rows.any(1))[:, None]
        return Region(self.risks, self.bounds / units[:, None], rows / sizes, self.limits / sizes)

    def directions(self) -> "Region":
        """The directions in which the region has no end (its recession cone), in the unit box."""
        bounds = np.where(np.isfinite(self.bounds), 0.0, np.sign(self.bounds))
        limits = np.where(np.isfinite(self.limits), 0.0, self.limits)
        return self._replace(bounds=bounds, limits=limits)

    def in_proportion(self, sizes: np.ndarray) -> np.ndarray:
        """Weights that add up to 1 and follow these positive sizes as far as the bounds allow."""

        def at(factor: float) -> np.ndarray:
            return (np.sinh(factor) * sizes / sizes.max()).clip(*self.bounds[: self.risks].T)

        far = 200.0  # whose sinh outweighs any ratio of sizes
        if not at(-far).sum() < 1 < at(far).sum():
            return at(far if at(far).sum() <= 1 else -far)
        return at(optimize.brentq(lambda factor: at(factor).sum() - 1, -far, far, maxiter=1000))

    def inequalities(self) -> tuple[np.ndarray, np.ndarray]:
        """The matrix A and the vector b of its conditions A z <= b, without the bounds."""
        low, high = self.limits.T
        above, below = (np.isfinite(side) & (low < high) for side in (high, low))
        return np.r_[self.rows[above], -self.rows[below]], np.r_[high[above], -low[below]]

    def equalities(self) -> tuple[np.ndarray, np.ndarray]:
        """The matrix A and the vector b of its conditions A z = b."""
        low, high = self.limits.T
        return self.rows[low == high], high[low == high]

    def independent_equalities(self) -> tuple[np.ndarray, np.ndarray]:
        """The `equalities` of a region that is not empty, less those that follow from the others.

        Such a one would make the matrix of a Newton step singular.
        """
        rows, values = self.equalities()
        triangle, order = linalg.qr(rows.T, mode="r", pivoting=True)
        kept = order[: np.count_nonzero(abs(triangle.diagonal()) > _DEPENDENT)]
        return rows[kept], values[kept]

    def least(self, costs: np.ndarray) -> Any:
        """scipy's result for the least `costs @ z`. Coordinates beyond the costs are free of any.

        Presolve is off, since it may not tell an empty region from costs without a least value.
        """
        options = {"presolve": False, "primal_feasibility_tolerance": _TOLERANCE}
        conditions = *self.inequalities(), *self.equalities(), self.bounds
        return optimize.linprog(self.padded(costs), *conditions, options=options)

    def nearest(self, weights: np.ndarray) -> np.ndarray:
        """The region's weights with the least sum of absolute changes from these.

        If the solver finds none, these are returned. Both must add up to 1, so that the rises are
        half of the changes.
        """
        count, width = self.risks, len(self.bounds)
        rises = np.c_[np.eye(count, width), -np.eye(count)]
        found = Region(
            count,
            np.r_[self.bounds, np.tile([0.0, np.inf], (count, 1))],
            np.r_[np.pad(self.rows, [(0, 0), (0, count)]), rises],
            np.r_[self.limits, np.c_[np.full(count, -np.inf), weights]],
        ).least(np.r_[np.zeros(width), np.ones(count)])
        return found.x[:count] if found.success else weights

    def is_empty(self) -> bool:
        """Whether no point meets its conditions."""
        return self.least(np.zeros(self.risks)).status == INFEASIBLE

    def of_least_mean(self, means: np.ndarray) -> np.ndarray | None:
        """The weights of least mean loss, whatever the means' scales, or None if there are none.

        The weights must add up to 1 in this region.
        """
        means = means - means[abs(means).argmin()]
        smallest = min(abs(means[means != 0]), default=1.0)
        unit = max(abs(means).max(), smallest)
        while (found := self.least((means / unit).clip(-_MOST_COST, _MOST_COST))).success:
            weights = found.x[: self.risks]
            if (size := max(abs(means) @ abs(weights), smallest)) >= _RESOLVED * unit:
                return weights
            unit = max(size, _RESOLVED**2 * unit)
        return None


def region_of(rules: Sequence[Rule], count: int) -> Region:
    """The region in which `count` weights meet these rules."""
    add_up = any(isinstance(rule, FullInvestment) for rule in rules)
    bounds = next((rule.limits for rule in rules if isinstance(rule, Bounds)), None)
    bounds = np.tile([-np.inf, np.inf], (count, 1)) if bounds is None else bounds
    cap = next((rule for rule in rules if isinstance(rule, Turnover)), None)
    bounds = _closed(bounds, cap) if add_up else bounds
    linear = [_scaled(rule, add_up) for rule in rules if isinstance(rule, Linear)]
    rows, limits = np.hsplit(np.reshape(linear, (-1, count + 2)), [count])
    if cap is not None:
        # The absolute value of a change is twice its positive part less the change itself.
        each, ones = np.eye(count), np.ones((1, count))
        rows = np.block([[rows, 0 * rows], [each, -each], [-ones, 2 * ones]])
        ceilings = np.append(cap.current, cap.most - cap.current.sum())
        limits = np.r_[limits, np.c_[np.full(count + 1, -np.inf), ceilings]]
        bounds = np.r_[bounds, np.tile([0.0, np.inf], (count, 1))]
    return Region(count, bounds, rows, limits)


def _closed(bounds: np.ndarray, cap: Turnover | None) -> np.ndarray:
    """The bounds, made finite but out of reach if the sum of 1 or the cap limits every weight.

    In the units of a huge risk its part in those sums is lost, and TVaR could seem to have no end.
    """
    if np.isfinite(bounds).all(0).any():
        reach = 1 + abs(bounds[np.isfinite(bounds)]).sum()
    else:
        reach = np.inf if cap is None else 1 + abs(cap.current).max() + cap.most
    return np.where(np.isinf(bounds), [-2 * reach, 2 * reach], bounds)


def _scaled(rule: Linear, add_up: bool) -> np.ndarray:
    """A rule's coefficients and then its two limits, in a unit that suits absolute tolerances.

    If the weights add up to 1, a part that all coefficients share is moved into the limits.
    """
    row = np.r_[rule.coefficients, rule.low, rule.high]
    if add_up and not isinstance(rule, FullInvestment):
        row -= rule.coefficients[abs(rule.coefficients).argmin()]
    sizes = abs(row[:-2][row[:-2] != 0])
    if not len(sizes):
        limits = abs(row[np.isfinite(row) & (row != 0)])
        return row / (abs(rule.coefficients).max() or min(limits, default=1.0))
    unit = max(sizes.min() / _LEAST_COEFFICIENT, sizes.max() / _MOST_MAGNIFIED)
    return row / min(unit, sizes.max())
