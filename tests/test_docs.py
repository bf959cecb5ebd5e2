"""Every Python block of the README and the manual runs, and every link in them leads somewhere."""

import re
from pathlib import Path

import pytest

import jaxrisk as rk

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
# A line such as `rk.tvar(total, 0.99)  # 21.043068` states its value.
STATED = re.compile(r"^(rk\..*\)|slopes\..*?) +# (-?\d+\.(\d+))$", re.MULTILINE)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in p.read_text()], ids=lambda p: p.name
)
def test_examples_run_and_give_what_they_state(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for block in BLOCK.findall(page.read_text()):
        exec(compile(block, str(page), "exec"), namespace)
        for expression, stated, decimals in STATED.findall(block):
            found = float(eval(expression, namespace))
            assert found == pytest.approx(float(stated), abs=10.0 ** -len(decimals)), expression


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([\w./-]+\.\w+)(?:#[\w-]*)?\)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_every_public_name_has_a_docstring():
    for module in (rk, rk.margins, rk.copulas, rk.datasets, rk.plot, rk.volatility):
        assert not [name for name in module.__all__ if not getattr(module, name).__doc__]


def test_ci_runs_the_readmes_test_command():
    (command,) = re.findall(r"^python3 .*pytest.*$", (ROOT / "README.md").read_text(), re.MULTILINE)
    assert command in (ROOT / ".ci" / "run").read_text()
