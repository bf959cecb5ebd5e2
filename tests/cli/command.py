"""Running the command inside the test process."""

import contextlib
import io
import json
from typing import NamedTuple

from jaxrisk.cli import main


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


def command(*arguments):
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        status = main([str(argument) for argument in arguments])
    return Outcome(status, out.getvalue(), err.getvalue())


def result_of(*arguments):
    """The JSON object, which must be strict JSON and all that is printed."""

    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    outcome = command(*arguments, "--json")
    assert outcome.status == 0, outcome.err
    return json.loads(outcome.out, parse_constant=refuse)
