"""Which columns hold what: by the user's word, their headings or their cells."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from jaxrisk.io.messages import DataError, find_name, folded, listed, quoted
from jaxrisk.io.tables.notes import Note, Step, note, warning
from jaxrisk.io.tables.parse.grid import Column
from jaxrisk.io.tables.parse.shapes import CURRENCY, DATE, EMPTY, MISSING
from jaxrisk.io.tables.positions.amounts import has_amounts
from jaxrisk.io.tables.positions.headings import is_named, may_count_units, rank, says_money
from jaxrisk.io.tables.positions.signs import holds_sides

_NOUNS = {"name": "names", "value": "values", "long": "long values", "short": "short values"}
_NOUNS |= {"group": "groups", "side": "sides", "currency": "currencies", "date": "dates"}
_OPTIONAL = ("group", "side", "currency", "date")
_NOT_MONEY = {"quantity": "a quantity", "weight": "a weight", "price": "a price"}
AMOUNTS = ("value", "long", "short")

# The position of each role's column. A role that the user turned off has None.
Roles = dict[str, int | None]


def given_columns(text: str | None) -> dict[str, str]:
    """The heading of each role in a text like "name=Ticker,value=MV". Headings may hold commas."""
    given: dict[str, str] = {}
    for part in re.split(r",(?=\s*\w+\s*=)", text) if text is not None else ():
        role, _, heading = (each.strip() for each in part.partition("="))
        if (role := role.lower()) not in _NOUNS or not heading:
            raise DataError(
                f"--positions-columns takes pairs like name=Ticker,value=MV,group=Desk, got "
                f"{quoted(part)}; the roles are {', '.join(_NOUNS)}"
            )
        if role in given:
            raise DataError(f"--positions-columns has {role}= twice")
        given[role] = heading
    if ("long" in given) != ("short" in given) or {"long", "value"} <= set(given):
        raise DataError("--positions-columns takes either value=, or both long= and short=")
    return given


def roles_of(columns: Sequence[Column], given: dict[str, str], has_header: bool) -> Step[Roles]:
    """The column of each role that the file has, with a warning if the values may be no money."""
    roles = {role: _named(role, heading, columns) for role, heading in given.items()}
    taken = [i for role, i in roles.items() if i is not None and role in ("name", *AMOUNTS)]
    if repeated := [i for i in taken if taken.count(i) > 1]:
        raise DataError(f"--positions-columns names {quoted(columns[repeated[0]].name)} twice")

    def free() -> dict[int, Column]:
        return {i: c for i, c in enumerate(columns) if i not in roles.values()}

    if not set(roles) & set(AMOUNTS):
        roles |= _headed_values(free()) if has_header else _unheaded_values(free(), roles)
    for role in [role for role in AMOUNTS if role in roles]:
        yield from _doubts(columns[roles[role] or 0].name, role in given)
    if "name" not in roles:
        roles["name"] = _names(free(), has_header)
    if "group" not in roles:
        texts = [i for i, column in free().items() if _holds_labels(column)]
        found = _best("group", free()) if has_header else texts
        if not has_header and len(found) > 1:
            raise DataError(
                f"the groups could be in any of {listed([columns[i].name for i in found])}; name "
                "one with --positions-columns group=COLUMN, or set group=none"
            )
        roles |= {"group": found[0]} if found else {}
    return roles


def described(columns: Sequence[Column], roles: Roles, count: int) -> Iterator[Note]:
    """Notes on which columns were taken for what, and which were not used."""
    used = {role: columns[i].name for role in _NOUNS if (i := roles.get(role)) is not None}
    phrases = (f"the {_NOUNS[role]} in {quoted(name)}" for role, name in used.items())
    yield note("position columns", count=count, roles=", ".join(phrases))
    if unused := [c.name for c in columns if c.name not in used.values() and c.kinds.any()]:
        yield note("unused columns", names=unused)


def _named(role: str, heading: str, columns: Sequence[Column]) -> int | None:
    """The position of the column with a heading or a number from 1, or None for "none"."""
    names = [column.name for column in columns]
    if folded(heading) not in map(folded, names):
        if folded(heading) == "none" and role in _OPTIONAL:
            return None
        if heading.isdecimal() and 1 <= int(heading) <= len(names):
            return int(heading) - 1
    try:
        return find_name(heading, names, "column")
    except DataError as error:
        raise DataError(f"--positions-columns {role}=: {error}") from None


def _best(role: str, columns: dict[int, Column]) -> list[int]:
    """The columns whose headings are the clearest for a role."""
    ranks = {i: k for i, c in columns.items() if (k := rank(role, c.name)) is not None}
    return [i for i, k in ranks.items() if k == min(ranks.values())]


def _holds_amounts(column: Column) -> bool:
    """Whether at least half of the cells that a column has are amounts."""
    return 2 * has_amounts(column).sum() >= max(1, np.count_nonzero(column.kinds > MISSING))


def _holds_labels(column: Column) -> bool:
    """Whether a column has text that is not sides, currencies or dates."""
    cells = set(column.cells[column.kinds != EMPTY].tolist())
    is_other = holds_sides(column) or all(map(CURRENCY.fullmatch, cells))
    return not (is_other or _holds_amounts(column) or 2 * column.count(DATE) > len(column.cells))


def _headed_values(columns: dict[int, Column]) -> Roles:
    """The column of the values by its heading, or the two of the long and the short ones."""
    # 'Position' or 'Valeur' may head the names, and 'Position' the sides.
    able = {i: c for i, c in columns.items() if _holds_amounts(c) or not is_named("name", c.name)}
    found, longs, shorts = (_best(role, able) for role in AMOUNTS)
    is_clear = bool(found) and rank("value", columns[found[0]].name) == 0
    if len(longs) == len(shorts) == 1 and not is_clear:
        roles: Roles = {"long": longs[0], "short": shorts[0]}
        found = longs
    elif len(found) == 1:
        roles = {"value": found[0]}
    elif found:
        raise DataError(
            f"the values could be in any of {listed([columns[i].name for i in found])}; name one "
            "with --positions-columns value=COLUMN"
        )
    else:
        raise _no_values(columns)
    prices = [c.name for c in columns.values() if is_named("price", c.name)]
    name = columns[found[0]].name
    has_units = any(is_named("quantity", c.name) for c in columns.values())
    if prices and not (has_units or says_money(name)):
        named = ",".join(f"{role}=COLUMN" for role in roles)
        raise DataError(
            f"column {quoted(name)} may count units, since {quoted(prices[0])} holds prices; if it "
            f"is money, name it with --positions-columns {named}, and else add a column of values"
        )
    return roles


def _no_values(columns: dict[int, Column]) -> DataError:
    """The error for a header without a heading of values, with what the file has instead."""
    names = [column.name for column in columns.values()]
    others = [(n, what) for role, what in _NOT_MONEY.items() for n in names if is_named(role, n)]
    hint = f" ({quoted(others[0][0])} is {others[0][1]}, not money)" if others else ""
    return DataError(
        f"no column is named like the values{hint}; name one with --positions-columns "
        f"value=COLUMN, or set --positions-header-row. The columns are {listed(names)}"
    )


def _unheaded_values(columns: dict[int, Column], roles: Roles) -> Roles:
    """The only column of amounts in a file without a header. A first one of codes is the names."""
    found = [i for i, column in columns.items() if _holds_amounts(column)]
    has_names = "name" in roles or any(_holds_labels(c) for i, c in columns.items() if i < 2)
    if len(found) == 2 and found[0] == 0 and not has_names:
        is_code = all(cell.isalnum() for cell in columns[0].texts())
        found = found[1:] if is_code else found
    if len(found) != 1:
        names = listed([columns[i].name for i in found or columns])
        raise DataError(
            f"there is no header, and the values could be in any of {names}; name the columns by "
            "number, like --positions-columns name=1,value=2, and put quotes around any number "
            "that holds the separator"
        )
    return {"value": found[0]}


def _names(columns: dict[int, Column], has_header: bool) -> int:
    """The column of the names: by its heading, or else the text with the most distinct cells."""
    written = {i: c for i, c in columns.items() if c.kinds.any() and not holds_sides(c)}
    if has_header and (found := _best("name", written)):
        return found[0]
    roles = ("group", "side", "date", "value", *_NOT_MONEY)
    able = {i: c for i, c in written.items() if not any(is_named(r, c.name) for r in roles)}
    found = [i for i, column in able.items() if _holds_labels(column)] or list(able)
    if len(found) == 1 or (found and not has_header):
        return max(found, key=lambda i: len(set(columns[i].cells.tolist())))
    others = listed([column.name for column in columns.values()]) or "none"
    raise DataError(
        "no column has both a heading and cells like the names of positions; name one with "
        f"--positions-columns name=COLUMN. The other columns are {others}"
    )


def _doubts(heading: str, is_given: bool) -> Iterator[Note]:
    """Say so if a column of values is named like something else, or may be."""
    if roles := [role for role in _NOT_MONEY if is_named(role, heading)]:
        yield warning("no money", name=heading, what=_NOT_MONEY[roles[0]])
    elif may_count_units(heading) and not is_given:
        yield note("may count", name=heading)
