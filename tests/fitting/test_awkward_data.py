"""Ties, counts, grids and deductibles, and the net under automatic fits."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxrisk as rk
from jaxrisk import copulas, margins
from tests.fitting import samples

pytestmark = pytest.mark.usefixtures("never_compiled")
ELLIPTICAL = [copulas.Independence, copulas.Gaussian]


def rows_of(counts):
    return np.repeat(list(np.ndindex(counts.shape)), counts.ravel(), 0).astype(float)


def test_series_that_are_mostly_unchanged_are_independent():
    random = np.random.default_rng(1)
    data = random.normal(size=(1000, 2)) * (random.uniform(size=(1000, 2)) < 0.1)
    fit = rk.fit_copula([*ELLIPTICAL, copulas.Frank], data)
    assert fit.family == "Independence"
    assert not [note for note in fit.notes if "does not fit" in note]


def test_ratings_get_the_likelihood_of_their_rectangles():
    counts = np.array([[2, 57, 1], [56, 1767, 57], [2, 56, 2]])
    cuts = [
        stats.norm.ppf(np.r_[1e-12, counts.sum(k).cumsum()[:2] / 2000, 1 - 1e-12]) for k in (1, 0)
    ]

    def loglik(rho):
        law = stats.multivariate_normal(cov=[[1, rho], [rho, 1]])
        corners = law.cdf(np.stack(np.meshgrid(*cuts, indexing="ij"), -1))
        return (counts * np.log(np.diff(np.diff(corners, axis=0)))).sum()

    rho = optimize.minimize_scalar(lambda rho: -loglik(rho), bounds=(-0.5, 0.5)).x
    error = 0.02 / np.sqrt(2 * loglik(rho) - loglik(rho - 0.02) - loglik(rho + 0.02))
    fit = rk.fit_copula(copulas.Gaussian, rows_of(counts))
    assert fit.model.rho == pytest.approx(rho, abs=5e-4)
    assert fit.stderr.rho == pytest.approx(error, rel=0.05)
    assert rk.fit_copula(ELLIPTICAL, rows_of(counts)).family == "Independence"
    traced = jax.jit(lambda data: rk.fit_copula(copulas.FGM, data).model.theta)
    assert np.isnan(traced(rows_of(counts)))


def test_counts_in_three_dimensions_keep_their_correlations():
    rho = np.array([[1, 0.6, -0.3], [0.6, 1, 0], [-0.3, 0, 1]])
    data = stats.poisson([0.5, 1, 2]).ppf(samples.elliptical(rho, 3000, 2))
    fit = rk.fit_copula(copulas.Gaussian, data)
    assert (np.abs(fit.model.rho - rho) <= 3 * fit.stderr.rho + 1e-12).all()
    assert fit.stderr.rho.max() < 0.03


def test_a_family_without_a_maximum_does_not_win():
    law = stats.lognorm(1.2, scale=np.exp(9))
    claims = law.isf(law.sf(15000) * np.random.default_rng(4).uniform(size=100) ** 1.3)

    def profile(shape):
        def loglik(log_scale):
            gamma = stats.gamma(shape, scale=np.exp(log_scale))
            return (gamma.logpdf(claims) - gamma.logsf(15000)).sum()

        return samples.maximum(loglik, [10.0])[1]

    assert profile(1e-6) > profile(0.01) > profile(0.3)
    fit = rk.fit_margin(None, claims, truncation=15000.0)
    (gamma,) = (row for row in fit.candidates if row.name == "Gamma")
    assert not gamma.converged
    assert "no maximum" in gamma.reason


def test_a_grid_gives_the_same_var_long_and_short():
    losses = np.repeat([-0.04, -0.02, 0, 0.02, 0.04], [30, 82, 526, 82, 30])
    model = rk.fit_margin(None, losses).model
    assert rk.value_at_risk(model, 0.99) == rk.value_at_risk(-model, 0.99) == 0.04


def test_an_inner_atom_is_kept():
    data = np.r_[np.random.default_rng(0).lognormal(0, 1, 150), [1.5] * 50]
    assert rk.fit_margin(None, data).model.pdf(1.5) == pytest.approx(0.25, rel=1e-6)


def test_the_net_names_a_tail_that_no_candidate_has():
    heavy = stats.t(2).rvs(2000, random_state=0)
    assert any("too light" in note for note in rk.fit_margin([margins.Normal], heavy).notes)
    assert not rk.fit_margin([margins.Normal], stats.norm.rvs(size=2000, random_state=0)).notes


def test_the_net_names_a_dependence_that_no_candidate_has():
    fit = rk.fit_copula([copulas.Independence, copulas.FGM], samples.clayton(4.0, 500, 0))
    assert any("Kendall's tau of X1 and X2 is 0.6" in note for note in fit.notes)


def test_a_template_is_rotated():
    fit = rk.fit_copula(copulas.Joe(2.0), samples.clayton(2.0, 300, 0), rotations=True)
    assert fit.family == "Joe rotated 180"


def test_columns_may_have_any_name():
    frame = pd.DataFrame(
        stats.norm.ppf(samples.elliptical(0.5, 60, 0)), columns=["names", "copula"]
    )
    fit = rk.fit_joint(frame, copulas.Gaussian, margins.Normal)
    assert fit.names == ("names", "copula")
    parts = rk.goodness_of_fit(fit, frame, jax.random.key(0), resamples=19).parts
    assert [part.family for part in parts.values()] == ["Gaussian", "Normal", "Normal"]


@pytest.mark.parametrize(
    "data",
    [
        np.ma.masked_equal([1.0, -99.0, 2.0, 4.0], -99.0),
        pd.Series([1, pd.NA, 2, 4], dtype="Float64"),
        [1.0, pd.NA, 2.0, 4.0],
    ],
)
def test_masked_and_missing_values_are_named(data):
    with pytest.raises(ValueError, match="NaN in row 1"):
        rk.fit_margin(margins.Normal, data)
