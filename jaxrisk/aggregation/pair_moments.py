"""The first moments of two risks on the tail of their sum, by quadrature.

About a pivot a, E[X - a; event] is an integral below a plus one above it. The second is the first
for the mirror image, and a margin's own partial mean stands in for its far end.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrisk.aggregation.crossings import Route
from jaxrisk.aggregation.line import (
    MINOR_SHARE,
    Line,
    Pieces,
    allowed_error,
    cut_into_pieces,
    levels_on_line,
    stretch_for,
    tolerance_at,
)
from jaxrisk.aggregation.pair import Pair, Split, rung_logits
from jaxrisk.numerics.compiled import nan_unless
from jaxrisk.numerics.precision import by_precision, eps
from jaxrisk.numerics.probability import Prob, deepest_tail
from jaxrisk.numerics.quadrature import integrate

_MIRRORS = np.array([False, True])


class Moments(NamedTuple):
    """E[X_i; event] = pivots[i] * P(event) + excesses[i], where the pivots add up to s."""

    pivots: Array
    excesses: Array


class _FarEnd(NamedTuple):
    """The part of a leg's lower tail that the integral leaves out."""

    point: Array
    mass: Array
    ruled_out: Array  # the other leg cannot make up for it, whatever the copula
    heavy: Array  # it lies beyond the deepest level, and still matters


def sum_moments(
    pair: Pair, routes: list[Route], s: Array, inclusive: ArrayLike, nodes: int
) -> Moments:
    """Each leg's first moment on the event S > s, or S >= s."""
    line, split = Line.of(pair, routes, s, inclusive), pair.split(s)
    pieces, ends = jax.vmap(lambda mirror: _below_pivots(line.mirrored_if(mirror)))(_MIRRORS)
    integrals, error, limits = _integrate(line, split, pieces, nodes)

    excesses = []
    for side, (leg, end) in enumerate(zip(pair.legs, ends, strict=True)):
        points = jnp.where(_MIRRORS, -end.point, end.point)
        unweighted = points / leg.weight
        beyond = jnp.where(
            _MIRRORS ^ leg.reversed, leg.risk._excess(unweighted), leg.risk._shortfall(unweighted)
        )
        infinite = jnp.isinf(beyond)
        beyond = jnp.abs(leg.weight) * jnp.where(infinite, 0.0, beyond)
        offsets = jnp.where(_MIRRORS, beyond, -beyond) + (points - split.point[side]) * end.mass
        # Beyond the deepest level, the conditional probability is taken to have reached its limit.
        chance = jnp.where(end.ruled_out, _MIRRORS, jnp.where(end.heavy, limits[:, side], 0.0))
        value = integrals[side] + chance @ offsets
        diverges = infinite & (chance > 1e-6)
        # An infinite mean that the other leg cancels leaves nothing that can be computed.
        value = jnp.where(infinite[1], jnp.nan, jnp.where(diverges[0], -jnp.inf, value))
        excesses.append(jnp.where(diverges[1], jnp.inf, value))
    excess = jnp.stack(excesses)
    size = jnp.abs(excess).sum() + jnp.abs(integrals).sum() + _negligible(split)
    accurate = (error <= allowed_error(split) * size) | jnp.isinf(excess).any()
    return Moments(split.point, nan_unless(accurate, excess))


def _negligible(split: Split) -> Array:
    return split.spread * deepest_tail() ** 0.5


def _integrate(
    line: Line, split: Split, pieces: list[Pieces], nodes: int
) -> tuple[Array, Array, Array]:
    """Each leg's integral, their error, and P(event | a leg at its lowest, or its highest)."""
    counts = jnp.maximum(jnp.maximum(pieces[0].count, pieces[1].count), 1)

    def integrand(params: tuple, piece: Array, position: Prob) -> Array:
        line, pieces, pivots, first_count = params
        mirror = piece >= first_count
        line, sign = line.mirrored_if(mirror), jnp.where(mirror, -1, 1)
        pieces = jax.tree.map(lambda leaf: jnp.where(mirror, leaf[1], leaf[0]), pieces)
        piece -= mirror * first_count
        moments, limits = [], []
        for side in (0, 1):
            level, mass = pieces[side].nodes(piece, position)
            x, tails = line.given(side, level)
            chance = tails.flip_if(mirror).q
            moments.append(mass * (sign * x - pivots[side]) * chance)
            # The very first node has the limit, which leaves the loop as a constant's integral.
            first = (piece == 0) & (position.p[0] < eps() ** 0.5 * position.p[-1])
            limits.append(lax.stop_gradient(jnp.where(first, chance[0] / position.p[-1], 0.0)))
        limits = [jnp.full_like(mass, (mirror == m) * limit) for m in _MIRRORS for limit in limits]
        # As a sum and a difference, so that the smaller moment need only match the larger's error.
        return jnp.stack([moments[0] + moments[1], moments[0] - moments[1], *limits])

    value, error = integrate(
        integrand,
        (line, pieces, split.point, counts[0]),
        counts.sum(),
        scale=jnp.append(jnp.full(2, _negligible(split)), jnp.full(4, jnp.inf)),
        nodes=nodes,
        tolerance=5 * tolerance_at(split),
    )
    moments = jnp.stack([value[0] + value[1], value[0] - value[1]]) / 2
    return moments, error[:2].mean(), lax.stop_gradient(value[2:].reshape(2, 2))


def _below_pivots(line: Line) -> tuple[list[Pieces], list[_FarEnd]]:
    pair = line.pair
    split, logits = pair.split(line.s), rung_logits()

    def matters_beyond(level: float) -> Array:
        rung = int(np.argmin(np.abs(logits - np.log(level))))
        neglected = jnp.abs(pair.ladder[:, rung] - split.point) * np.exp(logits[rung])
        usual = split.spread * jax.nn.sigmoid(-jnp.abs(split.logit))
        return lax.stop_gradient(neglected > tolerance_at(split) * usual / 100)

    # Nodes come within the rounding unit of depth 0, or its square when stretched.
    stretch = stretch_for(split, jnp.where(matters_beyond(eps()), 2.0, 1.0))
    heavy = matters_beyond(eps() ** 2)
    flanks = np.flatnonzero(np.abs(logits) < by_precision(25, 12))[[0, -1]]

    pieces, ends = [], []
    for side in (0, 1):
        pivot, other = split.point[side], pair.legs[1 - side]
        start, depths, _ = levels_on_line(line, side, pivot, pair.ladder[1 - side, flanks])
        # Beside a much smaller leg the integrand is a narrow step, which gets a piece of its own.
        steps = 2 + other.knots().size + np.arange(2)
        narrow = split.shares[1 - side] < MINOR_SHARE
        depths = depths.at[steps].set(jnp.where(narrow, depths[steps], 0.0))

        ruled_out = start > 0
        far = heavy[side] & ~ruled_out
        point = jnp.where(ruled_out, line.s - other.top()[0], pair.ladder[side, 0])
        start = jnp.where(far, deepest_tail(), start)
        short = (ruled_out | far) & (start < depths[0])
        mass = -jnp.expm1(-jnp.where(short, start, depths[0]))
        ends.append(_FarEnd(jnp.where(short, point, pivot), mass, ruled_out, far))
        pieces.append(cut_into_pieces(depths[1:], start, depths[0], stretch[side]))
    return pieces, ends
