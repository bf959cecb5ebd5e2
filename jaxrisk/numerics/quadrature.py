"""Adaptive tanh-sinh quadrature whose cost follows the difficulty of the integrand."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrisk.numerics.autodiff import Term, looped_sum
from jaxrisk.numerics.precision import by_precision, eps, float_type
from jaxrisk.numerics.probability import Prob

# (params, piece, positions in (0, 1) of shape (nodes,)) -> values of shape (..., nodes)
Integrand = Callable[[Any, Array, Prob], Array]

DEFAULT_NODES = 65
_SPARE_PANELS = 400


class Integral(NamedTuple):
    value: Array
    error: Array


@functools.cache
def tanh_sinh(nodes: int, reach: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Positions in (0, 1), their complements, and the weights of three nested rules."""
    t, step = np.linspace(-reach, reach, nodes, retstep=True)
    left = 1 / (1 + np.exp(-np.pi * np.sinh(t)))
    right = left[::-1].copy()
    weight = step * np.pi * np.cosh(t) * left * right
    nested = [np.where(np.arange(nodes) % stride == 0, weight, 0) for stride in (1, 2, 4)]
    return left, right, np.stack([rule / rule.sum() for rule in nested], axis=-1)


def integrate(
    integrand: Integrand,
    params: Any,
    pieces: ArrayLike = 1,
    *,
    scale: ArrayLike = 0.0,
    nodes: int = DEFAULT_NODES,
    tolerance: ArrayLike | None = None,
    moving: int | slice | None = None,
) -> Integral:
    """The sum over pieces 0, 1, ... of the integral of `integrand` over (0, 1).

    Panels are halved until each component's error is below `tolerance` times (`scale` plus the
    integral of its absolute value). Each piece is swept from 1 down to 0, so put the bulk near 1.
    The integrand must be continuous within a piece for derivatives to be right, and must not close
    over traced values. The number of pieces may be traced. If `moving` is given, only those
    components have derivatives.
    """
    rule = tanh_sinh(nodes, by_precision(3.2, 2.4))

    def panel(params: Any, piece: Array, depth: Array, index: Array) -> tuple[Array, Array]:
        left, right, weights = (jnp.asarray(part, float_type()) for part in rule)
        start, width, rest = _panel_at(depth, index)
        position = Prob(start + left * width, rest + right * width)
        values = integrand(params, piece, position) * width
        sums = (values[..., None] * weights).sum(-2)
        size = (jnp.abs(values) * weights[:, 0]).sum(-1, keepdims=True)
        return sums[..., 0] if moving is None else sums[moving, 0], jnp.concatenate(
            [sums, size], -1
        )

    tolerance = default_tolerance() if tolerance is None else tolerance
    limits = (jnp.asarray(limit, float_type()) for limit in (scale, tolerance))
    total, (every, error) = looped_sum(_sweep, panel, params, (jnp.asarray(pieces, int), *limits))
    return Integral(total if moving is None else every.at[moving].set(total), error)


def default_tolerance() -> float:
    return by_precision(1e-12, 1e-6)


def _panel_at(depth: Array, index: Array) -> tuple[Array, Array, Array]:
    """What lies below a panel, its width, and what lies above it. Indices count down from 1.

    Panels are halved, except that the one at 0 shrinks ever faster, since a feature can lie many
    orders of magnitude down.
    """
    shrinkage = np.minimum(np.arange(_deepest() + 2), by_precision(16, 4))
    marks = jnp.asarray(0.5 ** np.cumsum(shrinkage), float_type())
    cell = (1 << depth) - 1 - index
    bits = (8 * cell.dtype.itemsize - 1) - lax.clz(jnp.maximum(cell, 1))
    top = jnp.where(cell == 0, marks[depth], marks[depth - 1 - bits])
    bottom = jnp.where(cell == 0, 0.0, marks[depth - bits])
    width = (top - bottom) / (1 << bits).astype(marks.dtype)
    below = jnp.where(cell == 0, 0, cell - (1 << bits)).astype(marks.dtype)
    above = jnp.where(cell == 0, 0, (2 << bits) - 1 - cell).astype(marks.dtype)
    return bottom + below * width, width, (1 - top) + above * width


def _deepest() -> int:
    return by_precision(50, 24)  # a panel's index must fit the integers of the same precision


class _Sweep(NamedTuple):
    piece: Array
    depth: Array
    place: Array
    splits: Array
    total: Any
    every: Array  # the components, without derivatives
    error: Array
    size: Array
    expected_size: Array  # from the first look at the piece, so that its thin end is not overworked


def _sweep(term: Term, params: Any, settings: Any) -> tuple[Any, Any]:
    """Walk the binary tree of panels depth first; the position in it needs no stack."""
    pieces, scale, tolerance = settings
    term = jax.jit(term)  # traced once, for its shapes and for the loop

    def visit(state: _Sweep) -> _Sweep:
        summand, sums = term(params, state.piece, state.depth, state.place)
        size = state.size + sums[..., 3]
        error = _panel_error(sums)
        expected_size = jnp.where(state.depth == 0, size, state.expected_size)
        too_rough = jnp.any(error > tolerance * (scale + jnp.maximum(size, expected_size / 2)))
        split = too_rough & (state.depth < _deepest()) & (state.splits < _SPARE_PANELS + 4 * pieces)
        following = state.place + 1
        climb = lax.population_count((following & -following) - 1)
        finished = ~split & (climb == state.depth)
        return _Sweep(
            state.piece + finished,
            jnp.where(split, state.depth + 1, state.depth - climb),
            jnp.where(split, 2 * state.place, jnp.where(finished, 0, following >> climb)),
            state.splits + split,
            jax.tree.map(lambda old, new: jnp.where(split, old, old + new), state.total, summand),
            jnp.where(split, state.every, state.every + sums[..., 0]),
            jnp.where(split, state.error, state.error + error),
            jnp.where(split, state.size, size),
            expected_size,
        )

    zero = jnp.zeros((), int)
    shapes = jax.eval_shape(term, params, zero, zero, zero)
    total, sums = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)
    start = _Sweep(zero, zero, zero, zero, total, *[sums[..., 0]] * 4)
    end = lax.while_loop(lambda state: state.piece < pieces, visit, start)
    return end.total, (end.every, end.error)


def _panel_error(sums: Array) -> Array:
    """The last change between nested rules, discounted only if the changes fall steeply."""
    last, before = jnp.abs(sums[..., 0] - sums[..., 1]), jnp.abs(sums[..., 1] - sums[..., 2])
    discount = jnp.clip(last / jnp.where(before > 0, before, 1.0), 1e-4, 1.0)
    return last * jnp.where(before > 0, discount, 1.0) + eps() * sums[..., 3]
