"""The joint law of the coming losses.

Barone-Adesi, Giannopoulos and Vosper (1999), "VaR without correlations for portfolios of derivative
securities".
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.aggregation.joint import Joint
from jaxrisk.aggregation.scenarios import Paths, Scenarios
from jaxrisk.copulas.base import checked_count
from jaxrisk.fitting.copulas.fit import fit_copula
from jaxrisk.fitting.data import as_columns, check_choice, check_rows, check_varies
from jaxrisk.fitting.inference.resampling import checked_key, stacked
from jaxrisk.fitting.margins.candidates import USUAL_INNOVATIONS
from jaxrisk.fitting.result import Fit, Source, warn_unless_converged
from jaxrisk.fitting.volatility.fit import FEWEST_ROWS, fit_columns, search_for
from jaxrisk.margins.stack import MarginStack
from jaxrisk.numerics.execution.policy import Program
from jaxrisk.numerics.parameters import is_traced
from jaxrisk.numerics.sobol import MOST_DIMENSIONS, scramble_seeds, sobol_chunk
from jaxrisk.numerics.special.normal import normal_quantile
from jaxrisk.numerics.text import data_frame, format_table, notebook_table
from jaxrisk.volatility.models import GJR, Volatility
from jaxrisk.volatility.recursion import Terms

MOST_PERIODS = 260
_MOST_PATHS, _MOST_VALUES = 2**18, 2**24
_COLUMNS = ["series", "next sigma"]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Forecast(Fit):
    """A `Fit` whose `model` is the law of the coming losses.

    `volatility` has each series' model, `sigma` its next standard deviation, and `margins` its fit.
    """

    volatility: tuple[Volatility, ...] = ()
    sigma: Any = None

    def _known_source(self) -> Source:
        raise TypeError("a forecast has no standard errors; those of each series are in .margins")

    def to_pandas(self) -> Any:
        """A DataFrame with each series' next standard deviation."""
        return data_frame(_COLUMNS, zip(self.names, self.sigma.tolist(), strict=True))

    @property
    def _heading(self) -> str:
        return f"{self.family}, by {self.method}"

    def _frames(self) -> list[Any]:
        return [self.to_pandas()]

    def _repr_html_(self) -> str:
        return notebook_table(self)

    def __str__(self) -> str:
        rows = [[name, f"{sigma:.6g}"] for name, sigma in zip(self.names, self.sigma, strict=True)]
        lines = [self._heading, format_table(_COLUMNS, rows)]
        return "\n".join([*lines, *(f"Note: {note}." for note in self.notes)])


