"""The distribution of an aggregate of any number of risks, from importance-sampled Sobol points."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import PartitionSpec

from jaxrisk.aggregation.engine import Engine
from jaxrisk.aggregation.infinite_means import Tails
from jaxrisk.aggregation.joint import Joint
from jaxrisk.aggregation.sampling.pooled import BAND_SIGNS, BAND_TAILS, pooled_table
from jaxrisk.aggregation.sampling.proposal import (
    CHUNK,
    Geometry,
    Pilot,
    Target,
    draw_chunk,
    run_pilot,
)
from jaxrisk.aggregation.sampling.sampler import Sampler
from jaxrisk.aggregation.sampling.twist import (
    TailEvent,
    Twist,
    control_moments,
    draw_twisted,
    twist_for,
)
from jaxrisk.aggregation.sampling.weighted_sample import WeightedSample
from jaxrisk.margins.stack import MarginStack
from jaxrisk.copulas.base import Copula
from jaxrisk.margins.base import Risk
from jaxrisk.margins.moments import Moments
from jaxrisk.margins.parts import TwoSided
from jaxrisk.margins.tail_integral import Distortion
from jaxrisk.numerics.batching import elementwise
from jaxrisk.numerics.clamps import clamp, positive_part
from jaxrisk.numerics.failure import Failure, failure, following
from jaxrisk.numerics.loops import map_over
from jaxrisk.numerics.parameters import with_hook
from jaxrisk.numerics.precision import by_precision, eps, tiny
from jaxrisk.numerics.probability import Prob
from jaxrisk.numerics.sobol import MOST_DIMENSIONS, scramble_seeds, sobol_chunk
from jaxrisk.numerics.special.normal import normal_quantile

_MOST_VALUES_KEPT = 2**20  # beyond this a second pass draws each chunk again
_FEWEST_FOR_CLOSE_CAPS = 8  # risks
_POINTS_AXIS = "points"
# Tail probabilities that bound the bands of a distortion measure, and where each band is aimed.
_BAND_EDGES = (1.0, 1e-1, 1e-3, 1e-5, 1e-8, 1e-11, 1e-14)
_BAND_TARGETS = (0.9, 2e-2, 2e-4, 1e-6, 1e-9, 1e-12)


class _Plan(NamedTuple):
    """What the pilot run decides."""

    sampler: Sampler
    geometry: Geometry
    pilot: Pilot
    twist: Twist | None
    seeds: Array
    caps: Array | None  # beyond which the margins' closed forms correct an excess


class _Draws(NamedTuple):
    """By chunk, and but for `beyond` by point."""

    totals: Array
    weights: Array
    atomic: Array
    beyond: Array  # each risk's mean excess over its cap
    losses: Array


class _Run(NamedTuple):
    sample: WeightedSample
    pilot: Pilot
    far_tails: Array  # what the margins' closed forms add to the sample's expected excess

    def quantile(self, tail: Array) -> Array:
        return self.sample.quantile(tail, self.pilot.threshold, self.pilot.tail_scale)

    def excess(self, x: Array) -> Array:
        total = self.sample.excess(x) + self.far_tails
        return jnp.where(total < 0, 0.0, total)


class SampledEngine(Engine, TwoSided):
    @property
    def _weights(self) -> Array:
        return self.total.weights if self.total._kind == "sum" else jnp.ones(self.total.joint.dim)

    def _tails_at(self, x: Array, before: Any) -> Prob:
        def one(x: Array, before: Array) -> Prob:
            run = self._run(1.0, Target(x, is_tail=False, either_side=True))
            lower = run.pilot.sign < 0
            tail = run.sample.tail(run.pilot.sign * x, before ^ lower)
            return Prob.of(clamp(tail, 0, 1)).flip_if(~lower)

        return elementwise(one, x, jnp.asarray(before), batch=1)

    def _quantile(self, u: Prob) -> Array:
        def one(u: Prob) -> Array:
            sign, tail = _nearer_tail(u)
            return sign * self._run(sign, Target(tail, is_tail=True)).quantile(tail)

        return elementwise(one, u, batch=1)

    def _beyond(self, x: Array, upward: bool) -> Array:
        sign = 1.0 if upward else -1.0

        def one(x: Array) -> Array:
            return self._run(sign, Target(x, is_tail=False), far_tails=upward).excess(sign * x)

        return elementwise(one, x, batch=1)

    def _quantile_and_excess(self, u: Prob) -> tuple[Array, Array]:
        def one(tail: Array) -> tuple[Array, Array]:
            run = self._run(1.0, Target(tail, is_tail=True), far_tails=True)
            quantile = run.quantile(tail)
            return quantile, following(quantile, run.excess(quantile))

        return elementwise(one, u.q, batch=1)

    def _distorted_mean(self, distortion: Distortion) -> Array:
        """Band by band from the body into the tail; the rest continues the last two bands."""
        bands = by_precision(len(_BAND_TARGETS), 3)
        edges, targets = jnp.array(_BAND_EDGES[: bands + 1]), jnp.array(_BAND_TARGETS[:bands])
        centre = lax.stop_gradient(self._quantile(Prob.of(0.5)))

        def band(target: Array, top: Array, bottom: Array) -> Array:
            return self._run(1.0, Target(target, is_tail=True)).sample.distorted_band(
                distortion, top, bottom, centre
            )

        parts = elementwise(band, targets, edges[:-1], edges[1:], batch=1)
        ratio = jnp.where(parts[-2] > 0, parts[-1] / jnp.where(parts[-2] > 0, parts[-2], 1), 0)
        converges = ratio < 0.95
        rest = parts[-1] * ratio / jnp.where(converges, 1 - ratio, 1)
        return centre + parts.sum() + jnp.where(converges, rest, jnp.inf)

    def _as_margin(self) -> Risk:
        thinned = with_hook(self.total, "_thinned", min(4, self.total.method.points // CHUNK))
        return _as_table(thinned)

    def _moments(self) -> Moments:
        return self._as_margin()._moments()

    def _sum_moments(self, own: Moments) -> Moments:
        """Each risk's own powers are control variates, so only their products are sampled."""
        sampler, own, count = self._sampler(1.0), own.finite(), self.total.method.points
        seeds = scramble_seeds(self.total.method.key, sampler.copula._latent_dim)

        def products(index: Array) -> Array:
            losses, log_weights = sampler.losses(
                normal_quantile(sobol_chunk(seeds, index, CHUNK, count))
            )
            gaps = self._weights * losses - own.mean
            return jnp.stack([gaps.sum(1) ** k - (gaps**k).sum(1) for k in (2, 3)]) @ jnp.exp(
                log_weights
            )

        second, third = self._by_chunk(products).sum(0) / count
        return Moments(own.mean.sum(), own.variance.sum() + second, own.third.sum() + third)

    def _shares(self, u: Prob, of_tail: bool) -> Array:
        return elementwise(lambda u: self._shares_at(u, of_tail), u, batch=1)

    def _shares_at(self, u: Prob, of_tail: bool) -> Array:
        """Each weight times the slope of TVaR, or of VaR, in it.

        The figure's slope in each total is that point's weight in a mean of the losses.
        """
        sign, tail = (1.0, u.q) if of_tail else _nearer_tail(u)
        far_tails = True if of_tail else None
        plan = self._plan(sign, Target(tail, is_tail=True), far_tails)
        draws = self._draw(plan)

        def figure(weights: Array, totals: Array) -> Array:
            engine = eqx.tree_at(lambda engine: engine.total.weights, self, weights)
            run = engine._smoothed(plan, draws._replace(totals=totals), far_tails)
            quantile = run.quantile(tail)
            return (
                following(quantile, quantile + run.excess(quantile) / tail) if of_tail else quantile
            )

        value, (direct, by_point) = jax.value_and_grad(figure, (0, 1))(self._weights, draws.totals)
        if self._keeps_values:
            means = jnp.tensordot(by_point, draws.losses, 2)
        else:
            means = self._by_chunk(lambda i: by_point[i] @ self._chunk(plan, i).losses).sum(0)
        shares = following(value, self._weights * (sign * direct + means))
        if of_tail and plan.twist:
            shares += lax.stop_gradient(self)._share_corrections(
                *lax.stop_gradient((plan, draws, tail))
            )
        return (
            jnp.where(self._lacks_mean(plan) & ~jnp.isnan(value), jnp.inf, shares)
            if of_tail
            else shares
        )

    def _share_corrections(self, plan: _Plan, draws: _Draws, tail: Array) -> Array:
        """From control variates. They add up to zero, so that the shares still add up to TVaR."""
        run = self._smoothed(plan, draws, None)
        var = run.quantile(tail)
        strict, closed = run.sample.tail(var), run.sample.tail(var, True)
        on_atom = jnp.clip((tail - strict) / (closed - strict + tiny()), 0, 1)
        event = TailEvent(var, run.sample.rounding, on_atom)
        sampler, twist, where = plan.sampler, plan.twist, (plan.geometry.medians, plan.caps, event)
        total, square, product = self._by_chunk(
            lambda index: control_moments(sampler, twist, self._drawn(plan, index), *where)  # type: ignore[arg-type]
        ).sum(0)
        moves = self._weights * total * jnp.clip(-product / (square + tiny()), 0, 1)
        doubts = self._weights**2 * square
        moves -= moves.sum() * doubts / (doubts.sum() + tiny())
        return moves / (tail * self.total.method.points)

    def _lacks_mean(self, plan: _Plan) -> Array:
        """For each risk, whether its weighted upper tail has an infinite mean."""
        means = _means_beyond(plan.sampler.margins, plan.caps, plan.sampler.directions)
        return jnp.isinf(means) & (self._weights != 0)

    def _sampler(self, sign: Any) -> Sampler:
        if self.total.joint.copula._latent_dim > MOST_DIMENSIONS:
            raise ValueError(
                f"QMC takes at most {MOST_DIMENSIONS - 3} risks, got {self.total.joint.dim}"
            )
        sign = jnp.asarray(sign, self._weights.dtype)
        copula, margins = _for_sampling(self.total.joint)
        return Sampler(copula, margins, self._weights, sign, self.total._kind)

    def _run(self, sign: Any, target: Target, far_tails: bool | None = None) -> _Run:
        """Tune and sample. `far_tails` asks for an excess: True upward, False downward."""
        plan = self._plan(sign, target, far_tails)
        return self._smoothed(plan, self._draw(plan), far_tails)

    def _plan(self, sign: Any, target: Target, far_tails: bool | None) -> _Plan:
        sampler = self._sampler(sign)
        pilot_key, key = jax.random.split(self.total.method.key)
        frozen = lax.stop_gradient(sampler)
        geometry = Geometry.of(frozen)
        pilot = run_pilot(frozen, geometry, pilot_key, lax.stop_gradient(target))
        sampler = eqx.tree_at(lambda sampler: sampler.sign, sampler, pilot.sign)
        unit = self._unit(geometry)
        driven_by_all = "min" if far_tails else "max"
        driven_by_one = far_tails is not None and self.total._kind != driven_by_all
        caps = None
        if driven_by_one:
            # Caps where one risk alone reaches the threshold halve the error of a heavy-tailed sum.
            # Among few risks the sample is better there than the control variate.
            is_close = self.total._kind == "sum" and self.total.joint.dim >= _FEWEST_FOR_CLOSE_CAPS
            distance = (1 if is_close else 2) * (pilot.threshold - pilot.centre)
            reach = _in_steps(distance, unit, least=1.0)
            reach = lax.stop_gradient(reach / jnp.maximum(jnp.abs(self._weights), tiny() ** 0.25))
            base = geometry.medians if self.total._kind == "sum" else pilot.sign * pilot.centre
            caps = base + sampler.directions * reach
        twist = twist_for(lax.stop_gradient(sampler), geometry, pilot, pilot_key)
        seeds = scramble_seeds(key, len(twist.basis) if twist else sampler.copula._latent_dim)
        return _Plan(sampler, geometry, pilot, twist, seeds, caps)

    def _unit(self, geometry: Geometry) -> Array:
        """Lengths are multiples of it, so that scaling the weights scales every result."""
        return jnp.abs(self._weights) @ geometry.spreads

    def _smoothed(self, plan: _Plan, draws: _Draws, far_tails: bool | None) -> _Run:
        pilot, unit = plan.pilot, self._unit(plan.geometry)
        # Many risks make the sample noisier, so they can bear a wider kernel.
        risks, points = min(self.total.joint.dim, 100), self.total.method.points / 2**16
        width = 0.27 * risks**0.15 * points**-0.125
        bandwidth = _in_steps(width * pilot.tail_scale, unit, least=1e3 * eps())
        bandwidth *= lax.stop_gradient(self.total.method._smoothing)
        rounding = lax.stop_gradient(16 * eps() * (jnp.abs(pilot.threshold) + unit))
        atoms = draws.atomic.ravel() if plan.sampler.has_atoms else None
        points = draws.totals.ravel(), draws.weights.ravel()
        sample = WeightedSample(*points, atoms, bandwidth + rounding, rounding)
        rest = jnp.zeros(())
        if far_tails is not None:
            rest = self._far_tails(plan, draws.beyond.sum(0), sample)
        return _Run(sample, pilot, rest)

    def _far_tails(self, plan: _Plan, sampled: Array, sample: WeightedSample) -> Array:
        """The margins' exact mean excess over far caps, less the sample's estimate of it.

        This control variate gives a heavy tail a finite variance, and an infinite mean `inf`.
        """
        sampler = plan.sampler
        if plan.caps is None:  # an extreme of risks that all lack a mean may or may not have one
            means = _means_beyond(sampler.margins, plan.geometry.medians, sampler.directions)
            return jnp.where(jnp.isinf(means).all(), failure(Failure.INFINITE_MEANS), 0.0)
        means = _means_beyond(sampler.margins, plan.caps, sampler.directions)
        finite = jnp.abs(self._weights) @ (jnp.where(jnp.isinf(means), 0.0, means) - sampled)
        lacks_mean, infinite = self._lacks_mean(plan), jnp.array(jnp.inf)
        if self.total._kind == "sum":
            diverges = self._diverges(*lax.stop_gradient((plan, sampled * lacks_mean, sample)))
            infinite = jnp.where(diverges, infinite, failure(Failure.INFINITE_MEANS))
        return finite + jnp.where(lacks_mean.any(), infinite, 0)

    def _diverges(self, plan: _Plan, sampled: Array, sample: WeightedSample) -> Array:
        """Whether a loss without a mean stays so in the sum, as no such gain cancels it."""
        sampler, sizes = plan.sampler, lax.stop_gradient(jnp.abs(self._weights))
        lowest, highest = jnp.abs(plan.geometry.grids[:, -1]) * sizes
        far = jnp.where(
            sampler.directions > 0, jnp.stack([highest, lowest]), jnp.stack([lowest, highest])
        )
        gains = _means_beyond(sampler.margins, plan.caps, -sampler.directions)
        lacking = jnp.stack([self._lacks_mean(plan), jnp.isinf(gains) & (sizes > 0)])
        tails = Tails(*lax.stop_gradient(jnp.where(lacking, far, 0.0)))
        keeps_up = tails.can_keep_up() | sampler.copula._is_independent
        if sampler.copula._is_singular:  # then the sample shows whether they do move together
            own = sizes @ sampled
            keeps_up &= (own > 0) & (sample.excess(plan.pilot.threshold) > 0.05 * own)
        return tails.always_diverge() | keeps_up

    @property
    def _keeps_values(self) -> bool:
        return self.total.method.points * self.total.joint.dim <= _MOST_VALUES_KEPT

    def _by_chunk(self, function: Callable[[Array], Any]) -> Any:
        function = function if self._keeps_values else jax.checkpoint(function)
        return lax.map(function, np.arange(self.total.method.points // CHUNK))

    def _draw(self, plan: _Plan) -> _Draws:
        def chunk(index: Array) -> _Draws:
            draws = self._chunk(plan, index)
            return draws if self._keeps_values else draws._replace(losses=jnp.zeros(0))

        return self._by_chunk(chunk)

    def _drawn(self, plan: _Plan, index: Array) -> Any:
        points = sobol_chunk(plan.seeds, index, CHUNK, self.total.method.points)
        if plan.twist is None:
            return draw_chunk(plan.sampler, plan.pilot.proposal, _spread_over_devices(points))
        return draw_twisted(
            plan.sampler, plan.pilot.proposal, plan.twist, _spread_over_devices(points)
        )

    def _chunk(self, plan: _Plan, index: Array) -> _Draws:
        sampler, points = plan.sampler, self.total.method.points
        *_, parts, losses, log_weights = self._drawn(plan, index)
        # XLA's sum along a short axis takes several times as long as this product.
        weights = jnp.exp(log_weights) / (parts @ jnp.full(parts.shape[1], float(points)))
        beyond = jnp.zeros(())
        if plan.caps is not None:
            beyond = weights @ positive_part(sampler.directions * (losses - plan.caps))
        return _Draws(sampler.total(losses), weights, sampler.on_atom(losses), beyond, losses)


@jax.jit
def _as_table(total: Any) -> Risk:
    engine = SampledEngine(total)

    def band(aim: tuple[Array, Array]) -> tuple[Array, ...]:
        plan = engine._plan(aim[0], Target(aim[1], is_tail=True), None)
        draws = engine._draw(plan)
        points = (aim[0] * draws.totals, draws.weights, draws.atomic)
        return *map(jnp.ravel, points), aim[0] * plan.pilot.threshold

    return pooled_table(total, *map_over(band, (jnp.asarray(BAND_SIGNS), jnp.asarray(BAND_TAILS))))


@jax.jit
def _for_sampling(joint: Joint) -> tuple[Copula, MarginStack]:
    return joint.copula._for_sampling(), joint._stack.for_sampling()


def _nearer_tail(u: Prob) -> tuple[Array, Array]:
    """The sign that makes it an upper tail, and its probability."""
    return jnp.where(u.p < 0.5, -1.0, 1.0), jnp.where(u.p < 0.5, u.p, u.q)


@jax.jit
def _means_beyond(margins: MarginStack, x: Array, directions: Array) -> Array:
    def one(margin: Risk, x: Array, direction: Array) -> Array:
        return jnp.where(direction > 0, margin._excess(x), margin._shortfall(x))

    return margins.map(one, x, directions)


def _in_steps(length: Array, unit: Array, least: float) -> Array:
    """`length` as `unit` times a power of the square root of two."""
    ratio = jnp.maximum(lax.stop_gradient(length / unit), least)
    return unit * jnp.exp2(jnp.round(2 * jnp.log2(ratio)) / 2)


def _spread_over_devices(points: Prob) -> Prob:
    if _POINTS_AXIS not in jax.sharding.get_abstract_mesh().auto_axes:
        return points
    return lax.with_sharding_constraint(points, PartitionSpec(_POINTS_AXIS))
