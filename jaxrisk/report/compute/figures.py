"""The library's figures as an analysis takes them: on the host, with their numerical errors."""

import contextlib
import math
from typing import Any

import jax
import numpy as np

from jaxrisk.margins.base import Risk
from jaxrisk.measures.error import Estimate, estimate, is_sampled, methods_in
from jaxrisk.measures.explain import Measure
from jaxrisk.numerics.compiled import AccuracyError
from jaxrisk.numerics.parameters import with_hook
from jaxrisk.report.compute.totals import weights_of

SCRAMBLES = 8


def estimated(measure: Measure, total: Risk, level: float) -> Estimate:
    """The error is that of sampling. That of quadrature lies beyond every digit that is shown."""
    if not is_sampled(total):
        value = jax.device_get(measure(total, level))
        return Estimate(value, jax.tree.map(np.zeros_like, value))
    risks = len(weights_of(total))  # a large sample takes its error from smaller ones
    if (factor := min(m._thinning(risks) for m in methods_in(total) if m._is_random)) > 1:
        figures, structure = jax.tree.flatten(jax.device_get(measure(total, level)))
        thinned = with_hook(total, "_thinned", factor)
        with contextlib.suppress(AccuracyError):
            errors = jax.tree.leaves(_estimate(measure, thinned, level).error)
            if all(map(_explains, errors, figures)):
                errors = [error / math.sqrt(factor) for error in errors]
                return Estimate(*(jax.tree.unflatten(structure, x) for x in (figures, errors)))
    return _estimate(measure, total, level)


def _estimate(measure: Measure, total: Risk, level: float) -> Estimate:
    return jax.device_get(estimate(measure, total, level, scrambles=SCRAMBLES))


def _explains(error: np.ndarray, value: np.ndarray) -> bool:
    return bool((np.isfinite(error) | ~np.isfinite(value)).all())


def or_nan(measure: Measure, total: Any, level: float) -> float:
    with contextlib.suppress(AccuracyError):
        return float(measure(total, level))
    return math.nan
