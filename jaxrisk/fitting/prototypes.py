"""Some valid member of a family, from which to read how its models are built."""

import inspect
import math
from collections.abc import Mapping
from typing import Any

import jax

from jaxrisk.fitting.parameters.parameterisation import Fixed, parameter_names
from jaxrisk.numerics.parameters import Model, Range


def prototype(family: Any, given: Mapping[str, Any] | None = None, **options: Any) -> Any:
    wanted = inspect.signature(family.__init__).parameters
    needed = {name for name, p in list(wanted.items())[1:] if p.default is p.empty}
    if not needed <= set(family._ranges) or {"data", "values"} & needed:
        name = family.__name__
        raise TypeError(
            f"the class {name} does not say enough to be fitted; pass a model, {name}(...), "
            "which then gives the structure and the starting values"
        )
    values = {name: _inside(allowed) for name, allowed in family._ranges.items()}
    with jax.core.eval_context():
        return family(**{**values, **(given or {})}, **options)


def _inside(allowed: Range) -> float:
    if math.isinf(allowed.low):
        return min(0.5, allowed.high - 1)
    return allowed.low + (1.0 if math.isinf(allowed.high) else 0.6 * (allowed.high - allowed.low))


def names_in(family: Any) -> list[str]:
    return parameter_names(family) if isinstance(family, Model) else list(family._ranges)


def require_values(family: type, fixed: Fixed) -> None:
    for name, value in fixed.items():
        if value is None:
            raise ValueError(
                f"fixed needs a value for {name}, as in {{{name!r}: 1.0}}, because the class "
                f"{family.__name__} has none"
            )
