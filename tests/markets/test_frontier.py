import numpy as np
import pytest
from pytest import approx
from scipy import stats

import jaxrisk as rk
from jaxrisk import copulas, margins
from tests.markets.plain_program import plain_program

pytestmark = pytest.mark.usefixtures("never_compiled")

NOISE = np.random.default_rng(2).standard_t(4, (600, 4)) * [3, 2, 1, 1]
NOISE -= NOISE.mean(0)
ROWS = NOISE - [0.9, 0.5, 0.2, 0]
TABLE = rk.Scenarios(ROWS)


@pytest.mark.parametrize(
    ("limits", "least_mean"),
    [
        ({}, -0.9),
        ({"bounds": (-0.5, 1)}, -1.3),
        ({"constraints": [([1, 1, 0, 0], None, 0.5)]}, -0.55),
        ({"bounds": (None, None), "current": [0.25] * 4, "turnover": 0.4}, -0.58),
    ],
)
def test_each_point_of_a_table_is_that_of_the_plain_program(limits, least_mean):
    found, first = rk.frontier(TABLE, 0.9, 4, **limits), plain_program(ROWS, 0.9, **limits)
    means = np.linspace(ROWS.mean(0) @ first.x[:4], least_mean, 4)
    exact = [plain_program(ROWS, 0.9, mean_loss=mean, **limits) for mean in means]
    assert found.converged
    np.testing.assert_allclose(found.mean_loss, means, rtol=1e-6)
    np.testing.assert_allclose(found.tvar, [each.fun for each in exact], rtol=1e-6)
    np.testing.assert_allclose(found.weights, [each.x[:4] for each in exact], atol=1e-6)


def test_probabilities_count_as_repeated_rows():
    counts = np.arange(600) % 3
    found = rk.frontier(rk.Scenarios(ROWS, counts / counts.sum()), 0.9, 3)
    exact = [plain_program(ROWS.repeat(counts, 0), 0.9, mean_loss=m) for m in found.mean_loss]
    np.testing.assert_allclose(found.tvar, [each.fun for each in exact], rtol=1e-6)


def test_normal_risks_follow_the_mean_variance_frontier():
    mu, sigma = np.array([0.0, -0.5]), np.array([1.0, 2.0])
    joint = rk.Joint(copulas.Gaussian(0.0), [*map(margins.Normal, mu, sigma)])
    found = rk.frontier(joint, 0.95, 3, current=[1, 0], turnover=1.6)
    factor = stats.norm.pdf(stats.norm.ppf(0.95)) / 0.05
    # Merton's frontier has the variance 0.8 + 20 (mean + 0.1)^2, and TVaR is least at this mean.
    means = np.linspace(-0.1 - np.sqrt(0.04 / (20 * factor**2 - 1)), -0.4, 3)
    exact = np.c_[1 + 2 * means, -2 * means]
    assert found.converged
    np.testing.assert_allclose(found.weights, exact, atol=1e-4)
    deviations = np.sqrt(0.8 + 20 * (means + 0.1) ** 2)
    np.testing.assert_allclose(found.tvar, means + factor * deviations, rtol=1e-5)


@pytest.mark.parametrize("scales", [(1e-9,) * 4, (1, 1, 1, 1e10)])
def test_risks_of_any_scales(scales):
    found = rk.frontier(rk.Scenarios((NOISE - [0.9, 0.5, 0.2, -1]) * scales), 0.9, 3)
    assert found.converged
    np.testing.assert_allclose(found.weights[-1], [1, 0, 0, 0], atol=1e-6)
    assert found.mean_loss[1] == approx(found.mean_loss[::2].mean(), rel=1e-6, abs=0)


@pytest.mark.parametrize(
    ("table", "limits"),
    [(NOISE, {}), (NOISE + 5, {"bounds": (None, None)}), (ROWS, {"bounds": (0.25, 0.25)})],
    ids=["means of zero", "equal means", "one feasible point"],
)
def test_a_frontier_of_one_portfolio(table, limits):
    found, exact = (
        rk.frontier(rk.Scenarios(table), 0.9, 3, **limits),
        plain_program(table, 0.9, **limits),
    )
    assert found.converged and "every point is that" in found.message
    np.testing.assert_allclose(found.weights, [exact.x[:4]] * 3, atol=1e-6)
    np.testing.assert_allclose(found.tvar, [exact.fun] * 3, rtol=1e-6)


@pytest.mark.parametrize("order", [[0, 1, 2], [1, 0, 2]])
def test_a_tie_in_the_least_tvar_goes_to_the_lesser_mean(order):
    found = rk.frontier(rk.Scenarios(np.array([[1, 1, 3], [0, -1, -9]])[:, order]), 0.5, 2)
    np.testing.assert_allclose([found.mean_loss, found.tvar], [[0, -3], [1, 3]], atol=1e-9)


def test_the_table_and_the_display():
    found = rk.frontier(rk.Scenarios([[0, -3], [0, 1]], names=["point", "<b>"]), 0.5, 3)
    frame = found.to_pandas()
    assert [*frame.columns] == ["mean_loss", "tvar", "point", "<b>"]
    np.testing.assert_allclose(frame.loc[1], [-0.5, 0.5, 0.5, 0.5])
    assert "&lt;b&gt;" in found._repr_html_() and "level 0.5" in found._repr_html_()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"points": 1}, ValueError, "points must be an integer of at least 2"),
        ({"mean_loss": 0}, ValueError, "no mean_loss=0, since the mean loss is what varies"),
        ({"objective": "parity"}, ValueError, "no objective='parity'"),
        ({"budgets": np.ones(4)}, ValueError, "no budgets="),
        ({"bound": (0, 1)}, TypeError, "no option 'bound'; it takes bounds"),
        ({"bounds": None}, ValueError, "the mean loss has no least value"),
        ({"current": {}, "turnover": 0.5}, ValueError, "^frontier: turnover=0.5 and the weights'"),
    ],
)
def test_bad_options_are_named(options, error, message):
    with pytest.raises(error, match=message):
        rk.frontier(TABLE, 0.9, **options)


def test_a_risk_without_a_mean():
    joint = rk.Joint(copulas.Independence(), [margins.Normal(), margins.Lomax(0.9)])
    with pytest.raises(ValueError, match="some risk has no mean"):
        rk.frontier(joint, 0.9)
