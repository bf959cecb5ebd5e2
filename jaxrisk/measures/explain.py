"""Where a figure comes from, what moves it, and how accurate it is."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrisk.aggregation.methods import QMC, Quadrature
from jaxrisk.aggregation.sum import Sum
from jaxrisk.copulas.base import checked_count
from jaxrisk.margins.base import Risk
from jaxrisk.measures.arguments import as_level, as_risk
from jaxrisk.measures.naming import named_parameters
from jaxrisk.measures.tail import var_and_tvar
from jaxrisk.numerics.autodiff import jacobian_of
from jaxrisk.numerics.compiled import compiled, nan_unless
from jaxrisk.numerics.parameters import is_traced
from jaxrisk.numerics.precision import as_float, eps
from jaxrisk.numerics.probability import Prob
from jaxrisk.numerics.quadrature import default_tolerance

Measure = Callable[[Any, Any], Any]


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
    value, slopes = value_and_slopes(measure, risk, level)
    if not is_traced(value) and np.isnan(value).any():
        measure(risk, level)  # a plain call names the cause
    return named_parameters(slopes, batch_axes=value.ndim, as_slopes=True)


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


@compiled("measures")
def _with_slopes(
    measures: Callable[..., Any], risk: Risk, level: ArrayLike
) -> list[tuple[Array, list[Array]]]:
    """Each figure has a way back of its own, so that one that is infinite spoils no other."""
    leaves, structure = jax.tree.flatten(risk)
    values, linear = jax.linearize(
        lambda x: measures(jax.tree.unflatten(structure, x), level), leaves
    )

    def slopes(index: int) -> list[Array]:
        value, pull = values[index], jax.linear_transpose(lambda x: linear(x)[index], leaves)
        return jacobian_of(
            value, lambda row: nan_unless((jnp.isfinite(value) | (row == 0)).all(), pull(row))
        )

    return [(value, slopes(index)) for index, value in enumerate(values)]


class Estimate(NamedTuple):
    """A figure and its numerical error."""

    value: Any
    error: Any


def estimate(measure: Measure, risk: Risk, level: ArrayLike, *, scrambles: int = 16) -> Estimate:
    """`measure(risk, level)`, which may be any pytree of figures, with its numerical error.

    Under `QMC` the error is a standard error from that many further `scrambles`: value +- 1.96
    error is a 95% interval. Otherwise it is the change under a finer rule, plus its tolerance.
    """
    _check_measure("estimate", measure, level)
    scrambles = checked_count("estimate", "scrambles", scrambles, least=2)
    value = measure(as_risk("estimate", risk), level)
    figures, structure = jax.tree.flatten(value)
    known = lax.stop_gradient((risk, as_float(level), dict(enumerate(figures))))
    return Estimate(value, jax.tree.unflatten(structure, _errors(measure, scrambles, *known)))


@compiled("measure", "scrambles")
def _errors(
    measure: Measure, scrambles: int, risk: Risk, level: Array, figures: dict[int, Array]
) -> list[Array]:
    def again(risk: Risk) -> list[Array]:
        return jax.tree.leaves(measure(risk, level))

    values = others = list(figures.values())
    if _methods_in(risk, QMC):
        errors = map(_sampling_error, values, _reruns(again, risk, scrambles))
    else:
        if _methods_in(risk, Quadrature):
            others = again(_with_methods(risk, Quadrature, _finer))
        errors = map(_quadrature_error, values, others)
    return [jnp.where(jnp.isinf(x), 0.0, error) for x, error in zip(values, errors, strict=True)]


def _finer(method: Quadrature) -> Quadrature:
    return Quadrature(min(2 * method.nodes, 4097))


def _quadrature_error(value: Array, finer: Array) -> Array:
    return jnp.abs(finer - value) + jnp.abs(value) * max(default_tolerance(), 16 * eps())


def _reruns(figures: Callable[[Risk], list[Array]], risk: Risk, scrambles: int) -> list[Array]:
    """First with a narrower kernel, and then with fresh scrambles."""

    def rerun(index: Array) -> list[Array]:
        def change(method: QMC) -> QMC:
            fresh = QMC(method.points, jax.random.fold_in(method.key, index))
            narrower = eqx.tree_at(lambda method: method._smoothing, method, as_float(0.5))
            return jax.tree.map(functools.partial(jnp.where, index == 0), narrower, fresh)

        return figures(_with_methods(risk, QMC, change))

    return lax.map(rerun, jnp.arange(scrambles + 1))


def _sampling_error(value: Array, runs: Array) -> Array:
    """The spread over the scrambles, and any bias of smoothing that the narrower kernel shows."""
    from scipy.special import ndtri, stdtrit

    # So that 1.96 errors make a 95% interval, although the error is itself estimated.
    widening = float(stdtrit(len(runs) - 2, 0.975) / ndtri(0.975))
    variance = runs[1:].var(0, ddof=1) * widening**2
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
