"""An analysis as one self-contained HTML page."""

import math
from importlib import resources
from typing import Any

import jinja2
import numpy as np

from jaxrisk import __version__
from jaxrisk.report import book_text, insurance_text, stress_text, text, wording
from jaxrisk.report.plots.charts import charts_of
from jaxrisk.report.results import FRACTION, MEASURES, Analysis, Figure, Part

_DAYS = {"day": 1, "week": 7, "month": 30.4, "quarter": 91.3, "year": 365.25}
_SPACING_TOLERANCE = 0.1  # relative; it covers months of 28 to 31 days


def rendered(template: str, **content: Any) -> str:
    """A template filled in: a page without scripts or network use, with all file text escaped."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxrisk.report.render", ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["printable"] = wording.printable
    style = (resources.files("jaxrisk.report.render") / "page.css").read_text("utf-8")
    return environment.get_template(template).render(style=style, version=__version__, **content)


def as_html(analysis: Analysis) -> str:
    """The page of an analysis that was made with `for_report`."""
    return rendered(
        "page.html",
        analysis=analysis,
        first=analysis.levels[0],
        answer=_book_answer(analysis) if analysis.book else _answer(analysis),
        findings=_book_findings(analysis) if analysis.book else _findings(analysis),
        book_cards=_book_cards(analysis),
        filled=book_text.filled_table(analysis),
        book_text=book_text,
        charts=charts_of(analysis),
        candidates_table=_candidates_table,
        measures=MEASURES,
        fraction=FRACTION,
        text=text,
        insurance_text=insurance_text,
        stress_text=stress_text,
        wording=wording,
    )


def _in_words(analysis: Analysis, figure: Figure) -> str:
    """A figure to three digits for a sentence, followed by its unit if that has a name."""
    shown = wording.amount(figure.value, analysis.unit, figure.numerical_error, digits=3)
    is_named = analysis.unit not in (FRACTION, "money") and not analysis.unit.startswith("that of")
    return f"{shown} {text.unit_of(analysis)}" if is_named else shown


def _of_value(analysis: Analysis) -> str:
    """The words that follow a loss in percent, or "" for any other unit."""
    return " of value" if analysis.unit == FRACTION else ""


def _row_noun(analysis: Analysis) -> str:
    """The word for one row: "case" for losses, which may share a date; else its period of time."""
    if analysis.return_periods or analysis.covers:
        return "year"
    if analysis.data is None or analysis.kind == "losses":
        return "case"
    if analysis.data.dates is None:
        return "period"
    days = np.median(np.diff(analysis.data.dates.astype("datetime64[s]")).astype(float)) / 86_400
    nouns = (noun for noun, usual in _DAYS.items() if abs(days / usual - 1) < _SPACING_TOLERANCE)
    return next(nouns, "period")


def _how_often(level: float, noun: str) -> str:
    """The words that say how often VaR is exceeded, like "in 1 day out of 100"."""
    odds = 1 / (1 - level)
    if abs(odds - round(odds)) < 1e-6 * odds:
        return f"in 1 {noun} out of {odds:,.0f}"
    return f"in {wording.percent(round(1 - level, 14))} of {noun}s"


def _book_answer(analysis: Analysis) -> str:
    """The opening sentences for a book of positions, which state its coming VaR and TVaR."""
    level, noun = analysis.levels[0], _row_noun(analysis).replace("case", "period")
    assert level.tomorrow is not None
    var, tvar = level.tomorrow.figure("var"), level.tomorrow.figure("tvar")
    if math.isnan(var.value):
        return f"The history is too short for a forecast at {wording.percent(level.level)}."
    span = f"{analysis.horizon} {noun}s" if analysis.horizon > 1 else noun
    return (
        f"Over the next {span}, expect a loss above {_in_words(analysis, var)} "
        f"{_how_often(level.level, 'case')}. In those cases it averages "
        f"{_in_words(analysis, tvar)}."
    )


def _book_cards(analysis: Analysis) -> list[tuple[str, str, str]]:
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


def _book_findings(analysis: Analysis) -> list[str]:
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
        rise = _in_words(analysis, Figure(-hedge.incremental_tvar))
        found.append(f"The best hedge is {hedge.name}: without it TVaR is {rise} higher.")
    worst = analysis.book.worst_days[0]
    loss = _in_words(analysis, Figure(worst.loss))
    found.append(f"The book's worst day was {book_text.day(worst.when)}, with a loss of {loss}.")
    if analysis.filled:
        found.append(f"The histories of {len(analysis.filled):,} of the positions were filled.")
    return found


def _answer(analysis: Analysis) -> str:
    """The page's opening sentences, which state VaR and TVaR at the first level in plain words."""
    level = analysis.levels[0]
    var, tvar = level.measures["var"], level.measures["tvar"]
    noun = _row_noun(analysis)
    how_often = _how_often(level.level, noun)
    assert analysis.draws is not None
    expect = f"Expect a loss above {_in_words(analysis, var)}{_of_value(analysis)}"
    if np.isclose(analysis.draws.totals, var.value, rtol=1e-12, atol=0).sum() > 1:  # an atom
        rarely = how_often.replace("in ", "in at most ", 1)
        return f"{expect} {rarely}. TVaR is {_in_words(analysis, tvar)}."
    first = f"{expect} {how_often}."
    if math.isfinite(tvar.value):
        return f"{first} In those {noun}s it averages {_in_words(analysis, tvar)}."
    median = _in_words(analysis, level.measures["median_of_tail"])
    why = "is infinite" if math.isinf(tvar.value) else "could not be computed"
    return f"{first} Half of those losses exceed {median}, and their average {why}."


