"""The `jaxrisk` command. Nothing heavy is imported until the options have been checked."""

import atexit
import contextlib
import gc
import inspect
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxrisk import __version__
from jaxrisk.cli.request import Request, level_of, numbers_in, years_in
from jaxrisk.numerics.execution.setting import always_compiles

_EXAMPLES = """\b
Examples:
  jaxrisk demo --report demo.html
  jaxrisk analyze closes.csv --kind prices --weights 0.6,0.4 --value 1000000
  jaxrisk analyze closes.csv --kind prices --positions book.csv --export today.xlsx
  jaxrisk analyze claims.xlsx --kind losses --level 0.995 --save model.toml
  jaxrisk analyze fires.csv --kind claims --splice-threshold 10 --return-period 200
  jaxrisk analyze model.toml --stress stresses.toml --json
  jaxrisk backtest closes.csv --kind prices --report backtest.html
"""

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _parameter(name: str, annotation: Any, default: Any) -> inspect.Parameter:
    """One parameter of the signature that Typer builds a command from."""
    kind = inspect.Parameter.KEYWORD_ONLY
    return inspect.Parameter(name, kind, default=default, annotation=annotation)


def _option(
    flag: str, metavar: str | None, help: str, like: float | None = None, repeats: bool = False
) -> inspect.Parameter:
    """An option, which reaches its command under the flag's name: --header-row as `header_row`.

    Without a `metavar` it is a switch. With `like` it takes a number of that type, and `like` is
    the example in its error message. Otherwise it takes text. One that `repeats` gives a list.
    """

    def number(text: str) -> float | None:
        try:
            return int(text) if isinstance(like, int) else float(text)
        except ValueError:
            raise typer.BadParameter(f"expected a number like {like}, got {text!r}") from None

    name, parser = flag[2:].replace("-", "_"), None if like is None else number
    option = typer.Option(flag, metavar=metavar, help=help, show_default=False, parser=parser)
    if metavar is None:
        return _parameter(name, Annotated[bool, option], False)
    one: Any = str if like is None else type(like)
    given: Any = (list[one] if repeats else one) | None
    return _parameter(name, Annotated[given, option], None)


def _file(help: str) -> inspect.Parameter:
    """The positional argument that names the input."""
    argument = typer.Argument(metavar="FILE", help=help)
    return _parameter("file", Annotated[str, argument], inspect.Parameter.empty)


def _takes(*parameters: inspect.Parameter) -> Callable[[Any], Any]:
    """A decorator that gives a command these parameters, in the order of its help.

    The command must take them as `**options`: Typer would prefer the annotation of a named
    argument, and so lose the option's help.
    """

    def with_signature(command: Any) -> Any:
        command.__signature__ = inspect.Signature(parameters)
        return command

    return with_signature


