"""Finding the column of prices or returns of each position."""

import difflib
from collections.abc import Sequence

from jaxrisk.io.messages import LEAST_SIMILARITY, DataError, folded, listed, quoted

_CLOSES = ("", " adj close", " close")  # after a ticker in a column's name, the best first
_MOST_NAMED = 10  # positions in one refusal


def columns_of(positions: Sequence[str], columns: Sequence[str]) -> list[int]:
    """The index of each position's column, whatever the case and spacing of their names."""
    by_key: dict[str, list[int]] = {}
    for index, column in enumerate(columns):
        by_key.setdefault(folded(column), []).append(index)
    found, unknown = [], {}
    for name in positions:
        key = next((key for end in _CLOSES if (key := folded(name) + end) in by_key), None)
        if key is None:
            unknown[folded(name)] = name
            continue
        if len(matches := by_key[key] + by_key.get(f"{key} (2)", [])) > 1:  # as repeats are named
            raise DataError(
                f"the position {quoted(name)} matches the columns "
                f"{listed([columns[i] for i in matches])}; remove or rename all but one"
            )
        found.append(matches[0])
    if unknown:
        raise DataError(_without_prices([*unknown.values()], columns, set(found)))
    return found


def _without_prices(names: list[str], columns: Sequence[str], taken: set[int]) -> str:
    """The refusal of positions that have no column, each with the nearest that has no position."""
    free = {folded(column): column for i, column in enumerate(columns) if i not in taken}
    every = {folded(column): column for column in columns}

    def with_hint(name: str) -> str:
        for known in (free, every):
            if nearest := difflib.get_close_matches(folded(name), known, 1, LEAST_SIMILARITY):
                return f"{quoted(name)} (did you mean {quoted(known[nearest[0]])}?)"
        return quoted(name)

    shown, rest = ", ".join(map(with_hint, names[:_MOST_NAMED])), len(names) - _MOST_NAMED
    noun = "position" if len(names) == 1 else "positions"
    more = f" and {rest:,} more" * (rest > 0)
    return f"there is no column for the {noun} {shown}{more}; the columns are {listed(columns)}"
