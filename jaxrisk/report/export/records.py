"""From records, which are rows that name their cells, to a sheet."""

import math
from collections.abc import Iterable
from typing import Any

from jaxrisk.report.export.workbook import Sheet
from jaxrisk.report.results import Figure

Record = dict[str, Any]


def sheet_of(title: str, records: Iterable[Record]) -> Sheet:
    """A sheet with a row for each record, without the columns in which nothing is known."""
    records = list(records)
    keys = dict.fromkeys(key for record in records for key in record)
    header = [key for key in keys if any(_is_known(record.get(key)) for record in records)]
    return Sheet(title, header, [[record.get(key) for key in header] for record in records])


def _is_known(cell: Any) -> bool:
    """Whether a cell would not be empty."""
    return not (cell is None or cell == "" or (isinstance(cell, float) and math.isnan(cell)))


def with_error(heading: str, figure: Figure | None) -> Record:
    """The cells of a figure and of its numerical error, which is empty unless it is sampled."""
    value, error = (figure.value, figure.numerical_error or None) if figure else (None, None)
    return {heading: value, f"{heading}: num. error": error}


def ratio(part: float, whole: float) -> float:
    """`part` as a fraction of `whole`, or NaN if either is infinite or the whole is 0."""
    return part / whole if math.isfinite(part) and math.isfinite(whole) and whole else math.nan
