"""What evaluates one equation of a traced program: a NumPy rule if one knows it, or else XLA."""

import functools
import inspect
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn

from jaxrisk.numerics.execution.arithmetic import ELEMENTWISE, Function, Rule
from jaxrisk.numerics.execution.arrays import ARRAYS
from jaxrisk.numerics.execution.indexing import INDEXING

RULES: dict[str, Rule] = ELEMENTWISE | ARRAYS | INDEXING

_TYPES = frozenset(map(np.dtype, "?bhiqBHIQfd"))
# A parameter of these that is None, or that names no device, asks for nothing.
_OPTIONAL = frozenset({"accuracy", "out_dtype", "sharding", "out_sharding"})


def is_numpy_type(aval: Any) -> bool:
    return getattr(aval, "dtype", None) in _TYPES


def parameters_of(equation: JaxprEqn) -> dict[str, Any]:
    """Those that ask for something."""
    return {
        name: value
        for name, value in equation.params.items()
        if name not in _OPTIONAL
        or not (value is None or (hasattr(value, "mesh") and value.mesh.empty))
    }


def apply_rule(rules: Iterable[Rule], equation: JaxprEqn, *first: Any) -> Function | None:
    """What the rule gives that takes just the equation's parameters, if there is one."""
    for rule in rules:
        if (parameters := parameters_of(equation)).keys() == _keywords(rule):
            return rule(*first, **parameters)
    return None


@functools.cache
def _keywords(rule: Rule) -> set[str]:
    parameters = inspect.signature(rule).parameters.values()
    return {each.name for each in parameters if each.kind is each.KEYWORD_ONLY}


def by_numpy(equation: JaxprEqn) -> Function | None:
    rule, types = RULES.get(equation.primitive.name), [atom.aval for atom in equation.invars]
    if not (rule and all(map(is_numpy_type, [*types, *(v.aval for v in equation.outvars)]))):
        return None
    return apply_rule([rule], equation, types)


def by_xla(equation: JaxprEqn) -> Function:
    primitive, types = equation.primitive, [atom.aval for atom in equation.outvars]
    context = equation.ctx

    def evaluate(*operands: Any) -> Any:
        with context.manager:
            results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
        if primitive.multiple_results:
            return list(map(on_host, results, types))
        return on_host(results, types[0])

    return evaluate


def on_host(value: Any, aval: Any) -> Any:
    """As the rules take it. Keys and other types that they do not know stay with JAX."""
    if not is_numpy_type(aval):
        return value
    return flushed(np.asarray(value, aval.dtype)[()])


def flushed(value: Any) -> Any:
    """With zero in place of a subnormal number, as XLA has on a CPU."""
    if isinstance(value, jax.Array) or value.dtype.kind != "f":
        return value
    small = np.abs(value) < np.finfo(value.dtype).tiny
    return np.where(small, np.copysign(0, value), value)[()] if small.any() else value
