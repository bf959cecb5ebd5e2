"""From a request to the model to analyse: read and fitted, or loaded."""

import dataclasses
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxrisk.aggregation.aggregate import Aggregate
from jaxrisk.aggregation.law import JointLaw
from jaxrisk.aggregation.methods import QMC, growing_from
from jaxrisk.aggregation.reinsurance.programme import Reinsurance, Reinsured
from jaxrisk.aggregation.scenarios import Scenarios
from jaxrisk.aggregation.sum import Sum
from jaxrisk.cli.book import Held
from jaxrisk.cli.request import DEFAULT_LEVELS, Request
from jaxrisk.cli.stresses import check_saving, for_data, for_model
from jaxrisk.copulas.base import Copula
from jaxrisk.fitting.joint.fit import fit_joint
from jaxrisk.fitting.margins.candidates import needs_zero_mass
from jaxrisk.fitting.margins.fit import fit_margin
from jaxrisk.fitting.result import Fit
from jaxrisk.io.messages import counted, find_name, listed
from jaxrisk.io.models.families import find_family
from jaxrisk.io.models.file import read_model_file
from jaxrisk.io.models.stresses import Stress
from jaxrisk.io.tables.losses.reading import Losses
from jaxrisk.numerics.batching import replaced
from jaxrisk.numerics.parameters import COUNTS
from jaxrisk.numerics.pytrees import map_outermost, outermost
from jaxrisk.numerics.text import warn_the_caller
from jaxrisk.report.compute.stress.capital import why_not_on_a_table
from jaxrisk.report.compute.subject import Portfolio, Subject
from jaxrisk.report.compute.totals import Book, aggregate_of, model_of, weights_of
from jaxrisk.report.results import FRACTION

_MONEY = "money"
_MOST_LEVERAGE = 10  # a larger weight is an amount of money, not a share of the value
_POINTS_FOR_A_FIT = 2**14  # their error is still far below that of the fit
_MOST_FITTED = 12  # positions; for more, a long-run model would be most of a daily report's time


def portfolio_of(request: Request, table: Losses, held: Held | None) -> Portfolio:
    """The table's columns with the weights, levels and unit that the request implies."""
    levels = levels_of(request.levels)
    if held is not None:
        what = "times its column" if table.kind == "losses" else "times minus its simple return"
        convention = (
            f"The loss is the sum of each position's value {what}, over {_span(request, 'period')} "
            "of the data. A gain is a negative loss."
        )
        amounts = held.holdings.net[: len(table.names)]
        return Portfolio(table, amounts, levels, _MONEY, convention, held.notes, held.warnings)
    names, aggregate, is_return = table.names, request.aggregate or "sum", table.kind != "losses"
    shared = is_return and aggregate == "sum"
    weights = _weights(request, names, np.full(len(names), 1 / len(names) if shared else 1.0))
    _check_signs(weights, aggregate)
    unit = unit_of(request, FRACTION if is_return else "that of the data")
    convention = _convention(request, table, weights)
    amounts = weights * (request.value or 1)
    return Portfolio(table, amounts, levels, unit, convention)


def from_data(
    request: Request,
    table: Losses,
    held: Held | None,
    stresses: Sequence[Stress],
    progress: Callable[[str], None],
) -> Subject:
    """The total that the request asks for, of a model that is fitted to the table.

    A large book of positions keeps its history in place of a model, unless an option needs one.
    """
    names, portfolio = table.names, portfolio_of(request, table, held)
    stresses = for_data(request, stresses, names)
    amounts, notes = portfolio.weights, portfolio.notes
    is_sum = len(names) > 1 and request.aggregate in (None, "sum")
    check_saving(request, stresses, amounts, is_sum)
    needs_a_model = request.copula or request.margins or request.points or request.save
    needs_a_model = needs_a_model or any(why_not_on_a_table(each, names) for each in stresses)
    if held is None or len(names) <= _MOST_FITTED or needs_a_model:
        fit, book = _fitted(request, table, amounts, progress)
    else:
        fit, book = None, Book(Scenarios(table.values, names=names), names, amounts, "sum")
        notes += (
            f"For a book of over {_MOST_FITTED} positions no margins or copula are fitted, so the "
            "long-run figures are those of the history, without intervals or sensitivities. "
            "--copula asks for the fit. The coming figures are the same either way.",
        )
    settings = portfolio.levels, portfolio.unit, portfolio.convention
    subject = Subject(book.total(), names, *settings, table, fit, stresses=stresses, book=book)
    holdings = held.holdings if held else None
    return dataclasses.replace(subject, holdings=holdings, notes=notes, warnings=portfolio.warnings)


