"""The tables and sentences that the terminal and the page share."""

import math
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

from jaxrisk.io.messages import counted
from jaxrisk.report import wording
from jaxrisk.report.results import (
    FRACTION,
    MEASURES,
    Analysis,
    Figure,
    Findings,
    Level,
    Part,
    Sensitivity,
    less_mean,
    undiversified,
)

MOST_ROWS = 10  # of sensitivities: as many as the tornado chart has bars


class TextTable(NamedTuple):
    """A table of formatted cells. The first column holds labels, and the others numbers."""

    header: list[str]
    rows: list[list[str]]


def unit_of(analysis: Analysis) -> str:
    """The unit of the figures, as a reader sees it."""
    return "percent of value" if analysis.unit == FRACTION else wording.printable(analysis.unit)


def data_line(analysis: Analysis) -> str:
    """The sentence that says how many observations there are, and where they came from."""
    if claims := analysis.claims:
        mean = wording.amount(claims.yearly_mean, analysis.unit)
        span = f"{claims.first_year} to {claims.last_year}"
        return f"{len(claims.sizes):,} claims from {span}, which came to {mean} a year."
    if analysis.events:
        return f"An event loss table of {counted(analysis.events, 'event')}."
    if (data := analysis.data) is None:
        is_net = analysis.covers and any(line.gross for line in analysis.levels[0].lines)
        return "A model file, without data." + " Figures are net of its covers." * bool(is_net)
    span = "" if data.dates is None else f", {data.dates[0]} to {data.dates[-1]}"
    return (
        f"{len(data.totals):,} observations{span}, from {data.rows_read:,} rows of "
        f"{analysis.kind} ({data.rows_dropped:,} dropped)."
    )


def measures_table(analysis: Analysis, level: Level) -> TextTable:
    """VaR, TVaR and the median of tail at one level, beside the historical figures if any."""
    unit, figures = analysis.unit, level.measures.values()
    columns = {"Model": [wording.figure(figure, unit) for figure in figures]}
    if analysis.data is not None:
        columns["Historical"] = [wording.historical(figure, unit) for figure in figures]
    if analysis.is_fitted:
        columns["95% interval"] = [wording.interval(figure, unit) for figure in figures]
    if level.capital:
        columns["Less the mean"] = [wording.figure(x, unit) for x in level.capital.values()]
    if level.capital and analysis.claims:
        columns["Its interval"] = [wording.interval(x, unit) for x in level.capital.values()]
    corner = f"Level {wording.percent(level.level)}"
    return labelled_table(corner, MEASURES.values(), columns, figures, unit)


def mean_line(analysis: Analysis) -> str:
    """The sentence that states the mean, from which capital is measured, or ""."""
    if analysis.mean is None:
        return ""
    error = analysis.levels[0].measures["var"].numerical_error
    mean = wording.amount(analysis.mean, analysis.unit, error)
    return f"The mean loss is {mean}. Capital is a measure less the mean."


def allocation_table(analysis: Analysis, level: Level) -> TextTable:
    """Each risk's weight and its share of TVaR at one level."""
    total, unit, parts = level.measures["tvar"].value, analysis.unit, level.allocation.values()
    error = max(part.numerical_error for part in parts)
    weights = analysis.weights.values()
    columns = {
        "Weight": [f"{w:,.10g}" if abs(w) >= 1e3 else f"{w:.4g}" for w in weights],
        "TVaR": [wording.figure(part, unit) for part in parts],
        "Share": [wording.share(part.value, total, error) for part in parts],
    }
    if analysis.data is not None:
        columns["Historical"] = [wording.historical(part, unit) for part in parts]
    return labelled_table("Risk", map(wording.printable, level.allocation), columns, parts, unit)


def edges_table(part: Part) -> TextTable:
    """The pair copulas of a vine, one row for each edge."""
    header, rows = part.edges
    shown = [[*map(wording.printable, row)] for row in rows]
    return TextTable([title.capitalize() for title in header], shown)


def ahead(found: Findings) -> str:
    """The time that the coming figures are for, as words that follow a comma."""
    return "tomorrow" if found.horizon == 1 else f"the next {found.horizon} periods"


def coming_and_usual(found: Findings) -> tuple[str, str]:
    """The headings of a coming figure and of the long-run one beside it."""
    if found.horizon == 1:
        return "Tomorrow", "Long run"
    return f"{found.horizon} periods", "Long run, 1 period"


def tomorrow_table(analysis: Analysis, level: Level) -> TextTable:
    """The coming measures beside the long-run ones, with the shares of TVaR unless of a book."""
    coming = level.tomorrow
    assert coming is not None
    rows = [(MEASURES[key], coming.figure(key), level.measures[key]) for key in coming.measures]
    has_shares = len(level.allocation) > 1 and not analysis.book
    for name, share in coming.allocation.items() if has_shares else ():
        label = f"{wording.printable(name)}: share of TVaR"
        rows.append((label, Figure(share), level.allocation[name]))
    labels, figures, usual = zip(*rows, strict=True)
    unit, digits = analysis.unit, 4 if analysis.book else 3
    ours, theirs = coming_and_usual(analysis)
    columns = {
        ours: [wording.amount(x.value, unit, x.numerical_error, digits) for x in figures],
        theirs: [wording.figure(x, unit) for x in usual],
    }
    if any(coming.errors.values()):  # which the shares lack
        errors = [wording.amount(error, unit, digits=1) for error in coming.errors.values()]
        columns["Num. error"] = errors + [""] * (len(rows) - len(errors))
    return labelled_table(f"Level {wording.percent(level.level)}", labels, columns, (), unit)


