"""How forecasts of a portfolio would have done."""

from warnings import catch_warnings

import numpy as np

from jaxrisk.io.tables.notes import in_words
from jaxrisk.markets.backtesting import backtest
from jaxrisk.markets.forecasts.rolling import rolling_forecast
from jaxrisk.report.compute.episodes import YEAR, filled_of, is_compounded
from jaxrisk.report.compute.subject import Portfolio
from jaxrisk.report.results import Comparison, Trial
from jaxrisk.report.wording import percent


def compare_forecasts(
    portfolio: Portfolio, source: str, window: int, refit: int, horizon: int = 1
) -> Comparison:
    """Backtests of the rolling GJR forecast and of plain historical simulation, by level.

    Over a `horizon` of several rows, the periods that are tested do not overlap.
    """
    table, levels = portfolio.table, portfolio.levels
    arguments = table, portfolio.weights, levels, window, refit
    periods: dict = {"horizon": horizon, "step": horizon}
    periods["compound"] = is_compounded(table, horizon)
    runs = {"forecast": rolling_forecast(*arguments, progress=False, **periods)}
    with catch_warnings(action="ignore", category=UserWarning):  # which would name the same rows
        runs["historical"] = rolling_forecast(*arguments, volatility=None, **periods)
    losses = runs["forecast"].losses
    notes, warnings = map(list, in_words(table._remarks, for_command=True))
    notes = [*portfolio.notes, *notes, *(f"{note}." for note in runs["forecast"].notes)]
    trials: dict[float, dict[str, Trial]] = {level: {} for level in levels}
    for name, run in runs.items():
        for level, var, tvar in zip(levels, run.var.T, run.tvar.T, strict=True):
            test = backtest(losses, var, level, tvar)
            recent = backtest(losses[-YEAR:], var[-YEAR:], level)
            trials[level][name] = Trial(var, tvar, test, recent)
            notes += [f"{name.capitalize()} at {percent(level)}: {note}." for note in test.notes]
    if table.filled is not None and (tested := table.filled[window:].any(1)).any():
        notes.append(
            f"In {tested.sum():,} of the rows that were tested some return is filled, with "
            "hindsight, so their losses are partly modelled."
        )
    method = (
        f"Each forecast uses the {window:,} rows before it, scaled to the latest volatility by a "
        f"GJR model with t innovations that is fitted every {refit:,} rows. Plain history uses the "
        "same rows as they are."
    )
    if horizon > 1:
        method += (
            f" A forecast covers {horizon} rows, along simulated paths or over each run of past "
            "rows, and the periods that are tested do not overlap."
        )
    weights = dict(zip(table.names, portfolio.weights.tolist(), strict=True))
    rows = len(table) - horizon * np.arange(len(losses))[::-1]
    dates = None if table.dates is None else table.dates[rows - 1]
    described = source, portfolio.convention, portfolio.unit, method, weights
    remarks: dict = {"notes": notes, "warnings": [*portfolio.warnings, *warnings]}
    remarks |= {"horizon": horizon, "filled": filled_of(table)}
    return Comparison(*described, losses, dates, trials, rows, **remarks)
