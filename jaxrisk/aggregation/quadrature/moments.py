"""The first moments of two risks on the tail of their sum, by quadrature.

About a pivot a, E[X - a; event] is an integral below a plus one above it. The second is the first
for the mirror image, and a margin's own partial mean stands in for its far end.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrisk.aggregation.quadrature.crossings import Segments, if_complete
from jaxrisk.aggregation.quadrature.line import (
    MINOR_SHARE,
    Line,
    Pieces,
    allowed_error,
    cut_into_pieces,
    cuts_on_line,
    stretch_for,
    tolerance_at,
)
from jaxrisk.aggregation.quadrature.pair import Pair, Split, each, grid_logits, stack, top
from jaxrisk.margins.affine import Affine
from jaxrisk.numerics.failure import Failure, failing_unless, failure
from jaxrisk.numerics.precision import by_precision, eps
from jaxrisk.numerics.probability import Prob, deepest_tail
from jaxrisk.numerics.quadrature import integrate_terms

_MIRRORS = np.array([False, True])


class Moments(NamedTuple):
    """E[X_i; event] = pivots[i] * P(event) + excesses[i], where the pivots add up to s."""

    pivots: Array
    excesses: Array


class _FarEnd(NamedTuple):
    """The part of a summand's lower tail that the integral leaves out."""

    point: Array
    mass: Array
    ruled_out: Array  # the other summand cannot make up for it, whatever the copula
    heavy: Array  # it lies beyond the deepest level, and still matters


@functools.partial(jax.jit, static_argnums=(4, 5))
def sum_moments(
    pair: Pair, curves: list[Segments], s: Array, inclusive: ArrayLike, nodes: int, apart: bool
) -> Moments:
    """Each summand's first moment on the event S > s, or S >= s.

    Unless they are wanted `apart`, only their sum has the right derivative, at half the cost.
    """
    line, split = Line.of(pair, curves, s, inclusive), pair.split(s)
    pieces, ends = jax.vmap(lambda mirror: _below_pivots(line.mirrored_if(mirror)))(_MIRRORS)
    integrals, error, limits = _integrate(line, split, pieces, nodes, apart)

    # Arrays have a row for each mirror image and a column for each summand.
    points = jnp.where(_MIRRORS[:, None], -ends.point, ends.point)
    beyond = stack(each(_mean_beyond, pair.summands, list(points.T))).T
    infinite = jnp.isinf(beyond)
    offsets = jnp.where(infinite, 0.0, beyond) + (points - split.point) * ends.mass
    # Beyond the deepest level, the conditional probability is taken to have reached its limit.
    chance = jnp.where(ends.ruled_out, _MIRRORS[:, None], jnp.where(ends.heavy, limits, 0.0))
    excess = integrals + (chance * offsets).sum(0)
    diverges = infinite & (chance > 1e-6)
    # An infinite mean that the other summand cancels leaves nothing that can be computed.
    excess = jnp.where(
        infinite[1], failure(Failure.INFINITE_MEANS), jnp.where(diverges[0], -jnp.inf, excess)
    )
    excess = jnp.where(diverges[1], jnp.inf, excess)
    size = jnp.abs(excess).sum() + jnp.abs(integrals).sum() + _negligible(split)
    accurate = (error <= allowed_error(split) * size) | jnp.isinf(excess).any()
    excess = failing_unless(accurate, Failure.QUADRATURE, excess)
    return Moments(split.point, if_complete(curves, excess))


def _mean_beyond(summand: Affine, points: Array) -> Array:
    """-E[(first point - summand)+] and E[(summand - second point)+]."""
    means = summand._beyond(points, _MIRRORS)
    return jnp.where(_MIRRORS | jnp.isinf(means), means, -means)


def _negligible(split: Split) -> Array:
    return split.spread * deepest_tail() ** 0.5


def _integrate(
    line: Line, split: Split, pieces: Pieces, nodes: int, apart: bool
) -> tuple[Array, Array, Array]:
    """Each summand's integral, their error, and P(event | one at its lowest, or its highest)."""
    counts = jnp.maximum(pieces.counts.max(1), 1)

    def integrand(params: tuple, piece: Array, position: Prob) -> tuple[Array, Array]:
        line, pieces, pivots, first_count = params
        mirror = piece >= first_count
        line, sign = line.mirrored_if(mirror), jnp.where(mirror, -1, 1)
        pieces = jax.tree.map(lambda leaf: jnp.where(mirror, leaf[1], leaf[0]), pieces)
        piece -= mirror * first_count
        levels, mass = pieces.nodes(piece, position)
        x, tails = line.given(levels)
        chance = tails.flip_if(mirror).q
        # The very first node has the limit, which saves compiling the margins again for it.
        lowest = (piece == 0) & (position.p[0] < eps() ** 0.5 * position.p[-1])
        limits = jnp.where(lowest & (mirror == _MIRRORS[:, None]), chance[:, 0], 0.0)
        return mass * (sign * x - pivots[:, None]) * chance, limits

    params, scale = (line, pieces, split.point, counts[0]), _negligible(split)
    tolerance = 5 * tolerance_at(split)
    (moments, error), limits = integrate_terms(
        integrand, params, counts.sum(), scale=scale, nodes=nodes, tolerance=tolerance, apart=apart
    )
    return moments, error, limits


def _below_pivots(line: Line) -> tuple[Pieces, _FarEnd]:
    pair = line.pair
    split, logits = pair.split(line.s), grid_logits()

    def matters_beyond(level: float) -> Array:
        node = int(np.argmin(np.abs(logits - np.log(level))))
        neglected = jnp.abs(pair.grid[:, node] - split.point) * np.exp(logits[node])
        usual = split.spread * jax.nn.sigmoid(-jnp.abs(split.logit))
        return lax.stop_gradient(neglected > tolerance_at(split) * usual / 100)

    # Nodes come within the rounding unit of hazard 0, or its square when stretched.
    stretch = stretch_for(split, jnp.where(matters_beyond(eps()), 2.0, 1.0))
    heavy = matters_beyond(eps() ** 2)
    flanks = np.flatnonzero(np.abs(logits) < by_precision(25, 12))[[0, -1]]

    cuts = cuts_on_line(line, split.point, pair.grid[::-1, flanks])
    # Beside a much smaller summand the integrand is a narrow step, which gets a piece of its own.
    steps = jnp.where(split.shares[::-1, None] < MINOR_SHARE, cuts.steps, 0.0)

    ruled_out = cuts.start > 0
    heavy &= ~ruled_out
    tops = jnp.stack([top(summand)[0] for summand in pair.summands[::-1]])
    start = jnp.where(heavy, deepest_tail(), cuts.start)
    short = (ruled_out | heavy) & (start < cuts.divide)
    point = jnp.where(short, jnp.where(ruled_out, line.s - tops, pair.grid[:, 0]), split.point)
    mass = -jnp.expm1(-jnp.where(short, start, cuts.divide))
    pieces = cut_into_pieces(jnp.concatenate([cuts.bends, steps], 1), start, cuts.divide, stretch)
    return pieces, _FarEnd(point, mass, ruled_out, heavy)