def lines_tables(analysis: Analysis, level: Level) -> dict[str, TextTable]:
    """The tables of capital by line, by their headings: net, and gross if there is reinsurance."""
    paths = [line.path for line in level.lines]
    error, unit = level.measures["tvar"].numerical_error, analysis.unit

    def table(capitals: list[Any]) -> TextTable:
        rows = []
        for path, each, alone in zip(paths, capitals, undiversified(paths, capitals), strict=True):
            name = wording.printable(" / ".join(path))
            figures = each.mean, each.var, each.tvar, each.share, each.capital
            amounts = [wording.amount(x, unit, error) for x in figures]
            saved = "n/a" if each.is_covered else wording.share(alone - each.share, alone, error)
            rows.append([name or "Total", *amounts, saved])
        header = ["Mean", "Own VaR", "Own TVaR", "Share of TVaR", "Less mean", "Diversification"]
        return TextTable(["Line", *header], rows)

    at, net = f"at {wording.percent(level.level)}", [line.net for line in level.lines]
    if not net or level.lines[0].gross is None:
        return {f"Capital by line {at}": table(net)} if net else {}
    if len(net) == 1:  # one risk has no shares
        sides = {"Net": net[0], "Gross": level.lines[0].gross}
        cells = {
            k: (x.mean, x.var, x.tvar, less_mean(x.var, x.mean), x.capital)
            for k, x in sides.items()
        }
        rows = [[k, *(wording.amount(x, unit, error) for x in row)] for k, row in cells.items()]
        header = ["Loss", "Mean", "VaR", "TVaR", "VaR less mean", "TVaR less mean"]
        return {f"Net and gross {at}": TextTable(header, rows)}
    gross = table([line.gross for line in level.lines])
    return {
        f"Capital by line {at}, net of reinsurance": table(net),
        f"Capital by line {at}, gross": gross,
    }


def labelled_table(
    corner: str,
    labels: Iterable[str],
    columns: dict[str, list[str]],
    figures: Collection[Figure],
    unit: str,
) -> TextTable:
    """A table from labels and named columns, with a column of numerical errors if there are any."""
    if any(errors := [figure.numerical_error for figure in figures]):
        columns["Num. error"] = [wording.amount(error, unit, digits=1) for error in errors]
    rows = [list(row) for row in zip(labels, *columns.values(), strict=True)]
    return TextTable([corner, *columns], rows)


def sensitivities_table(analysis: Analysis, level: Level) -> TextTable:
    """The most influential parameters: the derivatives in each, its step and the step's effect."""
    rows, unit = [], analysis.unit
    for entry in influential(level)[:MOST_ROWS]:
        step, ranked = entry.step, getattr(entry, ranked_by(level))
        both = [wording.number(d.value, d.numerical_error, 3) for d in (entry.var, entry.tvar)]
        effect = wording.amount(step * ranked.value, unit, step * ranked.numerical_error, digits=2)
        rows.append([wording.printable(entry.label), *both, wording.number(step, digits=2), effect])
    header = ["Assumption", "Slope of VaR", "Slope of TVaR", "Step"]
    return TextTable([*header, f"Effect on {ranked_name(level)}"], rows)


def influential(level: Level) -> list[Sensitivity]:
    """The parameters whose step has a known effect, the largest first."""
    measure = ranked_by(level)
    return [s for s in level.sensitivities if abs(s.step * getattr(s, measure).value) > 0]


def ranked_by(level: Level) -> str:
    """The measure whose sensitivities are ranked: TVaR, unless it is infinite."""
    return "tvar" if math.isfinite(level.measures["tvar"].value) else "var"


def ranked_name(level: Level) -> str:
    """The name of the `ranked_by` measure, as a reader sees it."""
    return MEASURES[ranked_by(level)]


def step_meaning(analysis: Analysis) -> str:
    """The phrase that says how far a step moves a parameter."""
    return "one standard error" if analysis.is_fitted else "10% of its value"


def parameters_table(part: Part) -> TextTable:
    """The parameters of a copula or margin, with standard errors in brackets."""
    rows = [(label, *part.parameters[name]) for name, label in part.labels.items()]
    shown = [
        [name, f"{wording.number(value, error / 60, 4)} ({wording.number(error, digits=2)})"]
        if error > 0
        else [name, f"{value:.6g}"]
        for name, value, error in rows
    ]
    return TextTable(["Parameter", "Value"], shown)


def parameters_line(part: Part, most: int = 12) -> str:
    """The first `most` parameters in one line, like "skew = 0.19 (0.04), location = 0"."""
    rows = parameters_table(part).rows
    shown, rest = ", ".join(map(" = ".join, rows[:most])), len(rows) - most
    return wording.printable(shown + (f" and {rest:,} more" if rest > 0 else ""))


def dependence_table(analysis: Analysis) -> TextTable:
    """VaR and TVaR of the same margins under each case of dependence."""
    assert analysis.dependence is not None
    rows = [
        [case.name, *(wording.figure(figure, analysis.unit) for figure in (case.var, case.tvar))]
        for case in analysis.dependence.scenarios
    ]
    return TextTable(["Dependence", "VaR", "TVaR"], rows)


def exceedances_line(level: Level) -> str:
    """The sentence that compares the exceedances of VaR with their expected number, or ""."""
    if (count := level.exceedances) is None:
        return ""
    return (
        f"Observations beyond VaR at {wording.percent(level.level)}: {count.observed:,}, against "
        f"{count.expected:,.1f} expected (p = {count.p_value:.2g})."
    )
