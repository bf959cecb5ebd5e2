"""A margin and a copula that are each one class, as in docs/contributing.md, get everything."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx
from scipy import stats

import jaxrisk as rk
from jaxrisk import copulas, margins
from jaxrisk.numerics.parameters import POSITIVE, REAL, Range, Role
from jaxrisk.numerics.probability import Prob
from jaxrisk.report.compute.analysis import analyse
from jaxrisk.report.compute.subject import Subject
from jaxrisk.report.render.json_object import as_json
from jaxrisk.report.render.page import as_html
from jaxrisk.report.render.terminal import as_text
from tests.fitting import samples


class Logistic(rk.Risk):
    """Its spread is called alpha, which is no tail index."""

    loc: jax.Array
    alpha: jax.Array
    _ranges = {"loc": REAL, "alpha": POSITIVE}
    _roles = {"alpha": Role.SCALE}

    def __init__(self, loc, alpha):
        self.loc, self.alpha = self._parameter("loc", loc), self._parameter("alpha", alpha)

    def _tails(self, x):
        return Prob.from_logit((x - self.loc) / self.alpha)

    def _quantile(self, u):
        return self.loc + self.alpha * u.logit()

    def _support(self):
        return -np.inf, np.inf

    def _knots(self):
        return jnp.zeros(0)


class Twin(rk.Copula):
    """Gumbel's copula, from the three hooks that a pair needs."""

    theta: jax.Array
    _ranges = {"theta": Range(1.0, closed_low=True)}

    def __init__(self, theta):
        self.theta = self._parameter("theta", theta)

    def _conditional(self, u, v, given):
        return copulas.Gumbel(self.theta)._conditional(u, v, given)

    def _quadrant(self, u, v, u_above, v_above):
        return copulas.Gumbel(self.theta)._quadrant(u, v, u_above, v_above)

    def _logpdf(self, u):
        return copulas.Gumbel(self.theta)._logpdf(u)


DATA = stats.logistic.ppf(samples.gumbel(2.0, 1500, 0), [1, -2], [0.5, 0.8])


@pytest.fixture(scope="module")
def fit():
    return rk.fit_joint(DATA, [copulas.Frank, Twin], [margins.Normal, Logistic], names=["A", "B"])


def test_they_are_measured_and_differentiated():
    def var(theta):
        return rk.value_at_risk(rk.Max(rk.Joint(Twin(theta), [Logistic(1, 0.5)] * 2)), 0.99)

    def exact(theta):  # the diagonal of the copula is u^(2^(1 / theta))
        return stats.logistic.ppf(0.99 ** (2 ** (-1 / theta)), 1, 0.5)

    slope = (exact(2 + 1e-5) - exact(2 - 1e-5)) / 2e-5
    for wrap in (lambda function: function, jax.jit):
        assert wrap(jax.value_and_grad(var))(2.0) == approx((exact(2), slope), rel=1e-8)
        assert wrap(Twin.tail_dependence)(Twin(2.0)) == approx((0, 2 - 2**0.5), abs=1e-4)
    entropy = -(0.99 * np.log(0.99) + 0.01 * np.log(0.01))
    assert rk.tvar(Logistic(1, 0.5), 0.99) == approx(1 + 0.5 * entropy / 0.01, rel=1e-9)


def test_they_win_as_candidates_and_have_standard_errors(fit):
    assert fit.family == "Twin copula on Logistic margins" and not fit.notes
    margin, errors = fit.model.margins[0], fit.stderr.margins[0]
    assert (margin.loc, margin.alpha) == approx(stats.logistic.fit(DATA[:, 0]), rel=1e-5)
    information = np.array([1 / 3, (3 + np.pi**2) / 9]) * len(DATA) / float(margin.alpha) ** 2
    assert [errors.loc, errors.alpha] == approx(information**-0.5, rel=0.05)
    assert abs(fit.model.copula.theta - 2) < 3 * fit.stderr.copula.theta < 0.2


def test_a_start_far_from_the_data_is_given_up_for_one_by_roles():
    x = 1e9 + DATA[:, 0]
    assert rk.fit_margin(Logistic, x).model.alpha == approx(
        stats.logistic.fit(x - 1e9)[1], rel=1e-4
    )


def test_a_new_copula_and_a_model_are_rotated():
    for family, title in ((Twin, "Twin"), (copulas.Joe(2.0), "Joe")):
        assert rk.fit_copula(family, -DATA, rotations=True).family == f"{title} rotated 180"


@pytest.mark.slow
def test_they_are_described_in_a_report(fit, never_compiled):
    table = rk.Losses(fit.names, DATA, rows_read=len(DATA))
    subject = Subject(rk.Sum(fit.model), fit.names, (0.99,), "euros", "Large is bad.", table, fit)
    analysis = analyse(subject, "own families", True, lambda stage: None)
    for text in (as_text(analysis), as_html(analysis)):
        assert "Twin" in text and "Logistic" in text and "infinite" not in text
    result = json.loads(as_json(analysis))
    assert result["levels"][0]["sensitivities"]["var"]["A.loc"] == approx(1)
    curve = result["dependence"]["var_against_tau"]
    assert curve["family"] == "Twin" and (np.diff(curve["var"]) > 0).all()


@pytest.mark.parametrize(
    ("risk", "index"),
    [
        (lambda: 2 * margins.Lomax(0.7, 1) + 5, 0.7),
        (lambda: -margins.StudentT(3), 3),
        (lambda: -margins.Lomax(0.7, 1), np.inf),
        (lambda: margins.Layer(margins.Pareto(0.5), 2), 0.5),
        (lambda: margins.Layer(margins.Pareto(0.5), 2, 9), np.inf),
        (lambda: margins.Mixture([margins.Lomax(0.5), margins.Burr(2, 2)], [0, 1]), 4),
    ],
)
def test_the_tail_index_passes_through_composed_risks(risk, index):
    assert risk()._tail_index == approx(index)


def test_a_shifted_law_without_a_mean_gets_its_note():
    x = 5 + stats.lomax.rvs(0.7, size=2000, random_state=0)
    assert "TVaR is infinite" in " ".join(rk.fit_margin(margins.Lomax(1, 1) + 5, x).notes)


def test_notes_do_not_change_when_standard_errors_are_read():
    fit = rk.fit_margin(margins.Triangular, stats.triang.rvs(0.3, size=60, random_state=0))
    notes = fit.notes
    assert np.isnan(fit.stderr.mode) and fit.notes == notes and "not smooth" in " ".join(notes)
