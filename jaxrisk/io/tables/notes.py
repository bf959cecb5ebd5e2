"""What the steps of reading have to say, as data, and the one place that puts it into words."""

from collections.abc import Generator
from typing import Any, NamedTuple, TypeVar

from jaxrisk.io.messages import DataError, Sentence, refusal

T = TypeVar("T")

# The fields are explained at `Sentence`.
_WORDS = {
    # From bytes to cells.
    "code page": "The file is not UTF-8 and was read as {name}; if text looks wrong, set "
    "{--encoding}.",
    "stray quote": "Rows {first} to {last} are inside one quoted cell and count as one row; look "
    "for a stray quotation mark.",
    "sheet": "Read sheet {name:q}, the only visible one with a table of numbers; {--sheet} chooses "
    "another.",
    "hidden sheet": "Sheet {name:q}, which was read, is hidden; the visible ones are "
    "{visible:list}.",
    "after hidden sheet": "Sheet {number} is {name:q}, since hidden sheets count; for {other:q}, "
    "give {--sheet} its name.",
    "uncalculated": "Read {count:#formula} as missing, the first in {first}, since the formulas "
    "were never calculated; recalculate the workbook in a spreadsheet and save it.",
    # The table among the cells.
    "no header": "There is no header, so row {row} was read as data; if it holds the names, set "
    "{row:--header-row}.",
    "renamed": "Repeated column names were numbered: {names:list}.",
    "skipped": "Skipped {rows:#row} {place} ({rows:rows}): {texts}.",
    "spaced": "Every other row is empty, which was taken for spacing; if values are missing there, "
    "write NA.",
    "text option": "{option} has no effect on a workbook.",
    "second table": "Another table begins in row {row}, {text}; only the first was read.",
    "cut row": "The file ends in the middle of row {row}, which was skipped; it may have been cut "
    "short.",
    "short rows": "There are too few cells in {rows:rows}; the last ones were taken to be missing.",
    "cut cell": "The file has no final line end, and in {cell} is shorter than every other number "
    "of the column; it may have been cut short.",
    "total row": "Skipped {rows:rows} as the total of the rows above.",
    "false total": "Kept {rows:rows}, labelled like a total but not the sum of the rows above.",
    # Dates and numbers.
    "date order": "In {cell} was read {order}. The order of the rows is the same either way; "
    "{--date-order} settles it.",
    "short years": "Two-digit years in column {name:q} were read as {first} to {last}.",
    "numeric dates": "Column {name:q} was read as dates ({text} is {date}).",
    "sorted": "The rows were not in order of date, and were sorted.",
    "reversed": "The rows were listed newest first, and were reversed.",
    "decimal point": "In {cell} was read with a decimal point; if the point separates thousands, "
    "set {--decimal=,}.",
    "thousands": "In {cell} was read as thousands, since other columns have a decimal {mark}.",
    "currencies": "Column {name:q} mixes the currencies {currencies:list}; none was converted.",
    "bare percent": "In {cell} has no percent sign, unlike other cells of the column, and was not "
    "divided by 100.",
    "dashes": "Column {name:q} has a dash in {count:#row}, read as missing. If a dash stands for "
    "zero, as in accounting formats, write 0.",
    # Columns and rows.
    "empty column": "Left out column {name:q}, which has no values.",
    "row names": "Left out the first column, which holds row names.",
    "stray column": "Left out {name}, which has no name and is nearly empty.",
    "bad column": "Left out a column, since in {cell} is not a number.",
    "other columns": "Left out as {what}: {names:list}.",
    "joined": "Joined the rows of each local day, since each holds only some of the columns.",
    "dropped": "Dropped {rows:#row} of {read:,} with a missing value ({rows:rows}).",
    "undated": "Only the date is missing in {rows:rows}; {--date-column=none} keeps such rows.",
    "empty rows": "Skipped {rows:#empty row} ({rows:rows}), and read on below.",
    # Which columns are risks.
    "quotes": "Of the quotes, used {used:list} and left out {others:list}.",
    "left out": "Left out column {name:q}, which {reason}; {--columns} can name it.",
    "used": "Column {name:q} was used, but it {reason}.",
    "twins": "Columns {first:q} and {name:q} hold the same numbers.",
    "one security": "Columns {first:q} and {name:q} stay as close as two quotes of one security; "
    "if they are, choose one with {--columns}.",
    "code": "In {cell} lies far from all other values, like a code for none; if so, set "
    "{code:--missing}.",
    "named total": "Column {name:q} was used, but is named like a total; if it includes other "
    "columns, choose among them with {--columns}.",
    "perspectives": "Columns {first:q} and {name:q} were both used, but are named like one loss "
    "before and after insurance terms, which must not be added; choose one with {--columns}.",
    # Prices.
    "repeats": "Dropped {rows:#repeated row} ({rows:rows}).",
    "counts down": "The prices were taken as oldest first, but column {name:q} counts down; if "
    "they are newest first, set {--newest-first=True}.",
    "no dates": "Without dates, the prices were taken as oldest first; {--newest-first=True} "
    "reverses them.",
    "blank line": "Kept {rows:#return} across a blank line (ending in {rows:rows}); if a price is "
    "missing there, write NA.",
    "uneven": "The dates are unevenly spaced, so the returns cover periods of different lengths.",
    "holidays": "Kept {rows:#return} across up to {days} days that have no row, taking those for "
    "holidays (ending in {rows:rows}).",
    "gap": "Left out {rows:#return} that would span a gap in the prices (ending in {rows:rows}).",
    "date jump": "Left out {rows:#return} across a jump in the dates (ending in {rows:rows}).",
    "not prices": "Column {name:q} jumps too much from row to row to look like prices; check "
    "{--kind}.",
    "like volumes": "Column {name:q} was used, but swings back and forth like a volume or a count; "
    "if it is no price, choose the others with {--columns}.",
    "like factors": "Column {name:q} was used, but hardly ever changes, like a factor or a rate; "
    "if it is no price, choose the others with {--columns}.",
    "gross returns": "Column {name:q} scatters around 1 like gross returns, not prices; if so, "
    "subtract 1 and set {--kind=returns}.",
    "price jump": "In {cell} is far from the price before it; look for a typing error or a share "
    "split.",
    "price jumps": "In {count:#column} a price is far from the price before it; look for a typing "
    "error or a share split in {cells}.",
    # Short histories.
    "filled": "Filled {missing:,} of the {rows:,} returns of {name:q} from {from}, which explain "
    "{explained:.0%} of its variance, and from its own residuals.",
    "also filled": "Filled the shorter gaps of {names:list} likewise.",
    "rough fill": "The history of {names:list} is mostly filled, from under {least} returns, so "
    "the volatility and the dependence are rough.",
    "filled alone": "No other series could explain {names:list}, so the filled returns are "
    "independent of the rest, which may understate the risk.",
    "filled to the end": "The last return of {names:list} is missing and was filled, so a forecast "
    "misses the latest moves.",
    "much filled": "Of all returns, {share:.0%} are filled and were not observed.",
    # Returns.
    "percent": "Column {name:q} was read as percent.",
    "fractions": "Column {name:q} was read as fractions (0.01 for 1%) despite its name; if that is "
    "wrong, set {--percent=True}.",
    "same date": "Kept {rows:#row} with the date of another ({rows:rows}).",
    "never negative": "Column {name:q} is never negative, unlike returns; see {like:--kind}.",
    "large returns": "Returns in column {name:q} average {size:.0%} in size; if they are in "
    "percent, set {--percent=True}.",
    # Losses.
    "by year": "Column {name:q} was read as the year of each event.",
    "two year columns": "The years are those of column {name:q}, so {--date-column} has no effect.",
    "empty years": "Added up {events:#event} into {count:#year}, of which {empty:,} had none.",
    "samples": "Each of the {count:#sample} in column {name:q} was read as further years; "
    "{others:#row} of statistics, with a negative number there, did not count.",
    "sample type": "Used the rows whose {name:q} is {type:g}; the others repeat those events.",
    "means only": "Each event was taken at its mean loss, so its scatter is left out and the tail "
    "is too light; a table of samples has it.",
    "summaries": "The parts of the portfolio in column {name:q} were added up.",
    "period weight": "Column {name:q} gives each period the weight of one in {periods:,.0f}, but "
    "the table was read with {count:--years}.",
    "counted once": "Column {name:q} repeats an event's loss for each {layer:q}, and was counted "
    "once.",
    "repeated events": "Events repeat within a year with the same loss in column {name:q} "
    "({rows:rows}), and each row was counted; if those are layers or copies, remove them.",
    "no sample": "The rows were taken as equally likely losses, but {reason}.",
    "rates": "The rows were taken as equally likely, but column {name:q} gives each event a rate "
    "of its own.",
    "running total": "The rows are sorted by column {name:q}; if it is a running total or a price, "
    "it does not hold losses.",
    "like prices": "Column {name:q} trends like prices, not losses; see {--kind=prices}.",
    "negative": "Column {name:q} is mostly negative, and a negative loss is a gain; if losses are "
    "written with a minus sign, change the sign.",
    "like returns": "Column {name:q} looks like returns. As losses, its positive values are the "
    "bad ones; if they are gains, set {--kind=returns}.",
    # Event loss tables.
    "event columns": "Read {count:#event}, with {roles}.",
    "no exposures": "No column holds exposures, so each loss is a gamma law, without an upper "
    "limit; name one with exposures=, or accept that with exposures='none'.",
    "unused spread": "Column {name:q} was not used, but is named like a standard deviation or an "
    "exposure; sds= or exposures= can name it.",
    "like a total": "Row {row} was read as an event, but its rate and its loss are the sums of "
    "those above; if it is a total, remove it.",
    "frequent events": "In {cell} was read as a yearly rate, as were the others, which gives "
    "{total:.4g} events a year; if they are percentages or return periods, convert them.",
}


