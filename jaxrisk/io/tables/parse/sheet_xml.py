"""What calamine does not tell of a workbook, from its XML: sizes, errors, formulas and formats."""

import posixpath
import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache, cached_property
from xml.etree import ElementTree

import numpy as np

from jaxrisk.io import limits
from jaxrisk.io.messages import DataError

Place = tuple[int, int]  # row and column, from 1

# A row's or a cell's tag, with the formula and the start of the value that follow it.
_TAG = re.compile(
    rb"<(?:\w+:)?(?:(row)|c)(?=[\s/>])"
    rb"(?:([^<>]*?)\sr\s*=\s*[\"']([A-Za-z]{0,7})(\d{1,12})[\"'])?([^<>]*)>\s*"
    rb"(<(?:\w+:)?f\b[^<>]*>(?:[^<]*</(?:\w+:)?f>)?\s*)?(<(?:\w+:)?(?:v|is)\b[^<>]*>([^<]{0,40}))?"
)
_UP_TO_LAST_TAG = re.compile(rb"(?s).*(?=<(?:\w+:)?(?:row|c)[\s/>])")
_ATTRIBUTE = re.compile(rb"\b([st])\s*=\s*[\"'](\w*)")
_LITERAL = re.compile(r'"[^"]*"|[\\_*].')
_BUILT_IN_FORMATS = {"9": "0%", "10": "0.00%", "46": "[h]:mm:ss"}
_MAX_COMPRESSION = 200  # sheets of numbers pack about tenfold
_LONGEST_DURATION = 999_999_999  # days, of Python's timedelta
_ALWAYS_UNPACKED = 2**25  # bytes; so small a workbook is harmless however well it packs
# A sheet is scanned in blocks, to bound the memory; so much of an unfinished cell is carried over.
_BLOCK_BYTES, _LONGEST_TAG = 2**22, 2**20
_LONGEST_FORMAT = 255  # characters of a number format that are searched, to bound the time


def address(row: int, column: int) -> str:
    """A cell's address in a spreadsheet, like H200."""
    letters = ""
    while column:
        column, letter = divmod(column - 1, 26)
        letters = chr(65 + letter) + letters
    return f"{letters}{row}"


@dataclass
class SheetSurvey:
    """The special cells of a sheet, and in `problem` why it cannot be loaded, if so."""

    problem: str | None = None
    rows_with_numbers: int = 0
    errors: list[Place] = field(default_factory=list)
    percents: list[Place] = field(default_factory=list)
    uncalculated: list[Place] = field(default_factory=list)
    formats: dict[int, set[str]] = field(default_factory=dict)  # of numbers, by column from 0


