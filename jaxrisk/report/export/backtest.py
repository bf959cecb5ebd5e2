"""A comparison of forecasts as sheets."""

from collections.abc import Iterator

from jaxrisk.report.export import book
from jaxrisk.report.export.analysis import about
from jaxrisk.report.export.records import Record, sheet_of
from jaxrisk.report.export.workbook import Sheet
from jaxrisk.report.results import METHODS, Comparison, Trial


def sheets_of(found: Comparison) -> list[Sheet]:
    """The tests, the exceedances, every forecast, the weights, what was filled, and `about`."""
    tables = {
        "Tests": _tests(found),
        "Exceedances": _exceedances(found),
        "Forecasts": _forecasts(found),
        "Weights": ({"Risk": name, "Weight": x} for name, x in found.weights.items()),
        "Filled": book.filled(found),
    }
    sheets = [sheet_of(*each) for each in tables.items()]
    return [*(sheet for sheet in sheets if sheet.rows), about(found)]


def _trials(found: Comparison) -> Iterator[tuple[Record, Trial]]:
    """Each method's forecasts at each level, with the cells that name them."""
    for level, trials in found.trials.items():
        for key, trial in trials.items():
            yield {"Level": level, "Method": METHODS[key]}, trial


def _tests(found: Comparison) -> Iterator[Record]:
    """The backtests of the whole period, and the traffic light of the latest forecasts."""
    for named, trial in _trials(found):
        test, recent = trial.test, trial.recent
        yield named | {
            "Forecasts": test.observations,
            "Exceedances": test.exceedances,
            "Expected": test.expected,
            "Traffic light": test.zone,
            "Latest forecasts": recent.observations,
            "Latest exceedances": recent.exceedances,
            "Latest expected": recent.expected,
            "Latest traffic light": recent.zone,
            "Kupiec p": test.kupiec.p_value,
            "Independence p": test.independence.p_value,
            "Christoffersen p": test.christoffersen.p_value,
            "Shortfall Z2": test.shortfall.statistic,
            "Shortfall p": test.shortfall.p_value,
            "Pinball loss": test.pinball,
            "Mean VaR": trial.var.mean(),
            "Mean TVaR": trial.tvar.mean(),
        }


def _exceedances(found: Comparison) -> Iterator[Record]:
    """Each loss beyond its VaR."""
    for named, trial in _trials(found):
        for each in found.exceedances(trial):
            sizes = {"Loss": each.loss, "VaR": each.var, "Excess": each.excess, "TVaR": each.tvar}
            yield named | book.dated(each.when) | sizes


def _forecasts(found: Comparison) -> Iterator[Record]:
    """Each loss, with every forecast that was made for it."""
    series = {
        f"{named['Method']}: {measure} {named['Level']:.12g}": values
        for named, trial in _trials(found)
        for measure, values in (("VaR", trial.var), ("TVaR", trial.tvar))
    }
    for i, loss in enumerate(found.losses):
        yield book.dated(found.when(i)) | {"Loss": loss} | {k: x[i] for k, x in series.items()}
