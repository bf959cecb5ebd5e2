"""Fitting margins and copula together."""

import dataclasses
import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jaxrisk.aggregation.joint import Joint, part_labels
from jaxrisk.fitting import selection
from jaxrisk.fitting.copulas.fit import TIES, fit_sample
from jaxrisk.fitting.copulas.sample import Sample, sample_of
from jaxrisk.fitting.copulas.terms import copula_likelihood
from jaxrisk.fitting.copulas.vine import VineOptions
from jaxrisk.fitting.data import Values, as_matrix, as_weights, check_choice, check_rows, namespace
from jaxrisk.fitting.estimator import Estimator
from jaxrisk.fitting.inference import uncertainty
from jaxrisk.fitting.joint_terms import full_likelihood, margin_correction, margin_levels
from jaxrisk.fitting.margins.candidates import needs_zero_mass
from jaxrisk.fitting.margins.fit import checked_losses, fit_losses
from jaxrisk.fitting.margins.terms import Observations
from jaxrisk.fitting.optimise.likelihood import Likelihood
from jaxrisk.fitting.parameters.parameterisation import Parameterisation
from jaxrisk.fitting.result import Fit, warn_unless_converged
from jaxrisk.numerics.compiled import nan_unless
from jaxrisk.numerics.labels.alignment import (
    by_column,
    by_row,
    column_by_row,
    default_names,
    renamed,
)
from jaxrisk.numerics.labels.arrays import Labelled, as_mapping, labelled
from jaxrisk.numerics.parameters import is_traced
from jaxrisk.numerics.text import warn_the_caller

_OWNER = "fit_joint"
_METHODS = ("ranks", "tau", "two-stage", "full")
_MOST_FULL_PARAMETERS = 32


def fit_joint(
    data: Any,
    copula: Any = None,
    margins: Any = None,
    *,
    method: str | None = None,
    names: Sequence[str] | None = None,
    fixed: Any = None,
    weights: Any = None,
    censored: Any = None,
    truncation: Any = None,
    rotations: Any = None,
    ties: str = "censor",
    criterion: str = "aic",
) -> Fit:
    """The fit of a `Joint` to `data`, which has one column of losses for each risk.

    `copula` is a family as in `fit_copula`. `margins` is a family as in `fit_margin` for every
    column, so a list of different classes is a choice. To set the columns apart, map their names
    or positions to families, or give a tuple with one for each. None chooses what suits the data.

    Each margin is fitted alone, and then the copula by `method`: to the "ranks", from Kendall's
    "tau", or "two-stage" to the levels that the margins give. "full" goes on from there to the
    maximum of the whole likelihood. The default is "ranks"; with censoring or truncation it is
    "full" for a pair and "two-stage" for more columns.

    `censored` and `truncation` have the shape of the data, or map columns to what `fit_margin`
    takes. `fixed` has names like "copula.df" and "DAX.loc". The rest is as in the other two fits.

    Example:
        rows = [[1, 2], [2, 1], [3, 3], [4, 5], [5, 4]]
        rk.fit_joint(rows, copulas.Gaussian, margins.Normal).model.margins[0].mu  # 3.0
    """
    data = renamed(_OWNER, labelled(_OWNER, "data", data), names)
    values, names = as_matrix(_OWNER, data, names)
    check_rows(_OWNER, len(values), 3, "a joint model")
    check_choice(_OWNER, "ties", ties, TIES)
    weights = as_weights(_OWNER, weights, data)
    flags = _by_column("censored", censored, names, data)
    limits = _by_column("truncation", truncation, names, data)
    columns = [
        checked_losses(_OWNER, name, x, weights, flag, limit)
        for name, x, flag, limit in zip(names, values.T, flags, limits, strict=True)
    ]
    method = _checked_method(method, columns)
    held_in_copula, *held = _fixed_by_part(fixed, names)
    sample = None
    if method in ("ranks", "tau"):
        sample = sample_of(_OWNER, names, values, weights, True, ties, method == "tau")
    elif ties != TIES[0]:
        warn_the_caller(
            f"{_OWNER}: ties has no effect with method={method!r}, which takes no ranks"
        )
    # Identical columns are refused before the margins take their time.
    (sample or sample_of(_OWNER, names, values, weights, True, "average")).rank_correlations()
    fits = [
        fit_losses(family, column, own, criterion, needs_zero_mass(family, column.x, weights))
        for family, column, own in zip(_families(margins, names), columns, held, strict=True)
    ]
    sample = sample or _sample_after(fits, columns)
    dependence = fit_sample(copula, sample, held_in_copula, rotations, VineOptions(criterion))
    return warn_unless_converged(_OWNER, _assemble(dependence, fits, columns, method))


def _position(argument: str, key: Any, names: tuple[str, ...]) -> int:
    if key in names:
        return names.index(key)
    if isinstance(key, int | np.integer) and 0 <= key < len(names):
        return int(key)
    raise ValueError(f"{_OWNER}: {argument} must name columns in {list(names)}, got {key!r}")


