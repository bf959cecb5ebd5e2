"""Turning independent normals into losses, so that derivatives of averages are right."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.aggregation.quadrature.pair import join
from jaxrisk.margins.stack import MarginStack
from jaxrisk.copulas.base import Copula
from jaxrisk.margins.base import Risk
from jaxrisk.numerics.probability import Prob
from jaxrisk.numerics.special.elementary import log


class Sampler(eqx.Module):
    """The total `sign * combine(weights * losses)` as a function of the copula's latent normals."""

    copula: Copula
    margins: MarginStack
    weights: Array
    sign: Array
    kind: str = eqx.field(static=True)  # "sum", "min" or "max"

    @property
    def directions(self) -> Array:
        """For each risk, +1 if its upper tail raises the total and -1 if its lower tail does."""
        return jnp.where(self.weights < 0, -self.sign, self.sign)

    @property
    def has_atoms(self) -> bool:
        return any(margin._has_atoms for margin in self.margins.groups)

    def losses(self, z: Array) -> tuple[Array, Array]:
        """Losses (n, dim), and log weights (n,) that are zero but carry a derivative."""
        if any(margin._quantile_jumps for margin in self.margins.groups):
            return self._losses_with_jumps(z)
        if self.copula._has_normal_scores:
            scores = self.copula._normal_scores(z)
            return self.margins.map(lambda m, z: m._from_normal(z), scores), jnp.zeros(len(z))
        u, log_weight = self.copula._from_normals(z)
        return self.margins.map(lambda m, u: m._quantile(u), u.interior()), log_weight

    def _losses_with_jumps(self, z: Array) -> tuple[Array, Array]:
        """A path that crosses a jump has no derivative, so the weight takes the change instead."""
        u, _ = lax.stop_gradient(self.copula)._from_normals(z)
        u, log_widths = self.margins.map(_keep_between_jumps, u.interior())
        log_density = log_widths.sum(-1)
        if self.copula._is_singular:
            log_density = _without_derivative((log_density, self.copula))
        else:
            log_density += self.copula._logpdf(u)
        losses = self.margins.map(lambda margin, u: margin._quantile(u), u)
        return losses, log_density - lax.stop_gradient(log_density)

    def total(self, losses: Array) -> Array:
        parts = self.weights * losses
        if self.kind == "sum":
            return self.sign * parts.sum(-1)
        # The derivative of `max` compares floats that XLA may have rounded in two ways.
        return self.sign * jnp.take_along_axis(parts, self._chosen(parts), -1)[..., 0]

    def _chosen(self, losses: Array) -> Array:
        return jnp.argmax(losses if self.kind == "max" else -losses, -1, keepdims=True)

    def on_atom(self, losses: Array) -> Array:
        """Whether each total is an atom of the total's law."""
        if not self.has_atoms:
            return jnp.zeros(len(losses), bool)
        margins, losses = lax.stop_gradient((self.margins, losses))
        atoms = margins.map(lambda m, x: m._tails(x).minus(m._tails_before(x)) > 0, losses)
        if self.kind == "sum":
            return (atoms | (self.weights == 0)).all(-1)
        return jnp.take_along_axis(atoms, self._chosen(losses), -1)[..., 0]


def _keep_between_jumps(margin: Risk, u: Prob) -> tuple[Prob, Array]:
    """`u`, moving with its stretch between two jumps, and that stretch's log width."""
    if not margin._quantile_jumps:
        return u, jnp.zeros_like(u.p)
    knots = margin._knots()
    ends = Prob.of(jnp.array([0.0, 1.0]))
    breakpoints = join([ends, margin._tails(knots), margin._tails_before(knots)])
    logits = lax.stop_gradient(breakpoints).logit()
    order = jnp.argsort(logits)
    place = jnp.clip(jnp.searchsorted(logits[order], u.logit()), 1, order.size - 1)
    low, high = breakpoints.take(order[place - 1]), breakpoints.take(order[place])
    width = high.minus(low)
    below, above = lax.stop_gradient((u.minus(low) / width, high.minus(u) / width))
    return Prob(low.p + below * width, high.q + above * width).interior(), log(width)


@eqx.filter_custom_jvp
def _without_derivative(parts: tuple[Array, Copula]) -> Array:
    return parts[0]


@_without_derivative.def_jvp
def _nan_derivative(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    value = primals[0][0]
    moved = sum(jnp.sum(tangent) for tangent in jax.tree.leaves(tangents))
    return value, jnp.full_like(value, jnp.nan) * moved
