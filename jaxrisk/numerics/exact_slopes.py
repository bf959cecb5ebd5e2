"""Re-evaluation of a user's function with derivative rules that keep their digits.

JAX differentiates expm1, sigmoid and tanh from their outputs, and a / (a + b) by the quotient rule.
Each of these cancels exactly where a CDF approaches one, and leaves noise for the density.
"""

from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from jaxrisk.numerics.special.elementary import reciprocal


def _with_derivative(
    function: Callable[[Array], Array], derivative: Callable[[Array], Array]
) -> Callable[[Array], Array]:
    wrapped = jax.custom_jvp(lambda x: function(x))
    wrapped.defjvp(lambda x, step: (wrapped(x[0]), step[0] * derivative(x[0])))
    return wrapped


_sigmoid: Callable[[Array], Array] = _with_derivative(
    lax.logistic, lambda x: _sigmoid(x) * _sigmoid(-x)
)
# The parameters that hold what a call runs, and what a branch or a loop does.
_CALLS = {"jit": "jaxpr", "remat2": "jaxpr", "closed_call": "call_jaxpr"}
_BODIES = {"cond": ["branches"], "scan": ["jaxpr"], "while": ["body_jaxpr"]}
_REPLACEMENTS = {
    "expm1": _with_derivative(lax.expm1, jnp.exp),
    "logistic": _sigmoid,
    "tanh": _with_derivative(lax.tanh, lambda x: 4 * _sigmoid(2 * x) * _sigmoid(-2 * x)),
}


@jax.custom_jvp
def _share(a: Array, b: Array) -> Array:
    return jnp.where(jnp.isinf(a) & jnp.isfinite(b), 1.0, a / (a + b))


@_share.defjvp
def _share_jvp(primals: tuple[Array, Array], steps: tuple[Array, Array]) -> tuple[Array, Array]:
    a, b = primals
    share = _share(a, b)
    return share, (_share(b, a) * steps[0] - share * steps[1]) * reciprocal(a + b)


def with_exact_slopes(function: Callable[..., Array]) -> Callable[..., Array]:
    """`function`, with the same values and derivatives that do not cancel in the ways above."""

    def evaluate(*args: Any) -> Array:
        (result,) = _run(jax.make_jaxpr(function)(*args), jax.tree.leaves(args))
        return result

    return evaluate


def _rewritten(body: Any) -> Any:
    if isinstance(body, tuple):
        return tuple(map(_rewritten, body))
    return jax.make_jaxpr(lambda *args: _run(body, list(args)))(*body.in_avals)


def _run(closed: Any, args: list[Any]) -> list[Any]:
    jaxpr, constants = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *args], strict=True))
    # Equal names mark equal values, so that x**b / (1 + x**b) is seen to share its numerator.
    names: dict[Any, int] = {}
    expressions: dict[Hashable, int] = {}
    sums: dict[Hashable, list[Any]] = {}

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, core.Literal) else values[atom]

    def name(atom: Any) -> Hashable:
        return repr(atom.val) if isinstance(atom, core.Literal) else names.get(atom, atom)

    for equation in jaxpr.eqns:
        primitive, atoms = equation.primitive, equation.invars
        inputs, keys = [read(atom) for atom in atoms], [name(atom) for atom in atoms]
        addends = sums.get(keys[1], []) if primitive.name == "div" else []
        shared = [i for i, addend in enumerate(addends) if name(addend) == keys[0]]
        if primitive.name in _CALLS:
            outputs = _run(equation.params[_CALLS[primitive.name]], inputs)
        elif primitive.name in _REPLACEMENTS:
            outputs = [_REPLACEMENTS[primitive.name](*inputs)]
        elif shared and jnp.issubdtype(atoms[0].aval.dtype, jnp.floating):
            outputs = [_share(*jnp.broadcast_arrays(inputs[0], read(addends[1 - shared[0]])))]
        else:
            parameters = primitive.get_bind_params(equation.params)
            inner = {key: _rewritten(parameters[key]) for key in _BODIES.get(primitive.name, ())}
            result = primitive.bind(*inputs, **{**parameters, **inner})
            outputs = result if primitive.multiple_results else [result]
        values.update(zip(equation.outvars, outputs, strict=True))
        for position, output in enumerate(equation.outvars):
            expression = (primitive, tuple(equation.params.items()), tuple(keys), position)
            names[output] = expressions.setdefault(expression, len(expressions))
        if primitive.name == "add":
            sums[name(equation.outvars[0])] = list(atoms)
    return [read(atom) for atom in jaxpr.outvars]
