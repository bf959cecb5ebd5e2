"""Columns of numbers that are not risks: volumes, counters, flags, codes and totals."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxrisk.io.messages import Remarks, listed, option, quoted
from jaxrisk.io.tables.parse.grid import Column
from jaxrisk.io.tables.parse.timeline import words
from jaxrisk.io.tables.reading import Reading

# A quote's closing price, the best first.
_CLOSES = [
    "adj close|adjclose|adjusted close|adjusted",
    "close last|close|closing price|schlusskurs|schluss|clôture|cierre|zamkniecie",
    "last|px last|price|zuletzt|dernier|último|ultimo",
]
_BESIDE_CLOSE = (
    "open|high|low|volume|vol|eröffn|eröffnung|erster|hoch|tief|volumen|ouv|plus haut|plus bas"
    "|apertura|máximo|mínimo|otwarcie|najwyzszy|najnizszy|wolumen"
)
_DERIVED = "change|chg|variation|dividends?|stock splits|capital gains|openint|umsatz|turnover"
_IDENTIFIER = re.compile(
    r"(.+ )?(id|code|zip|postcode)|nr|no|obs|row"
    r"|(claim|policy|row|case|event|record|serial|account) ?(no|nr|num|number|id)"
)
_NOT_A_LOSS = re.compile(
    r"(policy )?(limit|deductible|retention|attachment)|sum insured|exposure|age|(claim )?count"
    r"|(earned |written )?premium|censored"
)
_PLACEHOLDERS = (-9.0, -99.0, -999.0, -9999.0, -99999.0, -99.99, -999.99)


def risk_columns(reading: Reading, kind: str) -> tuple[list[Column], list[np.ndarray]]:
    """The columns to analyse and their numbers. What was chosen by name is only warned of."""
    remarks, by_name = reading.remarks, reading.options.columns is not None
    columns = reading.chosen_columns()
    if not by_name:
        columns = _closing_prices(columns, remarks)
    for i in reading.timeline.others:
        if any(column is reading.body.columns[i] for column in columns):
            name = quoted(reading.body.columns[i].name)
            remarks.warnings.append(f"Column {name} was used, but it looks like dates or times.")

    def screen(objections: Sequence[tuple[str, bool] | None]) -> list[int]:
        leave_out = not by_name and not all(objections)
        for column, objection in zip(columns, objections, strict=True):
            if objection is not None:
                (reason, certain), name = objection, quoted(column.name)
                if leave_out:
                    (remarks.notes if certain else remarks.warnings).append(
                        f"Left out column {name}, which {reason}; {option('columns')} can name it."
                    )
                else:
                    remarks.warnings.append(f"Column {name} was used, but it {reason}.")
        return [i for i, objection in enumerate(objections) if not (objection and leave_out)]

    # Names come first, so that a bad cell in a column of codes does no harm.
    if not by_name:
        columns = [columns[i] for i in screen([_by_name(c.name, kind) for c in columns])]
    series = [reading.numbers.read(column) for column in columns]
    kept = screen([_by_values(values[~np.isnan(values)], kind) for values in series])
    columns, series = [columns[i] for i in kept], [series[i] for i in kept]
    total = _total_of_the_others(series)
    kept = screen(
        [("is the total of the others", True) if i == total else None for i in range(len(series))]
    )
    columns, series = [columns[i] for i in kept], [series[i] for i in kept]
    if total is None:
        _warn_of_double_counting(columns, series, remarks)
    return columns, series


def _closing_prices(columns: list[Column], remarks: Remarks) -> list[Column]:
    """Of an export with open, high, low, close and volume, one close for each security."""

    def security(column: Column, fields: str) -> str | None:
        name = words(column.name)
        match = re.fullmatch(rf"(?:(.*?) )??(?:{fields})|(?:{fields}) (.*)", name)
        return None if match is None else match[1] or match[2] or ""

    closes: dict[str, Column] = {}
    claimed: dict[str, str] = {}
    for fields in _CLOSES:
        for column in columns:
            if column.name not in claimed and (owner := security(column, fields)) is not None:
                claimed[column.name] = owner
                closes.setdefault(owner, column)
    for column in columns:
        if (owner := security(column, _BESIDE_CLOSE)) in closes:
            claimed.setdefault(column.name, owner)
    if len(claimed) == len(closes):
        return columns
    extra = re.compile(rf"\b({_DERIVED}|{_BESIDE_CLOSE})\b")
    best = {column.name for column in closes.values()}
    chosen = [
        column
        for column in columns
        if column.name in best
        or not (column.name in claimed or "%" in column.name or extra.search(words(column.name)))
    ]
    names = [column.name for column in chosen]
    remarks.notes.append(
        f"Of the quotes, used {listed(names)} and left out "
        f"{listed([c.name for c in columns if c.name not in names])}."
    )
    short = [re.sub(r"(?i)[ ._](adj close|adjusted|close)$", "", name) for name in names]
    if len(set(short)) < len(short) or {"adj", "adjusted"} & set(map(words, short)):
        return chosen
    return [replace(column, name=name) for column, name in zip(chosen, short, strict=True)]


def _by_name(name: str, kind: str) -> tuple[str, bool] | None:
    if kind == "losses" and _IDENTIFIER.fullmatch(words(name)):
        return "is named like an identifier", False
    if kind == "losses" and _NOT_A_LOSS.fullmatch(words(name)):
        return "is not named like a loss", False
    if words(name) in ("id", "volume"):
        return f"is not named like {kind}", False
    return None


def _by_values(values: np.ndarray, kind: str) -> tuple[str, bool] | None:
    distinct, count = np.unique(values), len(values)
    if count >= 3 and len(distinct) == count and (distinct == np.floor(distinct)).all():
        unit_steps = np.mean(np.diff(distinct) == 1)
        if (unit_steps == 1 and distinct[0] in (0, 1)) or (count >= 10 and unit_steps >= 0.85):
            return "is a running index", True
    if count >= 10 and len(distinct) == 1:
        return f"is {distinct[0]:g} in every row", False
    if count >= 10 and distinct.tolist() == [0, 1]:
        return "holds only 0 and 1, like a flag", False
    if kind == "losses" and len(distinct) > 1 and distinct[0] in _PLACEHOLDERS and distinct[1] >= 0:
        marker = f"{distinct[0]:g}"
        return f"has {marker} as if for no value, see {option('missing', marker)}", False
    return None


def _total_of_the_others(series: Sequence[np.ndarray]) -> int | None:
    """The column that equals the sum of the rest, up to rounding, in nearly every row."""
    if len(series) < 3:
        return None
    stride = max(1, len(series[0]) // 5000)
    values = np.column_stack([column[::stride] for column in series])
    everything = np.nansum(values, axis=1)
    # Beside a column that is mostly zero, a part nearly matches too, so take the best match.
    matches = {}
    for i, column in enumerate(values.T):
        known = ~np.isnan(column) & (column != 0)
        total = column[known]
        if len(total) < 3:
            continue
        decimals = next((d for d in range(9) if np.allclose(total, total.round(d), 1e-12, 0)), 9)
        rounding = min(len(series) / 2 * 10.0**-decimals, 0.05 * np.median(np.abs(total)))
        error = np.abs(everything[known] - 2 * total)
        share = np.mean(error <= rounding + 1e-5 * np.abs(total))
        if share >= 0.9:
            matches[i] = (share, -error.mean(), i)
    return max(matches, key=matches.__getitem__, default=None)


def _warn_of_double_counting(
    columns: Sequence[Column], series: Sequence[np.ndarray], remarks: Remarks
) -> None:
    seen: dict[int, str] = {}
    for column, values in zip(columns, series, strict=True):
        name = quoted(column.name)
        first = seen.setdefault(hash(values.tobytes()), name)
        if first != name:
            remarks.warnings.append(f"Columns {first} and {name} hold the same numbers.")
        elif len(columns) > 1 and re.search(r"\b((sub)?total|sum|summe|gesamt)\b", words(name)):
            remarks.warnings.append(
                f"Column {name} was used, but is named like a total; if it includes other columns, "
                f"choose among them with {option('columns')}."
            )
