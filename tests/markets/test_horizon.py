"""Forecasts over several periods, with losses compounded along each path."""

import itertools

import numpy as np
import pytest

import jaxrisk as rk

RANDOM = np.random.default_rng(5)
LOSSES = 0.04 * RANDOM.standard_t(6, (60, 2)) @ [[1.0, 0.5], [0.0, 0.8]]
MODEL = rk.volatility.GJR(0.001, 2e-4, 0.05, 0.1, 0.8)
WEIGHTS = np.array([3.0, -1.0])


def every_path(losses, horizon):
    """The compounded losses along every sequence of past residuals, by plain loops."""
    sigma = np.transpose([MODEL.sigma(column) for column in losses.T])
    residuals = (losses - 0.001) / sigma[:-1]
    picks = np.array(list(itertools.product(range(len(losses)), repeat=horizon))).T
    variance, value = sigma[-1] ** 2, 1.0
    for rows in picks:
        shock = np.sqrt(variance) * residuals[rows]
        value = value * (1 - 0.001 - shock)
        variance = 2e-4 + (0.05 + 0.1 * (shock > 0)) * shock**2 + 0.8 * variance
    return 1 - value


def tvar(totals, level):
    return np.sort(totals)[round(level * len(totals)) :].mean()


def test_the_law_is_that_of_every_path():
    exact = tvar(every_path(LOSSES, 3) @ WEIGHTS, 0.95)
    found, added = (
        rk.tvar(rk.Sum(rk.forecast(LOSSES, MODEL, horizon=3, compound=x).model, WEIGHTS), 0.95)
        for x in (True, False)
    )
    assert found == pytest.approx(exact, rel=0.004)
    assert added != pytest.approx(exact, rel=0.02)


def test_no_path_loses_more_than_all():
    wild = rk.volatility.GARCH(0.0, 0.05, 0.3, 0.7, rk.margins.StudentT(3))
    with pytest.warns(UserWarning, match="times any move"):
        paths = rk.forecast(LOSSES[:, 0], wild, "copula", 5, compound=True).model.table
    assert paths.max() == 1


def test_losses_in_percent_are_not_compounded():
    with pytest.raises(ValueError, match=r"compound needs losses as fractions.*has one of 1\d"):
        rk.forecast(100 * LOSSES, horizon=2, compound=True)


def test_rolling_forecasts_at_a_step_are_those_of_each_window():
    options = {"volatility": MODEL, "horizon": 2, "compound": True, "step": 7}
    run = rk.rolling_forecast(LOSSES, WEIGHTS, 0.9, window=40, refit=1, **options)
    starts = [44, 51, 58]
    held = [(1 - (1 - LOSSES[i]) * (1 - LOSSES[i + 1])) @ WEIGHTS for i in starts]
    np.testing.assert_allclose(run.losses, held)
    exact = [tvar(every_path(LOSSES[i - 40 : i], 2) @ WEIGHTS, 0.9) for i in starts]
    np.testing.assert_allclose(run.tvar, exact, rtol=0.02)
    assert not run.notes


def test_plain_history_takes_each_run_of_rows_in_the_window():
    options = {"volatility": None, "horizon": 2, "compound": True, "step": 7}
    run = rk.rolling_forecast(LOSSES, WEIGHTS, 0.9, window=41, **options)
    pairs = (1 - (1 - LOSSES[:-1]) * (1 - LOSSES[1:])) @ WEIGHTS
    np.testing.assert_allclose(run.tvar, [tvar(pairs[i - 41 : i - 1], 0.9) for i in (44, 51, 58)])


@pytest.mark.parametrize("volatility", [MODEL, None])
def test_a_step_picks_from_the_daily_forecasts(volatility):
    daily, some = (
        rk.rolling_forecast(LOSSES, WEIGHTS, 0.9, 30, 4, volatility=volatility, step=step)
        for step in (1, 9)
    )
    np.testing.assert_array_equal(some.var, daily.var[2::9])
    np.testing.assert_array_equal(some.losses, LOSSES[32::9] @ WEIGHTS)
