"""Plots of observed losses, alone or beside a model of them."""

import re
from typing import Any

import jax
import numpy as np
import numpy.typing as npt
from matplotlib.axes import Axes

from jaxrisk.aggregation.law import JointLaw
from jaxrisk.copulas.base import Copula
from jaxrisk.fitting.compound import thresholds as excesses
from jaxrisk.io.messages import DataError
from jaxrisk.io.tables.parse.dates import dates_from_text
from jaxrisk.margins.base import RiskLike
from jaxrisk.measures.arguments import as_risk
from jaxrisk.numerics.labels.alignment import by_column, column_by_row, default_names, time_order
from jaxrisk.numerics.labels.arrays import check_finite, is_series, labelled
from jaxrisk.plot.axes import axes_of
from jaxrisk.report.plots import drawing
from jaxrisk.report.positions import plotting_positions

_DRAWS = 40_000  # the tail's curve ends 10 draws from the top, so at about 1 in 4,000


def qq(risk: RiskLike, losses: npt.ArrayLike, *, ax: Axes | None = None) -> Axes:
    """Observed losses against the risk's quantiles; a good fit lies along the diagonal.

    Args:
        risk: The model of the losses.
        losses: At least two finite losses, of shape (rows,). Of many, the extremes are all drawn
            and the others thinned.
        ax: The matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Example:
        ax = rk.plot.qq(margins.Exponential(), [0.3, 1.5])
        ax.lines[1].get_xdata()[-1]  # 1.386294
    """
    values = _observations("qq", losses)
    quantiles = as_risk("plot.qq", risk).ppf(plotting_positions(len(values))[1])
    return drawing.qq(axes_of(ax), np.asarray(quantiles), values)


def ranks(
    model: JointLaw | Copula,
    data: Any = None,
    pair: tuple[int, int] = (0, 1),
    *,
    ax: Axes | None = None,
) -> Axes:
    """A scatter plot of the ranks of two columns of data, over as many draws from the model.

    Ranks are scaled to (0, 1), ties are spread at random, and at most 2,500 of each are drawn.

    Args:
        model: A joint law or a copula.
        data: Finite observations of shape (rows, model.dim), or None for the model alone.
        pair: The positions of the two columns, from 0.
        ax: The matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Example:
        ax = rk.plot.ranks(copulas.Clayton(2.0), [[1, 5], [2, 7], [3, 6]])
        sorted(ax.lines[1].get_xdata())  # [0.25, 0.5, 0.75]
    """
    if not isinstance(model, JointLaw | Copula):
        raise TypeError(f"plot.ranks needs a Joint or a copula, got {type(model).__name__}")
    if len(pair) != 2 or not set(pair) <= set(range(model.dim)):
        raise ValueError(f"plot.ranks: pair must be two positions below {model.dim}, got {pair!r}")
    names = model.names if isinstance(model, JointLaw) else default_names(model.dim)
    data = by_column("plot.ranks", "data", data, model._labels)
    observed = None if data is None else _observations("ranks", data, model.dim)[:, list(pair)]
    draws = np.asarray(model.sample(jax.random.key(0), drawing.MOST_DOTS))[:, list(pair)]
    return drawing.ranks(axes_of(ax), observed, draws, [names[index] for index in pair])


def tail(risk: RiskLike, losses: npt.ArrayLike | None = None, *, ax: Axes | None = None) -> Axes:
    """The chance of exceeding each loss from the median up, on a logarithmic axis.

    Args:
        risk: The model, whose curve comes from 40,000 draws.
        losses: Finite observed losses of shape (rows,), drawn as dots, or None.
        ax: The matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Example:
        ax = rk.plot.tail(margins.Exponential(), [0.1, 0.4, 0.7, 1.2, 2.3])
        ax.lines[1].get_ydata()[-1]  # 0.1
    """
    observed = None if losses is None else _observations("tail", losses)
    draws = np.asarray(as_risk("plot.tail", risk).sample(jax.random.key(0), _DRAWS))
    return drawing.tail(axes_of(ax), draws, observed, {})


def mean_excess(
    losses: npt.ArrayLike, thresholds: npt.ArrayLike | None = None, *, ax: Axes | None = None
) -> Axes:
    """The mean excess of the losses over each threshold, with a 95% band.

    Above a threshold that suits a generalised Pareto tail, it is a line of slope xi / (1 - xi).
    The band is the normal one, which is too narrow for a tail without a variance.

    Args:
        losses: At least 6 finite losses, of shape (rows,).
        thresholds: The thresholds to draw. By default, up to 200 of the losses.
        ax: The matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: If a threshold leaves fewer than 5 losses above it.

    Example:
        ax = rk.plot.mean_excess([1, 2, 3, 4, 5, 6, 12], [1, 2])
        ax.lines[0].get_ydata()  # [4.33333, 4.0]
    """
    curve = excesses.mean_excess(losses, thresholds, "plot.mean_excess")
    return _over_thresholds(axes_of(ax), curve, "Mean excess")


