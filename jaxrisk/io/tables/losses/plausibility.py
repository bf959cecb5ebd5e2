"""Whether a column looks like the kind of data that it is said to be."""

import re
from collections.abc import Iterator

import numpy as np

from jaxrisk.io.messages import quoted, refusal
from jaxrisk.io.tables.notes import Note, note, warning
from jaxrisk.io.tables.parse.grid import Column

_FEWEST_ROWS = 12  # below this, a pattern is as likely chance


def _wanders(values: np.ndarray) -> bool:
    """Whether each value stays near the last. The ratio is about 2 for independent draws."""
    if len(values) < _FEWEST_ROWS or np.ptp(values) == 0:
        return False
    scaled = values / np.abs(values).max()
    return bool(np.mean(np.diff(scaled) ** 2) < 0.6 * scaled.var())


def _typical_move(values: np.ndarray) -> float:
    return float(np.median(np.abs(np.diff(np.log(values)))))


def _spread(deviations: np.ndarray) -> float:
    """A standard deviation from a high quantile: heavy tails raise it, a few outliers do not."""
    sizes = np.sort(np.abs(deviations[deviations != 0]))
    return float(sizes[-1 - max(2, len(sizes) // 40)] / 2.24) if len(sizes) >= 8 else np.nan


def _swings_back(values: np.ndarray) -> bool:
    """Whether a move tends to undo the one before. Those of prices are uncorrelated."""
    moves = np.diff(np.log(values))
    moves = np.sign(moves) * np.minimum(np.abs(moves), np.quantile(np.abs(moves), 0.9))
    return bool(moves[1:] @ moves[:-1] < -max(0.2, 2.5 / np.sqrt(len(moves))) * (moves @ moves))


def _hardly_changes(values: np.ndarray) -> bool:
    return len(values) >= 30 and int(np.count_nonzero(np.diff(values))) <= max(2, len(values) / 40)


def why_no_prices(values: np.ndarray) -> str | None:
    """What a column plainly is instead, if anything."""
    positive = values[values > 0]
    if len(values) < _FEWEST_ROWS or values.min() < 0:
        return None
    if len(positive) < len(values) / 2:
        return "is mostly zero, like dividends"
    if _hardly_changes(values) and (values == 1).any():
        return "is 1 or hardly changes, like a split or adjustment factor"
    move, is_count = _typical_move(positive), not (positive % 1).any() and np.median(positive) > 20
    if (is_count and move > 0.2) or (move > (0.05 if is_count else 0.2) and _swings_back(positive)):
        return "swings like a volume or a count, not like prices"
    return None


def check_codes(column: Column, values: np.ndarray, kind: str) -> Iterator[Note]:
    """Warn of nines, or among returns of any repeated value, far beyond all the others."""
    known = values[~np.isnan(values)]
    if kind == "prices" or len(known) < _FEWEST_ROWS:
        return
    distinct, counts = np.unique(known, return_counts=True)
    ends = np.unique(np.r_[np.arange(len(distinct))[:3], np.arange(len(distinct))[-3:]])
    nines = [i for i in ends if re.fullmatch(r"-?9\.9+0*e.*", f"{distinct[i]:.11e}")]
    suspects = {i: 1.25 if counts[i] > 1 else 2.0 for i in nines}
    if kind == "returns":
        suspects = {i: 3.0 for i in ends if counts[i] >= 3} | suspects
    others = np.delete(distinct, list(suspects))
    if len(others) < 8:
        return
    centre = np.median(others)
    for i, factor in suspects.items():
        if abs(distinct[i] - centre) > factor * np.abs(others - centre).max():
            first = int((values == distinct[i]).argmax())
            yield warning("code", cell=column.where(first), code=column.text(first))


def _jumps(moves: np.ndarray) -> np.ndarray:
    """Which log returns are too large for their series: the smaller, the rarer they have to be."""
    sizes, spread = np.abs(moves), _spread(moves)
    if np.isnan(spread):
        return sizes > np.log(1.8)
    bounds = [
        max(np.log(ratio), k * spread) for ratio, k in [(1.8, 4), (1.3, 8), (1.15, 10), (1.04, 25)]
    ]
    return sizes > min(bounds)


def _cell(name: str, rows: np.ndarray, values: np.ndarray, bad: np.ndarray) -> str:
    first = np.flatnonzero(bad)[rows[bad].argmin()]
    return f"row {rows[first]}, column {quoted(name)}: {values[first]:g}"


def check_prices(name: str, values: np.ndarray, rows: np.ndarray) -> Iterator[Note]:
    """Refuse prices that are not positive, and warn of ones that do not move like prices."""
    if (bad := values <= 0).any():
        advice = "correct the cell, or declare it with {code:--missing}"
        if bad.mean() >= 0.1:
            advice = "{share:.0%} of the column is like this, so it may need {kinds:--kind}"
        facts = {"code": f"{values[bad][0]:g}", "share": bad.mean(), "kinds": ["returns", "losses"]}
        raise refusal(
            "{cell} is not a positive price; " + advice,
            cell=_cell(name, rows, values, bad),
            **facts,
        )
    if len(values) >= _FEWEST_ROWS and _typical_move(values) > 0.3:
        yield warning("not prices", name=name)
        return
    if len(values) >= 50 and abs(np.median(values) - 1) < 0.02 and not _wanders(values):
        yield warning("gross returns", name=name)
    elif len(values) >= _FEWEST_ROWS and _typical_move(values) > 0.04 and _swings_back(values):
        yield warning("like volumes", name=name)
    elif _hardly_changes(values) and np.ptp(values):
        yield warning("like factors", name=name)
    if (jumps := _jumps(np.diff(np.log(values)))).any():
        yield warning("price jump", cell=_cell(name, rows[1:], values[1:], jumps))


def check_returns(
    name: str, values: np.ndarray, rows: np.ndarray, in_percent: bool
) -> Iterator[Note]:
    """Refuse returns below -100% or that are plainly prices, and warn of bare percentages."""
    if (bad := values < -1).any():
        advice = "correct the cell" if in_percent else "for returns in percent set {--percent=True}"
        advice += ", or declare a code for no value with {--missing}"
        raise refusal(
            "{cell} is a return below -100%; " + advice, cell=_cell(name, rows, values, bad)
        )
    enough = len(values) >= _FEWEST_ROWS
    if (values > 0).all() and np.median(values) > (0.5 if enough else 5):
        raise refusal(
            "column {name:q} is never negative and its median is {median:g}, which is not "
            "like returns (0.01 for 1%); see {--kind=prices}, {--kind=losses} or "
            "{--percent=True}",
            name=name,
            median=np.median(values),
        )
    if enough and (values >= 0).all():
        like = "prices" if _wanders(values) else "losses"
        yield warning("never negative", name=name, like=like)
    elif not in_percent and np.mean(np.abs(values)) > 0.15:
        yield warning("large returns", name=name, size=np.mean(np.abs(values)))


def check_losses(name: str, values: np.ndarray) -> Iterator[Note]:
    """Warn of losses that look like prices, or like returns, whose sign is the other way."""
    if len(values) < _FEWEST_ROWS:
        return
    steps, negative = np.diff(values), np.mean(values < 0)
    if steps.any() and ((steps >= 0).all() or (steps <= 0).all()):
        yield note("running total", name=name)
    elif (values > 0).all() and _wanders(values) and _typical_move(values) < 0.1:
        yield warning("like prices", name=name)
    if negative > 0.9:
        yield warning("negative", name=name)
    elif negative > 0.25 and np.abs(values).max() < 1:
        yield warning("like returns", name=name)