class Recipe(NamedTuple):
    """The keywords that `forecast` and `rolling_forecast` share, checked."""

    volatility: Any  # a search, or a model for each column
    residuals: str
    horizon: int
    copula: Any
    key: Any

    @staticmethod
    def of(
        owner: str,
        columns: int,
        volatility: Any = GJR,
        residuals: str = "historical",
        horizon: int = 1,
        innovations: Any = USUAL_INNOVATIONS,
        copula: Any = None,
        key: Any = None,
    ) -> "Recipe":
        check_choice(owner, "residuals", residuals, ("historical", "copula"))
        if checked_count(owner, "horizon", horizon, least=1) > (
            most := min(MOST_PERIODS, MOST_DIMENSIONS // (columns + 3))
        ):
            raise ValueError(f"{owner}: horizon must be at most {most}, got {horizon}")
        if copula is not None and residuals != "copula":
            raise ValueError(f'{owner}: copula is for residuals="copula"')
        given = [volatility] * columns if isinstance(volatility, Volatility) else volatility
        if not isinstance(given, list | tuple):
            given = search_for(owner, volatility, innovations, "backcast")
        elif len(given) != columns or not all(isinstance(each, Volatility) for each in given):
            raise ValueError(f"{owner}: volatility must list {columns} models, got {given!r:.200}")
        else:
            given = list(given)
        return Recipe(
            given, residuals, horizon, copula, key if key is None else checked_key(owner, key)
        )

    @property
    def is_fitted(self) -> bool:
        return not isinstance(self.volatility, list)

    def paths(self, residuals: np.ndarray, laws: Sequence[Any], copula: Any, most: int) -> Array:
        """Innovations (horizon, paths, columns): rows of residuals, or draws through a copula."""
        count = min(most, 2 ** int(np.log2(_MOST_VALUES / (self.horizon * residuals.shape[1]))))
        key = jax.random.key(0) if self.key is None else self.key
        if self.residuals == "historical":
            return _resampled(self.horizon, count, key, residuals)
        return _drawn(self.horizon, count, key, MarginStack.of(laws), copula)


@functools.partial(Program, static=2)
def _resampled(horizon: int, count: int, key: Array, residuals: Array) -> Array:
    points = sobol_chunk(scramble_seeds(key, horizon), 0, count, count).p.T
    ranked = residuals[jnp.argsort(residuals.sum(1))]  # so that even points give even paths
    return ranked[jnp.minimum(points * len(ranked), len(ranked) - 1).astype(int)]


@functools.partial(Program, static=2)
def _drawn(horizon: int, count: int, key: Array, laws: MarginStack, copula: Any) -> Array:
    points = sobol_chunk(
        scramble_seeds(key, horizon * (copula._latent_dim if copula else 1)), 0, count, count
    )
    z = normal_quantile(points).reshape(count, horizon, -1).swapaxes(0, 1)
    if copula is not None:
        z = normal_quantile(copula._for_sampling()._from_normals(z)[0].interior())
    return laws.for_sampling().map(lambda law, z: law._from_normal(z), z)


total_loss = Program(Terms.total_loss)


def checked_series(
    owner: str, losses: Any, least: int, purpose: str
) -> tuple[np.ndarray, tuple[str, ...]]:
    values, names = as_columns(owner, losses)
    if is_traced(values):
        raise TypeError(f"{owner} runs outside jit, vmap and grad")
    check_rows(owner, len(values), least, purpose)
    for name, column in zip(names, values.T, strict=True):
        check_varies(owner, name, column)
    return values, names


def forecast(
    losses: Any,
    volatility: Any = GJR,
    residuals: str = "historical",
    horizon: int = 1,
    *,
    innovations: Any = USUAL_INNOVATIONS,
    copula: Any = None,
    key: Array | None = None,
) -> Fit:
    """A `Fit` whose `model` is the joint law of the losses over the next `horizon` periods.

    `losses` has a column for each series, oldest row first. `volatility` is a class, which is
    fitted to each with these `innovations`, or else a model, or a list of one for each, used as is.

    The coming innovations are the rows of past `residuals` ("historical"), or have each model's own
    law, joined by a "copula" from the families in `copula`. Beyond one period the loss is the sum
    along simulated paths, which `key` scrambles.

    Example:
        closes = rk.datasets.eustockmarkets().values[:301, :2]
        losses = 1 - closes[1:] / closes[:-1]
        tomorrow = rk.forecast(losses, volatility.EWMA(0.94)).model
        rk.tvar(rk.Sum(tomorrow, [0.5, 0.5]), 0.975)
    """
    owner = "forecast"
    is_fitted = isinstance(volatility, type)
    values, names = checked_series(owner, losses, FEWEST_ROWS if is_fitted else 2, "a forecast")
    recipe = Recipe.of(owner, len(names), volatility, residuals, horizon, innovations, copula, key)
    fits = fit_columns(recipe.volatility, values, names) if recipe.is_fitted else []
    models = [fit.model for fit in fits] or recipe.volatility
    sigmas = np.transpose([model.sigma(x) for model, x in zip(models, values.T, strict=True)])
    terms, laws = (
        stacked([terms_of(model) for model in models]),
        [model.innovations for model in models],
    )
    past, dependence = (values - terms.mu) / sigmas[:-1], None
    if residuals == "copula" and len(names) > 1:
        dependence = fit_copula(copula, past)

    law: Any
    if horizon > 1:
        paths = recipe.paths(past, laws, dependence and dependence.model, _MOST_PATHS)
        law = Paths(total_loss(terms, sigmas[-1] ** 2, paths), names=names)
    elif residuals == "historical":
        law = Scenarios(terms.mu + sigmas[-1] * past, names=names)
    else:
        coming = [
            sigma * each + mu for sigma, each, mu in zip(sigmas[-1], laws, terms.mu, strict=True)
        ]
        law = Joint(dependence.model, coming, names) if dependence else coming[0]

    parts = [*zip(names, fits, strict=False), *([("copula", dependence)] if dependence else [])]
    family = fits[0].family if fits else ", ".join(dict.fromkeys(model._title for model in models))
    method = f"a {dependence.family} copula" if dependence else "the innovations' own law"
    result = Forecast(
        law,
        all(fit.converged for _, fit in parts),
        float(len(values)),
        sum(fit.loglik for _, fit in parts) if fits else np.nan,
        sum(fit.parameters for _, fit in parts),
        family,
        "filtered historical simulation" if residuals == "historical" else method,
        names,
        tuple(f"{name}: {note}" for name, fit in parts for note in fit._notes),
        margins=tuple(fits),
        copula=dependence,
        volatility=tuple(models),
        sigma=sigmas[-1],
    )
    return warn_unless_converged(owner, result)


@Program
def terms_of(model: Volatility) -> Terms:
    return model._terms()
