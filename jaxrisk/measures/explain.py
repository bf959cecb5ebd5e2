"""Where a figure comes from, and what moves it."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrisk.aggregation.joint import Joint
from jaxrisk.aggregation.sum import Sum
from jaxrisk.margins.base import Risk
from jaxrisk.margins.parts import as_margin
from jaxrisk.measures.arguments import as_level
from jaxrisk.measures.naming import as_scalars, named_parameters
from jaxrisk.measures.tail import var_and_tvar
from jaxrisk.numerics.autodiff import jacobian_of
from jaxrisk.numerics.batching import elementwise
from jaxrisk.numerics.compiled import compiled, nan_unless
from jaxrisk.numerics.failure import Failure, failing_unless, following
from jaxrisk.numerics.parameters import is_traced, with_hook
from jaxrisk.numerics.probability import Prob
from jaxrisk.numerics.text import data_frame, notebook_table

Measure = Callable[[Any, Any], Any]


def allocate(total: Sum, level: ArrayLike, measure: str = "tvar", leaves: bool = False) -> Array:
    """Each risk's Euler share of the sum's TVaR or VaR, on a last axis. The shares add up to it.

    A share of TVaR is the mean of w_i X_i over the worst 1 - level of outcomes, and a share of VaR
    is E[w_i X_i | S = VaR]. With `leaves`, a risk that is itself a `Sum` is replaced by its own
    risks, depth first.

    Example:
        years = rk.Scenarios([[0, 0], [1, 3], [8, 2], [4, 16]])
        rk.allocate(rk.Sum(years), 0.5)  # [6.0, 9.0]
    """
    if not isinstance(total, Sum):
        raise TypeError(f"allocate needs a Sum, got {type(total).__name__}")
    if measure not in ("tvar", "var"):
        raise ValueError(f'allocate: measure must be "tvar" or "var", got {measure!r}')
    is_tree = leaves and any(isinstance(margin, Sum) for margin in total.joint.margins)
    u = as_level("allocate", level)
    return (_leaf_shares if is_tree else _allocate)(total, u, measure == "tvar")


@compiled("of_tail", raises=True, tables=False)
def _leaf_shares(total: Sum, u: Prob, of_tail: bool) -> Array:
    """The slope of the figure in a factor on each leaf's weight."""

    def figure(factors: Array, u: Prob) -> Array:
        law = with_hook(_with_factors(total, iter(factors)), "_with_tables")
        return law._tail_mean(u) if of_tail else law._quantile(u)

    def one(u: Prob) -> Array:
        value, slopes = jax.value_and_grad(figure)(jnp.ones(_leaves(total)), u)
        return following(
            value, failing_unless(~jnp.isinf(value), Failure.INFINITE_SHARES, slopes, explains=True)
        )

    return elementwise(one, u, batch=1)


def _leaves(risk: Risk) -> int:
    return sum(map(_leaves, risk.joint.margins)) if isinstance(risk, Sum) else 1


def _with_factors(total: Sum, factors: Iterator[Array]) -> Sum:
    margins, own = [], []
    for margin in total.joint.margins:
        is_node = isinstance(margin, Sum)
        margins.append(_with_factors(margin, factors) if is_node else margin)
        own.append(1.0 if is_node else next(factors))
    has_nodes = any(isinstance(margin, Sum) for margin in margins)
    joint = Joint(total.joint.copula, margins) if has_nodes else total.joint
    return Sum(joint, total.weights * jnp.array(own), total.method)


@compiled("of_tail", raises=True)
def _allocate(total: Sum, u: Prob, of_tail: bool) -> Array:
    return nan_unless(~jnp.isnan(u.p[..., None]), total._engine()._shares(u, of_tail))


class Sensitivities(dict[str, Array]):
    """A dict of derivatives, which a notebook shows as a table."""

    def to_pandas(self) -> Any:
        """A DataFrame with a row for each number."""
        return data_frame(["parameter", "derivative"], as_scalars(self).items())

    _repr_html_ = notebook_table


# Sorted, as JAX does with any dict.
jax.tree_util.register_pytree_with_keys(
    Sensitivities,
    lambda own: ([(jax.tree_util.DictKey(key), own[key]) for key in sorted(own)], (*sorted(own),)),
    lambda keys, values: Sensitivities(zip(keys, values, strict=True)),
)


def sensitivities(measure: Measure, risk: Risk, level: ArrayLike) -> Sensitivities:
    """The derivative of `measure(risk, level)` in each parameter, by a readable name.

    Names look like "copula.theta", "copula.rho[DAX,SMI]", "DAX.sigma" and "DAX.weight". An array of
    levels adds leading axes. A figure that is infinite has NaN derivatives.

    Example:
        rk.sensitivities(rk.value_at_risk, margins.Normal(), 0.975)["sigma"]  # 1.959964
    """
    check_measure("sensitivities", measure, level)
    risk = as_margin("sensitivities", "what is measured", risk)
    value, slopes = value_and_slopes(measure, risk, level)
    if not is_traced(value) and np.isnan(value).any():
        measure(risk, level)  # a plain call names the cause
    return Sensitivities(named_parameters(slopes, batch_axes=value.ndim, as_slopes=True))


def value_and_slopes(measure: Measure, risk: Risk, level: ArrayLike) -> tuple[Array, Any]:
    """The figure, or NaN, and its derivatives shaped like the risk."""
    (found,) = _with_slopes(_Alone(measure), risk, level)
    return _shaped_like(risk, *found)


def var_and_tvar_with_slopes(risk: Risk, level: ArrayLike) -> list[tuple[Array, Any]]:
    """`value_and_slopes` of each, from one root or one sample."""
    return [_shaped_like(risk, *found) for found in _with_slopes(var_and_tvar, risk, level)]


@dataclasses.dataclass(frozen=True)
class _Alone:
    measure: Measure

    def __call__(self, risk: Risk, level: ArrayLike) -> tuple[Array]:
        return (self.measure(risk, level),)


def _shaped_like(risk: Risk, value: Array, slopes: list[Array]) -> tuple[Array, Any]:
    return value, jax.tree.unflatten(jax.tree.structure(risk), slopes)


@compiled("measures", tables=False)
def _with_slopes(
    measures: Callable[..., Any], risk: Risk, level: ArrayLike
) -> list[tuple[Array, list[Array]]]:
    """Each figure has a way back of its own, so that one that is infinite spoils no other."""
    leaves, form = jax.tree.flatten(risk)
    values, linear = jax.linearize(lambda x: measures(jax.tree.unflatten(form, x), level), leaves)

    def slopes(index: int) -> list[Array]:
        value, pull = values[index], jax.linear_transpose(lambda x: linear(x)[index], leaves)
        return jacobian_of(
            value, lambda row: nan_unless((jnp.isfinite(value) | (row == 0)).all(), pull(row))
        )

    return [(value, slopes(index)) for index, value in enumerate(values)]


def check_measure(owner: str, measure: Any, level: Any) -> None:
    if not callable(measure) or dataclasses.is_dataclass(measure):
        raise TypeError(f"{owner}: the first argument is a measure such as tvar, got {measure!r}")
    as_level(owner, level)
