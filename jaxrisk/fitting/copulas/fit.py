"""Fitting a copula."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk.copulas.base import Copula
from jaxrisk.copulas.elliptical import Elliptical
from jaxrisk.fitting import selection
from jaxrisk.fitting.copulas.candidates import DEFAULTS, CopulaCandidate, angles_for
from jaxrisk.fitting.copulas.correlation_matrix import maximise_matrix
from jaxrisk.fitting.copulas.matrix_scores import pair_sensitivities
from jaxrisk.fitting.copulas.ranks import PseudoObservations, rank_correction, ranked
from jaxrisk.fitting.copulas.starts import rank_correlations, starting_params
from jaxrisk.fitting.copulas.tau import TauInversion, repaired
from jaxrisk.fitting.copulas.terms import copula_likelihood, fits_table, unrotated
from jaxrisk.fitting.copulas.vine import VineOptions, fit_vine
from jaxrisk.fitting.data import (
    Values,
    as_matrix,
    as_weights,
    check_choice,
    check_rows,
    check_varies,
)
from jaxrisk.fitting.inference import uncertainty
from jaxrisk.fitting.inference.misfit import of_copula
from jaxrisk.fitting.optimise.likelihood import FLAT, Likelihood
from jaxrisk.fitting.optimise.newton import Maximum
from jaxrisk.fitting.parameters.parameterisation import Parameterisation
from jaxrisk.fitting.parameters.specification import names_in
from jaxrisk.fitting.result import Fit, Source, warn_unless_converged
from jaxrisk.fitting.ties import Ties
from jaxrisk.numerics.parameters import is_traced
from jaxrisk.numerics.precision import as_float

_OWNER = "fit_copula"
TIES = ("censor", "average")
_NO_MAXIMUM = (
    "the likelihood rises for ever towards perfect dependence, as when some tied values never "
    "occur together; hold the parameter with fixed"
)


@dataclasses.dataclass(frozen=True)
class Sample:
    """Levels to fit a copula to. `again(data, weights)` makes them for other data."""

    owner: str
    names: tuple[str, ...]
    data: Values
    weights: Values
    levels: PseudoObservations
    method: str
    again: Callable[[Values, Values], "Sample"]
    correction: Callable[[], uncertainty.Correction | None]
    by_tau: bool = False
    ties: str = "censor"
    is_plain: bool = True
    wanted: float = -np.inf  # the log-likelihood below which a fit is of no interest

    def on_ranks(self, data: np.ndarray) -> "Sample":
        return sample_of(
            self.owner, self.names, data, np.ones(len(data)), True, self.ties, self.by_tau
        )

    def rank_correlations(self) -> Values:
        """Spearman's matrix, once it is clear that the columns can have a copula with a density."""
        middle, weights, names = self.levels.middle, self.weights, self.names
        if is_traced(middle, weights):
            return rank_correlations(middle, weights)
        used = slice(None) if weights.all() else weights > 0
        check_rows(self.owner, len(weights[used]), 3, "a copula")
        for name, column in zip(names, self.data[used].T, strict=True):
            check_varies(self.owner, name, column)
        spearman = rank_correlations(middle, weights)
        if np.count_nonzero(perfect := abs(spearman) > 1 - 1e-14) > len(names):
            i, j = np.argwhere(np.triu(perfect, 1))[0]
            how, limit = ("identical", "Co") if spearman[i, j] > 0 else ("opposite", "Counter")
            raise ValueError(
                f"{self.owner}: {names[i]} and {names[j]} have {how} ranks, which no copula with "
                f"a density can fit; leave one out, or use copulas.{limit}monotone()"
            )
        return spearman


def fit_copula(
    family: Any,
    data: Any,
    ranks: bool = True,
    *,
    method: str = "likelihood",
    fixed: Any = None,
    weights: Any = None,
    rotations: Any = None,
    ties: str = "censor",
    criterion: str = "aic",
    truncation: int | None = None,
    families: Any = None,
    progress: bool | None = None,
) -> Fit:
    """The fit of a copula to `data`, which has one column for each risk.

    `family` is a class, a model that gives the structure and the start, a list of those to choose
    from by `criterion` ("aic" or "bic"), or None for the usual ones with their rotations.
    `rotations` lists the degrees to try, or is True for those that suit the sign of the dependence.

    With `ranks` the data are turned into pseudo-observations, and the standard errors allow for
    that; without, they must be uniform on (0, 1) already. `method` is "likelihood" or "tau".
    With `ties="censor"` a large tie, as among zeros, counts or ratings, stands for its whole range
    of ranks. Other ties get their average rank.

    `fixed` and `weights` are as in `fit_margin`.

    The class `Vine` has its structure selected, up to `truncation` trees, and its pairs from
    `families`, with a `progress` bar on a terminal. A `Vine` model keeps both.

    Example:
        rows = [[1, 2], [2, 1], [3, 3], [4, 5], [5, 4]]
        rk.fit_copula(copulas.Gumbel, rows, method="tau").model.theta  # 2.5
    """
    values, names = as_matrix(_OWNER, data)
    check_choice(_OWNER, "method", method, ("likelihood", "tau"))
    check_choice(_OWNER, "ties", ties, TIES)
    check_rows(_OWNER, len(values), 3, "a copula")
    weights = as_weights(_OWNER, weights, len(values))
    sample = sample_of(_OWNER, names, values, weights, ranks, ties, method == "tau")
    options = VineOptions(criterion, truncation, families, progress)
    return warn_unless_converged(_OWNER, fit_sample(family, sample, fixed, rotations, options))


