"""Data as levels in (0, 1), for a copula.

Genest, Ghoudi and Rivest (1995), "A semiparametric estimation procedure of dependence parameters in
multivariate families of distributions".
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.fitting.data import Values, as_matrix, as_numbers, as_vector, as_weights, namespace
from jaxrisk.fitting.inference.uncertainty import Correction
from jaxrisk.numerics.precision import as_float

# The least tie at an end of a column that counts as an atom, in rows and as a share of them.
ATOM_ROWS, ATOM_SHARE = 5, 0.02


class PseudoObservations(NamedTuple):
    """Levels `p` with their complements `q`, one row for each observation.

    `sides` is -1 where the true level is only known to be below p, and 1 where above it; it is
    None if every level is exact. `middle` has a stand-in for each level, inside its interval.
    """

    p: Values
    q: Values
    middle: Values
    sides: np.ndarray | None = None


def pseudo_observations(data: Any, weights: Any = None) -> Array:
    """Each column's ranks divided by n + 1, tied values getting their average rank.

    A weight counts as that many copies of its row. The result has the shape of `data`.
    """
    owner = "pseudo_observations"
    shape = as_numbers(owner, "data", data).shape
    single = len(shape) == 1 or shape[1:] == (1,)
    values = as_vector(owner, "data", data)[0][:, None] if single else as_matrix(owner, data)[0]
    levels = ranked(values, as_weights(owner, weights, len(values)), censor_atoms=False)
    return as_float(levels.p.reshape(shape))


def ranked(values: Values, weights: Values, censor_atoms: bool) -> PseudoObservations:
    """Under tracing an atom cannot be censored, so where one would be the levels are NaN."""
    xp = namespace(values, weights)
    if xp is np:
        below, tied = np.stack([_weigh(column, weights) for column in values.T], -1)
    else:
        below, tied = jax.vmap(_weigh_traced, (1, None), 1)(values, weights)
    total = weights.sum()
    # Weights that add up to less than the number of rows must not squeeze the levels together.
    one = xp.minimum(total / xp.maximum((weights > 0).sum(), 1), 1.0)
    middle = (below + (tied + one) / 2) / (total + one)
    if xp is jnp:
        middle = jnp.where(jnp.isfinite(values).all(), middle, jnp.nan)
    if not censor_atoms:
        return PseudoObservations(middle, 1 - middle, middle)
    large = tied >= xp.maximum(ATOM_ROWS * one, ATOM_SHARE * total)
    lowest, highest = large & (below == 0), large & (below + tied > total - 1e-6 * one)
    if xp is jnp:
        middle = jnp.where((lowest | highest).any(), jnp.nan, middle)
    if xp is jnp or not (lowest.any() or highest.any()):
        return PseudoObservations(middle, 1 - middle, middle)
    sides = np.where(lowest, -1, highest.astype(int))
    p = middle - sides * tied / (2 * (total + one))
    return PseudoObservations(p, 1 - p, middle, sides)


def _weigh(column: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weight below each value, and that tied with it."""
    _, groups = np.unique(column, return_inverse=True)
    tied = np.bincount(groups, weights)
    return np.stack([(np.cumsum(tied) - tied)[groups], tied[groups]])


def _weigh_traced(column: Array, weights: Array) -> tuple[Array, Array]:
    column = jax.lax.stop_gradient(column)
    order = jnp.argsort(column)
    running = jnp.pad(jnp.cumsum(jnp.asarray(weights)[order]), (1, 0))
    ends = (jnp.searchsorted(column[order], column, side) for side in ("left", "right"))
    below, through = (running[end] for end in ends)
    return below, through - below


def rank_correction(levels: PseudoObservations, weights: np.ndarray) -> Correction:
    """An observation raises the empirical level of all above it."""
    count, dim = levels.p.shape
    order = np.argsort(levels.p.T)
    ascending = np.take_along_axis(levels.p.T, order, 1)
    # Positions in the flattened slopes, and in their running sums, which start with a zero.
    rows = np.arange(dim)[:, None]
    columns = list(zip(ascending, levels.middle.T, strict=True))
    first = [column.searchsorted(x, "left") for column, x in columns] + (count + 1) * rows
    last = [column.searchsorted(x, "right") for column, x in columns] + (count + 1) * rows
    order += count * rows

    def correct(slopes: np.ndarray) -> np.ndarray:
        below = np.zeros((dim, count + 1))
        np.cumsum(slopes.T.take(order), 1, out=below[:, 1:])
        effect = (below.take(first).sum(0) + below.take(last).sum(0)) / (-2 * weights.sum())
        return (effect - np.average(effect, weights=weights)) * np.sqrt(weights)

    return correct