class Package:
    """The parts of an .xlsx file, which is a zip archive of XML, read within limits of size."""

    def __init__(self, archive: zipfile.ZipFile, packed_size: int) -> None:
        self.archive, self.members = archive, {m.filename.lower(): m for m in archive.infolist()}
        books = [name for name in self.members if name.endswith("workbook.xml")]
        if not books:
            raise DataError(
                "this is a zip archive but no .xlsx workbook; unpack it, or save it as .xlsx or CSV"
            )
        size = sum(member.file_size for member in archive.infolist())
        plausible = max(_ALWAYS_UNPACKED, _MAX_COMPRESSION * packed_size)
        self.limit = min(limits.MAX_UNPACKED_BYTES, plausible)
        if size > self.limit:
            raise DataError(
                f"the workbook unpacks to {size:,} bytes; the limit for its size is {self.limit:,}"
            )
        self.book, self.surveys = self._tree(books[0]), dict[str, SheetSurvey]()

    def _member(self, ending: str) -> zipfile.ZipInfo | None:
        """The part of the archive whose name ends like this, in any case, or None."""
        found = (member for name, member in self.members.items() if name.endswith(ending.lower()))
        return self.members.get("xl/" + ending.lower()) or next(found, None)

    def _tree(self, ending: str) -> ElementTree.Element:
        """The parsed XML of a small part, or an empty element if there is no such part."""
        if (member := self._member(ending)) is None:
            return ElementTree.Element("")
        if member.file_size > limits.MAX_INDEX_BYTES:
            raise DataError(
                f"its part {ending!r} has {member.file_size:,} bytes; the limit is "
                f"{limits.MAX_INDEX_BYTES:,}"
            )
        return ElementTree.fromstring(self.archive.read(member).lstrip())

    def _sheet_member(self, name: str) -> zipfile.ZipInfo:
        """The part that holds the cells of a named sheet."""
        sheet = next(each for each in self.book.iterfind(".//{*}sheet") if each.get("name") == name)
        link = next(value for key, value in sheet.items() if key.endswith("}id"))
        targets = {
            each.get("Id"): each.get("Target", "") for each in self._tree("workbook.xml.rels")
        }
        if member := self._member(posixpath.normpath(targets[link]).lstrip("./")):
            return member
        raise DataError(f"the workbook is damaged: the cells of sheet {name!r} are missing")

    @cached_property
    def _codes(self) -> dict[bytes, str]:
        """The number format of each style, or "" for a built-in one that changes nothing."""
        styles = self._tree("styles.xml")
        own = styles.iterfind("{*}numFmts/{*}numFmt")
        codes = _BUILT_IN_FORMATS | {f.get("numFmtId"): f.get("formatCode", "") for f in own}
        used = (codes.get(xf.get("numFmtId"), "") for xf in styles.iterfind("{*}cellXfs/{*}xf"))
        return {b"%d" % index: code[:_LONGEST_FORMAT] for index, code in enumerate(used)}

    @cached_property
    def _formats(self) -> dict[bytes, str]:
        """The styles that show a "percent" or a "duration"."""
        found = {}
        for style, code in self._codes.items():
            if re.search(r"(?i)\[[hms]+\]|%", code := _LITERAL.sub("", code)):
                found[style] = "percent" if "%" in code else "duration"
        return found

    @cached_property
    def _string_sizes(self) -> list[int]:
        """About how many bytes each of the workbook's shared texts has."""
        member = self._member("sharedStrings.xml")
        text = self.archive.read(member) if member else b""
        starts = [tag.start() for tag in re.finditer(rb"<(?:\w+:)?si\b", text)]
        return (np.diff([*starts, len(text)]) - len("<si><t></t></si>")).tolist()

    @property
    def _awaits_calculation(self) -> bool:
        """Whether formulas are left to the program that opens the file, as libraries leave them."""
        settings = self.book.find("{*}calcPr")
        flags = ("fullCalcOnLoad", "forceFullCalc")
        return settings is None or any(settings.get(flag) in ("1", "true") for flag in flags)

    def _tags(self, name: str) -> Iterator[tuple[bytes, ...]]:
        """The groups of `_TAG` for each row and cell of a sheet, read block by block."""
        rest = b""
        with self.archive.open(self._sheet_member(name)) as part:
            while block := part.read(_BLOCK_BYTES):
                block = rest + block
                whole = _UP_TO_LAST_TAG.match(block)
                end = whole.end() if whole else len(block)
                yield from _TAG.findall(block, 0, end)
                rest = block[end:][:_LONGEST_TAG]
        yield from _TAG.findall(rest)

    def survey(self, name: str) -> SheetSurvey:
        """The survey of a sheet, which is made once."""
        if name not in self.surveys:
            self.surveys[name] = self._surveyed(name)
        return self.surveys[name]

    def _surveyed(self, name: str) -> SheetSurvey:
        """Scan a sheet's XML for its extent, errors, percentages and uncalculated formulas."""

        @cache
        def type_of(attributes: bytes) -> str:
            given = dict(_ATTRIBUTE.findall(attributes))
            kind = given.get(b"t", b"n").decode()
            return self._formats.get(given.get(b"s", b"0"), "n") if kind == "n" else kind

        found, zeros, calculated, styled = SheetSurvey(), [], set(), set()
        row = column = filled = text = last_with_number = 0
        lowest = widest = (0, 0)
        for is_row, before, letters, digits, after, formula, has_value, value in self._tags(name):
            if is_row:  # without an address, a row or a cell follows the one before
                row, column = int(digits or row + 1), 0
                continue
            row, column = (int(digits), _number(letters)) if letters else (row, column + 1)
            if not (formula or has_value):
                continue
            kind, place, filled = type_of(before + after), (row, column), filled + 1
            lowest = place if row > lowest[0] else lowest
            widest = place if column > widest[1] else widest
            if kind == "n":
                styled.add((column, before + after))
            elif kind == "s" and value:
                text += self._string_sizes[int(value)]
            elif kind == "e":
                found.errors.append(place)
            elif kind == "percent":
                found.percents.append(place)
            elif kind == "duration" and not abs(float(value or 0)) < _LONGEST_DURATION:
                found.problem = f"has a duration too long to read in {address(*place)}; format "
                found.problem += "that cell as a number"
            if kind in ("n", "percent") and row != last_with_number:
                found.rows_with_numbers, last_with_number = found.rows_with_numbers + 1, row
            if formula and not value and not (kind == "str" and has_value):
                found.uncalculated.append(place)
            elif formula and value in (b"0", b"0.0"):
                zeros.append(place)
            elif formula:
                calculated.add(column)
            if lowest[0] * widest[1] > limits.MAX_SHEET_CELLS:
                break
        for column, attributes in styled:
            style = dict(_ATTRIBUTE.findall(attributes)).get(b"s", b"0")
            found.formats.setdefault(column - 1, set()).add(self._codes.get(style, ""))
        if self._awaits_calculation:
            found.uncalculated += [place for place in zeros if place[1] not in calculated]
        found.problem = self._excess(lowest, widest, filled, text) or found.problem
        return found

    def _excess(self, lowest: Place, widest: Place, filled: int, text: int) -> str | None:
        """Why a sheet is too large to load, or None.

        A sheet is loaded as a full rectangle, with its own copy of each shared text.
        """
        limit = min(limits.MAX_SHEET_CELLS, limits.most_cells_around(filled))
        if lowest[0] * widest[1] > limit:
            cells = " and ".join(dict.fromkeys(address(*place) for place in (lowest, widest)))
            return (
                f"reaches row {lowest[0]:,} and column {widest[1]:,} (in {cells}), which spans "
                f"more than the limit of {limit:,} cells; delete stray cells far from the table, "
                "or save it as CSV"
            )
        if text > (limit := min(self.limit, limits.MAX_BYTES)):
            return f"holds {text:,} bytes of text; the limit for its size is {limit:,}"
        return None


@cache
def _number(letters: bytes) -> int:
    """The number, from 1, of the column with these letters."""
    return sum((letter - 64) * 26**place for place, letter in enumerate(letters.upper()[::-1]))
