"""The one interface to every way of computing an aggregate."""

import abc
from collections.abc import Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxrisk.margins.base import Risk
from jaxrisk.margins.moments import Moments
from jaxrisk.margins.parts import Composite
from jaxrisk.numerics.parameters import Model
from jaxrisk.numerics.probability import Prob


class Engine(Composite):
    """The law of an aggregate as one method computes it, to which the aggregate hands its hooks.

    An engine needs only `_tails_at`, and `_shares` for a sum. It overrides what it does better.
    """

    total: Any

    @abc.abstractmethod
    def _tails_at(self, x: Array, before: Any) -> Prob: ...

    def _shares(self, u: Prob, of_tail: bool) -> Array:
        """Each risk's Euler share of TVaR or of VaR, on a last axis."""
        raise NotImplementedError

    def _as_margin(self) -> Risk:
        """The same law, cheap enough to be a margin of another aggregate."""
        return self.total

    def _sum_moments(self, own: Moments) -> Moments:
        """Given those of each weighted risk."""
        return self._moments()

    def _tails(self, x: Array) -> Prob:
        return self._tails_at(x, False)

    def _tails_before(self, x: Array) -> Prob:
        return self._tails_at(x, self._has_atoms)

    def _inner_risks(self) -> Sequence[Risk]:
        return [self.total]

    def _support(self) -> tuple[Any, Any]:
        return self.total._support()

    def _knots(self) -> Array:
        ends = jnp.stack(self._support())
        return jnp.where(jnp.isfinite(ends), ends, 0.0)


class Method(Model):
    """The settings of an engine: what a user chooses, and what a model file stores."""

    _is_random: ClassVar[bool] = False

    @abc.abstractmethod
    def _engine(self, total: Any) -> Engine: ...

    @abc.abstractmethod
    def _description(self) -> str: ...

    @abc.abstractmethod
    def _settings(self) -> dict[str, Any]:
        """The constructor's arguments as plain data."""

    @classmethod
    def _from_settings(cls, settings: dict[str, Any]) -> "Method":
        return cls(**settings)

    def _check(self, joint: Any) -> None:
        """Refuse a joint law that the engine cannot add up."""

    def _prepared(self, total: Any) -> Any:
        """The same law, in the form that is cheapest to trace for its known parameters."""
        return total

    def _variant(self, index: Any) -> "Method":
        """One whose result differs by about the error. A random method has one for each index."""
        return self

    def _varied(self, index: Any, if_random: bool) -> "Method":
        return self._variant(index) if self._is_random == if_random else self

    def _thinning(self, risks: int) -> int:
        """By how much it can be `_thinned` for a cheap rerun."""
        return 1

    def _thinned(self, factor: int) -> "Method":
        """One whose variance is greater by this factor, at least."""
        return self