def _fitted(
    request: Request, table: Losses, amounts: np.ndarray, progress: Callable[[str], None]
) -> tuple[Fit, Book]:
    """The fit to the table, and the book of its model with these weights."""
    names, aggregate = table.names, request.aggregate or "sum"
    copula, margins = _copula_options(request.copula, names), margins_of(request.margins, names)
    progress(f"Fitting {counted(len(names), 'column')} of {counted(len(table), 'row')}")
    if len(names) > 1:
        fit = fit_joint(table.values, margins=margins, names=names, **copula)
    else:
        families, zero_mass = margins[0], needs_zero_mass(margins[0], table.values)
        fit = fit_margin(families, table.to_pandas().iloc[:, 0], zero_mass=zero_mass)
    if not fit.converged:
        raise ValueError(f"the fit of {fit.family} failed: {'; '.join(fit.notes)}")
    book = Book(fit.model, names, amounts, aggregate, _method(request, names))
    if book.total()._is_sampled and not request.points:
        book = dataclasses.replace(book, method=growing_from(_POINTS_FOR_A_FIT))
    return fit, book


def from_model_file(request: Request, stresses: Sequence[Stress]) -> Subject:
    """Load a model file, with the request's options in place of the file's own settings.

    `stresses` come after those that the file has.
    """
    stored = read_model_file(request.file)
    request.check_spares(path for path, _ in stored.event_files)
    if isinstance(stored.model, Copula):
        raise ValueError(f"{request.file}: a copula alone has no loss; add [[risks]] to it")
    own: Any = Sum(stored.model) if isinstance(stored.model, JointLaw) else stored.model
    own = own.net if isinstance(own, Reinsurance) else own
    model, own_aggregate = model_of(own), aggregate_of(own)
    is_joint = isinstance(model, JointLaw)
    names = model.names if is_joint else (stored.name or "loss",)
    aggregate = request.aggregate or own_aggregate
    if request.value and stored.unit == _MONEY:
        raise ValueError(f"--value: the figures of {request.file!r} are in money already")
    weights = _weights(request, names, weights_of(own))
    _check_signs(weights, aggregate)
    own_method = own.method if is_joint and aggregate == own_aggregate else None
    if (points := request.points) and outermost(Reinsured, model):
        model = map_outermost(Reinsured, lambda x: _sampled(x, points), model)
    if points and not is_joint and model._is_sampled:
        model, method = map_outermost(Aggregate, lambda x: _sampled(x, points), model), None
    else:
        method = _method(request, names) or own_method
    book = Book(model, names, weights * (request.value or 1), aggregate, method)
    stresses = [*stored.stresses, *stresses]
    stresses = for_model(request, stresses, names, is_joint, stored.unit == FRACTION)
    check_saving(request, stresses, book.weights, is_sum=is_joint and aggregate == "sum")
    is_changed = request.weights or request.value or aggregate != own_aggregate
    convention = "" if is_changed else stored.convention
    noun = {"sum": "sum", "min": "least", "max": "greatest"}[aggregate]
    what = f"the {noun} of the model's weighted risks" if is_joint else "the model's risk"
    unit = unit_of(request, stored.unit or "that of the model")
    convention = convention or f"The loss is {what}{times_value(request)}. Large is bad."
    levels = levels_of(request.levels or stored.levels)
    notes = tuple(
        f"{Path(path).name}: {x}" for path, each in stored.event_files for x in each.notes
    )
    settings = levels, unit, convention
    return Subject(book.total(), names, *settings, stresses=stresses, book=book, notes=notes)


def unit_of(request: Request, own: str) -> str:
    """The unit of the figures: money if a value or amounts were given, and otherwise `own`."""
    are_amounts = own == FRACTION and max(map(abs, request.weights or [0])) > _MOST_LEVERAGE
    return _MONEY if request.value or are_amounts else own


def levels_of(levels: Sequence[float]) -> tuple[float, ...]:
    """The levels without repeats, or the default ones if there are none."""
    return tuple(dict.fromkeys(levels or DEFAULT_LEVELS))


def _method(request: Request, names: Sequence[str]) -> QMC | None:
    """The sampling method that --points asks for, or None to let the total choose."""
    if request.points and len(names) == 1:
        warn_the_caller("--points has no effect on one risk.")
    return QMC(request.points) if request.points else None


