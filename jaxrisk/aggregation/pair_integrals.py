"""The tail probability and the tail moments of the sum of two risks, by quadrature.

With the line x + y = s divided at (a, b),

    P(X + Y > s) = P(X > a, Y > b) + E[P(Y > s - X | X); X <= a] + E[P(X > s - Y | Y); Y <= b].

Each expectation is an integral over the depth z = -log(1 - level) of the risk conditioned on.
Lower tails are the upper tails of the mirrored pair.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrisk.aggregation.crossings import Route, crossings
from jaxrisk.aggregation.pair import Pair, Split, join, rung_logits
from jaxrisk.numerics.compiled import nan_unless
from jaxrisk.numerics.elementary import log1p
from jaxrisk.numerics.precision import by_precision, eps
from jaxrisk.numerics.probability import Prob, deepest_tail
from jaxrisk.numerics.quadrature import integrate

# Below this share in a rise of s, a leg is so much the smaller that only it is conditioned on.
_MINOR_SHARE = 1e-3


class Line(NamedTuple):
    """The event S > s, or S >= s if `inclusive`."""

    pair: Pair
    s: Array
    inclusive: Array
    crossed: tuple[list[Prob], list[Prob]]  # each leg's levels where a curve meets the line

    @staticmethod
    def of(pair: Pair, routes: list[Route], s: Array, inclusive: ArrayLike) -> "Line":
        line = Line(pair, s, jnp.asarray(inclusive), ([], []))
        found = [crossings(pair.legs, route, s) for route in routes]
        return line._replace(crossed=([u for u, _ in found], [v for _, v in found]))

    def mirrored_if(self, condition: Array) -> "Line":
        """The complementary event, as an upper tail of the mirrored pair."""
        first, second = ([level.flip_if(condition) for level in side] for side in self.crossed)
        s = jnp.where(condition, -self.s, self.s)
        return Line(
            self.pair.mirrored_if(condition), s, self.inclusive ^ condition, (first, second)
        )

    def given(self, side: int, level: Prob) -> tuple[Array, Prob]:
        """Leg `side` at a level, and the probabilities of (not the event, the event) given that."""
        pair = self.pair
        x = pair.legs[side].quantile(level)
        rest = self.s - x
        if pair.copula._is_singular or any(leg.risk._has_atoms for leg in pair.legs):
            # Rounding must not carry s across an atom of the sum.
            size = jnp.abs(self.s) + jnp.abs(x)
            size = 16 * (size + pair.bulk_size()) if pair.copula._is_singular else size
            rest += lax.stop_gradient(
                jnp.where(self.inclusive, -1, 1) * (4 * eps() * size + pair.blur)
            )
        return x, pair.conditional(side, level, pair.legs[1 - side].tails(rest, self.inclusive))


class Pieces(NamedTuple):
    """Intervals of depth on which one leg's integrand is smooth, the empty ones last."""

    low: Array
    high: Array
    count: Array
    stretch: Array  # the power that draws nodes towards depth 0

    def nodes(self, piece: Array, position: Prob) -> tuple[Prob, Array]:
        """The levels at these positions in a piece, and the mass per unit of position."""
        present = piece < self.count
        index = jnp.minimum(piece, self.low.size - 1)
        low, high = (
            jnp.where(present, self.low[index], 0.0),
            jnp.where(present, self.high[index], 1.0),
        )
        anchored = low > 0
        span = log1p((high - low) / jnp.where(anchored, low, 1.0))
        depth = high * jnp.exp(
            jnp.where(anchored, -span * position.q, self.stretch * position.log())
        )
        level = Prob.from_log(-depth).flip()
        rate = jnp.where(anchored, span, self.stretch / position.p)
        return level.interior(), jnp.where(present, level.q * depth * rate, 0.0)


def _depth(level: Prob) -> Array:
    return jnp.where(level.p < deepest_tail(), 0.0, -level.interior().flip().log())


def _levels_on_line(line: Line, side: int, point: Array, steps: Array) -> tuple[Array, Array, Prob]:
    """For leg `side`: the depth below which the event is impossible, the depths at which the
    integrand is not smooth or the other leg is at one of `steps`, and the level at `point`.
    """
    leg, other = line.pair.legs[side], line.pair.legs[1 - side]
    top, bounded = other.top()
    x = [jnp.stack([point, line.s - top]), line.s - other.knots(), line.s - steps]
    cuts = line.crossed[side]
    if leg.risk._has_atoms:
        cuts = [*cuts, leg.stations()]
    else:
        x.append(leg.knots())  # in the same call, since each one is compiled anew
    levels = leg.tails(jnp.concatenate(x))
    depths = _depth(join([levels, *cuts]))
    first = jnp.zeros(()) if leg.risk._has_atoms else jnp.where(bounded, depths[1], 0.0)
    return first, depths, levels.take(0)


