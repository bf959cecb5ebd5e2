"""A smooth function of a normal score as polynomial pieces, for where its own value is dear."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrisk.numerics.clamps import clamp
from jaxrisk.numerics.precision import by_precision, float_type
from jaxrisk.numerics.special.elementary import computed_once

_PIECES, _TERMS = 40, 8
_EVEN_WITHIN = 2.0  # beyond this score the pieces grow, as its square root


def _reach() -> float:
    """About the score of `deepest_tail`."""
    return by_precision(16.0, 7.5)


def _unit() -> float:
    """The width of a piece, in the coordinate in which all are equal."""
    return _reach() / (_reach() ** 2 + _EVEN_WITHIN**2) ** 0.25 / (_PIECES / 2)


@functools.cache
def _grid(unit: float) -> tuple[np.ndarray, np.ndarray]:
    """Scores at the Chebyshev points of each piece, and the map from values there to powers."""
    within = np.cos(np.pi * (np.arange(_TERMS) + 0.5) / _TERMS)
    even = unit * (np.arange(_PIECES)[:, None] - _PIECES / 2 + (1 + within) / 2)
    scores = even * np.sqrt(even**2 / 2 + np.sqrt(even**4 / 4 + _EVEN_WITHIN**2))
    return scores, np.linalg.inv(np.vander(within)).T


class ScoreTable(NamedTuple):
    """Differentiable to any order, in the score and in whatever the function depends on."""

    coefficients: Array  # (pieces, terms), highest power first
    origin: Array

    @staticmethod
    def of(function: Callable[[Array], Array], origin: ArrayLike = 0.0) -> "ScoreTable":
        """Two pieces meet at `origin`, so it may be a kink. A piece that overflows gives NaN."""
        scores, to_powers = (jnp.asarray(part, float_type()) for part in _grid(_unit()))
        origin = lax.stop_gradient(jnp.asarray(origin, float_type()))
        values = function(origin + scores)
        finite = jnp.isfinite(values).all(-1, keepdims=True)
        values = jnp.where(finite, values, 0.0)
        powers = jnp.matmul(values - values[:, :1], to_powers, precision="highest")
        powers += values[:, :1] * (np.arange(_TERMS) == _TERMS - 1)
        return ScoreTable(jnp.where(finite, powers, jnp.nan), origin)

    def __call__(self, score: Array) -> Array:
        score = clamp(score - self.origin, -_reach(), _reach())
        place = score * lax.rsqrt(jnp.sqrt(score * score + _EVEN_WITHIN**2)) / _unit() + _PIECES / 2
        piece = jnp.minimum(lax.stop_gradient(place).astype(jnp.int32), _PIECES - 1)
        within = 2 * (place - piece) - 1
        terms = self.coefficients.T.at[:, piece].get(mode="clip", wrap_negative_indices=False)
        value = functools.reduce(lambda total, term: total * within + term, jnp.unstack(terms))
        return computed_once(value)
