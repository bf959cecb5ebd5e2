"""Applying an expensive scalar function to an array in bounded memory."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax


def elementwise(function: Callable[..., Any], *arguments: Any, batch: int = 256) -> Any:
    """`function` on each element of pytrees of broadcastable arrays, `batch` at a time."""
    shape = jnp.broadcast_shapes(*(jnp.shape(leaf) for leaf in jax.tree.leaves(arguments)))
    if not shape:
        return function(*arguments)
    flat = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape).ravel(), arguments)
    size = jax.tree.leaves(flat)[0].size
    if batch == 1:
        results = lax.map(lambda one: function(*one), flat)
    elif size <= batch:
        results = jax.vmap(function)(*flat)
    else:  # padded, because a remainder would be compiled a second time
        padded = jax.tree.map(lambda leaf: jnp.pad(leaf, (0, -size % batch), mode="edge"), flat)
        results = lax.map(lambda one: function(*one), padded, batch_size=batch)
    return jax.tree.map(lambda leaf: leaf[:size].reshape(shape + leaf.shape[1:]), results)
