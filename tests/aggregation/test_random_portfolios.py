"""Random trees of every kind of line, against a simulation in NumPy."""

import numpy as np
import pytest

import jaxrisk as rk
from tests.aggregation.portfolios import Generator

LEVEL, YEARS, PARTS = 0.99, 1_000_000, 20
SEEDS = [pytest.param(seed, marks=[pytest.mark.slow] * (seed > 2)) for seed in range(1, 25)]


@pytest.mark.parametrize("seed", SEEDS)
def test_var_tvar_and_the_leaves_shares(seed):
    line = Generator(seed).node()
    years = line.years(YEARS)
    totals, worst = years.sum(1), round(YEARS / PARTS * (1 - LEVEL))
    shares = np.array(
        [part[part.sum(1).argsort()[-worst:]].mean(0) for part in np.split(years, PARTS)]
    )
    figures = np.column_stack([shares.sum(1), shares])
    slack = 1e-3 * (figures[:, 0].mean() - np.median(totals))

    reach = 4.5 * np.sqrt(LEVEL * (1 - LEVEL) / YEARS)
    low, high = np.quantile(totals, [LEVEL - reach, LEVEL + reach])
    assert low - slack <= rk.value_at_risk(line.risk, LEVEL) <= high + slack
    found = np.append(rk.tvar(line.risk, LEVEL), rk.allocate(line.risk, LEVEL, leaves=True))
    errors = figures.std(0, ddof=1) / np.sqrt(PARTS)
    np.testing.assert_array_less(np.abs(found - figures.mean(0)), 5 * errors + slack)
    assert found[1:].sum() == pytest.approx(found[0], rel=1e-6)
