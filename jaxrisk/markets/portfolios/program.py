"""The form of the dual linear program of least TVaR, and its solution by HiGHS."""

from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, sparse

_TOLERANCES = 1e-9, 1e-7  # HiGHS's default is the second try, for a region of no width


class Program(NamedTuple):
    """The least `prices @ (u, v)` where `q @ outcomes + u @ equalities + v @ limits = target`.

    Each q lies from zero to its entry of `caps`, u is free, and v is at least zero.
    """

    outcomes: np.ndarray
    caps: np.ndarray
    equalities: np.ndarray
    limits: Any  # a sparse matrix
    prices: np.ndarray
    target: np.ndarray

    def dual_value(self, multipliers: np.ndarray) -> float:
        """The lower bound on the least value that follows from feasible multipliers."""
        return self.target @ multipliers - self.caps @ np.maximum(self.outcomes @ multipliers, 0)

    def by_simplex(self, most_steps: int | None = None) -> Any:
        """scipy's result, whose `eqlin.marginals` are the multipliers of the equations."""
        outcomes, caps, equalities, limits, prices, target = self
        matrix = sparse.vstack([sparse.csr_array(np.r_[outcomes, equalities]), limits]).T
        costs, bounds = np.r_[0 * caps, prices], np.tile([0.0, np.inf], (matrix.shape[1], 1))
        bounds[: len(caps), 1], bounds[len(caps) : len(caps) + len(equalities), 0] = caps, -np.inf
        for tolerance in _TOLERANCES if most_steps is None else _TOLERANCES[:1]:
            options = {
                "primal_feasibility_tolerance": tolerance,
                "dual_feasibility_tolerance": tolerance,
                "maxiter": most_steps,
                "presolve": False,  # which may not tell an infeasible program from an unbounded one
            }
            found = optimize.linprog(costs, None, None, matrix, target, bounds, options=options)
            if found.success:
                break
        return found
