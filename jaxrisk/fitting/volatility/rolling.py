"""Forecasts for each row from the rows before it."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array
from numpy.lib.stride_tricks import sliding_window_view

from jaxrisk.copulas.base import checked_count
from jaxrisk.fitting.copulas.fit import fit_copula
from jaxrisk.fitting.data import as_numbers
from jaxrisk.fitting.inference.resampling import stacked, with_progress
from jaxrisk.fitting.result import Fit
from jaxrisk.fitting.selection import attempt
from jaxrisk.fitting.volatility.batch import maximise_each
from jaxrisk.fitting.volatility.fit import FEWEST_ROWS, at_bounds, model_at
from jaxrisk.fitting.volatility.forecast import Recipe, checked_series, terms_of, total_loss
from jaxrisk.fitting.volatility.likelihood import Search
from jaxrisk.measures.arguments import as_level
from jaxrisk.measures.historical import var_and_tvar_of_rows
from jaxrisk.numerics.execution.policy import Program
from jaxrisk.numerics.text import data_frame, notebook_table
from jaxrisk.volatility.models import GJR
from jaxrisk.volatility.recursion import Terms, backcast

_OWNER = "rolling_forecast"
_VALUES_AT_ONCE, _PATHS, _DAYS_AT_ONCE = 2**18, 2**14, 256


@dataclasses.dataclass(frozen=True)
class RollingForecast:
    """The portfolio's `losses` after the first window, and the `var` and `tvar` made before each.

    Several levels add a last axis. `notes` count the refits that failed or met a boundary.
    """

    losses: np.ndarray
    var: np.ndarray
    tvar: np.ndarray
    level: Any
    notes: tuple[str, ...] = ()

    def to_pandas(self) -> Any:
        """A DataFrame with each loss, and the columns "var 0.99" and "tvar 0.99" for each level."""
        names = [f"{name} {level:g}" for name in ("var", "tvar") for level in np.ravel(self.level)]
        columns = [
            each.reshape(len(self.losses), -1) for each in (self.losses, self.var, self.tvar)
        ]
        rows = ([index, *row] for index, row in enumerate(np.hstack(columns)))
        return data_frame(["row", "loss", *names], rows)

    _repr_html_ = notebook_table


def rolling_forecast(
    losses: Any,
    weights: Any,
    level: Any,
    window: int = 1000,
    refit: int = 25,
    *,
    volatility: Any = GJR,
    progress: bool | None = None,
    **options: Any,
) -> RollingForecast:
    """VaR and TVaR of `losses @ weights` for each row, from the `window` rows before it alone.

    Models are fitted every `refit` rows, and their variances follow each row in between. A refit
    that fails keeps the last good parameters. `volatility` and the other keywords are those of
    `forecast`; `volatility=None` gives plain historical simulation.

    Example:
        losses = np.arange(50.0)[:, None]
        rk.rolling_forecast(losses, [1], 0.9, window=40, volatility=None).var[0]  # 35.0
    """
    window = checked_count(_OWNER, "window", window, FEWEST_ROWS)
    refit = checked_count(_OWNER, "refit", refit, 1)
    values, names = checked_series(_OWNER, losses, window + 1, f"a window of {window}")
    weights, levels = (
        _checked_weights(weights, len(names)),
        np.asarray(as_level(_OWNER, level).p, float),
    )
    recipe = Recipe.of(_OWNER, len(names), GJR if volatility is None else volatility, **options)
    horizon, totals, notes = recipe.horizon, values @ weights, list[str]()
    checked_series(
        _OWNER, values, window + horizon, f"a window of {window} and a horizon of {horizon}"
    )
    if recipe.residuals == "historical" and horizon == 1 and window * (1 - levels.max()) < 1 - 1e-6:
        raise ValueError(
            f"{_OWNER}: a window of {window} has no row beyond the level {levels.max():g}"
        )
    days = len(values) - window - horizon + 1
    if volatility is not None:
        scenarios = _filtered(
            recipe, values, weights, window, min(refit, days), days, notes, progress
        )
    elif options:
        raise ValueError(f"{_OWNER}: plain historical simulation takes no {next(iter(options))}")
    else:
        scenarios = iter(
            np.array_split(sliding_window_view(totals[:-1], window), 1 + days // _DAYS_AT_ONCE)
        )
    var, tvar = np.concatenate([var_and_tvar_of_rows(rows, levels) for rows in scenarios], 1)
    if horizon > 1:
        notes.append(f"the losses overlap, so test only every {horizon}th row")
    realised = sliding_window_view(totals[window:], horizon).sum(1)
    return RollingForecast(realised, var, tvar, level, tuple(notes))


def _checked_weights(weights: Any, count: int) -> np.ndarray:
    weights = np.atleast_1d(as_numbers(_OWNER, "weights", weights))
    if weights.shape != (count,) or not np.isfinite(weights).all() or not weights.any():
        raise ValueError(
            f"{_OWNER}: weights must be {count} finite numbers, not all 0, got {weights}"
        )
    return weights


def _filtered(
    recipe: Recipe,
    values: np.ndarray,
    weights: np.ndarray,
    window: int,
    refit: int,
    days: int,
    notes: list[str],
    progress: bool | None,
) -> Iterator[np.ndarray]:
    """The portfolio's scenarios, a row for each day."""
    starts, dependence, kept = range(0, days, refit), None, 0
    padded = np.pad(values, ((0, refit), (0, 0)))
    for first, (terms, laws) in zip(
        starts, _refits(recipe, values, window, starts, notes, progress), strict=True
    ):
        rows, count = padded[first : first + window + refit - 1], min(refit, days - first)
        variances = np.asarray(
            _variances(terms, rows, backcast(rows[:window]), repeats=len(starts))
        )
        past, coming = (rows - terms.mu) / np.sqrt(variances[:-1]), variances[window:][:count]
        if recipe.residuals == "historical" and recipe.horizon == 1:
            windows, exposures = sliding_window_view(past, window, 0), np.sqrt(coming) * weights
            for day in range(0, count, _DAYS_AT_ONCE):
                own = slice(day, min(day + _DAYS_AT_ONCE, count))
                yield (exposures[own, None] @ windows[own])[:, 0] + terms.mu @ weights
            continue
        if recipe.residuals == "copula" and len(weights) > 1:
            last, dependence = dependence, _next_dependence(recipe, dependence, past[:window])
            kept += dependence is last
        paths = recipe.paths(past[:window], laws(), dependence and dependence.model, _PATHS)
        for variance in coming:
            yield (np.asarray(total_loss(terms, variance, paths, repeats=days)) @ weights)[None]
    notes += [f"{kept} of {len(starts)} fits of the copula failed, and kept the last"] * bool(kept)


