"""The arguments that `forecast` and `rolling_forecast` share, and the paths that they ask for."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.copulas.base import checked_count
from jaxrisk.fitting.data import as_columns, check_choice, check_rows, check_varies
from jaxrisk.fitting.margins.candidates import USUAL_INNOVATIONS
from jaxrisk.fitting.volatility.filtering import Filtered
from jaxrisk.fitting.volatility.fit import search_for
from jaxrisk.margins.stack import MarginStack
from jaxrisk.numerics.compiled import checked_key
from jaxrisk.numerics.execution.policy import Program
from jaxrisk.numerics.labels.alignment import order_of, time_order
from jaxrisk.numerics.labels.arrays import Labelled, as_mapping, labelled
from jaxrisk.numerics.parameters import is_traced, raise_if_invalid
from jaxrisk.numerics.probability import Prob
from jaxrisk.numerics.sobol import MOST_DIMENSIONS, scramble_seeds, sobol_chunk
from jaxrisk.numerics.special.normal import normal_quantile, normal_tails
from jaxrisk.numerics.text import warn_the_caller
from jaxrisk.volatility.models import GJR, Volatility
from jaxrisk.volatility.recursion import Innovations, Terms

MOST_PERIODS = 260  # a year of trading days
_MOST_VALUES = 2**24  # that are held at once, which is 128 MB in double precision
_MOST_STEPS = 2**28  # of all series along all paths, which take a few seconds


class _Unstated:
    """The default of `innovations`, which differs from the same family given by the caller."""

    def __repr__(self) -> str:
        return repr(USUAL_INNOVATIONS)


UNSTATED = _Unstated()


class Recipe(NamedTuple):
    """The keywords that `forecast` and `rolling_forecast` share, checked."""

    volatility: Any  # a search, or a model for each column
    residuals: str
    horizon: int
    copula: Any
    key: Any
    compound: bool

    @staticmethod
    def of(
        owner: str,
        names: tuple[str, ...],
        volatility: Any = GJR,
        residuals: str = "historical",
        horizon: int = 1,
        innovations: Any = UNSTATED,
        copula: Any = None,
        key: Any = None,
        compound: bool = False,
    ) -> "Recipe":
        """The recipe for series of these names, from the arguments of `forecast`."""
        columns = len(names)
        check_choice(owner, "residuals", residuals, ("historical", "copula"))
        most = MOST_PERIODS
        if residuals == "copula":  # with room for latent factors
            most = min(most, MOST_DIMENSIONS // (columns + 3))
        if checked_count(owner, "horizon", horizon, least=1) > most:
            raise ValueError(f"{owner}: horizon must be at most {most}, got {horizon}")
        if copula is not None and residuals != "copula":
            raise ValueError(f'{owner}: copula is for residuals="copula"')
        if copula is not None and columns == 1:
            warn_the_caller(f"{owner}: copula has no effect on one series")
        given: Any = _models(owner, volatility, names)
        if given is None:
            family = USUAL_INNOVATIONS if innovations is UNSTATED else innovations
            given = search_for(owner, volatility, family, "backcast")
        elif innovations is not UNSTATED and any(
            type(m.innovations) is not innovations for m in given
        ):
            fault = f"{owner}: innovations is for a class to fit, and a given model has its own"
            if residuals == "copula":
                raise ValueError(f"{fault}; pass them to the model, as in EWMA(0.94, StudentT(5))")
            warn_the_caller(f"{fault}; with historical residuals neither has an effect")
        key = None if key is None else checked_key(owner, key)
        return Recipe(given, residuals, horizon, copula, key, bool(compound))

    @property
    def is_fitted(self) -> bool:
        """Whether the models are to be fitted, and were not given."""
        return not isinstance(self.volatility, list)

    def from_sample(self) -> np.ndarray:
        """Whether each series' variance starts from its whole sample."""
        models = [self.volatility] if self.is_fitted else self.volatility
        return np.array([model.start == "sample" for model in models])

    def check_units(self, owner: str, losses: np.ndarray, names: tuple[str, ...]) -> None:
        """Refuse to compound losses that cannot be shares of a price."""
        if self.compound and (largest := losses.max(0)).max() > 1:
            raise ValueError(
                f"{owner}: compound needs losses as fractions, like 0.01 for 1%, but "
                f"{names[largest.argmax()]} has one of {largest.max():.3g}"
            )

    def paths(self, run: Filtered, laws: Sequence[Any], copula: Any, most: int) -> Innovations:
        """At most `most` paths: of rows of residuals, or of draws through a copula."""
        residuals = run.residuals[: run.window]
        key = jax.random.key(0) if self.key is None else self.key

        def count(values: float) -> int:
            return min(most, 2 ** int(np.log2(values / residuals.shape[1])))

        if self.residuals == "historical":
            paths = count(min(_MOST_VALUES, _MOST_STEPS / self.horizon))
            return _resampled(self.horizon, paths, key, residuals)
        untraded = run.stale.first(run.window).share_untraded()
        shares, paths = untraded if untraded.any() else None, count(_MOST_VALUES / self.horizon)
        return _drawn(self.horizon, paths, key, MarginStack.of(laws), copula, shares)

    def total_loss(self, run: Filtered, paths: Innovations, day: int, repeats: int = 1) -> Array:
        """Each series' loss over each path, from one of the run's forecast days."""
        variance, limit = run.variances[run.window + day], np.full(run.losses.shape[1], np.inf)
        if self.residuals == "historical":  # a model's own law needs no cap
            limit = run.limits_on_paths()[day]
        return _total_loss(self.compound, run.terms, variance, paths, limit, repeats=repeats)


