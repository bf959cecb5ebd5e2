"""The capital of each line of business: alone, within the total, and before reinsurance."""

from collections.abc import Iterator
from typing import Any

import jax

from jaxrisk.aggregation.sum import Sum
from jaxrisk.margins.base import Risk
from jaxrisk.measures.explain import var_and_tvar_with_slopes
from jaxrisk.measures.tail import var_and_tvar
from jaxrisk.numerics.parameters import models_in, with_hook
from jaxrisk.report.compute.totals import Tables
from jaxrisk.report.results import Capital, Line


def lines_of(total: Any, level: float, found: list, tables: Tables) -> list[Line]:
    """The total, and then each node before its own risks. `found` is VaR and TVaR with slopes."""
    net, gross = dict(_capitals(total, level, found, tables)), {}
    if any(hasattr(model, "_gross") for model in models_in(total)):
        total = with_hook(total, "_gross")
        found = jax.device_get(var_and_tvar_with_slopes(total, level))
        gross = dict(_capitals(total, level, found, tables))
    return [Line(list(path), capital, gross.get(path)) for path, capital in net.items()]


def _capitals(
    total: Sum, level: float, found: list, tables: Tables
) -> Iterator[tuple[tuple, Capital]]:
    (var, _), (tvar, slopes) = found
    yield (), Capital(float(var), float(tvar), float(tvar))
    for path, risk, weight, share in _below(total, slopes, 1.0):
        law = tables.of(risk) if isinstance(risk, Sum) else risk
        alone = var_and_tvar(law if weight >= 0 else -law, level)
        yield path, Capital(*(abs(weight) * float(x) if weight else 0.0 for x in alone), share)  # type: ignore[call-arg]


def _below(node: Sum, slopes: Any, weight: float) -> Iterator[tuple[tuple, Risk, float, float]]:
    """A share is a weight times the slope of TVaR in it, at any depth."""
    parts = node.joint.names, node.joint.margins, node.weights.tolist(), slopes.weights.tolist()
    for index, (name, risk, own, slope) in enumerate(zip(*parts, strict=True)):
        yield (name,), risk, weight * own, own * slope
        if isinstance(risk, Sum):
            for path, *rest in _below(risk, slopes.joint.margins[index], weight * own):
                yield (name, *path), *rest  # type: ignore[misc]
