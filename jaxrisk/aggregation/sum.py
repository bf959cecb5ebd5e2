"""The weighted sum of the risks of a `Joint`."""

from collections.abc import Iterator
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrisk.aggregation.aggregate import Aggregate
from jaxrisk.aggregation.edgeless import without_absent_edges
from jaxrisk.aggregation.joint import Joint
from jaxrisk.aggregation.methods import QMC, Quadrature
from jaxrisk.aggregation.quadrature.engine import PairIntegrals, level_noise
from jaxrisk.aggregation.sampling.engine import SampledEngine
from jaxrisk.margins.base import Risk
from jaxrisk.numerics.autodiff import split_moving
from jaxrisk.numerics.batching import elementwise
from jaxrisk.numerics.parameters import REAL, Range
from jaxrisk.numerics.precision import float_type
from jaxrisk.numerics.probability import Prob


class Sum(Aggregate):
    """S = sum_i weights[i] * X_i. Weights default to one and may be negative or zero.

    `method` defaults to `Quadrature()` for two risks and to `QMC()` for more, with a quarter of
    its points beyond 200 risks.
    """

    joint: Joint
    weights: Array
    method: Quadrature | QMC
    _ranges: ClassVar[dict[str, Range]] = {"weights": REAL}

    def __init__(
        self,
        joint: Joint,
        weights: ArrayLike | list[Any] | None = None,
        method: Quadrature | QMC | None = None,
    ) -> None:
        self.joint = self._checked_joint(joint)
        weights = np.ones(joint.dim) if weights is None else weights
        self.weights = self._parameter("weights", weights, ndim=1)
        if self.weights.size != joint.dim:
            raise ValueError(
                f"Sum: {joint.dim} risks need {joint.dim} weights, got {self.weights.size}"
            )
        if method is None:
            method = Quadrature() if joint.dim == 2 else QMC(2**18 if joint.dim <= 200 else 2**16)
        if not isinstance(method, Quadrature | QMC):
            raise TypeError(f"Sum: method must be Quadrature(...) or QMC(...), got {method!r}")
        if isinstance(method, Quadrature) and joint.dim != 2:
            raise ValueError(f"Sum: Quadrature adds two risks, got {joint.dim}; use QMC")
        self.method = method

    def _rules(self) -> Iterator[tuple[Any, str]]:
        yield (self.weights != 0).any(), "at least one weight must not be 0"

    def _specialised(self) -> "Sum":
        return self if isinstance(self.method, QMC) else without_absent_edges(self)

    def _sampler(self) -> SampledEngine | None:
        if isinstance(self.method, QMC):
            return SampledEngine(self.joint, self.weights, self.method, "sum")
        return None

    def _pair(self) -> PairIntegrals:
        assert isinstance(self.method, Quadrature)
        return PairIntegrals.of(self.joint, self.weights, self.method.nodes)

    def _combine(self, losses: Array) -> Array:
        return losses @ self.weights

    @property
    def _has_atoms(self) -> bool:
        # Any margin with atoms will do, since the weights of the others may be zero.
        margins = self.joint._stack.groups
        return self.joint.copula._is_singular or any(margin._has_atoms for margin in margins)

    def _noise(self) -> float:
        return level_noise()

    def _support(self) -> tuple[Array, Array]:
        """From the margins alone, so some copulas fill only part of it."""
        ends = jnp.stack(self.joint._stack.map(_support_of))
        finite = jnp.isfinite(ends) | (self.weights == 0)
        scaled = jnp.where(jnp.isfinite(ends), ends, 0.0) * self.weights
        ends = jnp.where(
            finite, scaled, jnp.where((ends > 0) == (self.weights > 0), 1, -1) * jnp.inf
        )
        return ends.min(0).sum(), ends.max(0).sum()

    def _mean(self) -> Array:
        means = self.joint._stack.map(lambda margin: margin._mean())
        return jnp.where((self.weights == 0) & ~jnp.isfinite(means), 0.0, means) @ self.weights

    def _knots(self) -> Array:
        if isinstance(self.method, Quadrature):
            return self._pair().knots()
        ends = jnp.stack(self._support())
        return jnp.where(jnp.isfinite(ends), ends, 0.0)

    def _exact_tails(self, x: Array, before: Any) -> Prob:
        return self._pair().tails(x, before)

    def _exact_quantile(self, u: Prob) -> Array:
        return self._pair().quantile(u, self._has_gaps)

    def _exact_excess(self, x: Array, upward: bool) -> Array:
        return self._pair().excess(x, upward)

    def _exact_quantile_and_excess(self, u: Prob) -> tuple[Array, Array]:
        engine = self._pair()
        quantile = engine.quantile(u, self._has_gaps)
        return quantile, engine.excess(quantile)

    def _tail_mean(self, u: Prob) -> Array:
        if isinstance(self.method, QMC) or self._has_gaps:
            return super()._tail_mean(u)
        return _smooth_tail_mean((self, u))

    def _reach(self, u: Prob) -> Array:
        if isinstance(self.method, QMC):
            return self._quantile(u)
        return self._pair().pair.comonotone(u.logit())[2]

    def _contributions(self, u: Prob, of_tail: bool) -> Array:
        """Each risk's Euler share of TVaR or of VaR, on a last axis."""

        def by_slopes(u: Prob) -> Array:
            def measure(weights: Array) -> Array:
                total = eqx.tree_at(lambda total: total.weights, self, weights)
                return total._quantile(u)

            return self.weights * jax.grad(measure)(self.weights)

        if sampler := self._sampler():
            return elementwise(lambda u: sampler.shares(u, of_tail), u, batch=1)
        if not of_tail and not self._has_atoms:
            return elementwise(by_slopes, u)
        engine = self._pair()

        def by_moments(u: Prob) -> Array:
            var = engine.quantile(u, self._has_gaps)
            tail, mass, on_atom = engine.contributions(var, u, self._has_atoms)
            return tail if of_tail else jnp.where(mass > 0, on_atom, by_slopes(u))

        return elementwise(by_moments, u)


def _support_of(margin: Risk) -> tuple[Array, ...]:
    return tuple(jnp.asarray(end, float_type()) for end in margin._support())


@eqx.filter_custom_jvp
def _smooth_tail_mean(arguments: tuple[Sum, Prob]) -> Array:
    return Risk._tail_mean(*arguments)


@_smooth_tail_mean.def_jvp
def _at_fixed_quantile(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """VaR minimises x + E[(S - x)+] / (1 - level), so its own move adds nothing to first order."""
    total, u = primals[0]
    var = total._quantile(u)

    def at_var(moving: Any) -> Array:
        total, u = eqx.combine(moving, fixed)
        return var + total._excess(var) / u.q

    moving, fixed = split_moving(primals[0], tangents[0])
    return jax.jvp(at_var, (moving,), (tangents[0],))
