"""The tables and sentences on a book of positions that the terminal and the page share."""

import math
from collections.abc import Sequence

from jaxrisk.io.messages import counted
from jaxrisk.report import wording
from jaxrisk.report.book_results import HoldingRisk, Holdings, When
from jaxrisk.report.results import Analysis, Findings, Level
from jaxrisk.report.text import TextTable, ahead

FIGURES = {
    "var": "Own VaR",
    "component_var": "Comp. VaR",
    "incremental_var": "Incr. VaR",
    "tvar": "Own TVaR",
    "component_tvar": "Comp. TVaR",
    "incremental_tvar": "Incr. TVaR",
    "component_stressed": "Comp. stressed",
}
_DIGITS = 4  # of the book's VaR, to whose last place all its amounts are shown
_MOST_SOURCES = 3  # of a filled series


def money(value: float, scale: float) -> str:
    """An amount in whole units, or with the decimals that a book of so small a `scale` needs."""
    if not math.isfinite(value):
        return wording.number(value)
    leading = math.floor(math.log10(abs(scale))) if 0 < abs(scale) < math.inf else 0
    return f"{value:z,.{max(_DIGITS - 1 - leading, 0)}f}"


def day(when: When) -> str:
    """A date, or the number of an observation that has none."""
    return f"row {when:,}" if isinstance(when, int) else str(when)


def holdings_line(holdings: Holdings) -> str:
    """The sentence that counts the positions and gives their long, short and net value."""
    groups = f" in {counted(len(holdings.groups), 'group')}" * bool(holdings.groups)
    sides = holdings.long, -holdings.short, holdings.long + holdings.short
    long, short, net = (money(x, max(sides)) for x in sides)
    count = counted(len(holdings.names), "position")
    return f"{holdings.source}: {count}{groups}; long {long}, short {short}, net {net}."


def stressed_line(analysis: Analysis, level: Level) -> str:
    """The sentence that gives the stressed expected shortfall with its dates."""
    assert level.tomorrow and level.tomorrow.book
    start = f"Stressed expected shortfall at {wording.percent(level.level)}"
    if (found := level.tomorrow.book.stressed) is None:
        return f"{start} is left out, since a year of the history has too few such periods."
    periods = f" for {analysis.horizon} periods" * (analysis.horizon > 1)
    return (
        f"{start} is {wording.number(found.tvar, digits=_DIGITS)}{periods}, in the book's worst "
        f"{found.observations} days: {day(found.first)} to {day(found.last)}."
    )


def heading(analysis: Analysis, level: Level, noun: str) -> str:
    """The heading of a table of groups or positions."""
    return f"By {noun} at {wording.percent(level.level)}, {ahead(analysis)}"


def holdings_table(
    level: Level, noun: str, figures: Sequence[str] = (*FIGURES,), most: int | None = None
) -> TextTable:
    """Each "group" or "position" by its falling component of VaR, and the whole book.

    Beyond the `most` of the largest components, the others are joined in one row.
    """
    assert level.tomorrow and level.tomorrow.book
    book = level.tomorrow.book
    risks, measures = book.groups if noun == "group" else book.positions, level.tomorrow.measures
    scale = measures["var"] if math.isfinite(measures["var"]) else max(abs(x.value) for x in risks)
    by_size, most = sorted(risks, key=lambda each: -abs(each.component_var)), most or len(risks)
    shown, rest = (by_size[:most], by_size[most:]) if len(risks) > most + 1 else (by_size, [])

    def row(name: str, parts: Sequence[HoldingRisk], others: dict[str, float]) -> list[str]:
        sums = {key: sum(getattr(x, key) for x in parts) for key in figures if "component" in key}
        known = others | sums
        cells = [money(known[key], scale) if key in known else "" for key in figures]
        return [wording.printable(name), money(sum(x.value for x in parts), scale), *cells]

    shown = sorted(shown, key=lambda each: -each.component_var)
    names = [x.name + f" ({', '.join(x.groups)})" * bool(x.groups) for x in shown]
    rows = [row(name, [x], vars(x)) for name, x in zip(names, shown, strict=True)]
    rows += [row(f"{len(rest):,} others", rest, {})] * bool(rest)
    rows.append(row("Whole book", risks, measures))
    return TextTable([noun.capitalize(), "Value", *(FIGURES[key] for key in figures)], rows)


def worst_days_table(analysis: Analysis) -> TextTable:
    """The book's worst days, each with the group and the position that lost most."""
    assert analysis.book is not None
    days = analysis.book.worst_days
    scale, columns = days[0].loss, {"Day": [day(each.when) for each in days]}
    columns["Loss"] = [money(each.loss, scale) for each in days]
    if analysis.book.holdings.groups:
        worst = [max(each.groups.items(), key=lambda item: item[1]) for each in days]
        columns["Worst group"] = [wording.printable(name) for name, _ in worst]
        columns["Group's loss"] = [money(loss, scale) for _, loss in worst]
    columns["Worst position"] = [wording.printable(each.position) for each in days]
    columns["Its loss"] = [money(each.position_loss, scale) for each in days]
    if any(each.filled_loss for each in days):
        columns["From filled"] = [money(each.filled_loss, scale) for each in days]
    return TextTable([*columns], [[*row] for row in zip(*columns.values(), strict=True)])


def filled_table(found: Findings) -> TextTable:
    """Each series that was filled, with what it was filled from."""
    rows = []
    for each in found.filled:
        rest = len(each.sources) - _MOST_SOURCES
        sources = ", ".join(each.sources[:_MOST_SOURCES]) + f" +{rest}" * (rest > 0)
        counts = f"{each.observed:,}", f"{each.filled:,}"
        origin = wording.printable(sources) or "itself", f"{each.explained:.0%}"
        rows.append([wording.printable(each.name), day(each.first), *counts, *origin])
    return TextTable(["Series", "First return", "Observed", "Filled", "From", "Explained"], rows)
