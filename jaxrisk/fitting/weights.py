"""The weights of a portfolio with the least TVaR, or with equal shares of it.

Rockafellar and Uryasev (2000), "Optimization of conditional value-at-risk"; Maillard, Roncalli and
Teïletche (2010), "The properties of equally weighted risk contribution portfolios".
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from scipy import optimize, sparse

from jaxrisk.aggregation.law import JointLaw
from jaxrisk.aggregation.scenarios import Scenarios
from jaxrisk.aggregation.sum import Sum
from jaxrisk.fitting.data import as_numbers, check_choice
from jaxrisk.fitting.result import Fit
from jaxrisk.measures.arguments import as_level
from jaxrisk.measures.explain import allocate
from jaxrisk.numerics.parameters import REAL, checked, is_traced
from jaxrisk.numerics.precision import as_float, by_precision
from jaxrisk.numerics.self_check import quietly
from jaxrisk.numerics.text import data_frame, notebook_table

_OWNER = "optimal_weights"


@dataclasses.dataclass(frozen=True)
class OptimalWeights:
    """`weights` that add up to one, and the `shares` of their `tvar`, for the risks in `names`."""

    weights: Array
    converged: bool
    tvar: float
    shares: Array
    names: tuple[str, ...]
    message: str

    def to_pandas(self) -> Any:
        """A DataFrame with each risk's weight and its share of TVaR."""
        rows = zip(self.names, self.weights.tolist(), self.shares.tolist(), strict=True)
        return data_frame(["risk", "weight", "share"], rows)

    @property
    def _heading(self) -> str:
        return f"TVaR {self.tvar:.6g}: {self.message}"

    _repr_html_ = notebook_table


class _Region(NamedTuple):
    """Weights within bounds that add up to one, with `rows @ weights <= ceilings`."""

    bounds: np.ndarray  # (risks, 2)
    rows: np.ndarray
    ceilings: np.ndarray

    def holds(self, weights: np.ndarray) -> bool:
        within = np.allclose(weights, weights.clip(*self.bounds.T), 0, 1e-7)
        return within and bool((self.rows @ weights <= self.ceilings + 1e-7).all())


def optimal_weights(
    joint: Any,
    level: float,
    objective: str = "tvar",
    bounds: Any = (0.0, 1.0),
    mean_loss: float | None = None,
) -> OptimalWeights:
    """The weights of a `Joint`, `Scenarios` or forecast with the least "tvar", or at "parity".

    At parity the risks have equal shares of TVaR. `bounds` is (low, high), each one number, one for
    each risk, or None. `mean_loss` is a ceiling on the portfolio's mean loss.

    Example:
        hedged = rk.Scenarios([[1, -3], [-1, 3]])
        rk.optimal_weights(hedged, 0.5).weights  # [0.75, 0.25]
    """
    joint = joint.model if isinstance(joint, Fit) else joint
    if not isinstance(joint, JointLaw):
        raise TypeError(
            f"{_OWNER} needs a Joint, Scenarios or forecast, got {type(joint).__name__}"
        )
    if is_traced(joint, level, bounds, mean_loss):
        raise TypeError(f"{_OWNER} runs outside jit, vmap and grad")
    check_choice(_OWNER, "objective", objective, ("tvar", "parity"))
    if as_level(_OWNER, level).p.ndim:
        raise ValueError(f"{_OWNER}: level must be one number, got {level!r}")
    region = _region(joint, bounds, mean_loss)

    def shares(weights: np.ndarray) -> np.ndarray:
        found = np.asarray(allocate(Sum(joint, weights), level), float)
        if not np.isfinite(found).all():
            raise ValueError(f"{_OWNER}: TVaR is infinite, since some risk has no mean")
        return found

    with quietly():
        weights, failure = _optimum(joint, level, objective, region, shares)
    parts, message = shares(weights), failure or "the optimum was found"
    return OptimalWeights(
        as_float(weights), not failure, parts.sum(), as_float(parts), joint.names, message
    )


def _optimum(
    joint: JointLaw, level: float, objective: str, region: _Region, shares: Any
) -> tuple[np.ndarray, str]:
    """The weights, and what went wrong."""
    if objective == "parity":
        rows = len(joint.table) * (1 - level) if isinstance(joint, Scenarios) else np.inf
        weights, failure = _parity(shares, joint.dim, by_precision(1e-6, 1e-3) + 2 / rows)
        if not failure and not region.holds(weights):
            raise ValueError(
                f"{_OWNER}: the shares are equal only at the weights {weights.round(4)}, which the "
                "bounds or mean_loss rule out"
            )
        return weights, failure
    if isinstance(joint, Scenarios):
        return _linear_program(joint, level, region)
    return _least(shares, region)


