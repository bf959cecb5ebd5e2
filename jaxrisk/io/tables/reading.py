"""The steps from a file to clean rows, shared by `read_table` and `read_losses`."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from jaxrisk.io.messages import (
    DataError,
    Remarks,
    counted,
    find_name,
    folded,
    listed,
    option,
    quoted,
    rows_named,
)
from jaxrisk.io.source import as_utf8, read_bytes
from jaxrisk.io.tables.options import Options
from jaxrisk.io.tables.parse.body import find_body
from jaxrisk.io.tables.parse.delimited import read_delimited
from jaxrisk.io.tables.parse.grid import Column, Grid
from jaxrisk.io.tables.parse.header import unnamed
from jaxrisk.io.tables.parse.numbers import NumberReader, plain_numbers
from jaxrisk.io.tables.parse.shapes import MISSING, NUMBER, TEXT
from jaxrisk.io.tables.parse.timeline import find_timeline, time_order


@contextmanager
def naming_the_file(path: str | os.PathLike[str]) -> Iterator[None]:
    """Put the file's name before the message of any DataError."""
    try:
        yield
    except DataError as error:
        name = "standard input" if os.fspath(path) == "-" else os.fspath(path)
        raise DataError(f"{name}: {error}") from None


@dataclass(frozen=True)
class Rows:
    """The complete rows, oldest first."""

    values: np.ndarray
    dates: np.ndarray | None
    numbers: np.ndarray  # in the file
    after_gap: np.ndarray  # a dropped or empty row comes just before
    after_blank_line: np.ndarray
    read: int
    dropped: int


def _load_grid(path: str, options: Options, remarks: Remarks) -> Grid:
    data = read_bytes(path)
    if data.startswith(b"PK\x03\x04"):
        from jaxrisk.io.tables.parse.workbook import read_workbook

        return read_workbook(data, options, remarks)
    return read_delimited(as_utf8(data, options.encoding, remarks), options, remarks)


