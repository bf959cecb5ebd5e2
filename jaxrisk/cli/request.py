"""What the command is asked for, checked before anything slow happens."""

import math
import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from jaxrisk.io.atomic import check_writable

DEFAULT_LEVELS = (0.99,)
_AGGREGATES = ("sum", "min", "max")
_KINDS = ("prices", "returns", "losses", "claims", "events")
_FOR_CLAIMS = ("reporting_threshold", "splice_threshold", "period")
_NOT_FOR_A_YEAR = (
    "weights",
    "aggregate",
    "copula",
    "points",
    "tomorrow",
    "years",
    "percent",
    "newest_first",
    "positions",
    "horizon",
    "fill",
    "no_fill",
)
_UNSUITED = {  # the options that mean nothing for a kind of file
    "claims": (*_NOT_FOR_A_YEAR, "value"),
    "events": (*_NOT_FOR_A_YEAR, "margins", "year_column", "date_column", "date_order"),
}
# Of --points: fewer leave hardly a draw in the tail, and more cost too much time and memory.
_FEWEST_POINTS, _MOST_POINTS = 2**10, 2**26
_SHORTEST_WINDOW = 30  # rows; fewer say too little about volatility or a tail
_LONGEST_HORIZON = 260  # periods, as for `forecast`, which cannot be imported before the checks
_LONGEST_PERIOD = 1e15  # the level of a longer return period would round to 1
_HEAD_BYTES = 4096  # a model file gives its format before any table, so near its start


@dataclass(frozen=True)
class Request:
    """The command's options.

    `reading` has those for `read_losses` that were given, and `positions_reading` those for
    `read_positions`.
    """

    file: str
    kind: str | None = None
    levels: Sequence[float] = ()
    weights: Sequence[float] | None = None
    aggregate: str | None = None
    value: float | None = None
    copula: str | None = None
    margins: str | None = None
    points: int | None = None
    save: str | None = None
    report: str | None = None
    reading: dict[str, Any] = field(default_factory=dict)
    title: str | None = None
    tomorrow: bool = False
    stress: Sequence[str] = ()  # files
    reverse_stress: bool = False
    rolling: tuple[int, int] | None = None  # a backtest's window, and the rows between its fits
    reporting_threshold: float | None = None
    splice_threshold: float | None = None
    period: tuple[int, int] | None = None  # the first and the last year of claims
    positions: str | None = None
    positions_reading: dict[str, Any] = field(default_factory=dict)
    fill: bool = False
    no_fill: bool = False
    horizon: int | None = None
    export: str | None = None

    def __post_init__(self) -> None:
        for level in self.levels:
            if not 0 < level < 1:
                hint = f"; for {level:g}% pass {level / 100:.12g}" if 1 < level < 100 else ""
                raise ValueError(f"--level must lie in (0, 1), got {level:g}{hint}")
        for flag, choice, allowed in [
            ("--kind", self.kind, _KINDS),
            ("--aggregate", self.aggregate, _AGGREGATES),
        ]:
            if choice is not None and choice not in allowed:
                raise ValueError(f"{flag} must be one of {', '.join(allowed)}, got {choice!r}")
        if self.value is not None and not 0 < self.value < math.inf:
            raise ValueError(f"--value must be a positive amount, got {self.value:g}")
        if self.weights is not None and not any(self.weights):
            raise ValueError("--weights must not all be 0")
        if self.points is not None and not _FEWEST_POINTS <= self.points <= _MOST_POINTS:
            allowed_points = f"[{_FEWEST_POINTS}, {_MOST_POINTS}]"
            raise ValueError(f"--points must lie in {allowed_points}, got {self.points}")
        if self.horizon is not None and not 1 <= self.horizon <= _LONGEST_HORIZON:
            raise ValueError(f"--horizon must lie in [1, {_LONGEST_HORIZON}], got {self.horizon}")
        self._check_source()
        self._check_kind()
        self._check_positions()
        self._check_outputs()

    @property
    def source(self) -> str:
        """The input's name in the output; a report is handed on, so without its folder."""
        return self.title or ("standard input" if self.file == "-" else Path(self.file).name)

    @property
    def fills(self) -> bool:
        """Whether short histories are to be filled, as they are by default for positions."""
        return self.fill or bool(self.positions and not self.no_fill and self.kind != "losses")

    @property
    def periods_ahead(self) -> int:
        """The horizon of the forecast, or 0 if none is asked for."""
        return self.horizon or int(bool(self.tomorrow or self.positions or self.rolling))

    @property
    def outputs(self) -> dict[str, str]:
        """The files to write, by their flags."""
        named = {"--save": self.save, "--report": self.report, "--export": self.export}
        return {flag: path for flag, path in named.items() if path is not None}

    @property
    def is_model_file(self) -> bool:
        """Whether the input is a model file, by its suffix or by a line like `format = 1`."""
        if self.file.lower().endswith(".toml"):
            return True
        if self.file == "-" or not (os.path.isfile(self.file) and os.access(self.file, os.R_OK)):
            return False
        with open(self.file, "rb") as file:
            return bool(re.search(rb"(?m)^format *= *\d+\s*(#|$)", file.read(_HEAD_BYTES)))

    def _check_source(self) -> None:
        """Refuse a missing input, and options that do not suit its kind: data or a model file."""
        if self.file != "-" and not os.path.exists(self.file):
            raise FileNotFoundError(f"there is no file {self.file!r}")
        for path in self.stress:
            if path == "-" or not os.path.exists(path):
                raise FileNotFoundError(f"--stress: there is no file {path!r}")
        if self.rolling and not (self.rolling[0] >= _SHORTEST_WINDOW and self.rolling[1] >= 1):
            raise ValueError(
                f"--window must be at least {_SHORTEST_WINDOW}, and --refit at least 1"
            )
        if self.is_model_file and self.periods_ahead:
            raise ValueError(f"a forecast needs data, but {self.file!r} is a model file")
        if self.is_model_file:
            for_data: dict = {"kind": self.kind, "copula": self.copula, "margins": self.margins}
            for_data |= {"fill": self.fill, "no_fill": self.no_fill}
            if given := [name for name, value in for_data.items() if value] + [*self.reading]:
                flag = "--" + given[0].replace("_", "-")
                raise ValueError(f"{flag} is for data, but {self.file!r} is a model file")
        elif self.kind is None:
            raise ValueError(
                "--kind is required: say whether the columns are prices, returns or losses. "
                "A wrong guess would turn gains into losses. For a year's loss, say claims if each "
                "row is a dated claim, or events for an event loss table."
            )

    def _check_kind(self) -> None:
        """Refuse options that do not suit claims or events, and those for claims elsewhere."""
        if self.rolling and self.kind in _UNSUITED:
            raise ValueError(f"a backtest needs prices, returns or losses, not {self.kind}")
        given = {
            k: x for k, x in (vars(self) | self.reading).items() if not (x is None or x is False)
        }
        for name in given:
            flag = "--" + name.replace("_", "-")
            if name in _FOR_CLAIMS and self.kind != "claims":
                raise ValueError(f"{flag} is for --kind claims")
            if name in _UNSUITED.get(self.kind or "", ()):
                hint = "; --period gives the years" * (name == "years" and self.kind == "claims")
                raise ValueError(f"{flag} is not for --kind {self.kind}{hint}")
            if name.endswith("threshold") and not 0 < given[name] < math.inf:
                raise ValueError(f"{flag} must be a positive amount, got {given[name]:g}")
        if (self.splice_threshold or math.inf) <= (self.reporting_threshold or 0):
            raise ValueError("--splice-threshold must lie above --reporting-threshold")

    def _check_positions(self) -> None:
        """Refuse a missing positions file, options that it replaces, and its own without it."""
        if self.fill and self.no_fill:
            raise ValueError("--fill and --no-fill contradict each other")
        if self.positions is None:
            for name in self.positions_reading:
                raise ValueError(f"--positions-{name.replace('_', '-')} needs --positions")
            return
        if self.positions == self.file == "-":
            raise ValueError("the data and --positions cannot both come from standard input")
        if self.positions != "-" and not os.path.exists(self.positions):
            raise FileNotFoundError(f"--positions: there is no file {self.positions!r}")
        given = vars(self) | self.reading
        for name in ("weights", "value", "columns", "years"):
            if given.get(name) is not None:
                raise ValueError(f"--{name} is not for --positions, which has names and amounts")
        if self.aggregate not in (None, "sum"):
            raise ValueError(f"--aggregate {self.aggregate} is not for --positions, which add up")

    def check_spares(self, paths: Iterable[str]) -> None:
        """Refuse an output that would overwrite one of the files that a model file names."""
        for path in paths:
            for flag, output in self.outputs.items():
                if _same_file(output, path):
                    raise ValueError(f"{flag} {output!r} would overwrite an event loss table")

    def _check_outputs(self) -> None:
        """Refuse an output that cannot be written, or would overwrite the input or the other."""
        taken = {"the input": "/dev/stdin" if self.file == "-" else self.file}
        taken |= {f"the stresses in {path!r}": path for path in self.stress}
        if self.positions is not None:
            taken["the positions"] = "/dev/stdin" if self.positions == "-" else self.positions
        if self.export is not None and not self.export.lower().endswith(".xlsx"):
            raise ValueError(f"--export writes a workbook, so name it .xlsx, got {self.export!r}")
        for flag, path in self.outputs.items():
            for owner, other in taken.items():
                if _same_file(path, other):
                    raise ValueError(f"{flag} {path!r} would overwrite {owner}; give another name")
            if path in ("", "-"):
                raise ValueError(f"{flag}: cannot write {path!r}: give the name of a file")
            try:
                check_writable(path)
            except OSError as error:
                raise ValueError(f"{flag}: cannot write {path!r}: {error}") from None
            taken[f"the file of {flag}"] = path


