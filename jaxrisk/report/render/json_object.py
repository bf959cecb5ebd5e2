"""An analysis as one JSON object."""

import dataclasses
import json
import math
from typing import Any

from jaxrisk import __version__
from jaxrisk.report.book_results import BookLevel, DailyBook, When
from jaxrisk.report.results import (
    Analysis,
    Capital,
    CoverFigures,
    Dependence,
    Figure,
    Findings,
    Level,
    Outcome,
    Part,
    Stressed,
    Tomorrow,
)

_OF_CLAIMS = "first_year", "last_year", "yearly_mean", "reporting_threshold", "splice_threshold"


def as_json(analysis: Analysis) -> str:
    """The analysis as strict JSON: an infinite figure is "Infinity", and an unknown one null."""
    data, claims, copula = analysis.data, analysis.claims, analysis.copula
    content = {
        "version": __version__,
        "source": analysis.source,
        "kind": analysis.kind,
        "observations": len(data.totals) if data else len(claims.sizes) if claims else 0,
        "rows_read": data.rows_read if data else claims.rows_read if claims else analysis.events,
        "rows_dropped": data.rows_dropped if data else 0,
        "columns": analysis.names,
        "weights": analysis.weights,
        "aggregate": analysis.aggregate,
        "convention": analysis.convention,
        "unit": analysis.unit,
        "method": analysis.method,
        "model": {
            "copula": _part(copula) if copula else None,
            "margins": {part.name: _part(part) for part in analysis.margins},
        },
        "levels": [_level(level, analysis) for level in analysis.levels],
        "mean": analysis.mean,
        "claims": claims and {key: getattr(claims, key) for key in _OF_CLAIMS},
        "return_periods": _return_periods(analysis),
        "covers": [_cover(cover, analysis.levels) for cover in analysis.covers],
        "dependence": _dependence(analysis.dependence) if analysis.dependence else None,
        "stresses": [_stress(stress) for stress in analysis.stresses],
        "book": analysis.book and _book(analysis.book),
        "filled": filled_entries(analysis),
        "notes": analysis.notes,
        "warnings": analysis.warnings,
    }
    return dumped(content)


def dumped(content: dict[str, Any]) -> str:
    """Plain data as indented JSON that has no bare NaN or Infinity."""
    return json.dumps(_strict(content), indent=2, allow_nan=False)


def _part(part: Part) -> dict[str, Any]:
    """The JSON entry of a copula or a margin."""
    header, rows = part.edges or ((), ())
    edges = [dict(zip(header, row, strict=True)) for row in rows]
    return {
        "family": part.family,
        "parameters": {name: value for name, (value, _) in part.parameters.items()},
        "stderr": {name: error for name, (_, error) in part.parameters.items()},
        **({"edges": edges} if part.edges else {}),
        "candidates": [dataclasses.asdict(candidate) for candidate in part.candidates],
    }


def _level(level: Level, analysis: Analysis) -> dict[str, Any]:
    """The JSON entry of the figures at one level."""

    def of_all(field: str) -> dict[str, Any]:
        return _field(level.measures, field) | {"allocation": _field(level.allocation, field)}

    return {
        "level": level.level,
        **of_all("value"),
        "capital": _field(level.capital, "value") or None,
        "capital_interval": (analysis.claims and _field(level.capital, "interval")) or None,
        "numerical_error": of_all("numerical_error"),
        "confidence_interval": _field(level.measures, "interval") if analysis.is_fitted else None,
        "historical": of_all("historical") if analysis.data else None,
        "exceedances": dataclasses.asdict(level.exceedances) if level.exceedances else None,
        "tomorrow": level.tomorrow and _tomorrow(level.tomorrow, analysis.horizon),
        "lines": [
            {"path": line.path, "net": _capital(line.net), "gross": _capital(line.gross)}
            for line in level.lines
        ],
        "reverse_stress": _reverse_stress(level) if level.reverse_stress else None,
        "sensitivities": {
            measure: {entry.name: getattr(entry, measure).value for entry in level.sensitivities}
            for measure in ("var", "tvar")
        },
    }


def _tomorrow(coming: Tomorrow, horizon: int) -> dict[str, Any]:
    """The JSON entry of the coming figures at one level, with what a horizon or a book adds."""
    entry: dict[str, Any] = coming.measures | {"allocation": coming.allocation}
    if horizon > 1 or coming.book:
        entry |= {"horizon": horizon, "numerical_error": coming.errors}
    return entry | (_book_level(coming.book) if coming.book else {})


def _book_level(book: BookLevel) -> dict[str, Any]:
    """The JSON entries of the groups, the positions and the stressed shortfall at one level."""
    stressed = book.stressed
    return {
        "groups": {x.name: _without(x, "name", "groups") for x in book.groups},
        "positions": {x.name: _without(x, "name") for x in book.positions},
        "stressed": stressed
        and vars(stressed) | {"first": day_of(stressed.first), "last": day_of(stressed.last)},
    }