def _pieces(depths: Array, start: Array, stop: Array, stretch: Array) -> Pieces:
    start = jnp.where(start < stop, start, stop)
    depths = jnp.where(depths <= start, start, jnp.where(depths >= stop, stop, depths))
    edges = jnp.concatenate([start[None], depths, stop[None]])
    edges = edges[jnp.argsort(lax.stop_gradient(edges))]
    present = edges[1:] > edges[:-1]
    order = jnp.argsort(~present)
    low, high = nan_unless(~jnp.isnan(edges).any(), (edges[:-1][order], edges[1:][order]))
    return Pieces(low, high, jnp.maximum(present.sum(), jnp.isnan(edges).any()), stretch)


def _stretch(split: Split, least: ArrayLike) -> Array:
    """Far out, a tail can come from the opposite tail of a leg, which sits near depth 0."""
    return jnp.maximum(least, jnp.abs(split.logit) / 7)


def _tolerance(split: Split) -> Array:
    """No tighter than the rounding of s - x allows."""
    rounding = (
        eps() * jnp.abs(split.point).sum() / jnp.where(split.spread > 0, split.spread, jnp.inf)
    )
    return lax.stop_gradient(jnp.clip(rounding, by_precision(1e-10, 1e-6), 1e-3))


def _allowed_error(split: Split) -> Array:
    return 100 * _tolerance(split)


def sum_tails(pair: Pair, routes: list[Route], s: Array, before: ArrayLike, nodes: int) -> Prob:
    """(P(S <= s), P(S > s)), or with `before` (P(S < s), P(S >= s)); NaN if not accurate."""
    lower = pair.split(s).logit < 0
    line = Line.of(pair, routes, s, before).mirrored_if(lower)
    return Prob.of(_event_probability(line, nodes)).flip_if(~lower)


def _event_probability(line: Line, nodes: int) -> Array:
    pair = line.pair
    split = pair.split(line.s)
    minor = jnp.argmin(split.shares)
    # A dividing point could fall on an atom, a gap or a singular curve, so those have none.
    undivided = pair.copula._is_singular or any(leg.risk._has_gaps for leg in pair.legs)
    one_sided = undivided | (split.shares[minor] < _MINOR_SHARE)
    far = -np.log(deepest_tail())
    far = jnp.minimum(jnp.abs(split.logit) + by_precision(45.0, 18.0), far)

    corner, pieces = [], []
    for side in (0, 1):
        start, depths, level = _levels_on_line(line, side, split.point[side], jnp.zeros(0))
        stop = jnp.where(one_sided, jnp.where(minor == side, far, 0.0), depths[0])
        pieces.append(_pieces(depths[1:], start, stop, _stretch(split, 1.0)))
        corner.append(level)
    beyond = jnp.zeros(()) if undivided else jnp.where(one_sided, 0.0, pair.both_above(*corner))

    def integrand(params: tuple[Line, list[Pieces]], piece: Array, position: Prob) -> Array:
        line, pieces = params
        total = jnp.zeros_like(position.p)
        for side in (0, 1):
            level, mass = pieces[side].nodes(piece, position)
            total += mass * line.given(side, level)[1].q
        return total

    count = jnp.maximum(pieces[0].count, pieces[1].count)
    floor = beyond + deepest_tail() ** 0.5
    integral = integrate(
        integrand, (line, pieces), count, scale=floor, nodes=nodes, tolerance=_tolerance(split)
    )
    accurate = integral.error <= _allowed_error(split) * (floor + integral.value)
    total = beyond + integral.value
    return nan_unless(accurate, jnp.where(total > 1, 1.0, total))


class Moments(NamedTuple):
    """E[X_i; event] = pivots[i] * P(event) + excesses[i], where the pivots add up to s."""

    pivots: Array
    excesses: Array


