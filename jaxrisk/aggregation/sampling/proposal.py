"""An importance-sampling law for the latent normals, tuned to one tail by a pilot run.

It mixes unit normals: one unshifted, which bounds the weights; one shifted towards all risks being
large together; and one per risk, shifted towards that risk being large alone. Tuned values are
rounded, so that a small change of the model leaves them, and so the estimate, smooth.

The pilot follows Rubinstein (1997), "Optimization of computer simulation models with rare events".
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.aggregation.sampling.sampler import Sampler
from jaxrisk.numerics.execution.policy import part
from jaxrisk.numerics.precision import by_precision, tiny
from jaxrisk.numerics.probability import Prob
from jaxrisk.numerics.sobol import scramble_seeds, sobol_chunk
from jaxrisk.numerics.special.elementary import computed_once
from jaxrisk.numerics.special.normal import normal_quantile, normal_tails

CHUNK = 1024  # points drawn at once
_PILOT_POINTS = CHUNK
_ELITE = _PILOT_POINTS // 8
_MOST_ROUNDS = 24
_PROBES = (0.0, -2.5, 2.5, -4.0, 4.0)  # normal scores at which the margins are measured
_SHIFT_STEP = 1 / 4
_GRID_SCORES = _SHIFT_STEP * (np.arange(48) + 0.5)  # at which a rounded shift takes a step
_UNSHIFTED_SHARE = 1 / 16
# Only the joint shift runs along the best-stratified coordinate, so it wins a close contest.
_ALONE_DISCOUNT = 1 / 6


class Geometry(NamedTuple):
    """The model's directions in the space of its latent normals."""

    medians: Array
    spreads: Array
    grids: Array  # (2, nodes, dim): the quantiles at minus and at plus each node
    lead: Array  # of the risks' own normals, along which the total rises fastest
    rays: Array  # (dim, latent) along which each risk rises fastest

    @staticmethod
    @jax.jit
    def of(sampler: Sampler) -> "Geometry":
        copula, count = sampler.copula, len(sampler.margins)
        own = min(count, copula._latent_dim)
        # Hidden from XLA, which would simplify the special functions of constants at great length.
        probes = jnp.array([*_PROBES, *-_GRID_SCORES, *_GRID_SCORES])
        common, origin = jnp.zeros(copula._latent_dim - own), jnp.full(own, 0.01)
        common, origin, probes = lax.optimization_barrier((common, origin, probes))
        x = sampler.margins.map(lambda margin: margin._from_normal(probes))
        spreads = (x[2] - x[1]) / 5
        spreads = jnp.where(spreads > 0, spreads, (x[4] - x[3]) / 8) + tiny() ** 0.25

        def scores(noise: Array) -> Array:
            z = jnp.concatenate([common, noise])
            if copula._has_normal_scores:
                return copula._normal_scores(z)
            return normal_quantile(copula._from_normals(z)[0])

        slopes = jnp.nan_to_num(jax.jacfwd(scores)(origin))
        pull = sampler.weights * spreads if sampler.kind == "sum" else jnp.ones(count)
        rays = jnp.pad(_unit(slopes), ((0, 0), (common.size, 0)))
        grids = x[len(_PROBES) :].reshape(2, -1, count)
        return Geometry(x[0], spreads, grids, _unit(_unit(pull) @ slopes), rays)


def _unit(vectors: Array) -> Array:
    vectors = vectors / jnp.maximum(jnp.abs(vectors).max(-1, keepdims=True), tiny())
    vectors = vectors.at[..., 0].add(1e-6)  # a zero vector becomes the first axis
    return vectors / jnp.linalg.norm(vectors, axis=-1, keepdims=True)


def _turn(points: Array, target: Array) -> Array:
    """An orthogonal map taking the first axis to plus or minus `target`."""
    mirror = target.at[0].add(jnp.where(target[0] < 0, -1.0, 1.0))
    return points - (points @ mirror)[:, None] * (2 * mirror / (mirror @ mirror))