def _by_name(argument: str, value: Mapping, names: tuple[str, ...]) -> list[Any]:
    given = {_position(argument, key, names): each for key, each in value.items()}
    if len(given) < len(value):
        raise ValueError(f"{_OWNER}: {argument} names a column twice, in {list(value)}")
    return [given.get(index) for index in range(len(names))]


def _by_column(argument: str, value: Any, names: tuple[str, ...], data: Labelled) -> list[Any]:
    """For each column None, one number, or one for each row."""
    if value is None or isinstance(value, Mapping):
        columns = _by_name(argument, value or {}, names)
        return [column_by_row(_OWNER, argument, each, data) for each in columns]
    given, shape = labelled(_OWNER, argument, value), data.values.shape
    if given.values.ndim == 2:
        given = by_row(_OWNER, argument, given, data)
    # A frame made from the data has their own labels, whatever `names` calls them.
    own = given.columns or tuple(map(str, () if given.index is None else given.index))
    is_named = data.columns is not None or names != default_names(len(names))
    wanted = data.columns if {*own} & {*(data.columns or ())} - {*names} else names
    array = by_column(_OWNER, argument, given, wanted if is_named else None)
    if array.shape not in (shape, shape[1:]):
        raise ValueError(
            f"{_OWNER}: {argument} must have the shape of the data, {shape}, or map columns to "
            f"their values, got shape {array.shape}"
        )
    return list(namespace(array).broadcast_to(array, shape).T)


def _families(margins: Any, names: tuple[str, ...]) -> list[Any]:
    if isinstance(margins := as_mapping(margins), Mapping):
        return _by_name("margins", margins, names)
    if not isinstance(margins, list | tuple):
        return [margins] * len(names)
    classes = all(isinstance(each, type) for each in margins)
    if isinstance(margins, list) and classes and len(set(margins)) == len(margins):
        return [margins] * len(names)
    if len(margins) != len(names):
        raise ValueError(
            f"{_OWNER}: margins must be a list of different classes to choose from, or have one "
            f"entry for each of the {len(names)} columns, got {len(margins)} entries"
        )
    return list(margins)


def _fixed_by_part(fixed: Any, names: tuple[str, ...]) -> list[dict[str, Any]]:
    parts: list[dict[str, Any]] = [{} for _ in range(len(names) + 1)]
    for key, value in selection.as_fixed(_OWNER, fixed).items():
        owners = [(len(n), i) for i, n in enumerate(part_labels(names)) if key.startswith(f"{n}.")]
        if not owners:
            raise ValueError(
                f"{_OWNER}: a name in fixed must be like 'copula.df' or '{names[0]}.scale', "
                f"got {key!r}"
            )
        length, index = max(owners)
        parts[index][key[length + 1 :]] = value
    return parts


def _checked_method(method: str | None, columns: Sequence[Observations]) -> str:
    truncated = any(column.truncation is not None for column in columns)
    incomplete = not _is_complete(columns)
    if method is None:
        method = "ranks" if not incomplete else "full" if len(columns) == 2 else "two-stage"
    check_choice(_OWNER, "method", method, _METHODS)
    if truncated and (method != "full" or len(columns) > 2):
        raise ValueError(f'{_OWNER}: truncation needs 2 columns and method="full", got {method!r}')
    if incomplete and method in ("ranks", "tau"):
        raise ValueError(
            f'{_OWNER}: censored losses have no ranks, so method must be "two-stage" or "full", '
            f"got {method!r}"
        )
    return method


def _is_complete(columns: Sequence[Observations]) -> bool:
    return all(column.is_complete for column in columns)


def _matrix(columns: Sequence[Observations]) -> Values:
    x = [column.x for column in columns]
    return namespace(x).stack(x, -1)


def _with_data(
    columns: Sequence[Observations], data: Values, weights: Values
) -> list[Observations]:
    return [c._replace(x=x, weights=weights) for c, x in zip(columns, data.T, strict=True)]


def _refit_margins(fits: Sequence[Fit], data: Values, weights: Values) -> list[Fit]:
    return [f._known_source().refit(x, weights) for f, x in zip(fits, data.T, strict=True)]


@dataclasses.dataclass(frozen=True)
class _AfterMargins(Sample):
    """The levels that fitted margins give to their columns."""

    fits: Sequence[Fit] = ()
    columns: Sequence[Observations] = ()

    def again(self, data: Values, weights: Values) -> Sample:
        refitted = _refit_margins(self.fits, data, weights)
        return _sample_after(refitted, _with_data(self.columns, data, weights))

    def correction(self) -> uncertainty.Correction:
        return margin_correction(self.fits, self.data, self.levels)


