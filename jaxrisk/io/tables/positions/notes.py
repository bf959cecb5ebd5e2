"""What the reader of positions has to say, in words that name the command's flags for that file."""

import re

from jaxrisk.io.messages import Sentence
from jaxrisk.io.tables.notes import Note

# The fields are explained at `Sentence`. Any other kind of note has the words of every table.
_WORDS = {
    # Columns.
    "position columns": "Read {count:#row}, with {roles}.",
    "unused columns": "Did not use {names:list}; --positions-columns can name any of them.",
    "no money": "Column {name:q} was read as money, but is named like {what}.",
    "may count": "Column {name:q} was read as money, not as a number of shares or contracts.",
    # Rows.
    "dated remark": "Row {row}, {text}, has a date, and the positions above and below it were read "
    "as one portfolio; if they are of different days, keep those of one.",
    "maybe a position": "Skipped row {row}, {text}, as a remark; if it is a position, give it a "
    "value.",
    "above the header": "Skipped {rows:rows} above the header; if positions are there, move them "
    "below it.",
    "header again": "The header is repeated in {rows:rows}, and the rows below were read too; if "
    "they are another table or another day's positions, remove them.",
    "totals": "Skipped {rows:rows} as the total of other rows.",
    "maybe a total": "Skipped row {row}, {text}, since it is the sum of other rows; if it is a "
    "position, give it a name that is unlike a total's.",
    "wrong total": "Skipped row {row}, {text}, as a total, but the positions do not add up to it; "
    "check that none is missing.",
    "no total": "Read {name:q} in row {row} as a position, since it is not the sum of other rows; "
    "if it is a total, remove it.",
    # Values.
    "usual decimal": "The numbers in column {name:q} could have either decimal mark, and were read "
    "with {mark:q} as --decimal says of the prices; --positions-decimal sets another.",
    "scaled column": "Column {name:q} was multiplied by {factor:,}, as its heading says.",
    "shown scaled": "Column {name:q} was not multiplied, since its cells hold whole amounts and "
    "only show them scaled.",
    "shown currencies": "The cells of column {name:q} are formatted with the currencies "
    "{currencies:list}, and none was converted.",
    "scaled cell": "In {cell} was read as {value:,.15g}, and other cells with a suffix likewise.",
    "unit nearby": "{place} says {text:q}, but the values were read as they are written; if "
    "they are in that unit, so are all figures.",
    "like weights": "The values add up to {total}, like weights, but were read as money.",
    "sides": "Column {name:q} made {count:#value} negative, as short.",
    "maybe short": "No value is negative, but {text:q} in row {row} may mark short positions; if "
    "so, give their values a minus sign.",
    "converted": "Column {name:q} has several currencies, but {value:q} was taken to be in one, as "
    "its heading says.",
    "several dates": "Column {name:q} has several dates, and the positions of all were read as one "
    "portfolio.",
    # Groups.
    "twin groups": "The groups {first:q} and {second:q} were kept apart; if they are one, spell "
    "them alike.",
    "filled groups": "Column {name:q} names each group only once, so the empty cells in "
    "{rows:rows} were given the group above them; if that is wrong, write a group in each.",
    "empty groups": "The positions in {rows:rows} have no group; if they belong to the one above "
    "them, write it in each row.",
}
_SHARED_FLAG = re.compile(r"(?<!\S)--(?=(?:sheet|decimal|separator|encoding|header-row)\b)")


def with_own_flags(message: str) -> str:
    """A message of the shared parser, with a flag like --sheet renamed to --positions-sheet."""
    return _SHARED_FLAG.sub("--positions-", message)


def worded(note: Note) -> str:
    """A note of this package or of the shared parser, as a sentence."""
    if note.kind in _WORDS:
        return Sentence(_WORDS[note.kind], note.facts).in_words(for_command=True)
    return with_own_flags(note.in_words(for_command=True))
