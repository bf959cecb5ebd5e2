"""The values of a model's parameters, or the slopes in them, by readable names."""

import itertools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxrisk.aggregation.stack import unstacked
from jaxrisk.numerics.naming import parameters_of
from jaxrisk.numerics.parameters import Role, is_traced


def named_parameters(
    model: Any, batch_axes: int = 0, as_slopes: bool = False, names: Sequence[str] = ()
) -> dict[str, Any]:
    """The leaves of a model, or of a pytree shaped like one. `names` are a lone copula's columns.

    A correlation matrix gives one entry per pair. With `as_slopes` that entry is the sum of the
    two symmetric ones, which is the derivative in the pair's correlation.
    """
    if not is_traced(model):
        model = jax.tree.map(np.asarray, model)  # indexing half a million entries must be quick
    found = {}
    for parameter in parameters_of(unstacked(model, batch_axes), by_position=True):
        name, value, owners = parameter
        owner, field = owners[-1]
        labels = [names, *(getattr(each, "names", ()) for each, _ in owners)]
        for each, _ in owners:
            if hasattr(each, "_relabelled"):
                name = each._relabelled(name, [(), *filter(None, labels)][-1])
        if parameter.role is Role.EXPOSURES:
            for index in range(value.shape[-1]):
                found[name.removesuffix(field) + owner._label(field, index)] = value[..., index][()]
        elif parameter.role is Role.CORRELATION and value.ndim == batch_axes + 2:
            columns = [range(value.shape[-1]), *filter(None, labels)][-1]
            matrix = value + value.swapaxes(-1, -2) if as_slopes else value
            for i, j in itertools.combinations(range(len(columns)), 2):
                found[f"{name}[{columns[i]},{columns[j]}]"] = matrix[..., i, j][()]
        elif not field.startswith("_"):
            found[name] = value[()]
    return found


def as_scalars(named: dict[str, Any], longest: float = np.inf) -> dict[str, float]:
    """One number to a name, without the arrays that are longer than this."""
    return {
        f"{name}{list(at) or ''}": float(entry)
        for name, value in named.items()
        if np.size(value) <= longest
        for at, entry in np.ndenumerate(value)
    }