def _region(joint: JointLaw, bounds: Any, mean_loss: float | None) -> _Region:
    try:
        ends = zip((None, None) if bounds is None else bounds, (-np.inf, np.inf), strict=True)
        low, high = (
            np.broadcast_to(as_numbers(_OWNER, "bounds", far if x is None else x), joint.dim)
            for x, far in ends
        )
    except (TypeError, ValueError):
        raise ValueError(
            f"{_OWNER}: bounds must be (low, high), each 1 or {joint.dim} numbers, got {bounds!r}"
        ) from None
    if not ((low <= high).all() and low.sum() <= 1 + 1e-12 and high.sum() >= 1 - 1e-12):
        raise ValueError(f"{_OWNER}: no weights within the bounds {bounds!r} add up to 1")
    limits = np.c_[low, high]
    if mean_loss is None:
        return _Region(limits, np.zeros((0, joint.dim)), np.zeros(0))
    ceiling = float(checked(_OWNER, "mean_loss", mean_loss, REAL))
    means = np.array([margin.mean() for margin in joint.margins], float)
    if not np.isfinite(means).all():
        raise ValueError(f"{_OWNER}: TVaR is infinite, since some risk has no mean")
    unit = np.abs(means).max() or 1.0
    least = optimize.linprog(means / unit, A_eq=np.ones((1, joint.dim)), b_eq=[1], bounds=limits)
    if least.success and least.fun > ceiling / unit + 1e-9:
        raise ValueError(
            f"{_OWNER}: no weights within the bounds meet mean_loss={ceiling:g}; the least mean "
            f"loss is {least.fun * unit:.6g}"
        )
    return _Region(limits, means[None] / unit, np.array([ceiling / unit]))


def _linear_program(law: Scenarios, level: float, region: _Region) -> tuple[np.ndarray, str]:
    """On the rows that have reached the tail so far, until no other does."""
    table, count = np.asarray(law.table, float), law.dim
    table, chances = table / (np.abs(table).mean() or 1), np.asarray(law._masses, float)
    chances, order = chances / chances.sum(), np.argsort(-table.sum(1))
    used = np.zeros(len(table), bool)
    used[order[: np.searchsorted(chances[order].cumsum(), 2 * (1 - level)) + 10 * count]] = True
    while True:
        size = int(used.sum())
        beyond = sparse.hstack([table[used], -np.ones((size, 1)), -sparse.eye(size)])
        ceilings = sparse.hstack([region.rows, sparse.csr_matrix((len(region.rows), 1 + size))])
        found = optimize.linprog(
            np.r_[np.zeros(count), 1, chances[used] / (1 - level)],
            sparse.vstack([beyond, ceilings]),
            np.r_[np.zeros(size), region.ceilings],
            np.r_[np.ones(count), np.zeros(1 + size)][None],
            [1],
            [*region.bounds, (None, None), *[(0, None)] * size],
        )
        if not found.success and used.all():
            raise ValueError(f"{_OWNER}: TVaR has no least value within these bounds; narrow them")
        excess = table @ found.x[:count] - found.x[count] if found.success else np.ones(len(table))
        missed = np.flatnonzero(~used & (excess > 1e-9))
        if not len(missed):
            return found.x[:count] + 0.0, ""
        used[missed[np.argsort(-excess[missed])[:size]]] = True


def _least(shares: Any, region: _Region) -> tuple[np.ndarray, str]:
    count = len(region.bounds)
    start = np.full(count, 1 / count)
    unit = np.abs(shares(start)).sum() or 1.0

    def tvar(weights: np.ndarray) -> tuple[float, np.ndarray]:
        weights = np.where(np.abs(weights) < 1e-9, 1e-9, weights)  # a slope is a share over it
        parts = shares(weights) / unit
        return parts.sum(), parts / weights

    rules = [optimize.LinearConstraint(np.ones(count), 1, 1)]
    rules += [optimize.LinearConstraint(region.rows, ub=region.ceilings)] * len(region.rows)
    options = {"ftol": by_precision(1e-10, 1e-5), "maxiter": 200}
    found = optimize.minimize(
        tvar,
        start,
        method="SLSQP",
        jac=True,
        bounds=region.bounds,
        constraints=rules,
        options=options,
    )
    weights = found.x.clip(*region.bounds.T)
    is_found = found.success and region.holds(weights)
    return weights, "" if is_found else f"the search stopped: {found.message}"


def _parity(shares: Any, count: int, tolerance: float) -> tuple[np.ndarray, str]:
    """TVaR less the mean log weight is convex, and least where the shares are equal."""
    unit = np.abs(shares(np.ones(count))).mean() or 1.0

    def barrier(logs: np.ndarray) -> tuple[float, np.ndarray]:
        parts = shares(np.exp(logs.clip(-30, 30))) / unit
        return parts.sum() - logs.sum(), parts - 1

    def spread(logs: np.ndarray) -> float:
        parts = shares(np.exp(logs))
        return float(np.ptp(parts) / parts.mean()) if parts.mean() > 0 else np.inf

    options = {"gtol": 1e-8, "ftol": 1e-12, "maxfun": 200}
    logs = optimize.minimize(
        barrier,
        np.zeros(count),
        method="L-BFGS-B",
        jac=True,
        bounds=[(-30, 30)] * count,
        options=options,
    ).x
    if by_precision(1e-7, 1e-4) < spread(logs) < 0.1:  # values alone resolve only half the digits
        polished = optimize.root(
            lambda x: barrier(x)[1], logs, options={"maxfev": 10 * count + 20}
        ).x
        logs = min(logs, polished.clip(-30, 30), key=spread)
    weights, left = np.exp(logs) / np.exp(logs).sum(), spread(logs)
    return (
        weights,
        "" if left <= tolerance else f"the shares still differ by {left:.2g} of their mean",
    )