_POSSIBLE_CAUSES = ("code page", "uncalculated")  # of a later refusal, which repeats them


class Note(NamedTuple):
    """What was done to the data or, in a warning, what may make the answer wrong."""

    kind: str
    facts: dict[str, Any]
    is_warning: bool

    def in_words(self, for_command: bool = False) -> str:
        """The note as a sentence; `for_command` names its options as flags only."""
        return Sentence(_WORDS[self.kind], self.facts).in_words(for_command)


def note(kind: str, is_warning: Any = False, /, **facts: Any) -> Note:
    """A note of a kind in `_WORDS`, with the facts that its sentence needs."""
    return Note(kind, facts, bool(is_warning))


def warning(kind: str, /, **facts: Any) -> Note:
    """A note that warns of something which may make the answer wrong."""
    return Note(kind, facts, True)


def in_words(notes: tuple[Note, ...], for_command: bool = False) -> list[tuple[str, ...]]:
    """Notes as sentences, in two tuples: the plain notes, and the warnings."""
    groups = ([each for each in notes if each.is_warning == wanted] for wanted in (False, True))
    return [tuple(each.in_words(for_command) for each in group) for group in groups]


# A step yields its notes and returns its result, which the next one takes with `yield from`.
Step = Generator[Note, None, T]


def completed(step: Step[T]) -> tuple[T, tuple[Note, ...]]:
    """Run a step to its end, and return its result and its notes.

    If it raises a `DataError`, an earlier note that may explain it is added to the message.
    """
    notes = []
    try:
        while True:
            notes.append(next(step))
    except StopIteration as end:
        return end.value, tuple(notes)
    except DataError as error:
        for cause in (each for each in notes if each.kind in _POSSIBLE_CAUSES):
            said, words = error.sentence or str(error), Sentence(_WORDS[cause.kind], cause.facts)
            raise refusal("{error}. {words}", error=said, words=words) from None
        raise
