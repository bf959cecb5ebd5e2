"""The wrapper of every public computation: traced once, and never silently wrong."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.numerics.execution.cpython import unhindered
from jaxrisk.numerics.execution.policy import HASTY_OPTIONS, Program, xla_knows
from jaxrisk.numerics.execution.transformations import call_under_transformations
from jaxrisk.numerics.failure import failure_in, following
from jaxrisk.numerics.parameters import is_traced, is_valid, raise_if_invalid, with_hook
from jaxrisk.numerics.precision import as_float, float_type, with_nan_for_missing

F = TypeVar("F", bound=Callable[..., Any])


class AccuracyError(ArithmeticError):
    """No number is given, since none could be trusted. The message says why, and what to try."""


def nan_unless(condition: Array, tree: Any) -> Any:
    """NaN where `condition` fails. A product, so that gradients become NaN too."""
    return jax.tree.map(lambda leaf: leaf * jnp.where(condition, 1.0, jnp.nan), tree)


def compiled(*static: str, raises: bool = False, tables: bool = True) -> Callable[[F], F]:
    """Make a `Program` of a function of models and arrays; arguments in `static` are constants.

    An invalid parameter gives NaN under a transformation and an error in a plain call. With
    `raises`, any other NaN in a plain call is an `AccuracyError`. With `tables`, a margin that is
    itself the result of a long computation is tabulated first, and a model of many parts stacks
    them, so that the function does not see the caller's own leaves.
    """

    def decorate(function: F) -> F:
        signature = inspect.signature(function)

        def body(constants: tuple[tuple[str, Any], ...], dynamic: dict[str, Any]) -> Any:
            dynamic = jax.tree.map(_to_working_precision, dynamic)
            valid = is_valid(dynamic)
            dynamic = with_hook(dynamic, "_with_tables") if tables else dynamic
            result = function(**dynamic, **dict(constants))
            return nan_unless(valid, _explained_by_tables(result, dynamic)), valid

        body.__name__ = function.__name__
        program = Program(unhindered(body), static=1)

        @functools.wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            bound = signature.bind(*args, **kwargs)
            bound.apply_defaults()
            constants = tuple((name, bound.arguments.pop(name)) for name in static)
            given = {name: _as_argument(value) for name, value in bound.arguments.items()}
            run = functools.partial(call_under_transformations, program, constants)
            prepared = with_hook(given, "_stacked") if tables else given
            result, valid = _with_automatic_axes(run, with_hook(prepared, "_prepared_for_call"))
            if not is_traced(result, valid, prepared):
                if not valid:
                    raise_if_invalid(given)
                if raises and (cause := failure_in(result)):
                    name = function.__name__.lstrip("_")
                    raise AccuracyError(f"{name} has no trustworthy value: {cause.value}")
            return result

        return cast(F, call)

    return decorate


def _explained_by_tables(result: Any, models: Any) -> Any:
    """A table that failed is the cause of any NaN, whatever became of its own on the way."""
    for node in jax.tree.leaves(models, is_leaf=lambda node: hasattr(node, "_status")):
        if hasattr(node, "_status"):
            result = jax.tree.map(functools.partial(_blamed_on, node._status()), result)
    return result


def _blamed_on(cause: Any, figure: Any) -> Any:
    return jnp.where(jnp.isnan(figure), following(cause, figure), figure)


def _with_automatic_axes(run: Callable[[Any], Any], given: Any) -> Any:
    """Under a mesh with explicit axes, as from `jax.make_mesh`, XLA still places the work."""
    mesh = jax.sharding.get_abstract_mesh()
    for leaf in jax.tree.leaves(given) if mesh.empty and jax.device_count() > 1 else ():
        if isinstance(leaf, jax.Array) and not (own := jax.typeof(leaf).sharding.mesh).empty:
            mesh = own
    if not mesh.explicit_axes:
        return run(given)
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(run, out_sharding=jax.sharding.PartitionSpec())(given)


def can_hurry() -> bool:
    """Whether this is a CPU whose compiler knows `HASTY_OPTIONS`, for a `jit` that runs once."""
    return jax.default_backend() == "cpu" and all(map(xla_knows, HASTY_OPTIONS))


def _as_argument(value: Any) -> Any:
    """Numbers, lists of numbers and array-likes as float arrays; models and keys as they are."""
    if isinstance(value, list | tuple) and type(value) in (list, tuple):
        numeric = all(np.isscalar(leaf) or hasattr(leaf, "shape") for leaf in _flatten(value))
        return as_float(value) if numeric else value
    if isinstance(value, jax.Array):
        return value if is_key(value) else as_float(value)
    if np.isscalar(value) or hasattr(value, "__array__"):
        return as_float(np.asarray(with_nan_for_missing(value), dtype=float))
    return value


def _flatten(nested: list | tuple) -> list:
    return jax.tree.leaves(nested, is_leaf=lambda node: not isinstance(node, list | tuple))


def is_key(array: Array) -> bool:
    raw = array.dtype == jnp.uint32 and array.shape == (2,)
    return raw or jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)


def _to_working_precision(leaf: Array) -> Array:
    return leaf if is_key(leaf) else leaf.astype(float_type())
