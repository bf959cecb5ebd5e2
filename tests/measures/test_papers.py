"""Each paper's script, and every exact value of its reference table."""

import importlib
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"
PAPERS = [
    "heilpern_2011",
    "ghosh_marques_2021",
    "thapa_zhao_2021",
    "kara_gebizlioglu_2014",
    "deng_mixtures",
]


@pytest.mark.parametrize("paper", PAPERS)
@pytest.mark.slow
def test_paper_is_reproduced(paper, tmp_path, monkeypatch, capsys, never_compiled):
    monkeypatch.syspath_prepend(EXAMPLES)
    script = importlib.import_module(paper)
    monkeypatch.setattr(script, "CURVE_POINTS", 3, raising=False)  # only the tables are compared
    rows = script.main(tmp_path)

    def tolerance(row):
        return 1e-6 if "pseudo-likelihood" in row["quantity"] else 1e-8

    misses = [
        row
        for row in rows
        if row["computed"] != pytest.approx(float(row["exact"]), rel=tolerance(row), abs=1e-14)
    ]
    assert not misses
    assert "<- misprint" in capsys.readouterr().out
    assert (tmp_path / f"{paper}.png").stat().st_size > 10_000
