"""The regularised incomplete beta function and its inverse, for two shapes and many points."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrisk.numerics.distribution_rules import implicit_inverse, with_slope
from jaxrisk.numerics.elementary import log
from jaxrisk.numerics.expansions import SMALL_SHAPE, continued_fraction, small_shape_complement
from jaxrisk.numerics.log_concave import Expansion, refine_quantile
from jaxrisk.numerics.log_gamma import deviance, log_factorial_rest, log_scaled_beta
from jaxrisk.numerics.normal import rough_normal_score
from jaxrisk.numerics.precision import by_precision, eps, float_type, tiny
from jaxrisk.numerics.probability import Prob


def beta_tails(a: ArrayLike, b: ArrayLike, x: Prob) -> Prob:
    """(P(X <= x), P(X > x)) for X beta with scalar shapes; x may lie outside (0, 1)."""
    return _tails(*_as_floats(a, b, x))


def beta_quantile(a: ArrayLike, b: ArrayLike, u: Prob) -> Prob:
    """The x, and 1 - x, with `beta_tails(a, b, x) = u`."""
    return _quantile(*_as_floats(a, b, u))


def _as_floats(a: ArrayLike, b: ArrayLike, x: Prob) -> tuple[tuple[Array, Array], Prob]:
    first, second, p, q = (jnp.asarray(part, float_type()) for part in (a, b, *x))
    return (first, second), Prob(*jnp.broadcast_arrays(p, q))


@jax.jit
def beta_log_kernel(a: Array, b: Array, x: Prob) -> Array:
    """log(x^a (1 - x)^b / B(a, b)), the log of x (1 - x) times the density, for x in (0, 1)."""
    total, surplus = a + b, b * x.p - a * x.q
    rests = log_factorial_rest(jnp.stack([total, a, b]))
    at_mean = rests[0] - rests[1] - rests[2] + jnp.log(a * (b / total))
    return at_mean - deviance(a, total * x.p, surplus) - deviance(b, total * x.q, -surplus)


def _term_count(a: Array, b: Array) -> Array:
    """Terms needed at the switch, where the fraction converges most slowly."""
    least = jnp.minimum(a, b)
    geometric = 9 / jnp.arctanh(jnp.sqrt((least + 2) / (a + b + 4))) + 2
    return jnp.maximum(jnp.minimum(geometric, 8 + 78 / (least + 2)), 9.2 * jnp.cbrt(least) + 7)


@jax.jit
def expand_beta(a: Array, b: Array, x: Prob) -> Expansion:
    """The law at x in (0, 1) on the scale of log odds, by DiDonato and Morris's fraction."""
    score = a * x.q - b * x.p
    lower = x.p * (b + 2) < x.q * (a + 2)
    near, shape = jnp.where(lower, x.p, x.q), jnp.where(lower, a, b)
    lead = jnp.where(lower, score, -score)
    unit = lax.stop_gradient(1 / (jnp.abs(score) + (2 + jnp.sqrt(jnp.minimum(a, b)))))

    def terms(m: Array) -> tuple[Array, Array]:
        own, other = jnp.stack([a, b])[:, None], jnp.stack([b, a])[:, None]
        inverse, share = 1 / (own + (2 * m - 1)), (own + m) / (own + (2 * m + 1))
        fall = m * (other - m) * inverse
        square = (own + (m - 1)) * inverse * (a + b + (m - 1)) * fall
        table = jnp.stack([square, m + share * (2 * m + 1), fall - m * share, share], axis=1)
        table = lax.expand_dims(lax.optimization_barrier(table), range(3, near.ndim + 3))
        square, constant, linear, share = (jnp.where(lower, *table[:, k]) for k in range(4))
        return square * (near * unit) ** 2, (constant + linear * near + share * lead) * unit

    rest = continued_fraction(terms, _term_count(a, b), near) / unit
    ratio = 1 / (jnp.where(lower, a / (a + 1), b / (b + 1)) * (lead + 1) + rest)
    log_kernel = beta_log_kernel(a, b, x)
    tail = jnp.exp(log_kernel) * ratio
    any_small = jnp.minimum(a, b) < SMALL_SHAPE

    def by_series() -> Array:
        norms = log_scaled_beta(jnp.stack([a, b]), jnp.stack([b, a]))
        log_leading = shape * jnp.log(near) - jnp.where(lower, *norms)
        count = jnp.where(any_small, by_precision(60, 26), 0)
        other = jnp.where(lower, b, a)
        return small_shape_complement(shape, near, other * near, log_leading, count)

    rest = lax.cond(any_small, by_series, lambda: jnp.zeros_like(near))
    tails = Prob.where((shape < SMALL_SHAPE) & (tail > 0.5), Prob(1 - rest, rest), Prob.of(tail))
    return Expansion(tails.flip_if(~lower), lower, ratio, log_kernel, score, -(a + b) * x.p * x.q)


