"""The report's pictures as SVG, ready to stand inside a page."""

import io
import itertools
import re
import warnings
from collections.abc import Callable
from typing import Any

import matplotlib.style
import numpy as np
from markupsafe import Markup
from matplotlib.figure import Figure

from jaxrisk.fitting.copulas.ranks import pseudo_observations
from jaxrisk.report import insurance_text, text
from jaxrisk.report.plots import drawing
from jaxrisk.report.results import FRACTION, Analysis, Data, Draws

_WIDTH = 4.5  # inches; narrow, so that the labels can be read on a phone
_STRESS_HEIGHT = 0.45  # inches for a pair of bars, whose label may take two lines
# More QQ plots would crowd the page. The rows only choose which pairs to show, so a sample will do.
_MOST_MARGINS, _ROWS_FOR_RANKING = 8, 20_000
_STYLE = {
    "svg.fonttype": "none",  # text stays text, in any script that the browser has
    "font.size": 10,
    "axes.edgecolor": drawing.MUTED,
    "xtick.color": drawing.MUTED,
    "ytick.color": drawing.MUTED,
    "xtick.labelcolor": "#1c2530",
    "ytick.labelcolor": "#1c2530",
    "agg.path.chunksize": 10_000,
}
_NO_METADATA = dict.fromkeys(["Creator", "Date", "Format", "Type"])


def charts_of(analysis: Analysis) -> dict[str, Any]:
    """The page's SVG pictures by name.

    "qq" is a list of (margin, picture), and "ranks" one of (the two names, picture).
    """
    level, unit, data, draws = analysis.levels[0], analysis.unit, analysis.data, analysis.draws
    var, tvar = level.measures["var"].value, level.measures["tvar"].value
    charts: dict[str, Any] = _of_the_book(analysis)
    if draws is not None:
        marks = {"VaR": var, "TVaR": tvar}
        charts["tail"] = _svg(drawing.tail, 3.1, draws.totals, data and data.totals, marks, unit)
    if len(level.allocation) > 1 and not analysis.is_history:
        shares = {name: part.value for name, part in level.allocation.items()}
        charts["allocation"] = _svg(drawing.allocation, _height(len(shares)), shares, unit)
    if moving := text.influential(level):
        labels = text.ranked_name(level), "a standard error" if analysis.is_fitted else "10%"
        height = _height(len(moving), 0.38) + 0.3
        charts["tornado"] = _svg(drawing.tornado, height, moving, *labels, unit)
    if analysis.stresses:
        cases = [(x.name, x.levels[0].var.value, x.levels[0].tvar.value) for x in analysis.stresses]
        height = 1.05 + _STRESS_HEIGHT * (len(cases) + 1)
        charts["stresses"] = _svg(drawing.stresses, height, [("Base", var, tvar), *cases], unit)
    if (dependence := analysis.dependence) is not None:
        charts["scenarios"] = _svg(drawing.scenarios, 2.8, dependence.scenarios, unit)
        charts["tau"] = _svg(drawing.var_against_tau, 2.8, dependence.curve, unit)
    if analysis.copula and (tree := analysis.copula.first_tree):
        charts["vine"] = _svg(drawing.tree, max(2.5, 0.45 * len(tree) + 1), tree)
    charts |= _of_insurance(analysis)
    if data is not None and draws is not None:
        charts["exceedances"] = exceedance_chart(data.totals, var, data.dates, unit)
        charts |= _of_the_fit(analysis, data, draws)
    return charts


def exceedance_chart(losses: np.ndarray, var: Any, dates: Any, unit: str) -> Markup:
    """The picture of losses over time, with those beyond VaR marked."""
    return _svg(drawing.exceedances, 3.1, losses, var, dates, unit)


