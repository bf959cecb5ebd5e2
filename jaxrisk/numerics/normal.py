"""The standard normal distribution, in both tails."""

import jax.numpy as jnp
from jax import Array
from jax.scipy import special

from jaxrisk.numerics.probability import Prob


def normal_tails(z: Array) -> Prob:
    return Prob(special.ndtr(z), special.ndtr(-z))


def normal_quantile(u: Prob) -> Array:
    lower = u.p < 0.5
    return jnp.where(lower, 1, -1) * special.ndtri(jnp.where(lower, u.p, u.q))
