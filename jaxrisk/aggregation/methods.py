"""How an aggregate is computed."""

import functools
import math
import operator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.aggregation.engine import Engine, Method
from jaxrisk.aggregation.outcomes import OutcomeEngine, rectangles
from jaxrisk.aggregation.quadrature.engine import QuadratureEngine
from jaxrisk.aggregation.sampling.engine import SampledEngine
from jaxrisk.numerics.compiled import is_key
from jaxrisk.numerics.parameters import with_hook
from jaxrisk.numerics.precision import as_float
from jaxrisk.numerics.quadrature import DEFAULT_NODES

_FEWEST_POINTS, _MOST_POINTS = 2**10, 2**26
_MOST_PAIRS = 2**22
_FEWEST_NODES, _MOST_NODES = 33, 4097
_MOST_VALUES_RERUN, _FEWEST_POINTS_RERUN, _MOST_THINNING = 2**15, 2**11, 16


def _count(owner: str, name: str, value: Any, least: int, most: int) -> int:
    try:
        count = operator.index(value)
    except TypeError:
        raise TypeError(f"{owner}: {name} must be a whole number, got {value!r}") from None
    if not least <= count <= most:
        raise ValueError(f"{owner}: {name} must lie in [{least}, {most}], got {count}")
    return count


class Quadrature(Method):
    """Adaptive quadrature for two risks, with `nodes` per panel (raised to 4k + 1, from 33).

    Panels are halved until the error is small, so `nodes` changes the speed more than the result.

    Example:
        rk.Quadrature(nodes=100).nodes  # 101
    """

    nodes: int = eqx.field(static=True)

    def __init__(self, nodes: int = DEFAULT_NODES) -> None:
        nodes = max(_count("Quadrature", "nodes", nodes, 1, _MOST_NODES), _FEWEST_NODES)
        self.nodes = (nodes + 2) // 4 * 4 + 1

    def _engine(self, total: Any) -> Engine:
        """Two risks with atoms and nothing else have their rectangles added up."""
        if all(margin._is_discrete for margin in total.joint.margins):
            pairs = math.prod(jax.eval_shape(type(m)._knots, m).size for m in total.joint.margins)
            if pairs <= _MOST_PAIRS:
                return OutcomeEngine(total, *rectangles(total.joint, total.weights))
        return QuadratureEngine(total)

    def _check(self, joint: Any) -> None:
        if joint.dim != 2:
            raise ValueError(f"Sum: Quadrature adds two risks, got {joint.dim}; use QMC")
        for name, margin in zip(joint.names, joint.margins, strict=True):
            if margin._has_unlisted_atoms():
                raise ValueError(
                    f"Sum: {name} is a count with too many values for quadrature; pass "
                    "method=QMC(), or --points to the command"
                )

    def _prepared(self, total: Any) -> Any:
        return with_hook(total, "_for_quadrature")

    def _description(self) -> str:
        return "adaptive quadrature, without simulation"

    def _settings(self) -> dict[str, Any]:
        return {"nodes": self.nodes}

    def _variant(self, index: Any) -> Method:
        return Quadrature(min(2 * self.nodes, _MOST_NODES))


class QMC(Method):
    """Importance-sampled Sobol points for any number of risks.

    `points` is rounded up to a power of two. `key` picks the scramble; the default is key 0.

    Example:
        rk.QMC(50_000, jax.random.key(1)).points  # 65536
    """

    points: int = eqx.field(static=True)
    # The key in 16-bit pieces: `jax.grad` of a model needs every leaf to be a float.
    _key_parts: Array
    _smoothing: Array
    _is_random = True

    def __init__(self, points: int = 2**18, key: Array | None = None) -> None:
        points = _count("QMC", "points", points, 1, _MOST_POINTS)
        self.points = max(1 << (points - 1).bit_length(), _FEWEST_POINTS)
        if key is None:
            words: Any = np.zeros(2, np.uint32)
        elif isinstance(key, Array) and is_key(key) and jax.random.key_data(key).ndim == 1:
            words = jax.random.key_data(key)[-2:]
        else:
            raise TypeError(f"QMC: key must be one key from jax.random.key, got {key!r}")
        xp: Any = np if key is None else jnp
        self._key_parts = as_float(xp.stack([words >> 16, words & 0xFFFF]))
        self._smoothing = as_float(1.0)

    @property
    def key(self) -> Array:
        """The key that picks the scramble."""
        high, low = jnp.round(lax.stop_gradient(self._key_parts)).astype(jnp.uint32)
        return jax.random.wrap_key_data((high << 16) | low, impl="threefry2x32")

    def _engine(self, total: Any) -> Engine:
        return SampledEngine(total)

    def _description(self) -> str:
        return f"importance-sampled quasi-Monte Carlo with {self.points:,} points"

    def _settings(self) -> dict[str, Any]:
        return {"points": self.points, "key": np.asarray(jax.random.key_data(self.key)).tolist()}

    @classmethod
    def _from_settings(cls, settings: dict[str, Any]) -> Method:
        words = settings.get("key", [0, 0])
        fits = isinstance(words, list) and all(type(w) is int and 0 <= w < 2**32 for w in words)
        if not fits or len(words) != 2:
            raise ValueError(f"key must be two whole numbers below 2^32, got {words!r:.60}")
        key = jax.random.wrap_key_data(jnp.asarray(np.uint32(words)), impl="threefry2x32")
        return cls(**settings | {"key": key})

    def _variant(self, index: Any) -> Method:
        """A narrower kernel for index 0, and a fresh scramble for any other."""
        fresh = QMC(self.points, jax.random.fold_in(self.key, index))
        narrower = eqx.tree_at(lambda method: method._smoothing, self, as_float(0.5))
        return jax.tree.map(functools.partial(jnp.where, index == 0), narrower, fresh)

    def _thinning(self, risks: int) -> int:
        factor = min(max(self.points // _FEWEST_POINTS_RERUN, 1), _MOST_THINNING)
        return factor if self.points * risks > _MOST_VALUES_RERUN else 1

    def _thinned(self, factor: int) -> Method:
        """Sobol points beat the square root, so an error scaled down by it is overstated."""
        fewer = jax.tree.structure(QMC(self.points // factor))
        return jax.tree.unflatten(fewer, jax.tree.leaves(self))
