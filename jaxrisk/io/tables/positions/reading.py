"""Reading a positions file."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxrisk.io.messages import DataError, counted, naming_the_file, quoted
from jaxrisk.io.tables.notes import Step, completed
from jaxrisk.io.tables.options import Options
from jaxrisk.io.tables.parse.grid import Column
from jaxrisk.io.tables.parse.shapes import EMPTY
from jaxrisk.io.tables.positions import checks, signs, surroundings
from jaxrisk.io.tables.positions.amounts import AmountReader, refuse_other_units
from jaxrisk.io.tables.positions.columns import AMOUNTS, Roles, described, given_columns, roles_of
from jaxrisk.io.tables.positions.groups import groups_of
from jaxrisk.io.tables.positions.layout import Layout, find_layout, without_footnotes
from jaxrisk.io.tables.positions.notes import with_own_flags, worded
from jaxrisk.io.tables.positions.totals import total_rows
from jaxrisk.io.tables.typed import read_grid

_NOTHING = re.compile(r"[-\u2013\u2014]?")  # in the long column of a short position
_SHEET_ERROR = re.compile(r"#(N/A|NAME\?|[A-Z/0]+!)")


@dataclass(frozen=True)
class Positions:
    """A file's positions in its order, with repeated names not added up.

    `values` are money, and negative if short. `groups` is None without a column of groups, and ""
    for a position that has none. `rows` are the numbers of their rows in the file.
    """

    names: tuple[str, ...]
    values: np.ndarray
    groups: tuple[str, ...] | None
    rows: np.ndarray
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


def read_positions(
    path: str | os.PathLike[str],
    *,
    columns: str | None = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    header_row: int | None = None,
    usual_decimal: str | None = None,
) -> Positions:
    """Read the positions in a CSV, TSV or .xlsx file. Messages name the `--positions-` flags.

    Args:
        path: The file to read, or "-" for standard input.
        columns: Headings or numbers by role, like "name=Ticker,value=MV,group=Desk". The other
            roles are `long` and `short` in place of `value`, `side`, `currency` and `date`.
        sheet, decimal, separator, encoding, header_row: As for `read_table`.
        usual_decimal: The decimal mark of the prices, for a file that does not show its own.

    Raises:
        DataError: The file is ambiguous, or a row is invalid. The message names the file.
        OSError: The file cannot be opened.
    """
    usual_decimal = Options(decimal=usual_decimal).decimal
    with naming_the_file(path):
        try:
            options = Options(None, sheet, decimal, separator, encoding, header_row)
            found, notes = completed(_steps(path, options, given_columns(columns), usual_decimal))
        except DataError as error:
            message = error.sentence.in_words(for_command=True) if error.sentence else str(error)
            raise DataError(with_own_flags(message)) from None
    plain, warnings = ([worded(n) for n in notes if n.is_warning == kind] for kind in (False, True))
    return replace(found, notes=tuple(plain), warnings=tuple(warnings))


def _steps(
    path: str | os.PathLike[str], options: Options, given: dict[str, str], usual_decimal: str | None
) -> Step[Positions]:
    """The steps of `read_positions`: find the rows and columns, read the values, and check them."""
    grid = yield from read_grid(path, options, is_short=True)
    layout = yield from find_layout(grid, options.header_row, given)
    roles = yield from roles_of(layout.columns, given, layout.header is not None)
    used = {role: i for role, i in roles.items() if i is not None}
    valued = [used[role] for role in AMOUNTS if role in used]
    layout = yield from without_footnotes(layout, valued)
    checks.refuse_slid_cells(layout, valued, options.separator is not None)
    refuse_other_units([layout.columns[i] for i in valued])

    labels = used["name"], used.get("group")
    evidence = [column for i, column in enumerate(layout.columns) if i not in labels]
    reader, parts = AmountReader(evidence, options.decimal, usual_decimal), []
    for i in valued:
        parts.append((yield from reader.read(layout.columns[i], grid.formats.get(i, ()))))
    names = layout.columns[used["name"]].texts()
    groups = layout.columns[used["group"]].texts() if "group" in used else [""] * len(names)
    ways = _ways_to_add(layout, roles, parts)
    is_total = yield from total_rows(layout, names, groups, ways)
    # A row with nothing but a group heads the positions below it.
    cells = np.sum([column.kinds != EMPTY for column in layout.columns], axis=0)
    keep = ~is_total & ~((cells == 1) & np.array(list(map(bool, groups)), bool))
    if not keep.any():
        raise DataError("there are no positions, only totals or headings")
    yield from surroundings.warn_of_lost_rows(layout, used["name"], valued)
    yield from surroundings.warn_of_units(layout, used["name"], valued)

    table, names = layout.part(keep), [names[i] for i in np.flatnonzero(keep)]
    sources, parts = [table.columns[i] for i in valued], [part[keep] for part in parts]
    _refuse_gaps(names, sources, parts)
    values = parts[0] if len(parts) == 1 else signs.netted(parts[0], parts[1], sources)
    values = yield from _checked(table, roles, names, values)
    found = None
    if "group" in used:
        found = yield from groups_of(layout, used["group"], used["name"], keep, is_total)
    yield from described(table.columns, roles, len(names))
    return Positions(tuple(names), values + 0.0, found, sources[0].rows, (), ())


def _ways_to_add(layout: Layout, roles: Roles, parts: Sequence[np.ndarray]) -> np.ndarray:
    """Each row's value as a total may count it: as it is written, and with the sign of its side."""
    if len(parts) == 2:
        longs, shorts = np.abs(np.nan_to_num(parts))
        return np.where(np.isnan(parts).all(axis=0), np.nan, [longs + shorts, longs - shorts])
    others = [column for i, column in enumerate(layout.columns) if i != roles["name"]]
    is_short = np.any([signs.marked_short(column) for column in others], axis=0)
    return np.array([parts[0], np.where(is_short, -abs(parts[0]), parts[0])])