_WINDOW, _REFIT = 1000, 25  # rows: about four years and five weeks of trading days
_TABLE = _file("CSV, TSV, xlsx, or - for standard input.")
_TABLE_OR_MODEL = _file("CSV, TSV, xlsx, - for standard input, or .toml.")
_KIND = _option("--kind", "prices|returns|losses", "What the columns are. Required for data.")
_ANY_KIND = _option(
    "--kind",
    "KIND",
    "Required for data: prices, returns, losses, claims (a date or year and an amount on each row) "
    "or events (an event loss table).",
)
_COLUMNS = _option("--columns", "A,B", "Default: every column that is a risk.")
_VALUE = _option("--value", "AMOUNT", "The portfolio's value, for figures in money.", 2500000.0)
_PORTFOLIO = (
    _COLUMNS,
    _option("--weights", "W,W", "One for each column. Default: equal shares, or 1 for losses."),
    _option("--level", "P", "Like 0.99, the default. May be repeated.", 0.99, repeats=True),
    _option("--return-period", "N", "200 is --level 0.995. May be repeated.", 200.0, repeats=True),
)
_MODEL = (
    _option("--aggregate", "sum|min|max", "The total. Default: sum."),
    _VALUE,
    _option("--copula", "FAMILY", "Like t, vine or clayton:180. Default: best AIC."),
    _option("--margins", "FAMILY", "Like t, gamma,lomax or A=gamma,B=t. Default: best AIC."),
    _option("--points", "N", "More give a smaller numerical error.", 65536),
    _option("--save", "FILE.toml", "Write the model."),
)
_STRESS = (
    _option("--stress", "FILE.toml", "Named stresses to apply. May be repeated.", repeats=True),
    _option("--reverse-stress", None, "Add the mean scenario behind VaR, as stresses do."),
)
_OUTPUT = (
    _option("--report", "FILE.html", "Write a report as one page."),
    _option("--export", "FILE.xlsx", "Write every table to a workbook, as numbers."),
    _option("--json", None, "Print one JSON object and nothing else."),
    _option("--quiet", None, "Show no progress."),
)
_TOMORROW = _option(
    "--tomorrow", None, "Add the next period's figures, from the latest volatility."
)
_HORIZON = _option("--horizon", "N", "Forecast over N periods, with returns compounded.", 10)
_BOOK = (
    _option("--positions", "FILE", "A name, a value in money and perhaps a group on each row."),
    _option("--fill", None, "Fill short histories from the longer ones, as --positions does."),
    _option("--no-fill", None, "Use only the rows in which every position has a value."),
)
_EVENTS = (
    _option("--years", "N", "Add up events by year, over N years.", 10000),
    _option("--year-column", "NAME", "The year of an event or a claim."),
)
_CLAIMS = (
    _option("--reporting-threshold", "AMOUNT", "Smaller claims go unrecorded.", 1000.0),
    _option("--splice-threshold", "AMOUNT", "Larger claims get a Pareto tail.", 50000.0),
    _option("--period", "YEAR-YEAR", "The years observed. Default: those of the claims."),
)
_ROLLING = (
    _option("--window", "N", f"Rows behind a forecast. Default: {_WINDOW}.", _WINDOW),
    _option("--refit", "N", f"Rows between fits. Default: {_REFIT}.", _REFIT),
)
_PARSING = (
    _option("--sheet", "NAME", "A workbook's sheet, or its number."),
    _option("--decimal", ".|,", "The decimal mark."),
    _option("--separator", "CHAR", "Or tab, space or none."),
    _option("--encoding", "NAME", "Like cp1250."),
    _option("--header-row", "N", "The row of the names; 0 for none.", 3),
    _option("--date-column", "NAME", "The column that orders the rows, or none."),
    _option("--date-order", "dmy|mdy|ymd", "For dates like 01/02/2024."),
    _option("--newest-first", None, "Reverse a file that has no dates."),
    _option("--missing", "TEXT", "Means no value, like -99. May be repeated.", repeats=True),
    _option("--percent", None, "Returns are like 1.5 for 1.5%."),
)
_POSITIONS_PARSING = (
    _option("--positions-columns", "ROLE=NAME", "Like name=Ticker,value=MV,group=Desk."),
    _option("--positions-sheet", "NAME", "As --sheet, for the positions; and so on."),
    _option("--positions-decimal", ".|,", "As --decimal."),
    _option("--positions-separator", "CHAR", "As --separator."),
    _option("--positions-encoding", "NAME", "As --encoding."),
    _option("--positions-header-row", "N", "As --header-row.", 3),
)


def _print_version(wanted: bool) -> None:
    """Print the version and exit, if --version was given."""
    if wanted:
        print(f"jaxrisk {__version__}")
        raise typer.Exit