def threshold_stability(
    losses: npt.ArrayLike, thresholds: npt.ArrayLike | None = None, *, ax: Axes | None = None
) -> Axes:
    """The generalised Pareto shape xi that is fitted above each threshold, with a 95% band.

    Choose the lowest threshold from which it stays level within its band. A fit that fails leaves
    a gap.

    Args:
        losses: At least 32 finite losses, of shape (rows,).
        thresholds: The thresholds to fit. By default, up to 25 of the losses from the median up.
        ax: The matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: If a threshold leaves fewer than 15 losses above it.

    Example:
        losses = margins.Pareto(2.0).ppf([(i + 0.5) / 2000 for i in range(2000)])
        shapes = rk.plot.threshold_stability(losses, [1, 2]).lines[0].get_ydata()
        shapes.round(1)  # [0.5, 0.5]
    """
    curve = excesses.threshold_stability(losses, thresholds, "plot.threshold_stability")
    return _over_thresholds(axes_of(ax), curve, "Shape xi of the tail")


def exceedances(
    losses: npt.ArrayLike, var: npt.ArrayLike, dates: Any = None, *, ax: Axes | None = None
) -> Axes:
    """Losses over time, with VaR as a line and the losses beyond it marked.

    Args:
        losses: Finite losses of shape (rows,). With an index of dates, they are put in its order.
        var: One number, or one for each loss.
        dates: One date for each loss. By default those of the losses' index, or else row numbers.
        ax: The matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Example:
        ax = rk.plot.exceedances([1, 5, 2, 3, 7], 3)
        ax.lines[2].get_ydata()  # [5.0, 7.0]
    """
    owner = "plot.exceedances"
    data = labelled(owner, "losses", losses)
    values = _observations("exceedances", data)
    var = column_by_row(owner, "var", var, data)
    if is_series(dates):
        numbered = dates.to_frame()[[]].assign(at=range(len(dates)))
        positions = column_by_row(owner, "dates", numbered, data)
        dates = dates.iloc[positions.astype(int)]
    dates = data.dates if dates is None else dates
    if np.shape(var) not in ((), values.shape):
        raise ValueError(f"{owner}: var must be 1 or {len(values)} numbers, got {np.shape(var)}")
    if dates is not None and len(dates) != len(values):
        raise ValueError(f"{owner}: {len(values)} losses need as many dates, got {len(dates)}")
    var, times = np.asarray(var, float), _as_times(dates)
    if (order := time_order(owner, data)) is not None:
        values, times = values[order], np.asarray(times)[order]
        var = var[order] if var.ndim else var
    return drawing.exceedances(axes_of(ax), values, var, times)


def _over_thresholds(ax: Axes, curve: excesses.ThresholdCurve, label: str) -> Axes:
    """The axes with an estimate against the threshold, under this label."""
    drawing.threshold_band(ax, curve)
    ax.set(xlabel="Threshold", ylabel=f"{label}, with 95% interval")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _as_times(dates: Any) -> Any:
    """Dates for matplotlib: text, periods and zoned times, which it misplaces, as datetime64."""
    if dates is None or np.asarray(dates).dtype.kind not in "OUST":
        return dates
    texts = (each.decode() if isinstance(each, bytes) else each for each in dates)
    try:
        return dates_from_text([str(getattr(each, "start_time", each)) for each in texts])
    except DataError as error:
        cause = re.split(r", see|; ", str(error))[0]
        raise ValueError(f"plot.exceedances: {cause}; write dates like 2024-01-31") from None


def _observations(owner: str, data: Any, columns: int | None = None) -> np.ndarray:
    """Finite data as an array of shape (rows,), or (rows, columns) if `columns` is given."""
    data = labelled(f"plot.{owner}", "the data", data)
    is_column = columns is None and len(data.columns or ()) == 1
    values = data.values[:, 0] if is_column else data.values
    wanted = () if columns is None else (columns,)
    if not (values.ndim and values.shape[1:] == wanted and len(values) > 1):
        shape = "(rows,)" if columns is None else f"(rows, {columns})"
        raise ValueError(f"plot.{owner}: the data must have shape {shape}, got {values.shape}")
    table = data._replace(values=values.reshape(len(values), -1))
    names = data.columns or ([data.name or "a loss"] if columns is None else default_names(columns))
    check_finite(f"plot.{owner}", "the data", table, names)
    return values
