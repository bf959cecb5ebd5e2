"""Each risk's mean given the value of an aggregate, by each of the engines.

Where the total cannot take the value, the means are the NaN of `Failure.EMPTY_EVENT`.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.aggregation.convolution import ConvolutionEngine
from jaxrisk.aggregation.engine import Engine
from jaxrisk.aggregation.outcomes import OutcomeEngine
from jaxrisk.aggregation.quadrature.engine import QuadratureEngine
from jaxrisk.aggregation.sampling.drawing import Rows, by_batch
from jaxrisk.aggregation.sampling.engine import SampledEngine
from jaxrisk.aggregation.sampling.proposal import Target
from jaxrisk.aggregation.sampling.run import Run
from jaxrisk.aggregation.scenarios import Paths, Scenarios
from jaxrisk.aggregation.stress.neighbours import FEWEST_ROWS, ROUNDINGS, Window, fitted
from jaxrisk.aggregation.stress.pair_atoms import means_on_atom
from jaxrisk.numerics.batching import elementwise, replaced
from jaxrisk.numerics.failure import Failure, failing_unless, propagate_nan
from jaxrisk.numerics.precision import by_precision, eps, tiny
from jaxrisk.numerics.probability import Prob
from jaxrisk.numerics.self_check import BATCHES

# A table has few rows, so a line is steadier. A sample has enough for a parabola, whose bias is
# then far below the noise that the self-check sees.
_TABLE_DEGREE, _SAMPLE_DEGREE = 1, 2
# Steady shares rest on at least so many rows, of which one that comes or goes then weighs about 2%.
# A short table gives only one in so many of its rows, lest the body stand in for the tail.
_STEADY_ROWS, _STEADY_ONE_IN = 100, 4
_NARROWINGS = (1, 3, 9)  # of a sample's window; the last triples the noise, which 9 runs make good
_SIGNIFICANT = 4  # standard errors, so that noise seldom narrows the window even of many risks
# How far the quantile at a value's level may be from that value, against the size of the risks,
# before the value is taken to lie in a gap of the support. It is what a transform may err by.
_SAME_VALUE = 1e-4
# How far the weighted derivatives may be from adding up, against their own size, and against the
# size of the risks in float64 and float32. Beyond that the engine has failed, as close to an atom.
_WIDEST_SHARED, _NEGLIGIBLE = 1e-3, (1e-7, 1e-4)
_BULK = (0.01, 0.99)  # the levels at which the size of a risk is read


def means_given(total: Any, values: Array) -> Array:
    """E[X_i | total = value] for each of `values`, with a last axis over the risks."""
    if isinstance(total.joint, Scenarios):
        return table_means(total, values)[0]
    engine = total._engine()

    def one(value: Array) -> Array:
        if isinstance(engine, SampledEngine):
            return _of_sample(engine.total, value)
        if isinstance(engine, OutcomeEngine):
            return _of_rows(total, engine.losses, engine.masses, value, is_law=True)[0]
        return _of_levels(engine, value)

    return elementwise(one, values, batch=1)


def table_means(total: Any, values: Array, fewest: int = FEWEST_ROWS) -> tuple[Array, Array]:
    """`means_given` for an aggregate of `Scenarios`, and how many rows each result is worth."""
    table, masses = total.joint.table, total.joint._masses
    return elementwise(lambda x: _of_rows(total, table, masses, x, False, fewest), values, batch=1)


def steady_means(total: Any, values: Array) -> Array:
    """The means of `table_means` from a wider window, so that they hardly hang on any one row."""
    rows = min(_STEADY_ROWS, len(total.joint.table) // _STEADY_ONE_IN)
    return table_means(total, values, max(rows, FEWEST_ROWS))[0]


def _factors(contrast: Array | None, batches: int) -> Array:
    """How much each batch of rows counts in a fit."""
    return jnp.ones(batches) if contrast is None else 1 + contrast


def _of_rows(
    total: Any, losses: Array, masses: Array, value: Array, is_law: bool, fewest: int = FEWEST_ROWS
) -> tuple:
    """The means from rows and their masses, and the number of equal rows that they are worth."""
    sizes = jnp.abs(losses) @ jnp.abs(total.weights) if total._kind == "sum" else jnp.abs(value)
    rounding = ROUNDINGS * eps() * sizes
    window = Window.of(total._combine(losses), masses, rounding, value, is_law, fewest)
    factors = _factors(total.joint._contrast if isinstance(total.joint, Paths) else None, 1)
    terms, moments = window.terms(_TABLE_DEGREE), window.moments(_TABLE_DEGREE, len(factors))
    batches = losses.reshape(len(factors), -1, losses.shape[1])
    sums = jax.vmap(jnp.matmul, (1, 0))(terms.reshape(len(terms), len(factors), -1), batches)
    means = fitted(moments, sums, factors)
    shares = fitted(moments.sum(0, keepdims=True), terms[None], jnp.ones(1))  # of each row in them
    rows = jnp.where(window.distances.any(), 1 / (shares @ shares), jnp.inf)
    is_taken = window.is_dense if is_law else window.gap < jnp.inf
    return failing_unless(is_taken, Failure.EMPTY_EVENT, means, explains=True), rows


def _of_sample(total: Any, value: Array) -> Array:
    """The means from a sample that is aimed at the value."""
    run = Run.of(total, 1.0, Target(value, is_tail=False, either_side=True))
    totals, masses = run.draws.totals.ravel(), run.draws.weights.ravel()
    middle = run.plan.pilot.sign * value
    window = Window.of(totals, masses, run.sample.rounding, middle, False, has_fixed_width=True)

    windows = [window.narrowed(factor) for factor in _NARROWINGS]

    def sums(_: Array, rows: Rows, *terms: Array) -> Array:
        return jnp.stack(terms) @ rows.losses

    terms = [term for each in windows for term in each.terms(_SAMPLE_DEGREE)]
    found = by_batch(run.plan.stream.by_piece(sums, *terms)) / BATCHES
    found = found.reshape(BATCHES, len(windows), _SAMPLE_DEGREE + 1, -1)
    moments = jnp.stack([each.moments(_SAMPLE_DEGREE, BATCHES) for each in windows], 1)
    choice = _widest_unbiased(*lax.stop_gradient((moments, found, [w.is_dense for w in windows])))
    means = fitted(moments[:, choice], found[:, choice], _factors(run.contrast, BATCHES))
    is_dense = window.is_dense | jnp.isnan(totals).any()
    means = propagate_nan(totals.sum() + masses.sum(), means)
    return failing_unless(is_dense, Failure.EMPTY_EVENT, means, explains=True)


def _widest_unbiased(moments: Array, sums: Array, is_dense: list[Array]) -> Array:
    """The first of ever narrower windows whose means are those of the next, but for noise.

    A wide one is biased where the means jump. The arguments have axes over batches and windows.
    """

    def changes(factors: Array) -> Array:
        return jnp.diff(jax.vmap(fitted, (1, 1, None))(moments, sums, factors), axis=0)

    ones = jnp.ones(BATCHES)
    variances = (jax.jacfwd(changes)(ones) ** 2).sum(-1) * BATCHES / (BATCHES - 1)
    rounding = eps() * (sums[:, 0, 0].sum(0)) ** 2
    differs = (changes(ones) ** 2 > _SIGNIFICANT**2 * variances + rounding).any(1)
    return jnp.cumprod(differs & jnp.stack(is_dense[1:])).sum()


def _of_levels(engine: Engine, value: Array) -> Array:
    """The means as the derivatives of VaR in the weights, at the level where VaR is the value."""
    total, weights = engine.total, engine.total.weights
    edges = engine._tails_at(jnp.stack([value, value]), jnp.array([engine._has_atoms, False]))
    level = Prob(edges.p.mean(), edges.q.mean())
    is_inside = ~((level.p <= 0) | (level.q <= 0))
    level = Prob.where(is_inside, level, Prob.of(jnp.array(0.5)))

    def var_at(weights: Array) -> Array:
        return replaced(engine, total=replaced(total, weights=weights))._quantile(level)

    var, means = jax.value_and_grad(var_at)(weights)
    if isinstance(engine, ConvolutionEngine):  # an independent risk of no weight keeps its mean
        means = jnp.where(weights == 0, total.joint._stack.map(lambda risk: risk._mean()), means)
    if isinstance(engine, QuadratureEngine) and total.joint._has_atoms:
        on_atom, own = means_on_atom(total, value)
        means = jnp.where(on_atom, own, means)
    weighted = jnp.where(weights == 0, 0.0, means)
    sizes = lax.stop_gradient(jnp.abs(weighted))
    scale = jnp.abs(weights) @ (sizes + _bulk(lax.stop_gradient(total.joint)))
    # The derivatives add up to VaR only within the engine's error, which is shared out by size.
    gap = value - weighted @ weights
    means += gap * jnp.sign(weights) * sizes / (sizes @ jnp.abs(weights) + tiny() ** 0.5)
    allowed = _WIDEST_SHARED * sizes @ jnp.abs(weights) + by_precision(*_NEGLIGIBLE) * scale
    cause = Failure.CONVOLUTION if isinstance(engine, ConvolutionEngine) else Failure.QUADRATURE
    means = failing_unless(jnp.abs(gap) <= allowed, cause, means)
    is_taken = is_inside & ~(jnp.abs(var - value) > _SAME_VALUE * scale)
    return failing_unless(is_taken, Failure.EMPTY_EVENT, propagate_nan(var, means), explains=True)


def _bulk(joint: Any) -> Any:
    """The size of each risk's usual values, or 0 if the law does not know its margins."""
    if (stack := joint._stack) is None:
        return 0.0
    levels = Prob.of(jnp.array(_BULK))
    return jnp.abs(stack.map(lambda risk: risk._rough_quantile(levels))).max(0)
