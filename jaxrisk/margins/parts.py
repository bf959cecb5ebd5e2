"""What the risks built from other risks have in common."""

import abc
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxrisk.margins import guards
from jaxrisk.margins.base import Risk
from jaxrisk.numerics.parameters import Model
from jaxrisk.numerics.precision import eps


class Composite(Risk):
    """A law made of other risks, whose atoms, gaps and rounding errors it inherits."""

    @abc.abstractmethod
    def _inner_risks(self) -> Sequence[Risk]: ...

    @property
    def _has_atoms(self) -> bool:
        return any(risk._has_atoms for risk in self._inner_risks())

    @property
    def _has_gaps(self) -> bool:
        return self._has_atoms or any(risk._has_gaps for risk in self._inner_risks())

    @property
    def _is_discrete(self) -> bool:
        return all(risk._is_discrete for risk in self._inner_risks())

    def _roughness(self) -> Any:
        return sum(jnp.sum(risk._roughness()) for risk in self._inner_risks())

    def _noise(self) -> float:
        return max(risk._noise() for risk in self._inner_risks())


class Transformed(Composite):
    """The law of a continuous, monotone function of `risk`."""

    risk: Risk

    def _inner_risks(self) -> Sequence[Risk]:
        return [self.risk]

    @property
    def _quantile_jumps(self) -> bool:
        return self.risk._quantile_jumps


class TwoSided(Risk):
    """A law with one formula for its mean excess and its mean shortfall."""

    @abc.abstractmethod
    def _beyond(self, x: Array, upward: Any) -> Array: ...

    def _excess(self, x: Array) -> Array:
        return self._beyond(x, True)

    def _shortfall(self, x: Array) -> Array:
        return self._beyond(x, False)


def as_margin(owner: str, name: str, value: Any) -> Any:
    """A frozen scipy distribution or a sample as the risk it stands for; anything else as it is."""
    if isinstance(value, Model):
        return value
    from jaxrisk.margins.foreign import converted  # which needs the families

    return converted(owner, name, value)


def checked_risk(owner: str, name: str, value: Any) -> Risk:
    if not isinstance(value := as_margin(owner, name, value), Risk):
        raise TypeError(
            f"{owner}: {name} must be a risk such as Gamma(2, 1), a frozen scipy distribution or "
            f"an array of losses, got {value!r:.80}"
        )
    return value


def _jump(risk: Risk, x: Array) -> tuple[Array, Array]:
    """P(X = x), and the rounding error that it may hold."""
    tails = risk._tails(x)
    return tails.minus(risk._tails_before(x)), 64 * eps() * jnp.minimum(tails.p, tails.q)


def is_atom(risk: Risk, x: Array, logpdf: Array) -> Array:
    """Whether `logpdf`, which is the risk's own at x, is a log mass rather than a log density."""
    if not risk._has_atoms:
        return jnp.zeros(x.shape, bool)
    mass, rounding = _jump(risk, x)
    return (mass > rounding) & (jnp.abs(jnp.exp(logpdf) - mass) < mass / 2)


def logpdf_with_atoms(
    risk: Risk, x: Array, inner: Array, possible: Array, size: Array | None
) -> Array:
    """The log mass where the CDF jumps, and the log density `inner` elsewhere.

    Jumps lie where `possible` holds, and if `size` is given also at the atoms of an inner risk,
    which are found within the rounding of a sum of that size.
    """
    mass, rounding = _jump(risk, x)
    atom = possible & (mass > 0)
    if size is not None:
        atom |= mass > rounding + 64 * eps() * jnp.exp(inner) * size
    return jnp.where(atom, guards.log_or_minus_inf(jnp.where(atom, mass, 1.0)), inner)
