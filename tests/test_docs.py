"""Every Python block of the README and the manual runs, and every link in them leads somewhere."""

import ast
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

import jaxrisk as rk
from docs import build_reference
from tests.cli.command import command

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
# A line such as `rk.tvar(total, 0.99)  # 21.043068` states its value, or a list of them.
STATED = re.compile(r"  # \[?(-?[\d.]+(?:e-\d+)?(?:, -?[\d.]+)*)\]?$")


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in p.read_text()], ids=lambda p: p.name
)
def test_examples_run_and_give_what_they_state(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for block in BLOCK.findall(page.read_text()):
        for statement in ast.parse(block).body:
            code = ast.unparse(statement)
            stated = STATED.search(block.splitlines()[statement.end_lineno - 1])
            if not (stated and isinstance(statement, ast.Expr)):
                exec(code, namespace)
                continue
            found = np.ravel(eval(code, namespace)).tolist()
            assert found == [*map(to_its_digits, stated[1].split(", "))], code


def to_its_digits(number):
    """One of few digits is exact, and a longer one is rounded."""
    decimals = len(number.partition(".")[2])
    return pytest.approx(
        float(number),
        rel=1e-7 * (decimals < 4),
        abs=10.0**-decimals * (decimals >= 4) + 1e-12 * (not float(number)),
    )


def test_the_reference_is_up_to_date_and_whole():
    for name, build in build_reference.PAGES.items():
        text = (ROOT / "docs" / name).read_text("utf-8")
        assert text == build(), "run python docs/build_reference.py"
    text = build_reference.page()
    for name in rk.__all__:
        assert f"`rk.{name}" in text or f"`{name}." in text


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([\w./-]+\.\w+)(?:#[\w-]*)?\)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_ci_runs_the_readmes_test_command():
    (command,) = re.findall(r"^python3 .*pytest.*$", (ROOT / "README.md").read_text(), re.MULTILINE)
    assert command in (ROOT / ".ci" / "run").read_text()


@pytest.mark.slow
def test_the_daily_routine_runs_as_it_is_written(tmp_path, monkeypatch):
    page = (ROOT / "docs" / "markets.md").read_text()
    assert f"```text\n{(ROOT / 'examples' / 'positions.csv').read_text()}```" in page
    monkeypatch.chdir(tmp_path)
    for line in "".join(re.findall(r"^```sh\n(.*?)^```", page, re.M | re.S)).splitlines():
        program, *words = (ROOT / x if "/" in x else x for x in line.split())
        if program == "cp":
            shutil.copy(*words)
        else:
            assert program == "jaxrisk" and command(*words)[0] == 0, line
    written = {"closes.csv", "today.html", "today.xlsx", "backtest.html", "backtest.xlsx"}
    assert {path.name for path in tmp_path.iterdir()} == written
