"""What the risks without closed forms, or built from other risks, have in common."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.margins import guards, inversion, tail_integral
from jaxrisk.margins.base import Risk
from jaxrisk.numerics.precision import by_precision, eps, float_type, tiny
from jaxrisk.numerics.probability import Prob


def checked_risk(owner: str, name: str, value: Any) -> Risk:
    if not isinstance(value, Risk):
        raise TypeError(f"{owner}: {name} must be a risk such as Gamma(2, 1), got {value!r}")
    return value


def invert_up_to_ends(risk: Risk, u: Prob) -> Array:
    """The quantile by search, or an end of the support where it lies within rounding of one.

    A root on the end has no probability beyond it, and so its implicit derivative would be 0 / 0.
    """
    ends = jnp.array(risk._support(), float_type())
    finite = jnp.isfinite(ends)
    ends = jnp.where(finite, ends, 0.0)
    inward = jnp.array([1, -1]) * (4 * eps() * jnp.abs(ends) + tiny() / eps())
    near = lax.stop_gradient(risk)._tails(lax.stop_gradient(ends + inward))
    at_low = finite[0] & (u.p <= near.p[0])
    at_high = finite[1] & (inversion.just_below(u, risk._noise()).q < near.q[1])
    root = inversion.invert(risk, Prob.where(at_low | at_high, Prob.of(0.5), u))
    return jnp.where(at_low, ends[0], jnp.where(at_high, ends[1], root))


def integrate_tail_from(risk: Risk, x: Array, *, lower: bool) -> Array:
    """`integrate_tail`, with its first two derivatives in x taken from the tail at x.

    Differentiating the quadrature would integrate the density instead, on nodes that miss the bulk
    of the law when x is far from it.
    """
    low, high = risk._support()
    certain = guards.positive_part(x - high if lower else low - x)
    x = guards.at_most(x, high) if lower else jnp.where(x < low, low, x)
    fixed = lax.stop_gradient(x)
    tails = risk._tails(fixed + (x - fixed) / 2)
    change = (x - fixed) * (tails.p if lower else -tails.q)

    def from_point(x: Array) -> Array:
        # Further out, reverse mode overflows on the way, so the parameters are held still.
        live = jnp.abs(x) < by_precision(1e100, 1e15)
        gated = jax.tree.map(lambda leaf: jnp.where(live, leaf, lax.stop_gradient(leaf)), risk)
        return tail_integral.integrate_tail(gated, x, lower=lower)

    value = jax.vmap(from_point)(fixed.ravel()).reshape(x.shape) if x.ndim else from_point(fixed)
    return value + change + certain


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
