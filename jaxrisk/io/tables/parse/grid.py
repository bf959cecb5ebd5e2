"""The cells of a file, held by column with their shapes and kinds."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import product, zip_longest

import numpy as np

from jaxrisk.io import limits
from jaxrisk.io.messages import DataError, quoted
from jaxrisk.io.tables.options import Options
from jaxrisk.io.tables.parse.shapes import (
    EMPTY,
    MISSING,
    STORED,
    TO_SHAPE,
    kind_of,
    stored,
    stored_percent,
)

_CELLS_PER_CHUNK = 100_000  # trades the memory of Python's strings against calls of NumPy
_LABEL_COLUMNS = 3  # a label like 'Total' stands at the left, at most after an index and a date
_LONGEST_MARKER, _MOST_ZEROS = 40, 12  # they bound the spellings of a marker of missing values
_STRING = np.dtypes.StringDType()
_INVISIBLE = dict.fromkeys((0x200B, 0x200E, 0x200F, 0x202A, 0x202B, 0x202C, 0xFEFF))


@dataclass(frozen=True)
class Column:
    """Cells with, for each, its index into `shapes`, its kind and its row in the file."""

    name: str
    cells: np.ndarray
    shapes: list[str]
    codes: np.ndarray
    kinds: np.ndarray
    rows: np.ndarray

    def text(self, index: int) -> str:
        """One cell's text, without the mark of a stored number."""
        return self.cells[index].removeprefix(STORED)

    def texts(self) -> list[str]:
        """The `text` of every cell."""
        return [cell.removeprefix(STORED) for cell in self.cells.tolist()]

    def count(self, kind: int) -> int:
        """How many cells are of this kind."""
        return int(np.count_nonzero(self.kinds == kind))

    def where(self, index: int) -> str:
        """A cell's row, column and text, for a message."""
        return f"row {self.rows[index]}, column {quoted(self.name)}: {quoted(self.text(index))}"

    def part(self, name: str, keep: np.ndarray, rows: np.ndarray) -> "Column":
        """The cells at the positions `keep` as a named column, with their `rows` in the file."""
        cells, codes, kinds = self.cells[keep], self.codes[keep], self.kinds[keep]
        return replace(self, name=name, cells=cells, codes=codes, kinds=kinds, rows=rows)

    def groups(self, kind: int) -> Iterator[tuple[str, np.ndarray]]:
        """Each shape of this kind, with the positions of its cells."""
        positions = np.flatnonzero(self.kinds == kind)
        positions = positions[np.argsort(self.codes[positions], kind="stable")]
        if len(positions):
            for group in np.split(positions, np.flatnonzero(np.diff(self.codes[positions])) + 1):
                yield self.shapes[self.codes[group[0]]], group

    def digits(self, shape: str, positions: np.ndarray) -> np.ndarray:
        """A row for each of these cells, holding a digit wherever their shape has a 9."""
        points = self.cells[positions].astype(f"U{len(shape)}").view(np.uint32)
        return (points.astype(np.uint8) & 0xF).reshape(len(positions), len(shape))


@dataclass
class Grid:
    """Every row of a file or sheet. `widths` counts the cells that each row was written with.

    A sheet may also say which ranges are `merged`, as their first and last (row, column) from 0,
    and which number `formats` each column has.
    """

    columns: list[Column]
    rows: np.ndarray
    widths: np.ndarray
    separator: str | None = None
    quoted: bool = False
    ends_mid_line: bool = False
    merged: Sequence[tuple[tuple[int, int], tuple[int, int]]] = ()
    formats: dict[int, set[str]] = field(default_factory=dict)

    def row(self, index: int) -> list[str]:
        """The texts of one row's cells."""
        return [column.text(index) for column in self.columns]

    def labelled(self, pattern: re.Pattern[str]) -> np.ndarray:
        """Which rows have a shape that matches the pattern in one of their first cells."""
        first = self.columns[:_LABEL_COLUMNS]
        matches = ([bool(pattern.fullmatch(s)) for s in c.shapes] for c in first)
        return np.any([np.take(m, c.codes) for m, c in zip(matches, first, strict=True)], 0)