def sample_of(
    owner: str,
    names: tuple[str, ...],
    data: Values,
    weights: Values,
    ranks: bool,
    ties: str,
    by_tau: bool = False,
) -> Sample:
    if ranks:
        levels = ranked(data, weights, censor_atoms=ties == "censor")
    elif is_traced(data):
        inside = jnp.where((data > 0) & (data < 1), data, jnp.nan)
        levels = PseudoObservations(inside, 1 - inside, inside)
    elif data.min() > 0 and data.max() < 1:
        levels = PseudoObservations(data, 1 - data, data)
    else:
        outside = data[(data <= 0) | (data >= 1)][0]
        raise ValueError(f"{owner}: with ranks=False data must lie in (0, 1), got {outside:g}")
    method = "inversion of tau" if by_tau else f"maximum {'pseudo-' * bool(ranks)}likelihood"
    return Sample(
        *(owner, names, data, weights, levels, method),
        again=lambda data, weights: sample_of(owner, names, data, weights, ranks, ties, by_tau),
        correction=lambda: rank_correction(levels, weights) if ranks else None,
        by_tau=by_tau,
        ties=ties,
    )


def fit_sample(
    family: Any, sample: Sample, fixed: Any, rotations: Any, options: VineOptions
) -> Fit:
    owner, criterion = sample.owner, options.criterion
    check_choice(owner, "criterion", criterion, selection.CRITERIA)
    spearman = sample.rank_correlations()
    if is_traced(spearman) and (family is None or rotations is True):
        raise TypeError(f"{owner}: under jit, vmap or grad give one family and one rotation")
    is_automatic = family is None or isinstance(family, list | tuple)
    if family is None:
        family, rotations = DEFAULTS, True if rotations is None else rotations
    families = selection.as_families(owner, family, Copula, "jaxrisk.copulas")
    selects = any(isinstance(each, type) and each._is_made_of_pairs for each in families)  # type: ignore[attr-defined]
    if not selects and (options.truncation is not None or options.families is not None):
        raise ValueError(f"{owner}: truncation and families are for the selection of a vine")
    fixed = selection.as_fixed(owner, fixed)
    shares = selection.share_out(owner, fixed, [*map(names_in, families)])
    candidates = [
        CopulaCandidate(each, degrees, share, options)
        for each, share in zip(families, shares, strict=True)
        for degrees in angles_for(owner, each, rotations, spearman)
    ]
    if len(candidates) == 1:
        fit = _fit_one(candidates[0], sample, spearman)
    else:
        results = [selection.attempt(c.title, _fit_one, c, sample, spearman) for c in candidates]
        fit = selection.choose(owner, results, criterion)

    def misfits(alpha: float) -> Iterator[str]:
        yield from _ignored_ties(sample)
        if (is_automatic or len(candidates) > 1) and sample.is_plain:
            yield from of_copula(fit.model, sample.names, sample.data, sample.weights, alpha)

    return dataclasses.replace(fit, _check=misfits)


def _ignored_ties(sample: Sample) -> Iterator[str]:
    heavy = Ties.of(sample.data, sample.weights).heavy_columns()
    if sample.levels.sides is not None and not sample.by_tau:
        heavy &= ~sample.levels.sides.any(0)
    if heavy.any():
        yield (
            f"{', '.join(np.array(sample.names)[heavy])}: large ties were taken as exact levels, "
            "which distorts the dependence; the default likelihood on ranks allows for them"
        )


