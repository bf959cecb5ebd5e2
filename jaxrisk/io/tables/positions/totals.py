"""Rows that add up positions. A label alone does not tell, since Total, SUM and NET are shares."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from jaxrisk.io.messages import folded, quoted
from jaxrisk.io.tables.notes import Step, note, warning
from jaxrisk.io.tables.parse.shapes import TEXT
from jaxrisk.io.tables.positions.amounts import is_amount
from jaxrisk.io.tables.positions.layout import Layout

_TOTAL = r"total[set]?|totaal|totaux|sum|summe|suma|somme|gesamt|insgesamt|合計|合计|итого"
_WHOLE = r"portfolio|net|gross|longs?|shorts?|positions?|book|desk|account|overall|all"
_WHAT = rf"({_WHOLE}|(market )?value|exposure|general|général|assets|holdings|of)"
_BARE, _HAS_TOTAL = re.compile(_TOTAL), re.compile(rf"\b({_TOTAL})\b")
_WORD = re.compile(r"[^\W\d]{3}|合[計计]")
_CERTAIN = re.compile(
    rf"(grand|sub|sous)[- ]?totals?\b.*|.* sub-?total|(zwischen|gesamt|end)summe\b.*|summe\b.*"
    rf"|gesamt(ergebnis|wert)?|totals|({_TOTAL}) ?:|({_TOTAL})( {_WHAT})+:?|({_WHAT} )+total:?"
)
_POSSIBLE = re.compile(rf"({_TOTAL})\b.*|.*\b({_TOTAL}|ergebnis):?|({_WHAT} ?)+:?|nav|fund")
_COMPANY = re.compile(r"total,? (s\.?[ae]\.?|fp|energies|.*\b(inc|plc|ltd|corp|etf|equity)\.?)")
# A total of rounded values may miss their sum by half a unit each, or by a share of their gross
# sum, but at most by a share of itself: else any small holding would be the sum of a hedged book.
_OF_GROSS, _OF_ITSELF = 1e-4, 1e-2
_MOST_LEVELS = 50  # a total is compared with the sums since so many earlier ones, to bound the time
_MOST_NAMELESS = 1000  # rows without a name that are tested as totals, likewise


def total_rows(
    layout: Layout, names: Sequence[str], groups: Sequence[str], amounts: np.ndarray
) -> Step[np.ndarray]:
    """Which rows are totals or subtotals. `amounts` has a row's value in each way to add it up."""
    keys = np.array([folded(group) for group in groups], object)
    labels = [folded(name or _label(layout, k)) for k, name in enumerate(names)]
    certain, suspect = _by_label(names, labels, keys)
    is_blank, last = np.isnan(amounts[0]), len(names) - 1
    repeats = Counter(labels[k] for k in np.flatnonzero(suspect))
    totals, terms = certain.copy(), np.zeros(len(names), int)
    for k in np.flatnonzero(suspect & ~is_blank).tolist():
        later = suspect & (np.arange(len(names)) >= k)  # each of which may be a total or not
        is_net = bool(_BARE.fullmatch(labels[k])) and not certain[k]
        terms[k] = max(_terms(k, amounts, keys, out, is_net) for out in (totals | later, totals))
        # One equal position is common where all are of one size.
        may_be_of_one = bool(names[k]) and (repeats[labels[k]] > 1 or len(names) == 2)
        totals[k] |= terms[k] > (0 if may_be_of_one else 1)
    totals[last] |= is_blank[last] and bool(_BARE.fullmatch(labels[last]))

    rows, sure = layout.columns[0].rows, []
    proven = Counter(labels[k] for k in np.flatnonzero(terms > 1))
    for k in np.flatnonzero(suspect).tolist():
        facts = {"row": rows[k], "text": quoted(layout.text(layout.inside[k]))}
        is_bare = bool(_BARE.fullmatch(labels[k]))
        is_usual = k in (0, last) and terms[k] > 1 and _count_texts(layout, k) == 1
        if not totals[k]:
            if names[k] and (is_bare or _BARE.fullmatch(keys[k])):
                yield warning("no total", name=names[k], row=rows[k])
        elif certain[k] and not (terms[k] or is_blank[k]):
            yield warning("wrong total", **facts)
        elif certain[k] or (is_bare and (is_usual or proven[labels[k]] > 1)):
            sure.append(k)
        else:
            yield warning("maybe a total" if terms[k] else "maybe a position", **facts)
    if sure:
        yield note("totals", rows=rows[sure])
    return totals


def _label(layout: Layout, k: int) -> str:
    """The first text of a row that has no name."""
    return next(filter(_WORD.search, layout.grid.row(layout.inside[k])), "")


def _count_texts(layout: Layout, k: int) -> int:
    """How many cells of a row hold text. A position has a group, a side or an ISIN; a total not."""
    return sum(
        column.kinds[k] == TEXT and not is_amount(column.text(k)) for column in layout.columns
    )


def _by_label(
    names: Sequence[str], labels: Sequence[str], groups: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Which rows are totals whatever their values, and which may be."""
    of_group = {f"{a} {b}" for x in set(groups) - {""} for a, b in (("total", x), (x, "total"))}
    certain, suspect = np.zeros((2, len(names)), bool)
    for k, (name, label) in enumerate(zip(names, labels, strict=True)):
        is_plain = not name and bool(_HAS_TOTAL.search(label))
        certain[k] = is_plain or label in of_group or bool(_CERTAIN.fullmatch(label))
        is_like = bool(_POSSIBLE.fullmatch(label)) and not _COMPANY.fullmatch(label)
        suspect[k] = certain[k] or is_like or bool(_BARE.fullmatch(groups[k]))
    suspect[[k for k, name in enumerate(names) if not name][:_MOST_NAMELESS]] = True
    return certain, suspect


def _terms(
    k: int, amounts: np.ndarray, groups: np.ndarray, totals: np.ndarray, is_net: bool
) -> int:
    """The most positions of which row `k` is the sum, or 0.

    Unless `is_net`, it may also be their gross sum, or that of one side.
    """
    most, is_position = 0, ~totals & ~np.isnan(amounts[0])
    is_position[k] = False
    for span in _spans(k, groups, totals):
        for values in amounts:
            terms = values[span][is_position[span]]
            longs, shorts = terms[terms > 0].sum(), terms[terms < 0].sum()
            sums = [longs + shorts] + ([] if is_net else [longs - shorts, longs, shorts, -shorts])
            rounding = max((len(terms) + 1) / 2, _OF_GROSS * (longs - shorts))
            noise = np.finfo(float).eps * len(terms) * (longs - shorts)
            tolerance = min(rounding, _OF_ITSELF * abs(values[k])) + noise
            if any(abs(each - values[k]) <= tolerance for each in sums):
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
