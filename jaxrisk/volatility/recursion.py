"""The variance recursion that all the models share. Time runs along the first axis."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.numerics.clamps import at_least
from jaxrisk.numerics.precision import tiny
from jaxrisk.numerics.special.elementary import computed_once

_BACKCAST_ROWS, _BACKCAST_DECAY = 75, 0.94


class Terms(NamedTuple):
    """With e = loss - mu, the next variance is omega + (alpha + gamma [e > 0]) e^2 + beta this."""

    mu: Any
    omega: Any
    alpha: Any
    gamma: Any
    beta: Any

    def impact(self, shock: Array) -> Array:
        return self.omega + (self.alpha + self.gamma * (shock > 0)) * shock**2

    def variances(self, losses: Array, before: Array) -> Array:
        """One more than there are losses. `before` stands for the variance and shock before."""
        first = self.omega + (self.alpha + self.gamma / 2 + self.beta) * before
        sources = jnp.concatenate([first[None], self.impact(losses - self.mu)])
        return at_least(decayed_sums(sources, self.beta), tiny() ** 0.5)

    def total_loss(self, variance: Array, innovations: Array) -> Array:
        """Over the periods of each path, from the variance of the first."""

        def step(variance: Array, innovation: Array) -> tuple[Array, Array]:
            shock = jnp.sqrt(variance) * innovation
            return self.impact(shock) + self.beta * variance, self.mu + shock

        return lax.scan(step, jnp.broadcast_to(variance, innovations.shape[1:]), innovations)[
            1
        ].sum(0)


def decayed_sums(sources: Array, decay: Array, reverse: bool = False) -> Array:
    """Each source plus `decay` times the sum before it. Every pass doubles the rows reached."""
    totals, others = sources, [(0, 0, 0)] * (sources.ndim - 1)
    for doublings in range((len(sources) - 1).bit_length()):
        shift = -(2**doublings) if reverse else 2**doublings
        totals += decay * lax.pad(totals, np.zeros((), totals.dtype), [(shift, -shift, 0), *others])
        totals, decay = computed_once(totals), decay * decay
    return totals


def backcast(losses: Any) -> Any:
    """The variance at the start, from the first rows."""
    weights = _BACKCAST_DECAY ** np.arange(min(len(losses), _BACKCAST_ROWS))
    return (weights / weights.sum()) @ (losses[: len(weights)] - losses.mean(0)) ** 2
