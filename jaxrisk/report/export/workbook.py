"""Tables as the sheets of an .xlsx workbook, in which text stays text and no number is rounded."""

import datetime
import functools
import io
import math
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import xlsxwriter  # type: ignore[import-untyped]

from jaxrisk.io.messages import quoted

# Excel's limits. It counts the length of a text in UTF-16 code units.
_MOST_ROWS, _MOST_COLUMNS, _LONGEST_TITLE = 2**20, 2**14, 31
LONGEST_TEXT = 2**15 - 1
_RESERVED_TITLE = "history"  # Excel keeps it for the changes of a shared workbook
_NOT_IN_TITLES = re.compile(r"[\[\]:*?/\\\x00-\x1f\ud800-\udfff\ufffe\uffff]")
# Excel takes 1900 for a leap year, so programs disagree on the dates before its March.
_FIRST_DAY, _LAST_DAY = np.datetime64("1900-03-01"), np.datetime64("9999-12-31")
_NARROWEST, _WIDEST = 8, 100  # characters of a column: Excel's default, and about half a screen
_MARGIN = 2  # characters, for bold and wide letters
_SHORT_DECIMALS = 9  # a number with no more, like a level, was typed in and is shown in full


class Sheet(NamedTuple):
    """A table. A cell is text, a number, a `np.datetime64`, or None or NaN for an empty one."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]


class _Exact(float):
    """A float that keeps all its digits in the file, where XlsxWriter would write only 16."""

    def __format__(self, spec: str) -> str:
        return float.__repr__(self).removesuffix(".0").upper()


def as_workbook(sheets: Iterable[Sheet]) -> bytes:
    """The bytes of a workbook with these sheets. One beyond Excel's limits is a ValueError."""
    sheets = list(sheets)
    for sheet in sheets:
        _check_size(sheet)
    file = io.BytesIO()
    book = xlsxwriter.Workbook(file, {"in_memory": True})
    style = functools.cache(lambda **properties: book.add_format(properties))
    for sheet, title in zip(sheets, _titles([sheet.title for sheet in sheets]), strict=True):
        _fill(book.add_worksheet(title), sheet, style)
    book.close()
    return file.getvalue()


def _check_size(sheet: Sheet) -> None:
    """Refuse a table with more rows or columns than a sheet has."""
    _check(sheet, len(sheet.rows) + 1, _MOST_ROWS, "rows")
    _check(sheet, max(map(len, [sheet.header, *sheet.rows])), _MOST_COLUMNS, "columns")


def _check(sheet: Sheet, count: int, most: int, what: str) -> None:
    """Refuse a count that exceeds Excel's limit."""
    if count > most:
        raise ValueError(
            f"sheet {quoted(sheet.title)} would have {count:,} {what}, and Excel allows {most:,}; "
            "--json has no such limit"
        )


def _length(text: str) -> int:
    """The length of a text as Excel counts it."""
    return len(text.encode("utf-16-le")) // 2


def _titles(wanted: Sequence[str]) -> list[str]:
    """Titles that Excel allows: short, without some characters, and distinct in any case."""
    titles, taken = [], {_RESERVED_TITLE}
    for text in wanted:
        base = " ".join(_NOT_IN_TITLES.sub(" ", text).split()).strip("' ") or "Sheet"
        title, copy = _cut(base, _LONGEST_TITLE), 1
        while title.casefold() in taken:
            copy += 1
            title = _cut(base, _LONGEST_TITLE - len(suffix := f" ({copy})")) + suffix
        taken.add(title.casefold())
        titles.append(title)
    return titles


def _cut(title: str, length: int) -> str:
    """The start of a title, which may not end in an apostrophe."""
    return title.encode("utf-16-le")[: 2 * length].decode("utf-16-le", "ignore").rstrip("' ")


def _fill(page: Any, sheet: Sheet, style: Callable[..., Any]) -> None:
    """Write a table into a worksheet, column by column, under a bold header that stays in view."""
    for j in range(max(map(len, [sheet.header, *sheet.rows]))):
        cells = [_plain(row[j]) if j < len(row) else None for row in sheet.rows]
        heading = (j < len(sheet.header) and _plain(str(sheet.header[j]))) or ""
        clock = _date_format([cell for cell in cells if isinstance(cell, datetime.datetime)])
        width, has_text = len(heading), False
        for i, cell in enumerate(cells, 1):
            if isinstance(cell, str):
                _check(sheet, _length(cell), LONGEST_TEXT, "characters in a cell")
                page.write_string(i, j, cell, style(**_text_style(cell)))
                width, has_text = max(width, len(cell)), True
            elif isinstance(cell, bool):
                page.write_boolean(i, j, cell)
            elif isinstance(cell, datetime.datetime):
                page.write_datetime(i, j, cell, style(num_format=clock))
                width = max(width, len(clock))
            elif cell is not None:
                code, shown = _number_format(cell)
                page.write_number(i, j, _Exact(cell), style(num_format=code))
                width = max(width, len(shown))
        _check(sheet, _length(heading), LONGEST_TEXT, "characters in a cell")
        align = "left" if has_text else "right"
        page.write_string(0, j, heading, style(bold=True, bottom=1, align=align))
        page.set_column(j, j, min(max(width, _NARROWEST), _WIDEST) + _MARGIN)
    page.freeze_panes(1, 0)


def _plain(cell: Any) -> Any:
    """A cell as None, or as a str, bool, int, finite float or datetime that a sheet can hold."""
    if isinstance(cell, str):  # a file's name may have bytes that are no text
        return cell.encode(errors="backslashreplace").decode() or None
    if isinstance(cell, np.datetime64):
        if np.isnat(cell):
            return None
        is_held = _FIRST_DAY <= cell.astype("datetime64[D]") <= _LAST_DAY
        return cell.astype("datetime64[us]").item() if is_held else str(cell)
    if cell is None or isinstance(cell, bool | np.bool_):
        return cell if cell is None else bool(cell)
    if isinstance(cell, int | np.integer):
        return int(cell) if float(cell) == int(cell) else str(cell)
    if math.isinf(number := float(cell)):
        return "Infinity" if number > 0 else "-Infinity"
    return None if math.isnan(number) else number + 0.0


def _text_style(text: str) -> dict[str, Any]:
    """Prose is wrapped. A name has the format Text, so that editing it makes no formula of it."""
    return {"text_wrap": True} if len(text) > _WIDEST else {"num_format": "@"}


def _number_format(number: float) -> tuple[str, str]:
    """A readable format for a number, and about how it then looks."""
    size = abs(number)
    if size and not 1e-4 <= size < 1e15:
        return "0.0000E+00", f"{number:.4E}"
    if isinstance(number, int):  # a year has no separator
        return "#,##0" if size >= 1e4 else "0", f"{number:,}"
    if size >= 1e3:
        return "#,##0.00", f"{number:,.2f}"
    if round(number, _SHORT_DECIMALS) == number:
        return "General", repr(number)
    decimals = 4 if size >= 1 else 6
    return "0." + "0" * decimals, f"{number:.{decimals}f}"


def _date_format(dates: Sequence[datetime.datetime]) -> str:
    """The format of a column's dates, with as much of the time as any of them has."""
    if any(date.microsecond for date in dates):
        return "yyyy-mm-dd hh:mm:ss.000"
    has_times = any(date.time() != datetime.time() for date in dates)
    return "yyyy-mm-dd hh:mm:ss" if has_times else "yyyy-mm-dd"
