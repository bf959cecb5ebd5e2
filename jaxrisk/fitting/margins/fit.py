"""Fitting one margin."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxrisk import margins
from jaxrisk.fitting import selection
from jaxrisk.fitting.copulas.ranks import ATOM_ROWS, ATOM_SHARE
from jaxrisk.fitting.data import (
    Values,
    as_flags,
    as_numbers,
    as_vector,
    as_weights,
    check_choice,
    check_rows,
    check_varies,
    namespace,
)
from jaxrisk.fitting.inference import uncertainty
from jaxrisk.fitting.margins import candidates as defaults
from jaxrisk.fitting.margins.profile import maximise_profile
from jaxrisk.fitting.margins.starts import SUPPORTS, starting_params, tail_index
from jaxrisk.fitting.margins.terms import Observations, margin_likelihood
from jaxrisk.fitting.parameters.parameterisation import Fixed, Parameterisation
from jaxrisk.fitting.prototypes import names_in
from jaxrisk.fitting.result import Candidate, Fit, Source, warn_unless_converged
from jaxrisk.fitting.text import family_name
from jaxrisk.margins.base import Risk
from jaxrisk.numerics.parameters import REAL, checked, is_traced

_OWNER = "fit_margin"


class MarginCandidate(NamedTuple):
    family: Any
    fixed: Fixed
    zero_mass: bool = False
    threshold: float | None = None

    @property
    def name(self) -> str:
        name = family_name(self.family)
        name = name if self.threshold is None else f"Spliced({name}, GeneralizedPareto)"
        return f"Mixture(Discrete, {name})" if self.zero_mass else name


def fit_margin(
    family: Any,
    x: Any,
    *,
    fixed: Any = None,
    weights: Any = None,
    censored: Any = None,
    truncation: Any = None,
    zero_mass: bool | None = None,
    threshold: float | None = None,
    criterion: str = "aic",
) -> Fit:
    """The maximum-likelihood fit of a margin to the losses `x`.

    `family` is a class, a model that gives the structure and the start, a list of those to choose
    from by `criterion` ("aic" or "bic"), or None for a list that suits the data.

    `fixed` maps parameters to the values at which they are held, or lists those that keep the
    model's. A weight counts as that many copies of its row. Where `censored` is true the loss is
    known only to reach x, as at a policy limit. `truncation`, one number or one for each row, is
    the deductible below which a loss would have gone unrecorded; x is the loss from the ground up.

    `zero_mass=True` adds an atom at 0, and `threshold` a generalised Pareto tail above it.
    """
    values, name = as_vector(_OWNER, "x", x)
    losses = checked_losses(_OWNER, name, values, weights, censored, truncation)
    fit = fit_losses(family, losses, fixed, criterion, zero_mass, threshold)
    return warn_unless_converged(_OWNER, fit)


def checked_losses(
    owner: str, name: str, x: Values, weights: Any, censored: Any, truncation: Any
) -> Observations:
    check_rows(owner, len(x), 2, "a fit")
    weights = as_weights(owner, weights, len(x))
    if censored is not None:
        censored = as_flags(owner, "censored", censored, x.shape)
        if not is_traced(censored) and censored.all():
            raise ValueError(f"{owner}: every value of {name} is censored; some must be exact")
    if truncation is not None:
        truncation = as_numbers(owner, "truncation", truncation)
        if truncation.shape not in ((), x.shape):
            raise ValueError(
                f"{owner}: truncation must be one number or {len(x)}, got shape {truncation.shape}"
            )
        truncation = namespace(truncation).broadcast_to(truncation, x.shape)
        if is_traced(x, truncation):
            x = jnp.where(x >= truncation, x, jnp.nan)
        elif (below := np.flatnonzero(~(x >= truncation))).size:
            raise ValueError(
                f"{owner}: {name} must be at least its truncation, but row {below[0]} has "
                f"{x[below[0]]:g} against {truncation[below[0]]:g}; give losses from the ground up"
            )
    if not is_traced(x, weights):
        check_varies(owner, name, x[weights > 0])
    return Observations(name, x, weights, censored, truncation)


def fit_losses(
    family: Any,
    losses: Observations,
    fixed: Any,
    criterion: str,
    zero_mass: bool | None = None,
    threshold: float | None = None,
) -> Fit:
    check_choice(_OWNER, "criterion", criterion, selection.CRITERIA)
    if threshold is not None:
        threshold = float(checked(_OWNER, "threshold", threshold, REAL))
    is_default, is_claims = family is None, False
    if is_traced(losses[1:]) and (is_default or zero_mass or threshold is not None):
        raise TypeError(
            f"{_OWNER}: under jit, vmap or grad give one family, and in place of zero_mass or "
            "threshold a Mixture or Spliced model to start from"
        )
    if is_default:
        family, is_claims, has_atom = defaults.suited_to(losses)
        zero_mass = has_atom if zero_mass is None else zero_mass
    families = selection.as_families(_OWNER, family, Risk, "margins.Gamma")
    fixed = selection.as_fixed(_OWNER, fixed)
    shares = selection.share_out(_OWNER, fixed, [names_in(each) for each in families])
    candidates = [
        MarginCandidate(each, share, bool(zero_mass), threshold)
        for each, share in zip(families, shares, strict=True)
    ]
    if len(candidates) == 1:
        return _fit_one(candidates[0], losses)
    results = [_attempt(candidate, losses) for candidate in candidates]
    if is_claims and threshold is None and (start := defaults.tail_start(losses)) is not None:
        # The body hardly changes with the tail, so only the best ones are spliced.
        for body in selection.ranking(results, criterion)[:2]:
            candidate = candidates[results.index(body)]._replace(threshold=start)
            results.append(_attempt(candidate, losses))
    objection = functools.partial(defaults.objection, criterion) if is_default else None
    return selection.choose(f"{_OWNER} of {losses.name}", results, criterion, objection)


def needs_zero_mass(family: Any, losses: Observations) -> bool | None:
    """Whether classes for positive losses were given for data with zeros; None if none were."""
    families = family if isinstance(family, list | tuple) else [family]
    if family is None or is_traced(losses[1:]):
        return None
    positive = all(isinstance(each, type) and each in SUPPORTS for each in families)
    return positive and bool(((losses.x == 0) & (losses.weights > 0)).any())


def _attempt(candidate: MarginCandidate, losses: Observations) -> Fit | Candidate:
    return selection.attempt(candidate.name, lambda: _fit_one(candidate, losses))


def _fit_one(candidate: MarginCandidate, losses: Observations) -> Fit:
    family = candidate.family
    is_triangle = family is margins.Triangular or type(family) is margins.Triangular
    params = _start(candidate, losses)
    likelihood = margin_likelihood(params, losses)
    if is_triangle and "mode" not in candidate.fixed:
        params, maximum = maximise_profile(params, losses, candidate.fixed)
    else:
        maximum = likelihood.maximise(params)
    if not is_traced(maximum) and not np.isfinite(maximum.value):
        _raise_for_start(params, losses)
    params = params.at(maximum.z)

    def refit(x: Values, weights: Values) -> Fit:
        return _fit_one(candidate, losses._replace(x=x, weights=weights))

    def covariance() -> uncertainty.Covariance:
        if is_triangle:
            reason = "a triangle's likelihood is not smooth, so its standard errors are invalid"
            return uncertainty.unavailable(params, len(losses.x), reason)
        return uncertainty.from_hessian(likelihood, params)

    is_plain = losses.censored is None and losses.truncation is None
    source = Source(losses.weights, losses.x, refit, covariance, is_plain=is_plain)
    advice = "the family may not suit the data, or ties may let it collapse onto one value"
    fit = selection.as_fit(
        params, maximum, "maximum likelihood", (losses.name,), source, (), advice
    )
    if fit._source is not None:
        fit = dataclasses.replace(fit, _notes=(*fit._notes, *_tail_notes(fit.model, losses)))
    return fit


def _tail_notes(model: Risk, losses: Observations) -> Iterator[str]:
    if tail_index(model) <= 1:
        yield "the fitted tail has no mean, so TVaR is infinite"
    if isinstance(model, margins.GeneralizedPareto) and float(model.xi) <= -0.5:
        yield "xi is below -1/2, where standard errors from the Hessian are not reliable"
    tied = np.count_nonzero(losses.x == losses.x.max())
    if losses.censored is None and tied >= max(ATOM_ROWS, ATOM_SHARE * len(losses.x)):
        yield f"{tied} values tie at the maximum; if that is a limit, mark them as censored"


def _start(candidate: MarginCandidate, losses: Observations) -> Parameterisation:
    name, x, weights, censored, _ = losses
    if is_traced(losses[1:]):
        return starting_params(candidate.family, x, weights, censored, candidate.fixed)
    keep = (weights > 0) & ((x != 0) | (not candidate.zero_mass))
    x, kept, censored = x[keep], weights[keep], None if censored is None else censored[keep]
    least = 1 + max(len(names_in(candidate.family)) - len(candidate.fixed), 1)
    check_rows(_OWNER, len(x), least if isinstance(candidate.family, type) else 2, candidate.name)
    check_varies(_OWNER, f"{name} apart from its zeros" if candidate.zero_mass else name, x)
    _check_support(candidate.family, name, x)
    params = starting_params(candidate.family, x, kept, censored, candidate.fixed)
    if candidate.threshold is not None:
        beyond = x > candidate.threshold
        check_rows(_OWNER, beyond.sum(), 3, f"a tail above {candidate.threshold:g}")
        check_rows(_OWNER, (~beyond).sum(), least, f"a body below {candidate.threshold:g}")
        excess = x[beyond] - candidate.threshold
        tail = starting_params(margins.GeneralizedPareto, excess, kept[beyond], None, {})
        whole = margins.Spliced(params.model, tail.model, candidate.threshold)
        params = Parameterisation.around(whole, {"body": params, "tail": tail})
    if candidate.zero_mass:
        share = kept.sum() / weights.sum()
        whole_mixture = margins.Mixture(
            [margins.Discrete(np.zeros(1), np.ones(1)), params.model], np.array([1 - share, share])
        )
        params = Parameterisation.around(whole_mixture, {"components[1]": params})
    return params


def _check_support(family: Any, name: str, x: np.ndarray) -> None:
    support = SUPPORTS.get(family if isinstance(family, type) else type(family))
    if support is not None and (outside := x[~support.contains(x)]).size:
        hint = "; zero_mass=True gives the zeros an atom" if not outside.any() else ""
        raise ValueError(
            f"{_OWNER}: {name} must lie in {support}, the support of {family_name(family)}, but "
            f"{outside.size} of {x.size} values do not, such as {outside[0]:g}{hint}"
        )


def _raise_for_start(params: Parameterisation, losses: Observations) -> None:
    model, x = params.model, losses.x[losses.weights > 0]
    impossible = x[~np.isfinite(model.logpdf(x))]
    where = f"at {losses.name} = {impossible[0]:g}" if impossible.size else "or has no derivative"
    raise ValueError(
        f"{_OWNER}: the likelihood of the start, {model!r}, is not finite {where}; the data must "
        "lie in its support, and not too far out in its tail"
    )