def _models(owner: str, volatility: Any, names: tuple[str, ...]) -> list[Volatility] | None:
    """The given model of each series, or None if there is one family to fit."""
    is_one = isinstance(volatility, Volatility)
    models = [volatility] * len(names) if is_one else as_mapping(volatility)
    if isinstance(models, Mapping):
        order, models = order_of(f"{owner}: volatility", [*models], names), [*models.values()]
        models = models if order is None else [models[index] for index in order]
    if not isinstance(models, list | tuple):
        return None
    if len(models) != len(names) or not all(isinstance(each, Volatility) for each in models):
        raise ValueError(f"{owner}: volatility must list {len(names)} models, got {models!r:.200}")
    raise_if_invalid(models)
    return list(models)


@functools.partial(Program, static=2)
def _resampled(horizon: int, count: int, key: Array, residuals: Array) -> Innovations:
    """Rows of residuals, picked by Sobol points."""
    points = sobol_chunk(scramble_seeds(key, horizon), 0, count, count).p.T
    ranked = residuals[jnp.argsort(jnp.nansum(residuals, 1))]  # so that even points give even paths
    return Innovations(ranked, jnp.minimum(points * len(ranked), len(ranked) - 1).astype(int))


@functools.partial(Program, static=2)
def _drawn(
    horizon: int, count: int, key: Array, laws: MarginStack, copula: Any, untraded: Array | None
) -> Innovations:
    """Innovations drawn through the copula from Sobol points."""
    dimensions = horizon * (copula._latent_dim if copula else 1)
    points = sobol_chunk(scramble_seeds(key, dimensions), 0, count, count)
    z = normal_quantile(points).reshape(count, horizon, -1).swapaxes(0, 1)
    if copula is not None:
        z = normal_quantile(copula._for_sampling()._from_normals(z)[0].interior())
    if untraded is not None:  # the levels in the middle are the days without trade
        tails = normal_tails(-jnp.abs(z)).p / (1 - untraded)
        z = -jnp.sign(z) * normal_quantile(Prob.of(jnp.minimum(tails, 0.5)))
    draws = laws.for_sampling().map(lambda law, z: law._from_normal(z), z)
    draws = draws if untraded is None else jnp.where(tails > 0.5, jnp.nan, draws)
    picks = jnp.arange(horizon * count).reshape(horizon, count)
    return Innovations(draws.reshape(picks.size, -1), picks)


@functools.partial(Program, static=1)
def _total_loss(
    compound: bool, terms: Terms, variance: Array, paths: Innovations, largest: Array
) -> Array:
    """`Terms.total_loss` as a program."""
    return terms.total_loss(variance, paths, largest, compound)


def checked_series(
    owner: str, losses: Any, least: int, purpose: str
) -> tuple[Labelled, tuple[str, ...], list[str]]:
    """The columns, oldest row first; their names; and a note if the rows were put in order."""
    data = labelled(owner, "losses", losses)
    values, names = as_columns(owner, data)
    if is_traced(values):
        raise TypeError(f"{owner} runs outside jit, vmap and grad")
    check_rows(owner, len(values), least, purpose)
    for name, column in zip(names, values.T, strict=True):
        check_varies(owner, name, column)
    order = time_order(owner, data)
    notes = ["the rows were put in order of date, oldest first"] * (order is not None)
    return data._replace(values=values).rows(order), names, notes


@Program
def terms_of(model: Volatility) -> Terms:
    """The coefficients of a model's variance recursion."""
    return model._terms()
