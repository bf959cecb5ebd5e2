"""Forecasts for each row from the rows before it."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jaxrisk.copulas.base import checked_count
from jaxrisk.fitting.copulas.fit import fit_copula
from jaxrisk.fitting.data import as_numbers, check_rows
from jaxrisk.fitting.result import Fit
from jaxrisk.fitting.selection import attempt
from jaxrisk.fitting.volatility.filtering import FREAK, Filtered
from jaxrisk.fitting.volatility.findings import Findings, tail_size
from jaxrisk.fitting.volatility.fit import FEWEST_ROWS
from jaxrisk.fitting.volatility.stale import Stale
from jaxrisk.markets.forecasts.recipe import Recipe, checked_series
from jaxrisk.markets.forecasts.refits import refits, trades_enough
from jaxrisk.measures.arguments import as_level, warn_of_a_low_level
from jaxrisk.measures.historical import over_periods, var_and_tvar_of_rows
from jaxrisk.numerics.labels.alignment import by_risk
from jaxrisk.numerics.precision import tiny
from jaxrisk.numerics.text import WithNotes, data_frame
from jaxrisk.volatility.models import GJR
from jaxrisk.volatility.recursion import Terms

_OWNER = "rolling_forecast"
_PATHS = 2**14  # fewer than for a single forecast, since they are run again for every day
_DAYS_AT_ONCE = 256  # whose scenarios are held together, which bounds the memory


@dataclasses.dataclass(frozen=True)
class RollingForecast(WithNotes):
    """The result of `rolling_forecast`.

    Attributes:
        losses: The portfolio's losses after the first window.
        var, tvar: The forecasts made before each loss. Several levels add a last axis.
        level: The level or levels, as given.
        notes: How many refits failed or met a boundary, and which rows make a forecast unreliable.
    """

    losses: np.ndarray
    var: np.ndarray
    tvar: np.ndarray
    level: Any
    notes: tuple[str, ...] = ()

    def to_pandas(self) -> Any:
        """A DataFrame with each loss, and the columns "var 0.99" and "tvar 0.99" for each level."""
        names = [f"{name} {level:g}" for name in ("var", "tvar") for level in np.ravel(self.level)]
        columns = [x.reshape(len(self.losses), -1) for x in (self.losses, self.var, self.tvar)]
        rows = ([index, *row] for index, row in enumerate(np.hstack(columns)))
        return data_frame(["row", "loss", *names], rows)


def rolling_forecast(
    losses: Any,
    weights: Any,
    level: Any,
    window: int = 1000,
    refit: int = 25,
    *,
    volatility: Any = GJR,
    progress: bool | None = None,
    step: int = 1,
    **options: Any,
) -> RollingForecast:
    """VaR and TVaR of `losses @ weights` for each row, from the `window` rows before it alone.

    Args:
        losses: A column for each series, oldest row first. Dated rows are put in order.
        weights: One for each series. Labelled ones are matched with the columns.
        level: A confidence level such as 0.99, or several.
        window: The number of rows behind each forecast, at least 30.
        refit: Models are fitted every this many rows, and their variances follow each row in
            between. A refit that fails keeps the last good parameters.
        volatility: As in `forecast`; None gives plain historical simulation.
        progress: Whether to show a bar; by default only on a terminal.
        step: Only every this many rows is forecast, counting back from the last that can be. With
            the `horizon` as the step, the losses do not overlap.
        **options: The other keywords of `forecast`. Plain historical simulation takes `horizon`
            and `compound`, and then uses each run of that many rows in the window.

    Returns:
        A result with the portfolio's `losses` after the first window, the `var` and `tvar` made
        before each, and `notes`. Several levels add a last axis to the forecasts.

    Example:
        losses = np.arange(50.0)[:, None]
        rk.rolling_forecast(losses, [1], 0.9, window=40, volatility=None).var[0]  # 35.0
    """
    window = checked_count(_OWNER, "window", window, FEWEST_ROWS)
    refit, step = checked_count(_OWNER, "refit", refit, 1), checked_count(_OWNER, "step", step, 1)
    data, names, remarks = checked_series(_OWNER, losses, window + 1, f"a window of {window}")
    values, weights = data.values, _checked_weights(weights, names)
    levels = np.asarray(as_level(_OWNER, level).p, float)
    warn_of_a_low_level(_OWNER, levels)
    recipe = Recipe.of(_OWNER, names, GJR if volatility is None else volatility, **options)
    recipe.check_units(_OWNER, values, names)
    horizon, notes = recipe.horizon, list[str]()
    purpose = f"a window of {window} and a horizon of {horizon}"
    check_rows(_OWNER, len(values), window + horizon, purpose)
    if volatility is None and (others := [k for k in options if k not in ("horizon", "compound")]):
        raise ValueError(f"{_OWNER}: plain historical simulation takes no {others[0]}")
    is_simulated = volatility is not None and (horizon > 1 or recipe.residuals == "copula")
    if not is_simulated and (window - horizon + 1) * (1 - levels.max()) < 1 - 1e-6:
        raise ValueError(
            f"{_OWNER}: a window of {window} has no row beyond the level {levels.max():g}"
        )
    totals = over_periods(values, horizon, recipe.compound) @ weights
    days = len(totals) - window
    is_wanted = np.arange(days)[::-1] % step == 0
    findings = Findings(data, names, Stale.of(values))
    if volatility is not None:
        runs = _runs(recipe, findings, window, min(refit, days), days, notes, progress)
        scenarios = _scenarios(recipe, runs, weights, findings, is_wanted, notes)
    else:
        windows = sliding_window_view(totals, window - horizon + 1)[
            is_wanted.argmax() : days : step
        ]
        scenarios = iter(np.array_split(windows, 1 + len(windows) // _DAYS_AT_ONCE))
    found = [var_and_tvar_of_rows(rows, levels) for rows in scenarios if len(rows)]
    var, tvar = np.concatenate(found, 1)
    if horizon > step:
        notes.append(f"the losses overlap, so test only every {-(-horizon // step)}th row")
    notes += [*remarks, *findings.notes(_OWNER, is_filtered=volatility is not None)]
    return RollingForecast(totals[window:][is_wanted], var, tvar, level, tuple(notes))


def _checked_weights(weights: Any, names: tuple[str, ...]) -> np.ndarray:
    """The portfolio's weights in the order of the columns: finite, and not all zero."""
    count = len(names)
    weights = by_risk(_OWNER, "weights", weights, names if count > 1 else None)
    weights = np.atleast_1d(as_numbers(_OWNER, "weights", weights))
    if weights.shape != (count,) or not np.isfinite(weights).all() or not weights.any():
        raise ValueError(
            f"{_OWNER}: weights must be {count} finite numbers, not all 0, got {weights}"
        )
    return weights


