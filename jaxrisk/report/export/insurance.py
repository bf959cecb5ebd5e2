"""The records of lines, return periods and covers."""

from collections.abc import Iterator

from jaxrisk.report.export.records import Record, ratio, with_error
from jaxrisk.report.insurance_text import curve_labels
from jaxrisk.report.results import Analysis, CoverFigures, less_mean, undiversified


def lines(analysis: Analysis) -> Iterator[Record]:
    """Capital by line, net and gross."""
    for level in analysis.levels:
        paths = [line.path for line in level.lines]
        is_shared = len(paths) > 1
        net = [line.net for line in level.lines]
        gross = [line.gross for line in level.lines if line.gross]
        for basis, capitals in ({"Net": net, "Gross": gross} if gross else {"": net}).items():
            for path, each, alone in zip(
                paths, capitals, undiversified(paths, capitals), strict=True
            ):
                saved = ratio(alone - each.share, alone)
                yield {
                    "Level": level.level,
                    "Basis": basis,
                    "Line": " / ".join(path) or "Total",
                    "Mean": each.mean,
                    "Own VaR": each.var,
                    "Own TVaR": each.tvar,
                    "Own VaR less mean": less_mean(each.var, each.mean),
                    "Share of TVaR": each.share,
                    "Share less mean": each.capital,
                    "Diversification": saved if is_shared and not each.is_covered else None,
                }


def return_periods(analysis: Analysis) -> Iterator[Record]:
    """The loss that each curve reaches once in so many years."""
    if (found := analysis.return_periods) is None:
        return
    for i, years in enumerate(found.periods):
        record: Record = {"Years": years}
        for label, curve in zip(curve_labels(analysis), found.curves.values(), strict=True):
            record |= with_error(label, curve[i])
        yield record


def covers(analysis: Analysis) -> Iterator[Record]:
    """Each cover's layer, its means in a year, and its two chances."""
    for cover in analysis.covers:
        yield _named(cover) | {
            "Layer": cover.layer,
            "Mean recovery": cover.recovery,
            "Mean reinstatement premium": cover.premiums,
            "Chance hit": cover.hit,
            "Chance used up": cover.used_up,
        }


def savings(analysis: Analysis) -> Iterator[Record]:
    """The capital that each cover saves, by VaR and by TVaR."""
    for i, level in enumerate(analysis.levels):
        for cover in analysis.covers:
            yield {
                "Level": level.level,
                **_named(cover),
                **with_error("VaR less mean", cover.saved[i]["var"]),
                **with_error("TVaR less mean", cover.saved[i]["tvar"]),
            }


def _named(cover: CoverFigures) -> Record:
    """The cells that tell a cover from the others."""
    return {"Line": " / ".join(cover.path), "Cover": cover.name}
