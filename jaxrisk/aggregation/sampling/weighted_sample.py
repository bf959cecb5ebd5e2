"""Smooth estimates from a weighted sample of a total."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from numpy.polynomial import Polynomial

from jaxrisk.margins.tail_integral import Distortion
from jaxrisk.numerics.clamps import at_least, clamp
from jaxrisk.numerics.failure import Failure, failing_unless
from jaxrisk.numerics.precision import tiny
from jaxrisk.numerics.probability import Prob
from jaxrisk.numerics.roots import find_root
from jaxrisk.numerics.special.elementary import log, polynomial

# The fourth-order triweight kernel: its bias is of the fourth power of the bandwidth.
_KERNEL = 315 / 512 * Polynomial([3, 0, -11]) * Polynomial([1, 0, -1]) ** 3
_STEP = tuple(map(float, _KERNEL.integ(lbnd=-1).coef[::-1]))
_HINGE = tuple(map(float, _KERNEL.integ(2, lbnd=-1).coef[::-1]))
_FEWEST_IN_TAIL = 32


def smooth_step(t: Array) -> Array:
    return jnp.where(jnp.abs(t) < 1, polynomial(_STEP, clamp(t, -1, 1)), t > 0)


class WeightedSample(NamedTuple):
    totals: Array
    weights: Array  # adding up to about one
    atomic: Array | None  # totals that are atoms, which are not smoothed
    bandwidth: Array
    rounding: Array  # within which two atoms are one

    def tail(self, x: Array, inclusive: ArrayLike = False) -> Array:
        """P(total > x), or P(total >= x)."""
        step = smooth_step((self.totals - x) / self.bandwidth)
        if self.atomic is not None:
            edge = x + jnp.where(inclusive, -self.rounding, self.rounding)
            step = jnp.where(self.atomic, self.totals > edge, step)
        return (self.weights * step).sum()

    def excess(self, x: Array) -> Array:
        """E[(total - x)+]."""
        gap = self.totals - x
        t = gap / self.bandwidth
        smooth = self.bandwidth * polynomial(_HINGE, clamp(t, -1, 1))
        hinge = jnp.where(jnp.abs(t) < 1, smooth, jnp.where(t > 0, gap, 0.0))
        if self.atomic is not None:
            hinge = jnp.where(self.atomic, jnp.where(gap > self.rounding, gap, 0.0), hinge)
        return (self.weights * hinge).sum()

    def quantile(self, tail: Array, guess: Array, tail_scale: Array) -> Array:
        """The total that is passed with probability `tail`; NaN if too few points got there."""
        low, high = self.totals.min() - self.bandwidth, self.totals.max() + self.bandwidth
        search = {"low": low, "high": high, "slope": 1 / tail_scale}
        on_atom, atom = jnp.array(False), jnp.zeros(())
        if self.atomic is not None:
            guess = find_root(_residual, lax.stop_gradient((self, tail)), guess=guess, **search)
            near = self.atomic & (jnp.abs(self.totals - guess) <= 3 * self.rounding)
            mass = lax.stop_gradient(self.weights) * near
            on_atom = near.any()
            anchor = lax.stop_gradient(self.totals[jnp.argmax(near)])
            whole = jnp.where(on_atom, mass.sum(), 1)
            atom = anchor + (mass * (self.totals - anchor)).sum() / whole
        root = find_root(_residual, (self, tail), guess=guess, active=~on_atom, **search)
        reached = (self.totals >= root - self.bandwidth).sum() >= _FEWEST_IN_TAIL
        return failing_unless(reached | on_atom, Failure.FEW_POINTS, jnp.where(on_atom, atom, root))

    def distorted_band(
        self, distortion: Distortion, top: Array, bottom: Array, centre: Array
    ) -> Array:
        """The integral of (quantile - centre) against the distortion, over tails bottom to top."""
        order = jnp.argsort(lax.stop_gradient(-self.totals))
        tails = jnp.append(0.0, jnp.cumsum(self.weights[order]))
        tails = jnp.where(top == 1, tails / tails[-1], tails)
        tails = jnp.where(tails <= bottom, bottom, jnp.where(tails >= top, top, tails))
        heights = jnp.where(tails < 1, distortion(Prob.of(tails).interior()).p, 1.0)
        return (jnp.diff(heights) * (self.totals[order] - centre)).sum()


def _residual(params: tuple[WeightedSample, Array], x: Array) -> Array:
    sample, tail = params
    return log(tail) - log(at_least(sample.tail(x), tiny()))