def _normals(points: Prob) -> Array:
    """Flat, and apart from the making of the points, XLA takes them three times as fast."""
    signed = computed_once(jnp.where(points.p < points.q, -points.p, points.q)).ravel()
    return normal_quantile(Prob.of(jnp.abs(signed)).flip_if(signed > 0)).reshape(points.p.shape)


class Proposal(NamedTuple):
    lead: Array
    rays: Array
    together: Array  # the shift of the common factors, then the one along `lead`
    alone: Array  # the shift along each ray
    shares: Array  # unshifted, together, then each risk

    def _shifts(self) -> Array:
        joint = jnp.concatenate([self.together[:-1], self.together[-1] * self.lead])
        return jnp.vstack([jnp.zeros_like(joint), joint, self.alone[:, None] * self.rays])

    def parts(self, z: Array) -> Array:
        """Each component's part of the ratio of this density to the standard normal one."""
        shifts = self._shifts()
        return self.shares * jnp.exp(z @ shifts.T - (shifts**2).sum(1) / 2)

    def draw(self, points: Prob) -> Array:
        """Latent normals from uniform points."""
        common = self.together.size - 1
        # The first coordinate picks the component, and what is left of it runs along the shift.
        edges = jnp.cumsum(self.shares)
        component = (points.p[:, :1] > edges[:-1]).sum(-1)
        rest = (edges[component] - points.p[:, 0]) / self.shares[component]
        least = by_precision(1e-10, 1e-7)
        along = Prob.of(jnp.clip(rest, least, 1 - least)[:, None])
        first = jnp.arange(points.p.shape[1]) == 0
        z = _normals(Prob.where(first, along, points))
        if common:
            plane = _turn(z[:, : common + 1], _unit(self.together))
            own = jnp.concatenate([plane[:, -1:], z[:, common + 1 :]], 1)
            z = jnp.concatenate([plane[:, :-1], _turn(own, self.lead)], 1)
        else:
            z = _turn(z, self.lead)
        return z + self._shifts()[component]


class Chunk(NamedTuple):
    z: Array
    parts: Array  # as from `Proposal.parts`
    losses: Array
    log_weights: Array  # as from `Sampler.losses`


@part
def draw_chunk(sampler: Sampler, proposal: Proposal, points: Prob) -> Chunk:
    """Nearly all the work of sampling, in one shape for the pilot and for every measure."""
    z = proposal.draw(points)
    return Chunk(z, proposal.parts(z), *sampler.losses(z))


class Pilot(NamedTuple):
    proposal: Proposal
    sign: Array
    centre: Array  # the median of the signed total
    threshold: Array
    tail_scale: Array  # the distance over which the tail falls by a factor e, near the threshold


class Target(eqx.Module):
    """A tail probability of the signed total, or a value of the total to be passed."""

    value: Array
    is_tail: bool = eqx.field(static=True)
    # Choose the sign so that the value lies in the upper tail.
    either_side: bool = eqx.field(static=True, default=False)


