import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

import jaxrisk as rk
from jaxrisk import copulas, margins

PAIR = rk.Joint(copulas.Gaussian(0.2), [margins.Normal(0, 1), margins.Normal(0, 2)])


@settings(max_examples=8)
@given(st.integers(0, 1000))
def test_least_tvar_of_a_table_is_that_of_the_whole_linear_program(seed):
    table = np.random.default_rng(seed).standard_t(4, (300, 4)) * [1, 2, 3, 1.5] - [0, 0.5, 1, 0]
    ceiling = table.mean()
    rows = np.block([[table, -np.ones((300, 1)), -np.eye(300)], [table.mean(0), np.zeros(301)]])
    costs, adds = np.r_[np.zeros(4), 1, np.full(300, 1 / 15)], [np.arange(305) < 4]
    limits = [(-0.1, 0.5)] * 4 + [(None, None)] + [(0, None)] * 300
    exact = optimize.linprog(costs, rows, np.r_[np.zeros(300), ceiling], adds, [1], limits)
    found = rk.optimal_weights(rk.Scenarios(table), 0.95, bounds=(-0.1, 0.5), mean_loss=ceiling)
    assert found.converged
    assert (found.tvar, found.weights.sum()) == pytest.approx((exact.fun, 1), rel=1e-6)


def test_normal_risks_have_the_least_variance_and_inverse_volatility_weights(never_compiled):
    least, equal = (rk.optimal_weights(PAIR, 0.99, objective) for objective in ("tvar", "parity"))
    assert least.converged and equal.converged
    np.testing.assert_allclose(least.weights, np.array([3.6, 0.6]) / 4.2, atol=1e-4)
    np.testing.assert_allclose(equal.weights, [2 / 3, 1 / 3], rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": (0, 0.4)}, "no weights within the bounds"),
        ({"mean_loss": -1}, "least mean loss is 0"),
    ],
)
def test_limits_that_no_weights_can_meet(options, message):
    with pytest.raises(ValueError, match=message):
        rk.optimal_weights(PAIR, 0.99, **options)
