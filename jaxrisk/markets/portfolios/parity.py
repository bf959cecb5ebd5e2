"""The weights at which the risks have given shares of TVaR, called their budgets.

TVaR less the sum of the budgets times the log weights is convex, and least where the shares are the
budgets. For equal ones see Maillard, Roncalli and Teiletche (2010), "The properties of equally
weighted risk contribution portfolios". Where outcomes tie at VaR the shares are not unique, and
that least point has a split of the tie that meets the budgets. Here they have a mean of one.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

from jaxrisk.numerics.precision import by_precision

Shares = Callable[[np.ndarray], np.ndarray]  # from weights to the risks' shares of TVaR

# The kink of max(z, 0) is rounded over these widths in turn, in units of one risk's share.
_WIDTHS = 4.0 ** -np.arange(-1, 13)
# Limits on Newton steps at each width, on tangent planes, and on evaluations in the smooth search.
# They bound the time spent before a failure is reported.
_MOST_STEPS, _MOST_CUTS, _MOST_CALLS = 60, 60, 200
_LOG_RANGE = 30  # how far a log weight may move from its start, which keeps the weights finite
_UNEQUAL, _NEARLY_EQUAL = 1e-3, 0.1  # spreads: a table's failure; near enough for a root search
_RUNAWAY = 1e10  # a weight beyond this, in units of its risk's scale, shows there is no minimum
_CLOSE = 1e-6  # the gap to the least value, per risk, that puts the weights within about 0.1%
# A width is done when the gradient is this share of it, since the next width moves the point more,
# plus a floor near the rounding error of a sum over many rows.
_GRADIENT_SHARE, _LEAST_GRADIENT = 0.01, 1e-6
_RIDGE = 1e-9  # on VaR's curvature, which is zero when no row is near the kink
_MOST_FALL = 0.9  # of a weight in one step, which keeps it positive
_NO_PARITY = "no weights give these shares, since some mix of the risks has no positive TVaR"


class Parity(NamedTuple):
    """Positive weights of any total, and what went wrong."""

    weights: np.ndarray
    failure: str = ""


def spread_of(shares: np.ndarray, budgets: np.ndarray) -> float:
    """The range of shares per budget, over the mean share; infinity unless that is positive."""
    return float(np.ptp(shares / budgets) / shares.mean()) if shares.mean() > 0 else np.inf


def parity_of_table(table: np.ndarray, caps: np.ndarray, budgets: np.ndarray) -> Parity:
    """Parity for a table by Newton's method, scaled so that each share of TVaR is its budget.

    `caps` is each row's probability over that of the tail.
    """
    scales = caps @ abs(table) / caps.sum()
    scales[scales == 0] = 1.0
    design = np.c_[table / scales, -np.ones(len(table))]
    x = np.append(budgets, 0.0)  # the weights, and then VaR
    for width in _WIDTHS:
        x, miss = _smoothed_least(design, caps, budgets, width, x)
        if x[:-1].max() > _RUNAWAY:
            return Parity(x[:-1] / scales, _NO_PARITY)
    failure = f"the shares still miss their budgets by {miss:.2g} of them" * bool(miss > _UNEQUAL)
    return Parity(x[:-1] / scales, failure)


def _smoothed_least(
    design: np.ndarray, caps: np.ndarray, budgets: np.ndarray, width: float, x: np.ndarray
) -> tuple[np.ndarray, float]:
    """The least point of Rockafellar and Uryasev's function, and a share's most relative error."""
    targets = np.append(budgets, -1.0)

    def smoothed(x: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        z = design @ x
        root = np.hypot(z, width)
        excess = np.maximum(z, 0) + width**2 / (2 * (root + abs(z)))
        return x[-1] + caps @ excess - budgets @ np.log(x[:-1]), excess, root

    for _ in range(_MOST_STEPS):
        value, excess, root = smoothed(x)
        units = np.append(x[:-1], 1.0)
        gradient = (caps * excess / root) @ design * units - targets
        miss = float(abs(gradient / targets).max())
        if miss < _GRADIENT_SHARE * width + _LEAST_GRADIENT or units.max() > _RUNAWAY:
            break
        hessian = (design.T * (caps * width**2 / (2 * root**3))) @ design * np.outer(units, units)
        step = -np.linalg.solve(hessian + np.diag(np.append(budgets, _RIDGE)), gradient)
        # The step is halved until it gains a quarter of what its slope promises (Armijo).
        length, gain = _MOST_FALL / max(-step[:-1].min(), _MOST_FALL), -gradient @ step
        rounding = 1e-14 * (abs(value) + len(x))
        while smoothed(x + length * step * units)[0] > value - length * gain / 4 + rounding:
            length /= 2
        x = x + length * step * units
    return x, miss


def parity_of_law(
    shares: Shares, scales: np.ndarray, budgets: np.ndarray, is_sampled: bool
) -> Parity:
    """Parity for a joint law, by a smooth search on its `shares`.

    Where that stalls, as on atoms, the search goes on by tangent planes from its points.
    """
    points, found = list[np.ndarray](), list[np.ndarray]()
    start = budgets / np.where(scales > 0, scales, 1.0)
    start = start / (abs(shares(start)).mean() or 1.0)

    def at(weights: np.ndarray) -> np.ndarray:
        points.append(weights)
        found.append(shares(weights))
        return found[-1]

    def barrier(logs: np.ndarray) -> tuple[float, np.ndarray]:
        parts = at(start * np.exp(logs.clip(-_LOG_RANGE, _LOG_RANGE)))
        return parts.sum() - budgets @ logs, parts - budgets

    def spreads() -> list[float]:
        return [spread_of(each, budgets) for each in found]

    count, options = len(scales), {"gtol": 1e-8, "ftol": 1e-12, "maxfun": _MOST_CALLS}
    zero, bounds = np.zeros(count), [(-_LOG_RANGE, _LOG_RANGE)] * count
    ended = optimize.minimize(
        barrier, zero, method="L-BFGS-B", jac=True, bounds=bounds, options=options
    )
    # A search on values resolves only half the digits, so the gradient's root is sought as well.
    if by_precision(1e-7, 1e-4) < min(spreads()) < _NEARLY_EQUAL:
        optimize.root(
            lambda x: barrier(x)[1] / budgets, ended.x, options={"maxfev": 10 * count + 20}
        )
    best = int(np.argmin(spreads()))
    if spread_of(found[best], budgets) <= equal_within(is_sampled):
        return Parity(points[best])
    if min(each.sum() for each in found) <= 0:
        return Parity(points[best], _NO_PARITY)
    for _ in range(0 if is_sampled else _MOST_CUTS):
        # TVaR is at least the greatest of its tangents, which is the TVaR of a table of them.
        lower = parity_of_table(np.divide(found, points), np.full(len(found), 2.0), budgets)
        values = count * np.log(np.mean(found, 1).clip(1e-300)) - np.log(points) @ budgets
        if not lower.failure and values.min() + budgets @ np.log(lower.weights) <= _CLOSE * count:
            return Parity(points[int(values.argmin())])
        at(lower.weights)
    spread = spread_of(found[best], budgets)
    return Parity(points[best], f"the shares still miss their budgets by {spread:.2g} of them")


def equal_within(is_sampled: bool) -> float:
    """The spread up to which shares meet their budgets. Sampled ones are good to about 1%."""
    return 0.01 if is_sampled else by_precision(1e-5, 1e-3)
