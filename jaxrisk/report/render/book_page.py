"""The opening of the page of a book of positions."""

import math

from jaxrisk.report import book_text, text, wording
from jaxrisk.report.render.phrases import how_often, in_words, row_noun
from jaxrisk.report.results import Analysis, Figure


def answer(analysis: Analysis) -> str:
    """The opening sentences for a book of positions, which state its coming VaR and TVaR."""
    level, noun = analysis.levels[0], row_noun(analysis).replace("case", "period")
    assert level.tomorrow is not None
    var, tvar = level.tomorrow.figure("var"), level.tomorrow.figure("tvar")
    if math.isnan(var.value):
        return f"The history is too short for a forecast at {wording.percent(level.level)}."
    span = f"{analysis.horizon} {noun}s" if analysis.horizon > 1 else noun
    return (
        f"Over the next {span}, expect a loss above {in_words(analysis, var)} "
        f"{how_often(level.level, 'case')}. In those cases it averages "
        f"{in_words(analysis, tvar)}."
    )


def cards(analysis: Analysis) -> list[tuple[str, str, str]]:
    """A book's three headline figures, each as a label, an amount and a remark."""
    level = analysis.levels[0]
    if not (level.tomorrow and level.tomorrow.book):
        return []
    table = text.tomorrow_table(analysis, level)
    cards = [(row[0], row[1], f"{table.header[2]}: {row[2]}") for row in table.rows[:2]]
    if found := level.tomorrow.book.stressed:
        span = f"{book_text.day(found.first)} to {book_text.day(found.last)}"
        cards.append(("Stressed shortfall", wording.number(found.tvar, digits=4), span))
    return cards


def findings(analysis: Analysis) -> list[str]:
    """Sentences on a book's largest group and position, its best hedge, and its worst day."""
    coming, found = analysis.levels[0].tomorrow, []
    assert analysis.book and coming and coming.book
    var = coming.measures["var"]
    for noun, risks in (("group", coming.book.groups), ("position", coming.book.positions)):
        if len(risks) > 1 and var > 0:
            top = max(risks, key=lambda each: each.component_var)
            share = top.component_var / var
            found.append(f"The {noun} that contributes most is {top.name}: {share:.0%} of VaR.")
    hedge = min(coming.book.positions, key=lambda each: each.incremental_tvar)
    if hedge.incremental_tvar < 0:
        rise = in_words(analysis, Figure(-hedge.incremental_tvar))
        found.append(f"The best hedge is {hedge.name}: without it TVaR is {rise} higher.")
    worst = analysis.book.worst_days[0]
    loss = in_words(analysis, Figure(worst.loss))
    found.append(f"The book's worst day was {book_text.day(worst.when)}, with a loss of {loss}.")
    if analysis.filled:
        found.append(f"The histories of {len(analysis.filled):,} of the positions were filled.")
    return found
