"""The margins that are tried when none is given, and what speaks against the best of them."""

import numpy as np

from jaxrisk import margins
from jaxrisk.fitting.margins.starts import tail_index
from jaxrisk.fitting.margins.terms import Observations
from jaxrisk.fitting.result import Fit

_FOR_RETURNS = (margins.Normal, margins.StudentT, margins.SkewT)
_FOR_CLAIMS = (margins.LogNormal, margins.Gamma, margins.Weibull, margins.Lomax, margins.Burr)
_TAIL_SHARE, _LEAST_EXCESSES = 0.1, 40
_ZEROS_AMONG_RETURNS = 0.1
# Leads in AIC or BIC: one too small to accept an infinite mean for, and one that means nothing.
_SLIGHT_LEAD, _TIE = 10.0, 2.0
_VERY_HEAVY = 1.5  # a tail index


def suited_to(losses: Observations) -> tuple[list[type], bool, bool]:
    """The families, whether the data are claims, and whether they call for a mass at zero."""
    x, weights = losses.x[losses.weights > 0], losses.weights[losses.weights > 0]
    zeros = weights[x == 0].sum() / weights.sum()
    if x.min() >= 0:
        return [*_FOR_CLAIMS], True, zeros > 0
    return [*_FOR_RETURNS], False, zeros >= _ZEROS_AMONG_RETURNS


def tail_start(losses: Observations) -> float | None:
    keep = (losses.x > 0) & (losses.weights > 0)
    x, weights = losses.x[keep], losses.weights[keep]
    if len(x) < 4 * _LEAST_EXCESSES:
        return None
    share = max(_TAIL_SHARE, _LEAST_EXCESSES / len(x))
    return float(np.quantile(x, 1 - share, weights=weights, method="inverted_cdf"))


def objection(criterion: str, fit: Fit, fits: list[Fit]) -> str:
    """A tail that makes TVaR infinite, enormous or bounded needs more than a slight lead."""

    def lead_over(others: list[Fit]) -> float:
        behind = [other for other in others if fits.index(other) > fits.index(fit)]
        return getattr(behind[0], criterion) - getattr(fit, criterion) if behind else np.inf

    index, margin = tail_index(fit.model), f"its {criterion.upper()} is better by only"
    lead = lead_over([other for other in fits if tail_index(other.model) > 1])
    if index <= 1 and lead < _SLIGHT_LEAD:
        return f"its mean is infinite, and {margin} {lead:.1f}"
    lead = lead_over([other for other in fits if "Spliced" in other.family])
    if index < _VERY_HEAVY and "Spliced" not in fit.family and lead < _TIE:
        return f"its very heavy tail is inferred from the body, and {margin} {lead:.1f}"
    lead = lead_over([other for other in fits if "Spliced" not in other.family])
    if "Spliced" in fit.family and index == np.inf and lead < _SLIGHT_LEAD:
        return f"its tail comes to an end, and {margin} {lead:.1f}"
    return ""
