"""Filling the gaps of short histories from longer ones. Importing this does not import JAX.

A missing loss is its regression on the other series, plus the residual of a day that is known.
Stambaugh (1997), "Analyzing investments whose histories differ in length"; Page (2013), "How to
combine long and short return histories efficiently".
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage, optimize

FEWEST_KNOWN = 30  # rows; fewer give neither a slope nor a spread of residuals
# With this many rows for each candidate all are used, as their noise is then a twentieth of the
# residual variance. Otherwise they are chosen one by one, up to one for every few rows.
_ROWS_FOR_ALL, _ROWS_PER_CHOICE, _MOST_CHOSEN = 20, 10, 20
_MOST_CANDIDATES = 64  # series that are looked at closely, which bounds the time for a wide table
_SERIES_PER_FACTOR, _MOST_FACTORS = 5, 10  # principal components that stand beside the series
_GROWTH = 1.1  # of the complete series, after which the factors are found anew to include them
_FAR_OUT = 5.0  # standard deviations, at which values are held so that no one day sets a slope
# A series that had less than this share of its usual spread on the known rows, as under a peg, is
# no candidate: its slope would be stretched far beyond what was seen.
_LEAST_SPREAD = 0.2
_RIDGE = 1e-3  # of a variance; it keeps near twins from getting large and opposite slopes
_SPELL = 15  # rows: the standard deviation of the window over which turbulence is averaged
# The weight, in rows, of a ridge that splits the residuals' size evenly among measures of
# turbulence which the known rows cannot tell apart.
_PRIOR_ROWS = 5
_CALMEST = 0.25  # of the mean, below which no day's residual scale falls
# Multiples of these two numbers spread evenly over the unit interval, and independently.
_GOLDEN, _SILVER = (5**0.5 - 1) / 2, 2**0.5 - 1


class Fill(NamedTuple):
    """How one series was filled.

    `sources` are its regressors, the most important first. `explained` is their share of its
    variance on the known rows.
    """

    name: str
    known: int
    missing: int
    sources: tuple[str, ...]
    explained: float


class _Pool(NamedTuple):
    """What complete series have in common, with a row for each day."""

    size: int
    factors: np.ndarray  # their leading principal components
    turbulence: np.ndarray  # sizes of their moves, on the day and around it, beside a constant

    @staticmethod
    def of(series: np.ndarray) -> "_Pool":
        """The factors and the turbulence of these columns, of which there may be none."""
        rows, size = series.shape
        moves = _standardised(series[:, series.std(0) > 0])
        count, factors = min(moves.shape[1] // _SERIES_PER_FACTOR, _MOST_FACTORS), moves[:, :0]
        kinds = [moves] * bool(moves.size)
        if count:
            held = moves.clip(-_FAR_OUT, _FAR_OUT)
            axes = np.linalg.eigh(held.T @ held)[1][:, : -count - 1 : -1]
            factors = moves @ axes
            kinds.append(moves - factors @ axes.T)
        sizes = [abs(each).mean(1) for each in kinds]
        spells = [ndimage.gaussian_filter1d(each, _SPELL) for each in sizes]
        return _Pool(size, factors, np.column_stack([np.ones(rows), *sizes, *spells]))


def filled_in(
    losses: np.ndarray, names: Sequence[str], days: np.ndarray
) -> tuple[np.ndarray, list[Fill]]:
    """The losses with each NaN filled, and an account of each series that had one.

    The longer series are filled first, and then serve the shorter ones. Each needs `FEWEST_KNOWN`
    rows. `days` numbers the rows, and a day keeps its residual when others come or go.
    """
    values, is_known = losses.copy(), ~np.isnan(losses)
    is_complete, fills = is_known.all(0), {}
    pool = _Pool.of(values[:, is_complete])
    spreads = np.nanstd(losses, 0)
    scaled = np.nan_to_num(losses / np.where(spreads > 0, spreads, 1.0))
    for column in np.argsort(-is_known.sum(0), kind="stable")[is_complete.sum() :].tolist():
        if is_complete.sum() > _GROWTH * pool.size:
            pool = _Pool.of(values[:, is_complete])
        gaps = ~is_known[:, column]
        is_witness = is_known[gaps].all(0)  # observed on the missing days, and not just filled
        others = np.flatnonzero(is_complete | is_witness)
        overlap = max(is_known[~gaps][:, is_witness].sum(0), default=(~gaps).sum())
        tried = len(others) + pool.factors.shape[1]
        others = _screened(scaled, column, gaps, others, pool.factors)
        others, rows = _with_shared_rows(values, others, ~gaps, overlap / 2)
        candidates = np.hstack([pool.factors, values[:, others]])
        chosen, slopes, sizes = _regression(values[:, column], candidates, rows, pool, tried)
        line = candidates[:, chosen] @ slopes
        residuals = (values[:, column] - line)[rows]
        residuals -= residuals.mean()  # a short history's own drift is mostly noise
        scales = _scales(residuals, pool.turbulence, rows)
        drawn = (residuals / scales[rows])[_donors(days[rows], days[gaps])] * scales[gaps]
        values[gaps, column], is_complete[column] = line[gaps] + drawn, True

        labels = [f"common factor {i + 1}" for i in range(pool.factors.shape[1])]
        labels += [names[i] for i in others.tolist()]
        sources = tuple(labels[i] for i in chosen[np.argsort(-sizes)])
        variance = values[rows, column].var()
        explained = max(1 - residuals.var() / variance, 0.0) if variance else 0.0
        counts = int((~gaps).sum()), int(gaps.sum())
        fills[column] = Fill(names[column], *counts, sources, float(explained))
    return values, [fills[column] for column in sorted(fills)]


def _screened(
    scaled: np.ndarray, column: int, gaps: np.ndarray, others: np.ndarray, factors: np.ndarray
) -> np.ndarray:
    """Those of the `others` that go most with what the factors leave of a column, in order."""
    if len(others) <= _MOST_CANDIDATES:
        return others
    common, left = np.c_[np.ones(len(gaps)), factors][~gaps], np.zeros(len(gaps))
    own = scaled[~gaps, column].clip(-_FAR_OUT, _FAR_OUT)
    left[~gaps] = own - common @ np.linalg.lstsq(common, own)[0]
    return np.sort(others[np.argsort(-abs(left @ scaled)[others])[:_MOST_CANDIDATES]])


def _with_shared_rows(
    values: np.ndarray, others: np.ndarray, rows: np.ndarray, least: float
) -> tuple[np.ndarray, np.ndarray]:
    """As many of the `others` as are known together on at `least` so many `rows`, and those."""
    least, taken = max(least, FEWEST_KNOWN), []
    for other in others:
        if (shared := rows & ~np.isnan(values[:, other])).sum() >= least:
            rows = shared
            taken.append(other)
    return np.array(taken, int), rows


def _regression(
    series: np.ndarray, candidates: np.ndarray, rows: np.ndarray, pool: _Pool, tried: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The regressors of a series on some rows, their slopes, and the size of each one's part.

    The candidates begin with the pool's factors, and are the best of so many that were `tried`.
    """
    spreads, own = candidates[rows].std(0), series[rows].std()
    is_usable = (spreads > _LEAST_SPREAD * np.nanstd(candidates[~rows], 0)) & (own > 0)
    usable, count, factors = np.flatnonzero(is_usable), rows.sum(), pool.factors.shape[1]
    x = _standardised(candidates[rows][:, usable]).clip(-_FAR_OUT, _FAR_OUT)
    y = _standardised(series[rows]).clip(-_FAR_OUT, _FAR_OUT)
    if (tried - factors) * _ROWS_FOR_ALL <= count and tried == candidates.shape[1]:
        chosen = np.flatnonzero(usable >= factors)
    else:
        chosen = _forward_selection(x, y, tried, 0 if factors and is_usable[0] else None)
    x = x[:, chosen]
    slopes = np.linalg.solve(x.T @ x + _RIDGE * count * np.eye(len(chosen)), x.T @ y)
    return usable[chosen], slopes * own / spreads[usable[chosen]], abs(slopes)