def numbers_in(flag: str, text: str) -> list[float]:
    """The finite numbers in a list like "0.6,0.4"."""
    try:
        numbers = [float(part) for part in text.split(",")]
    except ValueError:
        numbers = [math.nan]
    if not all(map(math.isfinite, numbers)):
        raise ValueError(f"{flag} must be numbers between commas, like 0.6,0.4, got {text!r}")
    return numbers


def level_of(period: float) -> float:
    """The level that is exceeded once in a return period."""
    if not 1 < period < _LONGEST_PERIOD:
        hint = f"; for that level pass --level {period:g}" if 0 < period < 1 else ""
        allowed = f"(1, {_LONGEST_PERIOD:g})"
        raise ValueError(f"--return-period must lie in {allowed}, like 200, got {period:g}{hint}")
    return (period - 1) / period


def years_in(text: str) -> tuple[int, int]:
    """The first and the last year of a period like "2015-2024"."""
    found = re.fullmatch(r" *(\d{1,4}) *[-,:] *(\d{1,4}) *", text)
    if not found or int(found[1]) > int(found[2]):
        raise ValueError(f"--period must be a first and a last year, like 2015-2024, got {text!r}")
    return int(found[1]), int(found[2])


def _same_file(first: str, second: str) -> bool:
    """Whether two paths lead to one regular file, or would once it is written."""
    if os.path.exists(first) and os.path.exists(second):
        return os.path.isfile(first) and os.path.samefile(first, second)
    return os.path.realpath(first) == os.path.realpath(second)