def _sampled(total: Aggregate, points: int) -> Aggregate:
    """An aggregate within the model, such as a net loss, with the points of --points."""
    return replaced(total, method=QMC(points)) if total.joint._needs_a_method else total


def _weights(request: Request, names: Sequence[str], default: np.ndarray) -> np.ndarray:
    """The weights of --weights, one for each name, or else the default."""
    weights = default if request.weights is None else np.array(request.weights)
    if len(weights) != len(names):
        raise ValueError(
            f"--weights needs {counted(len(names), 'number')}, one for each of {listed(names)}, "
            f"got {len(weights)}"
        )
    return weights


def _check_signs(weights: np.ndarray, aggregate: str) -> None:
    """Refuse a weight that is not positive in a minimum or maximum of several risks."""
    if aggregate != "sum" and len(weights) > 1 and weights.min() <= 0:
        raise ValueError(f"--aggregate {aggregate} needs positive weights, got {weights.min():g}")


def times_value(request: Request) -> str:
    """The clause that names --value in the definition of the loss, or ""."""
    return f", times {request.value:,.12g}" if request.value else ""


def _convention(request: Request, table: Losses, weights: np.ndarray) -> str:
    """The sentences that tell a reader how the loss is defined from the data."""
    extreme = {"min": "least", "max": "greatest"}.get(request.aggregate or "")
    weighted = "weighted " if np.any(weights != 1) else ""
    times = times_value(request)
    if table.kind == "losses":
        row = _span(request, "year" if "years" in request.reading else "row")
        what = f"the {extreme or 'sum'} of the {weighted}columns in {row}"
        what = what if len(weights) > 1 else f"the {weighted}value in {row}"
        return f"The loss is {what}{times}. Large is bad."
    what = f"minus the {weighted}simple return"
    what = f"the {extreme} among the columns of {what}" if extreme and len(weights) > 1 else what
    span = _span(request, "period")
    return f"The loss is {what} over {span} of the data{times}. A gain is a negative loss."


def _span(request: Request, noun: str) -> str:
    """The time that a loss covers, like "one period". Only a backtest's all have the horizon."""
    count = request.periods_ahead if request.rolling else 1
    return f"one {noun}" if count == 1 else counted(count, noun)


def _fittable(flag: str, text: str, kind: str) -> Any:
    """The "margin" or "copula" family named in an option, if a name is enough to fit it."""
    try:
        family = find_family(text.strip(), kind)
    except ValueError as error:
        raise ValueError(f"{flag}: {error}") from None
    finds_its_own = family._is_made_of_pairs if kind == "copula" else family._data_range == COUNTS
    if family._needs_a_structure() and not finds_its_own:
        raise ValueError(f"{flag}: {family.__name__} cannot be fitted by name; use a model file")
    return family


def _copula_options(text: str | None, names: Sequence[str]) -> dict[str, Any]:
    """The arguments of `fit_joint` for a --copula like "gumbel,frank" or "clayton:180"."""
    if text is None:
        return {}
    if len(names) == 1:
        raise ValueError(f"--copula needs at least 2 columns, got {listed(names)}")
    choice, colon, angle = text.partition(":")
    if colon and angle.strip() not in ("0", "90", "180", "270"):
        raise ValueError(f"--copula: the rotation must be 0, 90, 180 or 270, got {angle!r}")
    families = list(dict.fromkeys(_fittable("--copula", t, "copula") for t in choice.split(",")))
    for family in families:
        if len(names) > 2 and "dim" not in family._arguments() and not family._is_made_of_pairs:
            raise ValueError(f"--copula: {family.__name__} joins 2 columns, got {len(names)}")
    if colon and len(names) > 2 and int(angle) % 180:
        raise ValueError(f"--copula: a rotation by {angle} joins 2 columns only")
    return {"copula": families, "rotations": [int(angle)] if colon else None}


def margins_of(text: str | None, names: Sequence[str]) -> dict[int, Any]:
    """The candidate families of each column by position, with None for the default ones.

    `text` is like "t", "gamma,lognormal" (a choice for every column) or "A=gamma,B=lomax".
    """
    common: list[type] = []
    own: dict[int, list[type]] = {}
    for part in [] if text is None else text.split(","):
        column, equals, family = part.rpartition("=")
        position = find_name(column.strip(), names, "column") if equals else None
        chosen = common if position is None else own.setdefault(position, [])
        chosen.append(_fittable("--margins", family, "margin"))
    return {i: list(dict.fromkeys(own.get(i, common))) or None for i in range(len(names))}
