"""Warnings from what was not read as a position: titles, footnotes and other columns."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from jaxrisk.io.messages import quoted
from jaxrisk.io.tables.notes import Note, warning
from jaxrisk.io.tables.positions import headings
from jaxrisk.io.tables.positions.amounts import is_amount
from jaxrisk.io.tables.positions.layout import LABEL, REMARK, Layout, begins

_SHORT = re.compile(r"\b(?:shorts?|sell|sold|verkauf|vente)\b(?![- ]term)", re.IGNORECASE)
_COUNTED = re.compile(r"shares|units|contracts|lots|stück", re.IGNORECASE)
_MOST_UNITS = 10  # different cells in a column of units; one with more holds something else


def warn_of_lost_rows(layout: Layout, name: int, values: Sequence[int]) -> Iterator[Note]:
    """Warn of rows above the table that look like positions."""
    grid, first = layout.grid, layout.inside[0]
    if layout.header is None:
        if first - 1 in layout.around() and grid.widths[first - 1] > 1:
            cells = grid.row(first - 1)
            if cells[name] and not begins(cells, REMARK, LABEL):
                yield warning(
                    "maybe a position", row=grid.rows[first - 1], text=quoted(cells[name])
                )
        return
    width, lost = sum(map(bool, grid.row(layout.header))), []
    for index in range(layout.header):
        cells = grid.row(index)
        is_full = sum(map(bool, cells)) >= width and any(is_amount(cells[i]) for i in values)
        lost += [index] * (is_full and not begins(cells, REMARK, LABEL))
    if lost:
        yield warning("above the header", rows=grid.rows[lost])


def warn_of_units(layout: Layout, name: int, values: Sequence[int]) -> Iterator[Note]:
    """Warn of a unit that stands outside the heading of the values, and so was not applied."""
    grid = layout.grid
    for cell in (grid.row(layout.header - 1)[i] for i in values if layout.header):
        if any(headings.is_named(role, cell) for role in ("quantity", "weight")):
            yield warning("unit nearby", place="The row above the header", text=cell)
    if any(headings.scale_of(layout.columns[i].name) for i in values):
        return
    for index in layout.around():
        if text := next(filter(headings.states_scale, grid.row(index)), None):
            yield warning("unit nearby", place=f"Row {grid.rows[index]}", text=text)
            break
    may_count = not all(headings.says_money(layout.columns[i].name) for i in values)
    for i, column in enumerate(layout.columns):
        cells = dict.fromkeys(column.texts())
        for cell in cells if i != name and len(cells) <= _MOST_UNITS else ():
            # A single letter is more often a side or a rating.
            is_scale = len(cell) > 1 and headings.is_unit(cell) and headings.states_scale(cell)
            if is_scale or (may_count and _COUNTED.fullmatch(cell)):
                yield warning("unit nearby", place=f"Column {quoted(column.name)}", text=cell)
                break


def warn_of_shorts(layout: Layout, name: int, values: np.ndarray) -> Iterator[Note]:
    """Warn of a group or a title like 'Short book' in a file without a negative value."""
    if (values < 0).any():
        return
    texts = [(layout.grid.rows[index], layout.text(index)) for index in layout.around()]
    for i, column in enumerate(layout.columns):
        texts += zip(column.rows, column.texts(), strict=True) if i != name else ()
    for row, text in texts:
        if _SHORT.search(text):
            yield warning("maybe short", row=row, text=text)
            return
