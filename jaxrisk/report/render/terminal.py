"""An analysis as plain text."""

import textwrap

from rich.cells import cell_len

from jaxrisk.report import book_text, insurance_text, stress_text, text
from jaxrisk.report.results import Analysis, Findings
from jaxrisk.report.wording import percent, printable

_WIDTH = 96  # characters; a little within a terminal of 100 columns
_MOST_HOLDINGS = 20  # rows of a table of positions or groups; the page and the JSON have all
_BOOK_FIGURES = "var", "component_var", "incremental_var", "component_tvar", "incremental_tvar"


def as_text(analysis: Analysis) -> str:
    """Any book of positions, the model and its figures at each level, and then the remarks."""
    lines = [
        *wrapped(f"{analysis.source}: {text.data_line(analysis)}"),
        *(wrapped(book_text.holdings_line(analysis.book.holdings)) if analysis.book else ()),
        *wrapped(analysis.convention),
        f"Unit: {text.unit_of(analysis)}.",
        *(_book_lines(analysis) if analysis.book else ()),
        *(() if analysis.is_history else _model_lines(analysis)),
    ]
    return "\n".join([*lines, *_stress_lines(analysis), *closing_lines(analysis)])


def _coming_heading(analysis: Analysis) -> str:
    """The heading of the forecast's table."""
    periods = "period" if analysis.horizon == 1 else f"{analysis.horizon} periods"
    return f"The next {periods}, from the latest volatility (GJR, filtered historical simulation)"


def _book_lines(analysis: Analysis) -> list[str]:
    """The coming figures of the book, its groups and its largest positions, and its worst days."""
    assert analysis.book is not None
    lines = []
    for level in analysis.levels:
        lines += ["", _coming_heading(analysis), *aligned(text.tomorrow_table(analysis, level))]
        lines += wrapped(book_text.stressed_line(analysis, level))
        for noun in ["group"] * bool(analysis.book.holdings.groups) + ["position"]:
            table = book_text.holdings_table(level, noun, _BOOK_FIGURES, _MOST_HOLDINGS)
            lines += ["", book_text.heading(analysis, level, noun), *aligned(table)]
    lines += wrapped(
        "Components (Comp.) add up to the book's figure. An incremental figure (Incr.) is what the "
        "book's would fall by without that holding."
    )
    worst = aligned(book_text.worst_days_table(analysis))
    return [*lines, "", "The worst days in the history, for today's positions", *worst]


def _model_lines(analysis: Analysis) -> list[str]:
    """The model, its figures at each level, and what moves them."""
    title = "The long-run model" if analysis.book else "Model"
    lines = ["", title + (" (standard errors in brackets)" if analysis.is_fitted else "")]
    for part in analysis.parts:
        details = f"; {line}" if (line := text.parameters_line(part)) else ""
        lines += wrapped(f"  {part.name}: {part.family}{details}")
        if part.edges:
            lines += ["", *aligned(text.edges_table(part)), ""]
    for level in analysis.levels:
        lines += ["", *aligned(text.measures_table(analysis, level))]
        lines += [*wrapped(text.mean_line(analysis)), *wrapped(text.exceedances_line(level))]
        if level.allocation:
            lines += ["", f"Allocation of TVaR at {percent(level.level)}"]
            lines += aligned(text.allocation_table(analysis, level))
        if level.tomorrow and not analysis.book:
            lines += ["", _coming_heading(analysis), *aligned(text.tomorrow_table(analysis, level))]
        for heading, table in text.lines_tables(analysis, level).items():
            lines += ["", heading, *aligned(table)]
    lines += _insurance_lines(analysis)
    first = analysis.levels[0]
    if (table := text.sensitivities_table(analysis, first)).rows:
        step = text.step_meaning(analysis)
        lines += ["", f"Largest sensitivities at {percent(first.level)} (a step is {step})"]
        lines += aligned(table)
    if analysis.dependence is not None:
        lines += ["", f"The same margins under other dependence, at {percent(first.level)}"]
        lines += aligned(text.dependence_table(analysis))
    return lines


def _insurance_lines(analysis: Analysis) -> list[str]:
    """The losses by return period, the covers, and the capital that each saves at each level."""
    lines = []
    if analysis.return_periods:
        lines += ["", "Losses by return period (the year's total, and its largest claim)"]
        lines += aligned(insurance_text.return_periods_table(analysis))
    if analysis.covers:
        lines += ["", "Covers, in a year", *aligned(insurance_text.covers_table(analysis))]
        lines += ["", "Capital that each cover saves, while the others stay"]
        for index in range(len(analysis.levels)):
            lines += [""] * bool(index) + aligned(insurance_text.savings_table(analysis, index))
    return lines


def _stress_lines(analysis: Analysis) -> list[str]:
    """The stresses at a glance and then one by one, and the reverse stress at each level."""
    lines, indices = [], range(len(analysis.levels))
    for index in indices if len(analysis.stresses) > 1 else ():
        lines += ["", "Under stress", *aligned(stress_text.overview_table(analysis, index))]
    for stress in analysis.stresses:
        for suffix, case in (("", stress), (f", {text.ahead(analysis)}", stress.tomorrow)):
            if case is not None:
                lines += ["", *wrapped(f"Stress: {stress.name}{suffix}")]
                lines += wrapped(f"  {stress_text.description(analysis, case)}")
                for index in indices:
                    lines += ["", *aligned(stress_text.stress_table(analysis, case, index))]
    for level in analysis.levels:
        if level.reverse_stress:
            lines += ["", stress_text.reverse_heading(analysis, level)]
            lines += aligned(stress_text.reverse_table(analysis, level))
    return lines


def closing_lines(found: Findings) -> list[str]:
    """The method, the notes and the warnings, with which every command's text ends."""
    lines = ["", *wrapped(f"Method: {found.method}")]
    for label, remarks in (("Note", found.notes), ("Warning", found.warnings)):
        lines += [line for remark in remarks for line in wrapped(f"{label}: {remark}")]
    return lines


def wrapped(line: str) -> list[str]:
    """A line of prose broken to the terminal's width, with control characters escaped."""
    # Lines break neither inside "name = value (error)" nor inside a flag.
    glued = printable(line).replace(" = ", "\0=\0").replace(" (", "\0(")
    rows = textwrap.wrap(
        glued, _WIDTH, subsequent_indent="    ", break_on_hyphens=False, break_long_words=False
    )
    return [row.replace("\0", " ") for row in rows]


def aligned(table: text.TextTable) -> list[str]:
    """A table as lines, with its labels aligned to the left and its numbers to the right."""
    rows = [table.header, *table.rows]
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for row in rows:
        gaps = [" " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True)]
        numbers = [gap + cell for gap, cell in zip(gaps[1:], row[1:], strict=True)]
        lines.append("   ".join(["  " + row[0] + gaps[0], *numbers]).rstrip())
    return lines
