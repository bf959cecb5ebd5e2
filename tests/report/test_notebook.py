"""Results convert to DataFrames, and show as tables in which users' names stay text."""

import copy
import json
import pickle
from html.parser import HTMLParser

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxrisk as rk
from jaxrisk import copulas, margins
from jaxrisk.measures.naming import captions_of

NAME = '<img src=x onerror="a()">&amp; $x$'
ROWS = np.random.default_rng(0).normal(size=(60, 2))
FRAME = pd.DataFrame(ROWS, columns=[NAME, "B"])


class Page(HTMLParser):
    def __init__(self, result):
        super().__init__()
        self.tags, self.text = set(), ""
        self.feed(result._repr_html_())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)

    def handle_data(self, data):
        self.text += data


def test_names_stay_text(tmp_path):
    FRAME.to_csv(tmp_path / "t.csv", index=False)
    fit = rk.fit_joint(FRAME, copulas.Independence, margins.Normal)
    results = [
        fit,
        rk.goodness_of_fit(fit, FRAME, jax.random.key(0), resamples=19),
        rk.sensitivities(lambda joint, level: joint.margins[0].mean(), fit.model, 0.9),
        rk.optimal_weights(rk.Scenarios(FRAME), 0.9),
        rk.calibrate(lambda params: params[NAME] - 2, {NAME: 1.0}),
        rk.read_table(tmp_path / "t.csv"),
        rk.forecast(FRAME, rk.volatility.EWMA(0.94)),
    ]
    for page in map(Page, results):
        assert page.tags <= {"div", "p", "table", "thead", "tbody", "tr", "th", "td"}
        assert "table" in page.tags and NAME in page.text


def test_a_fit_and_its_candidates():
    x = ROWS[:, 0]
    fit = rk.fit_margin([margins.Normal, margins.Gamma], x)
    exact = [[x.mean(), x.std() / 60**0.5], [x.std(), x.std() / 120**0.5]]
    np.testing.assert_allclose(
        fit.to_pandas().loc[["mu", "sigma"], ["estimate", "stderr"]], exact, 1e-6
    )
    tried = fit.candidates.to_pandas()
    assert tried.converged.to_dict() == {"Normal": True, "Gamma": False}
    assert tried.loglik["Normal"] == pytest.approx(stats.norm(x.mean(), x.std()).logpdf(x).sum())
    assert "the support of Gamma" in Page(fit.candidates).text
    assert jax.tree.map(lambda leaf: leaf, fit)._repr_html_() is None


def test_forecasts_and_their_backtest():
    run = rk.rolling_forecast(ROWS, [1, 0], [0.9, 0.95], window=40, volatility=None)
    frame = run.to_pandas()
    assert [*frame] == ["loss", "var 0.9", "var 0.95", "tvar 0.9", "tvar 0.95"]
    worst = np.sort(ROWS[:40, 0])
    np.testing.assert_allclose(
        frame.iloc[0], [ROWS[40, 0], *worst[[35, 37]], worst[36:].mean(), worst[38:].mean()]
    )
    test = rk.backtest(np.arange(10.0), 20.0, 0.9)
    assert test.to_pandas().statistic["Kupiec (coverage)"] == pytest.approx(-20 * np.log(0.9))
    assert "0 of 10 losses" in Page(test).text and "the tests say little" in Page(test).text
    assert "table" in Page(run).tags


def test_sensitivities_are_still_a_dict():
    def slopes(risk):
        return rk.sensitivities(rk.value_at_risk, risk, [0.5, 0.9])

    plain, jitted = slopes(margins.Normal()), jax.jit(slopes)(margins.Normal())
    exact = {"mu[0]": 1, "mu[1]": 1, "sigma[0]": 0, "sigma[1]": stats.norm.ppf(0.9)}
    for found in (plain, jitted, copy.copy(plain), pickle.loads(pickle.dumps(plain))):
        assert isinstance(found, dict) and found.to_pandas().derivative.to_dict() == pytest.approx(
            exact
        )
    assert json.loads(json.dumps(jax.tree.map(lambda a, b: (a - b).tolist(), plain, jitted)))[
        "mu"
    ] == [0, 0]


def test_figures_and_edges():
    found = rk.estimate(rk.value_at_risk, margins.Uniform(), np.array([0.5, 0.9]))
    assert found.to_pandas().value.to_dict() == {"value[0]": 0.5, "value[1]": 0.9}
    vine = copulas.Vine([[2, 2], [1, 0]], [[copulas.Clayton(2.0)]])
    assert vine.to_pandas().loc["1,2"].tolist() == [1, "Clayton", 0.5, pytest.approx(0.5**0.5), 0]
    premium = rk.treaty_premium(margins.Binomial(1, 0.5), margins.Discrete([3.0], [1.0]), 1, 5)
    assert premium.to_pandas().value.tolist() == pytest.approx([1, 1])
    assert all("table" in Page(each).tags for each in (found, vine, premium))


def test_a_report_calls_parameters_by_plain_words():
    claims = margins.Compound(margins.Poisson(2), margins.Retained(margins.Lomax(3, 1), 5))
    zeros = margins.Mixture([margins.Discrete([0], [1]), margins.Exponential()], [0.5, 0.5])
    pairs = [
        [copulas.Rotated(copulas.Gumbel(2), 180), copulas.Independence()],
        [copulas.Gaussian(0.1)],
    ]
    vine = copulas.Vine([[2, 3, 3], [3, 2, 0], [1, 0, 0]], pairs)
    joint = rk.Joint(vine, [margins.StudentT(4), claims, zeros], ["DAX", "Fire", "Cyber"])
    assert [*filter(None, captions_of(rk.Sum(joint), 16).values())] == [
        "Dependence: strength of DAX and Fire",
        "Dependence: correlation of DAX and Cyber given Fire",
        "DAX: degrees of freedom",
        "DAX: location",
        "DAX: scale",
        "Fire: mean of the claim count",
        "Fire: tail index of the claim size",
        "Fire: scale of the claim size",
        "Fire: attachment of the claim size",
        "Fire: limit of the claim size",
        "Cyber: rate",
        "Cyber: chance of zero",
        "DAX: weight",
        "Fire: weight",
        "Cyber: weight",
    ]
    matrix = captions_of(copulas.Gaussian(np.eye(3)), 16, ["A", "B", "C"])
    assert matrix["rho[A,C]"] == "correlation of A and C"
