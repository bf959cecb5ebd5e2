"""Starting values, supports and tail indices of the families of margins."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxrisk import margins
from jaxrisk.fitting.data import Values, namespace
from jaxrisk.fitting.parameters.parameterisation import Fixed, Parameterisation, Specification
from jaxrisk.fitting.prototypes import prototype, require_values
from jaxrisk.numerics.parameters import OPEN_UNIT, POSITIVE, Range
from jaxrisk.numerics.precision import by_precision

_FROM_ZERO = Range(0.0, closed_low=True)
# Where the likelihood is finite for all parameters.
SUPPORTS: dict[type, Range] = {
    **dict.fromkeys((margins.Exponential, margins.Lomax, margins.GeneralizedPareto), _FROM_ZERO),
    **dict.fromkeys((margins.Gamma, margins.Weibull, margins.LogNormal), POSITIVE),
    **dict.fromkeys((margins.Burr, margins.Pareto), POSITIVE),
    **dict.fromkeys((margins.Beta, margins.Kumaraswamy), OPEN_UNIT),
}


class _Sample:
    def __init__(self, x: Values, weights: Values, fixed: Fixed) -> None:
        self.xp = namespace(x, weights, fixed)
        self.x, self.shares, self.fixed = x, weights / weights.sum(), fixed

    def moments(self, values: Values) -> tuple[Values, Values]:
        mean = self.shares @ values
        return mean, self.xp.sqrt(self.shares @ (values - mean) ** 2)

    def typical(self, sizes: Values) -> Values:
        """The median, or the mean if most are zero."""
        median = self.xp.median(sizes)
        return self.xp.where(median > 0, median, self.shares @ sizes)


def _student(s: _Sample) -> dict[str, Values]:
    loc = s.xp.median(s.x)
    return {"df": 4.0, "skew": 0.0, "loc": loc, "scale": s.typical(abs(s.x - loc)) / 0.74}


def _gamma(s: _Sample) -> dict[str, Values]:
    mean = s.shares @ s.x
    gap = s.xp.maximum(-(s.shares @ s.xp.log(s.x / mean)), 1e-15)
    shape = s.fixed.get("shape", (3 - gap + s.xp.sqrt((gap - 3) ** 2 + 24 * gap)) / (12 * gap))
    return {"shape": shape, "scale": mean / shape}


def _weibull(s: _Sample) -> dict[str, Values]:
    shape, top = s.fixed.get("shape", 1.28 / s.moments(s.xp.log(s.x))[1]), s.x.max()
    return {"shape": shape, "scale": top * (s.shares @ (s.x / top) ** shape) ** (1 / shape)}


def _burr(s: _Sample) -> dict[str, Values]:
    mean, deviation = s.moments(s.xp.log(s.x))
    return {"c": 1.81 / deviation, "k": 1.0, "scale": s.xp.exp(mean)}


def _generalized_pareto(s: _Sample) -> dict[str, Values]:
    covering = -1.1 * s.fixed.get("xi", 0.0) * s.x.max()
    return {"xi": 0.2, "scale": s.xp.maximum(s.typical(s.x) / 0.74, covering)}


def _beta(s: _Sample) -> dict[str, Values]:
    mean, deviation = s.moments(s.x)
    size = mean * (1 - mean) / deviation**2 - 1
    return {"a": mean * size, "b": (1 - mean) * size}


def _kumaraswamy(s: _Sample) -> dict[str, Values]:
    a = s.xp.minimum(_beta(s)["a"], 1.28 / s.moments(s.xp.log(s.x))[1])
    return {"a": a, "b": -1 / (s.shares @ s.xp.log1p(-(s.x**a)))}


def _triangular(s: _Sample) -> dict[str, Values]:
    mode = s.fixed.get("mode", s.xp.median(s.x))
    low, high = s.xp.minimum(s.x.min(), mode), s.xp.maximum(s.x.max(), mode)
    return {"low": low - (high - low) / 20, "mode": mode, "high": high + (high - low) / 20}


_STARTS: dict[type, Callable[[_Sample], dict[str, Values]]] = {
    margins.Normal: lambda s: dict(zip(("mu", "sigma"), s.moments(s.x), strict=True)),
    margins.LogNormal: lambda s: dict(zip(("mu", "sigma"), s.moments(s.xp.log(s.x)), strict=True)),
    margins.StudentT: _student,
    margins.SkewT: _student,
    margins.Exponential: lambda s: {"rate": 1 / (s.shares @ s.x)},
    margins.Gamma: _gamma,
    margins.Weibull: _weibull,
    margins.Burr: _burr,
    margins.Lomax: lambda s: {"alpha": 2.0, "scale": s.typical(s.x) / (math.sqrt(2) - 1)},
    margins.Pareto: lambda s: {"alpha": 1.0, "scale": s.x.min()},
    margins.GeneralizedPareto: _generalized_pareto,
    margins.Beta: _beta,
    margins.Kumaraswamy: _kumaraswamy,
    margins.Uniform: lambda s: {"low": s.x.min(), "high": s.x.max()},
    margins.Triangular: _triangular,
}


@functools.cache
def _specification(family: type, held: tuple[str, ...]) -> Specification:
    example = {"low": 0.0, "mode": 0.5, "high": 1.0}
    known = family in (margins.Uniform, margins.Triangular)
    return Specification.of(
        prototype(family, {n: example[n] for n in family._ranges if known}), held
    )  # type: ignore[attr-defined]


def starting_params(
    family: Any, x: Values, weights: Values, censored: Values, fixed: Fixed
) -> Parameterisation:
    """For a class the start comes from the data, and a model is its own start."""
    kind = family if isinstance(family, type) else type(family)
    edges = _edges(kind, x, censored, fixed)
    if not isinstance(family, type):
        return Parameterisation.of_template(family, fixed, edges=edges)
    require_values(family, fixed)
    spec = _specification(family, tuple(fixed))
    if family not in _STARTS:
        return Parameterisation.of(spec, jax.tree.leaves(prototype(family)), fixed)
    start = _STARTS[family](_Sample(x, weights, fixed))
    if family is margins.Uniform and censored is not None:
        start["high"] = 2 * start["high"] - start["low"]
    return Parameterisation.of(spec, [start[name] for name in spec.names], fixed, edges)


def _edges(kind: type, x: Values, censored: Values, fixed: Fixed) -> dict[str, tuple]:
    """The limits of parameters that move an end of the support."""
    if kind not in (margins.Pareto, margins.Uniform, margins.Triangular):
        return {}
    xp = namespace(x, censored)
    least, most = (x if censored is None else xp.where(censored, x.max(), x)).min(), x.max()
    if kind is margins.Pareto:
        return {"scale": (0.0, least)}
    # A triangle has no density at its ends, unless its mode is there.
    gap = by_precision(1e-12, 1e-5) * (most - least) + by_precision(4e-16, 2e-7) * abs(x).max()
    gap *= kind is margins.Triangular
    return {"low": (-np.inf, least - gap), "high": (most + gap, np.inf)}


def tail_index(model: Any) -> float:
    """The order from which moments are infinite, for the families that are tried by default."""
    if isinstance(model, margins.Mixture):
        return min(map(tail_index, model.components))
    if isinstance(model, margins.Spliced):
        return tail_index(model.tail)
    if isinstance(model, margins.GeneralizedPareto):
        return 1 / float(model.xi) if float(model.xi) > 0 else math.inf
    if isinstance(model, margins.Burr):
        return float(model.c) * float(model.k)
    return float(getattr(model, "df", getattr(model, "alpha", math.inf)))
