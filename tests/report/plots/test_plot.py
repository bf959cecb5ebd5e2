import dataclasses

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from pytest import approx

import jaxrisk as rk
from jaxrisk import copulas, margins


@pytest.fixture
def ax():
    return Figure().subplots()


def test_exact_quantiles_lie_on_the_diagonal(ax):
    losses = -np.log((np.arange(5000) + 0.5) / 5000)
    x, y = rk.plot.qq(margins.Exponential(), losses, ax=ax).lines[1].get_data()
    assert x == approx(y)
    assert y.max() == losses.max()


def test_the_tail_follows_the_survival_function(ax):
    x, chance = rk.plot.tail(margins.Exponential(), ax=ax).lines[0].get_data()
    assert chance[chance > 0.01] == approx(np.exp(-x[chance > 0.01]), rel=0.15)


def test_exceedances_are_marked_in_their_rows(ax):
    marked = rk.plot.exceedances([1, 5, 2, 3, 7], 3, ax=ax).lines[2].get_xydata()
    assert marked.tolist() == [[2, 5], [5, 7]]


def test_ranks_show_the_model_and_the_data(ax):
    data = np.column_stack([np.arange(50), -np.arange(50)])
    model, observed = rk.plot.ranks(copulas.Comonotone(), data, ax=ax).lines
    assert model.get_xdata() == approx(model.get_ydata())
    assert observed.get_xdata() == approx(1 - observed.get_ydata())


def test_ties_fill_their_band_evenly(ax):
    joint = rk.Joint(copulas.Independence(), [margins.Discrete([0.0], [1.0])] * 2)
    for line in rk.plot.ranks(joint, np.zeros((500, 2)), ax=ax).lines:
        assert line.get_xydata().mean(0) == approx([0.5, 0.5], abs=0.05)
        assert abs(np.corrcoef(*line.get_data())[0, 1]) < 0.15


def test_allocation_has_a_bar_for_each_name(ax):
    joint = rk.Joint(copulas.Independence(), [margins.Exponential()] * 2, ["$a", "b$"])
    rk.plot.allocation(rk.Sum(joint), 1 - 3 * np.exp(-2), ax=ax)
    # The sum is Gamma(2): VaR is 2 at this level, and TVaR 10 / 3.
    assert [bar.get_width() for bar in ax.patches] == approx([5 / 3, 5 / 3])
    assert {label.get_text() for label in ax.get_yticklabels()} == {"$a", "b$"}


def test_the_frontier_runs_from_cash_to_the_stock(ax):
    found = rk.frontier(rk.Scenarios([[0, -3], [0, 1]]), 0.5, points=3)
    curve, least = rk.plot.frontier(found, ax=ax).lines
    np.testing.assert_allclose(curve.get_xydata(), [[0, 0], [-0.5, 0.5], [-1, 1]], atol=1e-9)
    np.testing.assert_allclose(least.get_xydata(), [[0, 0]], atol=1e-9)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Mean loss", "TVaR at 50%")
    with pytest.warns(UserWarning, match="above the frontier"):
        rk.plot.frontier(dataclasses.replace(found, converged=False), ax=ax)


def test_bad_input_is_named(ax):
    with pytest.raises(TypeError, match=r"result of rk\.frontier, got Scenarios"):
        rk.plot.frontier(rk.Scenarios([[0, 1]]), ax=ax)
    with pytest.raises(ValueError, match="for 99% pass"):
        rk.plot.tornado(margins.Normal(), 99, ax=ax)
    with pytest.raises(ValueError, match=r"shape \(rows,\), got \(3, 2\)"):
        rk.plot.qq(margins.Normal(), np.ones((3, 2)), ax=ax)
    with pytest.raises(ValueError, match="at least 2 weighted risks"):
        rk.plot.dependence(margins.Normal(), ax=ax)


def test_exceedances_are_drawn_at_their_dates():
    days = np.arange("2024-01-20", "2024-01-24", dtype="M8[D]")
    index = pd.DatetimeIndex(days)
    for dates in (days.astype(str), index.strftime("%d.%m.%Y"), index.to_period("D"), index.date):
        ax = rk.plot.exceedances([1.0, 3.0, 2.0, 0.0], 2.5, dates, ax=Figure().subplots())
        assert ax.lines[0].get_xydata()[:, 0].tolist() == days.astype(int).tolist()
    with pytest.raises(ValueError, match="'soon' is not a date"):
        rk.plot.exceedances([1.0, 3.0], 2.5, ["2024-01-02", "soon"])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("days", [3, 80, 950])
def test_any_span_of_dates_gets_ticks(days):
    dates = np.datetime64("2021-01-04") + np.arange(days)
    ax = rk.plot.exceedances(np.arange(days), np.ones(days), dates, ax=Figure().subplots())
    assert 2 <= len(ax.get_xticks()) <= 8
