"""Where a figure comes from, and what moves it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jax import Array
from jax.typing import ArrayLike

from jaxrisk.aggregation.reinsurance.apportioned import apportioned
from jaxrisk.aggregation.scenarios import Scenarios
from jaxrisk.aggregation.stress.given_total import steady_means
from jaxrisk.aggregation.sum import Sum
from jaxrisk.aggregation.trees import is_tree, leaf_shares
from jaxrisk.margins import yardsticks
from jaxrisk.margins.base import Risk, RiskLike
from jaxrisk.margins.convert import as_sample, is_scipy_law
from jaxrisk.margins.parts import as_margin
from jaxrisk.measures.arguments import as_level
from jaxrisk.measures.naming import as_scalars, named_parameters
from jaxrisk.measures.tail import tvar, value_at_risk, var_and_tvar
from jaxrisk.numerics.autodiff import jacobian_of
from jaxrisk.numerics.batching import replaced
from jaxrisk.numerics.compiled import Check, WithTables, compiled, nan_unless
from jaxrisk.numerics.execution.snapshots import Snapshot
from jaxrisk.numerics.failure import Failure, failing_unless
from jaxrisk.numerics.parameters import is_traced
from jaxrisk.numerics.precision import as_float, tiny
from jaxrisk.numerics.probability import Prob
from jaxrisk.numerics.pytrees import outermost
from jaxrisk.numerics.self_check import (
    Verdict,
    contrasted,
    needs_a_check,
    quietly,
    self_checked,
    sources_in,
    warn_if_rough,
)
from jaxrisk.numerics.text import Displayed, data_frame

Measure = Callable[[Any, Any], Any]

_FEW_CONTRASTS = 4  # for a gradient, each of whose contrasts costs one more reverse pass
_GOOD_DERIVATIVE = 5.0  # the error allowed in a sampled derivative, in percent of itself


def allocate(
    total: Risk,
    level: npt.ArrayLike,
    measure: str = "tvar",
    leaves: bool = False,
    smooth: bool = False,
) -> Array:
    """Euler allocation: each risk's share of a sum's TVaR or VaR.

    A share of TVaR is the mean of w_i X_i over the worst 1 - level of outcomes, and a share of VaR
    is E[w_i X_i | S = VaR]. The shares add up to the measure. Under a cover f on the sum, each risk
    has its proportion of what the cover pays or leaves, so w_i X_i f(S) / S takes that place.

    Args:
        total: The weighted sum S to split, or a `Layer` or `Retained` of it.
        level: A confidence level in (0, 1) such as 0.99, or an array of them of any shape.
        measure: "tvar" or "var".
        leaves: Whether a risk that is itself a `Sum` is replaced by its own risks, depth first.
            One under a cover stays whole, and a tree under a cover is refused.
        smooth: Whether a table's shares of VaR come from a straight line through the rows near
            VaR, and not from the one row at it. They still add up to VaR. Shares of TVaR, and
            those of other laws, are means over many outcomes already, and stay as they are.

    Returns:
        The shares, of shape `(*level.shape, risks)`, in the order of the sum's risks.

    Raises:
        TypeError: If `total` is not a `Sum`, with or without covers.
        ValueError: If a level is outside (0, 1), or `measure` is unknown.
        AccuracyError: If no value can be trusted. Under `jit`, `vmap` or `grad`, what cannot be
            checked while tracing gives NaN instead of an error.

    Example:
        years = rk.Scenarios([[0, 0], [1, 3], [8, 2], [4, 16]])
        rk.allocate(rk.Sum(years), 0.5)  # [6.0, 9.0]
    """
    if measure not in ("tvar", "var"):
        raise ValueError(f'allocate: measure must be "tvar" or "var", got {measure!r}')
    parts = _as_sum(total, leaves)
    u = as_level("allocate", level)
    if smooth and measure == "var" and isinstance(parts.joint, Scenarios):
        shares = _smooth_shares(parts, u)
    else:
        shares = _splitter(parts, leaves)(parts, u, measure == "tvar")
    if parts is total:
        return shares
    return _adding_up(shares, (tvar if measure == "tvar" else value_at_risk)(total, level))


def shares_with_verdict(
    total: Risk, level: ArrayLike, leaves: bool = False
) -> tuple[Array, Verdict | None]:
    """The shares of TVaR, and in place of a warning the verdict on their error if sampled."""
    parts = _as_sum(total, leaves)
    found = _splitter(parts, leaves).with_verdict(parts, as_level("allocate", level), True)
    if parts is total:
        return found
    with quietly():
        return _adding_up(found[0], tvar(total, level)), found[1]


def _as_sum(total: Any, leaves: bool) -> Sum:
    """The sum itself, or for a covered one the sum of its risks' parts."""
    if isinstance(total, Sum):
        return total
    if (parts := apportioned(total)) is None:
        raise TypeError(
            f"allocate needs a Sum, got {type(total).__name__}; it may be under a Layer or Retained"
        )
    if leaves and is_tree(outermost(Sum, total)[0]):
        raise ValueError("allocate: under a cover, a tree is split among its children only")
    return parts


