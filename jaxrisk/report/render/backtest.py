"""A comparison of forecasts as text, JSON or a page."""

import dataclasses
from typing import Any

from jaxrisk import __version__
from jaxrisk.markets.backtesting import LikelihoodRatio, ShortfallTest
from jaxrisk.report import book_text, wording
from jaxrisk.report.render.json_object import day_of, dumped, filled_entries
from jaxrisk.report.render.terminal import aligned, closing_lines, wrapped
from jaxrisk.report.results import METHODS, Comparison, Trial
from jaxrisk.report.text import TextTable

_MOST_LISTED = 30  # of the latest exceedances, in a terminal; the page and the JSON have all


def _span(found: Comparison) -> str:
    """The sentence that gives the number of forecasts and their dates."""
    dates = "" if found.dates is None else f", {found.dates[0]} to {found.dates[-1]}"
    periods = f" of {found.horizon} periods each" * (found.horizon > 1)
    return f"{len(found.losses):,} forecasts{periods}{dates}."


def _verdict(level: float, trials: dict[str, Trial]) -> str:
    """The sentences that compare both methods' exceedances with the expected number."""
    ours, plain = trials["forecast"].test, trials["historical"].test
    recent = trials["forecast"].recent
    latest = (
        f" In the last {recent.observations} the forecast had {recent.exceedances:,}"
        f"{_zone(recent.zone)}."
    )
    return (
        f"Losses exceeded the forecast VaR at {wording.percent(level)} on {ours.exceedances:,} of "
        f"{ours.observations:,} rows, against {ours.expected:,.1f} expected{_zone(ours.zone)}. "
        f"Plain history had {plain.exceedances:,}{_zone(plain.zone)}."
    ) + latest * (recent.observations < ours.observations)


def _zone(zone: str) -> str:
    """The clause that names a zone of the traffic light, or "" if there is none."""
    return "" if zone == "none" else f": the {zone} zone"


def _table(level: float, trials: dict[str, Trial], unit: str) -> TextTable:
    """The backtests of both methods at one level, side by side."""

    def column(trial: Trial) -> dict[str, str]:
        test, recent = trial.test, trial.recent
        return {
            "Exceedances": f"{test.exceedances:,}",
            "Expected": f"{test.expected:,.1f}",
            "Traffic light": test.zone,
            f"Exceedances in the last {recent.observations}": f"{recent.exceedances:,}",
            f"Traffic light of the last {recent.observations}": recent.zone,
            "Number of exceedances (Kupiec), p": wording.number(test.kupiec.p_value, digits=2),
            "Their independence, p": wording.number(test.independence.p_value, digits=2),
            "Both (Christoffersen), p": wording.number(test.christoffersen.p_value, digits=2),
            "Expected shortfall, Z2": wording.number(test.shortfall.statistic, digits=2),
            "Expected shortfall, p": wording.number(test.shortfall.p_value, digits=2),
            "Pinball loss": wording.amount(test.pinball, unit, digits=3),
            "Mean VaR": wording.amount(trial.var.mean(), unit, digits=3),
            "Mean TVaR": wording.amount(trial.tvar.mean(), unit, digits=3),
        }

    columns = [column(trials[name]) for name in METHODS]
    rows = [[name, *(each[name] for each in columns)] for name in columns[0]]
    return TextTable([f"Level {wording.percent(level)}", *METHODS.values()], rows)


def _exceedances_table(found: Comparison, trial: Trial, most: int | None = None) -> TextTable:
    """The `most` latest of one method's exceedances, each with its date and size."""
    rows = [
        [
            book_text.day(each.when),
            *(wording.amount(x, found.unit, digits=4) for x in (each.loss, each.var, each.excess)),
            f"{each.loss / each.var:.2f}" if each.var > 0 else "n/a",
        ]
        for each in found.exceedances(trial)[-(most or 0) :]
    ]
    return TextTable(["Day", "Loss", "VaR", "Excess", "Times VaR"], rows)


def as_text(found: Comparison) -> str:
    """The comparison for a terminal: a verdict and a table for each level, then the remarks."""
    lines = [*wrapped(f"{found.source}: {_span(found)}"), *wrapped(found.convention)]
    for level, trials in found.trials.items():
        lines += ["", *wrapped(_verdict(level, trials))]
        lines += ["", *aligned(_table(level, trials, found.unit))]
        listed = _exceedances_table(found, trials["forecast"], _MOST_LISTED)
        if count := trials["forecast"].test.exceedances:
            which = (
                f"The last {_MOST_LISTED} exceedances" if count > _MOST_LISTED else "Exceedances"
            )
            lines += ["", f"{which} of the forecast at {wording.percent(level)}", *aligned(listed)]
    return "\n".join(lines + closing_lines(found))


def as_json(found: Comparison) -> str:
    """The comparison as strict JSON, with every forecast and loss."""

    def entry(trial: Trial) -> dict[str, Any]:
        tests = {
            k: v._asdict() if isinstance(v, LikelihoodRatio | ShortfallTest) else v
            for k, v in dataclasses.asdict(trial.test).items()
        }
        recent = ("observations", "exceedances", "expected", "zone")
        return tests | {
            "recent": {key: getattr(trial.recent, key) for key in recent},
            "exceeded": [
                {"date": day_of(x.when), "loss": x.loss, "var": x.var, "excess": x.excess}
                for x in found.exceedances(trial)
            ],
            "var": trial.var.tolist(),
            "tvar": trial.tvar.tolist(),
        }

    plain = ("source", "weights", "convention", "unit", "method", "horizon", "notes", "warnings")
    return dumped(
        {
            "version": __version__,
            **{key: getattr(found, key) for key in plain},
            "filled": filled_entries(found),
            "levels": [
                {"level": level, **{name: entry(trial) for name, trial in trials.items()}}
                for level, trials in found.trials.items()
            ],
            "dates": None if found.dates is None else found.dates.astype(str).tolist(),
            "losses": found.losses.tolist(),
        }
    )


def as_html(found: Comparison) -> str:
    """The comparison as one self-contained page, with pictures of the first level."""
    from jaxrisk.report.plots.charts import exceedance_chart
    from jaxrisk.report.render.page import rendered

    level, trials = next(iter(found.trials.items()))
    charts = {
        f"{title}: {trials[name].test.exceedances:,} exceedances.": exceedance_chart(
            found.losses, trials[name].var, found.dates, found.unit
        )
        for name, title in METHODS.items()
    }
    return rendered(
        "backtest.html",
        found=found,
        span=_span(found),
        at=wording.percent(level),
        charts=charts,
        verdict=_verdict(level, trials),
        tables=[_table(*each, found.unit) for each in found.trials.items()],
        exceedances={
            f"{title} at {wording.percent(level)}": _exceedances_table(found, trials[name])
            for level, trials in found.trials.items()
            for name, title in METHODS.items()
        },
        filled=book_text.filled_table(found),
    )
