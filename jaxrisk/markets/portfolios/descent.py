"""The least of a convex function within a region, by SLSQP."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize

from jaxrisk.markets.portfolios.region import Region
from jaxrisk.numerics.precision import by_precision

Tangent = Callable[[np.ndarray], tuple[float, np.ndarray]]  # from weights to TVaR and its gradient

# Limits on the restarts of SLSQP and on its iterations. They bound the time before a failure.
_MOST_RESTARTS, _MOST_STEPS = 3, 200
_NEGLIGIBLE = 1e-3  # a gain, as a share of TVaR; sampled figures are good to about that
_LOOSE_BOUND = 30  # negligible gains that the tangent may promise, if no trial step finds one
_TRIAL_STEPS = 0.25 ** np.arange(6)  # shares of the way to the tangent's best point, to 1 / 1024


def slsqp(tvar: Tangent, point: np.ndarray, region: Region, tolerance: float, steps: int) -> Any:
    """scipy's result of one run of SLSQP from a point, which need not lie in the region."""

    def tangent(point: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = tvar(point[: region.risks])
        return value, region.padded(gradient)

    rows, values = region.independent_equalities()
    rules = [optimize.LinearConstraint(rows, values, values)]
    rows, ceilings = region.inequalities()
    rules += [optimize.LinearConstraint(rows, ub=ceilings)] if len(rows) else []
    options = {"ftol": tolerance, "maxiter": steps}
    settings: Any = {"bounds": region.bounds, "constraints": rules, "options": options}
    return optimize.minimize(tangent, region.padded(point), method="SLSQP", jac=True, **settings)


def descended(tvar: Tangent, weights: np.ndarray, region: Region) -> tuple[np.ndarray, str]:
    """The weights of least TVaR from this start, and what went wrong, or "" if nothing did.

    SLSQP's own verdict is not trusted: TVaR is convex, so its tangent bounds any further gain.
    """
    count, x = region.risks, weights
    reach = region.padded(np.ones(count), np.inf)[:, None] * [-1, 1]
    for _ in range(_MOST_RESTARTS):
        found = slsqp(tvar, x, region, by_precision(1e-10, 1e-5), _MOST_STEPS)
        x = found.x.clip(*region.bounds.T)
        value, gradient = tvar(x[:count])
        nearby = (x[:, None] + reach).clip(*region.bounds.T[..., None])
        corner = region._replace(bounds=nearby).least(gradient)
        if not corner.success:
            break
        if not region.holds(x):
            x = corner.x
            continue
        negligible = _NEGLIGIBLE * max(abs(value), _NEGLIGIBLE)
        if (gap := gradient @ (x - corner.x)[:count]) <= negligible:
            return x[:count], ""
        trials = [x + step * (corner.x - x) for step in _TRIAL_STEPS]
        values = [tvar(trial[:count])[0] for trial in trials]
        if min(values) > value - negligible and (found.success or gap <= _LOOSE_BOUND * negligible):
            return x[:count], ""
        x = trials[np.argmin(values)] if min(values) < value else x
    cause = "TVaR still falls" if found.success else found.message
    return x[:count], f"the search stopped: {cause}"