def _refuse_gaps(
    names: Sequence[str], columns: Sequence[Column], parts: Sequence[np.ndarray]
) -> None:
    """Refuse a value without a name, and a name without a value or with one that is no number."""
    for i, name in enumerate(names):
        if not name or _SHEET_ERROR.fullmatch(name):
            raise DataError(
                f"{columns[0].where(i)} has no name{f', only {name}' if name else ''}; name the "
                "position, or remove the row"
            )
    is_blank = np.asarray(np.isnan(parts).all(axis=0))
    for column, part in zip(columns, parts, strict=True):
        unread = np.flatnonzero(~np.isfinite(part)).tolist()
        if bad := [i for i in unread if is_blank[i] or not _NOTHING.fullmatch(column.text(i))]:
            text = column.text(bad[0])
            fault = f"has {quoted(text)}, which is no amount," if text else "has no value"
            more = f" (and {counted(len(bad) - 1, 'more row')} likewise)" if len(bad) > 1 else ""
            raise DataError(
                f"row {column.rows[bad[0]]}: position {quoted(names[bad[0]])} {fault} in column "
                f"{quoted(column.name)}{more}; write its value or 0, or remove the row"
            )


def _checked(
    table: Layout, roles: Roles, names: Sequence[str], values: np.ndarray
) -> Step[np.ndarray]:
    """The values with their signs, if they can be added. A column of sides goes into `roles`."""
    taken = [roles.get(role) for role in ("name", *AMOUNTS)]
    others = {i: column for i, column in enumerate(table.columns) if i not in taken}
    source = table.columns[roles.get("value") or roles.get("long") or 0]

    def candidates(role: str) -> list[Column]:
        if role not in roles:
            return list(others.values())
        return [] if (i := roles[role]) is None else [table.columns[i]]

    yield from checks.check_currencies(candidates("currency"), source, "currency" in roles)
    yield from checks.check_dates(candidates("date"), names, "date" in roles)
    if "side" not in roles and "value" in roles:
        roles["side"] = signs.find_sides(others, values)
        if roles["side"] is None:
            yield from surroundings.warn_of_shorts(table, roles["name"] or 0, values)
    if (side := roles.get("side")) is not None:
        values = yield from signs.signed(values, table.columns[side])
    yield from checks.warn_of_weights(values, source)
    return values