@app.callback(epilog=_EXAMPLES)
def _jaxrisk(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """VaR, TVaR and their allocation for dependent risks, from a table or a model file."""


@app.command(epilog=_EXAMPLES, short_help="Measure the risk in a table or a model file.")
@_takes(
    _TABLE_OR_MODEL,
    _ANY_KIND,
    *_PORTFOLIO,
    *_BOOK,
    *_MODEL,
    *_STRESS,
    *_OUTPUT,
    _TOMORROW,
    _HORIZON,
    *_EVENTS,
    *_CLAIMS,
    *_PARSING,
    *_POSITIONS_PARSING,
)
def analyze(**options: Any) -> None:
    """Fit a model to a table, or load a model file, and measure its risk.

    For prices and returns the loss is minus the weighted simple return; for losses it is their sum.
    The options from --sheet on are needed only where a file is ambiguous.
    """
    _run(**options)


@app.command(short_help="Test a rolling VaR forecast against the losses that followed.")
@_takes(
    _TABLE,
    _KIND,
    *_PORTFOLIO,
    *_BOOK,
    _VALUE,
    *_ROLLING,
    _HORIZON,
    *_OUTPUT,
    *_PARSING,
    *_POSITIONS_PARSING,
)
def backtest(**options: Any) -> None:
    """Forecast VaR and TVaR for each row from the rows before it, beside plain historical VaR."""
    window, refit = options.pop("window"), options.pop("refit")
    rolling = _WINDOW if window is None else window, _REFIT if refit is None else refit
    _run(**options, rolling=rolling)


@app.command(short_help="Analyse four European stock indices, 1991 to 1998.")
@_takes(*_PORTFOLIO, *_MODEL, *_STRESS, *_OUTPUT, _HORIZON)
def demo(**options: Any) -> None:
    """Analyse the bundled closes of the DAX, SMI, CAC and FTSE, 1991 to 1998."""
    file = str(Path(__file__).parents[1] / "io" / "data" / "eustockmarkets.csv")
    title = "EuStockMarkets, daily closes 1991-1998"
    _run(**options, file=file, kind="prices", title=title, tomorrow=True)


def _request(
    level: list[float] | None,
    return_period: list[float] | None,
    weights: str | None,
    **options: Any,
) -> Request:
    """The checked request, with the options of `read_losses` that were given set apart."""
    amounts = None if weights is None else numbers_in("--weights", weights)
    given = {each.name: options.pop(each.name, None) for each in (_COLUMNS, *_PARSING, *_EVENTS)}
    reading = {name: x for name, x in given.items() if x is not False and x not in (None, [])}
    given = {each.name: options.pop(each.name, None) for each in _POSITIONS_PARSING}
    options["positions_reading"] = {
        name.removeprefix("positions_"): x for name, x in given.items() if x is not None
    }
    if options.get("period") is not None:
        options["period"] = years_in(options["period"])
    levels = [*(level or ()), *map(level_of, return_period or ())]
    options["stress"] = options.get("stress") or ()
    return Request(levels=levels, weights=amounts, reading=reading, **options)


def _run(json: bool, quiet: bool, **options: Any) -> None:
    """Check a command's options, carry it out, and print the result."""
    request = _request(**options)
    from jaxrisk.cli.run import run, run_backtest

    with _progress(quiet) as progress:
        output = (run_backtest if request.rolling else run)(request, json, progress)
    print(output, flush=True)
    written = {"model": request.save, "report": request.report, "workbook": request.export}
    for what, path in written.items():
        if path and not quiet:
            print(f"Wrote the {what} to {path}", file=sys.stderr)


@contextlib.contextmanager
def _progress(quiet: bool) -> Iterator[Callable[[str], None]]:
    """A callback that shows each stage: as a spinner on a terminal, otherwise as a line."""
    if quiet:
        yield lambda stage: None
    elif not sys.stderr.isatty():
        yield lambda stage: print(f"{stage} ...", file=sys.stderr, flush=True)
    else:
        from rich.console import Console
        from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

        columns = SpinnerColumn(), TimeElapsedColumn(), TextColumn("{task.description}")
        with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
            task = bar.add_task("Starting", total=None)
            yield lambda stage: bar.update(task, description=stage)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status: 0, 1 for a refusal, or 2 for wrong usage."""
    if hasattr(sys.stdout, "reconfigure"):  # a name that cannot be shown is no reason to fail
        sys.stdout.reconfigure(errors="backslashreplace")
    # The process ends with the command, and so need not look for cycles.
    if arguments is None and not always_compiles():
        gc.disable()
        atexit.register(gc.freeze)
    try:
        app(args=arguments, prog_name="jaxrisk")
    except SystemExit as stop:
        return int(stop.code or 0)
    except Exception as error:
        if os.environ.get("JAXRISK_TRACEBACK"):
            raise
        print(f"jaxrisk: error: {_explained(error)}", file=sys.stderr)
        return 1
    return 0


def _explained(error: Exception) -> str:
    """The message for an error, with options named as flags and control characters escaped."""
    from jaxrisk.report.wording import printable

    sentence = getattr(error, "sentence", None)
    message = sentence.in_words(for_command=True) if sentence else str(error)
    message = "\n".join(map(printable, message.split("\n")))
    if isinstance(error, ValueError | OSError | ArithmeticError):
        return message
    return f"{type(error).__name__}: {message}\nSet JAXRISK_TRACEBACK=1 to see where it happened."