class Reading:
    """A file whose table has been found, and whose columns can be chosen and read."""

    def __init__(self, path: str | os.PathLike[str], options: Options) -> None:
        self.options, self.remarks = options, Remarks()
        grid = _load_grid(os.fspath(path), options, self.remarks)
        self.body = find_body(grid, options.header_row, self.remarks)
        self.numbers = NumberReader(
            self.body.columns, grid.separator, options.decimal, self.remarks
        )
        self.timeline = find_timeline(self.body.columns, options, self.remarks)

    def chosen_columns(self) -> list[Column]:
        """The columns asked for by name, or else all that hold numbers."""
        wanted = self.options.columns
        return self._numeric_columns() if wanted is None else self._named_columns(wanted)

    def _named_columns(self, wanted: str | Sequence[str]) -> list[Column]:
        columns = self.body.columns
        names = [column.name for column in columns]
        if isinstance(wanted, str):
            wanted = [wanted] if folded(wanted) in map(folded, names) else wanted.split(",")
        positions = [self._position(str(name), names) for name in wanted]
        if not positions:
            raise DataError(f"{option('columns')} is empty; the columns are {listed(names)}")
        for i in positions:
            name = quoted(names[i])
            if positions.count(i) > 1:
                raise DataError(f"{option('columns')} names column {name} twice")
            if i in self.timeline.used:
                raise DataError(
                    f"column {name} holds the dates, not a risk; if that is wrong, set "
                    f"{option('date_column', 'none')}"
                )
            if not (columns[i].kinds > MISSING).any():
                raise DataError(f"column {name} has no values")
        return [columns[i] for i in positions]

    @staticmethod
    def _position(wanted: str, names: list[str]) -> int:
        keys = [folded(name) for name in names]
        if folded(wanted) not in keys:  # a ticker stands for its closing prices
            for field in ("adj close", "close"):
                if (key := f"{folded(wanted)} {field}") in keys:
                    return keys.index(key)
        return find_name(wanted.strip(), names, "column")

    def _numeric_columns(self) -> list[Column]:
        notes, warnings = self.remarks.notes, self.remarks.warnings
        chosen, labels, dates = [], [], []
        for i, column in enumerate(self.body.columns):
            numbers, written = column.count(NUMBER), np.count_nonzero(column.kinds > MISSING)
            if i in self.timeline.used:
                continue
            if i in self.timeline.others:
                dates.append(column.name)
            elif not written:
                warnings.append(f"Left out column {quoted(column.name)}, which has no values.")
            elif i == 0 and len(self.body.columns) > 1 and _holds_row_names(column):
                notes.append("Left out the first column, which holds row names.")
            elif column.name == unnamed(i + 1) and written < len(column.cells) / 10:
                notes.append(f"Left out {column.name}, which has no name and is nearly empty.")
            elif 2 * numbers >= written:
                chosen.append(column)
            elif (numbers or _nearly_numbers(column)) and folded(column.name) != "vol.":
                where = column.where(int(np.argmax(column.kinds > NUMBER)))
                warnings.append(f"Left out a column, since in {where} is not a number.")
            else:
                labels.append(column.name)
        for names, what in [(labels, "text"), (dates, "dates or times")]:
            if names:
                notes.append(f"Left out as {what}: {listed(names)}.")
        if not chosen:
            reasons = " ".join([*warnings, *notes])
            raise DataError(f"no column of numbers is left. {reasons}".strip())
        return chosen

    def complete_rows(self, series: Sequence[np.ndarray]) -> Rows:
        """Put the columns' numbers in order of time, without totals and incomplete rows."""
        body, dates, remarks = self.body, self.timeline.dates, self.remarks
        values = np.column_stack(series)
        totals = self._total_rows(values)
        incomplete = np.isnan(values).any(axis=1)
        if dates is not None:
            incomplete |= np.isnat(dates)
        dropped = incomplete & ~body.empty & ~totals
        read = int(np.count_nonzero(~body.empty & ~totals))
        if dropped.sum() == read:
            raise DataError(
                f"each of the {counted(read, 'row')} has a missing value; choose fewer columns "
                f"with {option('columns')}"
            )
        if dropped.any():
            (remarks.warnings if dropped.sum() > read / 10 else remarks.notes).append(
                f"Dropped {counted(int(dropped.sum()), 'row')} of {read:,} with a missing value "
                f"({rows_named(body.rows[dropped])})."
            )
        if (undated := dropped & ~np.isnan(values).any(axis=1)).any():
            remarks.notes.append(
                f"Only the date is missing in {rows_named(body.rows[undated])}; "
                f"{option('date_column', 'none')} keeps such rows."
            )
        if body.empty.any():
            empty = body.rows[body.empty]
            remarks.notes.append(
                f"Skipped {counted(len(empty), 'empty row')} ({rows_named(empty)})."
            )
        order = time_order(dates, len(values), self.options.newest_first, remarks)
        usable = ~(incomplete | totals)[order]
        kept = order[usable]

        def just_after(marked: np.ndarray) -> np.ndarray:
            seen = np.cumsum(marked[order])[usable]
            return np.diff(seen, prepend=seen[0]) > 0

        return Rows(
            values=values[kept],
            dates=None if dates is None else _coarsest(dates[kept]),
            numbers=body.rows[kept],
            after_gap=just_after(incomplete & ~body.blank_lines & ~totals),
            after_blank_line=just_after(body.blank_lines),
            read=read,
            dropped=int(dropped.sum()),
        )

    def _total_rows(self, values: np.ndarray) -> np.ndarray:
        """Rows that add up those above: labelled ones, and the last even without a label."""
        body, dates = self.body, self.timeline.dates
        suspects = body.labelled_total.copy()
        suspects[-1] |= len(values) > 5 or (len(values) > 3 and body.empty[-2])
        if dates is not None:
            suspects &= np.isnat(dates)
        totals = np.zeros(len(values), bool)
        with np.errstate(over="ignore"):
            running = np.cumsum(np.nan_to_num(values) * ~suspects[:, None], axis=0)
        before = np.zeros(values.shape[1])
        for row in np.flatnonzero(suspects)[-10_000:]:
            known = np.isfinite(values[row])
            tolerance, share = (1e-2, 0.5) if body.labelled_total[row] else (1e-3, 1.0)
            for sums in (running[row] - before, running[row]):
                agree = np.isclose(values[row], sums, rtol=tolerance, atol=0)[known]
                totals[row] |= values[row, known].any() and agree.mean() >= share
            before = running[row]
        if totals.any():
            self.remarks.notes.append(
                f"Skipped {rows_named(body.rows[totals])} as the total of the rows above."
            )
        if (doubtful := suspects & body.labelled_total & ~totals).any():
            self.remarks.warnings.append(
                f"Kept {rows_named(body.rows[doubtful])}, labelled like a total but not the sum of "
                "the rows above."
            )
        return totals


def _holds_row_names(column: Column) -> bool:
    """The first column of R's write.csv or pandas' to_csv: no name, and distinct whole numbers."""
    if not re.fullmatch(r"column 1|unnamed: 0|\.\.\.1|row\.?names", column.name.lower()):
        return False
    values = plain_numbers(column)
    values = np.sort(values[~np.isnan(values)])
    if not len(values) or (values != np.floor(values)).any() or (np.diff(values) == 0).any():
        return False
    return len(values) == 1 or np.median(np.diff(values)) <= 2


def _nearly_numbers(column: Column) -> bool:
    """Whether most cells are like '1.2M' or '12 kg': meant as numbers, but not readable."""
    sample = column.codes[column.kinds == TEXT][:200]
    pattern = re.compile(r"[^\w]{0,3}9[9.,' ]*[^9]{0,8}|[^9]{1,4}9[9,' ]*[.,]9+")
    return 2 * sum(bool(pattern.fullmatch(column.shapes[code])) for code in sample) > len(sample)


def _coarsest(dates: np.ndarray) -> np.ndarray:
    days = dates.astype("M8[D]")
    return days if (days == dates).all() else dates
