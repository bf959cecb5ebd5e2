import json
import os
import subprocess
import sys

import pytest

import jaxrisk as rk
from jaxrisk import copulas, margins
from jaxrisk.report import programs, runtime


@pytest.fixture
def traces():
    return []


@pytest.fixture
def fresh_program(tmp_path, monkeypatch, traces):
    """Each call makes the function anew, as another run of the command would."""
    monkeypatch.setattr(programs, "folder", tmp_path)

    def describe(model):
        traces.append(model)
        return model._kendall_tau() if hasattr(model, "dim") else model._mean()

    return lambda: programs.program(describe)


def test_a_later_run_does_not_trace_and_takes_new_parameters(fresh_program, traces):
    assert fresh_program()(margins.Gamma(2, 3)) == 6
    assert fresh_program()(margins.Gamma(4, 5)) == 20
    assert len(traces) == 1


def test_models_that_differ_only_in_structure_do_not_share_code(fresh_program):
    assert fresh_program()(margins.Gamma(1, 3)) == 3
    assert fresh_program()(margins.Weibull(2, 3)) == pytest.approx(1.5 * 3.141592653589793**0.5)
    assert fresh_program()(copulas.Rotated(copulas.Gumbel(2), 180)) == 0.5
    assert fresh_program()(copulas.Rotated(copulas.Gumbel(2), 90)) == -0.5


def test_other_names_share_the_code(fresh_program, traces):
    for names in ("AB", "CD"):
        joint = rk.Joint(copulas.Frank(1), [margins.Gamma(2, 3)] * 2, list(names))
        assert fresh_program()(rk.Sum(joint)) == 12
    assert len(traces) == 1


def test_a_damaged_or_vanished_cache_does_no_harm(fresh_program, tmp_path, monkeypatch):
    fresh_program()(margins.Gamma(2, 3))
    (stored,) = tmp_path.iterdir()
    stored.write_bytes(stored.read_bytes()[:-9])
    assert fresh_program()(margins.Gamma(2, 3)) == 6
    assert fresh_program()(margins.Gamma(2, 4)) == 8  # from the file that replaced it
    monkeypatch.setattr(programs, "folder", tmp_path / "gone")
    assert fresh_program()(margins.Gamma(2, 3)) == 6


def test_the_command_runs_from_a_cache_that_was_partly_lost(tmp_path):
    rk.save(margins.Uniform(0, 200), tmp_path / "m.toml")
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("XLA_", "JAX_"))}
    environment["JAXRISK_CACHE"] = str(tmp_path)
    command = [sys.executable, "-m", "jaxrisk", "analyze", tmp_path / "m.toml", "--json"]

    def run():
        out = subprocess.run(command, env=environment, capture_output=True, check=True).stdout
        assert json.loads(out)["levels"][0]["tvar"] == pytest.approx(199)
        (stored,) = tmp_path.glob("compiled/*.program")
        return stored, stored.stat().st_mtime_ns

    run()[0].unlink()  # JAX's own cache still has its copy
    assert run() == run()


def test_a_folder_that_cannot_be_made_or_is_open_to_others_is_not_used(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("JAXRISK_CACHE", str(tmp_path / "file"))
    assert runtime.cache_folder() is None
    monkeypatch.setenv("JAXRISK_CACHE", str(tmp_path))
    assert runtime.cache_folder() == tmp_path / "compiled"
    if os.name == "posix":
        (tmp_path / "compiled").chmod(0o777)
        assert runtime.cache_folder() is None
