"""From a file of prices, returns or losses to a matrix of losses."""

import os
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxrisk.io.messages import DataError, counted, listed, option, quoted, rows_named
from jaxrisk.io.tables.losses.gaps import single_periods, without_repeats
from jaxrisk.io.tables.losses.plausibility import check_losses, check_prices, check_returns
from jaxrisk.io.tables.losses.screening import risk_columns
from jaxrisk.io.tables.options import Options
from jaxrisk.io.tables.parse.grid import Column
from jaxrisk.io.tables.parse.numbers import has_percent_signs, plain_numbers
from jaxrisk.io.tables.parse.shapes import DATE
from jaxrisk.io.tables.reading import Reading, Rows, naming_the_file
from jaxrisk.io.tables.table import Table

KINDS = ("prices", "returns", "losses")


@dataclass(frozen=True, eq=False, repr=False)
class Losses(Table):
    """A table whose `values` are losses, large being bad, from data of the given `kind`.

    A loss from prices has the date of the later price. `returns_dropped` counts the returns that
    were left out because they would span a gap.
    """

    kind: str = "losses"
    returns_dropped: int = 0


def read_losses(
    path: str | os.PathLike[str], kind: str, *, percent: bool = False, **options: Any
) -> Losses:
    """Read a file of "prices", "returns" or "losses" as one column of losses for each risk.

    For prices and returns a loss is minus the simple return, as a fraction; losses are taken as
    they are. Data that contradict `kind` are refused or warned of. Columns that are no risks, like
    a running index or the total of the others, are left out unless `columns` names them.

    Set `percent` for returns written as 1.5 for 1.5%. The other options are `read_table`'s.
    """
    if kind not in KINDS:
        raise DataError(f"{option('kind')} must be one of {listed(KINDS)}, got {kind!r}")
    if percent and kind != "returns":
        raise DataError(f"{option('percent', True)} is for returns, not for {kind}")
    settings = Options(**options)
    with naming_the_file(path):
        reading = Reading(path, settings)
        remarks = reading.remarks
        columns, series = risk_columns(reading, kind)
        if kind != "losses":
            _check_one_calendar(reading)
        rows = reading.complete_rows(series)
        dates, returns_dropped = rows.dates, 0
        if kind == "prices":
            rows = without_repeats(rows, remarks)
            values, used = _from_prices(reading, columns, rows)
            dates = None if rows.dates is None else rows.dates[1:][used]
            returns_dropped = int(np.count_nonzero(~used))
        elif kind == "returns":
            values = _from_returns(reading, columns, rows, percent)
        else:
            values = rows.values
            for column, losses in zip(columns, values.T, strict=True):
                check_losses(column.name, losses, remarks)
    return Losses(
        names=tuple(column.name for column in columns),
        values=values,
        dates=dates,
        rows_read=rows.read,
        rows_dropped=rows.dropped,
        notes=tuple(remarks.notes),
        warnings=tuple(remarks.warnings),
        kind=kind,
        returns_dropped=returns_dropped,
    )


def _check_one_calendar(reading: Reading) -> None:
    """Series pasted side by side, each with its dates, need not have the same day in a row."""
    columns, timeline = reading.body.columns, reading.timeline
    if not timeline.used or reading.options.date_column is not None:
        return
    main = columns[timeline.used[0]]
    for i in timeline.others:
        among_series = any(j not in timeline.others for j in range(timeline.used[-1] + 1, i))
        if among_series and i < len(columns) - 1 and columns[i].count(DATE) and main.count(DATE):
            differ = (columns[i].cells != main.cells) & (columns[i].kinds == DATE)
            if differ.any():
                raise DataError(
                    f"{columns[i].where(int(differ.argmax()))} differs from the date in column "
                    f"{quoted(main.name)}; line the series up by date, or say which dates hold for "
                    f"all chosen columns with {option('date_column')}"
                )


def _from_prices(
    reading: Reading, columns: list[Column], rows: Rows
) -> tuple[np.ndarray, np.ndarray]:
    remarks, prices = reading.remarks, rows.values
    if len(prices) < 2:
        raise DataError("a return needs two rows of prices, and there is one")
    for column, values in zip(columns, prices.T, strict=True):
        check_prices(column.name, values, rows.numbers, remarks)
    if rows.dates is None and not reading.options.newest_first:
        _explain_order(reading)
    used = single_periods(rows, remarks)
    if not used.any():
        raise DataError("no two complete rows of prices follow each other, so there is no return")
    return ((prices[:-1] - prices[1:]) / prices[:-1])[used], used


def _explain_order(reading: Reading) -> None:
    """Prices in the wrong order turn gains into losses, so say what was assumed."""
    reverse = option("newest_first", True)
    if (column := reading.timeline.unreadable) is not None:
        raise DataError(
            f"the dates in column {quoted(column.name)}, like {quoted(column.text(0))}, cannot be "
            f"read or are mostly missing, so the order of the prices is unknown; write them like "
            f"2024-01-31, or set {option('date_column', 'none')} for oldest first or {reverse}"
        )
    columns = reading.body.columns
    counting_down = [
        column
        for i, column in enumerate(columns)
        if (i == 0 or i in reading.timeline.others)
        and len(steps := np.diff(plain_numbers(column))) > 1
        and (steps < 0 if i in reading.timeline.others else steps == -1).all()
    ]
    if counting_down and reading.options.date_column is None:
        reading.remarks.warnings.append(
            f"The prices were taken as oldest first, but column {quoted(counting_down[0].name)} "
            f"counts down; if they are newest first, set {reverse}."
        )
    else:
        reading.remarks.notes.append(
            f"Without dates, the prices were taken as oldest first; {reverse} reverses them."
        )


def _from_returns(reading: Reading, columns: list[Column], rows: Rows, percent: bool) -> np.ndarray:
    remarks, returns = reading.remarks, rows.values.copy()
    for column, values in zip(columns, returns.T, strict=True):
        signed = has_percent_signs(column)
        # A workbook shows 0.015 as 1.5% under such a name too, so the size must agree.
        named = bool(re.search(r"(?i)%|\bpercent\b", column.name)) and np.abs(values).mean() > 0.15
        if not signed and (percent or named):
            values /= 100
            remarks.notes.append(f"Column {quoted(column.name)} was read as percent.")
        elif not signed and "%" in column.name:
            remarks.warnings.append(
                f"Column {quoted(column.name)} was read as fractions (0.01 for 1%) despite its "
                f"name; if that is wrong, set {option('percent', True)}."
            )
        check_returns(column.name, values, rows.numbers, signed or percent or named, remarks)
    if rows.dates is not None and (repeats := rows.dates[1:] == rows.dates[:-1]).any():
        remarks.warnings.append(
            f"Kept {counted(int(repeats.sum()), 'row')} with the date of another "
            f"({rows_named(rows.numbers[1:][repeats])})."
        )
    return 0.0 - returns
