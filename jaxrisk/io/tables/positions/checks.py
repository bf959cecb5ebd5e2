"""Signs that the values of a positions file cannot be added up as they are."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from jaxrisk.io.messages import DataError, folded, listed, quoted
from jaxrisk.io.tables.notes import Note, note, warning
from jaxrisk.io.tables.parse.grid import Column
from jaxrisk.io.tables.parse.shapes import CURRENCY, DATE, EMPTY, MISSING, TEXT
from jaxrisk.io.tables.positions.amounts import currency_code
from jaxrisk.io.tables.positions.headings import is_named, names_one_currency
from jaxrisk.io.tables.positions.layout import Layout

_WEIGHTS_ROUNDING = 2e-3  # relative: how far rounded weights may add up from 1 or 100


def refuse_slid_cells(layout: Layout, values: Sequence[int], is_separator_given: bool) -> None:
    """Refuse a row in which the separator may have split a cell, as in AAPL,250,000.

    A separator that the user gave settles the rows that have no more cells than the header.
    """
    grid, columns = layout.grid, layout.columns
    if grid.separator is None:
        return
    width = len(columns) if layout.header is None else grid.widths[layout.header]
    slid = np.zeros(len(layout.inside), bool)
    for column in columns[width:]:
        slid |= column.kinds != EMPTY
    widths = grid.widths[layout.inside]
    is_wide = widths > (np.bincount(widths).argmax() if layout.header is None else width)
    for i in values if grid.separator == "," else ():
        if i + 1 < len(columns):
            slid |= _split_numbers(columns[i], columns[i + 1], is_wide, is_separator_given)
    if slid.any():
        index = layout.inside[slid.argmax()]
        raise DataError(
            f"row {grid.rows[index]} seems to have a cell too many: {quoted(layout.text(index))}; "
            "put quotes around a cell that holds the separator, or if none does, set "
            "--positions-separator"
        )
    if grid.separator == " " and layout.header is None and not is_separator_given:
        for column in (columns[i] for i in values):
            if np.strings.count(column.cells, ",").all():
                raise DataError(
                    f"a line like {quoted(layout.text(layout.inside[0]))} could be split at its "
                    "space or its comma; set --positions-separator space or comma"
                )


def _split_numbers(
    column: Column, following: Column, is_wide: np.ndarray, is_separator_given: bool
) -> np.ndarray:
    """Which values may go on in the next cell, as thousands or as decimals after a comma."""
    heads = np.array([bool(re.fullmatch(r"[^9]*9[9.]*", s)) for s in column.shapes])[column.codes]
    tails = [bool(re.fullmatch(r"9{1,3}(\.9+)?\)?", shape)) for shape in following.shapes]
    split = heads & np.array(tails)[following.codes]
    is_unnamed = bool(re.fullmatch(r"column \d+", following.name))
    is_label = any(is_named(role, following.name) for role in ("group", "side", "currency"))
    if is_wide.all() and not is_label:  # every row ends in a separator
        is_wide = np.zeros_like(is_wide)
    is_odd = np.strings.startswith(following.cells, "000") | (following.count(TEXT) > 0)
    is_doubtful = is_unnamed | (is_label & is_odd)
    return split & (is_wide | (is_doubtful & (not is_separator_given)))


def check_currencies(columns: Sequence[Column], value: Column, is_given: bool) -> Iterator[Note]:
    """Refuse a column of several currencies, unless the values are said to be in one."""
    for column in columns:
        cells = set(column.cells[column.kinds > MISSING].tolist())
        is_like = is_named("currency", column.name) or all(map(CURRENCY.fullmatch, cells))
        codes = sorted(set(map(currency_code, cells)))
        if not (is_given or is_like) or len(codes) < 2:
            continue
        if is_given or not names_one_currency(value.name):
            raise DataError(
                f"column {quoted(column.name)} has the currencies {listed(codes)}, and none is "
                "converted; convert the values to one, or if they are in one already, set "
                "--positions-columns currency=none"
            )
        yield note("converted", name=column.name, value=value.name)


def check_dates(columns: Sequence[Column], names: Sequence[str], is_given: bool) -> Iterator[Note]:
    """Refuse a name that is listed on several dates, and warn of several dates otherwise."""
    for column in columns:
        is_dated = 2 * column.count(DATE) > len(names) and not is_named("other date", column.name)
        written = np.flatnonzero(column.kinds > MISSING).tolist()
        dates = {column.text(i) for i in written}
        if not (is_given or is_dated or is_named("date", column.name)) or len(dates) < 2:
            continue
        first: dict[str, str] = {}
        for i in written:
            if (date := first.setdefault(folded(names[i]), column.text(i))) != column.text(i):
                raise DataError(
                    f"column {quoted(column.name)} has {quoted(names[i])} on {quoted(date)} and, "
                    f"in row {column.rows[i]}, on {quoted(column.text(i))}; keep the positions of "
                    "one date, or if all rows are held together, set --positions-columns date=none"
                )
        yield warning("several dates", name=column.name)


def warn_of_weights(values: np.ndarray, column: Column) -> Iterator[Note]:
    """Warn of values without a currency that add up to 1 or to 100."""
    has_currency = names_one_currency(column.name) or any(map(CURRENCY.search, column.shapes))
    for total in (1, 100) if len(values) > 1 and not has_currency else ():
        sums = np.array([values.sum(), np.abs(values).sum()])
        is_small = np.abs(values).max() <= 2 * total  # a hedged book of money may net to anything
        if is_small and np.isclose(sums, total, rtol=_WEIGHTS_ROUNDING).any():
            yield warning("like weights", total=total)
