"""Stressed figures beside those of the base, and what a reader should know of them."""

import dataclasses
import math
from collections.abc import Iterator, Sequence

from jaxrisk.io.messages import quoted
from jaxrisk.report.results import Figure, Level, Outcome, Stressed


def with_base(found: Stressed, levels: Sequence[Level]) -> Stressed:
    """A stress's result with the analysis's figures as its base, unless it has one of its own."""
    usual = [Outcome(x.level, x.measures["var"], x.measures["tvar"], x.allocation) for x in levels]
    cautions, tomorrow = found.cautions, found.tomorrow
    if found.base and math.isinf(usual[0].tvar.value):
        why = "The model's TVaR is infinite, and is finite here only because rows were simulated."
        cautions = [*cautions, why]
    if tomorrow is not None:
        tomorrow = dataclasses.replace(tomorrow, base=[*map(_coming, levels)])
    return dataclasses.replace(
        found, base=found.base or usual, cautions=cautions, tomorrow=tomorrow
    )


def warnings_of(stresses: Sequence[Stressed]) -> Iterator[str]:
    """The cautions of all stresses, each after the name of its stress."""
    for found in stresses:
        name = f"Stress {quoted(found.name)}"
        yield from (f"{name}: {caution}" for caution in found.cautions)
        if found.tomorrow is not None:
            yield from (f"{name}, tomorrow: {caution}" for caution in found.tomorrow.cautions)


def notes_of(stresses: Sequence[Stressed]) -> Iterator[str]:
    """The notes on the stresses that tomorrow's forecast cannot take."""
    for found in stresses:
        if why := found.why_not_tomorrow:
            yield f"The stress {quoted(found.name)} has no figures for tomorrow: {why}."


def method_with(stresses: Sequence[Stressed], method: str) -> str:
    """The words on the method, with a sentence on the stresses if any is sampled."""
    is_sampled = any(x.tvar.numerical_error for found in stresses for x in found.levels)
    own = " Stressed figures that show a numerical error are sampled, and it is a standard error."
    return method + own * is_sampled


def _coming(level: Level) -> Outcome:
    """Tomorrow's figures at one level, without a stress."""
    assert level.tomorrow is not None
    var, tvar = (level.tomorrow.figure(key) for key in ("var", "tvar"))
    shares = {name: Figure(share) for name, share in level.tomorrow.allocation.items()}
    return Outcome(level.level, var, tvar, shares)
