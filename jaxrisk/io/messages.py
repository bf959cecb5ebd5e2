"""How the reader speaks: its error, its sentences, and their common phrases."""

import difflib
import os
import shlex
import string
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

# Characters and row numbers: enough to find the place, and few enough for a short message.
_LONGEST_QUOTE, _MOST_ROWS_NAMED = 60, 5
LEAST_SIMILARITY = 0.5  # of a suggested name, by difflib's ratio; lower would suggest strangers
_HALF_WIDTH = dict(enumerate(range(ord("!"), ord("~") + 1), 0xFF01))  # from full-width ASCII


class DataError(ValueError):
    """A data or model file, or an option for reading it, that cannot be used as it is.

    It is a `ValueError`. Its message names the cause, and where it can the place in the file and
    the option that settles the matter.

    Example:
        Path("empty.csv").write_text("")
        try:
            rk.read_table("empty.csv")
        except rk.DataError as error:
            print(error)  # empty.csv: it is empty
    """

    sentence: "Sentence | None" = None


class Sentence(NamedTuple):
    """A format string with its facts, which can name an option as Python or as the command does.

    `{--sheet}` and `{--kind=prices}` are options, and `{row:--header-row}` is one set to a fact.
    The formats `q`, `list`, `rows` and `#noun` are `quoted`, `listed`, `rows_named` and `counted`.
    """

    template: str
    facts: dict[str, Any]

    def in_words(self, for_command: bool = False) -> str:
        """The sentence as text. Options are named as flags, and for Python as keywords too."""
        parts = []
        for text, field, form, _ in string.Formatter().parse(self.template):
            if field and field.startswith("--"):
                form, _, given = field.partition("=")
                parts += [text, _worded(given == "True" or given or None, form, for_command)]
            else:
                fact = _worded(self.facts[field], form or "", for_command) if field else ""
                parts += [text, fact]
        return "".join(parts)


def _worded(fact: Any, form: str, for_command: bool) -> str:
    """One fact as text, in one of the formats that `Sentence` lists or one of Python's."""
    if isinstance(fact, Sentence):
        return fact.in_words(for_command)
    if form.startswith("--"):
        values = fact if isinstance(fact, list) else [fact]
        return " or ".join(_option(form, value, for_command) for value in values)
    if form.startswith("#"):
        return counted(len(fact) if np.ndim(fact) else fact, form[1:])
    phrases: dict[str, Any] = {"q": quoted, "list": listed, "rows": rows_named}
    return phrases[form](fact) if form in phrases else format(fact, form)


def _option(flag: str, value: Any, for_command: bool) -> str:
    """An option and its value as the command takes it, or as "keyword=value (--flag value)"."""
    given = flag if value is None or value is True else f"{flag} {shlex.quote(str(value))}"
    keyword = f"{flag[2:].replace('-', '_')}={'' if value is None else repr(value)}"
    return given if for_command else f"{keyword} ({given})"


def refusal(template: str, /, **facts: Any) -> DataError:
    """A `DataError` that keeps its `Sentence`, so that the command can name options as flags."""
    error = DataError(Sentence(template, facts).in_words())
    error.sentence = Sentence(template, facts)
    return error


@contextmanager
def naming_the_file(path: str | os.PathLike[str]) -> Iterator[None]:
    """Put the file's name before the message of any DataError."""
    try:
        yield
    except DataError as error:
        name = "standard input" if os.fspath(path) == "-" else os.fspath(path)
        raise refusal("{name}: {cause}", name=name, cause=error.sentence or str(error)) from None


def quoted(text: str) -> str:
    """Text from a file, shortened and with control characters escaped."""
    return repr(text if len(text) <= _LONGEST_QUOTE else text[: _LONGEST_QUOTE - 3] + "...")


def listed(texts: Sequence[str], most: int = 12) -> str:
    """The first few texts, quoted."""
    shown = ", ".join(map(quoted, texts[:most]))
    return shown if len(texts) <= most else f"{shown} and {len(texts) - most:,} more"


def counted(count: int, noun: str) -> str:
    """A count with its noun, like '1 row' or '1,200 rows'."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def rows_named(rows: np.ndarray) -> str:
    """The first few of some row numbers."""
    shown = ", ".join(map(str, np.sort(rows)[:_MOST_ROWS_NAMED]))
    more = ", ..." if len(rows) > _MOST_ROWS_NAMED else ""
    return f"row {shown}" if len(rows) == 1 else f"rows {shown}{more}"


def folded(name: str) -> str:
    """A name without the differences of case and spacing, or of how Unicode spells a letter."""
    if not name.isascii():
        name = unicodedata.normalize("NFC", name.translate(_HALF_WIDTH))
    return " ".join(name.casefold().split())


def find_name(wanted: str, names: Iterable[str], noun: str, usual: int | None = None) -> int:
    """The position of a name, in any case; the error suggests the nearest one.

    With `usual`, the error lists only that many of the names, as the rest are other spellings.
    """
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
    nearest = difflib.get_close_matches(folded(wanted), keys, n=1, cutoff=LEAST_SIMILARITY)
    hint = f" (did you mean {quoted(names[keys.index(nearest[0])])}?)" if nearest else ""
    known = listed(names[:usual])
    raise DataError(f"there is no {noun} {quoted(wanted)}{hint}; the {noun}s are {known}")
