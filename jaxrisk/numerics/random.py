"""Uniform random probabilities that are never 0 or 1."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxrisk.numerics.precision import by_precision, float_type
from jaxrisk.numerics.probability import Prob


def uniform_probs(key: Array, shape: tuple[int, ...]) -> Prob:
    """Midpoints of equal cells of (0, 1), so that both tails are exact."""
    if min(shape, default=0) < 0:
        raise ValueError(f"the number of draws must not be negative, got {min(shape)}")
    half_cell = by_precision(2.0**-53, 2.0**-24)
    p = jax.random.uniform(key, shape, float_type())
    return Prob(p + half_cell, jnp.abs(1 - p) - half_cell)
