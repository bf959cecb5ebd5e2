"""The continued fraction and the power series behind the incomplete gamma and beta functions.

Both run backwards from a number of terms that depends on the shapes alone, so that a loop carries
one array and tests nothing per point.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.numerics.precision import by_precision

# Below this shape, one minus the lower tail is too coarse and `small_shape_complement` takes over.
SMALL_SHAPE = 0.5

_BLOCK = 8  # terms fused into one pass over the points
_MOST_TERMS = 2**20  # enough for shapes up to 1e14


def continued_fraction(
    terms: Callable[[Array], tuple[Array, Array]], count: Array, like: Array
) -> Array:
    """a_1 / (b_1 + a_2 / (b_2 + ...)) to `count` terms (fewer in float32), or NaN if too many.

    `terms` maps a vector of indices m to (a_m, b_m), with m on the leading axis. They must be
    scaled so that products of eight neither overflow nor underflow.
    """
    count = lax.stop_gradient(count) * by_precision(1.0, 0.65)
    feasible = count <= _MOST_TERMS

    def block(state: tuple[Array, Array]) -> tuple[Array, Array]:
        last, rest = state
        tops, bottoms = terms(last - np.arange(_BLOCK, dtype=like.dtype))
        top, bottom = rest, jnp.ones_like(rest)
        for a, b in zip(jnp.unstack(tops), jnp.unstack(bottoms), strict=True):
            top, bottom = lax.mul(a, bottom), lax.add(lax.mul(b, bottom), top)
        return last - _BLOCK, top / bottom

    last = jnp.where(feasible, _BLOCK * jnp.ceil(count / _BLOCK), 0.0).astype(like.dtype)
    start = jnp.full_like(like, jnp.where(feasible, 0.0, jnp.nan))
    return lax.while_loop(lambda state: state[0] > 0, block, (last, start))[1]


def small_shape_complement(
    a: Array, x: Array | float, bx: Array, log_leading: Array, count: Array
) -> Array:
    """1 - I_x(a, b) for small a, from the log of the leading term x^a / (a B(a, b)).

    The incomplete gamma function is the limit x = 0 at fixed `bx`.
    """

    def term(state: tuple[Array, Array]) -> tuple[Array, Array]:
        n, rest = state
        return n - 1, (x - bx / n) * (rest + a / (a + n))

    start = (jnp.asarray(count, bx.dtype), jnp.zeros_like(bx))
    series = lax.while_loop(lambda state: state[0] > 0, term, start)[1]
    leading_less_one = jnp.expm1(log_leading)
    return -leading_less_one - (1 + leading_less_one) * series
