"""Whether a column looks like the kind of data that it is said to be."""

import numpy as np

from jaxrisk.io.messages import DataError, Remarks, option, quoted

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


def check_prices(name: str, values: np.ndarray, rows: np.ndarray, remarks: Remarks) -> None:
    """Refuse prices that are not positive, and warn of ones that do not move like prices."""
    if (bad := values <= 0).any():
        advice = (
            f"correct the cell, or declare it with {option('missing', f'{values[bad][0]:g}')}"
            if bad.mean() < 0.1
            else f"{bad.mean():.0%} of the column is like this, so it may need "
            f"{option('kind', 'returns')} or {option('kind', 'losses')}"
        )
        raise DataError(f"{_cell(name, rows, values, bad)} is not a positive price; {advice}")
    if len(values) >= _FEWEST_ROWS and _typical_move(values) > 0.3:
        remarks.warnings.append(
            f"Column {quoted(name)} jumps too much from row to row to look like prices; check "
            f"{option('kind')}."
        )
        return
    if len(values) >= 50 and abs(np.median(values) - 1) < 0.02 and not _wanders(values):
        remarks.warnings.append(
            f"Column {quoted(name)} scatters around 1 like gross returns, not prices; if so, "
            f"subtract 1 and set {option('kind', 'returns')}."
        )
    if (jumps := np.abs(np.diff(np.log(values))) > np.log(1.8)).any():
        remarks.warnings.append(
            f"In {_cell(name, rows[1:], values[1:], jumps)} is far from the price before it; look "
            "for a typing error or a share split."
        )


def check_returns(
    name: str, values: np.ndarray, rows: np.ndarray, in_percent: bool, remarks: Remarks
) -> None:
    """Refuse returns below -100% or that are plainly prices, and warn of bare percentages."""
    column, as_percent = quoted(name), option("percent", True)
    if (bad := values < -1).any():
        advice = "correct the cell" if in_percent else f"for returns in percent set {as_percent}"
        raise DataError(f"{_cell(name, rows, values, bad)} is a return below -100%; {advice}")
    enough = len(values) >= _FEWEST_ROWS
    if (values > 0).all() and np.median(values) > (0.5 if enough else 5):
        raise DataError(
            f"column {column} is never negative and its median is {np.median(values):g}, which is "
            f"not like returns (0.01 for 1%); see {option('kind', 'prices')}, "
            f"{option('kind', 'losses')} or {as_percent}"
        )
    if enough and (values >= 0).all():
        like = "prices" if _wanders(values) else "losses"
        remarks.warnings.append(
            f"Column {column} is never negative, unlike returns; see {option('kind', like)}."
        )
    elif not in_percent and np.mean(np.abs(values)) > 0.15:
        remarks.warnings.append(
            f"Returns in column {column} average {np.mean(np.abs(values)):.0%} in size; if they "
            f"are in percent, set {as_percent}."
        )


def check_losses(name: str, values: np.ndarray, remarks: Remarks) -> None:
    """Warn of losses that look like prices, or like returns, whose sign is the other way."""
    if len(values) < _FEWEST_ROWS:
        return
    column, steps, negative = quoted(name), np.diff(values), np.mean(values < 0)
    if steps.any() and ((steps >= 0).all() or (steps <= 0).all()):
        remarks.notes.append(
            f"The rows are sorted by column {column}; if it is a running total or a price, it "
            "does not hold losses."
        )
    elif (values > 0).all() and _wanders(values) and _typical_move(values) < 0.1:
        remarks.warnings.append(
            f"Column {column} trends like prices, not losses; see {option('kind', 'prices')}."
        )
    if negative > 0.9:
        remarks.warnings.append(
            f"Column {column} is mostly negative, and a negative loss is a gain; if losses are "
            "written with a minus sign, change the sign."
        )
    elif negative > 0.25 and np.abs(values).max() < 1:
        remarks.warnings.append(
            f"Column {column} looks like returns. As losses, its positive values are the bad ones; "
            f"if they are gains, set {option('kind', 'returns')}."
        )
