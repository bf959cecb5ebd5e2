"""Loops whose second derivatives are right.

Reverse mode drops the custom derivative rules in the body of a plain `lax.scan`, and a second
derivative then goes through the bit tricks of `log`, which have none. A checkpoint keeps the rules.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax


def scan(body: Callable[[Any, Any], Any], start: Any, steps: Any = None, **options: Any) -> Any:
    """As `lax.scan`."""
    return lax.scan(jax.checkpoint(body, prevent_cse=False), start, steps, **options)


def map_over(function: Callable[[Any], Any], steps: Any) -> Any:
    """As `lax.map`."""
    return scan(lambda _, step: (None, function(step)), None, steps)[1]
