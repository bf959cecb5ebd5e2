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
from jaxrisk.report.wording import percent

SCRAMBLES = 8


def samplers_in(total: Risk) -> list[QMC]:
    return [model for model in models_in(total) if isinstance(model, QMC)]


def estimated(measure: Measure, total: Risk, level: float) -> Estimate:
    """The error is that of sampling. That of quadrature lies beyond every digit that is shown."""
    if samplers_in(total):
        return jax.device_get(estimate(measure, total, level, scrambles=SCRAMBLES))
    value = jax.device_get(measure(total, level))
    return Estimate(value, jax.tree.map(np.zeros_like, value))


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
