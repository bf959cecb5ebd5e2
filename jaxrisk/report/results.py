"""An analysis as plain data, which the renderings read without JAX."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np

from jaxrisk.io.models.stresses import Condition, StatedView
from jaxrisk.report.book_results import BookLevel, DailyBook, Filled, When

MEASURES = {"var": "VaR", "tvar": "TVaR", "median_of_tail": "Median of tail"}
METHODS = {"forecast": "Forecast", "historical": "Plain history"}  # that a backtest compares
FRACTION = "fraction of value"  # the unit that is shown in percent
_NORMAL_97_5 = 1.959963984540054  # the normal quantile for a two-sided 95% interval


def less_mean(figure: float, mean: float) -> float:
    """A figure less a mean, which is unknown unless the mean is finite."""
    return figure - mean if math.isfinite(mean) else math.nan


@dataclass(frozen=True)
class Figure:
    """A value with its two standard errors: of the numerical method, and of the fit."""

    value: float
    numerical_error: float = 0.0
    stderr: float = math.nan
    historical: float = math.nan
    ends: tuple[float, float] | None = None  # of an interval that is not symmetric

    @property
    def interval(self) -> tuple[float, float] | None:
        """The 95% confidence interval, if there is one."""
        if self.ends is not None:
            return None if np.isnan(self.ends).any() else self.ends
        half_width = _NORMAL_97_5 * math.hypot(self.stderr, self.numerical_error)
        known = math.isfinite(half_width) and math.isfinite(self.value)
        return (self.value - half_width, self.value + half_width) if known else None


@dataclass(frozen=True)
class Sensitivity:
    """The derivatives of VaR and TVaR in one parameter. `step` is a plausible move of it."""

    name: str  # as in `sensitivities`
    label: str  # for a reader
    value: float
    stderr: float
    step: float
    var: Figure
    tvar: Figure


@dataclass(frozen=True)
class Exceedances:
    """How many rows of the data lie beyond the model's VaR."""

    observed: int
    expected: float
    p_value: float


@dataclass(frozen=True)
class Capital:
    """A line's own VaR and TVaR, its Euler share of the total's TVaR, and its mean."""

    var: float
    tvar: float
    share: float
    mean: float = math.nan
    is_covered: bool = False  # whether the share is of a layer of the sum, or of what that leaves

    @property
    def capital(self) -> float:
        """The line's share of the total's TVaR less the mean."""
        return less_mean(self.share, self.mean)

    @property
    def diversification(self) -> float:
        """The fraction of its own TVaR that the line saves by being in the total."""
        return 1 - self.share / self.tvar if self.tvar and not self.is_covered else math.nan


@dataclass(frozen=True)
class Line:
    """A node or a leaf of a sum, by its names from the top. `gross` is without reinsurance."""

    path: list[str]
    net: Capital
    gross: Capital | None


def undiversified(paths: Sequence[list[str]], capitals: Sequence[Capital]) -> list[float]:
    """The TVaR that each line's diversification is measured against. The lines come depth first.

    That is its own, but for the total it is the sum over the risks at the bottom of the tree.
    """
    is_leaf = [len(following) <= len(path) for path, following in pairwise([*paths, []])]
    apart = sum(each.tvar for each, leaf in zip(capitals, is_leaf, strict=True) if leaf)
    return [each.tvar if path else apart for path, each in zip(paths, capitals, strict=True)]


@dataclass(frozen=True)
class CoverFigures:
    """A cover of the line at `path`. Amounts are for its placed share, times the line's weight."""

    path: list[str]
    name: str
    layer: str  # like "10 xs 5"
    recovery: float  # the mean in a year
    premiums: float  # likewise, of reinstatements
    hit: float
    used_up: float
    saved: list[dict[str, Figure]]  # at each level, of "var" and of "tvar" less the mean


@dataclass(frozen=True)
class ReturnPeriods:
    """Losses at `periods`: "aggregate" and "occurrence" before covers, and any "net" or "ceded"."""

    periods: tuple[int, ...]
    curves: dict[str, list[Figure]]


