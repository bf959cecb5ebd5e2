"""The weighted sum of the risks of a `Joint`."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrisk.aggregation.aggregate import Aggregate
from jaxrisk.aggregation.engine import Method
from jaxrisk.aggregation.joint import JointLaw
from jaxrisk.aggregation.methods import QMC, Quadrature
from jaxrisk.aggregation.quadrature.integrals import level_noise
from jaxrisk.margins.base import Risk
from jaxrisk.margins.moments import Moments, unless_missing
from jaxrisk.numerics.failure import Failure, failing_unless
from jaxrisk.numerics.parameters import REAL, Role, with_hook
from jaxrisk.numerics.probability import Prob


class Sum(Aggregate):
    """S = sum_i weights[i] * X_i. Weights default to one and may be negative or zero.

    `method` defaults to `Quadrature()` for two risks and to `QMC()` for more, with a quarter of
    its points beyond 200 risks.

    Example:
        pair = rk.Joint(copulas.Independence(), [margins.Uniform(), margins.Uniform()])
        rk.value_at_risk(rk.Sum(pair), 0.98)  # 1.8
    """

    joint: Any
    weights: Array
    method: Method | None
    _ranges = {"weights": REAL}
    _roles = {"weights": Role.EXPOSURES}
    _kind = "sum"

    def __init__(
        self,
        joint: JointLaw,
        weights: ArrayLike | list[Any] | None = None,
        method: Method | None = None,
    ) -> None:
        self.joint = self._checked_joint(joint)
        weights = np.ones(joint.dim) if weights is None else weights
        self.weights = self._parameter("weights", weights, ndim=1)
        if self.weights.size != joint.dim:
            raise ValueError(
                f"Sum: {joint.dim} risks need {joint.dim} weights, got {self.weights.size}"
            )
        if self._checked_method(method) is None and joint._needs_a_method:
            method = Quadrature() if joint.dim == 2 else QMC(2**18 if joint.dim <= 200 else 2**16)
        if method is not None:
            if not isinstance(method, Method):
                raise TypeError(f"Sum: method must be Quadrature(...) or QMC(...), got {method!r}")
            method._check(joint)
        self.method = method

    def _rules(self) -> Iterator[tuple[Any, str]]:
        yield (self.weights != 0).any(), "at least one weight must not be 0"

    def _label(self, field: str, index: int | None) -> str:
        return super()._label(field, None) if index is None else f"{self.joint.names[index]}.weight"

    def _caption(self, field: str, place: tuple, inner: str, names: Sequence[str]) -> str | None:
        return f"{self.joint.names[place[0]]}: weight" if field == "weights" else inner

    def _prepared_for_call(self) -> "Sum":
        return self.method._prepared(self) if self.method else self

    def _combine(self, losses: Array) -> Array:
        return losses @ self.weights

    @property
    def _has_atoms(self) -> bool:
        # Any margin with atoms will do, since the weights of the others may be zero.
        return self.joint._is_singular or super()._has_atoms

    def _noise(self) -> float:
        return level_noise()

    def _support(self) -> tuple[Array, Array]:
        """From the margins alone, so some copulas fill only part of it."""
        ends = self.joint._stack.map(Risk._ends)
        finite = jnp.isfinite(ends) | (self.weights == 0)
        scaled = jnp.where(jnp.isfinite(ends), ends, 0.0) * self.weights
        unbounded = jnp.where((ends > 0) == (self.weights > 0), 1, -1) * jnp.inf
        ends = jnp.where(finite, scaled, unbounded)
        return ends.min(0).sum(), ends.max(0).sum()

    def _mean(self) -> Array:
        means = self.joint._stack.map(lambda margin: margin._mean())
        return jnp.where((self.weights == 0) & ~jnp.isfinite(means), 0.0, means) @ self.weights

    def _moments(self) -> Moments:
        """Those of independent risks add up. One that a risk lacks, the sum lacks too."""
        own = self.joint._stack.map(lambda margin: margin._moments()).scaled(self.weights)
        added = Moments(*(each.sum() for each in own))
        if self.joint._is_independent:
            return added
        found = with_hook(self, "_with_tables")._engine()._sum_moments(own)
        if self.joint._is_singular:  # unless two such risks cancel
            alone = (jnp.count_nonzero(each) <= 1 for each in own.missing())
            added = Moments(
                *(
                    failing_unless(a, Failure.INFINITE_MEANS, b)
                    for a, b in zip(alone, added, strict=True)
                )
            )
        return Moments(added.mean, *map(unless_missing, added[1:], found[1:]))

    def _knots(self) -> Array:
        return self._engine()._knots()

    def _reach(self, u: Prob) -> Array:
        return self._engine()._reach(u)
