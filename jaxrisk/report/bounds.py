"""What the weighted margins alone say about the total.

`var_bounds` refines its grid until it has four digits. A report needs fewer,
so here one grid serves, and merging its cells tells how many of them are true.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import optimize

from jaxrisk.aggregation.stack import MarginStack
from jaxrisk.measures.rearrangement import cell_means, level_out
from jaxrisk.numerics.probability import Prob
from jaxrisk.report.history import tail_weights
from jaxrisk.report.programs import program
from jaxrisk.report.results import Figure

UNKNOWN = Figure(math.nan)
_MOST_CELLS, _FEWEST_CELLS, _MOST_VALUES = 2**14, 2**10, 2**20
_MERGED = 4
_FEWEST_CELLS_IN_TAIL = 32


class Limits(NamedTuple):
    """(VaR, TVaR) at best, with the risks in lockstep, and at worst."""

    best: tuple[Figure, Figure]
    comonotone: tuple[Figure, Figure]
    worst: tuple[Figure, Figure]


def limits_of_sum(margins: MarginStack, level: float) -> Limits:
    cells = np.clip(_MOST_VALUES >> (len(margins) - 1).bit_length(), _FEWEST_CELLS, _MOST_CELLS)

    def between(start: float, stop: float) -> tuple[np.ndarray, ...]:
        return _profile(margins, *map(Prob.of, (start, stop, level)), np.zeros(cells))

    body, var, tvar, lowest = between(0.0, level)
    together = Figure(float(var.sum())), Figure(float(tvar.sum()))
    best_var = _levelled(body, np.max)
    # One heavy tail often decides the best VaR, and a cell's mean falls short of its quantile.
    if (
        np.isfinite(lowest).all()
        and (alone := (var - lowest).max() + lowest.sum()) > best_var.value
    ):
        best_var = Figure(float(alone), best_var.numerical_error)
    best_tvar = UNKNOWN
    if math.isinf(together[1].value):
        best_tvar = together[1] if np.isfinite(lowest).all() else UNKNOWN
    elif cells * (1 - level) >= _FEWEST_CELLS_IN_TAIL:
        best_tvar = _levelled(between(0.0, 1.0)[0], lambda sums: tail_weights(sums, level) @ sums)
    worst_var = _levelled(between(level, 1.0)[0], np.min)
    return Limits((best_var, best_tvar), together, (worst_var, together[1]))


def limits_of_extreme(
    margins: MarginStack, level: float, aggregate: str, together: tuple[Figure, Figure]
) -> Limits:
    """Fréchet's bounds: lockstep, and risks that are never large (for a minimum, small) at once."""
    count, is_max = len(margins), aggregate == "max"
    ends = (level, 1 - (1 - level) / count) if is_max else (level / count, level)
    low, high = getattr(_quantiles(margins, Prob.of(jnp.array(ends))), aggregate)(axis=1).tolist()

    def gap(x: float) -> float:
        below, above = _tails(margins, float(x))
        return (1 - level) - above.sum() if is_max else below.sum() - level

    if gap(low) >= 0 or gap(high) < 0:
        apart = Figure(low if gap(low) >= 0 else high), UNKNOWN
    else:
        apart = Figure(optimize.brentq(gap, low, high, xtol=1e-12 * (high - low))), UNKNOWN
    return Limits(together, together, apart) if is_max else Limits(apart, together, together)


def _levelled(columns: np.ndarray, figure: Callable[[np.ndarray], float]) -> Figure:
    if not np.isfinite(columns).all():
        return UNKNOWN
    merged = columns.reshape(len(columns), -1, _MERGED).mean(-1)
    fine, coarse = (float(level_out(np.array(c, order="C"), figure)) for c in (columns, merged))
    return Figure(fine, max(abs(fine - coarse), 1e-4 * abs(fine)))


@program
def _profile(
    margins: MarginStack, start: Prob, stop: Prob, u: Prob, like: Array
) -> tuple[Array, ...]:
    """Of each margin: its means over cells of levels, its VaR and TVaR, and its least value."""
    var, excess = margins.map(lambda margin: margin._quantile_and_excess(u))
    lowest = margins.map(lambda margin: jnp.asarray(margin._support()[0], var.dtype))
    return cell_means(margins, start, stop, len(like)), var, var + excess / u.q, lowest


@program
def _quantiles(margins: MarginStack, u: Prob) -> Array:
    return margins.map(lambda margin: margin._quantile(u))


@program
def _tails(margins: MarginStack, x: Array) -> tuple[Array, ...]:
    return tuple(margins.map(lambda margin: margin._tails(x)))
