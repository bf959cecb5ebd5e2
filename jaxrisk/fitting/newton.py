"""Newton's method for a maximum in a box, safeguarded by a trust region.

The step is written once for NumPy and JAX. A plain call loops on the host, so that only the
objective is compiled; under a transformation the same step runs in a `while_loop`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrisk.fitting.data import Values
from jaxrisk.numerics.precision import by_precision, eps

MOST_STEPS = 300
_LARGEST_RADIUS = 8.0

# z -> the mean log-likelihood, its gradient and its Hessian
Objective = Callable[[Values], tuple[Values, Values, Values]]


class Box(NamedTuple):
    """Limits, the size of a large step, and which limits stand in for an open end."""

    low: Values
    high: Values
    unit: Values
    soft_low: Values
    soft_high: Values


class Peak(NamedTuple):
    """Where a search ended. `value` is -inf if it could not even start."""

    z: Values
    value: Values
    converged: Values


class _State(NamedTuple):
    z: Values
    value: Values
    gradient: Values
    hessian: Values
    trial: Values
    radius: Values
    gain: Values
    settled: Values


def maximise(objective: Objective, z: Values, box: Box, xp: Any) -> Peak:
    zero = xp.zeros((), z.dtype)
    state = _State(z, zero - np.inf, 0 * z, 0 * xp.outer(z, z), z, zero + 1, zero, zero > 0)

    def goes_on(carry: tuple[Values, _State]) -> Values:
        return (carry[0] < MOST_STEPS) & ~carry[1].settled & (carry[1].radius > 8 * eps())

    def advance(carry: tuple[Values, _State]) -> tuple[Values, _State]:
        judged = _judge(carry[1], objective(carry[1].trial), box, xp)
        return carry[0] + 1, _propose(judged, box, xp)

    carry = (0, state)
    if xp is np:
        with np.errstate(all="ignore"):
            while goes_on(carry):
                carry = advance(carry)
    else:
        carry = lax.while_loop(goes_on, advance, carry)
    state = carry[1]
    z = xp.where(state.settled, state.trial, state.z)
    value = state.value + xp.where(state.settled, state.gain, 0.0)
    return Peak(z, value, state.settled & ~still_rising(z, state.gradient, box).any())


def by_secants(slope: Callable[[np.ndarray], np.ndarray], unit: float) -> Objective:
    """An objective in one coordinate, from its value, its slope and the mean squared score."""
    seen: list[tuple[float, float]] = []

    def objective(z: np.ndarray) -> tuple[Values, Values, Values]:
        value, gradient, information = slope(z)
        bend = -information
        if seen and (run := z[0] - seen[-1][0]):
            bend = (gradient - seen[-1][1]) / run
            if abs(run) > 0.01 * unit:  # too steep a secant from afar would fake convergence
                bend = max(bend, -10 * information)
        if np.isfinite(value + gradient):
            seen.append((z[0], gradient))
        return value, np.array([gradient]), np.array([[bend]])

    return objective


def still_rising(z: Values, gradient: Values, box: Box) -> Values:
    """Where the search met a soft limit although the likelihood had not levelled off."""
    stopped = ((z <= box.low) & box.soft_low) | ((z >= box.high) & box.soft_high)
    return stopped & (abs(gradient * box.unit) > 0.01)


def _judge(state: _State, found: tuple[Values, Values, Values], box: Box, xp: Any) -> _State:
    value, gradient, hessian = found
    finite = xp.isfinite(value + gradient.sum() + hessian.sum())
    better = finite & (value >= state.value - 64 * eps() * (1 + abs(value)))
    moved = (abs(state.trial - state.z) / box.unit).max()
    wider = xp.minimum(xp.maximum(state.radius, 2 * moved), _LARGEST_RADIUS)
    accepted = _State(state.trial, value, gradient, hessian, state.trial, wider, *state[-2:])
    rejected = state._replace(radius=xp.minimum(moved, state.radius) / 4)
    if xp is np:
        return accepted if better else rejected
    return jax.tree.map(lambda yes, no: jnp.where(better, yes, no), accepted, rejected)


def _propose(state: _State, box: Box, xp: Any) -> _State:
    z, gradient, radius = state.z, state.gradient, state.radius
    held = ((z <= box.low) & (gradient <= 0)) | ((z >= box.high) & (gradient >= 0))
    unit = box.unit * ~held
    curvatures, axes = xp.linalg.eigh(xp.diag(held) - state.hessian * unit * unit[:, None])
    slopes, sharpest = (gradient * unit) @ axes, abs(curvatures).max()
    newton = slopes / (abs(curvatures) + (eps() * sharpest + eps() ** 2))
    hollow = curvatures < -by_precision(1e-9, 1e-4) * (1 + sharpest)
    small = slopes @ newton < by_precision(2e-11, 1e-7)
    settled = small & ~hollow.any() & (state.value > -np.inf)
    # The last step is not checked, so it is taken only where it is too short to go wrong.
    lengths = xp.where(settled & (abs(newton) > 0.01), 0.0, newton)
    lengths = xp.where(small & hollow, radius, lengths)
    lengths = xp.minimum(xp.maximum(lengths, -radius), radius)
    step = unit * (axes @ lengths)
    room = xp.where(step > 0, box.high - z, box.low - z) / step
    share = xp.where(room > 0, room * (1 + 1e3 * eps()), 1.0).min(initial=1.0)
    trial = xp.minimum(xp.maximum(z + share * step, box.low), box.high)
    return _State(*state[:4], trial, radius, slopes @ lengths / 2, settled)


def as_implicit(value: Callable[[Values], Values], z: Values, box: Box) -> Values:
    """The maximum `z`, differentiable to any order in whatever `value` and `box` depend on."""
    at_low, at_high = z <= box.low, z >= box.high
    unit = lax.stop_gradient(box.unit)

    def conditions(z: Values) -> Values:
        limit = jnp.where(at_low, box.low, jnp.where(at_high, box.high, 0.0))
        return jnp.where(at_low | at_high, (z - limit) / unit, jax.grad(value)(z) * unit)

    def solve_linear(linear: Callable[[Values], Values], target: Values) -> Values:
        return jnp.linalg.solve(jax.jacfwd(linear)(jnp.zeros_like(unit)), target)

    return lax.custom_root(conditions, z, lambda _, z: z, solve_linear)
