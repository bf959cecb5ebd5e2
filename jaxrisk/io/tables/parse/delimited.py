"""CSV, TSV and their relatives: find the separator and split the text into cells."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from itertools import chain
from statistics import mode
from typing import Any

from jaxrisk.io import limits
from jaxrisk.io.messages import DataError, refusal
from jaxrisk.io.tables.notes import Note, Step, warning
from jaxrisk.io.tables.options import Options
from jaxrisk.io.tables.parse.grid import Grid, build_grid
from jaxrisk.io.tables.parse.shapes import NUMBER, TEXT, kind_of_cell

_SAMPLE_BYTES = 200_000
_SAMPLE_LINES = 300
_PROSE = re.compile(r'"?[^\W\d_]{2}[^\t;|, ]* [^\t;|,]*')
_NO_SEPARATOR = "\x1f"  # a control character, so never in a file that got this far


def read_delimited(data: bytes, options: Options) -> Step[Grid]:
    """The cells of UTF-8 text."""
    if options.sheet is not None:
        raise refusal("{--sheet} is for .xlsx workbooks, and this is a text file")
    _check_lines(data)
    declared = re.match(rb'"?sep=([^"\r\n])"?[,;\t ]*(?:\r\n?|\n)', data, re.IGNORECASE)
    separator = options.separator
    if declared:
        data = data[declared.end() :]
        separator = separator or declared[1].decode()
    sample = data[:_SAMPLE_BYTES].decode(errors="ignore")
    lines = [line for line in re.split(r"[\r\n]+", sample) if line.strip()][:_SAMPLE_LINES]
    separator = separator or _find_separator(lines, options.decimal)
    text = io.TextIOWrapper(io.BytesIO(data), encoding="utf-8", newline="")
    doubts: list[Note] = []
    grid = build_grid(_records(text, separator, 2 if declared else 1, doubts), options)
    yield from doubts
    grid.separator = separator
    grid.quoted = sample.startswith('"')
    grid.ends_mid_line = not data.endswith((b"\n", b"\r"))
    return grid


def _check_lines(data: bytes) -> None:
    limits.check_extent(max(data.count(b"\n"), data.count(b"\r")), 1)
    start, most = 0, limits.MAX_LINE_BYTES
    while len(data) - start > most:
        start = 1 + max(data.rfind(end, start, start + most + 1) for end in (b"\n", b"\r"))
        if not start:
            raise DataError(f"a line is longer than the limit of {most:,} bytes")


def _reader(lines: Iterable[str], separator: str) -> Any:
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    delimiter = _NO_SEPARATOR if separator == "none" else separator
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _records(
    lines: Iterable[str], separator: str, first_row: int, doubts: list[Note]
) -> Iterator[tuple[int, list[str]]]:
    # The added blank line comes back as an empty record unless an open quote swallows it.
    reader = _reader(chain(lines, ["\n"]), separator)
    row, last = first_row, None
    try:
        for cells in reader:
            if last is not None:
                yield last
            last = (row, cells)
            following = reader.line_num + first_row
            if following - row > 1 and not doubts and _holds_rows(cells, separator):
                doubts.append(warning("stray quote", first=row, last=following - 1))
            row = following
    except csv.Error:
        raise DataError(
            f"row {row} has a cell of more than {csv.field_size_limit():,} characters; look for "
            "a quotation mark that is never closed"
        ) from None
    if last is not None and last[1]:
        raise DataError(
            f"row {last[0]} opens a quotation mark that is never closed; the file may be cut short"
        )


def _holds_rows(cells: list[str], separator: str) -> bool:
    return any(
        re.search(r"[\r\n]", cell)
        and cell.count(separator) >= len(cells) - 1
        and re.search(r"\d", cell)
        for cell in cells
    )


def _split(line: str, separator: str) -> list[str]:
    try:
        return next(_reader([line], separator), [])
    except csv.Error:
        return [line]


def _stranded_digits(line: str, separator: str) -> int:
    texts = (cell for cell in _split(line, separator) if kind_of_cell(cell) == TEXT)
    return sum(map(str.isdigit, "".join(texts)))


def _find_separator(lines: list[str], decimal: str | None) -> str:
    """The separator that leaves the fewest digits stranded in cells that are no values."""
    numeric = [line for line in lines if re.search(r"\d", line)]
    tabular = [line for line in numeric if not _PROSE.fullmatch(line)]
    if tabular and len(numeric) - len(tabular) <= max(3, len(tabular)):
        numeric = tabular
    numeric = numeric[len(numeric) // 4 :][-40:]  # past any title
    stranded = {
        separator: sum(_stranded_digits(line, separator) for line in numeric)
        for separator in "\t;|, "
        if 2 * sum(len(_split(line, separator)) > 1 for line in numeric) >= len(numeric) > 0
    }
    # Spaces split any prose, so they may only win against what look like decimal commas.
    if " " in stranded and len(stranded) > 1:
        commas = mode(line.count(",") for line in numeric)
        in_header = any(line.count(",") == commas for line in lines if not re.search(r"\d", line))
        if set(stranded) != {",", " "} or in_header or 5 * stranded[" "] >= stranded[","]:
            del stranded[" "]
    numbers = [line for line in numeric if kind_of_cell(line.strip('"')) == NUMBER]
    one_number_a_line = len(numbers) >= 0.8 * len(numeric) > 0
    best = min(stranded, key=stranded.__getitem__, default=None)
    if one_number_a_line and best in (None, ",", " "):
        return _separator_or_number(lines, numbers, best, decimal)
    return best or next((s for s in "\t;|," if lines and s in lines[0]), "none")


def _separator_or_number(
    lines: list[str], numbers: list[str], separator: str | None, decimal: str | None
) -> str:
    """Decide whether lines like 12,5 or 100 200 hold one number or two."""
    if separator is None:
        return "none"
    first = next(i for i, line in enumerate(lines) if kind_of_cell(line.strip('"')) == NUMBER)
    widths = [len(_split(line, separator)) for line in numbers]
    headers = [line for line in lines[:first] if kind_of_cell(_split(line, separator)[0]) == TEXT]
    headers = headers or lines[:first]
    if headers:
        if len(_split(headers[-1], separator)) < mode(widths):
            return "none"
        if separator == "," and ", " not in headers[-1] and decimal != ",":
            return ","
    if separator == "," and decimal == ",":
        return "none"
    if len(set(widths)) > 1:
        return "none"
    if separator == "," and decimal == "." and not re.search(r"\d,\d{3}\b", numbers[0]):
        return ","
    name = "space" if separator == " " else separator
    raise refusal(
        "a line like {line:q} could hold one number or several; set {--separator=none} "
        "for one column or {name:--separator} for several",
        line=numbers[0],
        name=name,
    )
