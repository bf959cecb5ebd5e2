import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from tests.fitting import samples

EXAMPLES = Path(__file__).parents[2] / "examples"


def run(name, folder):
    return runpy.run_path(str(EXAMPLES / f"{name}.py"))["main"](folder)


def test_calibration(tmp_path):
    result = run("calibration", tmp_path)
    sigma, theta = float(result.params["sigma"]), float(result.params["theta"])
    assert result.converged and theta == pytest.approx(1 / np.log2(1.6))
    u, v = samples.gumbel(theta, 1_000_000, 0).T
    total = stats.weibull_min.ppf(u, 1.2, scale=4) + stats.lognorm.ppf(v, sigma, scale=np.e)
    assert (total > 60).mean() == pytest.approx(0.005, rel=0.05)
    assert (tmp_path / "dependence_sweep.png").stat().st_size > 0


def test_insurance_layer(tmp_path):
    low, true_price, high = run("insurance_layer", tmp_path)
    u, v = samples.gumbel(1.45, 1_000_000, 0).T
    total = stats.lomax.ppf(u, 1.5, scale=25_000) + stats.lomax.ppf(v, 2.2, scale=15_000)
    assert true_price == pytest.approx(np.clip(total - 250_000, 0, 750_000).mean(), rel=0.03)
    assert 0 < low < true_price < high
    assert "95% interval" in (tmp_path / "insurance_layer.txt").read_text()
