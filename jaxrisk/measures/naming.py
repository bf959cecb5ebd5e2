"""Readable names for the parameters of a model."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxrisk.aggregation.joint import Joint
from jaxrisk.aggregation.sum import Sum
from jaxrisk.numerics.parameters import Model, is_traced

# Fields that only wrap another model, and so add nothing to a name.
_TRANSPARENT = ("joint",)


def named_parameters(model: Any, batch_axes: int = 0, as_slopes: bool = False) -> dict[str, Any]:
    """The leaves of a model, or of a pytree shaped like one, by name.

    A correlation matrix gives one entry per pair. With `as_slopes` that entry is the sum of the
    two symmetric ones, which is the derivative in the pair's correlation.
    """
    if not is_traced(model):
        model = jax.tree.map(np.asarray, model)  # indexing half a million entries must be quick
    return dict(_walk(model, "", None, batch_axes, as_slopes))


def _walk(
    node: Any, name: str, labels: tuple[str, ...] | None, batch_axes: int, as_slopes: bool
) -> Iterator[tuple[str, Any]]:
    def inside(child: Any, part: str, labels: Any = labels) -> Iterator[tuple[str, Any]]:
        separator = "." if name and part and not part.startswith("[") else ""
        return _walk(child, name + separator + part, labels, batch_axes, as_slopes)

    if isinstance(node, Sum):
        yield from inside(node.joint, "")
        for index, label in enumerate(node.joint.names):
            yield from inside(node.weights[..., index], f"{label}.weight")
    elif isinstance(node, Joint):
        yield from inside(node.copula, "copula", node.names)
        for label, margin in zip(node.names, _margins(node, batch_axes), strict=True):
            yield from inside(margin, label, None)
    elif isinstance(node, Model):
        for field in dataclasses.fields(node):
            if not field.name.startswith("_") and not field.metadata.get("static"):
                # A rotation's `copula` inside a joint's would read "copula.copula".
                silent = (
                    field.name in _TRANSPARENT or field.name == name.rpartition(".")[2] == "copula"
                )
                yield from inside(getattr(node, field.name), "" if silent else field.name)
    elif isinstance(node, dict):
        for key, child in node.items():
            yield from inside(child, str(key))
    elif isinstance(node, tuple | list):
        for index, child in enumerate(node):
            yield from inside(child, f"[{index}]")
    elif name.rpartition(".")[2] == "rho" and np.ndim(node) == batch_axes + 2:
        labels = labels or tuple(map(str, range(node.shape[-1])))
        matrix = node + node.swapaxes(-1, -2) if as_slopes else node
        for i, j in itertools.combinations(range(len(labels)), 2):
            yield f"{name}[{labels[i]},{labels[j]}]", matrix[..., i, j][()]
    elif hasattr(node, "shape"):
        yield name, node[()]


def _margins(joint: Joint, batch_axes: int) -> Any:
    if isinstance(joint.margins, tuple):
        return joint.margins
    return jax.tree.map(
        lambda leaf: leaf.transpose(
            batch_axes, *range(batch_axes), *range(batch_axes + 1, leaf.ndim)
        ),
        joint.margins,
    )
