"""Constraints, turnover and budgets, and what is said when they cannot be met."""

import re

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st
from pytest import approx
from scipy import optimize

import jaxrisk as rk
from jaxrisk import copulas, margins
from tests.markets.plain_program import plain_program

pytestmark = pytest.mark.usefixtures("never_compiled")

NAMES = ["DAX", "SMI", "CAC", "FTSE"]
ROWS = np.random.default_rng(3).standard_t(5, (200, 4)) * [3, 2, 1, 1] - [0.9, 0.5, 0.2, 0]
TABLE = rk.Scenarios(ROWS, names=NAMES)
GROUP, EQUAL = {"DAX": 1, "SMI": 1}, [0.25] * 4
PAIR = rk.Joint(copulas.Gaussian(0.0), [margins.Normal(0, 1), margins.Normal(0, 2)])


def random_limits(random, risks):
    inside, constraints = random.dirichlet(np.ones(risks)), []
    for kind in random.integers(4, size=random.integers(4)):
        row = random.integers(-1, 3, risks)
        value = row @ inside + 0.1 * random.normal() * (kind < 3)
        ends = [(value, None), (None, value), (value - 0.1, value + 0.1), (value, value)][kind]
        constraints.append((row, *ends))
    bounds = [(0, 1), (-0.5, 0.8), (None, None), (0, None)][random.integers(4)]
    current = inside + random.choice([0, 0.1]) * random.normal(size=risks)
    trading = {"current": current, "turnover": random.choice([0, 0.3, 1])}
    return {"bounds": bounds, "constraints": constraints, **(trading if random.integers(2) else {})}


@settings(max_examples=40)
@given(seed=st.integers(0, 10**6), level=st.sampled_from([0.5, 0.9, 0.99]), weighted=st.booleans())
def test_random_limits_give_what_the_plain_program_does(seed, level, weighted):
    random = np.random.default_rng(seed)
    table = random.standard_t(3, (700, 5)) * random.uniform(0.5, 3, 5) + random.normal(size=5) / 3
    probs = random.dirichlet(np.full(700, 0.3)) if weighted else None
    limits = random_limits(random, 5) | {"mean_loss": table.mean() if seed % 3 == 0 else None}
    exact = plain_program(table, level, probs, **limits)
    if not exact.success:
        with pytest.raises(ValueError, match={2: "cannot", 3: "no least value"}[exact.status]):
            rk.optimal_weights(rk.Scenarios(table, probs), level, **limits)
        return
    found = rk.optimal_weights(rk.Scenarios(table, probs), level, **limits)
    assert found.converged
    assert found.tvar == approx(exact.fun, rel=1e-6)
    np.testing.assert_allclose(found.weights, exact.x[:5], atol=1e-6)


@pytest.mark.parametrize(
    "constraints",
    [
        [(GROUP, 0.8, None)],
        (GROUP, 0.8, None),
        [GROUP, 0.8, np.inf],
        {"large": ([1, 1, 0, 0], 0.8, 0.8)},
        [(pd.Series({"smi": -1, "dax": -1}), None, -0.8)],
        [({0: 1, "SMI": 1}, 0.8, 2), (GROUP, None, None)],
        [(pd.Series([True, True, False, False]), 0.8, None)],
        [(pd.DataFrame([GROUP]), 0.8, None)],
    ],
)
def test_ways_to_write_a_constraint(constraints):
    exact = plain_program(ROWS, 0.9, constraints=[([1, 1, 0, 0], 0.8, None)])
    found = rk.optimal_weights(TABLE, 0.9, constraints=constraints)
    np.testing.assert_allclose(found.weights, exact.x[:4], atol=1e-8)


def test_a_forecast_and_a_reweighted_table():
    limits = {"constraints": [([1, 1, 0, 0], 0.4, None)], "current": EQUAL, "turnover": 0.3}
    forecast = rk.forecast(ROWS, rk.volatility.EWMA(0.94))
    stressed = rk.reweight(TABLE, rk.View("CAC", mean=0.3))
    for argument, law in ((forecast, forecast.model), (stressed, stressed)):
        probs = None if law.probs is None else np.asarray(law.probs)
        exact = plain_program(np.asarray(law.table), 0.9, probs, **limits)
        assert rk.optimal_weights(argument, 0.9, **limits).tvar == approx(exact.fun, rel=1e-6)


@pytest.mark.parametrize(
    ("limits", "exact"),
    [
        # Without limits the weights are 0.8 and 0.2.
        ({"constraints": [({"X2": 1}, 0.5, None)]}, [0.5, 0.5]),
        ({"constraints": [({"X1": 1}, 0.3, 0.3), ([0, 1], 0.7, 0.7)]}, [0.3, 0.7]),
        ({"current": {"X2": 1}, "turnover": 1.2}, [0.6, 0.4]),
        ({"current": {"X2": 1}, "turnover": 1.9}, [0.8, 0.2]),
        ({"current": [0.2, 0.8], "turnover": 0}, [0.2, 0.8]),
    ],
)
def test_normal_risks_have_the_least_variance_within_their_limits(limits, exact):
    found = rk.optimal_weights(PAIR, 0.95, **limits)
    assert found.converged
    np.testing.assert_allclose(found.weights, exact, atol=1e-4)


