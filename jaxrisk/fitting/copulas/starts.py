"""Starting values of the families of copulas, from a rough Kendall's tau."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxrisk import copulas
from jaxrisk.copulas.elliptical import Elliptical
from jaxrisk.fitting.data import Values, namespace
from jaxrisk.fitting.parameters.parameterisation import Fixed, Parameterisation, Specification
from jaxrisk.fitting.prototypes import prototype, require_values

# Families that rotations change, and those of them that have no negative dependence.
POSITIVE_ONLY = (
    copulas.Gumbel,
    copulas.Joe,
    copulas.BB1,
    copulas.BB7,
    copulas.Galambos,
    copulas.HuslerReiss,
)
ASYMMETRIC = (
    *POSITIVE_ONLY,
    copulas.Clayton,
    copulas.AMH,
    copulas.KumaraswamyI,
    copulas.KumaraswamyII,
)

# From tau and the odds tau / (1 - tau) of its positive part. The params clips to the range.
_STARTS: dict[type, Callable[[Values, Values], dict[str, Values]]] = {
    copulas.Clayton: lambda tau, odds: {"theta": 2 * odds},
    copulas.Gumbel: lambda tau, odds: {"theta": 1 + odds},
    copulas.Joe: lambda tau, odds: {"theta": 1 + 1.7 * odds},
    copulas.Frank: lambda tau, odds: {"theta": tau * (5 * (1 - abs(tau)) + 4 / (1 - abs(tau)))},
    copulas.AMH: lambda tau, odds: {"theta": 0.9 * tau / (0.2 + abs(tau))},
    copulas.FGM: lambda tau, odds: {"theta": 4.5 * tau},
    copulas.Plackett: lambda tau, odds: {"theta": ((1 + tau) / (1 - tau)) ** 2.2},
    copulas.Galambos: lambda tau, odds: {"theta": 0.3 + odds},
    copulas.HuslerReiss: lambda tau, odds: {"theta": 0.6 + 1.2 * odds},
    copulas.BB1: lambda tau, odds: {"theta": 0.05 + odds / (1 + odds / 2), "delta": 1 + odds / 2},
    copulas.BB7: lambda tau, odds: {"theta": 1 + odds, "delta": 0.05 + odds},
    copulas.KumaraswamyI: lambda tau, odds: {"alpha": tau / 2, "a": 0.9, "b": 0.8},
    copulas.KumaraswamyII: lambda tau, odds: {"delta": 1.5 * tau / (1 + abs(tau))},
}


def rank_correlations(levels: Values, weights: Values) -> Values:
    """Spearman's matrix."""
    xp = namespace(levels, weights)
    columns = levels.T.copy()
    columns = columns - (columns @ weights / weights.sum())[:, None]
    products = (columns * weights) @ columns.T
    deviations = xp.sqrt(xp.diagonal(products))
    return products / (deviations * deviations[:, None])


def mean_of_pairs(matrix: Values) -> Values:
    return (matrix.sum() - len(matrix)) / (matrix.size - len(matrix))


@functools.cache
def _specification(
    family: type, dim: int, degrees: int, held: tuple[str, ...], shared_rho: bool
) -> Specification:
    model = member(family, dim, shared_rho)
    if model._is_singular:
        raise ValueError(f"{family.__name__} has no density, so it has no likelihood")
    return Specification.of(copulas.Rotated(model, degrees) if degrees else model, held)


def member(family: Any, dim: int, shared_rho: bool = False) -> Any:
    if "dim" not in inspect.signature(family.__init__).parameters:
        if dim != 2:
            raise ValueError(f"{family.__name__} exists for 2 columns only, got {dim}")
        return prototype(family, {"a": 0.5} if family is copulas.KumaraswamyI else {})
    has_matrix = issubclass(family, Elliptical) and dim > 2 and not shared_rho
    return prototype(family, {"rho": np.eye(dim)} if has_matrix else {}, dim=dim)


def starting_params(family: Any, degrees: int, spearman: Values, fixed: Fixed) -> Parameterisation:
    """For a class the start comes from the data, and a model is its own start."""
    dim, xp = len(spearman), namespace(spearman)
    if not isinstance(family, type):
        if family.dim != dim:
            raise ValueError(f"{family!r} has dimension {family.dim}, but there are {dim} columns")
        return Parameterisation.of_template(
            copulas.Rotated(family, degrees) if degrees else family, fixed
        )
    require_values(family, fixed)
    shared_rho = dim == 2 or ("rho" in fixed and np.ndim(fixed["rho"]) == 0)
    spec = _specification(family, dim, degrees, tuple(fixed), shared_rho)
    sign = -1 if degrees in (90, 270) else 1
    rho = 2 * xp.sin(np.pi / 6 * sign * mean_of_pairs(spearman)) * (1 - 1e-6)
    if issubclass(family, Elliptical):
        start = {"rho": rho if shared_rho else 0.999 * spearman + 0.001 * np.eye(dim), "df": 6.0}
    elif family in _STARTS:
        tau = 2 / np.pi * xp.arcsin(rho)
        start = _STARTS[family](tau, xp.maximum(tau, 0.0) / (1 - tau))
    else:
        start = dict(zip(spec.names, jax.tree.leaves(member(family, dim)), strict=True))
    return Parameterisation.of(spec, [start[name] for name in spec.names], fixed)
