"""A shortcut for Clayton copulas whose theta is known not to be negative.

Only a negative theta gives the support an edge, and the search for that edge is half of what a sum
has to compile.
"""

from typing import Any, TypeVar

import jax

from jaxrisk.copulas.clayton import Clayton
from jaxrisk.copulas.curves import Curve

Tree = TypeVar("Tree")


class _EdgelessClayton(Clayton):
    def _curves(self) -> tuple[Curve, ...]:
        return ()


def without_absent_edges(tree: Tree) -> Tree:
    return jax.tree.map(_without_edge, tree, is_leaf=lambda node: type(node) is Clayton)


def _without_edge(node: Any) -> Any:
    if type(node) is not Clayton:
        return node
    theta = node.theta
    known = theta.to_concrete_value() if isinstance(theta, jax.core.Tracer) else theta
    if known is None or not 0 <= float(known) < float("inf"):
        return node
    return _EdgelessClayton(theta, dim=node.dim)
