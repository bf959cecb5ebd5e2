"""Tables so long or so wide that the search takes its short cuts."""

import numpy as np
import pytest
from pytest import approx

import jaxrisk as rk
from jaxrisk.markets.portfolios.program import Program
from tests.markets.plain_program import plain_program

pytestmark = pytest.mark.usefixtures("never_compiled")


def losses(rows, risks):
    random = np.random.default_rng(1)
    common = random.normal(size=(rows, 1)) * random.uniform(0, 2, risks)
    return random.standard_t(2.5, (rows, risks)) * random.uniform(0.5, 2, risks) + common


def check(table, level, probs=None, **limits):
    found = rk.optimal_weights(rk.Scenarios(table, probs), level, **limits)
    assert found.converged
    assert found.tvar == approx(plain_program(table, level, probs, **limits).fun, rel=1e-6)
    assert found.weights.sum() == approx(1, abs=1e-8)


@pytest.mark.parametrize(
    "limits", [{}, {"bounds": (None, None)}, {"current": [1, 0, 0, 0], "turnover": 0.5}]
)
def test_a_long_table(limits):
    check(losses(2500, 4), 0.8, **limits)


def test_a_long_table_whose_worst_rows_are_unlikely_or_impossible():
    table = losses(2500, 4)
    probs = np.exp(-abs(table.sum(1))) * (np.arange(2500) % 7 > 0)
    check(table, 0.8, probs / probs.sum())


def test_a_long_table_of_ties():
    check(1.0 * (np.random.default_rng(0).random((2500, 4)) < [0.05, 0.1, 0.15, 0.2]), 0.8)


@pytest.mark.parametrize(("rows", "risks"), [(2500, 4), (200, 150)])
def test_an_arbitrage_has_no_least_tvar(rows, risks):
    table = losses(rows, risks)
    table[:, 0] = table[:, 1] - 0.01
    with pytest.raises(ValueError, match="TVaR has no least value"):
        rk.optimal_weights(rk.Scenarios(table), 0.8, bounds=None)


def test_one_rare_row_can_end_an_arbitrage():
    table = losses(2500, 4)
    table[:, 0] = table[:, 1] - 0.01
    table[0] = [0, -20, -90, -90]  # among the best rows for any usual weights
    check(table, 0.8, bounds=(None, None))


def test_a_wide_table_without_short_sales():
    check(losses(200, 150), 0.9)


@pytest.mark.parametrize(
    "limits",
    [
        {"constraints": [(row, 0.5, 0.5) for row in np.eye(2).repeat(75, 1)]},
        {"current": np.full(150, 1 / 150), "turnover": 1, "mean_loss": 0},
    ],
)
def test_a_wide_table_with_short_sales_needs_no_simplex_method(limits, monkeypatch):
    monkeypatch.delattr(Program, "by_simplex")
    check(losses(250, 150), 0.9, bounds=(-0.05, 0.05), **limits)


@pytest.mark.slow
@pytest.mark.parametrize(("rows", "risks", "level"), [(12_000, 20, 0.95), (1500, 160, 0.95)])
def test_tables_of_real_size(rows, risks, level):
    trading = {"current": np.full(risks, 1 / risks), "turnover": 0.8}
    check(losses(rows, risks), level, bounds=(-0.2, 0.3), **trading)