@pytest.mark.slow
def test_the_rest_of_a_turnover_is_shared_by_inverse_variances():
    joint = rk.Joint(copulas.Independence(dim=3), [margins.Normal(0, s) for s in (1, 2, 4)])
    found = rk.optimal_weights(joint, 0.95, current={"X3": 1}, turnover=1)
    assert found.converged
    np.testing.assert_allclose(found.weights, [0.4, 0.1, 0.5], atol=1e-4)


@pytest.mark.parametrize(
    "limits", [{"constraints": ({"FTSE": 1}, 0.3, None)}, {"current": {"FTSE": 1}, "turnover": 1.4}]
)
def test_limits_may_force_a_huge_risk_on_the_portfolio(limits):
    found = rk.optimal_weights(rk.Scenarios(ROWS * [1, 1, 1, 1e12], names=NAMES), 0.9, **limits)
    assert found.converged
    assert found.tvar == approx(0.3e12 * np.sort(ROWS[:, 3])[-20:].mean(), rel=1e-6)


@pytest.mark.parametrize("limits", [{"bounds": (0, None)}, {"current": EQUAL, "turnover": 9}])
def test_a_huge_sure_gain_is_not_taken_for_an_endless_one(limits):
    table = rk.Scenarios(np.c_[ROWS[:, :3], 1e12 * (ROWS[:, 3] - 50)])
    found = rk.optimal_weights(table, 0.9, **{"bounds": None} | limits)
    assert found.weights[3] == approx(0.25 + 9 / 2 if "turnover" in limits else 1)


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        (
            {"constraints": [(GROUP, 0.8, None)], "current": EQUAL, "turnover": 0.1},
            "constraints[0] (DAX + SMI >= 0.8) and turnover=0.1 cannot both hold; the least "
            "feasible turnover is 0.6",
        ),
        (
            {"constraints": {"a": (GROUP, 0.8, 1), "b": (EQUAL, 0, 9), "c": ({3: -2}, None, -1)}},
            "constraints['a'] (0.8 <= DAX + SMI <= 1), constraints['c'] (-2 FTSE <= -1), "
            "bounds=(0, 1) and the weights' sum of 1 cannot all hold",
        ),
        (
            {"constraints": [(GROUP, 0.9, 0.9)], "bounds": (0, [0.4, 0.4, 1, 1])},
            "constraints[0] (DAX + SMI = 0.9) and bounds cannot both hold",
        ),
        (
            {"current": {"DAX": 1 / 3}, "turnover": 0.5},
            "turnover=0.5 and the weights' sum of 1 cannot both hold; the least feasible turnover "
            "is 0.666667",
        ),
        (
            {"current": {"DAX": 1.5}, "turnover": 0.3},
            "turnover=0.3 and bounds=(0, 1) cannot both hold; the least feasible turnover is 0.5",
        ),
        (
            {"mean_loss": -1.5, "constraints": [({"DAX": 1}, None, 0.25)]},
            "constraints[0] (DAX <= 0.25), mean_loss=-1.5, bounds=(0, 1) and the weights' sum of 1 "
            "cannot all hold; the least mean loss is -1.25",
        ),
        ({"constraints": [({}, 1, None)]}, "constraints[0] (0 >= 1) cannot hold"),
    ],
)
def test_a_minimal_conflict_is_named(limits, message):
    table = rk.Scenarios(ROWS - ROWS.mean(0) - [2, 1, 0, 0], names=NAMES)
    with pytest.raises(ValueError, match=f"^optimal_weights: {re.escape(message)}$"):
        rk.optimal_weights(table, 0.9, **limits)


def test_the_least_turnover_that_is_named_can_be_passed_back():
    limits = {"constraints": (GROUP, 2 / 3, None), "current": EQUAL}
    with pytest.raises(ValueError, match=r"least feasible turnover is 0\.333334$"):
        rk.optimal_weights(TABLE, 0.9, turnover=0.1, **limits)
    assert rk.optimal_weights(TABLE, 0.9, turnover=0.333334, **limits).converged


def test_budgets_of_independent_normal_risks():
    found = rk.optimal_weights(PAIR, 0.95, "parity", budgets={"X2": 9, "X1": 1})
    exact = np.sqrt([1, 9]) / [1, 2]  # since a share is in proportion to (w sigma)^2
    assert found.converged
    np.testing.assert_allclose(found.weights, exact / exact.sum(), rtol=1e-5)


