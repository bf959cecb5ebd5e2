"""How an aggregate is computed."""

import operator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.numerics.compiled import is_key
from jaxrisk.numerics.parameters import Model
from jaxrisk.numerics.precision import as_float
from jaxrisk.numerics.quadrature import DEFAULT_NODES

_FEWEST_POINTS, _MOST_POINTS = 2**10, 2**26
_FEWEST_NODES, _MOST_NODES = 33, 4097


def _count(owner: str, name: str, value: Any, least: int, most: int) -> int:
    try:
        count = operator.index(value)
    except TypeError:
        raise TypeError(f"{owner}: {name} must be a whole number, got {value!r}") from None
    if not least <= count <= most:
        raise ValueError(f"{owner}: {name} must lie in [{least}, {most}], got {count}")
    return count


class Quadrature(Model):
    """Adaptive quadrature for two risks, with `nodes` per panel (raised to 4k + 1, from 33).

    Panels are halved until the error is small, so `nodes` changes the speed more than the result.
    """

    nodes: int = eqx.field(static=True)

    def __init__(self, nodes: int = DEFAULT_NODES) -> None:
        nodes = max(_count("Quadrature", "nodes", nodes, 1, _MOST_NODES), _FEWEST_NODES)
        self.nodes = (nodes + 2) // 4 * 4 + 1


class QMC(Model):
    """Importance-sampled Sobol points for any number of risks.

    `points` is rounded up to a power of two. `key` picks the scramble; the default is key 0.
    """

    points: int = eqx.field(static=True)
    # The key in 16-bit pieces: `jax.grad` of a model needs every leaf to be a float.
    _key_parts: Array
    _smoothing: Array

    def __init__(self, points: int = 2**18, key: Array | None = None) -> None:
        points = _count("QMC", "points", points, 1, _MOST_POINTS)
        self.points = max(1 << (points - 1).bit_length(), _FEWEST_POINTS)
        if key is None:
            words: Any = np.zeros(2, np.uint32)
        elif isinstance(key, Array) and is_key(key) and jax.random.key_data(key).ndim == 1:
            words = jax.random.key_data(key)[-2:]
        else:
            raise TypeError(f"QMC: key must be one key from jax.random.key, got {key!r}")
        self._key_parts = as_float(
            (np if key is None else jnp).stack([words >> 16, words & 0xFFFF])
        )
        self._smoothing = as_float(1.0)

    @property
    def key(self) -> Array:
        """The key that picks the scramble."""
        high, low = jnp.round(lax.stop_gradient(self._key_parts)).astype(jnp.uint32)
        return jax.random.wrap_key_data((high << 16) | low, impl="threefry2x32")
