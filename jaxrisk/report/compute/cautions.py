"""What a reader should know before relying on the figures."""

import math
from collections.abc import Iterator

from jaxrisk.measures.arguments import low_level_note
from jaxrisk.report.compute import history
from jaxrisk.report.results import FRACTION, MEASURES, Analysis, Claims, Data, Level
from jaxrisk.report.wording import amount, figure, percent

_SIGNIFICANT = 0.01  # the p-value below which a test warns, so that false alarms are rare
_FEW_ROWS = 100  # with fewer, not even one row is expected beyond VaR at 99%
THIN_TAIL = 5  # rows expected beyond VaR; the mean of fewer is mostly noise
_FAR_APART = 0.25  # of the larger TVaR; a smaller share would warn of the data's own noise
_WEIGHTS_ROUNDING = 1e-3  # weights like 0.3333 are meant to add up to 1
_POORLY_DETERMINED = 0.25  # a standard error as a share of its figure: the interval is about ±50%


def cautions(analysis: Analysis) -> tuple[list[str], list[str]]:
    """The notes and the warnings that the figures and the data call for, as two lists."""
    notes: list[str] = []
    warnings: list[str] = []
    for level in analysis.levels:
        warnings += _about_figures(level)
    if analysis.claims is not None:
        warnings += _about_claims(analysis, analysis.claims)
    if analysis.covers:
        notes.append(
            "A net loss is after recoveries and includes reinstatement premiums, but not the "
            "premiums that are paid in advance."
        )
    if (data := analysis.data) is None:
        return notes, list(dict.fromkeys(warnings))
    for level in analysis.levels:
        if analysis.is_fitted:
            warnings += _about_agreement(data, level, analysis.unit)
        if analysis.book:
            warnings += _about_the_forecast(data, level)
    if analysis.filled and analysis.is_fitted:
        notes.append("The fit takes filled returns as observed, so its intervals are too narrow.")
    if len(data.totals) < _FEW_ROWS:
        warnings.append(f"{len(data.totals)} observations say little about a tail.")
    weight = sum(analysis.weights.values())
    are_shares = analysis.unit == FRACTION and analysis.aggregate == "sum"
    if are_shares and abs(weight - 1) > _WEIGHTS_ROUNDING:
        notes.append(f"The weights add up to {weight:.6g}, not to 1, and were used as given.")
    if (column := history.sorting_column(data.losses)) is not None:
        notes.append(
            f"The rows are sorted by {analysis.names[column]!r}, so they were not tested for "
            "clustering in time."
        )
    elif analysis.is_fitted and (p_value := history.clustering_p_value(data.totals)) < _SIGNIFICANT:
        shown = "< 0.001" if p_value < 0.001 else f"= {p_value:.3f}"
        (notes if analysis.book else warnings).append(  # whose headline is the forecast
            f"The data show volatility clustering: large moves follow each other (Ljung-Box p "
            f"{shown}). The model treats rows as independent, so its figures are long-run ones, "
            "too low in a turbulent spell, and its intervals are too narrow. "
            + (
                "Tomorrow's figures allow for that."
                if analysis.levels[0].tomorrow
                else "--tomorrow adds figures that allow for that."
            )
        )
    return notes, list(dict.fromkeys(warnings))


def _about_figures(level: Level) -> Iterator[str]:
    """Warnings of a low level, and of figures that are infinite or could not be computed."""
    at, tvar = f"at {percent(level.level)}", level.measures["tvar"].value
    if level.level < 0.5:
        note = low_level_note(level.level)
        yield f"{note[0].upper()}{note[1:]}."
    if math.isinf(tvar):
        yield (
            "TVaR is infinite, because the model's tail is too heavy to have a mean. "
            "The median of tail is the finite alternative."
        )
    elif math.isnan(tvar):
        yield f"TVaR {at} could not be computed to a trustworthy accuracy."
    elif any(math.isnan(part.value) for part in level.allocation.values()):
        yield f"The allocation {at} could not be computed to a trustworthy accuracy."
    if any(math.isnan(entry.var.value) and entry.step for entry in level.sensitivities):
        yield f"Some sensitivities {at} do not exist or could not be computed."


def _about_agreement(data: Data, level: Level, unit: str) -> Iterator[str]:
    """Warnings that the data are too few for a level, or disagree with the model there."""
    at, in_tail = f"at {percent(level.level)}", len(data.totals) * (1 - level.level)
    if in_tail < THIN_TAIL - 1e-9:  # 1 - level is rounded
        yield (
            f"The number of observations expected beyond VaR {at} is only {in_tail:.2g}, so the "
            "model extrapolates and the historical figures are unreliable."
        )
    if (count := level.exceedances) and count.p_value < _SIGNIFICANT:
        side = "low" if count.observed > count.expected else "high"
        yield (
            f"VaR {at} looks too {side}: {count.observed:,} observations exceed it, against "
            f"{count.expected:,.1f} expected. Try other --margins or another --copula."
        )
    tvar = level.measures["tvar"]
    larger = max(abs(tvar.value), abs(tvar.historical))
    if in_tail >= THIN_TAIL and abs(tvar.value - tvar.historical) > _FAR_APART * larger:
        yield (
            f"The model's TVaR {at}, {figure(tvar, unit)}, is far from the historical "
            f"{amount(tvar.historical, unit)}. Check the fit of the tail with --report."
        )
    yield from _about_intervals(level)


def _about_the_forecast(data: Data, level: Level) -> Iterator[str]:
    """A warning that a book's history has too few rows for a forecast at this level."""
    if (in_tail := len(data.totals) * (1 - level.level)) < THIN_TAIL - 1e-9:
        effect = "cannot be told" if in_tail < 1 - 1e-9 else "are unreliable"
        yield (
            f"The coming figures rest on past rows, and only {in_tail:.2g} of those lie beyond VaR "
            f"at {percent(level.level)}, so one period's figures {effect}; lower --level or take a "
            "longer history."
        )


def _about_claims(analysis: Analysis, claims: Claims) -> Iterator[str]:
    """Warnings that the model's mean is far from the claims', or that an interval is poor."""
    mean, seen = analysis.mean or 0.0, claims.yearly_mean
    if not abs(mean - seen) <= _FAR_APART * seen:
        yield (
            f"The model's yearly mean, {amount(mean, analysis.unit)}, is far from the claims' "
            f"{amount(seen, analysis.unit)}. Check the fit and the thresholds with --report."
        )
    for level in analysis.levels:
        yield from _about_intervals(level)


def _about_intervals(level: Level) -> Iterator[str]:
    """Warnings of a figure whose interval is missing or wide."""
    at = f"at {percent(level.level)}"
    for name, found in level.measures.items():
        if math.isfinite(found.value) and found.interval is None:
            yield "Some figures have no interval, as a standard error or a slope is missing."
        elif found.interval and found.stderr > _POORLY_DETERMINED * abs(found.value) > 0:
            yield f"{MEASURES[name]} {at} is poorly determined, and its interval is only rough."