@compiled(raises=True)
def _adding_up(shares: Array, whole: Array) -> Array:
    """Sampled shares, moved in proportion to their sizes so that they add up to `whole`."""
    sizes, gap = jnp.abs(jax.lax.stop_gradient(shares)), (whole - shares.sum(-1))[..., None]
    shares += gap * sizes / (sizes.sum(-1, keepdims=True) + tiny() ** 0.5)
    return failing_unless(~jnp.isinf(gap), Failure.INFINITE_SHARES, shares, explains=True)


def _splitter(total: Sum, leaves: bool) -> Any:
    """The function that allocates: to the leaves of a tree, or to the sum's own risks."""
    return _leaf_shares if leaves and is_tree(total) else _allocate


def _of_the_total(shares: Array, total: Sum, **_: Any) -> Array:
    """The yardstick of each share is that of their sum."""
    whole = jnp.where(jnp.isfinite(shares), shares, 0.0).sum(-1, keepdims=True)
    return jnp.broadcast_to(yardsticks.from_median(whole, total=total), shares.shape)


@compiled("of_tail", raises=True, tables=False, check=Check(_of_the_total, adds_up=True))
def _leaf_shares(total: Sum, u: Prob, of_tail: bool) -> WithTables:
    """The shares of a tree's leaves in its TVaR if `of_tail`, or else in its VaR."""
    shares, total = leaf_shares(total, u, of_tail)
    return WithTables(nan_unless(~jnp.isnan(u.p[..., None]), shares), {"total": total})


@compiled("of_tail", raises=True, check=Check(_of_the_total, adds_up=True))
def _allocate(total: Sum, u: Prob, of_tail: bool) -> Array:
    """The shares of a sum's own risks in its TVaR if `of_tail`, or else in its VaR."""
    return nan_unless(~jnp.isnan(u.p[..., None]), total._engine()._shares(u, of_tail))


@compiled(raises=True, check=Check(_of_the_total, adds_up=True))
def _smooth_shares(total: Sum, u: Prob) -> Array:
    """The shares of a table's risks in its VaR, by regression on the rows near it."""
    return total.weights * steady_means(total, total._quantile(u))


class Sensitivities(dict[str, Array], Displayed):
    """A dict of derivatives, which a notebook shows as a table."""

    def to_pandas(self) -> Any:
        """A DataFrame with a row for each number."""
        return data_frame(["parameter", "derivative"], as_scalars(self).items())


# Sorted, as JAX does with any dict.
jax.tree_util.register_pytree_with_keys(
    Sensitivities,
    lambda own: ([(jax.tree_util.DictKey(key), own[key]) for key in sorted(own)], (*sorted(own),)),
    lambda keys, values: Sensitivities(zip(keys, values, strict=True)),
)