def of_root_odds(root: Array) -> Prob:
    """The x with x / (1 - x) = root^2."""
    small = jnp.where(root < 1, root, 1 / root) ** 2
    return Prob(small / (1 + small), 1 / (1 + small)).flip_if(root >= 1)


@jax.jit
def root_odds_quantile(a: Array, b: Array, u: Prob) -> Array:
    """The quantile of sqrt(X / (1 - X)), which stays in range long after X has left it."""
    log_p, log_q, lower = u.log(), u.flip().log(), u.p < u.q
    norms = log_scaled_beta(jnp.stack([a, b]), jnp.stack([b, a]))
    # The leading terms of the two tails bound the root, and its inverse, from below.
    least = jnp.exp((log_p + norms[0]) / (2 * a))
    least_inverse = jnp.exp((log_q + norms[1]) / (2 * b))
    low, high = least**2 * ((a + b) / (a + 1)), least_inverse**2 * ((a + b) / (b + 1))
    near_zero = least * lax.rsqrt(1 - jnp.minimum(low, 0.2))
    near_one = jnp.sqrt(1 - jnp.minimum(high, 0.2)) / least_inverse

    # Between them, Paulson's normal approximation to the cube root of an F variable.
    z = rough_normal_score(jnp.minimum(log_p, log_q))
    own, other = (jnp.where(lower, 1 / (9 * s), 1 / (9 * t)) for s, t in ((b, a), (a, b)))
    bottom = (1 - other) ** 2 - z * z * other
    spread = jnp.sqrt(own * bottom + other * (1 - own) ** 2)
    cube_root = jnp.maximum(((1 - own) * (1 - other) + z * spread) / bottom, 0.0)
    cube_root = jnp.where((bottom > 0) & (other < 1), cube_root, jnp.inf)
    middle = jnp.sqrt(a / b * jnp.where(lower, 1 / cube_root, cube_root) ** 3)

    start = jnp.clip(middle, near_zero, near_one)
    start = jnp.where(low < 0.1, near_zero, jnp.where(high < 0.1, near_one, start))

    def expand(root: Array) -> Expansion:
        at = expand_beta(a, b, of_root_odds(root))
        log_density = at.log_density + jnp.log(2.0)
        score, curvature = 2 * at.score, 4 * at.curvature
        return Expansion(at.tails, at.lower, at.ratio / 2, log_density, score, curvature)

    sharpness = 1 + 2 * jnp.sqrt(jnp.minimum(a, b))
    return refine_quantile(expand, u, start, jnp.minimum(low, high) < eps(), sharpness)


@jax.jit
def _plain_tails(shapes: tuple[Array, ...], x: Prob) -> Prob:
    edge = jnp.minimum(x.p, x.q) < tiny()
    return Prob.where(edge, Prob.of((x.p > x.q).astype(x.p.dtype)), expand_beta(*shapes, x).tails)


def _density_to_power(shapes: tuple[Array, ...], x: Prob, power: int, least: float) -> Array:
    a, b = shapes
    edge = jnp.minimum(x.p, x.q) < least
    x = Prob.where(edge, Prob(a / (a + b), b / (a + b)), x)
    return jnp.where(edge, 0.0, jnp.exp(power * (beta_log_kernel(a, b, x) - log(x.p * x.q))))


@jax.jit
def _slopes(shapes: tuple[Array, ...], x: Prob) -> Prob:
    density = _density_to_power(shapes, x, 1, tiny())
    return Prob(density, -density)


@jax.jit
def _run(shapes: tuple[Array, ...], x: Prob) -> Array:
    return _density_to_power(shapes, x, -1, tiny() / eps())


@jax.jit
def _solve(shapes: tuple[Array, ...], u: Prob) -> Prob:
    return of_root_odds(root_odds_quantile(*shapes, u))


_tails = with_slope(_plain_tails, _slopes)
_quantile = implicit_inverse(_solve, _tails, _run)
