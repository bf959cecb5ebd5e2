"""Each picture, from plain numbers onto matplotlib axes."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.ticker import FuncFormatter, MaxNLocator

from jaxrisk.report import wording
from jaxrisk.report.positions import plotting_positions
from jaxrisk.report.results import FRACTION, DependenceCase, Sensitivity, TauCurve

MODEL, DATA, MUTED, PALE = "#1f5f99", "#c8571b", "#5d6875", "#a9c3da"
MOST_BARS = 10  # more are hard to take in at a glance
_LONGEST_LABEL = 26  # characters; a longer one leaves the bars little room
_HALF_BAR = 0.36  # the thickness of each of two bars in a row, which leaves a gap between rows
MOST_DOTS = 2500  # of each colour; more would hide one another
_FEWEST_DRAWS_IN_TAIL = 10  # beyond a point of the curve; with fewer it is mostly noise


def allocation(ax: Axes, shares: Mapping[str, float], unit: str = "") -> Axes:
    """Bars of the shares of TVaR, the largest first, with the smallest ones joined in one bar."""
    ranked = sorted(shares.items(), key=lambda item: -abs(item[1]))
    if len(rest := ranked[MOST_BARS:]) > 1:
        ranked[MOST_BARS:] = [(f"{len(rest)} others", sum(share for _, share in rest))]
    _bars(ax, ranked, MODEL)
    return _finish(ax, "Contribution to TVaR", x_unit=unit)


def tornado(
    ax: Axes, entries: Sequence[Sensitivity], measure: str, step: str, unit: str = ""
) -> Axes:
    """Bars of the change in a measure as each parameter moves up and down by its step."""
    effects = [(each.label, each.step * getattr(each, measure.lower()).value) for each in entries]
    effects = [(name, effect) for name, effect in effects if abs(effect) > 0][:MOST_BARS]
    _bars(ax, effects, MODEL, label=f"Up by {step}")
    ax.barh(range(len(effects)), [-effect for _, effect in effects], 0.7, color=PALE, label="Down")
    _legend(ax)
    return _finish(ax, f"Change in {measure}", x_unit=unit)


def scenarios(ax: Axes, cases: Sequence[DependenceCase], unit: str = "") -> Axes:
    """Bars of VaR under each case of dependence. The middle one, the model's own, stands out."""
    colours = [MODEL if 2 * index + 1 == len(cases) else PALE for index in range(len(cases))]
    _bars(ax, [(case.name, case.var.value) for case in cases], colours)
    return _finish(ax, "VaR", x_unit=unit)


def stresses(ax: Axes, cases: Sequence[tuple[str, float, float]], unit: str = "") -> Axes:
    """Bars of VaR and TVaR for each (name, VaR, TVaR). Lines mark the first, which is the base."""
    names, *columns = zip(*cases, strict=True)
    _bars(ax, [(name, 0.0) for name in names], "none")
    sides = zip(("VaR", "TVaR"), columns, (PALE, MODEL), (-0.5, 0.5), strict=True)
    for label, values, colour, side in sides:
        places, is_finite = np.arange(len(names)) + side * _HALF_BAR, np.isfinite(values)
        ax.barh(places, np.where(is_finite, values, 0.0), _HALF_BAR, color=colour, label=label)
        for index in np.flatnonzero(~is_finite):
            ax.text(0, places[index], f" {wording.number(values[index])}", va="center")
        if is_finite[0]:
            ax.axvline(values[0], color=MUTED, linestyle="--" if side < 0 else ":", linewidth=1)
    ax.set_ylim(len(names) - 0.5, -0.5)
    _legend(ax)
    return _finish(ax, "Loss", x_unit=unit)


def savings(ax: Axes, covers: Sequence[tuple[str, float]], unit: str = "") -> Axes:
    """Bars of the capital that covers save, the largest first."""
    _bars(ax, sorted(covers, key=lambda cover: -np.nan_to_num(cover[1]))[:MOST_BARS], MODEL)
    return _finish(ax, "TVaR less the mean, saved", x_unit=unit)


def return_periods(
    ax: Axes, periods: Sequence[int], curves: Mapping[str, Sequence[float]], unit: str = ""
) -> Axes:
    """A curve of losses against their return periods for each name."""
    styles = zip(curves.items(), (MODEL, MUTED, DATA), (".-", ".--", ".-"), strict=False)
    for (name, losses), colour, style in styles:
        ax.plot(periods, losses, style, color=colour, label=name)
    ax.set_xscale("log")
    ax.xaxis.set_major_formatter(FuncFormatter(lambda years, _: f"{years:,.0f}"))
    ax.set_ylim(bottom=0)
    _legend(ax, ncols=2)
    return _finish(ax, "Return period in years", "Loss", y_unit=unit)


