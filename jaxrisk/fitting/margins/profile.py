"""The fit of a triangular law, whose likelihood peaks with the mode on an observation."""

import numpy as np

from jaxrisk.fitting.margins.starts import starting_params
from jaxrisk.fitting.margins.terms import Observations, margin_likelihood
from jaxrisk.fitting.optimise.newton import Maximum
from jaxrisk.fitting.parameters.parameterisation import Fixed, Parameterisation
from jaxrisk.margins import Triangular
from jaxrisk.numerics.parameters import is_traced

_RIVALS = 12


def maximise_profile(
    params: Parameterisation, losses: Observations, fixed: Fixed
) -> tuple[Parameterisation, Maximum]:
    """Fits the ends for each of the most promising modes, until those stop changing."""
    is_plain = losses.censored is None and losses.truncation is None
    if is_traced(losses[1:], params.base) or not is_plain or params.spec.owner != "Triangular":
        raise ValueError(
            "fit_margin: Triangular needs a fixed mode under jit, vmap or grad, and with "
            "censoring, truncation, a mass at zero or a threshold"
        )
    keep = losses.weights > 0
    x, groups = np.unique(losses.x[keep], return_inverse=True)
    weights = np.bincount(groups, losses.weights[keep])
    ends = {name: getattr(params.model, name) for name in fixed}
    tried: dict[float, tuple[Maximum, Parameterisation]] = {}
    modes = [x[0], x[-1], *_promising_modes(params.model, x, weights)]
    while new := [mode for mode in modes if mode not in tried]:
        for mode in new:
            held = starting_params(Triangular, x, weights, None, {**ends, "mode": mode})
            maximum = margin_likelihood(held, losses).maximise(held)
            tried[mode] = (maximum, held.at(maximum.z))
        maximum, best = max(
            tried.values(), key=lambda pair: np.nan_to_num(pair[0].value, nan=-np.inf)
        )
        modes = _promising_modes(best.model, x, weights)
    found = best.model
    z = np.array([float(getattr(found, name)) for name in params.coordinate_names])
    return params, maximum._replace(z=z)


def _promising_modes(model: Triangular, x: np.ndarray, weights: np.ndarray) -> list[float]:
    """The observations that serve best as the mode, between the ends of `model`."""
    with np.errstate(all="ignore"):
        rise, fall = np.log(x - float(model.low)), np.log(float(model.high) - x)
        left = np.cumsum(weights * rise) - np.cumsum(weights) * rise
        right = np.cumsum((weights * fall)[::-1])[::-1] - np.cumsum(weights[::-1])[::-1] * fall
    return list(x[np.argsort(-(left + right))[:_RIVALS]])
