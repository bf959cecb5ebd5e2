"""Component VaR of a table, from the rows near VaR."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

import jaxrisk as rk

COVARIANCE = np.array([[1.0, 0.5, 0.2], [0.5, 2.0, 0.6], [0.2, 0.6, 1.5]])
WEIGHTS = np.array([1.0, -0.5, 2.0])


def smooth(table, weights, level, probs=None):
    total = rk.Sum(rk.Scenarios(table, probs), weights)
    return rk.allocate(total, level, "var", smooth=True)


def index_losses():
    closes = rk.datasets.eustockmarkets().values
    return 1 - closes[1:] / closes[:-1]


def test_normal_rows_give_the_shares_of_the_covariance_plain_and_under_jit():
    rows = np.random.default_rng(0).multivariate_normal(np.zeros(3), COVARIANCE, 100_000)
    var = np.sort(rows @ WEIGHTS)[98_999]
    exact = var * WEIGHTS * (COVARIANCE @ WEIGHTS) / (WEIGHTS @ COVARIANCE @ WEIGHTS)
    shares = smooth(rows, WEIGHTS, 0.99)
    # The window is worth 700 rows, and a share's scatter given the total is under 0.9.
    assert np.abs(shares - exact).max() < 3 * 0.9 / 700**0.5
    compiled = jax.jit(lambda table, w: smooth(table, w, 0.99))(rows, WEIGHTS)
    np.testing.assert_allclose(compiled, shares, rtol=1e-9)


def test_shares_that_are_no_fixed_part_of_the_total_are_followed():
    # Given the sum s of a normal and an exponential risk, the normal one has mean 1 as s grows.
    random = np.random.default_rng(1)
    rows = np.c_[random.normal(size=200_000), random.exponential(size=200_000)]
    assert smooth(rows, np.ones(2), 0.99)[0] == pytest.approx(1.0, abs=0.1)


@pytest.mark.parametrize("weights", [[0.25] * 4, [4.0, -2.0, 3.0, -1.0]])
def test_dropping_the_oldest_days_hardly_moves_them(weights):
    losses, weights = index_losses(), np.array(weights)

    def shares(first, is_smooth):
        probs = (np.arange(len(losses)) >= first) / (len(losses) - first)
        total = rk.Sum(rk.Scenarios(losses, probs), weights)
        return np.asarray(rk.allocate(total, 0.99, "var", smooth=is_smooth))

    steady, single = (np.array([shares(i, x) for i in range(0, 100, 5)]) for x in (True, False))
    var = steady[0].sum()
    assert (
        np.abs(np.diff(steady, axis=0)).max() < 0.05 * var < np.abs(np.diff(single, axis=0)).max()
    )


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.floats(0.05, 0.999), st.booleans(), st.booleans())
def test_they_add_up_to_var(seed, level, has_probs, has_ties):
    random = np.random.default_rng(seed)
    rows = random.standard_t(3, (200, 3)).round(0 if has_ties else 12)
    probs = random.dirichlet(np.ones(200)) if has_probs else np.full(200, 1 / 200)
    totals = rows @ WEIGHTS
    order = np.argsort(totals)
    var = totals[order][np.searchsorted(probs[order].cumsum(), level - 1e-12)]
    assert smooth(rows, WEIGHTS, level, probs).sum() == pytest.approx(var, abs=1e-9)


@pytest.mark.parametrize("rows", [[[1.0, 2.0]], [[1.0, 2.0], [3.0, 5.0]], [[1.0, -1.0]] * 5])
def test_a_table_too_small_for_a_line_gives_its_row(rows):
    np.testing.assert_allclose(smooth(np.array(rows), np.ones(2), 0.9), rows[-1], atol=1e-9)


def test_levels_add_axes_and_a_scale_is_the_gradient():
    losses = index_losses()[:600]
    shares = smooth(losses, np.ones(4), np.array([[0.9, 0.99]]))
    assert shares.shape == (1, 2, 4)
    slopes = jax.jacrev(lambda k: smooth(losses, k * np.ones(4), 0.99))(1.0)
    np.testing.assert_allclose(slopes, shares[0, 1], rtol=1e-7)


def test_under_a_cover_they_add_up_to_its_var():
    rows = np.random.default_rng(2).gamma([1.0, 3.0], size=(20_000, 2))
    layer = rk.margins.Layer(rk.Sum(rk.Scenarios(rows)), 5.0, 20.0)
    paid = np.sort(rows.sum(1))[18_999] - 5
    # Gamma risks of one scale split any total in the ratio of their shapes.
    shares = rk.allocate(layer, 0.95, "var", smooth=True)
    assert shares.sum() == pytest.approx(paid) and shares[0] == pytest.approx(paid / 4, rel=0.1)


def test_other_laws_and_tvar_are_as_without_it():
    table = rk.Sum(rk.Scenarios(index_losses()))
    np.testing.assert_array_equal(rk.allocate(table, 0.99, smooth=True), rk.allocate(table, 0.99))
    pair = rk.Joint(rk.copulas.Independence(), [rk.margins.Gamma(1), rk.margins.Gamma(3)])
    shares = rk.allocate(rk.Sum(pair), 0.99, "var", smooth=True)
    assert shares[1] == pytest.approx(3 * shares[0], rel=1e-6)