def sum_moments(
    pair: Pair, routes: list[Route], s: Array, inclusive: ArrayLike, nodes: int
) -> Moments:
    """Each leg's first moment on the event S > s, or S >= s.

    About its pivot a, E[X - a; event] is the margin's own E[(X - a)+], less what lies above a but
    outside the event, plus what lies below a but inside it. The last two are mirror images.
    """
    line = Line.of(pair, routes, s, inclusive)
    split = pair.split(s)
    integrals, errors, limits, heavy = lax.map(
        lambda mirror: _moments_below_pivot(line.mirrored_if(mirror), nodes),
        np.array([False, True]),
    )

    excesses = []
    for side, leg in enumerate(pair.legs):
        pivot, ends = split.point[side], pair.ladder[side, np.array([0, -1])]
        ends = jnp.where(heavy[:, side], ends, lax.stop_gradient(pivot))
        points = jnp.append(ends, pivot) / leg.weight
        upward = jnp.array([False, True, True]) ^ leg.reversed
        means = jnp.where(upward, leg.risk._excess(points), leg.risk._shortfall(points))
        finite = ~jnp.isinf(means)
        means = jnp.abs(leg.weight) * jnp.where(finite, means, 0.0)
        # Beyond the deepest level, the conditional probability is taken to have reached its limit.
        outermost = means[:2] + jnp.abs(ends - pivot) * deepest_tail()
        rest = jnp.where(heavy[:, side], limits[:, side] * outermost, 0.0)
        value = means[2] + (integrals[:, side] - rest).sum()
        value = jnp.where(~finite[0] & (limits[0, side] > 1e-6), -jnp.inf, value)
        # An infinite mean that the other leg cancels leaves nothing that can be computed.
        excesses.append(
            jnp.where(finite[2], value, jnp.where(limits[1, side] < 1 - 1e-6, jnp.inf, jnp.nan))
        )
    excess = jnp.stack(excesses)
    size = jnp.abs(excess).sum() + jnp.abs(integrals).sum() + 1e-6 * _tail_size(split)
    accurate = (errors.sum() <= _allowed_error(split) * size) | jnp.isinf(excess).any()
    return Moments(split.point, nan_unless(accurate, excess))


def _tail_size(split: Split) -> Array:
    """The expected excess of a comonotone sum, roughly."""
    return split.spread * jax.nn.sigmoid(-jnp.abs(split.logit))


def _moments_below_pivot(line: Line, nodes: int) -> tuple[Array, Array, Array, Array]:
    """For each leg: E[X - a; X < a, event], its error, P(event | X very low), and whether the
    lower tail is so heavy that the integral starts at the deepest level and leaves the rest out.
    """
    pair = line.pair
    split = pair.split(line.s)
    logits = rung_logits()

    def matters_beyond(level: float) -> Array:
        rung = int(np.argmin(np.abs(logits - np.log(level))))
        neglected = jnp.abs(pair.ladder[:, rung] - split.point) * np.exp(logits[rung])
        return lax.stop_gradient(neglected > _tolerance(split) * _tail_size(split) / 100)

    # Nodes come within the rounding unit of depth 0, or its square when stretched.
    stretch = _stretch(split, jnp.where(matters_beyond(eps()), 2.0, 1.0))
    heavy = matters_beyond(eps() ** 2)
    flanks = np.flatnonzero(np.abs(logits) < by_precision(25, 12))[[0, -1]]

    pieces = []
    for side in (0, 1):
        # Beside a much smaller leg the integrand is a narrow step, which gets a piece of its own.
        narrow = split.shares[1 - side] < _MINOR_SHARE
        start, depths, _ = _levels_on_line(
            line, side, split.point[side], pair.ladder[1 - side, flanks]
        )
        steps = 2 + pair.legs[1 - side].knots().size + np.arange(2)
        depths = depths.at[steps].set(jnp.where(narrow, depths[steps], 0.0))
        heavy = heavy.at[side].set(heavy[side] & (start == 0))
        start = jnp.where(heavy[side], deepest_tail(), start)
        pieces.append(_pieces(depths[1:], start, depths[0], stretch[side]))

    def integrand(params: tuple[Line, list[Pieces], Array], piece: Array, position: Prob) -> Array:
        line, pieces, pivots = params
        moments, limits = [], []
        for side in (0, 1):
            level, mass = pieces[side].nodes(piece, position)
            x, chance = line.given(side, level)
            moments.append(mass * (x - pivots[side]) * chance.q)
            # The very first node has the limit, which leaves the loop as a constant's integral.
            first = (piece == 0) & (position.p[0] < eps() ** 0.5 * position.p[-1])
            limit = lax.stop_gradient(jnp.where(first, chance.q[0] / position.p[-1], 0.0))
            limits.append(jnp.full_like(mass, limit))
        return jnp.stack(moments + limits)

    count = jnp.maximum(jnp.maximum(pieces[0].count, pieces[1].count), 1)
    floor = 1e-6 * _tail_size(split)
    value, error = integrate(
        integrand,
        (line, pieces, split.point),
        count,
        scale=jnp.stack([floor, floor, jnp.inf, jnp.inf]),
        nodes=nodes,
        tolerance=5 * _tolerance(split),
    )
    return value[:2], error[:2], lax.stop_gradient(value[2:]), heavy