_variances = Program(Terms.variances)


def _next_dependence(recipe: Recipe, last: Fit | None, residuals: np.ndarray) -> Fit:
    """The first window chooses the family, and a refit that fails keeps the last good one."""
    if last is None:
        return fit_copula(recipe.copula, residuals)
    again = attempt(last.family, last._known_source().refit, residuals, np.ones(len(residuals)))
    return again if isinstance(again, Fit) else last


def _refits(
    recipe: Recipe,
    values: np.ndarray,
    window: int,
    starts: range,
    notes: list[str],
    progress: bool | None,
) -> Iterator[tuple[Terms, Any]]:
    """For each window, the terms of all the series, and a function that gives their innovations."""
    if not recipe.is_fitted:
        terms = stacked([terms_of(model) for model in recipe.volatility])
        laws = [model.innovations for model in recipe.volatility]
        yield from [(terms, lambda: laws)] * len(starts)
        return
    search, count = recipe.volatility, values.shape[1]
    windows, size = (
        sliding_window_view(values, window, 0),
        max(1, _VALUES_AT_ONCE // (window * count)),
    )
    z, scale = np.tile(search.starts[0], (count, 1)), values[:window].std(0)
    failed = stuck = 0
    for group in with_progress(range(0, len(starts), size), "Forecasting", progress):
        lanes = windows[starts[group : group + size]].reshape(-1, window)
        varies = np.ptp(lanes, axis=1) > 0
        scales = np.where(varies, lanes.std(1), 1.0)
        found = maximise_each(search, lanes / scales[:, None], every_start=False)
        good = found.converged & varies
        failed, stuck = (
            failed + (~good).sum(),
            stuck + (good & at_bounds(search, found.z).any(1)).sum(),
        )
        for own in np.arange(len(lanes)).reshape(-1, count):
            z, scale = (
                np.where(good[own, None], found.z[own], z),
                np.where(good[own], scales[own], scale),
            )
            terms = jax.tree.map(np.asarray, _terms(search, z, scale))
            yield terms, lambda z=z: [model_at(search, each, 1.0).innovations for each in z]
    total = len(starts) * count
    notes += [f"{failed} of {total} fits failed, and kept the last good parameters"] * bool(failed)
    notes += [f"{stuck} of {total} fits have a parameter on a boundary"] * bool(stuck)


@functools.partial(Program, static=1)
def _terms(search: Search, z: Array, scale: Array) -> Terms:
    return search.terms(z.T, scale)
