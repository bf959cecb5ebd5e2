import runpy
from pathlib import Path

import numpy as np

EXAMPLE = Path(__file__).parents[2] / "examples" / "least_tvar_weights.py"


def test_optimised_weights_also_lower_the_historical_tvar():
    weights, losses = runpy.run_path(str(EXAMPLE))["main"]()

    def historical(weights):
        return np.sort(losses @ weights)[-19:].mean()

    assert historical(weights) < 0.9 * historical(np.full(4, 0.25))
