"""The regularised incomplete gamma function and its inverse, for one shape and many points."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrisk.numerics.distribution_rules import implicit_inverse, with_slope
from jaxrisk.numerics.elementary import log
from jaxrisk.numerics.expansions import SMALL_SHAPE, continued_fraction, small_shape_complement
from jaxrisk.numerics.log_concave import Expansion, refine_quantile
from jaxrisk.numerics.log_gamma import deviance, log_factorial, log_factorial_rest
from jaxrisk.numerics.normal import rough_normal_score
from jaxrisk.numerics.precision import by_precision, eps, float_type, tiny
from jaxrisk.numerics.probability import Prob


def gamma_tails(a: ArrayLike, x: ArrayLike) -> Prob:
    """(P(X <= x), P(X > x)) for X gamma with the scalar shape `a` and scale one; any real x."""
    return _tails((jnp.asarray(a, float_type()),), jnp.asarray(x, float_type()))


def gamma_quantile(a: ArrayLike, u: Prob) -> Array:
    """The x with `gamma_tails(a, x) = u`; zero if it underflows."""
    u = Prob(*jnp.broadcast_arrays(*(jnp.asarray(part, float_type()) for part in u)))
    return _quantile((jnp.asarray(a, float_type()),), u)


@jax.jit
def gamma_log_kernel(a: Array, x: Array) -> Array:
    """log(x^a exp(-x) / Gamma(a)), the log of x times the density, for x > 0."""
    return (jnp.log(a) - log_factorial_rest(a)) - deviance(a, x, x - a)


@jax.jit
def _expand(a: Array, x: Array) -> Expansion:
    # Above the switch, Legendre's fraction; below it, Perron's for the shape a + 1.
    lower = x < a + 2
    first = jnp.where(lower, a - x, x - a) + 1
    unit = lax.stop_gradient(1 / (jnp.abs(x - a) + (2 + jnp.sqrt(a))))

    def terms(m: Array) -> tuple[Array, Array]:
        m = lax.expand_dims(m, range(1, x.ndim + 1))
        scaled = m * unit
        top = scaled * (jnp.where(lower, x, a - m) * unit)
        return top, first * unit + jnp.where(lower, scaled, 2 * scaled)

    count = jnp.maximum(14 * jnp.cbrt(a) + 13, 48 - 16 * a)
    fraction = first + continued_fraction(terms, count, x) / unit
    ratio = jnp.where(lower, (fraction + x) / a, 1.0) / fraction
    log_kernel = gamma_log_kernel(a, x)
    tail = jnp.exp(log_kernel) * ratio

    def by_series() -> Array:
        count = jnp.where(a < SMALL_SHAPE, by_precision(25, 16), 0)
        log_leading = a * jnp.log(x) - log_factorial(a)
        return small_shape_complement(a, 0.0, x, log_leading, count)

    rest = lax.cond(a < SMALL_SHAPE, by_series, lambda: jnp.zeros_like(x))
    tails = Prob.where(
        (a < SMALL_SHAPE) & lower & (tail > 0.5), Prob(1 - rest, rest), Prob.of(tail)
    )
    return Expansion(tails.flip_if(~lower), lower, ratio, log_kernel, a - x, -x)


def _is_edge(x: Array) -> Array:
    return (x < tiny()) | (x > by_precision(1e200, 1e25))


@jax.jit
def _plain_tails(shapes: tuple[Array, ...], x: Array) -> Prob:
    return Prob.where(_is_edge(x), Prob.of((x > 1).astype(x.dtype)), _expand(shapes[0], x).tails)


def _log_density(a: Array, x: Array) -> Array:
    return gamma_log_kernel(a, x) - log(x)


@jax.jit
def _slopes(shapes: tuple[Array, ...], x: Array) -> Prob:
    edge = _is_edge(x)
    density = jnp.where(edge, 0.0, jnp.exp(_log_density(shapes[0], jnp.where(edge, 1.0, x))))
    return Prob(density, -density)


@jax.jit
def _run(shapes: tuple[Array, ...], x: Array) -> Array:
    edge = _is_edge(x) | (x < tiny() / eps())
    return jnp.where(edge, 0.0, jnp.exp(-_log_density(shapes[0], jnp.where(edge, shapes[0], x))))


@jax.jit
def _solve(shapes: tuple[Array, ...], u: Prob) -> Array:
    (a,) = shapes
    log_p, log_tail = u.log(), log(jnp.minimum(u.p, u.q))
    least = jnp.exp((log_p + log_factorial(a)) / a)
    most = a + jnp.sqrt(-2 * a * log_tail) - log_tail
    z = jnp.where(u.p < u.q, -1, 1) * rough_normal_score(log_tail)
    wilson_hilferty = a * (1 - 1 / (9 * a) + z / (3 * jnp.sqrt(a))) ** 3
    correction = least / (a + 1)
    near_zero = least / (1 - jnp.minimum(correction, 0.2))
    start = jnp.maximum(near_zero, jnp.minimum(wilson_hilferty, most))
    start = jnp.where(u.q == 0, jnp.inf, jnp.where(correction < 0.1, near_zero, start))
    exact = (correction < eps()) | (u.q == 0)
    return refine_quantile(lambda x: _expand(a, x), u, start, exact, jnp.sqrt(a))


_tails = with_slope(_plain_tails, _slopes)
_quantile = implicit_inverse(_solve, _tails, _run)
