"""From the cells of a column to amounts of money."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal

import numpy as np

from jaxrisk.io.messages import DataError, listed
from jaxrisk.io.tables.notes import Step, completed, note, warning
from jaxrisk.io.tables.options import Options
from jaxrisk.io.tables.parse.grid import Column, build_grid
from jaxrisk.io.tables.parse.numbers import NumberReader
from jaxrisk.io.tables.parse.shapes import CURRENCY, EMPTY, NUMBER, TEXT, kind_of_cell, number_shape
from jaxrisk.io.tables.positions.headings import MULTIPLE, power_of, scale_of

_SUFFIX = re.compile(rf"(?<=\d)\s?({MULTIPLE})\b\.?", re.IGNORECASE)
_SCALING_FORMAT = re.compile(r"[0#],+(?![,0#?])")  # as in #,##0, which shows thousands
# Signs that may stand for the same currency as a code.
_CODES = {"€": "EUR", "£": "GBP", "¥": "JPY", "US$": "USD", "$": "USD", "Fr.": "CHF", "₹": "INR"}


def is_amount(cell: str) -> bool:
    """Whether a cell is a number, perhaps with a suffix as in 1.5m."""
    return kind_of_cell(_SUFFIX.sub("", cell, count=1)) == NUMBER


def has_amounts(column: Column) -> np.ndarray:
    """Which cells of a column are numbers, perhaps with a suffix."""
    found = np.array([is_amount(shape) for shape in column.shapes])
    return found[column.codes]


def currency_code(sign: str) -> str:
    """One spelling for a currency's sign and its code. GBp, which is pence, stays apart."""
    return _CODES.get(sign, sign if sign == "GBp" else sign.upper())


@dataclass(frozen=True)
class AmountReader:
    """Reads amounts. The `evidence` is the columns that may show the file's decimal mark."""

    evidence: Sequence[Column]
    decimal: str | None
    usual_decimal: str | None

    def read(self, column: Column, formats: Collection[str]) -> Step[np.ndarray]:
        """A column's amounts, scaled as its heading or their suffixes say; NaN for other cells.

        `formats` are the number formats of its cells in a workbook.
        """
        bare, powers = _without_suffixes(column)
        values = yield from self._numbers(bare)
        signs = (CURRENCY.search(code.replace("[$", "[").replace("\\", "")) for code in formats)
        if len(shown := {currency_code(sign[0]) for sign in signs if sign}) > 1:
            yield warning("shown currencies", name=column.name, currencies=sorted(shown))
        if (power := scale_of(column.name)) and any(map(_SCALING_FORMAT.search, formats)):
            power = 0
            yield note("shown scaled", name=column.name)
        elif power:
            if powers.any():
                raise DataError(
                    f"{column.where(int(powers.argmax()))} has a suffix, and the heading has a "
                    "multiple too; remove one of them"
                )
            yield note("scaled column", name=column.name, factor=10**power)
        for i in np.flatnonzero(powers + power):  # a product would make 1.1m 1100000.0000000002
            values[i] = Decimal(repr(float(values[i]))).scaleb(int(powers[i]) + power)
        for i in np.flatnonzero(powers)[:1]:
            yield note("scaled cell", cell=column.where(i), value=values[i])
        return values

    def _numbers(self, column: Column) -> Step[np.ndarray]:
        """A column's numbers, with the usual decimal mark if the file does not show its own."""
        # Money seldom has three decimals, so 250.000 is ambiguous, as it is between semicolons.
        reader = NumberReader(self.evidence, ";", self.decimal)
        try:
            series, notes = completed(reader.read([column]))
        except DataError as error:
            if self.decimal or not self.usual_decimal:
                raise
            try:
                series, _ = completed(replace(reader, decimal=self.usual_decimal).read([column]))
            except DataError:
                raise error from None
            notes = (note("usual decimal", name=column.name, mark=self.usual_decimal),)
        # Any currencies that are still mixed are spellings of one, like $ and USD.
        yield from (each for each in notes if each.kind != "currencies")
        return series[0]


def _without_suffixes(column: Column) -> tuple[Column, np.ndarray]:
    """A column with nothing but its numbers, and the power of ten of each one's suffix."""
    powers = np.zeros(len(column.cells), int)
    if len(suffixed := np.flatnonzero(has_amounts(column) & (column.kinds == TEXT))):
        cells = column.cells.tolist()
        for i in suffixed:
            before, suffix, after = _SUFFIX.split(cells[i], maxsplit=1)
            cells[i], powers[i] = before + after, power_of(suffix)
        records = ((row, [cell]) for row, cell in zip(column.rows, cells, strict=True))
        column = replace(build_grid(records, Options()).columns[0], name=column.name)
    return replace(column, kinds=np.where(column.kinds == NUMBER, NUMBER, EMPTY)), powers


def refuse_other_units(columns: Sequence[Column]) -> None:
    """Refuse percentages, and amounts with the signs of several currencies."""
    currencies = set()
    for column in columns:
        for shape, positions in _without_suffixes(column)[0].groups(NUMBER):
            form = number_shape(shape)
            assert form is not None
            if form.percent:
                raise DataError(
                    f"{column.where(positions[0])} is a percentage, and a position is an amount of "
                    "money; name a column of amounts with --positions-columns value=COLUMN"
                )
            currencies.add(currency_code(form.currency))
    if len(currencies := currencies - {""}) > 1:
        raise DataError(
            f"the values in {listed([column.name for column in columns])} mix the currencies "
            f"{listed(sorted(currencies))}; convert them to one"
        )