def sensitivities(measure: Measure, risk: RiskLike, level: npt.ArrayLike) -> Sensitivities:
    """The derivative of `measure(risk, level)` in each parameter, by a readable name.

    Names look like "copula.theta", "copula.rho[DAX,SMI]", "DAX.sigma" and "DAX.weight". An array of
    levels adds leading axes. A figure that is infinite has NaN derivatives. Those in an array of
    losses are in its order, and those in an `Empirical` law in that of its `data`, which is sorted.

    Args:
        measure: A function of a risk and a level that returns an array, such as `tvar`.
        risk: The loss X: a `Risk` such as a margin or a `Sum`, a frozen scipy distribution, or an
            array of losses.
        level: A confidence level in (0, 1) such as 0.99, or an array of them of any shape.

    Returns:
        A dict from names to derivatives, each with the shape of `level` followed by that of the
        parameter. Its `to_pandas()` gives a table.

    Raises:
        TypeError: If `measure` is not a function, or `risk` is not one risk.
        ValueError: If a level is outside (0, 1), or a parameter is invalid.
        AccuracyError: If no value can be trusted. Under `jit`, `vmap` or `grad`, what cannot be
            checked while tracing gives NaN instead of an error.

    Example:
        rk.sensitivities(rk.value_at_risk, margins.Normal(), 0.975)["sigma"]  # 1.959964
    """
    check_measure("sensitivities", measure, level)
    risk = _in_given_order(risk)
    found, verdict = _with_gradients(_Alone(as_constant(measure, risk, level)), risk, level)
    value, grads = _shaped_like(risk, *found[0])
    if not is_traced(value) and np.isnan(value).any():
        measure(risk, level)  # a plain call names the cause
    named = _named(grads, value)
    if verdict is not None and not is_traced(value, verdict):
        # Errors and their allowances add up over symmetric entries, but counts of runs do not.
        parts = (_shaped_like(risk, *each[0])[1] for each in verdict)
        by_name = [_named(part, value, as_slopes=i < 2) for i, part in enumerate(parts)]
        warn_if_rough("sensitivities", named, Verdict(*by_name), risk)
    return named


def _in_given_order(given: Any) -> Any:
    """`given` as a risk. An array of losses stays unsorted, so its derivatives keep its order."""
    arguments = "sensitivities", "what is measured", given
    risk = as_margin(*arguments)
    if risk is given or is_scipy_law(given):
        return risk
    sample = as_sample(*arguments)
    return replaced(risk, data=as_float(sample if is_traced(sample) else sample.values))


def _named(grads: Any, value: Array, as_slopes: bool = True) -> Sensitivities:
    """Derivatives of `value` that are shaped like a risk, by the names of its parameters."""
    return Sensitivities(named_parameters(grads, batch_axes=value.ndim, as_slopes=as_slopes))


def var_and_tvar_with_gradients(risk: Risk, level: ArrayLike) -> tuple[list, Verdict | None]:
    """VaR and TVaR from one root or sample, and the verdict on their error.

    Each is a pair of its value and its gradient, which is shaped like the risk.
    """

    def shaped(found: list) -> list:
        return [_shaped_like(risk, *each) for each in found]

    found, verdict = _with_gradients(var_and_tvar, risk, level)
    if verdict is not None and not is_traced(found) and not np.isfinite(found[1][0]).all():
        # An infinite TVaR may spoil the reverse pass that it shares with VaR.
        own: Any
        (found[0],), own = _with_gradients(_Alone(value_at_risk), risk, level)
        verdict = Verdict(*([first, each[1]] for (first,), each in zip(own, verdict, strict=True)))
    return shaped(found), verdict and Verdict(*map(shaped, verdict))


@dataclasses.dataclass(frozen=True)
class _Alone:
    """A measure that returns its figure in a tuple. Unlike a closure, it compares by value."""

    measure: Measure

    def __call__(self, risk: Risk, level: ArrayLike) -> tuple[Array]:
        return (self.measure(risk, level),)


