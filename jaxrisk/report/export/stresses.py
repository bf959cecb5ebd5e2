"""The records of named stresses and of the reverse stress."""

from collections.abc import Iterator

from jaxrisk.report.export.records import Record, ratio, with_error
from jaxrisk.report.results import Analysis, Figure, Outcome, Stressed
from jaxrisk.report.stress_text import description
from jaxrisk.report.text import coming_and_usual


def _cases(analysis: Analysis) -> Iterator[tuple[Record, Stressed]]:
    """Each stress in the long run and tomorrow, with the cells that name it."""
    coming, usual = coming_and_usual(analysis)
    for stress in analysis.stresses:
        for horizon, case in ((usual, stress), (coming, stress.tomorrow)):
            if case is not None:
                yield {"Stress": stress.name, "Horizon": horizon}, case


def figures(analysis: Analysis) -> Iterator[Record]:
    """VaR, TVaR and the shares of TVaR under each stress, beside the base that suits it."""
    for named, case in _cases(analysis):
        for base, own in zip(case.base, case.levels, strict=True):
            bases = _labelled(base)
            for (measure, risk), after in _labelled(own).items():
                before = bases[measure, risk]
                change = after.value - before.value
                yield named | {
                    "Level": own.level,
                    "Measure": measure,
                    "Risk": risk,
                    **with_error("Base", before),
                    **with_error("Stressed", after),
                    "Change": change,
                    "Relative change": ratio(change, abs(before.value)),
                }


def _labelled(outcome: Outcome) -> dict[tuple[str, str], Figure]:
    """The figures of an outcome by their measure and, for a share, their risk."""
    shares = {("Share of TVaR", name): share for name, share in outcome.allocation.items()}
    return {("VaR", ""): outcome.var, ("TVaR", ""): outcome.tvar} | shares


def assumptions(analysis: Analysis) -> Iterator[Record]:
    """What each stress assumes, in words, and the rows that its figures rest on."""
    for named, case in _cases(analysis):
        rows = case.rows
        yield named | {
            "Simulated rows": rows.count if rows and case.is_simulated else None,
            "Effective rows": rows and rows.effective,
            "Relative entropy": rows and rows.relative_entropy,
            "Description": description(analysis, case),
        }


def reverse(analysis: Analysis) -> Iterator[Record]:
    """Each risk's mean loss given that the total is VaR, and its weighted part of a sum."""
    for level in analysis.levels:
        var = level.measures["var"].value
        for name, mean in level.reverse_stress.items():
            record = {"Level": level.level, "VaR": var, "Risk": name}
            record |= with_error("Own loss", mean)
            if analysis.aggregate == "sum":
                weight = analysis.weights[name]
                part = Figure(weight * mean.value, abs(weight) * mean.numerical_error)
                record |= with_error("Weighted", part) | {"Share": ratio(part.value, var)}
            yield record
