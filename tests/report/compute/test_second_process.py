import functools
import os
import subprocess
import time

import pytest

from jaxrisk.numerics.precision import is_x64
from jaxrisk.report.compute.second_process import started


def test_a_call_runs_elsewhere_in_the_same_precision():
    with started(os.getpid) as where, started(is_x64) as precision:
        assert where() == where() != os.getpid()
        assert precision()


def test_a_call_that_cannot_go_or_fails_there_is_made_here():
    with started(lambda: os.getpid()) as where:
        assert where() == os.getpid()
    with started(functools.partial(int, "x")) as number, pytest.raises(ValueError, match="'x'"):
        number()


def test_a_process_that_is_not_waited_for_is_ended(monkeypatch):
    processes, start = [], subprocess.Popen
    monkeypatch.setattr(
        subprocess, "Popen", lambda *a, **k: processes.append(start(*a, **k)) or processes[0]
    )
    with started(functools.partial(time.sleep, 3600)):
        assert processes[0].poll() is None
    assert processes[0].poll()
