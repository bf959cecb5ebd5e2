import json
import os
import subprocess
import sys

import pytest

import jaxrisk as rk
from jaxrisk import margins
from jaxrisk.cli import process


def test_the_command_runs_from_a_cache_that_was_damaged(tmp_path):
    rk.save(margins.Uniform(0, 200), tmp_path / "m.toml")
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("XLA_", "JAX_"))}
    environment |= {"JAXRISK_CACHE": str(tmp_path), "JAXRISK_COMPILE": "always"}
    command = [sys.executable, "-m", "jaxrisk", "analyze", tmp_path / "m.toml", "--json"]

    def tvar():
        out = subprocess.run(command, env=environment, capture_output=True, check=True).stdout
        return json.loads(out)["levels"][0]["tvar"]

    assert tvar() == pytest.approx(199)
    stored = list(tmp_path.glob("compiled*/*-cache"))
    assert stored
    for path in stored:
        path.write_bytes(path.read_bytes()[:-9])
    assert tvar() == pytest.approx(199)


def test_a_folder_that_cannot_be_made_or_is_open_to_others_is_not_used(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("JAXRISK_CACHE", str(tmp_path / "file"))
    assert process.cache_folder() is None
    monkeypatch.setenv("JAXRISK_CACHE", str(tmp_path))
    folder = process.cache_folder()
    assert folder == tmp_path / ("compiled" if sys.version_info < (3, 14) else "compiled-zstd")
    if os.name == "posix":
        folder.chmod(0o777)
        assert process.cache_folder() is None
