"""`grad` and `vmap` at known values, as plain calls of the transformed program.

JAX would compile it at once, and for a gradient twice: the way forwards and the way back.
"""

import functools
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.custom_batching import custom_vmap

from jaxrisk.numerics.autodiff import jacobian_of, pushed
from jaxrisk.numerics.execution.collector import collector_paused
from jaxrisk.numerics.execution.policy import Program, is_closed, may_interpret

_MOST_PASSES = 16  # rows or columns of a Jacobian


def call_under_transformations(program: Program, *args: Any) -> Any:
    """`program(*args)` as JAX arrays, for a program that returns (figures, anything else)."""
    constants = args[: program.static]
    leaves, structure = jax.tree.flatten(args[program.static :])
    moving = tuple(i for i, leaf in enumerate(leaves) if isinstance(leaf, jax.core.Tracer))
    if not moving:
        results = program.unoptimised(*args)
        return program.jitted(*args) if results is None else jax.device_put(results)
    if may_interpret([*map(_all_lanes, leaves)]):
        return _in_lanes(program, constants, structure, leaves)
    known = [getattr(leaf, "primal", leaf) for leaf in leaves]
    # Values that belong to two derivatives would need a mixed second one.
    traces = {id(getattr(leaves[i], "_trace", leaves[i])) for i in moving}
    if len(traces) == 1 and may_interpret(known):
        with jax.core.eval_context(), collector_paused:
            results = _linearised(program, constants, structure, moving, known)
        if results is not None:
            jacobian, (figures, rest) = jax.device_put(results)
            return _moving_with([leaves[i] for i in moving], figures, jacobian), rest
    return program.jitted(*args)


def _all_lanes(leaf: Any) -> Any:
    """The array behind a value of `vmap`; anything else as it is."""
    while isinstance(leaf, jax.core.Tracer) and hasattr(leaf, "batch_dim"):
        leaf = getattr(leaf, "val")  # noqa: B009
    return leaf


def _in_lanes(program: Program, constants: tuple, structure: Any, leaves: list) -> Any:
    @custom_vmap
    def call(*leaves: Any) -> Any:
        return program.jitted(*constants, *jax.tree.unflatten(structure, leaves))

    @call.def_vmap
    def all_at_once(size: int, batched: list[bool], *leaves: Any) -> tuple[Any, Any]:
        axes = tuple(0 if each else None for each in batched)
        results = call_under_transformations(_mapped, program, constants, structure, axes, *leaves)
        return results, jax.tree.map(lambda _: True, results)

    arguments = jax.tree.unflatten(structure, leaves)
    with collector_paused:
        if is_closed(program.jitted.trace(*constants, *arguments), len(leaves)):
            return call(*leaves)
    return program.jitted(*constants, *arguments)


@functools.partial(Program, static=4)
def _mapped(program: Program, constants: tuple, structure: Any, axes: tuple, *leaves: Any) -> Any:
    def one(*leaves: Any) -> Any:
        return program.jitted(*constants, *jax.tree.unflatten(structure, leaves))

    return jax.vmap(one, axes)(*leaves)


def _linearised(
    program: Program, constants: tuple, structure: Any, moving: tuple, known: list
) -> Any:
    traced = program.jitted.trace(*constants, *jax.tree.unflatten(structure, known))
    rows = sum(figure.size for figure in jax.tree.leaves(traced.out_info[0]))
    columns = sum(np.size(known[i]) for i in moving)
    if not is_closed(traced, len(known)) or not 0 < min(rows, columns) <= _MOST_PASSES:
        return None
    backwards = rows <= min(4 * columns, _MOST_PASSES)
    return _jacobian.unoptimised(program, constants, structure, moving, backwards, known)


@functools.partial(Program, static=5)
def _jacobian(
    program: Program, constants: tuple, structure: Any, moving: tuple, backwards: bool, leaves: list
) -> Any:
    def figures(values: list[Array]) -> tuple[Any, Any]:
        changed = dict(zip(moving, values, strict=True))
        arguments = [changed.get(index, leaf) for index, leaf in enumerate(leaves)]
        results = program.jitted(*constants, *jax.tree.unflatten(structure, arguments))
        return results[0], results

    values = [leaves[index] for index in moving]
    if not backwards:
        return jax.jacfwd(figures, has_aux=True)(values)
    value, pull, results = jax.vjp(figures, values, has_aux=True)
    return jacobian_of(value, pull), results


@jax.custom_jvp
def _moving_with(inputs: list[Array], figures: Any, jacobian: Any) -> Any:
    return figures


@_moving_with.defjvp
def _along_jacobian(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    _, figures, jacobian = primals
    return figures, _pushed(figures, jacobian, tangents[0])


_pushed = jax.jit(pushed)
