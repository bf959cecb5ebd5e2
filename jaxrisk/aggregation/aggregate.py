"""What the sum, the minimum and the maximum of a `Joint` have in common."""

import abc
from typing import Any

import equinox as eqx
from jax import Array

from jaxrisk.aggregation.joint import Joint
from jaxrisk.aggregation.methods import QMC, Quadrature
from jaxrisk.aggregation.sampling.engine import SampledEngine
from jaxrisk.margins.base import Risk
from jaxrisk.margins.tail_integral import Distortion
from jaxrisk.numerics.probability import Prob


class Aggregate(Risk):
    """One loss made of the risks of a `Joint`, computed exactly or, failing that, by sampling."""

    joint: eqx.AbstractVar[Joint]
    method: eqx.AbstractVar[Quadrature | QMC | None]

    def _checked_joint(self, joint: Any) -> Joint:
        if not isinstance(joint, Joint):
            raise TypeError(
                f"{type(self).__name__}: expected Joint(copula, margins), got {joint!r}"
            )
        return joint

    def _specialised(self) -> "Aggregate":
        """The same law, in the form that is cheapest to compile for its known parameters."""
        return self

    @abc.abstractmethod
    def _sampler(self) -> SampledEngine | None: ...

    @abc.abstractmethod
    def _combine(self, losses: Array) -> Array: ...

    @abc.abstractmethod
    def _exact_tails(self, x: Array, before: Any) -> Prob: ...

    def _exact_quantile(self, u: Prob) -> Array:
        return super()._quantile(u)

    def _exact_excess(self, x: Array, upward: bool) -> Array:
        return super()._excess(x) if upward else super()._shortfall(x)

    def _exact_quantile_and_excess(self, u: Prob) -> tuple[Array, Array]:
        return super()._quantile_and_excess(u)

    @property
    def _has_gaps(self) -> bool:
        margins = self.joint._stack.groups
        return self.joint.copula._is_singular or any(margin._has_gaps for margin in margins)

    def _tails_at(self, x: Array, before: Any) -> Prob:
        sampler = self._sampler()
        return sampler.tails(x, before) if sampler else self._exact_tails(x, before)

    def _tails(self, x: Array) -> Prob:
        return self._tails_at(x, False)

    def _tails_before(self, x: Array) -> Prob:
        return self._tails_at(x, self._has_atoms)

    def _quantile(self, u: Prob) -> Array:
        sampler = self._sampler()
        return sampler.quantile(u) if sampler else self._exact_quantile(u)

    def _excess(self, x: Array) -> Array:
        sampler = self._sampler()
        return sampler.excess(x, True) if sampler else self._exact_excess(x, True)

    def _shortfall(self, x: Array) -> Array:
        sampler = self._sampler()
        return sampler.excess(x, False) if sampler else self._exact_excess(x, False)

    def _quantile_and_excess(self, u: Prob) -> tuple[Array, Array]:
        sampler = self._sampler()
        return sampler.quantile_and_excess(u) if sampler else self._exact_quantile_and_excess(u)

    def _distorted_mean(self, distortion: Distortion) -> Array:
        sampler = self._sampler()
        return (
            sampler.distorted_mean(distortion) if sampler else super()._distorted_mean(distortion)
        )

    def _sample(self, key: Array, n: int) -> Array:
        return self._combine(self.joint._sample(key, n))