@pytest.mark.parametrize("budgets", [[4, 3, 2, 1], [1, 1, 1e-4, 1]])
@pytest.mark.parametrize("weighted", [False, True])
def test_budgets_on_a_table_solve_the_convex_program(budgets, weighted):
    counts = 1 + weighted * (np.arange(200) % 2) * 2
    repeated, budgets = ROWS.repeat(counts, 0), np.divide(budgets, sum(budgets))
    table = rk.Scenarios(ROWS, counts / counts.sum() if weighted else None)
    found = rk.optimal_weights(table, 0.9, "parity", budgets=budgets)

    def barrier(logs):
        worst = np.sort(repeated @ np.exp(logs))[-len(repeated) // 10 :]
        return np.log(worst.mean()) - budgets @ logs

    ours = np.log(found.weights)
    starts = np.log(budgets), ours + 0.01
    best = min(optimize.minimize(barrier, x, method="Nelder-Mead").fun for x in starts)
    assert found.converged
    assert barrier(ours) <= best + 1e-6
    np.testing.assert_allclose(found.shares, found.tvar * budgets, rtol=1e-4)


def test_budgets_on_atoms():
    """Either loss alone fills the tail with both, so at the kink the two are as large."""
    risks = [margins.Discrete([0, size], [0.92, 0.08]) for size in (1, 7)]
    joint = rk.Joint(copulas.Independence(), risks)
    found = rk.optimal_weights(joint, 0.95, "parity", budgets=[2, 1])
    assert found.converged
    np.testing.assert_allclose(found.weights, [7 / 8, 1 / 8], atol=1e-3)
    np.testing.assert_allclose(found.shares / found.tvar, [2 / 3, 1 / 3])


def test_parity_names_only_the_limits_that_it_breaks():
    table = rk.Scenarios([[1, 2], [0, 0]])  # whose shares are equal at 2 / 3 and 1 / 3
    constraints = [({"X1": 1}, 0.1, None), ({"X2": 1}, 0.5, None)]
    broken = r"break constraints\[1\] \(X2 >= 0.5\) and turnover=1; they need a turnover of 1.3333"
    with pytest.raises(ValueError, match=broken):
        rk.optimal_weights(
            table, 0.5, "parity", constraints=constraints, current=[0, 1], turnover=1
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"constraints": [({"DAKS": 1}, 0, 1)]}, "'DAKS', which is no risk; the nearest.* 'DAX'"),
        ({"constraints": [({"DAX": 1, 0: 1}, 0, 1)]}, "the risk 'DAX' twice"),
        ({"constraints": [([1, 2], 0, 1)]}, r"constraints\[0\] must be 4 numbers"),
        ({"constraints": [(pd.Series([1, 2]), 0, 1)]}, "must be 4 numbers"),
        ({"constraints": [([1, 2, np.nan, 0], 0, 1)]}, "finite, got nan for 'CAC'"),
        ({"constraints": [(GROUP, np.nan, 1)]}, "low end of .* finite number or None, got nan"),
        ({"constraints": [(GROUP, 0, -np.inf)]}, "high end of .* finite number or None"),
        ({"constraints": [(GROUP, 1, 0)]}, "low <= high"),
        ({"constraints": [(GROUP, 1)]}, r"must be \(coefficients, low, high\)"),
        ({"constraints": GROUP}, r"must be \(coefficients, low, high\)"),
        ({"turnover": 0.1}, "turnover needs current"),
        ({"current": EQUAL}, "no effect without turnover"),
        ({"current": EQUAL, "turnover": -1}, "at least 0"),
        ({"current": EQUAL, "turnover": [1, 2]}, "turnover must be one finite number"),
        ({"current": {"FTS": 1}, "turnover": 1}, "nearest name is 'FTSE'"),
        ({"current": [1], "turnover": 1}, "current must be 4 numbers"),
        ({"mean_loss": np.nan}, "mean_loss must be one finite number"),
        ({"bounds": (0, [1, 1, -1, 1])}, "leave 'CAC' no value"),
        ({"budgets": EQUAL}, 'budgets need objective="parity"'),
        ({"objective": "parity", "budgets": GROUP}, "'CAC' is 0 or left out"),
        ({"objective": "parity", "budgets": [1, -1, 1, 1]}, "positive .* 'SMI' is -1"),
    ],
)
def test_bad_values_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        rk.optimal_weights(TABLE, 0.9, **options)


def test_bad_types_are_named():
    with pytest.raises(TypeError, match="list or dict of"):
        rk.optimal_weights(TABLE, 0.9, constraints="DAX >= 0.5")
    with pytest.raises(TypeError, match=r"low end of constraints\[0\] must hold real numbers"):
        rk.optimal_weights(TABLE, 0.9, constraints=[(GROUP, "0.5", 1)])
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda x: rk.optimal_weights(TABLE, 0.9, current={"DAX": x}, turnover=1))(1.0)