def _forward_selection(x: np.ndarray, y: np.ndarray, tried: int, first: int | None) -> np.ndarray:
    """The columns of x that explain y, each the best of those left; `first` if given comes first.

    It stops when the best does no better than the best of `tried` unrelated columns would,
    which is Foster and George's risk inflation criterion. One column is always chosen.
    """
    rows, count = x.shape
    basis, chosen, unexplained = np.zeros((rows, 0)), list[int](), (x**2).sum(0)
    for _ in range(min(rows // _ROWS_PER_CHOICE, _MOST_CHOSEN, count)):
        gains = (y @ x) ** 2 / (unexplained + _RIDGE * rows)
        best = int(gains.argmax()) if chosen or first is None else first
        noise = (y @ y - gains[best]) / (rows - len(chosen) - 2)
        if chosen and gains[best] <= 2 * np.log(tried) * noise:
            break
        new = x[:, best] - basis @ (x[:, best] @ basis)
        new /= np.linalg.norm(new)
        basis, y, unexplained = np.c_[basis, new], y - (y @ new) * new, unexplained - (new @ x) ** 2
        chosen.append(best)
    return np.array(chosen, int)


def _scales(residuals: np.ndarray, turbulence: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The size to expect of a residual on each day, from its size in calm and turbulent `rows`."""
    sizes = abs(_standardised(residuals)).clip(0, _FAR_OUT)
    means, prior = turbulence[rows].mean(0), _PRIOR_ROWS**0.5 * np.eye(turbulence.shape[1])
    design, wanted = np.vstack([turbulence[rows], prior * means]), np.r_[sizes, 0 * means]
    scales = turbulence @ optimize.nnls(design, wanted)[0]
    return np.maximum(scales, _CALMEST * sizes.mean()) if sizes.any() else np.ones(len(rows))


def _donors(known: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """For each missing day, the position of the known day whose residual it takes.

    Both kinds of day have places on a circle, and a missing one takes the nearest known one. So
    two series take the same day wherever both have it, which keeps their residuals' dependence.
    """
    places = known * _GOLDEN % 1
    order = np.argsort(places)
    around = np.r_[places.max() - 1, places[order], places.min() + 1]
    borders = (around[:-1] + around[1:]) / 2
    return order[(np.searchsorted(borders, missing * _SILVER % 1) - 1) % len(known)]


def _standardised(values: np.ndarray) -> np.ndarray:
    """Each column with mean 0, and standard deviation 1 unless it is constant."""
    spreads = values.std(0)
    return (values - values.mean(0)) / np.where(spreads > 0, spreads, 1.0)