def _sample_after(fits: Sequence[Fit], columns: Sequence[Observations]) -> Sample:
    return _AfterMargins(
        owner=_OWNER,
        names=tuple(column.name for column in columns),
        data=_matrix(columns),
        weights=columns[0].weights,
        levels=margin_levels([fit.model for fit in fits], columns),
        method="maximum likelihood after the margins",
        ranks=False,
        is_plain=_is_complete(columns),
        fits=fits,
        columns=columns,
    )


@dataclasses.dataclass(frozen=True)
class _JointEstimator(Estimator):
    """`full` is the whole likelihood with its maximum, if that was sought."""

    dependence: Fit
    fits: Sequence[Fit]
    columns: Sequence[Observations]
    method: str
    full: tuple[Likelihood, Parameterisation] | None = None

    @property
    def data(self) -> Values:
        return _matrix(self.columns)

    @property
    def weights(self) -> Values:
        return self.columns[0].weights

    @property
    def is_plain(self) -> bool:
        return _is_complete(self.columns)

    def refit(self, data: Values, weights: Values) -> Fit:
        again = self.dependence._known_source().refit(data, weights)
        refitted = _refit_margins(self.fits, data, weights)
        return _assemble(again, refitted, _with_data(self.columns, data, weights), self.method)

    def covariance(self) -> uncertainty.Covariance:
        if self.full:
            return uncertainty.from_hessian(*self.full)
        return uncertainty.side_by_side([p._covariance for p in (self.dependence, *self.fits)])

    def loglik(self) -> Values:
        dependence, of_copula = self.dependence, self.dependence.loglik
        if self.method != "two-stage":
            levels = margin_levels([fit.model for fit in self.fits], self.columns)
            of_copula = dependence._source and dependence._source.loglik_at(levels)
            if of_copula is None:
                params = dependence._params
                likelihood = copula_likelihood(params, levels, self.weights)
                of_copula = likelihood.value(params.z, likelihood.namespace(params))
        total = of_copula + sum(fit.loglik for fit in self.fits)
        return total if is_traced(total) else float(total)


def _misfits(parts: Sequence[tuple[str, Fit]], alpha: float) -> Iterator[str]:
    for label, part in parts:
        yield from (f"{label}: {found}" for found in part._misfits_at(alpha / len(parts)))


def _assemble(
    dependence: Fit, fits: Sequence[Fit], columns: Sequence[Observations], method: str
) -> Fit:
    names, parts = dependence.names, (dependence, *fits)
    model = Joint(dependence.model, [fit.model for fit in fits], names)
    converged: Values = np.True_
    for part in parts:
        converged = converged & part.converged
    source = _JointEstimator(dependence, fits, columns, method)
    labels = list(zip(part_labels(names), parts, strict=True))
    notes = tuple(f"{label}: {note}" for label, part in labels for note in part._notes)
    count, families = sum(part.parameters for part in parts), [fit.family for fit in fits]
    family = f"{dependence.family} copula on {', '.join(dict.fromkeys(families))} margins"
    description = f"maximum likelihood for the margins, and {dependence.method} for the copula"
    traced = is_traced(converged, model)
    fit = Fit(
        nan_unless(converged, model) if traced else model,
        converged if traced else bool(converged),
        *(dependence.observations, source.loglik, count, family, description, names, notes),
        _source=None if traced else source,
        margins=tuple(fits),
        copula=dependence,
        _check=functools.partial(_misfits, labels),
    )
    return _fit_fully(fit, parts, columns, source) if method == "full" else fit


def _fit_fully(
    start: Fit, parts: Sequence[Fit], columns: Sequence[Observations], source: _JointEstimator
) -> Fit:
    if start.model.copula._is_made_of_pairs:
        raise ValueError(f'{_OWNER}: method="full" takes no vine; use "two-stage"')
    if start.parameters > _MOST_FULL_PARAMETERS or not isinstance(start.model.margins, tuple):
        raise ValueError(
            f'{_OWNER}: method="full" takes up to {_MOST_FULL_PARAMETERS} parameters and 16 '
            f'columns, got {start.parameters} and {len(columns)}; use "two-stage"'
        )
    levels = margin_levels(start.model.margins, columns, coarse=0.0)
    if levels.sides is not None and len(columns) > 2:
        raise ValueError(
            f'{_OWNER}: with atoms or censoring method="full" takes 2 columns, got {len(columns)}; '
            'use "two-stage"'
        )
    of_parts = [part._params for part in parts]
    prefixes = part_labels(start.names)
    params = Parameterisation.join(start.model, [*zip(prefixes, of_parts, strict=True)])
    likelihood = full_likelihood(params, of_parts, columns, levels)
    maximum = likelihood.maximise(params)
    params = params.at(maximum.z)
    source = dataclasses.replace(source, full=(likelihood, params))
    fit = selection.as_fit(params, maximum, "full maximum likelihood", start.names, source)
    kept = ("family", "parameters", "margins", "copula", "_check")
    return dataclasses.replace(fit, **{name: getattr(start, name) for name in kept})