def _shaped_like(risk: Risk, value: Array, grads: list[Array]) -> tuple[Array, Any]:
    """`value`, and its derivatives in the risk's leaves as a pytree of the risk's structure."""
    return value, jax.tree.unflatten(jax.tree.structure(risk), grads)


@compiled("measures", tables=False, stacks=False)
def _with_gradients(
    measures: Callable[..., Any], risk: Risk, level: Any
) -> tuple[list, Verdict | None]:
    """Each figure with its derivatives in the risk's leaves; and the verdict, if it is sampled."""
    if needs_a_check(risk):
        return self_checked(functools.partial(_sampled_grads, measures), (risk, level))
    leaves, form = jax.tree.flatten(risk)
    values, linear = jax.linearize(lambda x: measures(jax.tree.unflatten(form, x), level), leaves)

    def grads(index: int) -> list[Array]:
        """One figure's gradient, by its own reverse pass, which no infinite figure can spoil."""
        value, pull = values[index], jax.linear_transpose(lambda x: linear(x)[index], leaves)
        return jacobian_of(value, lambda row: _if_finite(value, row, pull(row)))

    return [(value, grads(index)) for index, value in enumerate(values)], None


def _if_finite(value: Array, row: Array, grads: Any) -> Any:
    """The derivatives, or NaN if the cotangent `row` picks a figure that is not finite."""
    return nan_unless((jnp.isfinite(value) | (row == 0)).all(), grads)


def _sampled_grads(measures: Callable[..., Any], arguments: tuple[Risk, Array], _: bool) -> tuple:
    """Sampled figures with their gradients, changes and yardsticks, as `self_checked` takes them.

    The figures and their changes share one reverse pass. A derivative is good if its error is small
    against itself, or if the error times its parameter is small against the figure's yardstick.
    """
    (leaves, form), level = jax.tree.flatten(arguments[0]), arguments[1]

    def with_changes(leaves: list[Array]) -> tuple[Array, Array]:
        def measured(risk: Risk) -> tuple[Array, Array]:
            risk = risk._with_tables()
            values = jnp.stack(measures(risk, level))
            fixed, risk = jax.lax.stop_gradient((values, risk))
            return values, yardsticks.from_median(fixed, risk=risk)

        risk = jax.tree.unflatten(form, leaves)._stacked()
        if sources_in(getattr(risk, "method", None)):  # whose tables no contrast reaches
            risk = risk._with_tables()
        values, changes, distances = contrasted(measured, risk, True, _FEW_CONTRASTS)
        return jnp.concatenate([values[None], changes]), distances

    rows, pull, distances = jax.vjp(with_changes, leaves, has_aux=True)
    grads = jacobian_of(rows, lambda row: _if_finite(rows[0], row, pull(row)))

    def yardstick(grad: Array, x: Array) -> Array:
        own = _GOOD_DERIVATIVE * jnp.abs(grad[0])
        return jnp.maximum(own, distances[(..., *[None] * x.ndim)] / jnp.abs(x))

    def by_figure(tree: Any, *first: Any) -> list:
        return [jax.tree.map(lambda x, i=i: x[(*first, i)], tree) for i in range(len(distances))]

    scales = list(map(yardstick, grads, leaves))
    figures, changes = by_figure((rows, grads), 0), by_figure((rows, grads), slice(1, None))
    return figures, changes, by_figure((distances, scales))


def as_constant(measure: Measure, risk: Any, level: Any) -> Measure:
    """The measure in a form that can be a constant of a program.

    A user's own measure may read outer values, which no earlier call's program must keep, so it
    becomes a `Snapshot`.
    """
    if getattr(measure, "__globals__", {}).get("__name__", "").startswith("jaxrisk."):
        return measure
    return Snapshot(measure, risk, as_float(level))


def check_measure(owner: str, measure: Any, level: Any) -> None:
    """Raise unless `measure` is a function and `level` is valid."""
    if not callable(measure) or dataclasses.is_dataclass(measure):
        raise TypeError(f"{owner}: the first argument is a measure such as tvar, got {measure!r}")
    as_level(owner, level)
