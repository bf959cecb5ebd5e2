"""Whether a column looks like the kind of data that it is said to be."""

from collections.abc import Iterator

import numpy as np

from jaxrisk.io.messages import quoted, refusal
from jaxrisk.io.tables.notes import Note, note, warning

_FEWEST_ROWS = 12  # below this, a pattern is as likely chance


def _wanders(values: np.ndarray) -> bool:
    """Whether each value stays near the last. The ratio is about 2 for independent draws."""
    if len(values) < _FEWEST_ROWS or np.ptp(values) == 0:
        return False
    scaled = values / np.abs(values).max()
    return bool(np.mean(np.diff(scaled) ** 2) < 0.6 * scaled.var())


def _typical_move(values: np.ndarray) -> float:
    return float(np.median(np.abs(np.diff(np.log(values)))))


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
    if (jumps := np.abs(np.diff(np.log(values))) > np.log(1.8)).any():
        yield warning("price jump", cell=_cell(name, rows[1:], values[1:], jumps))


def check_returns(
    name: str, values: np.ndarray, rows: np.ndarray, in_percent: bool
) -> Iterator[Note]:
    """Refuse returns below -100% or that are plainly prices, and warn of bare percentages."""
    if (bad := values < -1).any():
        advice = "correct the cell" if in_percent else "for returns in percent set {--percent=True}"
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
