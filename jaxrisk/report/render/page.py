"""An analysis as one self-contained HTML page."""

import math
from importlib import resources
from typing import Any

import jinja2
import numpy as np

from jaxrisk import __version__
from jaxrisk.report import book_text, insurance_text, stress_text, text, wording
from jaxrisk.report.plots.charts import charts_of
from jaxrisk.report.render import book_page
from jaxrisk.report.render.phrases import how_often, in_words, row_noun
from jaxrisk.report.results import FRACTION, MEASURES, Analysis, Part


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
        answer=book_page.answer(analysis) if analysis.book else _answer(analysis),
        findings=book_page.findings(analysis) if analysis.book else _findings(analysis),
        book_cards=book_page.cards(analysis),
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


def _of_value(analysis: Analysis) -> str:
    """The words that follow a loss in percent, or "" for any other unit."""
    return " of value" if analysis.unit == FRACTION else ""


def _answer(analysis: Analysis) -> str:
    """The page's opening sentences, which state VaR and TVaR at the first level in plain words."""
    level = analysis.levels[0]
    var, tvar = level.measures["var"], level.measures["tvar"]
    noun = row_noun(analysis)
    often = how_often(level.level, noun)
    assert analysis.draws is not None
    expect = f"Expect a loss above {in_words(analysis, var)}{_of_value(analysis)}"
    if np.isclose(analysis.draws.totals, var.value, rtol=1e-12, atol=0).sum() > 1:  # an atom
        rarely = often.replace("in ", "in at most ", 1)
        return f"{expect} {rarely}. TVaR is {in_words(analysis, tvar)}."
    first = f"{expect} {often}."
    if math.isfinite(tvar.value):
        return f"{first} In those {noun}s it averages {in_words(analysis, tvar)}."
    median = in_words(analysis, level.measures["median_of_tail"])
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
        saved = in_words(analysis, best.saved[0]["tvar"])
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
            f"VaR would be {in_words(analysis, independent.var)} if the risks were independent, "
            f"and {in_words(analysis, together.var)} if they moved in lockstep."
        )
    known = [each for each in analysis.stresses if not math.isnan(each.levels[0].var.value)]
    if worst := max(known, key=lambda each: each.levels[0].var.value, default=None):
        var = f"{in_words(analysis, worst.levels[0].var)}{_of_value(analysis)}"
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