class _ColumnBuilder:
    """Collects one column chunk by chunk, as arrays of cells and of indices into its shapes."""

    def __init__(self, empty_rows: int) -> None:
        self.shapes = {"": 0}
        self.cells: list[np.ndarray] = [np.zeros(empty_rows, _STRING)]
        self.codes = [np.zeros(empty_rows, np.int32)]

    def extend(self, raw: Sequence[str]) -> None:
        """Add cells, without their outer spaces and invisible characters."""
        cells = list(map(str.strip, raw))
        joined = "\0".join(cells)
        if not joined.isascii() and any(chr(point) in joined for point in _INVISIBLE):
            cells = [cell.translate(_INVISIBLE).strip() for cell in cells]
            joined = "\0".join(cells)
        shapes = joined.translate(TO_SHAPE).split("\0")
        for shape in dict.fromkeys(shapes):
            self.shapes.setdefault(shape, len(self.shapes))
        self.cells.append(np.array(cells, _STRING))
        self.codes.append(np.fromiter(map(self.shapes.__getitem__, shapes), np.int32, len(cells)))

    def finish(self, rows: np.ndarray, missing: set[str]) -> Column:
        """The unnamed column, in which the texts in `missing` count as missing values."""
        cells, codes = np.concatenate(self.cells), np.concatenate(self.codes)
        self.cells.clear()
        kinds = np.array([kind_of(shape) for shape in self.shapes], np.int8)[codes]
        for spelling in missing:
            if spelling.translate(TO_SHAPE) in self.shapes:
                kinds[cells == spelling] = MISSING
        return Column("", cells, list(self.shapes), codes, kinds, rows)


def _spellings(marker: str, decimal: str | None) -> Iterator[str]:
    """The cells that a marker of missing values stands for: a number, with any trailing zeros."""
    yield from (marker, STORED + marker)
    if not (number := re.fullmatch(r"([-+]?\d+)(?:[.,](\d*?)0*)?(%?)", marker[:_LONGEST_MARKER])):
        return
    whole, digits, percent = number[1], number[2] or "", number[3]
    if re.search(r",\d{3}$", marker) and decimal != ",":  # may be thousands
        return
    value = float(f"{whole}.{digits}")
    yield from (stored(value), stored_percent(value)) if not percent else ()
    for mark, zeros in product(decimal or ".,", range(_MOST_ZEROS)):
        fraction = digits + "0" * zeros
        if decimal or len(fraction) != 3 or (digits and mark == "."):
            for prefix, sign in product(("", STORED), {percent, "%"}):
                yield prefix + whole + (fraction and mark + fraction) + sign


def build_grid(records: Iterable[tuple[int, list[str]]], options: Options) -> Grid:
    """A grid from (row number, cells) pairs, taken in chunks to bound the Python objects alive."""
    builders: list[_ColumnBuilder] = []
    numbers, widths, height, written, longest = [], [], 0, 0, 0
    for chunk_numbers, chunk in _chunks(records):
        chunk_widths = np.fromiter(map(len, chunk), np.int32, len(chunk))
        written += int(chunk_widths.sum()) + len(chunk)
        limits.check_extent(1, int(chunk_widths.max()))
        width = max(1, len(builders))
        for i in np.flatnonzero(chunk_widths > width):  # bare separators make no columns
            if any(extra := chunk[i][width:]):
                width += max(k for k, cell in enumerate(extra, 1) if cell)
                longest = chunk_numbers[i]
        limits.check_extent(height + len(chunk), width)
        if (height + len(chunk)) * width > (limit := limits.most_cells_around(written)):
            raise DataError(
                f"row {longest} has {width:,} cells, far more than the others, so that the table "
                f"spans more than the limit of {limit:,} cells; shorten that row"
            )
        builders += [_ColumnBuilder(height) for _ in range(width - len(builders))]
        transposed = zip_longest(*chunk, fillvalue="")
        for builder in builders:
            builder.extend(next(transposed, ("",) * len(chunk)))
        numbers.append(np.array(chunk_numbers))
        widths.append(chunk_widths)
        height += len(chunk)
    rows = np.concatenate(numbers) if numbers else np.zeros(0, int)
    missing = {cell for m in options.missing if m for cell in _spellings(m, options.decimal)}
    columns = [builder.finish(rows, missing) for builder in builders]
    if all(column.count(EMPTY) == height for column in columns):
        raise DataError("it is empty")
    return Grid(columns, rows, np.concatenate(widths))


def _chunks(
    records: Iterable[tuple[int, list[str]]],
) -> Iterator[tuple[list[int], list[list[str]]]]:
    """The records in chunks of about `_CELLS_PER_CHUNK` cells, as (row numbers, rows)."""
    numbers, chunk, size = [], [], 0
    for number, cells in records:
        numbers.append(number)
        chunk.append(cells)
        size += len(cells) + 1
        if size >= _CELLS_PER_CHUNK:
            yield numbers, chunk
            numbers, chunk, size = [], [], 0
    if chunk:
        yield numbers, chunk
