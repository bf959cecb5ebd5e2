"""The variance recursion that all the models share. Time runs along the first axis."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.numerics.clamps import at_least
from jaxrisk.numerics.elementary import computed_once
from jaxrisk.numerics.precision import tiny

# The weights of the backcast fall like those of the default EWMA, to 1% by the last of these rows.
_BACKCAST_ROWS, _BACKCAST_DECAY = 75, 0.94


class Terms(NamedTuple):
    """The coefficients of the variance recursion.

    With the shock e = loss - mu, the next variance is omega + (alpha + gamma [e > 0]) e^2 + beta
    variance.
    """

    mu: Any
    omega: Any
    alpha: Any
    gamma: Any
    beta: Any

    def impact(self, shock: Array) -> Array:
        """The next variance, apart from beta times the last one."""
        return self.omega + (self.alpha + self.gamma * (shock > 0)) * shock**2

    def variances(self, losses: Array, before: Array) -> Array:
        """The variance of each loss and then of the next, so one more than there are losses.

        `before` stands for both the variance and the squared shock before the first row.
        """
        first = self.omega + (self.alpha + self.gamma / 2 + self.beta) * before
        sources = jnp.concatenate([first[None], self.impact(losses - self.mu)])
        return at_least(decayed_sums(sources, self.beta), tiny() ** 0.5)

    def start(self, losses: Any, from_sample: Any, xp: Any = jnp) -> Any:
        """The variance before the first row: that of the whole sample, or else the backcast.

        A backcast is about the sample's mean, as far as the model's own mean allows. A model
        without `omega` has no mean to estimate.
        """
        mean, mu = mean_of(losses, xp), self.mu
        spread = xp.sqrt(mean_of((losses - mean) ** 2, xp))
        spread = lax.stop_gradient(spread) if xp is jnp else spread
        is_near = (self.omega > 0) & (abs(mean - mu) <= spread)
        about_mu = mean_of((losses - mu) ** 2, xp)
        return xp.where(from_sample, about_mu, backcast(losses, xp.where(is_near, mean, mu), xp))

    def total_loss(
        self, variance: Array, paths: "Innovations", largest: Array, compound: bool
    ) -> Array:
        """The loss over the periods of each path, from the `variance` of the first.

        No shock is beyond `largest`. With `compound` each loss is a share of what is left, and at
        most all of it; otherwise the losses add up.
        """

        def step(state: tuple[Array, Array], picks: Array) -> tuple[tuple[Array, Array], None]:
            (variance, total), innovation = state, jnp.asarray(paths.rows)[picks]
            shock = jnp.clip(jnp.sqrt(variance) * innovation, -largest, largest)
            is_idle = jnp.isnan(innovation)
            following = jnp.where(is_idle, variance, self.impact(shock) + self.beta * variance)
            loss = jnp.where(is_idle, 0.0, self.mu + shock)
            total = jnp.minimum(total + (1 - total) * loss, 1.0) if compound else total + loss
            return (following, total), None

        first = jnp.broadcast_to(variance, (paths.picks.shape[1], paths.rows.shape[1]))
        return lax.scan(step, (first, jnp.zeros_like(first)), paths.picks)[0][1]


class Innovations(NamedTuple):
    """The innovations along some paths. One that is NaN is a period without trade."""

    rows: Any  # with a column for each series
    picks: Any  # the row of each period and path


def decayed_sums(sources: Array, decay: Array, reverse: bool = False) -> Array:
    """Each source plus `decay` times the sum before it. Every pass doubles the rows reached."""
    totals, others = sources, [(0, 0, 0)] * (sources.ndim - 1)
    for doublings in range((len(sources) - 1).bit_length()):
        shift = -(2**doublings) if reverse else 2**doublings
        totals += decay * lax.pad(totals, np.zeros((), totals.dtype), [(shift, -shift, 0), *others])
        totals, decay = computed_once(totals), decay * decay
    return totals


def mean_of(values: Any, xp: Any = jnp, weights: Any = None) -> Any:
    """The weighted mean over time, without the rows that are NaN; 0 if all are."""
    seen = ~xp.isnan(values)
    weights = np.ones(len(values)) if weights is None else weights
    return weights @ xp.where(seen, values, 0.0) / xp.maximum(weights @ seen, 1.0)


def backcast(losses: Any, centre: Any, xp: Any = jnp) -> Any:
    """The variance at the start: a mean of the first squared deviations, with falling weights."""
    weights = _BACKCAST_DECAY ** np.arange(min(len(losses), _BACKCAST_ROWS))
    return mean_of((losses[: len(weights)] - centre) ** 2, xp, weights)
