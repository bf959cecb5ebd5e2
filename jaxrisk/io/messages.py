"""How the reader speaks: its error, its notes and warnings, and their common phrases."""

import difflib
import shlex
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np


class DataError(ValueError):
    """A data file, or an option for reading it, that cannot be used as it is."""


@dataclass
class Remarks:
    """Notes say what was done to the data; warnings say what may make the answer wrong."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def option(keyword: str, value: Any = None) -> str:
    """An option spelt both for Python and for the command line."""
    flag = "--" + keyword.replace("_", "-")
    if value is None:
        return f"{keyword}= ({flag})"
    if value is True:
        return f"{keyword}=True ({flag})"
    return f"{keyword}={value!r} ({flag} {shlex.quote(str(value))})"


def quoted(text: str) -> str:
    """Text from a file, shortened and with control characters escaped."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(texts: Sequence[str], most: int = 12) -> str:
    """The first few texts, quoted."""
    shown = ", ".join(map(quoted, texts[:most]))
    return shown if len(texts) <= most else f"{shown} and {len(texts) - most:,} more"


def counted(count: int, noun: str) -> str:
    """'1 row' or '1,200 rows'."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def rows_named(rows: np.ndarray) -> str:
    """The first few of some row numbers."""
    shown = ", ".join(map(str, np.sort(rows)[:5]))
    return f"row {shown}" if len(rows) == 1 else f"rows {shown}{', ...' if len(rows) > 5 else ''}"


def folded(name: str) -> str:
    """A name without the differences of case and spacing."""
    return " ".join(name.casefold().split())


def find_name(wanted: str, names: Iterable[str], noun: str) -> int:
    """The position of a name, in any case; the error suggests the nearest one."""
    names = list(names)
    if wanted in names:
        return names.index(wanted)
    keys = [folded(name) for name in names]
    matches = [i for i, key in enumerate(keys) if key == folded(wanted)]
    if len(matches) == 1:
        return matches[0]
    if matches:
        alike = listed([names[i] for i in matches])
        raise DataError(f"{noun} {quoted(wanted)} could be any of {alike}; match the case of one")
    nearest = difflib.get_close_matches(folded(wanted), keys, n=1, cutoff=0.5)
    hint = f" (did you mean {quoted(names[keys.index(nearest[0])])}?)" if nearest else ""
    raise DataError(f"there is no {noun} {quoted(wanted)}{hint}; the {noun}s are {listed(names)}")
