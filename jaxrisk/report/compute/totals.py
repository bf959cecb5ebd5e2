"""From a model, weights and the name of an aggregate to the library's risk, and back."""

import functools
from typing import Any, cast

import equinox as eqx
import jax
import numpy as np

from jaxrisk.aggregation.aggregate import Aggregate
from jaxrisk.aggregation.joint import Joint
from jaxrisk.aggregation.law import JointLaw
from jaxrisk.aggregation.methods import Quadrature
from jaxrisk.aggregation.scenarios import Scenarios
from jaxrisk.aggregation.sum import Sum
from jaxrisk.copulas.base import Copula
from jaxrisk.io.models.families import AGGREGATES
from jaxrisk.margins.affine import Affine
from jaxrisk.margins.base import Risk
from jaxrisk.margins.gridding import histograms_in
from jaxrisk.numerics.execution.policy import Program
from jaxrisk.numerics.parameters import models_in, with_hook

_POINTS_FOR_TWO_DIGITS = 2**15


class _Weighted(Affine):
    """A risk times its weight, where the total itself takes none."""

    def __init__(self, risk: Risk, weight: Any) -> None:
        super().__init__(risk, weight)


def total_of(model: Any, weights: np.ndarray, aggregate: str, method: Any = None) -> Risk:
    """The sum, minimum or maximum of the weighted risks of a `Joint`, or one weighted risk."""
    if isinstance(model, JointLaw) and aggregate == "sum":
        return Sum(model, weights, method)
    risks = risks_of(model)
    if (weights != 1).any():
        risks = [_Weighted(risk, weight) for risk, weight in zip(risks, weights, strict=True)]
    if not isinstance(model, JointLaw):
        return risks[0]
    if isinstance(model, Scenarios):
        return AGGREGATES[aggregate](
            Scenarios(model.table * weights, model.probs, model.names), method
        )
    return AGGREGATES[aggregate](Joint(cast(Joint, model).copula, risks, model.names), method)


def aggregate_of(total: Risk) -> str:
    return getattr(total, "_kind", "sum")


def model_of(total: Any) -> Any:
    """The `Joint` or the single risk, without weights. It takes a gradient of a total too."""
    model = total.joint if isinstance(total, Aggregate) else total
    return _with_weighted(model, lambda weighted: weighted.risk)


def risks_of(model: Any) -> list[Any]:
    return list(model.margins) if isinstance(model, JointLaw) else [model]


def own_weights(total: Any) -> np.ndarray | None:
    """None if the total has none. Of a gradient, they are the slopes in the weights."""
    if isinstance(total, Sum):
        return np.asarray(total.weights, float)
    risks = risks_of(total.joint if isinstance(total, Aggregate) else total)
    return np.array([risk.scale for risk in risks], float) if _is_weighted(risks[0]) else None


def weights_of(total: Risk) -> np.ndarray:
    weights = own_weights(total)
    return np.ones(getattr(model_of(total), "dim", 1)) if weights is None else weights


def with_copula(total: Any, copula: Copula) -> Risk:
    joint = model_of(total)
    other = Joint(copula, joint.margins, joint.names)
    return total_of(other, weights_of(total), aggregate_of(total), total.method)


def weighted_risks(total: Risk) -> list[Risk]:
    """Those with a weight other than zero, times that weight."""
    pairs = zip(risks_of(model_of(total)), weights_of(total), strict=True)
    return [Affine(risk, weight) for risk, weight in pairs if weight]


def totals_in(losses: np.ndarray, total: Risk) -> np.ndarray:
    """The total of each row of unweighted losses."""
    return getattr(losses * weights_of(total), aggregate_of(total))(axis=1)


def storable(total: Risk) -> Risk:
    """In the families that a model file knows."""
    return _with_weighted(total, lambda weighted: Affine(weighted.risk, weighted.scale))


def _is_weighted(node: Any) -> bool:
    return isinstance(node, _Weighted)


def _with_weighted(tree: Any, change: Any) -> Any:
    return jax.tree.map(lambda x: change(x) if _is_weighted(x) else x, tree, is_leaf=_is_weighted)


def has_fine_tables(total: Any) -> bool:
    """Whether quadrature adds up margins that are expensive enough to be tabulated."""
    return isinstance(getattr(total, "method", None), Quadrature) and _has_tables(total)


def _has_tables(total: Any) -> bool:
    joint = getattr(total, "joint", None)
    return isinstance(joint, Joint) and any(
        hasattr(m, "_tabulated") for m in models_in(joint.margins)
    )


def thinned(total: Risk) -> Risk:
    """With fewer points, if its tables make them costly, for what is drawn or shown roughly."""
    return with_hook(total, "_thinned", _POINTS_FOR_TWO_DIGITS) if _is_costly(total) else total


def _is_costly(total: Any) -> bool:
    return _has_tables(total) or bool(histograms_in(total))


def with_margins(total: Any, margins: list[Risk]) -> Any:
    joint = Joint(total.joint.copula, margins, total.joint.names)
    return eqx.tree_at(lambda total: total.joint, total, joint)


class Tables:
    """The expensive risks of one analysis, each tabulated once for many figures without slopes."""

    def __init__(self) -> None:
        self._known: dict[int, tuple[Risk, Risk]] = {}

    def within(self, total: Any) -> Any:
        if not _has_tables(total):
            return total
        return with_margins(total, [self.of(margin, total) for margin in total.joint.margins])

    def of(self, risk: Risk, total: Any) -> Risk:
        """Fine if quadrature adds up the `total` that the risk is part of, and else coarse."""
        if id(risk) not in self._known:
            is_fine = has_fine_tables(total)
            table = _table(is_fine, self.within(risk) if is_fine else risk)
            self._known[id(risk)] = risk, jax.device_put(table)
        return self._known[id(risk)][1]


@functools.partial(Program, static=1)
def _table(is_fine: bool, margin: Risk) -> Risk:
    margin = with_hook(margin, "_stacked")
    return with_hook(margin, "_tabulated") if is_fine else margin._coarse()
