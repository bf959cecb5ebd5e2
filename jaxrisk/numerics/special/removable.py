"""Quotients with a removable singularity at zero, smooth through it to every order needed."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxrisk.numerics.special.elementary import log1p, polynomial

_EXP_REST = tuple(1 / math.factorial(k + 2) for k in range(15, -1, -1))
_LOG_RATIO = tuple((-1) ** k / (k + 1) for k in range(17, -1, -1))


@jax.jit
def expm1_ratio(w: Array) -> Array:
    """(exp(w) - 1) / w."""
    near = jnp.abs(w) < 0.5
    small, large = jnp.where(near, w, 0.0), jnp.where(near, 1.0, w)
    return jnp.where(near, 1 + small * polynomial(_EXP_REST, small), (jnp.exp(large) - 1) / large)


@jax.jit
def expm1_rest(w: Array) -> Array:
    """(exp(w) - 1 - w) / w^2."""
    near = jnp.abs(w) < 0.5
    small, large = jnp.where(near, w, 0.0), jnp.where(near, 1.0, w)
    return jnp.where(near, polynomial(_EXP_REST, small), ((jnp.exp(large) - 1) / large - 1) / large)


@jax.jit
def scaled_log1p(factor: Array, x: Array) -> Array:
    """log(1 + factor x) / factor, which is x at factor 0."""
    w = factor * x
    near = jnp.abs(w) < 0.08
    series = jnp.where(near, x, 0.0) * polynomial(_LOG_RATIO, jnp.where(near, w, 0.0))
    return jnp.where(near, series, log1p(w) / jnp.where(near, 1.0, factor))
