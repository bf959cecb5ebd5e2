"""Exponentials and logarithms, combined so that neither they nor their derivatives break down."""

import functools
import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.numerics.clamps import at_least, at_most
from jaxrisk.numerics.precision import by_precision
from jaxrisk.numerics.probability import Prob
from jaxrisk.numerics.special.elementary import log, log1p, log_of_parts, polynomial

_SERIES_BELOW = 0.25


def _exp_series(order: int, x: Array) -> Array:
    terms = range(by_precision(11, 6), -1, -1)
    return polynomial(tuple(1 / (math.factorial(k) * (order + k + 1)) for k in terms), x)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
@functools.partial(jax.jit, static_argnums=0)
def exp_moment(order: int, x: Array) -> Array:
    """The integral of t^order exp(x t) over t in (0, 1)."""
    power, near = jnp.exp(x), jnp.abs(x) < _SERIES_BELOW
    value, divisor = power - 1, jnp.where(near, 1.0, x)
    for n in range(1, order + 1):
        value = power - n * value / divisor
    return jnp.where(near, _exp_series(order, x), value / divisor)


@exp_moment.defjvp
def _exp_moment_jvp(order: int, x: tuple[Array], step: tuple[Array]) -> tuple[Array, Array]:
    return exp_moment(order, x[0]), exp_moment(order + 1, x[0]) * step[0]


def exprel(x: Array) -> Array:
    """(exp(x) - 1) / x."""
    return exp_moment(0, x)


def expm1_rest(x: Array) -> Array:
    """(exp(x) - 1 - x) / x^2."""
    return exp_moment(0, x) - exp_moment(1, x)


@jax.custom_jvp
@jax.jit
def expm1(x: Array) -> Array:
    """exp(x) - 1. The derivative of JAX's own is its value plus one, which is 0 far to the left."""
    return jnp.where(jnp.abs(x) < _SERIES_BELOW, x * _exp_series(0, x), jnp.exp(x) - 1)


@expm1.defjvp
def _expm1_jvp(x: tuple[Array], step: tuple[Array]) -> tuple[Array, Array]:
    return expm1(x[0]), jnp.exp(x[0]) * step[0]


def decay(x: Array) -> Prob:
    """The probability exp(-x)."""
    return Prob(jnp.exp(-x), -expm1(-x))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
@functools.partial(jax.jit, static_argnums=0)
def _log_moment(order: int, x: Array, one_plus_x: Array) -> Array:
    """The integral of t^order / (1 + x t)^(order + 1) over t in (0, 1)."""
    value = log_of_parts(one_plus_x, x) / x
    if order == 0:
        return jnp.where(jnp.abs(x) < 1e-20, 1.0, value)
    for n in range(1, order + 1):
        value = (value - 1 / (n * one_plus_x**n)) / x
    series = tuple(math.comb(order + k, k) / (order + k + 1) for k in range(12, -1, -1))
    return jnp.where(jnp.abs(x) < by_precision(0.04, 0.2), polynomial(series, -x), value)


@_log_moment.defjvp
def _log_moment_jvp(
    order: int, primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    step = jnp.where(primals[0] < -0.5, tangents[1], tangents[0])
    return _log_moment(order, *primals), -(order + 1) * _log_moment(order + 1, *primals) * step


def logrel(x: Array, one_plus_x: Array | None = None) -> Array:
    """log(1 + x) / x. Give `one_plus_x` if x can come close to -1."""
    return _log_moment(0, x, 1 + x if one_plus_x is None else one_plus_x)


def scaled_log1p(factor: Array, x: Array) -> Array:
    """log(1 + factor x) / factor, which is x at factor 0."""
    near = jnp.abs(factor * x) < 0.5
    small = jnp.where(near, x, 0.0)
    far = log1p(factor * x) / jnp.where(near, 1.0, factor)
    return jnp.where(near, small * logrel(factor * small), far)


def log1p_over(k: Array, factor: Array, exponent: Array) -> Array:
    """log(1 + k factor exp(exponent)) / k for k >= 0, also where the exponential overflows."""
    size = lax.stop_gradient(exponent + log(k * factor))
    excess = at_least(size - by_precision(40.0, 17.0), 0.0)
    scaled = factor * jnp.exp(exponent - excess)
    return scaled * logrel(k * scaled) + excess / jnp.where(excess > 0, k, 1.0)


def log_rise(log_x: Array) -> Array:
    """log(1 - exp(-x)), from log x."""
    x = jnp.exp(at_most(log_x, 20.0))
    small = x < 1
    return jnp.where(small, log_x + log(exprel(-x)), log1p(-jnp.exp(-jnp.where(small, 1.0, x))))


def log_weighted_sum(weights: Array, logs: Array) -> Array:
    """log of the sum of weights * exp(logs) along the last axis; a zero weight has a derivative."""
    top = lax.stop_gradient((logs + log(weights)).max(-1))
    empty = top == -jnp.inf
    shifted = logs - jnp.where(empty, 0.0, top)[..., None]
    total = (weights * jnp.exp(at_most(shifted, by_precision(600.0, 80.0)))).sum(-1)
    return top + log(jnp.where(empty, 1.0, total))
