"""Draws from a model, for pictures only."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.aggregation.joint import Joint
from jaxrisk.copulas.base import joined
from jaxrisk.margins.base import Risk
from jaxrisk.numerics.probability import Prob
from jaxrisk.numerics.random import uniform_probs
from jaxrisk.report.portfolio import Portfolio
from jaxrisk.report.positions import plotting_positions
from jaxrisk.report.programs import program
from jaxrisk.report.results import Draws

_DRAWS, _MOST_VALUES = 40_000, 4_000_000


def draws_of(portfolio: Portfolio, rows: int) -> Draws:
    """With each margin's quantiles for a QQ plot of this many rows."""
    levels, count = plotting_positions(max(rows, 1))[1], len(portfolio.amounts)
    draws = np.zeros(min(_DRAWS, _MOST_VALUES // count))
    values = _draws_and_quantiles(portfolio.model, draws, levels)
    losses = values[: len(draws)]
    return Draws(losses, portfolio.combine(losses), values[len(draws) :])


@program
def _draws_and_quantiles(model: Joint | Risk, like: Array, levels: Array) -> Array:
    """Both pass through the margins together, which are then compiled once."""
    key, count = jax.random.key(0), len(like)
    if not isinstance(model, Joint):
        u = joined(uniform_probs(key, (count,)), Prob.of(levels))
        return model._quantile(u)[:, None]
    grid = Prob.of(jnp.broadcast_to(levels[:, None], (len(levels), model.dim)))
    sample = model.copula._sample(key, count).interior()
    return model._values(Prob(*map(jnp.concatenate, zip(sample, grid, strict=True))))
