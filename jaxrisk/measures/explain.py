"""Where a figure comes from, what moves it, and how accurate it is."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrisk.aggregation.methods import QMC, Quadrature
from jaxrisk.aggregation.sum import Sum
from jaxrisk.margins.base import Risk
from jaxrisk.measures.arguments import as_level, as_risk
from jaxrisk.measures.naming import named_parameters
from jaxrisk.numerics.compiled import compiled, nan_unless
from jaxrisk.numerics.parameters import is_traced
from jaxrisk.numerics.precision import as_float, eps
from jaxrisk.numerics.probability import Prob
from jaxrisk.numerics.quadrature import default_tolerance

Measure = Callable[[Any, Any], Array]

_SCRAMBLES = 16
_T_OVER_NORMAL = 2.131 / 1.960  # 97.5% points of Student's t with 15 degrees and of the normal


def allocate(total: Sum, level: ArrayLike, measure: str = "tvar") -> Array:
    """Each risk's Euler share of the sum's TVaR or VaR, on a last axis. The shares add up to it.

    A share of TVaR is the mean of w_i X_i over the worst 1 - level of outcomes, and a share of VaR
    is E[w_i X_i | S = VaR].
    """
    if not isinstance(total, Sum):
        raise TypeError(f"allocate needs a Sum, got {type(total).__name__}")
    if measure not in ("tvar", "var"):
        raise ValueError(f'allocate: measure must be "tvar" or "var", got {measure!r}')
    return _allocate(total, as_level("allocate", level), measure == "tvar")


@compiled("of_tail", raises=True)
def _allocate(total: Sum, u: Prob, of_tail: bool) -> Array:
    return nan_unless(~jnp.isnan(u.p[..., None]), total._contributions(u, of_tail))


def sensitivities(measure: Measure, risk: Risk, level: ArrayLike) -> dict[str, Array]:
    """The derivative of `measure(risk, level)` in each parameter, by a readable name.

    Names look like "copula.theta", "copula.rho[DAX,SMI]", "DAX.sigma" and "DAX.weight". An array of
    levels adds leading axes. A figure that is infinite has NaN derivatives.
    """
    _check_measure("sensitivities", measure, level)
    value, slopes = _value_and_slopes(measure, risk, level)
    if not is_traced(value) and jnp.isnan(value).any():
        measure(risk, level)  # a plain call names the cause
    return named_parameters(slopes, batch_axes=value.ndim, as_slopes=True)


@compiled("measure")
def _value_and_slopes(measure: Measure, risk: Risk, level: ArrayLike) -> tuple[Array, Any]:
    def twice(risk: Risk) -> tuple[Array, Array]:
        value = measure(risk, level)
        return nan_unless(jnp.isfinite(value), value), value

    slopes, value = jax.jacrev(twice, has_aux=True)(risk)
    return value, slopes


class Estimate(NamedTuple):
    """A figure and its numerical error."""

    value: Array
    error: Array


def estimate(measure: Measure, risk: Risk, level: ArrayLike) -> Estimate:
    """`measure(risk, level)` with its numerical error.

    Under `QMC` the error is a standard error from 16 scrambles: value +- 1.96 error is a 95%
    interval. Otherwise it is the change under a finer rule, plus that rule's tolerance.
    """
    _check_measure("estimate", measure, level)
    value = measure(as_risk("estimate", risk), level)
    error = _error(measure, *lax.stop_gradient((risk, as_float(level), value)))
    return Estimate(value, jnp.where(jnp.isinf(value), 0.0, error))


@compiled("measure")
def _error(measure: Measure, risk: Risk, level: Array, value: Array) -> Array:
    if _methods_in(risk, QMC):
        return _sampling_error(lambda risk: measure(risk, level), risk, value)
    change = jnp.zeros(())
    if _methods_in(risk, Quadrature):
        finer = _with_methods(
            risk, Quadrature, lambda method: Quadrature(min(2 * method.nodes, 4097))
        )
        change = jnp.abs(measure(finer, level) - value)
    return change + jnp.abs(value) * max(default_tolerance(), 16 * eps())


def _sampling_error(figure: Callable[[Risk], Array], risk: Risk, value: Array) -> Array:
    """The spread over fresh scrambles, and any bias of smoothing that a narrower kernel shows."""

    def rerun(index: Array) -> Array:
        def change(method: QMC) -> QMC:
            fresh = QMC(method.points, jax.random.fold_in(method.key, index))
            narrower = eqx.tree_at(lambda method: method._smoothing, method, as_float(0.5))
            return jax.tree.map(functools.partial(jnp.where, index == 0), narrower, fresh)

        return figure(_with_methods(risk, QMC, change))

    runs = lax.map(rerun, jnp.arange(_SCRAMBLES + 1))
    variance = runs[1:].var(0, ddof=1) * _T_OVER_NORMAL**2
    bias_squared = jnp.maximum((runs[0] - value) ** 2 - 9 * variance, 0)
    return jnp.sqrt(variance + bias_squared) + 16 * eps() * jnp.abs(value)


def _methods_in(risk: Risk, kind: type) -> list[Any]:
    nodes = jax.tree.leaves(risk, is_leaf=lambda node: isinstance(node, kind))
    return [node for node in nodes if isinstance(node, kind)]


def _with_methods(risk: Risk, kind: type, change: Callable[[Any], Any]) -> Risk:
    def visit(node: Any) -> Any:
        return change(node) if isinstance(node, kind) else node

    return jax.tree.map(visit, risk, is_leaf=lambda node: isinstance(node, kind))


def _check_measure(owner: str, measure: Any, level: Any) -> None:
    if not callable(measure) or dataclasses.is_dataclass(measure):
        raise TypeError(f"{owner}: the first argument is a measure such as tvar, got {measure!r}")
    as_level(owner, level)