def _fit_one(candidate: CopulaCandidate, sample: Sample, spearman: Values) -> Fit:
    levels, weights, dim = sample.levels, sample.weights, len(sample.names)
    family, degrees, fixed, options = candidate
    if family._is_made_of_pairs:
        if fixed or degrees:
            raise ValueError(f"{sample.owner}: a vine takes neither fixed nor rotations")
        return fit_vine(family, sample, options or VineOptions(), _fit_one)
    if not is_traced(spearman):
        candidate.check_sign(sample.owner, spearman, int(np.count_nonzero(weights)))
    inversion, notes = None, []
    if sample.by_tau and not family._is_independent:
        inversion = _invert_tau(candidate, sample)
        fixed, notes = {**fixed, inversion.name: inversion.value}, [*inversion.notes]
    params = starting_params(family, degrees, spearman, fixed)
    likelihood = copula_likelihood(params, levels, weights)
    has_matrix = any(bijector.kind == "pairs" for bijector in params.packing.bijectors[:1])
    if has_matrix:
        check_rows(sample.owner, len(weights), dim + 2, f"a matrix of {dim} columns")
    is_elliptical = has_matrix and isinstance(unrotated(params.packing)[1], Elliptical)
    is_elliptical = is_elliptical and levels.sides is None and fits_table(params)
    maximum = (
        maximise_matrix(likelihood, params)
        if is_elliptical
        else _search(likelihood, params, sample)
    )
    params = params.at(maximum.z)
    if inversion is not None and not len(params.z):
        maximum = maximum._replace(converged=True)  # even if some point lies outside its support
    elif not is_traced(maximum) and not np.isfinite(maximum.value):
        raise ValueError(
            f"{sample.owner}: the likelihood of the start, {params.model!r}, is not finite: its "
            "parameters must be valid, and every point must lie in its support"
        )

    def refit(data: Values, weights: Values) -> Fit:
        other = sample.again(data, weights)
        return _fit_one(candidate, other, other.rank_correlations())

    def on_ranks(data: np.ndarray) -> Fit:
        other = sample.on_ranks(data)
        return _fit_one(candidate, other, other.rank_correlations())

    def covariance() -> uncertainty.Covariance:
        if inversion is not None:
            return inversion.covariance(params)
        width = levels.ends()[0].shape[1]
        known = pair_sensitivities(likelihood, params) if is_elliptical else ()
        return uncertainty.of_copula(likelihood, params, sample.correction(), width, known)

    method = sample.method
    if levels.sides is not None:
        hidden = [name for name, s in zip(sample.names, levels.sides.T, strict=True) if s.any()]
        notes.append(f"the ties or limits of {', '.join(hidden)} count as intervals of levels")
        method += ", pair by pair" * (dim > 2)
    source = Source(weights, sample.data, refit, covariance, sample.is_plain, on_ranks)
    advice = family._advice
    if levels.sides is not None and not is_traced(maximum) and _drifts(likelihood, params):
        maximum, advice = maximum._replace(converged=False), _NO_MAXIMUM
    fit = selection.as_fit(params, maximum, method, sample.names, source, notes, advice)
    if inversion is not None:
        added = len(inversion.taus) if inversion.is_correlation else 1
        return dataclasses.replace(fit, parameters=fit.parameters + added)
    return _with_valid_matrix(fit) if has_matrix and levels.sides is not None else fit


def _search(likelihood: Likelihood, params: Parameterisation, sample: Sample) -> Maximum:
    return dataclasses.replace(likelihood, wanted=sample.wanted).maximise(params)


def _drifts(likelihood: Likelihood, params: Parameterisation) -> bool:
    """Whether the likelihood is flat in a coordinate that moves tau, or has made it extreme."""
    if not len(params.z):
        return False
    is_flat = np.abs(np.diagonal(likelihood.information(params))) < FLAT
    for step in np.diag(params.bounds.unit / 2)[is_flat]:
        points = np.clip([params.z - step, params.z + step], params.bounds.low, params.bounds.high)
        before, after = (np.atleast_2d(params.at(z).model.kendall_tau()) for z in points)
        if (
            np.abs(after - before).max() > 0.005
            or np.abs(after[before != after]).max(initial=0) > 0.95
        ):
            return True
    return False


def _invert_tau(candidate: CopulaCandidate, sample: Sample) -> TauInversion:
    weights, middle = sample.weights, sample.levels.middle
    if is_traced(middle, weights) or not isinstance(candidate.family, type):
        raise TypeError(f'{sample.owner}: "tau" takes a class, and runs outside jit, vmap and grad')
    if (weights != np.round(weights)).any():
        raise ValueError(f'{sample.owner}: "tau" takes only whole numbers as weights')
    sign = -1 if candidate.degrees in (90, 270) else 1
    return TauInversion(candidate.family, sign, middle, weights.astype(int), candidate.fixed)


def _with_valid_matrix(fit: Fit) -> Fit:
    def matrix_of(model: Any) -> Any:
        return jax.tree.leaves(model)[0]

    matrix, notes = repaired(np.asarray(matrix_of(fit.model), float))
    model = eqx.tree_at(matrix_of, fit.model, as_float(matrix))
    return dataclasses.replace(fit, model=model, _notes=fit._notes + notes)
