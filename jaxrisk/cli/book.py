"""The positions of --positions with their history. Importing this does not import JAX."""

import dataclasses
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxrisk.cli.request import Request
from jaxrisk.io.messages import counted, listed
from jaxrisk.io.tables.losses.holdings import columns_of
from jaxrisk.io.tables.losses.reading import Losses, read_held
from jaxrisk.io.tables.positions.reading import Positions, read_positions
from jaxrisk.report.book_results import Holdings

_NO_GROUP = "(no group)"
_ROUNDING = 1e-12  # of the amounts that were added up; a smaller sum is a closed position


class Held(NamedTuple):
    """A book of positions, and the remarks on its file."""

    holdings: Holdings
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


def read_book(request: Request) -> tuple[Losses, Held]:
    """The losses of the positions whose prices move, and the book itself."""
    assert request.positions is not None
    decimal = request.reading.get("decimal")
    lines = read_positions(request.positions, usual_decimal=decimal, **request.positions_reading)
    source = "standard input" if request.positions == "-" else Path(request.positions).name
    table = read_held(
        request.file, str(request.kind), lines.names, request.fills, **request.reading
    )
    moves = np.count_nonzero(table.values, 0) > 0
    still = [name for name, own in zip(table.names, moves, strict=True) if not own]
    table = _with_columns(table, moves)
    holdings = _added_up(lines, source, (*table.names, *still))
    if not holdings.net[: len(table.names)].any():
        raise ValueError(f"{source}: the book has no risk: each position is 0 or never moves")
    notes = [f"{source}: {note}" for note in lines.notes]
    if (rows := len(lines.names)) > (count := len(holdings.names)):
        notes.append(f"{source}: Added up {rows:,} rows into {counted(count, 'position')}.")
    warnings = [f"{source}: {warning}" for warning in lines.warnings]
    if still:
        warnings.append(f"The price of {listed(still)} never moves, so it counts as riskless.")
    return table, Held(holdings, tuple(notes), tuple(warnings))


def _with_columns(table: Losses, kept: np.ndarray) -> Losses:
    """The table with the columns that a mask marks."""
    names = tuple(name for name, is_kept in zip(table.names, kept, strict=True) if is_kept)
    filled = None if table.filled is None else table.filled[:, kept]
    fills = tuple(each for each in table._fills if each.name in names)
    values = table.values[:, kept]
    return dataclasses.replace(table, names=names, values=values, filled=filled, _fills=fills)


def _added_up(lines: Positions, source: str, names: tuple[str, ...]) -> Holdings:
    """The rows of a positions file, added up by group and by the column that each names."""
    labels = [group or _NO_GROUP for group in lines.groups or ()]
    groups = sorted(set(labels) if any(lines.groups or ()) else (), key=str.casefold)
    index = {group: i for i, group in enumerate(groups)}
    places = [index[label] for label in labels] if groups else 0, columns_of(lines.names, names)
    values, sizes = np.zeros((2, len(groups) or 1, len(names)))
    np.add.at(values, places, lines.values)
    np.add.at(sizes, places, abs(lines.values))
    return Holdings(
        source, names, tuple(groups), np.where(abs(values) > _ROUNDING * sizes, values, 0.0)
    )
