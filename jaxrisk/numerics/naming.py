"""The parameters of a model, each with its name and the models that it belongs to."""

import functools
import operator
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax

from jaxrisk.numerics.parameters import REAL, Model, Range, Role


class Named(NamedTuple):
    """One leaf. `owners` are the models around it, outermost first, each with its field."""

    name: str
    value: Any
    owners: tuple[tuple[Model, str], ...]

    @property
    def role(self) -> Role:
        return self.owners[-1][0]._role(self.owners[-1][1]) if self.owners else Role.SHAPE

    @property
    def allowed(self) -> Range:
        return self.owners[-1][0]._ranges.get(self.owners[-1][1], REAL) if self.owners else REAL


def parameters_of(tree: Any, by_position: bool = False) -> list[Named]:
    """In the order of the leaves. With `by_position`, a named tuple counts as a plain one."""

    def walk(node: Any, name: str, owners: tuple) -> Iterator[Named]:
        node = tuple(node) if by_position and isinstance(node, tuple) else node
        is_child = functools.partial(operator.is_not, node)
        for path, child in jax.tree.leaves_with_path(node, is_leaf=is_child):
            if not path:  # a rotation adds nothing to the name of a copula
                yield Named(re.sub(r"\b(copula\.)+", "copula.", name).lstrip("."), node, owners)
            elif isinstance(node, Model):
                field = path[0].name
                for index, each in enumerate(child) if type(child) is tuple else [(None, child)]:
                    label = node._label(field, index)
                    inner = f"{name}.{label}" if label else name
                    yield from walk(each, inner, (*owners, (node, field)))
            else:
                step = f".{path[0].key}" if isinstance(node, dict) else jax.tree_util.keystr(path)
                yield from walk(child, name + step, owners)

    return list(walk(tree, "", ()))
