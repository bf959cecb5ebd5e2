"""The line x + y = s, and the pieces into which an integral along it is cut.

Integrals run over the depth z = -log(1 - level) of the risk conditioned on.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrisk.aggregation.quadrature.crossings import Route, breaks, crossings
from jaxrisk.aggregation.quadrature.pair import Leg, Pair, Split, each, join, stack, unstack
from jaxrisk.numerics.compiled import nan_unless
from jaxrisk.numerics.precision import by_precision, eps
from jaxrisk.numerics.probability import Prob, deepest_tail
from jaxrisk.numerics.special.elementary import log1p
from jaxrisk.numerics.special.exponentials import decay

# Below this share in a rise of s, a leg is so much the smaller that only it is conditioned on.
MINOR_SHARE = 1e-3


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
        if pair.copula._is_singular:
            found += map(breaks, routes)
        return line._replace(crossed=([u for u, _ in found], [v for _, v in found]))

    def mirrored_if(self, condition: Array) -> "Line":
        """The complementary event, as an upper tail of the mirrored pair."""
        first, second = ([level.flip_if(condition) for level in side] for side in self.crossed)
        s = jnp.where(condition, -self.s, self.s)
        return Line(
            self.pair.mirrored_if(condition), s, self.inclusive ^ condition, (first, second)
        )

    def given(self, levels: Prob) -> tuple[Array, Prob]:
        """Each leg at its row of levels, and P(not the event), P(the event) given that."""
        pair = self.pair
        x = stack(each(Leg.quantile, pair.legs, unstack(levels)))
        rest = self.s - x
        if pair.copula._is_singular or any(leg.risk._has_atoms for leg in pair.legs):
            # Rounding must not carry s across an atom of the sum.
            size = jnp.abs(self.s) + jnp.abs(x)
            size = 16 * (size + pair.bulk_size()) if pair.copula._is_singular else size
            rest += lax.stop_gradient(
                jnp.where(self.inclusive, -1, 1) * (4 * eps() * size + pair.blur)
            )
        others = each(lambda leg, y: leg.tails(y, self.inclusive), pair.legs[::-1], list(rest))
        return x, pair.conditionals(levels, stack(others))


class Pieces(NamedTuple):
    """For each leg, the intervals of depth on which its integrand is smooth, empty ones last."""

    low: Array
    high: Array
    counts: Array
    stretch: Array  # the power that draws nodes towards depth 0

    def nodes(self, piece: Array, position: Prob) -> tuple[Prob, Array]:
        """A row per leg: the levels at these positions, and the mass per unit of position."""
        present, stretch = (piece < self.counts)[:, None], self.stretch[:, None]
        low = jnp.where(present, self.low[:, piece, None], 0.0)
        high = jnp.where(present, self.high[:, piece, None], 1.0)
        anchored = low > 0
        span = log1p((high - low) / jnp.where(anchored, low, 1.0))
        depth = high * jnp.exp(jnp.where(anchored, -span * position.q, stretch * position.log()))
        level = decay(depth).flip()
        rate = jnp.where(anchored, span, stretch / position.p)
        return level.interior(), jnp.where(present, level.q * depth * rate, 0.0)


class Cuts(NamedTuple):
    """Depths of each leg (rows) along the line."""

    level: Prob  # at the dividing point
    divide: Array  # the same as a depth
    start: Array  # below which the event is impossible
    steps: Array  # where the other leg is at the values asked for
    bends: Array  # where the integrand is not smooth


def _depth(level: Prob) -> Array:
    return jnp.where(level.p < deepest_tail(), 0.0, -level.interior().flip().log())


def cuts_on_line(line: Line, point: Array, steps: Array) -> Cuts:
    """`point` is on the line; `steps` has a row of values of the other leg for each leg."""

    def levels(leg: Leg, other: Leg, point: Array, steps: Array, crossed: list[Prob]) -> Prob:
        top, bounded = other.top()
        x = [jnp.stack([point, line.s - top]), line.s - steps, line.s - other.knots()]
        if leg.risk._has_atoms:
            crossed, bounded = [*crossed, leg.stations()], jnp.array(False)
        else:
            x.append(leg.knots())  # in the same call, since each one is compiled anew
        found = leg.tails(jnp.concatenate(x))
        unbounded = (np.arange(found.p.size) == 1) & ~bounded
        return join([Prob.where(unbounded, Prob.of(0.0), found), *crossed])

    legs = line.pair.legs
    rows = each(levels, legs, legs[::-1], list(point), list(steps), line.crossed)
    width = max(row.p.size for row in rows)
    both = stack([join([row, Prob.of(jnp.zeros(width - row.p.size))]) for row in rows])
    depths, bends = _depth(both), 2 + steps.shape[1]
    return Cuts(both.take(0), depths[:, 0], depths[:, 1], depths[:, 2:bends], depths[:, bends:])


def cut_into_pieces(depths: Array, start: Array, stop: Array, stretch: Array) -> Pieces:
    start, stop = jnp.where(start < stop, start, stop)[:, None], stop[:, None]
    depths = jnp.where(depths <= start, start, jnp.where(depths >= stop, stop, depths))
    edges = jnp.concatenate([start, depths, stop], 1)
    edges = jnp.take_along_axis(edges, jnp.argsort(lax.stop_gradient(edges)), 1)
    present, failed = edges[:, 1:] > edges[:, :-1], jnp.isnan(edges).any()
    order = jnp.argsort(~present)
    low, high = (jnp.take_along_axis(end, order, 1) for end in (edges[:, :-1], edges[:, 1:]))
    counts = jnp.maximum(present.sum(1), failed)
    low, high = nan_unless(~failed, (low, high))
    return Pieces(low, high, counts, jnp.broadcast_to(stretch, 2))


def stretch_for(split: Split, least: ArrayLike) -> Array:
    """Far out, a tail can come from the opposite tail of a leg, which sits near depth 0."""
    return jnp.maximum(least, jnp.abs(split.logit) / 7)


def tolerance_at(split: Split) -> Array:
    """No tighter than the rounding of s - x allows."""
    rounding = (
        eps() * jnp.abs(split.point).sum() / jnp.where(split.spread > 0, split.spread, jnp.inf)
    )
    return lax.stop_gradient(jnp.clip(rounding, by_precision(1e-10, 1e-6), 1e-3))


def allowed_error(split: Split) -> Array:
    return 100 * tolerance_at(split)
