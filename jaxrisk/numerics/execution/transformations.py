"""`grad` and `vmap` at known values, as plain calls of the transformed program.

JAX would compile it at once, and for a gradient twice: the way forwards and the way back.
"""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.custom_batching import custom_vmap

from jaxrisk.numerics.autodiff import jacobian_of, pushed
from jaxrisk.numerics.execution.cpython import unhindered
from jaxrisk.numerics.execution.policy import Program, is_closed, may_interpret

_MOST_PASSES = 16  # rows or columns of a Jacobian


def call_under_transformations(program: Program, *args: Any) -> Any:
    """`program(*args)` as JAX arrays, for a program that returns (figures, anything else)."""
    leaves, structure = jax.tree.flatten(args[program.static :])
    moving = tuple(i for i, leaf in enumerate(leaves) if isinstance(leaf, jax.core.Tracer))
    if not moving:
        results = program.unoptimised(*args)
        return program.jitted(*args) if results is None else jax.device_put(results)
    call = _Call(program, args[: program.static], structure)
    if may_interpret([*map(_all_lanes, leaves)]):
        return _in_lanes(call, leaves)
    known = [getattr(leaf, "primal", leaf) for leaf in leaves]
    # Values that belong to two derivatives would need a mixed second one.
    traces = {id(getattr(leaves[i], "_trace", leaves[i])) for i in moving}
    if len(traces) == 1 and may_interpret(known):
        with jax.core.eval_context():
            results = _linearised(call, moving, known)
        if results is not None:
            jacobian, (figures, rest) = jax.device_put(results)
            return _moving_with([leaves[i] for i in moving], figures, jacobian), rest
    return program.jitted(*args)


class _Call(NamedTuple):
    """A program with its constants, as a function of the leaves of its other arguments."""

    program: Program
    constants: tuple
    structure: Any

    def __call__(self, *leaves: Any) -> Any:
        return self.program.jitted(*self.constants, *self.structure.unflatten(leaves))

    def traced(self, leaves: list) -> Any:
        return self.program.jitted.trace(*self.constants, *self.structure.unflatten(leaves))


def _all_lanes(leaf: Any) -> Any:
    """The array behind a value of `vmap`; anything else as it is."""
    while isinstance(leaf, jax.core.Tracer) and hasattr(leaf, "batch_dim"):
        leaf = getattr(leaf, "val")  # noqa: B009
    return leaf


@unhindered
def _in_lanes(call: _Call, leaves: list) -> Any:
    each_lane = custom_vmap(lambda *leaves: call(*leaves))

    @each_lane.def_vmap
    def all_at_once(size: int, batched: list[bool], *leaves: Any) -> tuple[Any, Any]:
        axes = tuple(0 if each else None for each in batched)
        results = call_under_transformations(_mapped, call, axes, *leaves)
        return results, jax.tree.map(lambda _: True, results)

    return (each_lane if is_closed(call.traced(leaves), len(leaves)) else call)(*leaves)


@functools.partial(Program, static=2)
def _mapped(call: _Call, axes: tuple, *leaves: Any) -> Any:
    return jax.vmap(call.__call__, axes)(*leaves)


@unhindered
def _linearised(call: _Call, moving: tuple, known: list) -> Any:
    traced = call.traced(known)
    rows = sum(figure.size for figure in jax.tree.leaves(traced.out_info[0]))
    columns = sum(np.size(known[i]) for i in moving)
    if not is_closed(traced, len(known)) or not 0 < min(rows, columns) <= _MOST_PASSES:
        return None
    backwards = rows <= min(4 * columns, _MOST_PASSES)
    results = _jacobian.unoptimised(call, moving, backwards, known)
    if results is None or not backwards or rows == 1 or _is_finite(results[0]):
        return results
    # On the way back one figure's NaN reaches the derivatives of all the others.
    return _jacobian.unoptimised(call, moving, False, known) if columns <= _MOST_PASSES else None


def _is_finite(tree: Any) -> bool:
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree))


@functools.partial(Program, static=3)
def _jacobian(call: _Call, moving: tuple, backwards: bool, leaves: list) -> Any:
    def figures(values: list[Array]) -> tuple[Any, Any]:
        changed = dict(zip(moving, values, strict=True))
        results = call(*(changed.get(index, leaf) for index, leaf in enumerate(leaves)))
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
