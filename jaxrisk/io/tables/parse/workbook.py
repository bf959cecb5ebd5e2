"""Excel workbooks: check their size, choose a sheet and take its cells."""

import io
import re
import zipfile
import zlib
from typing import IO, Any

from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from jaxrisk.io import limits
from jaxrisk.io.messages import DataError, find_name, refusal
from jaxrisk.io.tables.notes import Step, note
from jaxrisk.io.tables.options import Options
from jaxrisk.io.tables.parse.grid import Grid, build_grid
from jaxrisk.io.tables.parse.shapes import NUMBER, STORED, kind_of_cell

# Cells with content; `<c .../>` only carries a format.
_CELL = re.compile(rb"<(?:\w+:)?c\s[^<>]*?\br=[\"']([A-Za-z]{1,7})(\d{1,12})[\"'][^<>]*(?<!/)>")
_MAX_COMPRESSION = 200  # sheets of numbers pack about tenfold
_SAMPLE_ROWS = 200


def read_workbook(data: bytes, options: Options) -> Step[Grid]:
    """The cells of one sheet of an .xlsx workbook."""
    try:
        _check_archive(data)
        with CalamineWorkbook.from_filelike(io.BytesIO(data)) as book:
            name = yield from _choose_sheet(book, options.sheet)
            rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
    except (CalamineError, zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise DataError(f"the workbook is damaged or cut short ({error})") from None
    records = ((number, list(map(_as_text, row))) for number, row in enumerate(rows, 1))
    return build_grid(records, options.missing)


def _as_text(value: Any) -> str:
    if isinstance(value, float):
        whole = value.is_integer() and abs(value) < 1e15
        return STORED + (str(int(value)) if whole else repr(value))
    return str(value).replace("\0", "")


def _check_archive(data: bytes) -> None:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = archive.infolist()
        if not any(member.filename.lower().endswith("workbook.xml") for member in members):
            raise DataError(
                "this is a zip archive but no .xlsx workbook; unpack it, or save it as .xlsx or CSV"
            )
        size = sum(member.file_size for member in members)
        limit = min(limits.MAX_UNPACKED_BYTES, max(2**25, _MAX_COMPRESSION * len(data)))
        if size > limit:
            raise DataError(
                f"the workbook unpacks to {size:,} bytes; the limit for its size is {limit:,}"
            )
        for member in members:
            with archive.open(member) as part:
                _check_sheet(part)


def _check_sheet(part: IO[bytes]) -> None:
    """A sheet is loaded as a full rectangle, so one far-off cell could take all memory."""
    height = width = filled = 0
    rest = b""
    while block := part.read(2**22):
        block, _, tail = (rest + block).rpartition(b"<")
        rest = b"<" + tail[-1000:]
        if cells := _CELL.findall(block):
            filled += len(cells)
            height = max(height, *(int(row) for _, row in cells))
            width = max(width, *map(_column_number, {letters for letters, _ in cells}))
        if height * width > limits.MAX_SHEET_CELLS:
            break
    limit = min(limits.MAX_SHEET_CELLS, max(2_000_000, 100 * filled))
    if height * width > limit:
        raise DataError(
            f"a sheet reaches row {height:,} and column {width:,}, which spans more than the limit "
            f"of {limit:,} cells; delete stray cells far from the table, or save it as CSV"
        )


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(letters.upper()[::-1]))


def _choose_sheet(book: CalamineWorkbook, sheet: str | int | None) -> Step[str]:
    sheets = [entry for entry in book.sheets_metadata if entry.typ == SheetTypeEnum.WorkSheet]
    names = [entry.name for entry in sheets]
    if sheet is not None:
        sheet = str(sheet)
        if sheet not in names and sheet.isdecimal() and 1 <= int(sheet) <= len(names):
            return names[int(sheet) - 1]
        return names[find_name(sheet, names, "sheet")]
    if not names:
        raise DataError("the workbook has no worksheet")
    if len(names) == 1:
        return names[0]
    visible = [entry.name for entry in sheets if entry.visible == SheetVisibleEnum.Visible]
    counts = {name: _rows_with_numbers(book, name) for name in visible or names}
    most = max(counts.values())
    tables = [name for name, count in counts.items() if count >= min(most, 5)]
    if len(tables) > 1:
        raise refusal(
            "the workbook has the sheets {names:list}; choose one with {--sheet}", names=tables
        )
    yield note("sheet", name=tables[0])
    return tables[0]


def _rows_with_numbers(book: CalamineWorkbook, name: str) -> int:
    rows = book.get_sheet_by_name(name).to_python(nrows=_SAMPLE_ROWS)
    return sum(any(kind_of_cell(_as_text(cell)) == NUMBER for cell in row) for row in rows)
