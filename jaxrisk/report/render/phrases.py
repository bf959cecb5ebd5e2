"""Phrases for the sentences with which a page opens."""

import numpy as np

from jaxrisk.report import text, wording
from jaxrisk.report.results import FRACTION, Analysis, Figure

_DAYS = {"day": 1, "week": 7, "month": 30.4, "quarter": 91.3, "year": 365.25}
_SPACING_TOLERANCE = 0.1  # relative; it covers months of 28 to 31 days


def in_words(analysis: Analysis, figure: Figure) -> str:
    """A figure to three digits for a sentence, followed by its unit if that has a name."""
    shown = wording.amount(figure.value, analysis.unit, figure.numerical_error, digits=3)
    is_named = analysis.unit not in (FRACTION, "money") and not analysis.unit.startswith("that of")
    return f"{shown} {text.unit_of(analysis)}" if is_named else shown


def row_noun(analysis: Analysis) -> str:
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


def how_often(level: float, noun: str) -> str:
    """The words that say how often VaR is exceeded, like "in 1 day out of 100"."""
    odds = 1 / (1 - level)
    if abs(odds - round(odds)) < 1e-6 * odds:
        return f"in 1 {noun} out of {odds:,.0f}"
    return f"in {wording.percent(round(1 - level, 14))} of {noun}s"
