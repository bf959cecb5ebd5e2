"""Which order statistics a picture shows."""

import numpy as np
from scipy import special

_POINTS = 300


def plotting_positions(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Indices into `count` sorted values, and their levels: all the extremes, and few in between.

    Their number is fixed, with repeats if need be, so that one program serves any count.
    """
    reach = special.logit(1 - 0.5 / count)
    indices = (special.expit(np.linspace(-reach, reach, _POINTS)) * count).astype(int)
    return indices, (indices + 0.5) / count