@dataclass(frozen=True)
class Tomorrow:
    """The coming measures and shares of TVaR, given the latest volatility.

    `errors` are the measures' numerical errors, which only paths over several periods have.
    """

    measures: dict[str, float]
    allocation: dict[str, float]
    errors: dict[str, float]
    book: BookLevel | None = None

    def figure(self, measure: str) -> Figure:
        """One of the measures with its numerical error."""
        return Figure(self.measures[measure], self.errors[measure])


@dataclass(frozen=True)
class Level:
    """The figures at one level. `sensitivities` come in order of falling effect of a step."""

    level: float
    measures: dict[str, Figure]
    allocation: dict[str, Figure]
    sensitivities: list[Sensitivity]
    exceedances: Exceedances | None
    lines: list[Line] = field(default_factory=list)
    tomorrow: Tomorrow | None = None
    # Each risk's mean, without its weight, given that the total is VaR; empty unless asked for.
    reverse_stress: dict[str, Figure] = field(default_factory=dict)
    capital: dict[str, Figure] = field(default_factory=dict)  # each measure less the mean


@dataclass(frozen=True)
class Change:
    """A parameter that a stress changes."""

    name: str  # as in `sensitivities`
    label: str  # for a reader
    before: float
    after: float


@dataclass(frozen=True)
class Rows:
    """The table behind a stress, and how much of it the conditions and views leave."""

    count: int
    is_simulated: bool
    effective: float
    relative_entropy: float | None  # of the views, if there are any


@dataclass(frozen=True)
class Outcome:
    """The capital at one level, with a stress or without."""

    level: float
    var: Figure
    tvar: Figure
    allocation: dict[str, Figure]


@dataclass(frozen=True)
class Stressed:
    """What a named stress assumes, and its figures by level with the `base` that suits them."""

    name: str
    parameters: list[Change]
    given: dict[str, Condition]
    views: tuple[StatedView, ...]
    rows: Rows | None = None
    levels: list[Outcome] = field(default_factory=list)
    base: list[Outcome] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)
    tomorrow: "Stressed | None" = None
    why_not_tomorrow: str = ""  # where it was asked for

    @property
    def is_simulated(self) -> bool:
        """Whether its figures and its base come from rows that were simulated for its views."""
        return self.rows is not None and self.rows.is_simulated


@dataclass(frozen=True)
class CandidateRow:
    """A family that the fit tried, with its number of parameters and its AIC."""

    name: str
    parameters: int
    aic: float
    remark: str


@dataclass(frozen=True)
class Part:
    """The copula or one margin: its parameters as (value, standard error), and the candidates."""

    name: str
    family: str
    parameters: dict[str, tuple[float, float]]
    labels: dict[str, str]  # of the parameters that a reader needs
    candidates: list[CandidateRow]
    edges: Any = None  # of a vine: the header and the rows of its table
    first_tree: list[tuple[str, str, str]] = field(default_factory=list)  # two names, and a caption


@dataclass(frozen=True)
class DependenceCase:
    """VaR and TVaR of the same margins under another dependence."""

    name: str
    var: Figure
    tvar: Figure


@dataclass(frozen=True)
class TauCurve:
    """VaR along a family of copulas, and the model's own (tau, VaR)."""

    family: str
    taus: list[float]
    values: list[float]
    own: tuple[float, float]


@dataclass(frozen=True)
class Dependence:
    """How much the copula matters at one level."""

    scenarios: list[DependenceCase]
    curve: TauCurve


@dataclass(frozen=True)
class Draws:
    """Draws from the model, and each margin's quantiles at the plotting positions of the data."""

    losses: np.ndarray
    totals: np.ndarray
    quantiles: np.ndarray


@dataclass(frozen=True)
class Data:
    """The losses that the model was fitted to, and their total in each row."""

    losses: np.ndarray
    totals: np.ndarray
    dates: np.ndarray | None
    rows_read: int
    rows_dropped: int


