"""The command on a tree with reinsurance."""

import json

import numpy as np
import pytest
from scipy import stats

from jaxrisk.cli.request import Request
from jaxrisk.cli.run import analysis_of
from jaxrisk.report.render.json_object import as_json
from jaxrisk.report.render.terminal import as_text

MODEL = """format = 1
copula = { family = "Independence" }
[[risks]]
name = "Motor"
family = "Retained"
attachment = 4
risk = { family = "Exponential", rate = 1 }
[[risks]]
name = "Property"
copula = { family = "Independence" }
risks = [{ name = "Fire", family = "Exponential" }, { name = "Hail", family = "Exponential" }]
"""


def gamma_tvar(shape):
    return shape * stats.gamma(shape + 1).sf(stats.gamma(shape).isf(0.01)) / 0.01


def test_each_line_gross_and_net(tmp_path, never_compiled):
    (tmp_path / "tree.toml").write_text(MODEL)
    analysis = analysis_of(Request(str(tmp_path / "tree.toml")), lambda stage: None)
    lines = json.loads(as_json(analysis))["levels"][0]["lines"]
    assert [line["path"][-1:] for line in lines] == [
        [],
        ["Motor"],
        ["Property"],
        ["Fire"],
        ["Hail"],
    ]
    gross = [[line["gross"][key] for line in lines] for key in ("tvar", "share")]
    sizes = np.array([3, 1, 2, 1, 1])
    np.testing.assert_allclose(gross, [gamma_tvar(sizes), sizes / 3 * gamma_tvar(3)], rtol=1e-6)
    total, motor, node = (line["net"] for line in lines[:3])
    assert motor["tvar"] == 4
    assert motor["share"] + node["share"] == pytest.approx(total["tvar"])
    assert "Property / Hail" in as_text(analysis)
