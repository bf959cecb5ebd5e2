"""Pieces of log Gamma and of gamma and beta densities, arranged so that nothing large cancels."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.numerics.elementary import log, polynomial
from jaxrisk.numerics.normal import LOG_SQRT_2PI

# Stirling's series is the sum of these over z, z^3, z^5, ...; it is exact to rounding from z = 8.
_STIRLING = (
    1 / 12,
    -1 / 360,
    1 / 1260,
    -1 / 1680,
    1 / 1188,
    -691 / 360360,
    1 / 156,
    -3617 / 122400,
)
_SHIFT = len(_STIRLING)
# (atanh(s) - s) / s^3 in s^2, for |s| <= 1/3.
_ATANH_REST = tuple(1 / (2 * k + 1) for k in range(16, 0, -1))


@jax.jit
def log_rising(b: Array, a: Array) -> Array:
    """log Gamma(b + a) - log Gamma(b), for b > 0 and a >= 0; accurate however small a is."""
    b, a = jnp.broadcast_arrays(b, a)
    k = np.arange(_SHIFT, dtype=b.dtype)
    shifted = b + _SHIFT
    growth, log_shifted = jnp.log1p(a / shifted), jnp.log(shifted)
    stirling = jnp.exp(-(2 * k + 1) * log_shifted[..., None]) * np.asarray(_STIRLING, b.dtype)
    terms = stirling * jnp.expm1(-(2 * k + 1) * growth[..., None])
    terms -= jnp.log1p(a[..., None] / (b[..., None] + k))
    return (shifted + a - 0.5) * growth + a * (log_shifted - 1) + terms.sum(-1)


def log_factorial(a: Array) -> Array:
    """log Gamma(1 + a)."""
    return log_rising(jnp.ones_like(a), a)


@jax.jit
def log_factorial_rest(a: Array) -> Array:
    """log Gamma(1 + a) - a log a + a, which grows only as log(a) / 2."""
    inverse = 1 / jnp.where(a < _SHIFT, _SHIFT, a)
    stirling = inverse * polynomial(_STIRLING[::-1], inverse * inverse)
    log_a = jnp.log(a)
    small = log_factorial(a) - a * (log_a - 1)
    return jnp.where(a < _SHIFT, small, LOG_SQRT_2PI + log_a / 2 + stirling)


@jax.jit
def log_scaled_beta(a: Array, b: Array) -> Array:
    """log(a B(a, b)), accurate however small a is."""
    least, most = jnp.where(a < b, a, b), jnp.where(a < b, b, a)
    return log_factorial(least) - log_rising(most, least) + jnp.where(a < b, 0.0, jnp.log(a / b))


@jax.jit
def deviance(a: Array, x: Array, surplus: Array) -> Array:
    """x - a - a log(x / a), given `surplus` = x - a to full precision."""
    near = (x > a / 2) & (x < 2 * a)
    s = jnp.where(near, surplus, 0.0) / jnp.where(near, x + a, 1.0)
    series = s * (surplus - 2 * a * s * s * polynomial(_ATANH_REST, s * s))
    return jnp.where(near, series, surplus - a * log(x / a))
