"""The line x + y = s, and the pieces into which an integral along it is cut.

Integrals run over the depth z = -log(1 - level) of the risk conditioned on.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrisk.aggregation.crossings import Route, crossings
from jaxrisk.aggregation.pair import Pair, Split, join
from jaxrisk.numerics.compiled import nan_unless
from jaxrisk.numerics.elementary import log1p
from jaxrisk.numerics.precision import by_precision, eps
from jaxrisk.numerics.probability import Prob, deepest_tail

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


def levels_on_line(line: Line, side: int, point: Array, steps: Array) -> tuple[Array, Array, Prob]:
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


def cut_into_pieces(depths: Array, start: Array, stop: Array, stretch: Array) -> Pieces:
    start = jnp.where(start < stop, start, stop)
    depths = jnp.where(depths <= start, start, jnp.where(depths >= stop, stop, depths))
    edges = jnp.concatenate([start[None], depths, stop[None]])
    edges = edges[jnp.argsort(lax.stop_gradient(edges))]
    present = edges[1:] > edges[:-1]
    order = jnp.argsort(~present)
    low, high = nan_unless(~jnp.isnan(edges).any(), (edges[:-1][order], edges[1:][order]))
    return Pieces(low, high, jnp.maximum(present.sum(), jnp.isnan(edges).any()), stretch)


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