def threshold_band(ax: Axes, curve: Any) -> None:
    """Draw an estimate against the threshold, within the band of its 95% interval."""
    band: Any = {"color": PALE, "alpha": 0.6, "linewidth": 0}
    ax.fill_between(curve.thresholds, curve.low, curve.high, **band)
    ax.plot(curve.thresholds, curve.values, ".-", color=MODEL, linewidth=1, markersize=4)


def by_threshold(ax: Axes, curve: Any, label: str, chosen: float | None = None) -> Axes:
    """An estimate against the threshold, within its band, with a line at the `chosen` one."""
    threshold_band(ax, curve)
    if chosen is not None:
        ax.axvline(chosen, color=DATA, linestyle="--", linewidth=1, label="Splice threshold")
        _legend(ax)
    return _finish(ax, "Threshold", label, x_unit="")


def var_against_tau(ax: Axes, curve: TauCurve, unit: str = "") -> Axes:
    """The curve of VaR against Kendall's tau, with a dot for the model itself."""
    ax.plot(curve.taus, curve.values, ".-", color=MODEL, label=f"{curve.family} copula")
    ax.plot(*curve.own, "o", color=DATA, markersize=7, label="This model")
    _legend(ax)
    return _finish(ax, "Kendall's tau, mean over pairs", "VaR", y_unit=unit)


def frontier(ax: Axes, means: np.ndarray, tvars: np.ndarray, level: float) -> Axes:
    """The curve of TVaR against the mean loss, with a dot for its first point, of least TVaR."""
    ax.plot(means, tvars, ".-", color=MODEL, label="Efficient frontier")
    ax.plot(means[0], tvars[0], "o", color=DATA, markersize=7, label="Least TVaR")
    _legend(ax)
    return _finish(ax, "Mean loss", f"TVaR at {100 * level:.10g}%", "", "")


def qq(ax: Axes, quantiles: np.ndarray, losses: np.ndarray, unit: str = "") -> Axes:
    """A QQ plot of losses. `quantiles` are the model's at `plotting_positions(len(losses))`."""
    observed = np.sort(losses)[plotting_positions(len(losses))[0]]
    ends = [min(quantiles[0], observed[0]), max(quantiles[-1], observed[-1])]
    ax.plot(ends, ends, color=MODEL, linewidth=1)
    ax.plot(quantiles, observed, ".", color=DATA, markersize=4, rasterized=True)
    return _finish(ax, "Quantile of the model", "Observed loss", unit, unit)


def ranks(ax: Axes, data: np.ndarray | None, draws: np.ndarray, names: Sequence[str]) -> Axes:
    """A scatter plot of the ranks of two columns of data, over those of the model's draws.

    Ties are spread at random, so that an atom shows as a band.
    """
    random = np.random.default_rng(0)
    count = min(MOST_DOTS, len(draws if data is None else data))
    for points, colour, label in ((draws, MODEL, "Model"), (data, DATA, "Data")):
        if points is not None:
            order = np.lexsort((random.random(points.shape), points), axis=0)
            shown = 1 + order.argsort(0)[random.choice(len(points), min(count, len(points)), False)]
            style: Any = {"color": colour, "markersize": 3.5, "alpha": 0.55, "markeredgewidth": 0}
            ax.plot(*(shown / (len(points) + 1)).T, ".", label=label, rasterized=True, **style)
    ax.set(xlim=(0, 1), ylim=(0, 1))
    _legend(ax, markerscale=3)
    return _finish(ax, *(f"Rank of {short(name)}" for name in names))


def tail(
    ax: Axes, draws: np.ndarray, data: np.ndarray | None, marks: Mapping[str, float], unit: str = ""
) -> Axes:
    """The chance of exceeding each loss, from the median up, with a line at each mark."""
    indices, levels = plotting_positions(len(draws))
    shown = (levels >= 0.5) & (len(draws) - indices >= _FEWEST_DRAWS_IN_TAIL)
    ax.plot(np.sort(draws)[indices[shown]], 1 - levels[shown], color=MODEL, label="Model")
    if data is not None:
        indices, levels = plotting_positions(len(data))
        points = np.sort(data)[indices[levels >= 0.5]], 1 - levels[levels >= 0.5]
        ax.plot(*points, ".", color=DATA, markersize=4, label="Data")
    for (name, value), style in zip(marks.items(), ("--", ":"), strict=False):
        if np.isfinite(value):
            ax.axvline(value, color=MUTED, linestyle=style, linewidth=1, label=name)
    ax.set_yscale("log")
    ax.yaxis.set_major_formatter(FuncFormatter(lambda p, _: f"1 in {1 / p:,.0f}"))
    ax.yaxis.set_minor_formatter("")
    _legend(ax)
    return _finish(ax, "Loss", "Chance of a larger loss", x_unit=unit)


