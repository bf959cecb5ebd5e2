"""Where the positions are among titles, headers and footnotes.

`parse/body.py` tells data from text by the kinds of its cells. Here that would lose positions: a
name may look like a number or a summary, and a last row without a value is no footnote.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from jaxrisk.io.messages import DataError, folded, quoted
from jaxrisk.io.tables.notes import Note, Step, note, warning
from jaxrisk.io.tables.parse.grid import Column, Grid
from jaxrisk.io.tables.parse.header import clean_names
from jaxrisk.io.tables.parse.shapes import EMPTY, MISSING, kind_of_cell
from jaxrisk.io.tables.positions import headings
from jaxrisk.io.tables.positions.amounts import has_amounts

_TOP_ROWS = 60  # searched for a header: more than the details at the top of a statement take
_ROWS_QUOTED = 3  # of those that are skipped, which keeps a note short
_WORDS_OF_PROSE = 6  # few names of securities have as many
# No name begins like this, so it is a remark even with a number beside it.
REMARK = re.compile(
    r"[#*]+ |// |©|(sources?|notes?|quelle|stand|rows|records|count|as of|date) ?:"
    r"|(generated|exported|printed|created|prepared|downloaded)(:|$| (by|on|at|from|with|\d))"
    r"|copyright [\d©(]|(confidential|disclaimer) ?([-:.]|$)|end of |page \d|as of\b"
    r"|(average|count|number of \w+)$",
    re.IGNORECASE,
)
_CAPTION = re.compile(r"[*#(\[]|[-=_]{3}|[^:]+:(\s|$)")  # a remark, unless a value is beside it
LABEL = re.compile(r".*:$")  # of a detail, like 'Account:'
_DATE = re.compile(r"\d[-/.]\d\d?[-/.]\d|\b(19|20)\d\d")


@dataclass(frozen=True)
class Layout:
    """The rows of a grid from the first that may be a position, as named columns."""

    grid: Grid
    header: int | None  # this and the next are indices into the grid
    inside: np.ndarray
    columns: list[Column]

    def text(self, index: int) -> str:
        """The cells of a row of the grid as one text."""
        return " ".join(filter(None, self.grid.row(index)))

    def around(self) -> list[int]:
        """The indices of the rows that are not empty, not the header and not in the layout."""
        filled = np.any([column.kinds != EMPTY for column in self.grid.columns], axis=0)
        others = np.setdiff1d(np.flatnonzero(filled), self.inside).tolist()
        return [index for index in others if index != self.header]

    def part(self, keep: np.ndarray) -> "Layout":
        """The layout of only some of its rows."""
        columns = [c.part(c.name, keep, c.rows[keep]) for c in self.columns]
        return Layout(self.grid, self.header, self.inside[keep], columns)


def find_layout(grid: Grid, header_row: int | None, given: dict[str, str]) -> Step[Layout]:
    """The rows below the header, without empty rows, remarks and repeats of the header.

    `given` has the headings that the user named by role, which help to find the header.
    """
    filled = np.sum([column.kinds != EMPTY for column in grid.columns], axis=0)
    if len(grid.columns) < 2:
        raise DataError(
            "it has one column, and a position needs a name and a value; if both are there, set "
            "--positions-separator"
        )
    if header_row is None:
        header, start = _find_header(grid, filled, given)
    elif header_row == 0:
        header, start = None, 0
    elif header_row in grid.rows[filled > 0]:
        header = int(np.searchsorted(grid.rows, header_row))
        start = header + 1
    else:
        raise DataError(f"--positions-header-row {header_row} is an empty row, or none of the file")
    cells = [""] * len(grid.columns) if header is None else grid.row(header)
    inside = start + np.flatnonzero(filled[start:])
    if header is not None and len(inside) > 1 and _holds_units(grid, inside[0], cells):
        cells = [f"{a} {b}".strip() for a, b in zip(cells, grid.row(inside[0]), strict=True)]
        inside = inside[1:]
    names = yield from clean_names(cells)
    pairs = zip(grid.columns, names, strict=True)
    layout = Layout(grid, header, inside, [c.part(n, inside, grid.rows[inside]) for c, n in pairs])
    above = np.flatnonzero(filled[: start if header is None else header])
    yield from _skipped(layout, above, "above the positions")
    layout = yield from _without_interludes(layout)
    if not len(layout.inside):
        raise DataError("there are no positions below the header")
    if header is None and header_row is None:
        yield note("no header", row=int(grid.rows[layout.inside[0]]))
    return layout


def _find_header(grid: Grid, filled: np.ndarray, given: dict[str, str]) -> tuple[int | None, int]:
    """The row of headings, if there is one, and the first row that may be a position."""
    amounts = np.array([has_amounts(column) for column in grid.columns])
    top = range(min(len(filled), _TOP_ROWS))
    named = {folded(heading): role for role, heading in given.items() if not heading.isdecimal()}

    def merit(row: int) -> tuple[bool, int]:
        cells = [cell for cell in grid.row(row) if cell and filled[row] > 1]
        roles = {named.get(folded(cell)) or _usual_role(cell) for cell in cells} - {None}
        is_whole = "name" in roles and bool(roles & {"value", "long"})
        is_detail = amounts[:, row].any() or any(map(LABEL.match, cells))
        return is_whole, len(roles) * (is_whole or not is_detail)

    merits = [merit(row) for row in top]
    # A later, wider header must not push the positions under an earlier one out of the table.
    best = next((row for row in top if merits[row][0]), merits.index(max(merits)))
    if merits[best][1] > 1:
        return best, best + 1
    valued = amounts.any(axis=0) & (filled > 1)
    if not valued.any():
        raise DataError(
            "no row has both a name and a number; if some should, set --positions-separator"
        )
    rows = np.flatnonzero(valued).tolist()
    first = next((i for i in rows if not begins(grid.row(i), REMARK, LABEL)), rows[0])
    # Details like 'Account, 12345' may stand above a header, with an empty row between.
    apart = [i for i in top if merits[i][1] and i > first and not filled[i - 1]]
    first = next((i + 1 for i in apart if valued[i + 1 : i + 2].any()), first)
    for above in np.flatnonzero(filled[:first])[-1:].tolist():
        cells = grid.row(above)
        over = [cells[i] for i in np.flatnonzero(amounts[:, first])]
        is_heading = merits[above][1] or not any(map(_is_bad_number, over))
        if any(over) and filled[above] > 1 and is_heading and not begins(cells, REMARK, LABEL):
            return above, above + 1
        if all(over) and _usual_role(over[0]):  # the names have no heading
            return above, above + 1
    while first and filled[first - 1] and _is_bare_name(grid, first - 1):
        first -= 1
    return None, first


def _usual_role(cell: str) -> str | None:
    """The role that a heading suggests, if any."""
    roles = (role for role in headings.ROLES if role != "other date")
    return next((role for role in roles if headings.is_named(role, cell)), None)


def _is_bad_number(cell: str) -> bool:
    """Whether a cell is more like a value gone wrong than like a heading."""
    return kind_of_cell(cell) == MISSING or bool(re.search(r"(?i)\d{3}|^[-+]?inf(inity)?$", cell))


def _is_bare_name(grid: Grid, row: int) -> bool:
    """Whether a row without a number, above a table without a header, is no title."""
    cells = [cell for cell in grid.row(row) if cell]
    is_title = (
        (len(cells) == 1 and " " in cells[0])
        or _usual_role(cells[0])
        or begins(cells, _CAPTION, REMARK)
    )
    return bool(grid.widths[row] > 1 and not is_title)


def _holds_units(grid: Grid, row: int, header: Sequence[str]) -> bool:
    """Whether a row has only units, one of them over numbers. EUR or M alone may be a name."""
    pairs = zip(grid.columns, header, strict=True)
    written = [(column, heading) for column, heading in pairs if column.text(row).strip("-")]
    over = [heading for column, heading in written if has_amounts(column)[row:].any()]
    is_named = any(_usual_role(heading) == "name" and heading not in over for _, heading in written)
    return bool(over) and not is_named and all(headings.is_unit(c.text(row)) for c, _ in written)


def begins(cells: Sequence[str], *patterns: re.Pattern[str]) -> bool:
    """Whether the first text of a row begins like one of the patterns."""
    first = next(filter(None, cells), "")
    return any(pattern.match(first) for pattern in patterns)


def _without_interludes(layout: Layout) -> Step[Layout]:
    """A layout without its comments, footnotes of known forms, and repeats of the header."""
    grid, inside = layout.grid, layout.inside
    repeats = np.zeros(len(inside), bool)
    if layout.header is not None:
        repeats = np.all([c.cells[inside] == c.cells[layout.header] for c in grid.columns], axis=0)
    if repeats.any():
        yield warning("header again", rows=grid.rows[inside[repeats]])
    valued = np.any([has_amounts(column) for column in layout.columns], axis=0)
    firsts = grid.columns[0].cells[inside].tolist()
    is_caption = np.array([bool(_CAPTION.match(cell)) for cell in firsts], bool)
    is_comment = np.array([cell.startswith(("# ", "// ")) for cell in firsts], bool)
    filled = np.sum([column.kinds != EMPTY for column in layout.columns], axis=0)
    is_alone, is_remark = filled == 1, np.array([bool(REMARK.match(c)) for c in firsts], bool)
    is_remark &= ~valued | (filled <= 2)  # beside a name and a value, it is a group
    is_below = np.arange(len(inside)) > np.flatnonzero(valued & ~is_remark).max(initial=-1)
    remarks = is_comment | (is_remark & (is_below | is_alone)) | (is_caption & is_below & is_alone)
    remarks |= np.all([_is_rule(column) for column in layout.columns], axis=0)
    yield from _skipped(layout, inside[remarks & ~repeats], "of remarks")
    is_between = ~is_below & (np.cumsum(valued & ~remarks) > 0)
    for index in inside[remarks & is_between]:
        if _DATE.search(text := layout.text(index)):
            yield warning("dated remark", row=grid.rows[index], text=quoted(text))
    return layout.part(~(remarks | repeats))


def _is_rule(column: Column) -> np.ndarray:
    """Which cells are empty, or only part of a line like -----."""
    return np.array([not shape.strip("-=_*`~+:. ") for shape in column.shapes])[column.codes]


def without_footnotes(layout: Layout, values: Sequence[int]) -> Step[Layout]:
    """A layout without the prose below its last value, given the columns of the values.

    What could be a name whose value is missing stays, to be refused, or goes with a warning.
    """
    valued = np.any([has_amounts(layout.columns[i]) for i in values], axis=0)
    keep, is_apart = np.ones(len(valued), bool), False
    end = len(valued) - int(valued[::-1].argmax())  # after the last value, or all rows if none has
    for k in range(end, len(valued)):
        index = layout.inside[k]
        cells = layout.grid.row(index)
        words = len(next(filter(None, cells)).split())
        is_apart = is_apart or index > layout.inside[k - 1] + 1
        is_unsplit = layout.grid.widths[index] == 1
        is_prose = words >= _WORDS_OF_PROSE and not any(cells[i] for i in values if i)
        if begins(cells, _CAPTION) and (is_apart or is_prose):
            yield from _skipped(layout, np.array([index]), "of remarks")
        elif is_prose or (words > 1 and (is_apart or is_unsplit)):
            row, text = layout.grid.rows[index], quoted(layout.text(index))
            yield warning("maybe a position", row=row, text=text)
        else:
            continue
        keep[k] = False
    return layout.part(keep)


def _skipped(layout: Layout, indices: np.ndarray, place: str) -> Iterator[Note]:
    """A note that quotes some rows of the grid as skipped."""
    if len(indices):
        texts = ", ".join(quoted(layout.text(i)) for i in indices[:_ROWS_QUOTED])
        texts += ", ..." * (len(indices) > _ROWS_QUOTED)
        yield note("skipped", rows=layout.grid.rows[indices], place=place, texts=texts)
