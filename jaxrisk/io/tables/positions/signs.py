"""Which positions are short, where the values do not say so by themselves."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from jaxrisk.io.messages import DataError, folded, quoted
from jaxrisk.io.tables.notes import Step, note
from jaxrisk.io.tables.parse.grid import Column
from jaxrisk.io.tables.parse.shapes import NUMBER, number_shape
from jaxrisk.io.tables.positions.headings import is_named

_LONG = ("long", "lng", "buy", "bought", "kauf", "achat", "l", "b", "+")
_SHORT = (
    "short",
    "shrt",
    "sht",
    "sell",
    "sold",
    "sell short",
    "short sell",
    "verkauf",
    "vente",
    "s",
    "-",
)
_SIGNS = dict.fromkeys(_LONG, 1) | dict.fromkeys(_SHORT, -1)
_NOT_SET = re.compile(r"[-0.,\u2013\u2014]*|n|no|false|nein|non")


def _words(column: Column) -> list[str]:
    """A column's cells without case, full-width forms or a final point."""
    cells = column.texts()
    plain = {cell: folded(unicodedata.normalize("NFKC", cell)).rstrip(".") for cell in set(cells)}
    return [plain[cell] for cell in cells]


def holds_sides(column: Column) -> bool:
    """Whether a column has nothing but words like Long and Short. Letters may be tickers."""
    words = set(_words(column)) - {""}
    return words <= set(_SIGNS) and any(len(word) > 1 for word in words)


def marked_short(column: Column) -> np.ndarray:
    """Which cells of a column may say that their position is short."""
    words = _words(column)
    if is_named("short", column.name):  # a flag, or the short part of a gross value
        return np.array([not _NOT_SET.fullmatch(word) for word in words], bool)
    if is_named("quantity", column.name):
        return _signs_of_numbers(column) < 0
    marks = {word for word in _SHORT if len(word) > 1}
    marks |= {"s"} if set(words) <= {"", *_SIGNS} else set()
    return np.array([word in marks for word in words], bool)


def find_sides(columns: dict[int, Column], values: np.ndarray) -> int | None:
    """Which of some columns gives the sides. One that only may do so is refused."""
    named = [i for i, c in columns.items() if is_named("side", c.name) and c.kinds.any()]
    found = named or [i for i, column in columns.items() if holds_sides(column)]
    if len(found) == 1:
        return found[0]
    for i, column in columns.items():
        if i in found or (marked_short(column) & (values > 0)).any():
            raise DataError(
                f"column {quoted(column.name)} may say which positions are short; if so, name it "
                "with --positions-columns side=COLUMN or give their values a minus sign, and else "
                "set side=none"
            )
    return None


def _signs_of_numbers(column: Column) -> np.ndarray:
    """-1 for each cell that is a negative number, 1 for another number, and 0 for the rest."""
    signs = np.zeros(len(column.cells))
    for shape, positions in column.groups(NUMBER):
        form = number_shape(shape)
        signs[positions] = -1 if form and form.negative else 1
    return signs


def signed(values: np.ndarray, sides: Column) -> Step[np.ndarray]:
    """The values with the signs of their sides: words, or numbers of which some are negative."""
    signs = np.array([_SIGNS.get(word, 0) for word in _words(sides)], float)
    numbers = _signs_of_numbers(sides)
    # Codes like 1 and 2, or 0 and 1, do not show which side is short.
    if (numbers < 0).any() or {sides.text(i) for i in np.flatnonzero(numbers).tolist()} <= {
        "1",
        "+1",
    }:
        signs += numbers
    if (unknown := (signs == 0) & (values > 0)).any():
        raise DataError(
            f"{sides.where(int(unknown.argmax()))} is neither long nor short; write Long or Short, "
            "or set --positions-columns side=none if the values have their signs"
        )
    if not (values < 0).any():
        yield note("sides", name=sides.name, count=np.count_nonzero(values * signs < 0))
        return values * signs + 0.0
    if (against := values * signs < 0).any():
        raise DataError(
            f"{sides.where(int(against.argmax()))} contradicts the sign of the value, in a column "
            "that has negative values; correct one, or set --positions-columns side=none"
        )
    return values


def netted(longs: np.ndarray, shorts: np.ndarray, columns: Sequence[Column]) -> np.ndarray:
    """Long values less short ones, which are all written with a minus sign or all without."""
    is_mixed = (shorts > 0).any()
    for wrong, column in zip((longs < 0, (shorts < 0) & is_mixed), columns, strict=True):
        if wrong.any():
            raise DataError(
                f"{column.where(int(wrong.argmax()))} is negative, so its side is unclear; write "
                "long and short values without signs"
            )
    return np.nan_to_num(longs) - np.abs(np.nan_to_num(shorts))
