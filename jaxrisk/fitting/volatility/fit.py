"""Fitting a volatility model to a series of losses."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.fitting.data import Values, as_vector, check_choice, check_rows, check_varies
from jaxrisk.fitting.inference.uncertainty import Covariance, half_inverse
from jaxrisk.fitting.margins.candidates import USUAL_INNOVATIONS
from jaxrisk.fitting.optimise import newton
from jaxrisk.fitting.parameters.packing import flatten
from jaxrisk.fitting.result import Fit, Source, warn_unless_converged
from jaxrisk.fitting.volatility.batch import maximise_each
from jaxrisk.fitting.volatility.likelihood import Search
from jaxrisk.margins.base import Risk
from jaxrisk.margins.innovations import has_location_and_scale
from jaxrisk.numerics.compiled import nan_unless
from jaxrisk.numerics.execution.policy import Program
from jaxrisk.numerics.parameters import is_traced
from jaxrisk.volatility.models import STARTS, Volatility

FEWEST_ROWS = 30
_METHOD = "maximum likelihood"


def fit_volatility(
    family: Any, losses: Any, innovations: Any = USUAL_INNOVATIONS, start: str = "backcast"
) -> Fit:
    """The maximum-likelihood fit of `GARCH`, `GJR` or `EWMA` to `losses`, oldest first.

    `innovations` is a family with a location and a scale, like `Normal`, `StudentT` or `SkewT`.
    The variance starts from the first rows' "backcast", or from the whole "sample". The fit has
    `robust_stderr` too, which holds even if the innovations are of another family.

    Example:
        closes = rk.datasets.eustockmarkets().values[:301, :2]
        losses = 1 - closes[1:] / closes[:-1]
        print(rk.fit_volatility(volatility.EWMA, losses[:, 0], margins.Normal))
    """
    owner = "fit_volatility"
    search = search_for(owner, family, innovations, start)
    x, name = as_vector(owner, "losses", losses)
    check_rows(owner, len(x), FEWEST_ROWS, "a volatility model")
    if is_traced(x):
        return _traced_fit(search, x, name)
    check_varies(owner, name, x)
    return warn_unless_converged(owner, fit_columns(search, x[:, None], (name,))[0])


def search_for(owner: str, family: Any, innovations: Any, start: str) -> Search:
    check_choice(owner, "start", start, STARTS)
    if not (isinstance(family, type) and issubclass(family, Volatility)):
        raise TypeError(f"{owner}: the family must be a class like volatility.GJR, got {family!r}")
    law: Any = innovations
    if not (isinstance(law, type) and issubclass(law, Risk) and has_location_and_scale(law)):
        raise TypeError(
            f"{owner}: innovations must be a class with a location and a scale, like StudentT, "
            f"got {law!r}"
        )
    return Search(family, law, start)


def _labels(search: Search, name: str) -> tuple:
    title = f"{search.family.__name__} with {search.innovations.__name__} innovations"
    return len(search.coordinates), title, _METHOD, (name,)


def _traced_fit(search: Search, x: Array, name: str) -> Fit:
    scale, bounds = x.std(), jax.tree.map(jnp.asarray, search.bounds)
    known = lax.stop_gradient(x / scale)

    def climb(start: Array) -> newton.Maximum:
        return newton.maximise(lambda z: search.derivatives(z, known)[:3], start, bounds, jnp)

    found = lax.map(climb, jnp.asarray(search.starts))
    best = jnp.where(found.converged, found.value, -jnp.inf).argmax()

    def value(z: Array) -> Array:
        return search.derivatives(z, x / scale)[0]

    z = newton.as_implicit(value, found.z[best], bounds)
    figures = search.model(z, scale), len(x) * (value(z) - jnp.log(scale))
    model, loglik = nan_unless(found.converged[best], figures)
    return Fit(model, found.converged[best], len(x), loglik, *_labels(search, name))


def fit_columns(search: Search, losses: np.ndarray, names: tuple[str, ...]) -> list[Fit]:
    scales = losses.std(0)
    found = maximise_each(search, (losses / scales).T, every_start=True)
    columns = zip(names, losses.T, scales, map(newton.Maximum, *found), strict=True)
    return [_as_fit(search, *column) for column in columns]


def at_bounds(search: Search, z: np.ndarray) -> np.ndarray:
    return (z <= search.bounds.low + 1e-7) | (z >= search.bounds.high - 1e-7)


def _as_fit(search: Search, name: str, x: np.ndarray, scale: float, maximum: newton.Maximum) -> Fit:
    stuck = at_bounds(search, maximum.z)
    notes = [
        f"{each.name} is on a boundary of its range, so its standard error is invalid"
        for each, is_stuck in zip(search.coordinates, stuck, strict=True)
        if is_stuck
    ]
    if not maximum.converged:
        notes = ["did not converge: the search found no smooth maximum"]

    def refit(data: Values, weights: Values) -> Fit:
        raise TypeError(
            "the rows of a volatility model are not independent, and cannot be resampled"
        )

    both = functools.cache(lambda: _covariances(search, maximum, x / scale, scale))
    source = Source(np.ones(len(x)), x, refit, lambda: both()[0], False, robust=lambda: both()[1])
    model, loglik = (
        jax.device_put(model_at(search, maximum.z, scale)),
        len(x) * (maximum.value - np.log(scale)),
    )
    fit = Fit(model, bool(maximum.converged), float(len(x)), float(loglik), *_labels(search, name))
    return dataclasses.replace(fit, _notes=tuple(notes), _source=source)


model_at = Program(Search.model, static=1)


@functools.partial(Program, static=1)
def _curvature(search: Search, z: Array, x: Array, scale: Array) -> tuple[Array, Array, Array]:
    entries = jax.jacfwd(lambda z: flatten(jax.tree.leaves(search.model(z, scale)), jnp))(z)
    return *search.derivatives(z, x)[2:], entries


def _covariances(
    search: Search, maximum: newton.Maximum, x: np.ndarray, scale: float
) -> tuple[Covariance, Covariance]:
    """The inverse information, and the sandwich of Bollerslev and Wooldridge (1992)."""
    hessian, scores, slopes = map(np.asarray, _curvature(search, maximum.z, x, scale))
    free, own = ~at_bounds(search, maximum.z), len(search.family._coordinates)
    half = (
        half_inverse(len(x) * hessian, search.bounds.unit, free)
        if maximum.converged and free.any()
        else None
    )
    invalid = np.append(~free[:own], slopes[own:, ~free].any(1))
    if half is None:
        reason = "the data do not determine every parameter, so there are no standard errors"
        missing = Covariance(
            np.zeros((1, len(slopes))), np.count_nonzero(slopes, 1) > 0, invalid & False, (reason,)
        )
        return missing, missing
    root = (slopes[:, free] @ half).T
    classical = Covariance(root, invalid, invalid & False)
    return classical, classical._replace(root=scores[:, free] @ half @ root)
