"""The margins that are tried, with a mass at zero or a spliced tail, and objections to the best."""

import re
from typing import Any, NamedTuple

import numpy as np

from jaxrisk import margins
from jaxrisk.fitting.data import check_rows, check_varies
from jaxrisk.fitting.margins.starts import starting_params
from jaxrisk.fitting.margins.terms import Observations
from jaxrisk.fitting.parameters.parameterisation import Parameterisation
from jaxrisk.fitting.parameters.specification import Fixed, names_in, title_of
from jaxrisk.fitting.result import Fit
from jaxrisk.numerics.parameters import REAL, is_traced

_OWNER = "fit_margin"
_FOR_RETURNS = (margins.Normal, margins.StudentT, margins.SkewT)
_FOR_CLAIMS = (margins.LogNormal, margins.Gamma, margins.Weibull, margins.Lomax, margins.Burr)
_TAIL_SHARE, _LEAST_EXCESSES = 0.1, 40
_ZEROS_AMONG_RETURNS = 0.1
# Leads in AIC or BIC: one too small to accept an infinite mean for, and one that means nothing.
_SLIGHT_LEAD, _TIE = 10.0, 2.0
_VERY_HEAVY = 1.5  # a tail index


class MarginCandidate(NamedTuple):
    family: Any
    fixed: Fixed
    zero_mass: bool = False
    threshold: float | None = None

    @property
    def title(self) -> str:
        title = title_of(self.family)
        title = title if self.threshold is None else f"Spliced({title}, GeneralizedPareto)"
        return f"Mixture(Discrete, {title})" if self.zero_mass else title

    def start(self, losses: Observations, by_roles: bool = False) -> Parameterisation:
        name, x, weights, censored, _ = losses
        if is_traced(losses[1:]):
            return starting_params(self.family, x, weights, censored, self.fixed)
        keep = (weights > 0) & ((x != 0) | (not self.zero_mass))
        x, kept, censored = x[keep], weights[keep], None if censored is None else censored[keep]
        least = 1 + max(len(names_in(self.family)) - len(self.fixed), 1)
        check_rows(_OWNER, len(x), least if isinstance(self.family, type) else 2, self.title)
        check_varies(_OWNER, f"{name} apart from its zeros" if self.zero_mass else name, x)
        _check_support(self.family, name, x)
        params = starting_params(self.family, x, kept, censored, self.fixed, by_roles)
        if self.threshold is not None:
            beyond = x > self.threshold
            check_rows(_OWNER, beyond.sum(), 3, f"a tail above {self.threshold:g}")
            check_rows(_OWNER, (~beyond).sum(), least, f"a body below {self.threshold:g}")
            excess = x[beyond] - self.threshold
            tail = starting_params(margins.GeneralizedPareto, excess, kept[beyond], None, {})
            whole = margins.Spliced(params.model, tail.model, self.threshold)
            params = Parameterisation.around(whole, {"body": params, "tail": tail})
        if self.zero_mass:
            share = kept.sum() / weights.sum()
            zero = margins.Discrete(np.zeros(1), np.ones(1))
            mixture = margins.Mixture([zero, params.model], np.array([1 - share, share]))
            params = Parameterisation.around(mixture, {"components[1]": params})
        return params


def _check_support(family: Any, name: str, x: np.ndarray) -> None:
    support = family._data_range
    if (outside := x[~support.contains(x)]).size:
        hint = "; zero_mass=True gives the zeros an atom" if not outside.any() else ""
        raise ValueError(
            f"{_OWNER}: {name} must lie in {support}, the support of {title_of(family)}, but "
            f"{outside.size} of {x.size} values do not, such as {outside[0]:g}{hint}"
        )


def with_zeros(title: str) -> str:
    """The title of a candidate with a mass at zero, for a reader."""
    return re.sub(r"^Mixture\(Discrete, (.*)\)$", r"\1 with zeros", title)


def needs_zero_mass(family: Any, x: Any, weights: Any = 1) -> bool | None:
    """Whether classes for positive losses were given for data with zeros; None if none were."""
    families = family if isinstance(family, list | tuple) else [family]
    if family is None or is_traced(x, weights):
        return None
    ranges = (getattr(f, "_data_range", REAL) if isinstance(f, type) else REAL for f in families)
    return all(each.low >= 0 for each in ranges) and bool(((x == 0) & (weights > 0)).any())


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

    index, margin = fit.model._tail_index, f"its {criterion.upper()} is better by only"
    lead = lead_over([other for other in fits if other.model._tail_index > 1])
    if index <= 1 and lead < _SLIGHT_LEAD:
        return f"its mean is infinite, and {margin} {lead:.1f}"
    lead = lead_over([other for other in fits if "Spliced" in other.family])
    if index < _VERY_HEAVY and "Spliced" not in fit.family and lead < _TIE:
        return f"its very heavy tail is inferred from the body, and {margin} {lead:.1f}"
    lead = lead_over([other for other in fits if "Spliced" not in other.family])
    if "Spliced" in fit.family and index == np.inf and lead < _SLIGHT_LEAD:
        return f"its tail comes to an end, and {margin} {lead:.1f}"
    return ""
