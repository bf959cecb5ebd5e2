"""The least TVaR of a table, by the dual of Rockafellar and Uryasev's linear program.

The primal has a condition for each row of the table. The dual has one for each risk, and a variable
for each row: its part in the tail, from zero to its cap. Its multipliers are the weights and VaR.
Ogryczak and Sliwinski (2011), "On solving the dual for portfolio selection by optimizing
conditional value at risk".

Only rows near VaR get a variable. Those above are held at their caps and those below at zero, which
bounds TVaR from below. Rows that turn out on the wrong side of VaR get a variable too, until there
are none and the bound is exact.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxrisk.markets.portfolios.descent import slsqp
from jaxrisk.markets.portfolios.interior import by_interior_point
from jaxrisk.markets.portfolios.program import Program
from jaxrisk.markets.portfolios.region import INFEASIBLE, Region

# The rows on either side of VaR that start with a variable: some for each risk, since as many as
# there are risks may tie at VaR, and a number that HiGHS solves in about 10 ms.
_BAND_PER_RISK, _LEAST_BAND = 2, 200
_NEARLY_ALL = 0.75  # a share of the rows from which taking all costs less than a second round
# SLSQP moves the start if the tail holds this many bands, so that its TVaR is nearly smooth. Its
# steps cost the cube of the coordinates, and its tolerance puts nearly all errors within the band.
_SMOOTH_BANDS, _MOST_COORDINATES, _START_TOLERANCE, _START_STEPS = 2, 400, 1e-6, 100
# From this many risks, the simplex method is quick only if most weights end at a bound, which short
# sales rule out. It then takes fewer than these steps for each risk.
_MANY_RISKS, _STEPS_PER_RISK = 150, 3
_ENDLESS = 1e-6  # a fall of TVaR along a direction in the unit box that is no solver's error
_WRONG_SIDE = 1e-9  # how far a row may be beyond VaR, where the portfolio's size is one


class UnboundedError(Exception):
    """TVaR falls without end within the region."""


@dataclasses.dataclass(frozen=True)
class ScaledTable:
    """The losses `rows * scales`. `caps` is each row's probability over that of the tail."""

    rows: np.ndarray
    scales: np.ndarray
    caps: np.ndarray

    def losses(self, weights: np.ndarray) -> np.ndarray:
        """The portfolio's loss in each row."""
        # Not by BLAS, whose threads would wait for those of scipy's own copy between SLSQP's steps.
        return np.einsum("ij,j->i", self.rows, self.scales * weights)

    def worst(self, losses: np.ndarray, more: int = 0) -> tuple[np.ndarray, int]:
        """The rows of the tail and `more` others, worst first, and where VaR stands among them."""
        size = int(len(losses) / self.caps.sum()) + more + 2  # enough if all are equally likely
        while True:
            size = min(size, len(losses))
            order = np.argpartition(-losses, size - 1)[:size]
            order = order[np.argsort(-losses[order])]
            place = min(int(np.searchsorted(self.caps[order].cumsum(), 1.0)), size - 1)
            if place + more + 1 < size or size == len(losses):
                return order[: place + more + 1], place
            size *= 4

    def tvar(self, weights: np.ndarray) -> tuple[float, np.ndarray]:
        """The portfolio's TVaR and a subgradient of it."""
        tail = self.worst(self.losses(weights))[0]
        parts = self.caps[tail]
        parts[-1] += 1 - parts.sum()
        gradient = np.einsum("i,ij->j", parts, self.rows[tail]) * self.scales
        return gradient @ weights, gradient


