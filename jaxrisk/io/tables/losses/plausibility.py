"""Whether a column looks like the kind of data that it is said to be."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from jaxrisk.io.messages import quoted, refusal
from jaxrisk.io.tables.notes import Note, note, warning
from jaxrisk.io.tables.parse.grid import Column

# The thresholds below trade warnings about sound data against mistakes that pass unnoticed.
_FEWEST_ROWS = 12  # below this, a pattern is as likely chance
_FEWEST_FOR_A_SCALE = 8  # values; fewer give no scale to judge an outlier by
# The mean squared step over the variance is about 2 for independent draws, and near 0 for prices.
_WANDERING = 0.6
# Moves swing back if their autocorrelation is below minus this, and so many standard errors below
# 0. It is -0.5 for the moves of independent draws.
_REVERSAL, _REVERSAL_ERRORS = 0.2, 2.5
# A column of at least so many rows hardly changes if it does so in one row out of so many.
_STILL_ROWS, _STILL_ONE_IN = 30, 40
# Median log moves that are too large for prices. The first suffices alone. The others need more
# evidence, whole numbers or swinging back, and the last only leads to a warning.
_WILD_MOVE, _LARGE_MOVE, _COUNT_MOVE, _BRISK_MOVE = 0.3, 0.2, 0.05, 0.04
_SMALLEST_COUNT = 20  # small whole numbers move by large ratios anyway, so they show no volume
# How many times further out than all other values a code lies: the less it looks like one, the
# further.
_REPEATED_NINES, _SINGLE_NINES, _REPEATED_VALUE = 1.25, 2.0, 3.0
# A price jumps if its move exceeds both a ratio and a number of standard deviations. The first
# ratio lies just below that of a two-for-one split.
_JUMPS = ((1.8, 4), (1.3, 8), (1.15, 10), (1.04, 25))
_MOST_JUMPS_APART = 3  # columns with a jump that get a warning each
_MANY_BAD = 0.1  # with this share of prices not positive, the kind is wrong and not a cell
# Gross returns have a median near 1; the rows must show that they do not wander.
_GROSS_ROWS, _NEAR_ONE = 50, 0.02
# Positive values with a larger median are not returns. Few rows may be all gains by chance.
_PRICE_LIKE, _PRICE_LIKE_IF_FEW = 0.5, 5
LIKE_PERCENT = 0.15  # returns of a larger mean size are more likely in percent than fractions
_SMOOTH_MOVE = 0.1  # losses that wander by smaller median log moves look like prices
# Shares of negative values that suggest losses with a minus sign, and returns, of which about half
# are negative.
_MOSTLY_NEGATIVE, _OFTEN_NEGATIVE = 0.9, 0.25


def _wanders(values: np.ndarray) -> bool:
    """Whether each value stays near the one before, as in a random walk."""
    if len(values) < _FEWEST_ROWS or np.ptp(values) == 0:
        return False
    scaled = values / np.abs(values).max()
    return bool(np.mean(np.diff(scaled) ** 2) < _WANDERING * scaled.var())


def _typical_move(values: np.ndarray) -> float:
    """The median size of the log returns of positive values."""
    return float(np.median(np.abs(np.diff(np.log(values)))))


def _spread(deviations: np.ndarray) -> float:
    """A standard deviation from a high quantile: heavy tails raise it, a few outliers do not.

    About one deviation in 40 lies beyond that quantile, which for a normal law is 2.24 standard
    deviations. The result is NaN for too few values.
    """
    sizes = np.sort(np.abs(deviations[deviations != 0]))
    if len(sizes) < _FEWEST_FOR_A_SCALE:
        return np.nan
    return float(sizes[-1 - max(2, len(sizes) // 40)] / 2.24)


def _swings_back(values: np.ndarray) -> bool:
    """Whether a move tends to undo the one before, unlike the uncorrelated moves of prices.

    The largest tenth of the moves is capped, so that one typing error does not decide.
    """
    moves = np.diff(np.log(values))
    moves = np.sign(moves) * np.minimum(np.abs(moves), np.quantile(np.abs(moves), 0.9))
    least = max(_REVERSAL, _REVERSAL_ERRORS / np.sqrt(len(moves)))
    return bool(moves[1:] @ moves[:-1] < -least * (moves @ moves))


def _hardly_changes(values: np.ndarray) -> bool:
    """Whether a long enough column changes at most twice, or in few of its rows."""
    most = max(2, len(values) / _STILL_ONE_IN)
    return len(values) >= _STILL_ROWS and int(np.count_nonzero(np.diff(values))) <= most


def why_no_prices(values: np.ndarray) -> str | None:
    """The reason why a column is plainly not prices, as a clause for a note, or None."""
    positive = values[values > 0]
    if len(values) < _FEWEST_ROWS or values.min() < 0:
        return None
    if len(positive) < len(values) / 2:
        return "is mostly zero, like dividends"
    if _hardly_changes(values) and (values == 1).any():
        return "is 1 or hardly changes, like a split or adjustment factor"
    move = _typical_move(positive)
    is_count = not (positive % 1).any() and np.median(positive) > _SMALLEST_COUNT
    is_large = move > (_COUNT_MOVE if is_count else _LARGE_MOVE)
    if (is_count and move > _LARGE_MOVE) or (is_large and _swings_back(positive)):
        return "swings like a volume or a count, not like prices"
    return None


def check_codes(column: Column, values: np.ndarray, kind: str) -> Iterator[Note]:
    """Warn of a value far beyond all others that looks like a code for a missing one.

    That is a run of nines like -999, or among returns any value that repeats.
    """
    known = values[~np.isnan(values)]
    if kind == "prices" or len(known) < _FEWEST_ROWS:
        return
    distinct, counts = np.unique(known, return_counts=True)
    ends = np.unique(np.r_[np.arange(len(distinct))[:3], np.arange(len(distinct))[-3:]])
    nines = [i for i in ends if re.fullmatch(r"-?9\.9+0*e.*", f"{distinct[i]:.11e}")]
    suspects = {i: _REPEATED_NINES if counts[i] > 1 else _SINGLE_NINES for i in nines}
    if kind == "returns":
        suspects = {i: _REPEATED_VALUE for i in ends if counts[i] >= 3} | suspects
    others = np.delete(distinct, list(suspects))
    if len(others) < _FEWEST_FOR_A_SCALE:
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
        return sizes > np.log(_JUMPS[0][0])
    return sizes > min(max(np.log(ratio), k * spread) for ratio, k in _JUMPS)


def _cell(name: str, rows: np.ndarray, values: np.ndarray, bad: np.ndarray) -> str:
    """The first bad value in the file's order, with its row and column, for a message."""
    first = np.flatnonzero(bad)[rows[bad].argmin()]
    return f"row {rows[first]}, column {quoted(name)}: {values[first]:g}"


