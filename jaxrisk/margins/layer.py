"""An excess-of-loss layer of any risk."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrisk.margins import guards
from jaxrisk.margins.base import Risk
from jaxrisk.margins.parts import Transformed, checked_risk, logpdf_with_atoms
from jaxrisk.margins.stretch_integral import integrate_stretch
from jaxrisk.numerics.clamps import at_most, positive_part
from jaxrisk.numerics.parameters import REAL, Range, Role
from jaxrisk.numerics.probability import Prob


class Layer(Transformed):
    """The law of min((risk - attachment)+, limit), with atoms at 0 and at the limit.

    The limit is positive and may be `inf`. The mean of a layer is its net premium.
    """

    attachment: Array
    limit: Array
    _ranges = {"attachment": REAL, "limit": Range(0.0, closed_high=True)}
    _roles = {"attachment": Role.HELD, "limit": Role.HELD}
    _has_atoms = True

    def __init__(self, risk: Risk, attachment: ArrayLike, limit: ArrayLike = math.inf) -> None:
        self.risk = checked_risk("Layer", "risk", risk)
        self._set(attachment=attachment, limit=limit)

    @property
    def _tail_index(self) -> float:
        return self.risk._tail_index if math.isinf(self.limit) else math.inf

    def _clamp(self, x: Array) -> Array:
        return at_most(positive_part(x), self.limit)

    def _payment(self, loss: Array) -> Array:
        return self._clamp(loss - self.attachment)

    def _loss(self, x: Array, before: bool) -> Array:
        loss = self.attachment + self._clamp(x)
        if not self.risk._has_atoms:
            return loss
        return guards.nudged(loss, jnp.abs(loss) + jnp.abs(self.attachment), before)

    def _support(self) -> tuple[Any, Any]:
        low, high = self._payment(self.risk._ends())
        return low, high

    def _knots(self) -> Array:
        ends = guards.knots_at(0.0, jnp.where(jnp.isinf(self.limit), 0.0, self.limit))
        return jnp.concatenate([ends, self._payment(self.risk._knots())])

    def _tails(self, x: Array) -> Prob:
        return guards.confine(self.risk._tails(self._loss(x, False)), x < 0, x >= self.limit)

    def _tails_before(self, x: Array) -> Prob:
        return guards.confine(self.risk._tails_before(self._loss(x, True)), x <= 0, x > self.limit)

    def _logpdf(self, x: Array) -> Array:
        inner = self.risk._logpdf(self.attachment + self._clamp(x))
        inner = jnp.where((x < 0) | (x > self.limit), -jnp.inf, inner)
        size = jnp.abs(x) + jnp.abs(self.attachment) if self.risk._has_atoms else None
        return logpdf_with_atoms(self, x, inner, (x == 0) | (x == self.limit), size)

    def _quantile(self, u: Prob) -> Array:
        return self._payment(self.risk._quantile(u))

    def _reach(self, u: Prob) -> Array:
        return self._payment(self.risk._reach(u))

    def _from_normal(self, z: Array) -> Array:
        return self._payment(self.risk._from_normal(z))

    def _sample(self, key: Array, n: int) -> Array:
        return self._payment(self.risk._sample(key, n))

    def _mean(self) -> Array:
        return integrate_stretch(self.risk, self.attachment, self.limit)

    def _excess(self, x: Array) -> Array:
        inside = self._clamp(x)
        value = integrate_stretch(self.risk, self.attachment + inside, self.limit - inside)
        return jnp.where(x >= self.limit, 0.0, value - jnp.where(x < 0, x, 0.0))

    def _shortfall(self, x: Array) -> Array:
        inside = self._clamp(x)
        value = integrate_stretch(self.risk, self.attachment, inside, lower=True)
        return value + jnp.where(x > self.limit, x - inside, 0.0)
