"""The integrals that make up the law of a weighted sum of two risks."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrisk.aggregation.joint import Joint
from jaxrisk.aggregation.quadrature.crossings import Segments, candidate_atoms, monotone_segments
from jaxrisk.aggregation.quadrature.moments import Moments, sum_moments
from jaxrisk.aggregation.quadrature.pair import Pair
from jaxrisk.aggregation.quadrature.tails import sum_tails
from jaxrisk.margins.inversion import Bracket, solve_quantile
from jaxrisk.numerics.batching import elementwise
from jaxrisk.numerics.precision import by_precision, eps
from jaxrisk.numerics.probability import Prob

_MOST_KNOTS = 2**25


def level_noise() -> float:
    return by_precision(1e-10, 1e-5)


class PairIntegrals(eqx.Module):
    """What every evaluation of one sum shares, worked out once.

    `jit` marks the pieces that several measures and their derivatives need, to trace them once.
    """

    pair: Pair
    curves: list[Segments]
    weights: Array
    nodes: int = eqx.field(static=True)

    @staticmethod
    @functools.partial(jax.jit, static_argnums=2)
    def of(joint: Joint, weights: Array, nodes: int) -> "PairIntegrals":
        pair = Pair.of(joint, weights)
        return PairIntegrals(pair, monotone_segments(pair), weights, nodes)

    def tails(self, x: Array, before: ArrayLike = False) -> Prob:
        def one(s: Array, before: Array) -> Prob:
            return sum_tails(self.pair, self.curves, s, before, self.nodes)

        return elementwise(one, x, jnp.asarray(before))

    def knots(self) -> Array:
        first, second = (
            self.weights[i] * summand.risk._knots() for i, summand in enumerate(self.pair.summands)
        )
        if first.size * second.size > _MOST_KNOTS:
            raise ValueError(
                f"Sum: quadrature takes at most {_MOST_KNOTS:,} pairs of atoms, got "
                f"{first.size:,} times {second.size:,}; pass method=QMC()"
            )
        knots = [(first[:, None] + second).ravel()]
        if self.pair.copula._is_singular:
            knots += [candidate_atoms(self.pair.summands, segments) for segments in self.curves]
        return jnp.concatenate(knots)

    def bracket(self, u: Prob) -> Bracket:
        """Whatever the copula, VaR lies between the comonotone ones at p / 2 and (1 + p) / 2."""
        u = lax.stop_gradient(u)
        low = self.pair.comonotone(Prob(u.p / 2, u.q + u.p / 2).logit())[0]
        high = self.pair.comonotone(Prob(u.p + u.q / 2, u.q / 2).logit())[1]
        guess = self.pair.comonotone(u.logit())[2]
        spread = elementwise(lambda s: self.pair.split(s).spread, guess)
        slack = 4 * eps() * jnp.abs(guess)
        return Bracket(low - slack, high + slack, guess, jnp.maximum(u.p, u.q) / spread)

    @functools.partial(jax.jit, static_argnums=2)
    def quantile(self, u: Prob, has_gaps: bool) -> Array:
        knots = self.knots() if has_gaps else None
        return solve_quantile(PairIntegrals.tails, self, u, self.bracket(u), knots, level_noise())

    def moments(self, s: Array, inclusive: ArrayLike = False, apart: bool = True) -> Moments:
        """At one threshold. A summand of weight zero has no infinite mean."""
        pivots, excesses = sum_moments(self.pair, self.curves, s, inclusive, self.nodes, apart)
        absent = (self.weights == 0) & ~jnp.isfinite(excesses)
        return Moments(pivots, jnp.where(absent, 0.0, excesses))

    def excess(self, x: Array, upward: bool = True) -> Array:
        """E[(S - x)+], or E[(x - S)+]."""
        if not upward:
            pair = self.pair.mirrored_if(jnp.array(True))
            mirrored = PairIntegrals(pair, monotone_segments(pair), -self.weights, self.nodes)
            return mirrored.excess(-x)

        def one(s: Array) -> Array:
            excesses = self.moments(s, apart=False).excesses
            total = jnp.where((excesses == jnp.inf).any(), jnp.inf, excesses.sum())
            return jnp.where(total < 0, 0.0, total)

        return elementwise(one, x)

    def contributions(self, var: Array, u: Prob, has_atoms: bool) -> tuple[Array, Array, Array]:
        """At one level: the shares of TVaR, the mass of an atom at VaR, and the shares of that."""
        if has_atoms:
            inclusive = jnp.array([False, True])
            pivots, excesses = jax.vmap(self.moments, (None, 0))(var, inclusive)
            strict, closed = self.tails(var, inclusive).q
            mass = jnp.where(closed - strict > 100 * level_noise() * closed, closed - strict, 0.0)
            moments = jnp.where(mass > 0, excesses[1] - excesses[0], 0.0)
            on_atom = moments / jnp.where(mass > 0, mass, 1)
            on_atom = jnp.where(jnp.isfinite(excesses[0]), on_atom, jnp.nan)
            topping_up = (u.q - strict) * jnp.where(jnp.isnan(on_atom), 0.0, on_atom)
            shares = pivots[0] + (excesses[0] + topping_up) / u.q, pivots[0] + on_atom
        else:
            pivots, excesses = self.moments(var)
            mass, shares = jnp.zeros(()), (pivots + excesses / u.q, pivots)
        lifted = jnp.stack([summand.scale for summand in self.pair.summands])
        return shares[0] * (self.weights / lifted), mass, shares[1] * (self.weights / lifted)
