"""Where the positions are among titles, headers and footnotes.

`parse/body.py` tells data from text by the kinds of its cells. Here that would lose positions: a
name may look like a number or a summary, and a last row without a value is no footnote.
"""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from jaxrisk.io.messages import DataError, folded, quoted
from jaxrisk.io.tables.notes import Note, Step, note, warning
from jaxrisk.io.tables.parse.grid import Column, Grid
from jaxrisk.io.tables.parse.header import clean_names
from jaxrisk.io.tables.parse.shapes import EMPTY
from jaxrisk.io.tables.positions import headings
from jaxrisk.io.tables.positions.amounts import has_amounts

_TOP_ROWS = 60  # searched for a header: more than the details at the top of a statement take
_ROWS_QUOTED = 3  # of those that are skipped, which keeps a note short
_WORDS_OF_PROSE = 6  # few names of securities have as many
# No name begins like this, whatever stands beside it.
_REMARK = re.compile(
    r"[#*]+ |// |©|(sources?|notes?|quelle|stand|rows|records|count|as of|date) ?:"
    r"|(generated|exported|printed|created|prepared|downloaded|copyright|confidential"
    r"|disclaimer|end of|page \d|as of)\b",
    re.IGNORECASE,
)
_CAPTION = re.compile(r"[*#(\[]|[-=_]{3}|[^:]+:(\s|$)")  # a remark, unless a value is beside it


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

    def part(self, keep: np.ndarray) -> "Layout":
        """The layout of only some of its rows."""
        columns = [c.part(c.name, keep, c.rows[keep]) for c in self.columns]
        return Layout(self.grid, self.header, self.inside[keep], columns)


def find_layout(grid: Grid, header_row: int | None, wanted: Collection[str]) -> Step[Layout]:
    """The rows below the header, without empty rows, remarks and repeats of the header.

    `wanted` are the headings that the user named, which help to find the header.
    """
    filled = np.sum([column.kinds != EMPTY for column in grid.columns], axis=0)
    if len(grid.columns) < 2:
        raise DataError(
            "it has one column, and a position needs a name and a value; if both are there, set "
            "--positions-separator"
        )
    if header_row is None:
        header, start = _find_header(grid, filled, wanted)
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
    yield from skipped(layout, above, "above the positions")
    layout = yield from _without_interludes(layout)
    if not len(layout.inside):
        raise DataError("there are no positions below the header")
    if header is None and header_row is None:
        yield note("no header", row=int(grid.rows[layout.inside[0]]))
    return layout


def _find_header(grid: Grid, filled: np.ndarray, wanted: Collection[str]) -> tuple[int | None, int]:
    """The row of headings, if there is one, and the first row that may be a position."""
    amounts = np.array([has_amounts(column) for column in grid.columns])
    top, given = range(min(len(filled), _TOP_ROWS)), set(map(folded, wanted))

    def merit(row: int) -> int:
        cells = [cell for cell in grid.row(row) if cell and not cell.endswith(":")]
        roles = {_first_role(cell, given) for cell in cells} - {None}
        is_valued = not amounts[:, row].any() or {"name", "value"} <= roles
        return len(roles) * is_valued

    merits = [merit(row) if filled[row] > 1 else 0 for row in top]
    if max(merits) > 1:
        return (best := int(np.argmax(merits))), best + 1
    valued = amounts.any(axis=0) & (filled > 1)
    if not valued.any():
        raise DataError(
            "no row has both a name and a number; if some should, set --positions-separator"
        )
    fits = (
        i for i in np.flatnonzero(valued).tolist() if not _is_remark(grid.row(i), _REMARK, _CAPTION)
    )
    first = int(next(fits, valued.argmax()))
    if 1 in merits:  # details like 'Account, 12345' may stand above a header after an empty row
        apart = [i for i in top if merits[i] and i > first and not filled[i - 1]]
        first = next((i + 1 for i in apart if valued[i + 1 : i + 2].any()), first)
    for above in np.flatnonzero(filled[:first])[-1:]:
        cells = grid.row(above)
        is_over = all(cell for cell, x in zip(cells, amounts[:, first], strict=True) if x)
        if is_over and not _is_remark(cells, _REMARK, _CAPTION):
            return int(above), int(above) + 1
    while first and filled[first - 1] and _is_bare_name(grid, first - 1):
        first -= 1
    return None, first


