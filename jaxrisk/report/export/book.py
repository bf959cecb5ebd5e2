"""The records of a book of positions, and of the histories that were filled."""

from collections.abc import Iterator

from jaxrisk.report.book_results import BookLevel, HoldingRisk, When
from jaxrisk.report.export.records import Record
from jaxrisk.report.results import Analysis, Findings


def dated(when: When, heading: str = "{}") -> Record:
    """The cell of a date, or of the number of an observation that has none."""
    return {heading.format("row" if isinstance(when, int) else "date").capitalize(): when}


def _by_level(analysis: Analysis) -> Iterator[tuple[Record, BookLevel]]:
    """The book's figures at each level, with the cells that say what they are for."""
    for level in analysis.levels:
        if level.tomorrow and level.tomorrow.book:
            yield {"Level": level.level, "Periods": analysis.horizon}, level.tomorrow.book


def _figures(risk: HoldingRisk) -> Record:
    """The cells of a group's or a position's figures."""
    return {
        "Value": risk.value,
        "Own VaR": risk.var,
        "Component VaR": risk.component_var,
        "Incremental VaR": risk.incremental_var,
        "Own TVaR": risk.tvar,
        "Component TVaR": risk.component_tvar,
        "Incremental TVaR": risk.incremental_tvar,
        "Component of stressed shortfall": risk.component_stressed,
    }


def groups(analysis: Analysis) -> Iterator[Record]:
    """The coming figures of each group."""
    for named, book in _by_level(analysis):
        yield from (named | {"Group": each.name} | _figures(each) for each in book.groups)


def positions(analysis: Analysis) -> Iterator[Record]:
    """The coming figures of each position."""
    for named, book in _by_level(analysis):
        for each in book.positions:
            yield named | {"Position": each.name, "Group": ", ".join(each.groups)} | _figures(each)


def stressed(analysis: Analysis) -> Iterator[Record]:
    """The expected shortfall of the book's worst year, with its dates."""
    for named, book in _by_level(analysis):
        if found := book.stressed:
            span = dated(found.first, "First {}") | dated(found.last, "Last {}")
            yield named | {"Stressed shortfall": found.tvar, **span, "Days": found.observations}


def worst_days(analysis: Analysis) -> Iterator[Record]:
    """The book's worst days, with the loss of each group."""
    for each in analysis.book.worst_days if analysis.book else ():
        yield dated(each.when) | {
            "Loss": each.loss,
            "Worst position": each.position,
            "Its loss": each.position_loss,
            "Loss from filled returns": each.filled_loss if analysis.filled else None,
            **{f"Loss of {name}": loss for name, loss in each.groups.items()},
        }


def filled(found: Findings) -> Iterator[Record]:
    """Each series that was filled, with what it was filled from."""
    for each in found.filled:
        yield {
            "Series": each.name,
            **dated(each.first, "First observed {}"),
            "Observed": each.observed,
            "Filled": each.filled,
            "Variance explained": each.explained,
            "From": ", ".join(each.sources),
        }
