"""A total loss, held so that its gradient is shaped like the fitted model."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jax import Array

from jaxrisk.aggregation.extremes import Max, Min
from jaxrisk.aggregation.joint import Joint
from jaxrisk.aggregation.methods import QMC, Quadrature
from jaxrisk.aggregation.stack import MarginStack
from jaxrisk.aggregation.sum import Sum
from jaxrisk.copulas.base import Copula
from jaxrisk.io.model_writing import AGGREGATES
from jaxrisk.margins.base import Risk
from jaxrisk.numerics.precision import as_float


class Portfolio(eqx.Module):
    """The sum, minimum or maximum of weights[i] * X_i. `model` is a `Joint` or a single risk."""

    model: Any
    weights: Array | None  # None for ones, where that spares scaling the margins
    method: Quadrature | QMC | None
    aggregate: str = eqx.field(static=True)

    @staticmethod
    def build(
        model: Any, weights: Sequence[float] | np.ndarray, aggregate: str, method: Any = None
    ) -> "Portfolio":
        is_joint = isinstance(model, Joint)
        aggregate = aggregate if is_joint else "sum"
        method = AGGREGATES[aggregate](model, method=method).method if is_joint else None
        needed = (is_joint and aggregate == "sum") or np.any(np.asarray(weights) != 1)
        return Portfolio(model, as_float(weights) if needed else None, method, aggregate)

    @staticmethod
    def of(total: Any) -> "Portfolio":
        """Of a risk, or of a `Joint`, which stands for its sum."""
        total = Sum(total) if isinstance(total, Joint) else total
        if isinstance(total, Sum):
            return Portfolio(total.joint, total.weights, total.method, "sum")
        if isinstance(total, Min | Max):
            return Portfolio(total.joint, None, total.method, type(total).__name__.lower())
        if not isinstance(total, Risk):
            raise TypeError(f"expected a risk, such as Sum(joint), got {type(total).__name__}")
        return Portfolio(total, None, None, "sum")

    @property
    def is_joint(self) -> bool:
        return isinstance(self.model, Joint)

    @property
    def margins(self) -> list[Risk]:
        return list(self.model.margins) if self.is_joint else [self.model]

    @property
    def amounts(self) -> np.ndarray:
        """The weights, as known numbers."""
        count = self.model.dim if self.is_joint else 1
        return np.ones(count) if self.weights is None else np.asarray(self.weights, float)

    def total(self) -> Risk:
        if not self.is_joint:
            return self.model if self.weights is None else self.model * self.weights[0]
        if self.aggregate == "sum":
            return Sum(self.model, self.weights, self.method)
        joint = self.model
        if self.weights is not None:
            scaled = [margin * w for margin, w in zip(joint.margins, self.weights, strict=True)]
            joint = Joint(joint.copula, scaled, joint.names)
        return AGGREGATES[self.aggregate](joint, self.method)

    def weighted_margins(self) -> MarginStack:
        """Those with a weight other than zero, times that weight."""
        pairs = zip(self.margins, self.amounts, strict=True)
        return MarginStack.of([margin * weight for margin, weight in pairs if weight])

    def with_copula(self, copula: Copula) -> "Portfolio":
        joint = Joint(copula, self.model.margins, self.model.names)
        return Portfolio.build(joint, self.amounts, self.aggregate, self.method)

    def combine(self, losses: np.ndarray) -> np.ndarray:
        """The total of each row of losses."""
        return getattr(losses * self.amounts, self.aggregate)(axis=1)
