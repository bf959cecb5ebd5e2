"""An analysis as sheets: one for each kind of table, with a row for each figure at each level."""

from collections.abc import Iterator
from typing import Any

from jaxrisk import __version__
from jaxrisk.report.export import book, insurance, model, stresses
from jaxrisk.report.export.records import Record, ratio, sheet_of, with_error
from jaxrisk.report.export.workbook import LONGEST_TEXT, Sheet
from jaxrisk.report.results import MEASURES, Analysis, Figure, Findings
from jaxrisk.report.text import coming_and_usual, data_line, step_meaning

_PIECE = LONGEST_TEXT // 2  # characters that fit in a cell even if Excel counts each as two


def sheets_of(analysis: Analysis) -> list[Sheet]:
    """A sheet for each table that the analysis has, and last the sheet of `about`."""
    ahead = coming_and_usual(analysis)[0]
    coming = {
        ahead: _tomorrow,
        "Groups": book.groups,
        "Positions": book.positions,
        "Stressed shortfall": book.stressed,
        "Worst days": book.worst_days,
    }
    tables = {
        **(coming if analysis.book else {}),  # which then come first
        "Measures": _measures,
        "Allocation": _allocation,
        "Exceedances": _exceedances,
        ahead: _tomorrow,
        "Lines": insurance.lines,
        "Return periods": insurance.return_periods,
        "Covers": insurance.covers,
        "Cover savings": insurance.savings,
        "Stresses": stresses.figures,
        "Stress assumptions": stresses.assumptions,
        "Reverse stress": stresses.reverse,
        "Sensitivities": model.sensitivities,
        "Dependence": model.dependence,
        "VaR against tau": model.tau_curve,
        "Parameters": model.parameters,
        "Candidates": model.candidates,
        "Vine edges": model.edges,
        "Filled": book.filled,
    }
    sheets = [sheet_of(title, records(analysis)) for title, records in tables.items()]
    return [*(sheet for sheet in sheets if sheet.rows), about(analysis)]


def about(found: Findings) -> Sheet:
    """What the figures are of and what they mean, with the notes and the warnings.

    A text that is too long for one cell goes on in the next row.
    """
    items = [("Source", found.source), ("Convention", found.convention), ("Unit", found.unit)]
    items += [("Method", found.method), ("Version", __version__)]
    items += _details(found) if isinstance(found, Analysis) else []
    items += [("Note", text) for text in found.notes]
    items += [("Warning", text) for text in found.warnings]
    rows = [[key, text[i : i + _PIECE]] for key, text in items for i in range(0, len(text), _PIECE)]
    return Sheet("About", ["Item", "Text"], rows)


def _details(analysis: Analysis) -> list[tuple[str, str]]:
    """What `about` says only of an analysis."""
    details = [("Data", data_line(analysis)), ("Aggregate", analysis.aggregate)]
    if any(level.sensitivities for level in analysis.levels):
        details.append(("Step of a parameter", step_meaning(analysis)))
    return details


def _measures(analysis: Analysis) -> Iterator[Record]:
    """VaR, TVaR and the median of tail, with all that is known of each."""
    for level in analysis.levels:
        for key, figure in level.measures.items():
            capital = level.capital.get(key)
            yield {
                "Level": level.level,
                "Measure": MEASURES[key],
                **with_error("Model", figure),
                "Historical": figure.historical,
                **_interval("95% interval", figure if analysis.is_fitted else None),
                "Mean": analysis.mean,
                **with_error("Less the mean", capital),
                **_interval("Less the mean: 95% interval", capital if analysis.claims else None),
            }


def _interval(heading: str, figure: Figure | None) -> dict[str, Any]:
    """The cells of the two ends of a figure's interval."""
    low, high = (figure and figure.interval) or (None, None)
    return {f"{heading} from": low, f"{heading} to": high}


def _allocation(analysis: Analysis) -> Iterator[Record]:
    """Each risk's weight and its share of TVaR."""
    for level in analysis.levels:
        for name, part in level.allocation.items():
            yield {
                "Level": level.level,
                "Risk": name,
                "Weight": analysis.weights.get(name),
                **with_error("TVaR", part),
                "Share": ratio(part.value, level.measures["tvar"].value),
                "Historical": part.historical,
            }


def _exceedances(analysis: Analysis) -> Iterator[Record]:
    """The number of observations beyond VaR, against the expected one."""
    for level in analysis.levels:
        if count := level.exceedances:
            found = {"Observed": count.observed, "Expected": count.expected}
            yield {"Level": level.level, **found, "p-value": count.p_value}


def _tomorrow(analysis: Analysis) -> Iterator[Record]:
    """The coming measures and shares of TVaR, beside the long-run ones."""
    for level in analysis.levels:
        if (found := level.tomorrow) is None:
            continue
        rows = [(MEASURES[k], "", found.figure(k), level.measures[k]) for k in found.measures]
        for name, share in found.allocation.items():
            rows.append(("Share of TVaR", name, Figure(share), level.allocation[name]))
        ours, theirs = coming_and_usual(analysis)
        for measure, risk, figure, usual in rows:
            named = {"Level": level.level, "Measure": measure, "Risk": risk}
            yield named | with_error(ours, figure) | {theirs: usual.value}
