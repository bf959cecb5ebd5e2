"""Excel workbooks: choose a sheet, and take its cells as a user sees them."""

import inspect
import io
import zipfile
from typing import Any

import numpy as np
from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from jaxrisk.io.messages import DataError, find_name, quoted, refusal
from jaxrisk.io.tables.notes import Step, note, warning
from jaxrisk.io.tables.options import Options
from jaxrisk.io.tables.parse.grid import Grid, build_grid
from jaxrisk.io.tables.parse.shapes import NUMBER, kind_of_cell, stored, stored_percent
from jaxrisk.io.tables.parse.sheet_xml import Package, address
from jaxrisk.io.tables.parse.totals import summary_labels

_SAMPLE_ROWS = 200  # enough to get past any titles and tell whether a sheet holds a table
_ROWS_OF_A_TABLE = 5  # a sheet with fewer rows of numbers is taken for a cover or notes


def read_workbook(data: bytes, options: Options, is_short: bool = False) -> Step[Grid]:
    """The cells of one sheet of an .xlsx workbook.

    If `is_short`, one row may be the table, and there is time to load the merged ranges.
    """
    try:
        package = Package(zipfile.ZipFile(io.BytesIO(data)), len(data))
        with CalamineWorkbook.from_filelike(io.BytesIO(data)) as book:
            name = yield from _choose_sheet(
                book, package, options.sheet, 1 if is_short else _ROWS_OF_A_TABLE
            )
            if (survey := package.survey(name)).problem:
                raise DataError(f"sheet {quoted(name)} {survey.problem}")
            sheet = _sheet(book, name, is_short)
            rows: list[list[Any]] = sheet.to_python(skip_empty_area=False)
            merged = (is_short and sheet.merged_cell_ranges) or ()
            del sheet
    except (DataError, MemoryError, KeyboardInterrupt, SystemExit, GeneratorExit):
        raise
    except BaseException as error:  # damage shows as errors of many types, Rust's panics among them
        raise DataError(f"the workbook is damaged or cut short ({error})") from None
    for row, column in survey.percents:
        if row <= len(rows) and column <= len(cells := rows[row - 1]):
            value = cells[column - 1]
            cells[column - 1] = stored_percent(value) if isinstance(value, float) else value
    for row, column in survey.errors + survey.uncalculated:
        rows += [[] for _ in range(row - len(rows))]
        rows[row - 1] += [""] * (column - len(rows[row - 1]))
        rows[row - 1][column - 1] = "#N/A"
    records = ((number, list(map(_as_text, row))) for number, row in enumerate(rows, 1))
    grid = build_grid(records, options)
    grid.widths[:] = len(grid.columns)
    grid.merged, grid.formats = merged, survey.formats
    is_total = summary_labels(grid)[1] if survey.uncalculated else np.zeros(0)
    if formulas := [place for place in survey.uncalculated if not is_total[place[0] - 1]]:
        yield warning("uncalculated", count=len(formulas), first=address(*min(formulas)))
    return grid


def _as_text(value: Any) -> str:
    """A workbook's value as the text of a cell, with a number marked as stored."""
    if isinstance(value, bool):
        return str(value).upper()
    return stored(value) if isinstance(value, float) else str(value).replace("\0", "")


def _choose_sheet(
    book: CalamineWorkbook, package: Package, sheet: str | int | None, least: int
) -> Step[str]:
    """The name of the sheet to read: the given one, or the only one with enough numbers.

    That is `least` rows of them, or else as many as any sheet has.
    """
    sheets = [entry for entry in book.sheets_metadata if entry.typ == SheetTypeEnum.WorkSheet]
    names = [entry.name for entry in sheets]
    visible = [entry.name for entry in sheets if entry.visible == SheetVisibleEnum.Visible]
    if sheet is not None:
        return (yield from _given_sheet(str(sheet), names, visible))
    if not names:
        raise DataError("the workbook has no worksheet")
    if len(names) == 1:
        return names[0]
    counts = {name: _rows_with_numbers(book, package, name) for name in visible or names}
    most = max(counts.values())
    tables = [name for name, count in counts.items() if count >= min(most, least)]
    if len(tables) > 1:
        raise refusal(
            "the workbook has the sheets {names:list}; choose one with {--sheet}", names=tables
        )
    yield note("sheet", name=tables[0])
    return tables[0]


def _given_sheet(sheet: str, names: list[str], visible: list[str]) -> Step[str]:
    """The name of a sheet given by name or number, with a note where hidden sheets may mislead."""
    by_number = sheet not in names and sheet.isdecimal() and 1 <= int(sheet) <= len(names)
    position = int(sheet) - 1 if by_number else find_name(sheet, names, "sheet")
    name = names[position]
    if name not in visible:
        yield note("hidden sheet", by_number, name=name, visible=visible)
    elif by_number and position < len(visible) and visible[position] != name:
        yield warning("after hidden sheet", name=name, number=sheet, other=visible[position])
    return name


def _rows_with_numbers(book: CalamineWorkbook, package: Package, name: str) -> int:
    """About how many rows of a sheet hold a number, also one that is stored as text."""
    survey = package.survey(name)
    if survey.problem or survey.rows_with_numbers >= _SAMPLE_ROWS:
        return survey.rows_with_numbers
    rows = _sheet(book, name).to_python(nrows=_SAMPLE_ROWS)  # numbers may be text
    return sum(any(kind_of_cell(_as_text(cell)) == NUMBER for cell in row) for row in rows)


def _sheet(book: CalamineWorkbook, name: str, merged: bool = False) -> Any:
    """A sheet, with its `merged` ranges or without. Calamine asks which from version 0.12 on."""
    asks = "load_merged_cells" in inspect.signature(book.get_sheet_by_name).parameters
    return book.get_sheet_by_name(name, **({"load_merged_cells": merged} if asks else {}))