def _of_the_book(analysis: Analysis) -> dict[str, Markup]:
    """The pictures of a book's component VaR by "group" and "position", and of its "history"."""
    level, data, unit = analysis.levels[0], analysis.data, analysis.unit
    if not (data and level.tomorrow and (book := level.tomorrow.book)):
        return {}

    def components(ax: Any, shares: dict[str, float]) -> None:
        drawing.allocation(ax, shares, unit).set_xlabel("Component VaR")

    def history(ax: Any) -> None:
        drawing.exceedances(ax, data.totals, level.measures["var"].value, data.dates, unit)
        if book.stressed:
            ax.axvspan(
                book.stressed.first, book.stressed.last, color=drawing.DATA, alpha=0.12, lw=0
            )

    charts = {"history": _svg(history, 2.8)}
    for noun, risks in (("group", book.groups), ("position", book.positions)):
        if len(shares := {each.name: each.component_var for each in risks}) > 1:
            charts[noun] = _svg(components, _height(len(shares)), shares)
    return charts


def _of_insurance(analysis: Analysis) -> dict[str, Markup]:
    """The pictures of losses by return period, of what each cover saves, and of any claims."""
    charts, unit = {}, analysis.unit
    if found := analysis.return_periods:
        losses = ([each.value for each in curve] for curve in found.curves.values())
        curves = dict(zip(insurance_text.curve_labels(analysis), losses, strict=True))
        charts["return_periods"] = _svg(drawing.return_periods, 3.6, found.periods, curves, unit)
    if covers := analysis.covers:
        saved = [(insurance_text.label(each), each.saved[0]["tvar"].value) for each in covers]
        charts["savings"] = _svg(drawing.savings, _height(len(saved), 0.38), saved, unit)
    if claims := analysis.claims:
        charts["claims"] = _svg(drawing.qq, 3.1, claims.quantiles, claims.sizes, unit)
        for name, curve in claims.curves.items():
            label = {"mean_excess": "Mean excess", "stability": "Shape of the tail"}[name]
            charts[name] = _svg(drawing.by_threshold, 3.1, curve, label, claims.splice_threshold)
    return charts


def _of_the_fit(analysis: Analysis, data: Data, draws: Draws) -> dict[str, Any]:
    """QQ plots of the largest margins, and rank plots of their most and least dependent pair."""
    names, unit = analysis.names, "" if analysis.kind == "losses" else FRACTION
    sizes = np.abs([*analysis.weights.values()]) * data.losses.std(0)
    shown = sorted(np.argsort(-sizes)[:_MOST_MARGINS].tolist())
    qq = [
        (analysis.margins[i], _svg(drawing.qq, 2.7, draws.quantiles[:, i], data.losses[:, i], unit))
        for i in shown
    ]
    ranked = np.asarray(pseudo_observations(data.losses[:_ROWS_FOR_RANKING, shown])).T
    strength = dict(zip(shown, ranked, strict=True))
    pairs = sorted(
        map(list, itertools.combinations(shown, 2)),
        key=lambda pair: -abs(np.corrcoef(strength[pair[0]], strength[pair[1]])[0, 1]),
    )
    ranks = [
        (both, _svg(drawing.ranks, 3.9, data.losses[:, pair], draws.losses[:, pair], both))
        for pair in pairs[:1] + pairs[1:][-1:]
        if (both := [names[i] for i in pair])
    ]
    return {"qq": qq, "ranks": ranks}


def _height(bars: int, each: float = 0.32) -> float:
    """The height in inches of a chart of bars, with `each` for a bar and room for the axis."""
    return 0.75 + each * min(bars, drawing.MOST_BARS + 1)


def _svg(draw: Callable[..., Any], height: float, *arguments: Any) -> Markup:
    """What `draw(axes, *arguments)` draws, as an SVG element that scales with the page."""
    style = {**_STYLE, "svg.hashsalt": "jaxrisk"}
    with matplotlib.style.context(["default", style]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=(_WIDTH, height), layout="constrained")
        draw(figure.subplots(), *arguments)
        figure.savefig(file := io.StringIO(), format="svg", dpi=160, metadata=_NO_METADATA)
    svg = file.getvalue()
    svg = re.sub(r'<g id="[^"]*"', "<g", svg[svg.index("<svg") :])  # they would repeat in a page
    view = re.search(r'viewBox="[^"]*"', svg)
    assert view is not None
    return Markup(f'<svg {view[0]} role="img"{svg[svg.index(">") :]}')
