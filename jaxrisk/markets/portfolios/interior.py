"""A linear program with many dense columns, by an interior-point method on dense matrices.

HiGHS keeps every matrix sparse, and so takes minutes where a thousand dense columns are basic.
Mehrotra (1992), "On the implementation of a primal-dual interior point method".
"""

import numpy as np
from scipy import sparse

from jaxrisk.markets.portfolios.program import Program

_MOST_STEPS = 80  # a program that has a solution takes about a quarter of these
# For a least value of size one, the duality gap at the end, and what is left of the equations. The
# normal equations are ill-conditioned by then, so the target is met less closely than the prices.
_TOLERANCE, _TARGET_TOLERANCE = 1e-9, 1e-8
_TO_BOUNDARY = 0.995  # the share of the way to the nearest bound that a step may go
_RIDGE = 1e-15  # keeps Newton's matrix regular where a coordinate is in no row and has no bound
_RUNAWAY = 1e6  # a duality gap that grew by this factor shows that there is no solution


def by_interior_point(program: Program) -> np.ndarray | None:
    """The multipliers of a program's equations at its solution, or None if none was reached."""
    search = _Search(program)
    first = search.gap
    for _ in range(_MOST_STEPS):
        if search.gap <= _TOLERANCE and search.is_feasible():
            return search.multipliers
        if not _TOLERANCE**2 < search.gap < _RUNAWAY * first:
            break
        try:
            search.step()
        except np.linalg.LinAlgError:
            break
    return None


class _Search:
    """The state of the predictor-corrector method.

    `slacks` holds the distances q, v and caps - q from the bounds, and `duals` their multipliers.
    """

    def __init__(self, program: Program) -> None:
        self.program, caps = program, program.caps
        self.values, prices = np.split(program.prices, [len(program.equalities)])
        self.costs = np.r_[np.zeros(len(caps)), prices]
        self.free, self.multipliers = np.zeros(len(self.values)), np.zeros(len(program.target))
        # The start has products of a slack and its dual that are all near the mean of the caps.
        sizes = 1 + abs(prices)
        self.slacks = np.r_[caps / 2, caps.mean() / 2 / sizes, caps / 2]
        self.duals = np.r_[np.ones(len(caps)), sizes, np.ones(len(caps))]

    @property
    def gap(self) -> float:
        """The duality gap, if the equations hold."""
        return float(self.slacks @ self.duals)

    def is_feasible(self) -> bool:
        """Whether the primal and dual equations hold, relative to any large price."""
        target, values, costs = map(abs, self._residuals())
        errors = np.r_[values / (1 + abs(self.values)), costs / (1 + abs(self.costs))]
        return bool(target.max() <= _TARGET_TOLERANCE and errors.max() <= _TOLERANCE)

    def step(self) -> None:
        """Take Newton's step towards a zero gap, corrected for its own second-order error."""
        ratios = 1 / self._folded(self.duals / self.slacks, 1)
        newton = self._matrix(ratios), ratios, self._residuals()
        products = self.slacks * self.duals
        slacks, duals, *_ = self._direction(*newton, -products)
        primal, dual = _reach(self.slacks, slacks), _reach(self.duals, duals)
        left = (self.slacks + primal * slacks) @ (self.duals + dual * duals) / self.gap
        aim = left**3 * products.mean() - products - slacks * duals
        slacks, duals, free, multipliers = self._direction(*newton, aim)
        primal, dual = _reach(self.slacks, slacks), _reach(self.duals, duals)
        self.slacks += primal * slacks
        self.free += primal * free
        self.duals += dual * duals
        self.multipliers += dual * multipliers

    def _residuals(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """What is left of the target, of the free variables' prices, and of the others' costs."""
        equalities = self.program.equalities
        reached = self._combined(self.slacks[: len(self.costs)]) + self.free @ equalities
        priced = self._priced(self.multipliers) + self._folded(self.duals, -1)
        values = self.values - equalities @ self.multipliers
        return self.program.target - reached, values, self.costs - priced

    def _matrix(self, ratios: np.ndarray) -> np.ndarray:
        """The matrix of the normal equations, bordered by the equalities."""
        outcomes, caps, equalities, limits, *_ = self.program
        scaled = outcomes * np.sqrt(ratios[: len(caps), None])
        normal = scaled.T @ scaled
        normal += (limits.T @ sparse.diags_array(ratios[len(caps) :]) @ limits).toarray()
        normal += _RIDGE * np.diag(normal.diagonal() + _RIDGE)
        corner = np.zeros((len(equalities),) * 2)
        return np.block([[normal, equalities.T], [equalities, corner]])

    def _direction(
        self,
        matrix: np.ndarray,
        ratios: np.ndarray,
        residuals: tuple[np.ndarray, ...],
        aim: np.ndarray,
    ) -> tuple[np.ndarray, ...]:
        """The changes of slacks, duals, free variables and multipliers.

        To first order they remove the residuals, and change each slack times its dual by `aim`.
        """
        target, values, costs = residuals
        costs = costs - self._folded(aim / self.slacks, -1)
        right = np.r_[target + self._combined(ratios * costs), values]
        # scipy could reuse the factors, but the threads of its BLAS would compete with NumPy's.
        multipliers, free = np.split(np.linalg.solve(matrix, right), [len(target)])
        change = ratios * (self._priced(multipliers) - costs)
        slacks = np.r_[change, -change[: len(self.program.caps)]]
        return slacks, (aim - self.duals * slacks) / self.slacks, free, multipliers

    def _combined(self, amounts: np.ndarray) -> np.ndarray:
        """What these amounts of q and v add to the left of the equations."""
        q, v = np.split(amounts, [len(self.program.caps)])
        return q @ self.program.outcomes + self.program.limits.T @ v

    def _priced(self, multipliers: np.ndarray) -> np.ndarray:
        """The worth of a unit of each q and v at these multipliers."""
        return np.r_[self.program.outcomes @ multipliers, self.program.limits @ multipliers]

    def _folded(self, by_bound: np.ndarray, sign: int) -> np.ndarray:
        """For each q and v, the entry of its lower bound plus `sign` times that of any cap."""
        lower, upper = np.split(by_bound, [len(self.costs)])
        return lower + sign * np.pad(upper, (0, len(lower) - len(upper)))


def _reach(values: np.ndarray, changes: np.ndarray) -> float:
    """The length of a step, at most one, that keeps positive values so."""
    return _TO_BOUNDARY / max(float((-changes / values).max()), _TO_BOUNDARY)