def _book(book: DailyBook) -> dict[str, Any]:
    """The JSON entry of the positions' source and size, and of their worst days."""
    return {
        "source": book.holdings.source,
        "long": book.holdings.long,
        "short": book.holdings.short,
        "worst_days": [{"date": day_of(x.when), **_without(x, "when")} for x in book.worst_days],
    }


def filled_entries(found: Findings) -> dict[str, Any]:
    """The JSON entries of the series that were filled, by name."""
    return {x.name: _without(x, "name") | {"first": day_of(x.first)} for x in found.filled}


def day_of(when: When) -> str | int:
    """A date as text, or the number of an observation that has none."""
    return when if isinstance(when, int) else str(when)


def _without(record: Any, *fields: str) -> dict[str, Any]:
    """The fields of a dataclass, apart from some."""
    return {key: value for key, value in vars(record).items() if key not in fields}


def _return_periods(analysis: Analysis) -> list[dict[str, Any]]:
    """The JSON entries of a compound loss at each return period."""
    if (found := analysis.return_periods) is None:
        return []
    rows = [{key: x[i] for key, x in found.curves.items()} for i in range(len(found.periods))]
    return [{"years": n, **_with_errors(row)} for n, row in zip(found.periods, rows, strict=True)]


def _cover(cover: CoverFigures, levels: list[Level]) -> dict[str, Any]:
    """The JSON entry of a cover."""
    by_level = zip(levels, cover.saved, strict=True)
    return {
        "path": cover.path,
        "name": cover.name,
        "mean_recovery": cover.recovery,
        "mean_reinstatement_premium": cover.premiums,
        "chance_hit": cover.hit,
        "chance_used_up": cover.used_up,
        "capital_saved": [{"level": at.level, **_with_errors(saved)} for at, saved in by_level],
    }


def _with_errors(figures: dict[str, Figure]) -> dict[str, Any]:
    """Named figures, with their errors under "numerical_error"."""
    return _field(figures, "value") | {"numerical_error": _field(figures, "numerical_error")}


def _reverse_stress(level: Level) -> dict[str, Any]:
    """The JSON entry of the mean scenario behind one level's VaR."""
    return {
        "loss": level.measures["var"].value,
        "scenario": _field(level.reverse_stress, "value"),
        "numerical_error": _field(level.reverse_stress, "numerical_error"),
    }


def _stress(stress: Stressed) -> dict[str, Any]:
    """The JSON entry of a named stress: what it assumes, its rows, and its figures by level."""
    rows = stress.rows
    return {
        "name": stress.name,
        "parameters": {x.name: {"base": x.before, "stressed": x.after} for x in stress.parameters},
        "given": stress.given,
        "views": [{"of": view.of, **view.targets, "level": view.level} for view in stress.views],
        "simulated_rows": rows.count if rows and stress.is_simulated else None,
        "effective_rows": rows and rows.effective,
        "relative_entropy": rows and rows.relative_entropy,
        "levels": [
            {"level": own.level, **_outcome(own), "base": _outcome(base)}
            for own, base in zip(stress.levels, stress.base, strict=True)
        ],
        "tomorrow": stress.tomorrow and _stress(stress.tomorrow),
    }


def _outcome(outcome: Outcome) -> dict[str, Any]:
    """The JSON entry of VaR, TVaR and the shares, with a stress or without."""

    def of_all(field: str) -> dict[str, Any]:
        measures = _field({"var": outcome.var, "tvar": outcome.tvar}, field)
        return measures | {"allocation": _field(outcome.allocation, field)}

    return of_all("value") | {"numerical_error": of_all("numerical_error")}


def _capital(capital: Capital | None) -> dict[str, float] | None:
    """The JSON entry of a line's capital, or None."""
    if capital is None:
        return None
    keys = "var", "tvar", "share", "diversification", "mean", "capital"
    return {key: getattr(capital, key) for key in keys}


def _field(figures: dict[str, Figure], field: str) -> dict[str, Any]:
    """One attribute of each of some named figures."""
    return {name: getattr(figure, field) for name, figure in figures.items()}


def _dependence(dependence: Dependence) -> dict[str, Any]:
    """The JSON entry of the cases of dependence and the curve of VaR against tau."""
    curve = dependence.curve
    cases = {c.name: {"var": c.var.value, "tvar": c.tvar.value} for c in dependence.scenarios}
    path = {"family": curve.family, "tau": curve.taus, "var": curve.values}
    return {"scenarios": cases, "var_against_tau": path}


def _strict(value: Any) -> Any:
    """Nested data with None for each NaN, and text for each infinity."""
    if isinstance(value, dict):
        return {key: _strict(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(each) for each in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else "Infinity" if value > 0 else "-Infinity"
    return value
