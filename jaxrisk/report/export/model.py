"""The records of the model: its parameters, their effects, its rivals and its dependence."""

import math
from collections.abc import Iterator

from jaxrisk.report.export.records import Record, with_error
from jaxrisk.report.results import Analysis

_EDGE_TEXTS = ("edge", "family")  # the columns of a vine's table that hold no numbers


def sensitivities(analysis: Analysis) -> Iterator[Record]:
    """The derivatives in every parameter, and the effect of its step, the largest first."""
    for level in analysis.levels:
        for entry in level.sensitivities:
            yield {
                "Level": level.level,
                "Assumption": entry.label,
                "Parameter": entry.name,
                "Value": entry.value,
                **with_error("Slope of VaR", entry.var),
                **with_error("Slope of TVaR", entry.tvar),
                "Step": entry.step,
                "Effect on VaR": entry.step * entry.var.value,
                "Effect on TVaR": entry.step * entry.tvar.value,
            }


def parameters(analysis: Analysis) -> Iterator[Record]:
    """Every parameter of the copula and the margins. A part without any has a row of its own."""
    for part in analysis.parts:
        for name, (value, error) in (part.parameters or {"": (math.nan, math.nan)}).items():
            yield {
                "Part": part.name,
                "Family": part.family,
                "Parameter": name,
                "Meaning": part.labels.get(name),
                "Value": value,
                "Standard error": error,
            }


def candidates(analysis: Analysis) -> Iterator[Record]:
    """The families that each fit tried, the chosen one first."""
    for part in analysis.parts:
        for row in part.candidates:
            is_fitted = math.isfinite(row.aic)
            yield {
                "Part": part.name,
                "Family": row.name,
                "Parameters": row.parameters if is_fitted else None,
                "AIC": row.aic if is_fitted else None,
                "AIC less the chosen": row.aic - part.candidates[0].aic if is_fitted else None,
                "Remark": row.remark,
            }


def edges(analysis: Analysis) -> Iterator[Record]:
    """The pair copulas of a vine, with the digits that its table has."""
    header, rows = (analysis.copula and analysis.copula.edges) or ((), ())
    for row in rows:
        cells = zip(header, row, strict=True)
        yield {key.capitalize(): x if key in _EDGE_TEXTS else float(x) for key, x in cells}


def dependence(analysis: Analysis) -> Iterator[Record]:
    """VaR and TVaR of the same margins under each case of dependence, at the first level."""
    for case in analysis.dependence.scenarios if analysis.dependence else ():
        named = {"Level": analysis.levels[0].level, "Dependence": case.name}
        yield named | with_error("VaR", case.var) | with_error("TVaR", case.tvar)


def tau_curve(analysis: Analysis) -> Iterator[Record]:
    """VaR at the first level along a family of copulas, and last for the model's own."""
    if analysis.dependence is None:
        return
    curve, level = analysis.dependence.curve, analysis.levels[0].level
    points = [(curve.family, *point) for point in zip(curve.taus, curve.values, strict=True)]
    for copula, tau, var in [*points, ("As modelled", *curve.own)]:
        yield {"Level": level, "Copula": copula, "Kendall's tau": tau, "VaR": var}
