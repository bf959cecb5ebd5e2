"""The mean row at one value of a total, by regression on the rows whose totals lie near it.

A fit of degree one or more is exact for the total itself, so weighted means add up to that value.
Fan and Gijbels (1996), "Local polynomial modelling and its applications".
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxrisk.numerics.execution.primitives.ranks import rank
from jaxrisk.numerics.precision import eps, tiny

ROUNDINGS = 16  # of a row's size, within which its total equals a value
# A window has at least this many rows, which cut the noise of one row to about a third. A total
# that as many rows share, or that has the probability of one row among as many, is an atom.
FEWEST_ROWS = 20
# The window holds 4 * m^(4/5) rows, where m lie on the lesser side of the value. That power
# balances a line's bias against its noise, and the factor makes it span one tail scale at m = 1000.
_WINDOW_FACTOR, _WINDOW_POWER = 4.0, 0.8
_ROOM = 1.5  # the least half-width over the distance of the second total, which a line needs
_WIDEST_GAP = 0.25  # of the half-width; between 20 or more even rows the usual gap is at most 0.1


class Window(NamedTuple):
    """The rows near a value. Lengths are in half-widths, and rows outside it have no mass."""

    masses: Array
    distances: Array  # of each row's total from the value
    gap: Array  # between the nearest totals on its two sides; infinite if one side has none

    @staticmethod
    def of(
        totals: Array,
        masses: Array,
        rounding: Array,
        value: Array,
        is_law: bool,
        fewest: int = FEWEST_ROWS,
        has_fixed_width: bool = False,
    ) -> "Window":
        """The window on vectors of `totals` and their `masses`; on an atom it is just that atom.

        Totals within `rounding` are one. With `is_law` the rows are no sample but all the outcomes
        of a model, so that any total which equals the value is an atom. Beside atoms, the window
        has at least `fewest` rows. `has_fixed_width` keeps its width out of derivatives, to which
        a sample's would only add noise.
        """
        known = lax.stop_gradient((masses, rounding))
        inside, on_atom, width, gap = _extent(totals, *known, value, is_law, fewest)
        width = lax.stop_gradient(width) if has_fixed_width else width
        distances = jnp.where(inside & ~on_atom, totals - value, 0.0) / width
        gap = lax.stop_gradient(jnp.where(gap < jnp.inf, gap / width, gap))
        return Window(jnp.where(inside, masses, 0.0), distances, gap)

    @property
    def is_dense(self) -> Array:
        """Whether the value lies among the rows, and in no gap between them."""
        return self.gap < _WIDEST_GAP

    def narrowed(self, factor: float) -> "Window":
        """The window that is this many times narrower."""
        inside = jnp.abs(self.distances) * factor < 1
        return Window(inside * self.masses, inside * self.distances * factor, self.gap * factor)

    def terms(self, degree: int) -> Array:
        """The rows' biweights times each power of the distances up to `degree`, on a first axis."""
        weights = self.masses * (1 - self.distances**2) ** 2
        weights /= lax.stop_gradient(weights.sum()) + tiny()
        return jnp.stack([weights * self.distances**power for power in range(degree + 1)])

    def moments(self, degree: int, batches: int) -> Array:
        """For each of some equal batches of rows, the sums of `terms` that such a fit needs."""
        return self.terms(2 * degree).reshape(2 * degree + 1, batches, -1).sum(2).T


def fitted(moments: Array, sums: Array, factors: Array) -> Array:
    """Each column's polynomial fit at the middle of a window.

    Args:
        moments: From `Window.moments`.
        sums: Of `Window.terms` times each column, with the shape (batches, degree + 1, columns).
        factors: How much each batch counts.
    """
    powers = np.arange(sums.shape[1])
    products = (factors @ moments)[powers[:, None] + powers]
    # The ridge settles the powers that the distances leave open, as on an atom.
    ridge = 64 * eps() * jnp.diag(products) + (jnp.diag(products) == 0)
    factor = jnp.linalg.cholesky(products + jnp.diag(ridge * (powers > 0)))
    coefficients = cho_solve((factor, True), jnp.asarray(powers == 0, products.dtype))
    return coefficients @ jnp.tensordot(factors, sums, 1)


def _extent(
    totals: Array, masses: Array, rounding: Array, value: Array, is_law: bool, fewest: int
) -> tuple:
    """Which rows are in the window, whether it is an atom, its half-width, and its gap."""
    is_possible, gaps = masses > 0, totals - value
    hits = is_possible & (jnp.abs(gaps) <= rounding)
    is_atom = is_possible if is_law else _in_atoms(totals, masses, rounding)
    on_atom = (hits & is_atom).any()
    gaps = jnp.where(hits, 0.0, gaps)
    below, above = (jnp.where(is_possible & (x >= 0), x, jnp.inf) for x in (-gaps, gaps))
    # An atom's rows say nothing of the totals beside it, and the means often jump or bend there.
    # So the window ends at the next atoms, unless there is little else.
    ends = [jnp.where(is_atom, side, jnp.inf).min() for side in (below, above)]
    is_between = is_possible & ~is_atom & (-gaps < ends[0]) & (gaps < ends[1])
    counts = jnp.where(is_between.sum() >= FEWEST_ROWS, is_between, is_possible)
    sizes = jnp.where(counts, jnp.abs(gaps), jnp.inf)
    lesser = jnp.minimum((counts & (gaps < 0)).sum(), (counts & (gaps > 0)).sum())
    rows = jnp.maximum(_WINDOW_FACTOR * lesser**_WINDOW_POWER, fewest).astype(jnp.int32)
    furthest = jnp.sort(sizes)[jnp.minimum(rows, counts.sum() - 1)]
    second = jnp.where(jnp.abs(gaps - gaps[sizes.argmin()]) > 2 * rounding, sizes, jnp.inf).min()
    width = jnp.where(on_atom, 1.0, jnp.maximum(furthest, _ROOM * second))
    inside = jnp.where(on_atom, hits, sizes < width)
    return inside, on_atom, width, below.min() + above.min()


def _in_atoms(totals: Array, masses: Array, rounding: Array) -> Array:
    """Whether each row's total is an atom: shared by many rows, or of a large probability."""
    keys = jnp.where(masses > 0, totals, jnp.inf)
    order = jnp.argsort(keys)
    keys, slack = keys[order], jnp.broadcast_to(rounding, keys.shape)[order]
    reached = jnp.pad(jnp.cumsum(masses[order]), (1, 0))
    first, last = rank(keys, keys - slack, "left"), rank(keys, keys + slack, "right")
    is_likely = (reached[last] - reached[first]) * FEWEST_ROWS >= reached[-1]
    return jnp.zeros(len(keys), bool).at[order].set((last - first >= FEWEST_ROWS) | is_likely)
