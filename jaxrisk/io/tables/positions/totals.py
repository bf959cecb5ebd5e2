"""Rows that add up positions. A label alone does not tell, since Total, SUM and NET are shares."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from jaxrisk.io.messages import folded, quoted
from jaxrisk.io.tables.notes import Step, note, warning
from jaxrisk.io.tables.positions.layout import Layout

_TOTAL = r"total[set]?|totaal|totaux|sum|summe|suma|somme|gesamt|insgesamt|合計|合计|итого"
_WHOLE = r"portfolio|net|gross|longs?|shorts?|positions?|book|desk|fund|account|overall|all"
_WHAT = rf"({_WHOLE}|market|value|exposure|general|général|assets|holdings|of)"
_BARE = re.compile(_TOTAL)
_CERTAIN = re.compile(
    rf"(grand|sub|sous)[- ]?totals?\b.*|.* sub-?total|(zwischen|gesamt|end)summe\b.*|summe\b.*"
    rf"|gesamt(ergebnis|wert)?|totals|({_TOTAL}) ?:|({_TOTAL})( {_WHAT})+:?|({_WHAT} )+total:?"
)
_POSSIBLE = re.compile(rf"({_TOTAL})\b.*|.*\b({_TOTAL}|ergebnis):?|({_WHAT} ?)+:?|nav")
_COMPANY = re.compile(r"total,? (s\.?[ae]\.?|fp|energies|.*\b(inc|plc|ltd|corp|etf|equity)\.?)")
_ROUNDING = 1e-4  # of the gross sum: how far a total of rounded values may be from their sum
_MOST_LEVELS = 50  # a total is compared with the sums since so many earlier ones, to bound the time


def total_rows(
    layout: Layout, names: Sequence[str], groups: Sequence[str], amounts: np.ndarray
) -> Step[np.ndarray]:
    """Which rows are totals or subtotals. `amounts` has a row's value in each way to add it up."""
    keys = np.array([folded(group) for group in groups], object)
    labels = [folded(name or _label(layout, k)) for k, name in enumerate(names)]
    of_group = {f"{a} {b}" for key in set(keys) - {""} for a, b in (("total", key), (key, "total"))}
    certain, suspect = np.zeros((2, len(names)), bool)
    for k, (name, label) in enumerate(zip(names, labels, strict=True)):
        is_like = bool(_POSSIBLE.fullmatch(label)) and not _COMPANY.fullmatch(label)
        is_plain = not name and bool(re.search(rf"\b({_TOTAL})\b", label) or is_like)
        certain[k] = bool(_CERTAIN.fullmatch(label)) or label in of_group or is_plain
        suspect[k] = certain[k] or is_like or not name or bool(_BARE.fullmatch(keys[k]))
    suspect &= certain | ~np.isnan(amounts[0]) | (np.arange(len(names)) == len(names) - 1)

    totals, terms = certain.copy(), np.zeros(len(names), int)
    # A doubtful row counts as a position in the sums of the rows after it, unless it is a sum.
    for k in np.flatnonzero(suspect).tolist():
        later = suspect & (np.arange(len(names)) >= k)
        tries = (_terms(k, amounts, keys, others) for others in (totals | later, totals))
        terms[k] = max(tries)
        is_blank = np.isnan(amounts[0, k]) and bool(_BARE.fullmatch(labels[k])) and k > 0
        totals[k] |= terms[k] > (0 if names[k] else 1) or is_blank

    rows, sure = layout.columns[0].rows, []
    for k in np.flatnonzero(suspect).tolist():
        facts = {"row": rows[k], "text": quoted(layout.text(layout.inside[k]))}
        is_usual = terms[k] > 1 and k == len(names) - 1 and not keys[k]
        is_repeated = sum(totals[j] and labels[j] == labels[k] for j in np.flatnonzero(totals)) > 1
        if not totals[k]:
            if names[k] and (_BARE.fullmatch(labels[k]) or _BARE.fullmatch(keys[k])):
                yield warning("no total", name=names[k], row=rows[k])
        elif certain[k] and not terms[k] and not np.isnan(amounts[0, k]):
            yield warning("wrong total", **facts)
        elif certain[k] or (names[k] and (is_usual or is_repeated)):
            sure.append(k)
        elif terms[k]:
            yield warning("maybe a total", **facts)
        else:
            yield warning("maybe a position", **facts)
    if sure:
        yield note("totals", rows=rows[sure])
    return totals


def _label(layout: Layout, k: int) -> str:
    """The first text of a row that has no name."""
    cells = layout.grid.row(layout.inside[k])
    return next((cell for cell in cells if re.search(r"[^\W\d]{3}", cell)), "")


def _terms(k: int, amounts: np.ndarray, groups: np.ndarray, totals: np.ndarray) -> int:
    """The most positions of which row `k` is the sum, the gross sum or one side's sum; else 0."""
    most, is_position = 0, ~totals & ~np.isnan(amounts[0])
    is_position[k] = False
    for span in _spans(k, groups, totals):
        for values in amounts:
            terms = values[span][is_position[span]]
            longs, shorts = terms[terms > 0].sum(), terms[terms < 0].sum()
            sums = np.abs([longs + shorts, longs - shorts, longs, shorts])
            is_near = np.abs(sums - abs(values[k])) <= _ROUNDING * (longs - shorts)
            if is_near[0] or (
                (is_near & (sums > 0)).any() and k >= np.flatnonzero(~totals).max(initial=0)
            ):
                most = max(most, len(terms))
    return most


def _spans(k: int, groups: np.ndarray, totals: np.ndarray) -> Iterator[slice | np.ndarray]:
    """The rows that row `k` may add up: all, its group, those since a total, or those below it."""
    yield from (slice(None), slice(k))
    if groups[k]:
        yield groups == groups[k]
    for earlier in np.flatnonzero(totals[:k])[-_MOST_LEVELS:]:
        yield slice(earlier, k)
    if k == 0 or totals.any():
        following = np.flatnonzero(totals[k + 1 :])
        yield slice(k, k + 1 + following[0] if len(following) else None)
