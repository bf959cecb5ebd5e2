"""The capital of each line of business: alone, within the total, and before reinsurance."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxrisk.aggregation.sum import Sum
from jaxrisk.margins.base import Risk
from jaxrisk.measures.explain import allocate, leaves_of
from jaxrisk.measures.tail import var_and_tvar
from jaxrisk.numerics.compiled import AccuracyError
from jaxrisk.numerics.parameters import models_in, with_hook
from jaxrisk.report.results import Capital, Line


def lines_of(total: Sum, level: float) -> list[Line]:
    """The total first, and then each node before its own risks."""
    net = dict(_capitals(total, level))
    is_reinsured = any(hasattr(model, "_gross") for model in models_in(total))
    gross = dict(_capitals(total, level, is_gross=True)) if is_reinsured else {}
    return [Line(list(path), capital, gross.get(path)) for path, capital in net.items()]


def _capitals(net: Sum, level: float, is_gross: bool = False) -> Iterator[tuple[tuple, Capital]]:
    total = with_hook(net, "_gross") if is_gross else net
    paths = [path for path, *_ in leaves_of(total)]
    try:
        shares = np.asarray(allocate(total, level, leaves=True))
    except AccuracyError:
        shares = np.full(len(paths), math.nan)
    for path, risk, weight in _nodes(total, (), 1.0):
        below = [path == leaf[: len(path)] for leaf in paths]
        yield path, Capital(*_alone(risk, weight, level), float(shares[below].sum()))


def _nodes(risk: Any, path: tuple, weight: float) -> Iterator[tuple[tuple, Risk, float]]:
    yield path, risk, weight
    if isinstance(risk, Sum):
        parts = zip(risk.joint.names, risk.joint.margins, risk.weights.tolist(), strict=True)
        for name, margin, own in parts:
            yield from _nodes(margin, (*path, name), weight * own)


def _alone(risk: Risk, weight: float, level: float) -> list[float]:
    if not weight:
        return [0.0, 0.0]
    return [abs(weight) * float(x) for x in var_and_tvar(risk if weight > 0 else -risk, level)]
