"""The tail probability of the sum of two risks, by quadrature.

With the line x + y = s divided at (a, b),

    P(X + Y > s) = P(X > a, Y > b) + E[P(Y > s - X | X); X <= a] + E[P(X > s - Y | Y); Y <= b].

Lower tails are the upper tails of the mirrored pair.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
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
from jaxrisk.aggregation.quadrature.pair import Pair, unstack
from jaxrisk.numerics.failure import Failure, failing_unless
from jaxrisk.numerics.precision import by_precision
from jaxrisk.numerics.probability import Prob, deepest_tail
from jaxrisk.numerics.quadrature import integrate_terms


@functools.partial(jax.jit, static_argnums=4)
def sum_tails(pair: Pair, curves: list[Segments], s: Array, before: ArrayLike, nodes: int) -> Prob:
    """(P(S <= s), P(S > s)), or with `before` (P(S < s), P(S >= s)); NaN if not accurate."""
    lower = pair.split(s).logit < 0
    line = Line.of(pair, curves, s, before).mirrored_if(lower)
    return Prob.of(if_complete(curves, _event_probability(line, nodes))).flip_if(~lower)


def _event_probability(line: Line, nodes: int) -> Array:
    pair = line.pair
    split = pair.split(line.s)
    minor = jnp.argmin(split.shares)
    # A dividing point could fall on an atom, a gap or a singular curve, so those have none.
    undivided = pair.copula._is_singular or any(summand.risk._has_gaps for summand in pair.summands)
    one_sided = undivided | (split.shares[minor] < MINOR_SHARE)
    far = -np.log(deepest_tail())
    far = jnp.minimum(jnp.abs(split.logit) + by_precision(45.0, 18.0), far)

    cuts = cuts_on_line(line, split.point, jnp.zeros((2, 0)))
    stop = jnp.where(one_sided, jnp.where(minor == np.arange(2), far, 0.0), cuts.divide)
    pieces = cut_into_pieces(cuts.bends, cuts.start, stop, stretch_for(split, 1.0))
    beyond = jnp.zeros(())
    if not undivided:
        beyond = jnp.where(one_sided, 0.0, pair.both_above(*unstack(cuts.level)))

    def integrand(params: tuple[Line, Pieces], piece: Array, position: Prob) -> tuple[Array, None]:
        line, pieces = params
        levels, mass = pieces.nodes(piece, position)
        return mass * line.given(levels)[1].q, None

    floor = beyond + deepest_tail() ** 0.5
    count, tolerance = pieces.counts.max(), tolerance_at(split)
    (sides, error), _ = integrate_terms(
        integrand, (line, pieces), count, scale=floor, nodes=nodes, tolerance=tolerance
    )
    accurate = error <= allowed_error(split) * (floor + sides.sum())
    total = beyond + sides.sum()
    return failing_unless(accurate, Failure.QUADRATURE, jnp.where(total > 1, 1.0, total))
