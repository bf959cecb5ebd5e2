"""From a file to a table whose cells have types, and the columns of numbers in that."""

import os
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxrisk.io.messages import DataError, Sentence, find_name, folded, quoted, refusal
from jaxrisk.io.source import as_utf8, read_bytes
from jaxrisk.io.tables.notes import Note, Step, note, warning
from jaxrisk.io.tables.options import Options
from jaxrisk.io.tables.parse.body import Body, find_body
from jaxrisk.io.tables.parse.delimited import read_delimited
from jaxrisk.io.tables.parse.grid import Column, Grid
from jaxrisk.io.tables.parse.numbers import NumberReader, plain_numbers
from jaxrisk.io.tables.parse.shapes import MISSING, NUMBER, TEXT
from jaxrisk.io.tables.parse.timeline import Timeline, find_timeline

_STRAY_ONE_IN = 10  # an unnamed column with fewer than one cell in so many holds side remarks
_INDEX_STEP = 2  # the largest median step of row names, which filtering leaves with gaps
_SAMPLE_CELLS = 200  # enough to tell what most cells of a column are like


class TypedTable(NamedTuple):
    """A file's data rows with typed cells, their dates, and the reader of their numbers."""

    body: Body
    timeline: Timeline
    numbers: NumberReader


def read_typed(path: str | os.PathLike[str], options: Options) -> Step[TypedTable]:
    """Read a text file or a workbook as far as its data rows and their dates."""
    body, numbers = yield from read_body(path, options)
    return TypedTable(body, (yield from find_timeline(body.columns, options)), numbers)


def read_body(
    path: str | os.PathLike[str], options: Options, head: int | None = None
) -> Step[tuple[Body, NumberReader]]:
    """Read a text file or a workbook as far as its data rows, with the reader of their numbers.

    With `head`, a text file is read only to the end of the line that holds that byte.
    """
    grid = yield from read_grid(path, options, head)
    body = yield from find_body(grid, options.header_row)
    return body, NumberReader(body.columns, grid.separator, options.decimal)


def read_grid(
    path: str | os.PathLike[str], options: Options, head: int | None = None, is_short: bool = False
) -> Step[Grid]:
    """Read a text file or a workbook as far as its cells. `head` is as for `read_body`.

    `is_short` says that the table may have very few rows, so that no sheet is too short to hold it.
    """
    data = read_bytes(os.fspath(path))
    if data.startswith(b"PK\x03\x04"):
        from jaxrisk.io.tables.parse.workbook import read_workbook

        grid = yield from read_workbook(data, options, is_short)
        for name in ("separator", "encoding"):
            if getattr(options, name) is not None:
                yield warning("text option", option=Sentence("{--" + name + "}", {}))
    else:
        data, guess = as_utf8(data, options.encoding)
        if guess:
            yield note("code page", name=guess)
        if head is not None:
            data = data[: data.find(b"\n", head) + 1 or None]
        grid = yield from read_delimited(data, options)
    return grid


def chosen_columns(table: TypedTable, wanted: str | Sequence[str] | None) -> Step[list[Column]]:
    """The columns asked for by name, or else all that hold numbers."""
    if wanted is not None:
        return _named_columns(table, wanted)
    chosen, notes = _numeric_columns(table)
    if not chosen:
        reasons = " ".join(each.in_words() for each in notes)
        raise DataError(f"no column of numbers is left. {reasons}".strip())
    yield from notes
    return chosen


def _named_columns(table: TypedTable, wanted: str | Sequence[str]) -> list[Column]:
    """The columns that the user named, in that order. Each must hold values, and not the dates."""
    columns = table.body.columns
    names = [column.name for column in columns]
    if isinstance(wanted, str):
        wanted = [wanted] if folded(wanted) in map(folded, names) else wanted.split(",")
    positions = [_position(str(name), names) for name in wanted]
    if not positions:
        raise refusal("{--columns} is empty; the columns are {names:list}", names=names)
    for i in positions:
        if positions.count(i) > 1:
            raise refusal("{--columns} names column {name:q} twice", name=names[i])
        if i in table.timeline.used:
            raise refusal(
                "column {name:q} holds the dates, not a risk; if that is wrong, set "
                "{--date-column=none}",
                name=names[i],
            )
        if not (columns[i].kinds > MISSING).any():
            raise DataError(f"column {quoted(names[i])} has no values")
    return [columns[i] for i in positions]


def _position(wanted: str, names: list[str]) -> int:
    """The position of a column by its name, or by the ticker of its closing prices."""
    keys = [folded(name) for name in names]
    if folded(wanted) not in keys:  # a ticker stands for its closing prices
        for field in ("adj close", "close"):
            if (key := f"{folded(wanted)} {field}") in keys:
                return keys.index(key)
    return find_name(wanted.strip(), names, "column")


def _numeric_columns(table: TypedTable) -> tuple[list[Column], list[Note]]:
    """The columns that mostly hold numbers, and notes on those that are left out."""
    chosen, notes, labels, dates = [], [], [], []
    for i, column in enumerate(table.body.columns):
        numbers, written = column.count(NUMBER), np.count_nonzero(column.kinds > MISSING)
        is_sparse = written < len(column.cells) / _STRAY_ONE_IN
        if i in table.timeline.used:
            continue
        if i in table.timeline.others:
            dates.append(column.name)
        elif not written:
            notes.append(warning("empty column", name=column.name))
        elif i == 0 and len(table.body.columns) > 1 and _holds_row_names(column):
            notes.append(note("row names"))
        elif is_sparse and re.fullmatch(r"column \d+", column.name):
            notes.append(note("stray column", name=column.name))
        elif 2 * numbers >= written:
            chosen.append(column)
        elif (numbers or _nearly_numbers(column)) and folded(column.name) != "vol.":
            first = int(np.argmax(column.kinds > NUMBER))
            notes.append(warning("bad column", cell=column.where(first)))
        else:
            labels.append(column.name)
    others = [(labels, "text"), (dates, "dates or times")]
    notes += [note("other columns", what=what, names=names) for names, what in others if names]
    return chosen, notes


def _holds_row_names(column: Column) -> bool:
    """Whether a column is the index that R or pandas writes: unnamed, distinct whole numbers."""
    if not re.fullmatch(r"column 1|unnamed: 0|\.\.\.1|row\.?names", column.name.lower()):
        return False
    values = plain_numbers(column)
    values = np.sort(values[~np.isnan(values)])
    if not len(values) or (values != np.floor(values)).any() or (np.diff(values) == 0).any():
        return False
    return len(values) == 1 or np.median(np.diff(values)) <= _INDEX_STEP


def _nearly_numbers(column: Column) -> bool:
    """Whether most cells are like '1.2M' or '12 kg': meant as numbers, but not readable."""
    sample = column.codes[column.kinds == TEXT][:_SAMPLE_CELLS]
    pattern = re.compile(
        r"[^\w]{0,3}9(?:[9.,' ]|[^ -~]{1,3}(?=999)){0,40}[^9]{0,8}|[^9]{1,4}9[9,' ]*[.,]9+"
    )
    return 2 * sum(bool(pattern.fullmatch(column.shapes[code])) for code in sample) > len(sample)
