"""The wrapper of every public computation: compiled once, and never silently wrong."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.numerics.parameters import is_traced, is_valid, raise_if_invalid
from jaxrisk.numerics.precision import as_float, float_type

F = TypeVar("F", bound=Callable[..., Any])

# These compile four times faster and run a few times slower, which suits a call of milliseconds.
HASTY_OPTIONS = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}
_MOST_IN_HASTE = 32


class AccuracyError(ArithmeticError):
    """A root or an integral did not reach its accuracy, so no number is given."""


def nan_unless(condition: Array, tree: Any) -> Any:
    """NaN where `condition` fails. A product, so that gradients become NaN too."""
    return jax.tree.map(lambda leaf: leaf * jnp.where(condition, 1.0, jnp.nan), tree)


def compiled(*static: str, raises: bool = False) -> Callable[[F], F]:
    """Compile a function of models and arrays, the arguments named in `static` being constants.

    An invalid parameter gives NaN under a transformation and an error in a plain call. With
    `raises`, any other NaN in a plain call is an `AccuracyError`.
    """

    def decorate(function: F) -> F:
        signature = inspect.signature(function)

        def body(dynamic: dict[str, Any], constants: tuple[tuple[str, Any], ...]) -> Any:
            dynamic = jax.tree.map(_to_working_precision, dynamic)
            valid = is_valid(dynamic)
            return nan_unless(valid, function(**dynamic, **dict(constants))), valid

        optimised = jax.jit(body, static_argnums=1)
        hasty = jax.jit(body, static_argnums=1, compiler_options=HASTY_OPTIONS)

        @functools.wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            bound = signature.bind(*args, **kwargs)
            bound.apply_defaults()
            constants = tuple((name, bound.arguments.pop(name)) for name in static)
            given = {name: _as_argument(value) for name, value in bound.arguments.items()}
            dynamic, slow_to_compile = _specialised(given)
            in_haste = slow_to_compile and _is_small_plain_call(dynamic, constants)
            result, valid = (hasty if in_haste else optimised)(dynamic, constants)
            if not is_traced(result, valid, given):
                if not valid:
                    raise_if_invalid(given)
                if raises and any(np.isnan(leaf).any() for leaf in jax.tree.leaves(result)):
                    raise AccuracyError(
                        f"{function.__name__.lstrip('_')} has no trustworthy value for this model: "
                        "a root or an integral did not converge, or the quantity is undefined"
                    )
            return result

        return cast(F, call)

    return decorate


def _specialised(tree: Any) -> tuple[Any, bool]:
    """Let models drop what their known parameters do not need; say if they compile slowly."""
    nodes, structure = jax.tree.flatten(tree, is_leaf=lambda node: hasattr(node, "_specialised"))
    able = [node for node in nodes if hasattr(node, "_specialised")]
    if not able:
        return tree, False
    nodes = [node._specialised() if hasattr(node, "_specialised") else node for node in nodes]
    return jax.tree.unflatten(structure, nodes), all(
        node._compiles_longer_than_it_runs for node in able
    )


def _is_small_plain_call(dynamic: Any, constants: tuple[tuple[str, Any], ...]) -> bool:
    sizes = [leaf.size for leaf in jax.tree.leaves(dynamic)]
    sizes += [value for _, value in constants if isinstance(value, int)]
    # JAX takes compiler options only outside every trace; a new array tells if one is open.
    return max(sizes) <= _MOST_IN_HASTE and not is_traced(dynamic, jnp.zeros(1)) and can_hurry()


@functools.cache
def can_hurry() -> bool:
    """Whether this is a CPU whose compiler still knows the options."""
    try:
        jax.jit(jnp.negative, compiler_options=HASTY_OPTIONS)(1.0)
    except jax.errors.JaxRuntimeError:
        return False
    return jax.default_backend() == "cpu"


def _as_argument(value: Any) -> Any:
    """Numbers, lists of numbers and array-likes as float arrays; models and keys as they are."""
    if isinstance(value, list | tuple) and type(value) in (list, tuple):
        numeric = all(np.isscalar(leaf) or hasattr(leaf, "shape") for leaf in _flatten(value))
        return as_float(value) if numeric else value
    if isinstance(value, jax.Array):
        return value if is_key(value) else as_float(value)
    if np.isscalar(value) or hasattr(value, "__array__"):
        return as_float(np.asarray(value, dtype=float))
    return value


def _flatten(nested: list | tuple) -> list:
    return jax.tree.leaves(nested, is_leaf=lambda node: not isinstance(node, list | tuple))


def is_key(array: Array) -> bool:
    raw = array.dtype == jnp.uint32 and array.shape == (2,)
    return raw or jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)


def _to_working_precision(leaf: Array) -> Array:
    return leaf if is_key(leaf) else leaf.astype(float_type())