@jax.jit
def run_pilot(sampler: Sampler, geometry: Geometry, key: Array, target: Target) -> Pilot:
    """Move towards the target in rounds, each an EM step on the pilot's highest totals."""
    wanted = target.value
    count, latent = geometry.rays.shape
    common = latent - geometry.lead.size
    points = sobol_chunk(scramble_seeds(key, latent), 0, _PILOT_POINTS, _PILOT_POINTS)

    def improve(state: tuple[Array, Array, Pilot]) -> tuple[Array, Array, Pilot]:
        rounds, arrivals, pilot = state
        z, parts, losses, _ = draw_chunk(sampler, pilot.proposal, points)
        totals = sampler.total(losses) * sampler.sign
        sign = pilot.sign
        if target.either_side:
            side = jnp.where((totals > wanted).mean() > 0.5, -1.0, 1.0)
            sign = jnp.where(rounds == 0, side, sign)
        weights = 1 / (parts.sum(1) * _PILOT_POINTS)
        descending, ordered = lax.sort_key_val(-sign * totals, weights)
        ranked, mass, totals = -descending, jnp.cumsum(ordered), sign * totals

        def quantile(tail: Array) -> Array:
            return ranked[jnp.minimum((mass < tail).sum(), _PILOT_POINTS - 1)]

        goal = quantile(wanted) if target.is_tail else sign * wanted
        aimed = wanted if target.is_tail else jnp.maximum(weights @ (totals >= goal), mass[0])
        floor = jnp.minimum(goal, ranked[_ELITE])
        elite = is_elite(totals, floor) * weights
        centre = jnp.where(rounds == 0, ranked[_PILOT_POINTS // 2], pilot.centre)

        parts = parts.at[:, 2:].multiply(_ALONE_DISCOUNT)
        credit = (elite / elite.sum() / parts.sum(1))[:, None] * parts
        mean = credit[:, 1] @ z / jnp.maximum(credit[:, 1].sum(), tiny())
        together = jnp.append(mean[:common], mean[common:] @ geometry.lead)
        alone_share = jnp.clip(rounded(credit[:, 2:].sum(), 1 / 16), 1 / 32, 13 / 16)
        signed = eqx.tree_at(lambda sampler: sampler.sign, sampler, sign)
        alone, odds = _single_risk_shifts(signed, geometry, floor, centre, elite.sum())
        shares = jnp.stack([_UNSHIFTED_SHARE, 1 - _UNSHIFTED_SHARE - alone_share])
        shares, together = jnp.append(shares, alone_share * odds), rounded(together, _SHIFT_STEP)
        proposal = pilot.proposal._replace(together=together, alone=alone, shares=shares)
        middle = quantile(aimed)
        steps = jnp.stack([quantile(aimed / 2) - middle, middle - quantile(2 * aimed)])
        tail_scale = jnp.maximum(steps.min(), steps.max() / 100) / jnp.log(2.0)
        arrived = ranked[_ELITE] >= goal
        return rounds + 1, arrivals + arrived, Pilot(proposal, sign, centre, goal, tail_scale)

    shares = jnp.concatenate([jnp.array([1, 7]) / 16, jnp.full(count, 0.5 / count)])
    start = Proposal(geometry.lead, geometry.rays, jnp.zeros(common + 1), jnp.zeros(count), shares)
    zero = jnp.zeros(())
    state = (zero, zero, Pilot(start, sampler.sign, zero, zero, zero))
    state = lax.while_loop(lambda state: (state[0] < _MOST_ROUNDS) & (state[1] < 2), improve, state)
    return state[2]


def _single_risk_shifts(
    sampler: Sampler, geometry: Geometry, threshold: Array, centre: Array, tail: Array
) -> tuple[Array, Array]:
    """How far each risk must go to reach the threshold alone, and its chance of being that one."""
    if sampler.kind == "sum":
        sizes = jnp.maximum(jnp.abs(sampler.weights), tiny() ** 0.25)
        reach = jnp.maximum(threshold - centre, 0) / sizes
        needed = geometry.medians + sampler.directions * reach
    else:
        needed = jnp.full_like(geometry.medians, sampler.sign * threshold)
    lower, upper = geometry.grids
    scores = _SHIFT_STEP * jnp.where(sampler.directions > 0, upper <= needed, lower > needed).sum(0)
    # Under dependence the others rise too, so no risk need go beyond its part of the tail.
    own_tail = Prob.of(jnp.clip(tail / scores.size, tiny(), 0.5))
    furthest = rounded(-normal_quantile(own_tail), _SHIFT_STEP)
    odds = normal_tails(scores).q * (sampler.weights != 0) + tiny()
    odds = 0.9 * odds / odds.sum() + 0.1 / scores.size
    return sampler.directions * jnp.minimum(scores, furthest + 0.5), odds


def rounded(value: Array, step: float) -> Array:
    return jnp.round(value / step) * step


def is_elite(totals: Array, floor: Array) -> Array:
    """Those on an atom at the floor count only if too few lie above it."""
    return jnp.where((totals > floor).sum() >= 8, totals > floor, totals >= floor)
