"""The group of each position."""

from collections.abc import Sequence

import numpy as np

from jaxrisk.io.messages import folded
from jaxrisk.io.tables.notes import Step, warning
from jaxrisk.io.tables.parse.grid import Column


def groups_of(column: Column, is_position: np.ndarray, leads: bool) -> Step[tuple[str, ...]]:
    """The groups of the rows that are positions, each in its first spelling.

    A pivot table or merged cells name a group once, above its other rows. If the column `leads`,
    standing left of the names as it does there, it is filled down. Otherwise there is a warning.
    """
    spellings: dict[str, str] = {}
    cells = [column.text(i) for i in range(len(column.cells))]
    groups = [spellings.setdefault(folded(cell), cell) for cell in cells]
    empty = column.rows[is_position & np.array([not group for group in groups])]
    if len(empty) and _names_each_once(groups):
        if leads:
            for i in range(1, len(groups)):
                groups[i] = groups[i] or groups[i - 1]
        yield warning("filled groups" if leads else "empty groups", name=column.name, rows=empty)
    return tuple(groups[i] for i in np.flatnonzero(is_position))


def _names_each_once(groups: Sequence[str]) -> bool:
    """Whether the first row has a group, and no group is written twice."""
    written = list(filter(None, groups))
    return bool(groups[0]) and len(written) == len(set(written))
