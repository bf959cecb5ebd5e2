import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy import stats


def example(name):
    return runpy.run_path(str(Path(__file__).parents[1] / "examples" / f"{name}.py"))


def test_optimised_weights_also_lower_the_historical_tvar():
    weights, losses = example("least_tvar_weights")["main"]()

    def historical(weights):
        return np.sort(losses @ weights)[-19:].mean()

    assert historical(weights) < 0.9 * historical(np.full(4, 0.25))


def test_sweep_starts_at_independence_and_falls_with_dependence(tmp_path):
    script = example("dependence_sweep")
    grid, levels = script["main"](tmp_path), script["LEVELS"]
    independent = 1 - stats.gamma(2).ppf(levels) / (2 * stats.expon.ppf(levels))
    np.testing.assert_allclose(grid[:, 0], independent, rtol=1e-8)
    assert (np.diff(grid) < 0).all()
    assert (tmp_path / "dependence_sweep.png").exists()


def test_custom_families_give_the_fgm_sum_of_equal_exponentials():
    var, slope = example("custom_families")["main"]()
    assert var == pytest.approx(8.06816, abs=1e-5)  # Thapa and Zhao's closed form, in the limit
    assert slope == pytest.approx(-var, rel=1e-7)  # by symmetry and scaling, -VaR / (2 rate)