def least_of_table(
    table: ScaledTable, start: np.ndarray, region: Region, costs: np.ndarray
) -> tuple[np.ndarray, str]:
    """The weights of least TVaR plus `costs @ weights`, and what went wrong, or "" if nothing did.

    The `start` only picks the first rows, so the answer does not depend on it.
    """
    above, free = _first_rows(table, start, region)
    while True:
        found, is_endless, failure = _solved(
            functools.partial(_program, table, above, free, costs), region
        )
        if failure:
            return start, failure
        weights, var = found[: region.risks], found[-1]
        held = np.flatnonzero(~free)
        errors = (np.where(above, -1.0, 1.0) * (table.losses(weights) - var))[held]
        if not (wrong := np.count_nonzero(errors > _WRONG_SIDE)):
            if is_endless and table.tvar(weights)[0] < 0:
                raise UnboundedError
            return (start, "the linear program lost its digits") if is_endless else (weights, "")
        # The rows that are nearly wrong come too, as they would be next. A loose bound puts many
        # rows on the wrong side, so the program at most doubles.
        count = min(2 * wrong + _LEAST_BAND, len(free) - len(held))
        added = held[np.argsort(-errors)[:count]]
        above[added], free[added] = False, True


def _first_rows(
    table: ScaledTable, start: np.ndarray, region: Region
) -> tuple[np.ndarray, np.ndarray]:
    """Masks of the rows that are well above VaR, and of those near it, at a first guess."""
    band = _LEAST_BAND + _BAND_PER_RISK * region.risks
    order, place = table.worst(table.losses(start), band)
    if place > _SMOOTH_BANDS * band and len(region.bounds) <= _MOST_COORDINATES:
        guess = slsqp(table.tvar, start, region, _START_TOLERANCE, _START_STEPS).x[: region.risks]
        if np.isfinite(guess).all():
            order, place = table.worst(table.losses(guess), band)
    above, free = np.zeros((2, len(table.rows)), bool)
    first = max(place - band, 0)
    if len(order) - first > _NEARLY_ALL * len(free):
        return above, ~free
    above[order[:first]], free[order[first:]] = True, True
    return above, free


def _program(
    table: ScaledTable, above: np.ndarray, free: np.ndarray, costs: np.ndarray, region: Region
) -> Program:
    """The dual, with a variable for each `free` row and for each limit of the region.

    It has an equation for each coordinate of the region, and a last one for VaR.
    """
    (rows, ceilings), (equalities, values) = region.inequalities(), region.independent_equalities()
    (low, high), (has_low, has_high) = region.bounds.T, np.isfinite(region.bounds.T)
    width = len(region.bounds) + 1
    each = sparse.eye_array(width - 1, width, format="csr")
    rows, equalities = (np.pad(part, [(0, 0), (0, 1)]) for part in (rows, equalities))
    limits = sparse.vstack([sparse.csr_array(rows), each[has_high], -each[has_low]])
    prices = np.r_[values, ceilings, high[has_high], -low[has_low]]
    outcomes = np.zeros((np.count_nonzero(free), width))
    outcomes[:, : region.risks], outcomes[:, -1] = table.rows[free] * table.scales, -1.0
    held = table.caps[above] @ table.rows[above] * table.scales + costs
    target = np.append(-region.padded(held), table.caps[above].sum() - 1)
    return Program(outcomes, table.caps[free], equalities, limits, prices, target)


class _Solution(NamedTuple):
    """The coordinates of a point and then its VaR, unless there was a `failure`.

    If the program's rows let TVaR fall without end, it is a direction in which that happens, and so
    shows which other rows would stop it.
    """

    point: np.ndarray
    is_endless: bool = False
    failure: str = ""


def _solved(program_in: Callable[[Region], Program], region: Region) -> _Solution:
    """The solution of the dual within a region, by the method that suits its shape."""
    program, lowest = program_in(region), region.bounds.min()
    if region.risks >= _MANY_RISKS:
        if lowest >= 0 and (found := program.by_simplex(_STEPS_PER_RISK * region.risks)).success:
            return _Solution(found.eqlin.marginals)
        if (point := by_interior_point(program)) is not None:
            return _Solution(point)
        if lowest == -np.inf:
            point = by_interior_point(cone := program_in(region.directions()))
            if point is not None and cone.dual_value(point) > _ENDLESS:
                return _Solution(point, is_endless=True)
    found = program.by_simplex()
    if is_endless := found.status == INFEASIBLE:
        found = program_in(region.directions()).by_simplex()
    if not found.success:
        return _Solution(np.zeros(0), failure=f"the linear program failed: {found.message}")
    return _Solution(found.eqlin.marginals, is_endless)
