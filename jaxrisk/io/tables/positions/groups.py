"""The group of each position."""

import re
from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from jaxrisk.io.messages import folded
from jaxrisk.io.tables.notes import Note, Step, warning
from jaxrisk.io.tables.positions.layout import Layout

# Spaces and stops, but not those within a number, and hyphens between words.
_PUNCTUATION = re.compile(r"(?<!\d)[ .,;:_]|[ .,;:_](?!\d)|(?<=[^\W\d])-(?=\w)")


def groups_of(
    layout: Layout, place: int, place_of_names: int, is_position: np.ndarray, is_total: np.ndarray
) -> Step[tuple[str, ...]]:
    """The groups in the column at `place` of the rows that are positions, as first spelt.

    A merged cell holds for all its rows. A pivot table also names a group only once, left of the
    names, and such a column is filled down. On the right, an empty cell more likely means no group.
    """
    column, cells = layout.columns[place], layout.columns[place].texts()
    spans = [(a[0], b[0]) for a, b in layout.grid.merged if a[1] == place and a[0] < b[0]]
    spans = [(first, last) for first, last in spans if first in layout.inside]
    for first, last in spans:
        start, end = np.searchsorted(layout.inside, [first, last + 1])
        cells[start:end] = [cells[start]] * (end - start)
    spellings: dict[str, str] = {}
    groups = [spellings.setdefault(folded(cell), cell) for cell in cells]
    yield from _warn_of_twins([groups[i] for i in np.flatnonzero(is_position)])

    empty = column.rows[is_position & np.array([not group for group in groups])]
    if len(empty) and _names_each_once([groups[i] for i in np.flatnonzero(~is_total)]):
        if is_filled := place < place_of_names:
            for above, row in pairwise(np.flatnonzero(~is_total)):
                groups[row] = groups[row] or groups[above]
        kind = "filled groups" if is_filled else "empty groups"
        yield warning(kind, name=column.name, rows=empty)
    return tuple(groups[i] for i in np.flatnonzero(is_position))


def _warn_of_twins(groups: Sequence[str]) -> Iterator[Note]:
    """Warn of two groups whose names differ only in spaces or stops. A+ and A- are unlike."""
    first: dict[str, str] = {}
    for group in dict.fromkeys(groups):
        if (twin := first.setdefault(_PUNCTUATION.sub("", folded(group)), group)) != group:
            yield warning("twin groups", first=twin, second=group)


def _names_each_once(groups: Sequence[str]) -> bool:
    """Whether the first row has a group, and no group is written twice."""
    written = list(filter(None, groups))
    return bool(groups[0]) and len(written) == len(set(written))