def _findings(analysis: Analysis) -> list[str]:
    """Sentences on the largest contribution, cover and assumption, dependence and stress."""
    level, found = analysis.levels[0], []
    tvar = level.measures["tvar"]
    if len(level.allocation) > 1 and 0 < tvar.value < math.inf:
        name, part = max(level.allocation.items(), key=lambda item: item[1].value)
        if math.isfinite(part.value):
            found.append(f"{name} contributes most: {part.value / tvar.value:.0%} of TVaR.")
    saving = [each for each in analysis.covers if each.saved[0]["tvar"].value > 0]
    if best := max(saving, key=lambda each: each.saved[0]["tvar"].value, default=None):
        saved = _in_words(analysis, best.saved[0]["tvar"])
        found.append(f"Without the cover “{best.name}”, TVaR less the mean is {saved} higher.")
    for top in text.influential(level)[:1]:
        effect = abs(top.step * getattr(top, text.ranked_by(level)).value)
        found.append(
            f"The assumption that matters most is “{top.label}”. Moving it by "
            f"{text.step_meaning(analysis)} moves {text.ranked_name(level)} by about "
            f"{wording.amount(effect, analysis.unit, digits=2)}{_of_value(analysis)}."
        )
    if analysis.dependence is not None:
        _, independent, _, together, _ = analysis.dependence.scenarios
        found.append(
            f"VaR would be {_in_words(analysis, independent.var)} if the risks were independent, "
            f"and {_in_words(analysis, together.var)} if they moved in lockstep."
        )
    known = [each for each in analysis.stresses if not math.isnan(each.levels[0].var.value)]
    if worst := max(known, key=lambda each: each.levels[0].var.value, default=None):
        var = f"{_in_words(analysis, worst.levels[0].var)}{_of_value(analysis)}"
        highest = ", the highest of any stress" * (len(known) > 1)
        found.append(f"Under the stress “{worst.name}”, VaR is {var}{highest}.")
    return found


def _candidates_table(part: Part) -> text.TextTable:
    """The families that a fit tried, with each one's AIC relative to the chosen family's."""
    chosen = part.candidates[0].aic
    rows = [
        [
            row.name + (f" ({row.remark})" if row.remark else ""),
            str(row.parameters) if math.isfinite(row.aic) else "",
            f"{row.aic - chosen:+,.1f}" if math.isfinite(row.aic) else "",
        ]
        for row in part.candidates
    ]
    rows[0][2] = "chosen"
    return text.TextTable(["Family", "Parameters", "AIC"], rows)
