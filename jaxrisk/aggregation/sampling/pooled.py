"""A sampled aggregate as a table, from samples that are each aimed at one band of its law."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.aggregation.sampling.weighted_sample import smooth_step
from jaxrisk.margins.base import Risk
from jaxrisk.margins.discrete import heaviest, law_of, merged
from jaxrisk.margins.tabulated import Curve
from jaxrisk.margins.tabulation import Frame
from jaxrisk.numerics.clamps import at_least
from jaxrisk.numerics.loops import map_over
from jaxrisk.numerics.precision import by_precision, float_type, tiny
from jaxrisk.numerics.probability import Prob

# The side of each band, and the tail probability at its inner edge. The third is the body.
BAND_SIGNS = np.array([-1.0, -1.0, 1.0, 1.0, 1.0, 1.0])
BAND_TAILS = np.array([3e-4, 0.03, 0.9, 0.03, 3e-4, 3e-6])
_LOGITS = np.sinh(np.linspace(-2.0, 2.3, 31)) * 3
_BANDWIDTH = 0.8  # in logits
_MOST_ATOMS = 256


def pooled_table(total: Any, totals: Array, weights: Array, atomic: Array, edges: Array) -> Risk:
    """Each argument has a row for each band."""
    edges = lax.cummax(jnp.hstack([-jnp.inf, edges[:2], edges[3:], jnp.inf]))
    weights = (weights * (totals > edges[:-1, None]) * (totals <= edges[1:, None])).ravel()
    order = jnp.argsort(lax.stop_gradient(totals.ravel()))
    totals, weights, atomic = (
        totals.ravel()[order],
        weights[order] / weights.sum(),
        atomic.ravel()[order],
    )
    law = lax.stop_gradient(law_of(totals, weights))
    quantiles = law._quantile(Prob.from_logit(jnp.array([-12.0, -6, -2.5, 0, 2.5, 6, 12])))
    atoms = None
    if total._has_atoms:
        atoms = heaviest(*merged(totals, weights * atomic), _MOST_ATOMS)
        nearest = atoms[0][jnp.searchsorted(atoms[0], law.values).clip(max=_MOST_ATOMS - 1)]
        weights *= ~(atomic & (nearest == law.values))
    frame = Frame.of(total._ends(), quantiles, atoms)

    # The quantile at each logit, as a kernel average of the order statistics.
    logits = jnp.asarray(_LOGITS * by_precision(1, 0.8), float_type())
    below, above = (lax.cumsum(weights, reverse=way) + tiny() ** 0.5 for way in (False, True))
    reached, t = Prob(below[:-1], above[1:]).logit(), frame.axis.of(totals)
    t = jnp.where(frame.axis.is_bounded, at_least(t, -20.0), t)
    t = map_over(lambda y: t[0] + jnp.diff(t) @ smooth_step((y - reached) / _BANDWIDTH), logits)
    t += lax.stop_gradient(lax.cummax(t) - t) + by_precision(1e-9, 1e-4) * np.arange(len(t))

    levels, rest = Prob.from_logit(logits), at_least(below[-1], tiny() ** 0.25)
    curve = _monotone_cubics(t, Prob(frame.at_origin + rest * levels.p, rest * levels.q).logit())
    error = totals[0] * 0 + by_precision(1e-9, 1e-5)
    mean = total._mean() if total._kind == "sum" else law._mean()
    return frame.table(curve, frame.axis.inverse(t), mean, error, total._quantile_jumps)


def _monotone_cubics(t: Array, y: Array) -> Curve:
    """Fritsch and Butland (1984), "A method for constructing local monotone piecewise cubic
    interpolants".
    """
    runs, rises = jnp.diff(t), jnp.diff(y)
    secants = at_least(rises / runs, tiny() ** 0.25)
    left, right = 2 * runs[1:] + runs[:-1], runs[1:] + 2 * runs[:-1]
    slopes = jnp.hstack(
        [secants[0], (left + right) / (left / secants[:-1] + right / secants[1:]), secants[-1]]
    )
    start, stop = slopes[:-1] * runs / 2, slopes[1:] * runs / 2
    cube, square = (start + stop - rises) / 4, (stop - start) / 4
    powers = jnp.stack([cube, square, rises / 2 - cube, (y[:-1] + y[1:]) / 2 - square], 1)
    outer = jnp.stack([(y[3] - y[0]) / (t[3] - t[0]), (y[-1] - y[-4]) / (t[-1] - t[-4])])
    return Curve(t, y, powers, at_least(outer, 0.01))