@dataclass(frozen=True)
class Claims:
    """The claims that a year's loss was fitted to. `quantiles` and `curves` are for a report."""

    sizes: np.ndarray
    first_year: int
    last_year: int
    rows_read: int
    reporting_threshold: float | None
    splice_threshold: float | None
    quantiles: np.ndarray | None = None  # of the fitted size, at the plotting positions
    curves: dict[str, Any] = field(default_factory=dict)  # "mean_excess" and "stability"

    @property
    def years(self) -> int:
        """The number of years observed."""
        return self.last_year - self.first_year + 1

    @property
    def yearly_mean(self) -> float:
        """The observed mean of a year's total."""
        return float(self.sizes.sum()) / self.years


@dataclass(frozen=True)
class Findings:
    """What the output of every command has: its input, what the figures mean, and remarks."""

    source: str
    convention: str
    unit: str
    method: str
    weights: dict[str, float]
    notes: list[str] = field(default_factory=list, kw_only=True)
    warnings: list[str] = field(default_factory=list, kw_only=True)
    horizon: int = field(default=1, kw_only=True)  # the periods that a forecast covers
    filled: list[Filled] = field(default_factory=list, kw_only=True)


@dataclass(frozen=True)
class Analysis(Findings):
    """Everything the command found. `dependence` and `draws` are worked out for a report only."""

    kind: str
    aggregate: str
    copula: Part | None
    margins: list[Part]
    levels: list[Level]
    data: Data | None
    dependence: Dependence | None = None
    draws: Draws | None = None
    stresses: list[Stressed] = field(default_factory=list)
    mean: float | None = None  # not of a portfolio's return
    covers: list[CoverFigures] = field(default_factory=list)
    return_periods: ReturnPeriods | None = None
    claims: Claims | None = None
    events: int = 0  # the rows of an event loss table that was read on its own
    book: DailyBook | None = None
    is_history: bool = False  # whether the rows of the data stand in for a model

    @property
    def parts(self) -> list[Part]:
        """The copula, if there is one, and the margins."""
        return [self.copula, *self.margins] if self.copula else self.margins

    @property
    def is_fitted(self) -> bool:
        """Whether the model was fitted, to a table or to claims."""
        return bool(self.data or self.claims) and not self.is_history

    @property
    def unit_of_risks(self) -> str:
        """`FRACTION` if a risk's loss without its weight is known to be one, and otherwise ""."""
        return FRACTION if self.kind in ("prices", "returns") or self.unit == FRACTION else ""

    @property
    def names(self) -> list[str]:
        """The names of the risks."""
        return [margin.name for margin in self.margins]


@dataclass(frozen=True)
class Trial:
    """One method's forecasts at one level, with the `Backtest` of all and of the `recent` ones."""

    var: np.ndarray
    tvar: np.ndarray
    test: Any
    recent: Any


@dataclass(frozen=True)
class Exceedance:
    """A loss beyond the VaR that was forecast for it."""

    when: When
    loss: float
    var: float
    tvar: float

    @property
    def excess(self) -> float:
        """The loss less VaR."""
        return self.loss - self.var


@dataclass(frozen=True)
class Comparison(Findings):
    """What `jaxrisk backtest` found. `trials` has each level's "forecast" and "historical".

    `rows` numbers each loss's last observation from 1, and `dates` has its date.
    """

    losses: np.ndarray
    dates: np.ndarray | None
    trials: dict[float, dict[str, Trial]]
    rows: np.ndarray

    def when(self, index: int) -> When:
        """The date of a loss, or without dates the number of its row."""
        return int(self.rows[index]) if self.dates is None else self.dates[index]

    def exceedances(self, trial: Trial) -> list[Exceedance]:
        """The losses beyond one method's VaR, the oldest first."""
        return [
            Exceedance(self.when(i), *(float(x[i]) for x in (self.losses, trial.var, trial.tvar)))
            for i in np.flatnonzero(self.losses > trial.var).tolist()
        ]
