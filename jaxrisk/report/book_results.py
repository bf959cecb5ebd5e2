"""A book of positions and what was found of it, as plain data. All amounts are in money."""

from dataclasses import dataclass

import numpy as np

When = np.datetime64 | int  # an observation's date, or without dates its number from 1


@dataclass(frozen=True)
class Holdings:
    """The positions of a file, added up by name and by group.

    `values` has a row for each group, or one if there is none. Its columns are those of the table
    of losses, and after them any positions whose price never moves.
    """

    source: str
    names: tuple[str, ...]
    groups: tuple[str, ...]
    values: np.ndarray

    @property
    def net(self) -> np.ndarray:
        """The value of each position."""
        return self.values.sum(0)

    @property
    def long(self) -> float:
        """The value of the long positions."""
        return float(self.net.clip(min=0).sum())

    @property
    def short(self) -> float:
        """The value of the short positions, which is negative."""
        return float(self.net.clip(max=0).sum())

    def groups_of(self, position: int) -> tuple[str, ...]:
        """The groups that hold some of a position."""
        return tuple(x for x, own in zip(self.groups, self.values, strict=False) if own[position])


@dataclass(frozen=True)
class HoldingRisk:
    """The coming risk of a position or a group.

    `var` and `tvar` are its own. Components add up to the book's figure. An incremental figure is
    the book's, less that of the book without this holding.
    """

    name: str
    groups: tuple[str, ...]  # of a position
    value: float
    var: float
    tvar: float
    component_var: float
    component_tvar: float
    incremental_var: float
    incremental_tvar: float
    component_stressed: float


@dataclass(frozen=True)
class StressedShortfall:
    """The book's expected shortfall over the run of observations in which it is greatest."""

    tvar: float
    first: When
    last: When
    observations: int


@dataclass(frozen=True)
class BookLevel:
    """The figures of the groups and the positions at one level."""

    groups: list[HoldingRisk]
    positions: list[HoldingRisk]
    stressed: StressedShortfall | None  # not if the horizon leaves it too few periods


@dataclass(frozen=True)
class WorstDay:
    """What today's book would have lost on a past day."""

    when: When
    loss: float
    groups: dict[str, float]
    position: str  # that lost most
    position_loss: float
    filled_loss: float  # the part from returns that were filled


@dataclass(frozen=True)
class DailyBook:
    """The positions of an analysis, and their worst days, the worst first."""

    holdings: Holdings
    worst_days: list[WorstDay]


@dataclass(frozen=True)
class Filled:
    """A series whose history was filled. `first` is its first observed return."""

    name: str
    observed: int
    filled: int
    first: When
    sources: tuple[str, ...]  # its regressors, the most important first
    explained: float  # their share of its variance
