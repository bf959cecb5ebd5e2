"""Batches: of models that are alike, and of an expensive function's points in bounded memory."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.numerics.loops import map_over
from jaxrisk.numerics.parameters import is_traced


def stacked(models: Sequence[Any]) -> Any:
    """Pytrees of one structure as one, with a new first axis on each leaf."""

    def stack(*leaves: Array) -> Array:
        return jnp.stack(leaves) if is_traced(leaves) else jax.device_put(np.stack(leaves))

    return jax.tree.map(stack, *models)


def elementwise(function: Callable[..., Any], *arguments: Any, batch: int = 256) -> Any:
    """`function` on each element of pytrees of broadcastable arrays, `batch` at a time."""
    shape = jnp.broadcast_shapes(*(jnp.shape(leaf) for leaf in jax.tree.leaves(arguments)))
    if not shape:
        return function(*arguments)
    flat = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape).ravel(), arguments)
    size = jax.tree.leaves(flat)[0].size
    if size <= batch:
        results = jax.vmap(function)(*flat)
    elif batch == 1:
        results = map_over(lambda one: function(*one), flat)
    else:  # padded, because a remainder would be compiled a second time

        def in_batches(leaf: Array) -> Array:
            return jnp.pad(leaf, (0, -size % batch), mode="edge").reshape(-1, batch)

        results = map_over(lambda some: jax.vmap(function)(*some), jax.tree.map(in_batches, flat))
        results = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), results)
    return jax.tree.map(lambda leaf: leaf[:size].reshape(shape + leaf.shape[1:]), results)
