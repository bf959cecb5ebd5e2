"""Which positions are short, where the values do not say so by themselves."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from jaxrisk.io.messages import DataError, folded, quoted
from jaxrisk.io.tables.notes import Note, Step, note, warning
from jaxrisk.io.tables.parse.grid import Column
from jaxrisk.io.tables.parse.shapes import NUMBER, number_shape
from jaxrisk.io.tables.positions.headings import is_named

_LONG = ("long", "buy", "bought", "kauf", "achat", "l", "b", "+")
_SHORT = ("short", "sell", "sold", "sell short", "short sell", "verkauf", "vente", "s", "-")
_SIGNS = dict.fromkeys(_LONG, 1) | dict.fromkeys(_SHORT, -1)
_SHORT_WORD = re.compile(r"\b(?:shorts?|sell|sold|verkauf|vente)\b", re.IGNORECASE)


def _spellings(column: Column) -> set[str]:
    """The different texts of a column, without case."""
    return set(map(folded, set(column.cells.tolist()))) - {""}


def holds_sides(column: Column) -> bool:
    """Whether a column has nothing but words like Long and Short. Letters may be tickers."""
    words = _spellings(column)
    return words <= set(_SIGNS) and any(len(word) > 1 for word in words)


def marked_short(columns: Sequence[Column]) -> np.ndarray:
    """Which rows have a word for a short position in any of some columns."""
    words = set(_SHORT) - {"-"}
    return np.any([[cell.casefold() in words for cell in c.cells.tolist()] for c in columns], 0)


def find_sides(columns: dict[int, Column], values: np.ndarray) -> int | None:
    """Which of some columns gives the sides. One that only may do so is refused."""
    is_signed = (values < 0).any()
    named = [i for i, c in columns.items() if is_named("side", c.name) and c.kinds.any()]
    # Beside signed values, other words like these name a strategy or the last trade.
    found = named or [i for i, column in columns.items() if holds_sides(column) and not is_signed]
    if len(found) == 1:
        return found[0]
    for i, column in columns.items():
        words = _spellings(column)
        has_letters = "s" in words and words <= set(_SIGNS)
        is_sold = is_named("quantity", column.name) and (_signs_of_numbers(column) < 0).any()
        has_words = words & {word for word in _SHORT if len(word) > 1}
        if i in found or (not is_signed and (has_letters or is_sold or has_words)):
            raise DataError(
                f"column {quoted(column.name)} may say which positions are short; if so, name it "
                "with --positions-columns side=COLUMN, and else set side=none"
            )
    return None


def warn_of_shorts(columns: Sequence[Column], values: np.ndarray) -> Iterator[Note]:
    """Warn of a cell like 'Short book' in a file without a negative value."""
    for column in columns if (values >= 0).all() else ():
        for i, cell in enumerate(column.cells.tolist()):
            if _SHORT_WORD.search(cell):
                yield warning("maybe short", cell=column.where(i))
                return


def _signs_of_numbers(column: Column) -> np.ndarray:
    """-1 for each cell that is a negative number, 1 for another number, and 0 for the rest."""
    signs = np.zeros(len(column.cells))
    for shape, positions in column.groups(NUMBER):
        form = number_shape(shape)
        signs[positions] = -1 if form and form.negative else 1
    return signs


def signed(values: np.ndarray, sides: Column) -> Step[np.ndarray]:
    """The values with the signs of their sides: words, or numbers of which some are negative."""
    signs = np.array([_SIGNS.get(folded(cell), 0) for cell in sides.cells.tolist()], float)
    numbers = _signs_of_numbers(sides)
    # Codes like 1 and 2, or 0 and 1, do not show which side is short.
    if (numbers < 0).any() or {sides.text(i) for i in np.flatnonzero(numbers).tolist()} <= {
        "1",
        "+1",
    }:
        signs += numbers
    if (unknown := (signs == 0) & (values != 0)).any():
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
