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
from jaxrisk.numerics.quadrature import default_tolerance, integrate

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


def _pieces(line: Line, side: int, cuts: Prob, start: Array, stop: Array, stretch: Array) -> Pieces:
    leg = line.pair.legs[side]
    depths = _depth(join([cuts, leg.stations(), *line.crossed[side]]))
    depths = jnp.where(depths <= start, start, jnp.where(depths >= stop, stop, depths))
    edges = jnp.concatenate([start[None], depths, stop[None]])
    edges = edges[jnp.argsort(lax.stop_gradient(edges))]
    present = edges[1:] > edges[:-1]
    order = jnp.argsort(~present)
    low, high = nan_unless(~jnp.isnan(edges).any(), (edges[:-1][order], edges[1:][order]))
    return Pieces(low, high, jnp.maximum(present.sum(), jnp.isnan(edges).any()), stretch)


def _levels_on_line(line: Line, side: int, point: Array, partners: Array) -> tuple[Prob, Prob]:
    """The level of leg `side` at `point`, and its levels where the other leg is at `partners`."""
    levels = line.pair.legs[side].tails(jnp.append(line.s - partners, point))
    return levels.take(-1), levels.take(slice(-1))


def _stretch(split: Split, least: float) -> Array:
    """Far out, a tail can come from the opposite tail of a leg, which sits near depth 0."""
    return jnp.maximum(least, jnp.abs(split.logit) / 7)


def _tolerance(split: Split) -> Array:
    """No tighter than the rounding of s - x allows."""
    rounding = (
        eps() * jnp.abs(split.point).sum() / jnp.where(split.spread > 0, split.spread, jnp.inf)
    )
    return lax.stop_gradient(jnp.clip(rounding, default_tolerance(), 1e-3))


def _allowed_error(split: Split) -> Array:
    return by_precision(300, 100) * _tolerance(split)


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
        level, cuts = _levels_on_line(line, side, split.point[side], pair.legs[1 - side].knots())
        stop = jnp.where(one_sided, jnp.where(minor == side, far, 0.0), _depth(level))
        pieces.append(_pieces(line, side, cuts, jnp.zeros(()), stop, _stretch(split, 1.0)))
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
    mirrors = jnp.array([False, True])
    integrals, errors, limits, heavy = jax.vmap(
        lambda mirror: _moments_below_pivot(line.mirrored_if(mirror), nodes)
    )(mirrors)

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
    size = jnp.abs(excess).sum() + jnp.abs(integrals).sum() + _moment_floor(split)
    accurate = (errors.sum() <= _allowed_error(split) * size) | jnp.isinf(excess).any()
    return Moments(split.point, nan_unless(accurate, excess))


def _moment_floor(split: Split) -> Array:
    """The size of a comonotone tail's moment, times a margin for thinner tails."""
    return 1e-6 * split.spread * jax.nn.sigmoid(-jnp.abs(split.logit))


def _moments_below_pivot(line: Line, nodes: int) -> tuple[Array, Array, Array, Array]:
    """For each leg: E[X - a; X < a, event], its error, P(event | X very low), and whether the
    lower tail is so heavy that the integral starts at the deepest level and leaves the rest out.
    """
    pair = line.pair
    split = pair.split(line.s)
    logits = rung_logits()
    probe = int(np.argmin(np.abs(logits - np.log(deepest_tail()) / 2)))
    neglected = jnp.abs(pair.ladder[:, probe] - split.point) * np.exp(logits[probe])
    heavy = lax.stop_gradient(neglected > default_tolerance() * _moment_floor(split))
    flanks = np.flatnonzero(np.abs(logits) < by_precision(25, 12))[[0, -1]]

    pieces = []
    for side in (0, 1):
        # Beside a much smaller leg the integrand is a narrow step, which gets a piece of its own.
        narrow = split.shares[1 - side] < _MINOR_SHARE
        step = jnp.where(
            narrow,
            pair.ladder[1 - side, flanks],
            lax.stop_gradient(split.point[1 - side] - split.spread),
        )
        partners = jnp.concatenate([pair.legs[1 - side].knots(), step])
        level, cuts = _levels_on_line(line, side, split.point[side], partners)
        stop = _depth(level)
        start = jnp.minimum(jnp.where(heavy[side], deepest_tail(), 0.0), lax.stop_gradient(stop))
        pieces.append(_pieces(line, side, cuts, start, stop, _stretch(split, 2.0)))

    def integrand(params: tuple[Line, list[Pieces], Array], piece: Array, position: Prob) -> Array:
        line, pieces, pivots = params
        moments, limits = [], []
        for side in (0, 1):
            level, mass = pieces[side].nodes(piece, position)
            # One more node, at the deepest level, saves compiling the margins again for the limit.
            x, chance = line.given(side, join([level, Prob.of(jnp.full(1, deepest_tail()))]))
            moments.append(mass * (x[:-1] - pivots[side]) * chance.q[:-1])
            limits.append(jnp.full_like(mass, (piece == 0) * lax.stop_gradient(chance.q[-1])))
        return jnp.stack(moments + limits)

    count = jnp.maximum(jnp.maximum(pieces[0].count, pieces[1].count), 1)
    scale = jnp.array([1.0, 1.0, 0.0, 0.0]) * _moment_floor(split) + jnp.array([0.0, 0.0, 1.0, 1.0])
    value, error = integrate(
        integrand,
        (line, pieces, split.point),
        count,
        scale=scale,
        nodes=nodes,
        tolerance=_tolerance(split),
    )
    return value[:2], error[:2], lax.stop_gradient(value[2:]), heavy
