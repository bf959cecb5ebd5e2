"""The tables through which t margins and the t copula are sampled."""

import numpy as np
import pytest
from scipy import stats

from jaxrisk import copulas, margins
from jaxrisk.numerics.execution.policy import Program

SCORES = np.linspace(-7, 7, 1001)


@Program
def drawn(risk):
    return risk._for_sampling()._from_normal(SCORES)


@Program
def scores_of(copula, z):
    return copula._for_sampling()._normal_scores(z)


def t_quantile(scores, df):
    return np.sign(scores) * stats.t.isf(stats.norm.sf(np.abs(scores)), df)


@pytest.mark.parametrize("df", [1.0, 2.5, 4.0, 30.0, 1e6])
def test_a_t_margin_keeps_seven_digits(df):
    exact = t_quantile(SCORES, df)
    ours = (drawn(margins.StudentT(df, 3.0, 2.0)) - 3) / 2
    np.testing.assert_allclose(ours, exact, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("skew", [-0.8, 0.4])
def test_a_skewed_margin_keeps_them_across_its_kink(skew):
    risk = margins.SkewT(4.0, skew, 0.0, 1.0)
    inner = np.abs(SCORES) < 4
    np.testing.assert_allclose(
        drawn(risk)[inner], risk.ppf(stats.norm.cdf(SCORES[inner])), rtol=1e-7, atol=1e-7
    )


@pytest.mark.parametrize("df", [1.0, 4.0, 200.0])
def test_the_t_copula_keeps_seven_digits(df):
    z = 2 * np.random.default_rng(0).normal(size=(500, 4))
    t = z[:, 1:] / np.sqrt(stats.chi2.ppf(stats.norm.sf(z[:, :1]), df) / df)
    exact = np.sign(t) * stats.norm.isf(stats.t.sf(np.abs(t), df))
    np.testing.assert_allclose(scores_of(copulas.StudentT(0.0, df, dim=3), z), exact, atol=1e-7)