def _first_role(cell: str, given: Collection[str]) -> str | None:
    """The role that a heading suggests, or the heading itself if the user named it."""
    if folded(cell) in given:
        return cell
    roles = ("value", *headings.ROLES)
    return next((r for r in roles if r != "other date" and headings.is_named(r, cell)), None)


def _is_bare_name(grid: Grid, row: int) -> bool:
    """Whether a row without a number, above a table without a header, is no title."""
    cells = [cell for cell in grid.row(row) if cell]
    is_title = " " in cells[0] or _first_role(cells[0], ()) or _is_remark(cells, _CAPTION)
    return bool(grid.widths[row] > 1 and not is_title)


def _holds_units(grid: Grid, row: int, header: Sequence[str]) -> bool:
    """Whether the row under the header has units, and nothing where the names may be."""
    cells = [(a, b) for a, b in zip(header, grid.row(row), strict=True) if b.strip("-")]
    is_name = [headings.is_named("name", a) and not headings.is_named("value", a) for a, _ in cells]
    return bool(cells) and not any(is_name) and all(headings.is_unit(b) for _, b in cells)


def _is_remark(cells: Sequence[str], *patterns: re.Pattern[str]) -> bool:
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
    is_remark = np.array([bool(_REMARK.match(cell)) for cell in firsts], bool)
    is_alone = np.sum([column.kinds != EMPTY for column in layout.columns], axis=0) == 1
    is_below = np.arange(len(inside)) > np.flatnonzero(valued & ~is_remark).max(initial=-1)
    remarks = is_comment | (is_remark & (is_below | is_alone)) | (is_caption & is_below & is_alone)
    yield from skipped(layout, inside[remarks & ~repeats], "of remarks")
    return layout.part(~(remarks | repeats))


def without_footnotes(layout: Layout, values: Sequence[int]) -> Step[Layout]:
    """A layout without the prose below its last value, given the columns of the values.

    What could be a name whose value is missing stays, to be refused, or goes with a warning.
    """
    valued = np.any([has_amounts(layout.columns[i]) for i in values], axis=0)
    keep, is_apart = np.ones(len(valued), bool), False
    for k in range(int(np.flatnonzero(valued).max(initial=len(valued))) + 1, len(valued)):
        index = layout.inside[k]
        cells = layout.grid.row(index)
        words = len(next(filter(None, cells)).split())
        is_apart = is_apart or index > layout.inside[k - 1] + 1
        is_unsplit = layout.grid.widths[index] == 1
        is_prose = words >= _WORDS_OF_PROSE and not any(cells[i] for i in values if i)
        if _is_remark(cells, _CAPTION) and (is_apart or is_prose):
            yield from skipped(layout, np.array([index]), "of remarks")
        elif is_prose or (words > 1 and (is_apart or is_unsplit)):
            row, text = layout.grid.rows[index], quoted(layout.text(index))
            yield warning("maybe a position", row=row, text=text)
        else:
            continue
        keep[k] = False
    return layout.part(keep)


def skipped(layout: Layout, indices: np.ndarray, place: str) -> Iterator[Note]:
    """A note that quotes some rows of the grid as skipped."""
    if len(indices):
        texts = ", ".join(quoted(layout.text(i)) for i in indices[:_ROWS_QUOTED])
        texts += ", ..." * (len(indices) > _ROWS_QUOTED)
        yield note("skipped", rows=layout.grid.rows[indices], place=place, texts=texts)


def warn_of_surroundings(layout: Layout, values: Sequence[int]) -> Iterator[Note]:
    """Warn of rows above the header that look like positions, and of a unit stated in a title."""
    grid, header = layout.grid, layout.header
    filled = np.sum([column.kinds != EMPTY for column in grid.columns], axis=0)
    valued = np.any([has_amounts(grid.columns[i]) for i in values], axis=0)
    if header is not None:
        full = np.flatnonzero((valued & (filled >= filled[header]))[:header]).tolist()
        if rows := [i for i in full if not _is_remark(grid.row(i), _REMARK, _CAPTION)]:
            yield warning("above the header", rows=grid.rows[rows])
    if any(headings.scale_of(layout.columns[i].name) for i in values):
        return
    for index in np.setdiff1d(np.flatnonzero(filled), layout.inside):
        texts = filter(headings.states_scale, grid.row(index) if index != header else ())
        if text := next(texts, None):
            yield warning("scale nearby", row=grid.rows[index], text=text)
            return