def exceedances(ax: Axes, losses: np.ndarray, var: Any, dates: Any, unit: str = "") -> Axes:
    """Losses against their dates or row numbers, with VaR as a line and those beyond it marked."""
    when = np.arange(1, len(losses) + 1) if dates is None else np.asarray(dates)
    beyond = losses > var
    ax.plot(when, losses, color=PALE, linewidth=0.5, rasterized=True)
    ax.plot(when, np.broadcast_to(var, when.shape), color=MODEL, linewidth=1, label="VaR")
    ax.plot(when[beyond], losses[beyond], ".", color=DATA, label="Beyond VaR", rasterized=True)
    if dates is not None:
        # With a narrower range of counts, some spans of time have no interval that fits.
        ax.xaxis.set_major_locator(locator := AutoDateLocator(minticks=2, maxticks=6))
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    _legend(ax)
    return _finish(ax, "Observation" if dates is None else "Date", "Loss", y_unit=unit)


def tree(ax: Axes, edges: Sequence[tuple[str, str, str]]) -> Axes:
    """A tree as an outline: the node with most edges first, and each child below its parent."""
    links: dict[str, dict[str, str]] = {}
    for first, second, caption in edges:
        links.setdefault(first, {})[second] = links.setdefault(second, {})[first] = caption
    places: dict[str, tuple[int, int]] = {}
    waiting = [(max(links, key=lambda name: len(links[name])), None)]
    while waiting:
        name, parent = waiting.pop()
        x, y = places[name] = (0 if parent is None else places[parent][0] + 1), -len(places)
        box = {"boxstyle": "round", "facecolor": "white", "edgecolor": MODEL}
        label = ax.text(x, y, short(name), ha="left", va="center", bbox=box, parse_math=False)
        if parent is not None:
            left, top = places[parent]
            ax.plot([left + 0.15, left + 0.15, x], [top, y, y], color=MODEL, linewidth=1)
            beside: Any = {"xycoords": label, "textcoords": "offset points", "va": "center"}
            ax.annotate(links[name][parent], (1, 0.5), (10, 0), fontsize=8, color=MUTED, **beside)
        waiting += [(other, name) for other in reversed(links[name]) if other not in places]  # type: ignore[misc]
    ax.set(xlim=(-0.2, 2 * max(x for x, _ in places.values()) + 2), ylim=(0.5 - len(places), 0.5))
    ax.set_axis_off()
    return ax


def short(name: str) -> str:
    """A name cut in the middle to fit a label. Its end is kept, as that tells parameters apart."""
    name, half = wording.printable(name), _LONGEST_LABEL // 2
    return name if len(name) <= _LONGEST_LABEL else f"{name[: half - 1]}…{name[-half:]}"


def _in_two_lines(name: str) -> str:
    """A name wrapped to at most two lines of a label."""
    first, *rest = textwrap.wrap(wording.printable(name), _LONGEST_LABEL) or [""]
    return f"{first}\n{short(' '.join(rest))}" if rest else first


def _bars(ax: Axes, bars: Sequence[tuple[str, float]], colour: Any, **options: Any) -> None:
    """Labelled horizontal bars from the top down. A value that is not finite is written out."""
    places = range(len(bars))
    lengths = [value if np.isfinite(value) else 0.0 for _, value in bars]
    ax.barh(places, lengths, 0.7, color=colour, **options)
    for place, (_, value) in enumerate(bars):
        if not np.isfinite(value):
            ax.text(0, place, f" {wording.number(value)}", va="center")
    ax.set_yticks(places, [_in_two_lines(name) for name, _ in bars], parse_math=False)
    ax.tick_params(axis="y", length=0)
    ax.yaxis.set_inverted(True)
    ax.axvline(0, color=MUTED, linewidth=0.8)


def _legend(ax: Axes, ncols: int = 4, **options: Any) -> None:
    """Put the legend above the axes, where it hides no data."""
    place: Any = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0}
    ax.legend(ncols=ncols, frameon=False, handlelength=1.2, columnspacing=1, **place, **options)


def _finish(
    ax: Axes, x_label: str, y_label: str = "", x_unit: str | None = None, y_unit: str | None = None
) -> Axes:
    """Label the axes and drop two sides of the frame. An axis with a unit gets ticks for losses."""
    for axis, label, unit in ((ax.xaxis, x_label, x_unit), (ax.yaxis, y_label, y_unit)):
        axis.set_label_text(label, parse_math=False)
        if unit is not None:
            axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]))
            axis.set_major_formatter(FuncFormatter(lambda x, _, unit=unit: _tick(x, unit)))
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _tick(value: float, unit: str) -> str:
    """The label of a loss on an axis, like "2.5%" or "40k"."""
    if unit == FRACTION:
        return f"{round(100 * value, 12) + 0:.8g}%"
    for size, suffix in ((1e9, "bn"), (1e6, "m"), (1e3, "k")):
        if abs(value) >= size:
            return f"{value / size:.8g}{suffix}"
    return f"{round(value, 15) + 0:.8g}"