def check_prices(names: Sequence[str], prices: np.ndarray, rows: np.ndarray) -> Iterator[Note]:
    """Check the known prices of each column. Many jumps get one warning, lest they bury others."""
    found: list[Note] = []
    for name, values in zip(names, prices.T, strict=True):
        if (is_known := ~np.isnan(values)).any():
            found += _check_series(name, values[is_known], rows[is_known])
    jumps = [each for each in found if each.kind == "price jump"]
    if len(jumps) > _MOST_JUMPS_APART:
        found = [each for each in found if each.kind != "price jump"]
        cells = "; ".join(each.facts["cell"] for each in jumps)
        found.append(warning("price jumps", count=len(jumps), cells=cells))
    yield from found


def _check_series(name: str, values: np.ndarray, rows: np.ndarray) -> Iterator[Note]:
    """Refuse prices that are not positive, and warn of ones that do not move like prices."""
    if (bad := values <= 0).any():
        advice = "correct the cell, or declare it with {code:--missing}"
        is_unlisted = not bad[-1] and not values[: bad.sum()].any()  # zeros before the first price
        if bad.mean() >= _MANY_BAD and not is_unlisted:
            advice = "{share:.0%} of the column is like this, so it may need {kinds:--kind}"
        facts = {"code": f"{values[bad][0]:g}", "share": bad.mean(), "kinds": ["returns", "losses"]}
        cell = _cell(name, rows, values, bad)
        raise refusal("{cell} is not a positive price; " + advice, cell=cell, **facts)
    move = _typical_move(values) if len(values) >= _FEWEST_ROWS else 0.0
    if move > _WILD_MOVE:
        yield warning("not prices", name=name)
        return
    is_near_one = len(values) >= _GROSS_ROWS and abs(np.median(values) - 1) < _NEAR_ONE
    if is_near_one and not _wanders(values):
        yield warning("gross returns", name=name)
    elif move > _BRISK_MOVE and _swings_back(values):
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
        cell = _cell(name, rows, values, bad)
        raise refusal("{cell} is a return below -100%; " + advice, cell=cell)
    enough = len(values) >= _FEWEST_ROWS
    if (values > 0).all() and np.median(values) > (_PRICE_LIKE if enough else _PRICE_LIKE_IF_FEW):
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
    elif not in_percent and np.mean(np.abs(values)) > LIKE_PERCENT:
        yield warning("large returns", name=name, size=np.mean(np.abs(values)))


def check_losses(name: str, values: np.ndarray) -> Iterator[Note]:
    """Warn of losses that look like prices, or like returns, whose sign is the other way."""
    if len(values) < _FEWEST_ROWS:
        return
    steps, negative = np.diff(values), np.mean(values < 0)
    if steps.any() and ((steps >= 0).all() or (steps <= 0).all()):
        yield note("running total", name=name)
    elif (values > 0).all() and _wanders(values) and _typical_move(values) < _SMOOTH_MOVE:
        yield warning("like prices", name=name)
    if negative > _MOSTLY_NEGATIVE:
        yield warning("negative", name=name)
    elif negative > _OFTEN_NEGATIVE and np.abs(values).max() < 1:
        yield warning("like returns", name=name)