class _Run(NamedTuple):
    """The forecasts from one refit to the next. `laws()` gives the series' innovations."""

    first: int
    days: int
    rows: Filtered
    laws: Callable[[], list[Any]]


def _runs(
    recipe: Recipe,
    findings: Findings,
    window: int,
    refit: int,
    days: int,
    notes: list[str],
    progress: bool | None,
) -> Iterator[_Run]:
    """The filtered rows from each refit to the next.

    A series that hardly traded in a window gets a constant variance, which is plain history.
    """
    values, starts = findings.data.values, range(0, days, refit)
    padded = np.pad(values, ((0, refit), (0, 0)))
    models = refits(recipe, values, window, starts, notes, progress)
    for first, (terms, laws) in zip(starts, models, strict=True):
        rows, count = padded[first : first + window + refit - 1], min(refit, days - first)
        stale = Stale.of(rows, window)
        if (is_plain := ~trades_enough(stale.first(window))).any():
            past = rows[:window]
            constant = Terms(past.mean(0), past.var(0) + tiny() ** 0.25, 0, 0, 0)
            pairs = zip(constant, terms, strict=True)
            terms = Terms(*(np.where(is_plain, a, b).astype(b.dtype) for a, b in pairs))
            stale = Stale(*(flags & ~is_plain for flags in stale))
            findings.unfiltered[first + window :][:count] = is_plain
        filtered = Filtered.of(rows, window, terms, stale, recipe.from_sample(), len(starts))
        yield _Run(first, count, filtered, laws)


def _scenarios(
    recipe: Recipe,
    runs: Iterator[_Run],
    weights: np.ndarray,
    findings: Findings,
    is_wanted: np.ndarray,
    notes: list[str],
) -> Iterator[np.ndarray]:
    """The portfolio's scenarios, a row for each day that is wanted."""
    dependence, kept, fits, repeats = None, 0, 0, int(is_wanted.sum())
    for first, count, run, laws in runs:
        if recipe.residuals == "historical":
            findings.check(first, count, run, None)
        if recipe.residuals == "historical" and recipe.horizon == 1:
            yield from _of_one_period(run, weights, is_wanted[first:][:count])
            continue
        if recipe.residuals == "copula" and len(weights) > 1:
            past = np.nan_to_num(run.residuals[: run.window])
            last, dependence = dependence, _next_dependence(recipe, dependence, past)
            kept, fits = kept + (dependence is last), fits + 1
        paths = recipe.paths(run, laws(), dependence and dependence.model, _PATHS)
        if recipe.residuals == "copula":
            findings.check(first, count, run, tail_size(np.asarray(paths.rows)[paths.picks[0]]))
        for day in np.flatnonzero(is_wanted[first:][:count]).tolist():
            yield (np.asarray(recipe.total_loss(run, paths, day, repeats)) @ weights)[None]
    notes += [f"{kept} of {fits} fits of the copula failed, and kept the last"] * bool(kept)


def _of_one_period(
    run: Filtered, weights: np.ndarray, is_wanted: np.ndarray
) -> Iterator[np.ndarray]:
    """The portfolio's historical scenarios for one period ahead, in blocks of days.

    One product serves all the series that trade daily and have no freak residual.
    """
    days = len(is_wanted)
    is_odd = (run.worst_residuals[days - 1] > FREAK) | np.isnan(run.residuals).any(0)
    windows = sliding_window_view(np.where(is_odd, 0.0, run.residuals), run.window, 0)
    exposures, mean = run.sigmas * weights, run.terms.mu @ (weights * ~is_odd)
    for first in range(0, days, _DAYS_AT_ONCE):
        own = slice(first, min(first + _DAYS_AT_ONCE, days))
        totals = (exposures[own, None] @ windows[own])[:, 0] + mean
        if is_odd.any():
            totals += [run.next_losses(day, is_odd) @ weights[is_odd] for day in range(days)[own]]
        yield totals[is_wanted[own]]


def _next_dependence(recipe: Recipe, last: Fit | None, residuals: np.ndarray) -> Fit:
    """The copula's fit to a window's residuals, or the `last` good one if that fails.

    The first window chooses the family.
    """
    if last is None:
        return fit_copula(recipe.copula, residuals)
    again = attempt(last.family, last._known_source().refit, residuals, np.ones(len(residuals)))
    return again if isinstance(again, Fit) else last
