"""The library's figures as an analysis takes them: on the host, with their numerical errors."""

import contextlib
import math
from typing import Any

import jax
import numpy as np

from jaxrisk.aggregation.methods import QMC
from jaxrisk.margins.base import Risk
from jaxrisk.measures.explain import Estimate, Measure, estimate
from jaxrisk.numerics.compiled import AccuracyError
from jaxrisk.numerics.parameters import models_in
from jaxrisk.report.compute.totals import weights_of
from jaxrisk.report.wording import percent

SCRAMBLES = 8
_MOST_VALUES_RERUN, _FEWEST_POINTS_RERUN, _MOST_THINNING = 2**17, 2**11, 16


def samplers_in(total: Risk) -> list[QMC]:
    return [model for model in models_in(total) if isinstance(model, QMC)]


def estimated(measure: Measure, total: Risk, level: float) -> Estimate:
    """The error is that of sampling. That of quadrature lies beyond every digit that is shown."""
    value = jax.device_get(measure(total, level))
    if not (samplers := samplers_in(total)):
        return Estimate(value, jax.tree.map(np.zeros_like, value))
    # A large sample takes its error from smaller ones. Sobol points beat the square root, so the
    # error is then overstated, if anything.
    points = min(method.points for method in samplers)
    if points * len(weights_of(total)) > _MOST_VALUES_RERUN and points > _FEWEST_POINTS_RERUN:
        factor = min(points // _FEWEST_POINTS_RERUN, _MOST_THINNING)
        with contextlib.suppress(AccuracyError):
            errors = jax.tree.leaves(_error(measure, _thinned(total, factor), level))
            figures, structure = jax.tree.flatten(value)
            if all(map(_explains, errors, figures)):
                errors = [error / math.sqrt(factor) for error in errors]
                return Estimate(value, jax.tree.unflatten(structure, errors))
    return Estimate(value, _error(measure, total, level))


def _error(measure: Measure, total: Risk, level: float) -> Any:
    return jax.device_get(estimate(measure, total, level, scrambles=SCRAMBLES).error)


def _explains(error: np.ndarray, value: np.ndarray) -> bool:
    return bool((np.isfinite(error) | ~np.isfinite(value)).all())


def _thinned(total: Risk, factor: int) -> Risk:
    def is_sampler(node: Any) -> bool:
        return isinstance(node, QMC)

    def thinner(node: Any) -> Any:
        if not is_sampler(node):
            return node
        fewer = jax.tree.structure(QMC(node.points // factor))
        return jax.tree.unflatten(fewer, jax.tree.leaves(node))

    return jax.tree.map(thinner, total, is_leaf=is_sampler)


def required(var: Any, level: float) -> float:
    """Other figures may be unknown, but there is no analysis without VaR."""
    if np.isnan(var):
        raise AccuracyError(
            f"VaR at {percent(level)} has no trustworthy value for this model: a root or an "
            "integral did not converge. Try a lower --level, or more --points."
        )
    return float(var)


def or_nan(measure: Measure, total: Any, level: float) -> float:
    with contextlib.suppress(AccuracyError):
        return float(measure(total, level))
    return math.nan
