"""A hint that halves the time XLA takes to compile a special function for a CPU."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax

try:
    from jax.experimental.scheduling_groups import xla_metadata_call
except ImportError:  # only a hint, so a JAX that has moved it loses nothing but time
    xla_metadata_call = None  # type: ignore[assignment]

F = TypeVar("F", bound=Callable[..., Any])

_MOST_POINTS = 4096  # beyond this, running on several threads is worth more


def one_kernel(function: F) -> F:
    """`function`, compiled as one kernel instead of one per fusion, if it has few points.

    This is how XLA marks small loops itself. Use it only on elementwise work and loops of it that
    reverse mode never sees.
    """

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        points = max(leaf.size for leaf in jax.tree.leaves(args))
        if xla_metadata_call is None or points > _MOST_POINTS:
            return function(*args)
        return xla_metadata_call(xla_cpu_small_call="true", inlineable="false")(function)(*args)

    return cast(F, call)
