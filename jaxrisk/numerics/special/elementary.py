"""Logarithms that vectorise on a CPU, where XLA's own call the C library once per element."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.numerics.execution.pointwise import pointwise

# Coefficients of 2 atanh(s) / s - 2 in s^2; ten reach float64 for |s| <= 3 - 2 sqrt(2).
_ATANH_SERIES = tuple(2 / (2 * k + 1) for k in range(10, 0, -1))
_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_SQRT_HALF_BITS = int(np.float64(np.sqrt(0.5)).view(np.int64))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def polynomial(coefficients: tuple[float, ...], x: Array) -> Array:
    """Horner's rule, highest power first."""
    total = jnp.full_like(x, coefficients[0])
    for coefficient in np.asarray(coefficients[1:], x.dtype):
        total = lax.add(lax.mul(total, x), coefficient)  # traces faster than the operators
    return total


@polynomial.defjvp
def _polynomial_jvp(
    coefficients: tuple[float, ...], primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    # Autodiff would keep every partial sum, and XLA would compile a kernel for each.
    powers = range(len(coefficients) - 1, 0, -1)
    slopes = tuple(power * c for power, c in zip(powers, coefficients, strict=False)) or (0.0,)
    return polynomial(coefficients, primals[0]), polynomial(slopes, primals[0]) * tangents[0]


@jax.custom_jvp
def reciprocal(x: Array) -> Array:
    """1 / x, with derivatives that never form 1 / x^2 and so overflow only if they must."""
    return 1 / x


@reciprocal.defjvp
def _reciprocal_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = reciprocal(primals[0])
    return inverse, -(tangents[0] * inverse) * inverse


@jax.jit
def _by_series(_: tuple, parts: tuple[Array, Array]) -> Array:
    x, x_minus_one = parts
    near_one = jnp.abs(x_minus_one) < 0.29
    if x.dtype != jnp.float64:
        return jnp.where(near_one, jnp.log1p(x_minus_one), jnp.log(x))
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _SQRT_HALF_BITS) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    # Reverse mode drops custom rules inside a scan, and bits have no derivative, so add it back.
    factor = lax.bitcast_convert_type(jnp.maximum(1023 - exponent, 1) << 52, jnp.float64)
    mantissa += (x - lax.stop_gradient(x)) * factor
    power = jnp.where(near_one, 0.0, exponent.astype(jnp.int32).astype(jnp.float64))
    f = jnp.where(near_one, x_minus_one, mantissa - 1)
    s = f / (2 + f)
    series = s * s * polynomial(_ATANH_SERIES, s * s)
    value = power * _LN2_HIGH + (f - s * (f - series) + power * _LN2_LOW)
    special = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), value, special)


def _by_numpy(x: np.ndarray, x_minus_one: np.ndarray) -> np.ndarray:
    near_one = (np.abs(x_minus_one) < 0.29) & (x > 0) & (x < np.inf)
    return np.where(near_one, np.log1p(x_minus_one), np.log(x))[()]


_log_of_parts = pointwise(_by_series, _by_numpy)


@jax.custom_jvp
def log_of_parts(x: Array, x_minus_one: Array) -> Array:
    """log x, taken from `x_minus_one` where x is close to one."""
    return _log_of_parts((), tuple(jnp.broadcast_arrays(x, x_minus_one)))


@log_of_parts.defjvp
def _log_of_parts_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    x, x_minus_one = primals
    step = jnp.where(jnp.abs(x_minus_one) < 0.29, tangents[1], tangents[0])
    return log_of_parts(x, x_minus_one), step * reciprocal(x)


def log(x: Array) -> Array:
    return log_of_parts(x, x - 1)


def log1p(x: Array) -> Array:
    return log_of_parts(1 + x, x)
