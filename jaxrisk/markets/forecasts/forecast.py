"""The joint law of the coming losses.

Barone-Adesi, Giannopoulos and Vosper (1999), "VaR without correlations for portfolios of derivative
securities".
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array

from jaxrisk.aggregation.joint import Joint
from jaxrisk.aggregation.scenarios import Paths, Scenarios
from jaxrisk.fitting.copulas.fit import fit_copula
from jaxrisk.fitting.estimator import Estimator
from jaxrisk.fitting.margins.candidates import with_zeros
from jaxrisk.fitting.result import Fit, warn_unless_converged
from jaxrisk.fitting.volatility.filtering import Filtered
from jaxrisk.fitting.volatility.findings import TAIL, Findings
from jaxrisk.fitting.volatility.fit import FEWEST_ROWS, checked_stale, fit_columns
from jaxrisk.markets.forecasts.recipe import UNSTATED, Recipe, checked_series, terms_of
from jaxrisk.numerics.batching import stacked
from jaxrisk.numerics.text import data_frame, format_table
from jaxrisk.volatility.models import GJR, Volatility

_MOST_PATHS = 2**18  # of one forecast, which trades sampling error against time and memory
_COLUMNS = ["series", "next sigma"]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Forecast(Fit):
    """A `Fit` whose `model` is the law of the coming losses.

    Attributes:
        volatility: Each series' model.
        sigma: Each series' next standard deviation.
        margins: Each series' fit, if the models were fitted.
    """

    volatility: tuple[Volatility, ...] = ()
    sigma: Any = None

    def _known_source(self) -> Estimator:
        raise TypeError("a forecast has no standard errors; those of each series are in .margins")

    def to_pandas(self) -> Any:
        """A DataFrame with each series' next standard deviation."""
        return data_frame(_COLUMNS, zip(self.names, self.sigma.tolist(), strict=True))

    @property
    def _heading(self) -> str:
        return f"{self.family}, by {self.method}"

    def _frames(self) -> list[Any]:
        return [self.to_pandas()]

    def __str__(self) -> str:
        rows = [[name, f"{sigma:.6g}"] for name, sigma in zip(self.names, self.sigma, strict=True)]
        lines = [self._heading, format_table(_COLUMNS, rows)]
        return "\n".join([*lines, *self._remarks_below()])


def forecast(
    losses: Any,
    volatility: Any = GJR,
    residuals: str = "historical",
    horizon: int = 1,
    *,
    innovations: Any = UNSTATED,
    copula: Any = None,
    key: Array | None = None,
    compound: bool = False,
) -> Fit:
    """The joint law of the losses over the next periods, by filtered volatility.

    Halts and days without trade do not move the volatility. They are named in `notes` and in a
    warning, as is a row that makes the tail alone, and a forecast far outside the data's range.

    Args:
        losses: A column for each series, oldest row first unless it has dates.
        volatility: A class, which is fitted to each series; or else a model, or a list or dict of
            one for each, used as is.
        residuals: With "historical" the coming innovations are the rows of past residuals. With
            "copula" they have each model's own law, joined by a copula.
        horizon: The number of periods. Beyond one, the loss is the sum along simulated paths.
        innovations: The family of innovations with which a class is fitted.
        copula: The family or families for `residuals="copula"`, as in `fit_copula`.
        key: The JAX random key that scrambles the paths; by default a fixed one.
        compound: Whether each loss along a path is a fraction of what the earlier ones left, as
            for a position that is held. The losses must then be minus simple returns.

    Returns:
        A `Fit` whose `model` is that law. Its `volatility` has each series' model, and `sigma`
        each one's next standard deviation.

    Example:
        closes = rk.datasets.eustockmarkets().values[:301, :2]
        losses = 1 - closes[1:] / closes[:-1]
        tomorrow = rk.forecast(losses, volatility.EWMA(0.94)).model
        rk.tvar(rk.Sum(tomorrow, [0.5, 0.5]), 0.975)
    """
    owner = "forecast"
    least = FEWEST_ROWS if isinstance(volatility, type) else 2
    data, names, notes = checked_series(owner, losses, least, "a forecast")
    options = volatility, residuals, horizon, innovations, copula, key, compound
    recipe = Recipe.of(owner, names, *options)
    recipe.check_units(owner, data.values, names)
    values, stale = data.values, checked_stale(owner, data.values, names, least)
    findings = Findings(data, names, stale)
    fits = fit_columns(recipe.volatility, stale.traded(values), names) if recipe.is_fitted else []
    models = [fit.model for fit in fits] or recipe.volatility
    terms, laws = stacked([*map(terms_of, models)]), [model.innovations for model in models]
    run = Filtered.of(values, len(values), terms, stale, recipe.from_sample())
    tails, dependence = None, None
    if residuals == "copula":
        tails = np.abs([law.ppf([TAIL, 1 - TAIL]) for law in laws]).max(1)
    findings.check(0, 1, run, tails)
    run = run.without_closures()
    if residuals == "copula" and len(names) > 1:
        dependence = fit_copula(copula, np.nan_to_num(run.residuals))
    law = _coming_losses(recipe, run, laws, dependence and dependence.model, names)
    if horizon > 1:
        findings.check_paths(np.asarray(law.table), horizon)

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
        sigma=run.sigmas[0],
    )
    notes = [*warn_unless_converged(owner, result)._notes, *notes, *findings.notes(owner)]
    return dataclasses.replace(result, _notes=tuple(notes))


def _coming_losses(
    recipe: Recipe, run: Filtered, laws: Sequence[Any], copula: Any, names: tuple[str, ...]
) -> Any:
    """The forecast's law: simulated paths, scaled residuals, or scaled innovations."""
    if recipe.horizon > 1:
        paths = recipe.paths(run, laws, copula, _MOST_PATHS)
        return Paths(recipe.total_loss(run, paths, 0), names)
    if recipe.residuals == "historical":
        return Scenarios(run.next_losses(0), names=names)
    parts = zip(run.sigmas[0], laws, run.terms.mu, run.stale.share_untraded(), strict=True)
    coming = [with_zeros(sigma * law + mu, share) for sigma, law, mu, share in parts]
    return coming[0] if copula is None else Joint(copula, coming, names)
