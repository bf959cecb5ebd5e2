"""VaR, TVaR and the shares under each named stress, in the long run and tomorrow."""

import contextlib
import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from jaxrisk.aggregation.effective_rows import effective_rows
from jaxrisk.aggregation.scenarios import Scenarios
from jaxrisk.aggregation.sum import Sum
from jaxrisk.io.messages import DataError, quoted
from jaxrisk.io.models.stresses import Stress, naming
from jaxrisk.margins.base import Risk
from jaxrisk.measures.explain import shares_with_verdict
from jaxrisk.measures.tail import var_and_tvar_with_verdict
from jaxrisk.numerics.compiled import AccuracyError
from jaxrisk.numerics.failure import failure_in
from jaxrisk.report.compute.cautions import THIN_TAIL
from jaxrisk.report.compute.figures import Judged, figures_of
from jaxrisk.report.compute.stress.changes import is_a_weight
from jaxrisk.report.compute.stress.laws import as_table, before_views, rows_to_simulate, with_views
from jaxrisk.report.compute.totals import Book
from jaxrisk.report.results import Outcome, Stressed
from jaxrisk.report.wording import percent, printable

# Effective rows beyond VaR. With fewer, most batches of a simulation have hardly any, and their
# spread says little about the error.
_THIN_SIMULATED_TAIL = 100


def stressed(
    book: Book, stresses: Sequence[Stress], levels: Sequence[float], progress: Callable[[str], None]
) -> list[Stressed]:
    """The figures under each stress. Only those on simulated rows have their `base` yet.

    What can be refused comes first: the parameters and conditions of all, and then the views.
    """
    begun, done, rows = [], {}, rows_to_simulate(book)
    for stress in stresses:
        with naming(stress), _cautions() as said:
            begun.append((stress, *before_views(book, stress), said))
    on_the_rows = functools.cache(lambda: _outcomes(as_table(book, rows), levels, []))
    for stress, own, found, said in sorted(begun, key=lambda each: not each[0].views):
        progress(f"Computing the stress {printable(quoted(stress.name))}")
        with naming(stress):
            found = _measured(own, found, levels, rows, said)
        base = on_the_rows() if found.is_simulated else []
        done[stress.name] = dataclasses.replace(found, base=base)
    return [done[stress.name] for stress in stresses]


def with_tomorrow(
    found: Stressed, stress: Stress, coming: Book, levels: Sequence[float]
) -> Stressed:
    """The result with the same stress on tomorrow's table, or else with the reason why not."""
    try:
        if why := why_not_on_a_table(stress, coming.names):
            raise DataError(f"the forecast is a table of rows, which {why}")
        with _cautions() as said:
            begun = before_views(coming, stress)
        return dataclasses.replace(found, tomorrow=_measured(*begun, levels, 0, said))
    except (ValueError, AccuracyError) as error:
        return dataclasses.replace(found, why_not_tomorrow=str(error).removesuffix("."))


def why_not_on_a_table(stress: Stress, names: Sequence[str]) -> str:
    """What keeps a table of these risks from taking a stress, as a clause; or ""."""
    if not all(is_a_weight(name, names) for name in stress.parameters):
        return "has no parameters to change"
    if not all(isinstance(each, tuple) for each in stress.given.values()):
        return "needs a range and not a point"
    return ""


def _measured(
    book: Book, found: Stressed, levels: Sequence[float], rows: int, said: list[str]
) -> Stressed:
    """A stress's result with its views applied, its figures, and its cautions after `said`."""
    with _cautions() as raised:
        book, found = with_views(book, found, rows)
        outcomes = _outcomes(book, levels, raised)
    if found.rows is not None:
        raised += _about_thin_tails(book, outcomes, found.rows.is_simulated)
    return dataclasses.replace(found, levels=outcomes, cautions=[*dict.fromkeys(said + raised)])


@contextlib.contextmanager
def _cautions() -> Iterator[list[str]]:
    """Catch the library's warnings. The list that is yielded holds them after the block."""
    texts: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        yield texts
    texts += [str(each.message) for each in caught if issubclass(each.category, UserWarning)]


def _outcomes(book: Book, levels: Sequence[float], cautions: list[str]) -> list[Outcome]:
    """The book's figures at each level. What is rough or unknown is added to `cautions`."""
    total, outcomes = book.total(), []
    for level in levels:
        both = Judged.of(*var_and_tvar_with_verdict(total, level))
        shares = _shares(total, level)
        allocation = dict(zip(book.names, figures_of(shares), strict=False))
        var, tvar = figures_of(both)
        outcomes.append(Outcome(level, var, tvar, allocation))
        names, at = ("VaR", "TVaR", "the shares"), percent(level)
        for name, part in zip(names, (both.part(0), both.part(1), shares), strict=True):
            if np.isnan(part.value).any():
                cause = f": {why.value}" if (why := failure_in(part.value)) else ""
                cautions.append(f"At {at}, {name} could not be computed accurately{cause}.")
        flags = zip(names, (*both.is_rough, np.any(shares.is_rough)), strict=True)
        if rough := [name for name, is_rough in flags if is_rough]:
            is_table = isinstance(book.model, Scenarios)
            advice = "raise --points" + (f" above {len(book.model.table)}" if is_table else "")
            cautions.append(f"At {at}, sampling leaves these rough: {', '.join(rough)}; {advice}.")
    return outcomes


def _shares(total: Risk, level: float) -> Judged:
    """The shares of a sum's TVaR, NaN if they cannot be trusted; none for any other total."""
    if not isinstance(total, Sum):
        return Judged.of(np.zeros(0), None)
    try:
        return Judged.of(*shares_with_verdict(total, level))
    except AccuracyError:
        return Judged.of(np.full(total.joint.dim, math.nan), None)


def _about_thin_tails(book: Book, outcomes: Sequence[Outcome], is_simulated: bool) -> Iterator[str]:
    """Cautions that a stress leaves the tail of a table to a few rows."""
    table: Scenarios = book.model
    totals = getattr(np.asarray(table.table) * book.weights, book.aggregate)(axis=1)
    masses = np.asarray(table._masses)[np.argsort(-totals)]
    reached = np.cumsum(masses) / masses.sum()
    for outcome in outcomes:
        count = effective_rows(np.diff(np.minimum(reached, 1 - outcome.level), prepend=0.0))
        if round(count, 1) < (_THIN_SIMULATED_TAIL if is_simulated else THIN_TAIL):
            yield (
                f"TVaR at {percent(outcome.level)} is unreliable: the effective number of rows "
                f"beyond VaR is only {count:.2g}."
            )
