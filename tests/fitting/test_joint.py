import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxrisk as rk
from jaxrisk import copulas, margins
from tests.fitting import samples


def normal_pairs(n, seed=0):
    x = stats.norm.ppf(samples.elliptical(0.7, n, seed)) * [1, 2]
    return pd.DataFrame(x, columns=["motor", "fire"])


def variance_of_sum(joint):
    first, second = (margin.sigma for margin in joint.margins)
    return first**2 + second**2 + 2 * joint.copula.rho * first * second


@pytest.mark.parametrize(
    ("method", "tolerance"), [("ranks", 0.03), ("two-stage", 0.03), ("full", 1e-6)]
)
def test_intervals_carry_margins_and_copula_together(method, tolerance):
    """The sum of a bivariate normal is normal, so its variance v has the error v sqrt(2 / n)."""
    data = normal_pairs(6000)
    fit = rk.fit_joint(data, copulas.Gaussian, margins.Normal, method=method)
    assert fit.converged and fit.model.names == ("motor", "fire") and fit.parameters == 5
    low, high = fit.interval(variance_of_sum)
    variance = data.sum(axis=1).var(ddof=0)
    assert (low + high) / 2 == pytest.approx(variance, rel=tolerance / 30)
    reach = stats.norm.ppf(0.975) * variance * (2 / 6000) ** 0.5
    assert (high - low) / 2 == pytest.approx(reach, rel=tolerance)
    rho = data.corr().iloc[0, 1]
    assert fit.stderr.copula.rho == pytest.approx((1 - rho**2) / 6000**0.5, rel=tolerance)
    law = stats.multivariate_normal(data.mean(), data.cov(ddof=0))
    assert fit.loglik == pytest.approx(law.logpdf(data).sum(), abs=tolerance)
    assert "fire.sigma" in str(fit)


def test_the_bootstrap_of_a_joint_fit():
    fit = rk.fit_joint(normal_pairs(500), copulas.Gaussian, margins.Normal)
    resampled = fit.interval(
        variance_of_sum, method="bootstrap", key=jax.random.key(1), resamples=200
    )
    low, high = fit.interval(variance_of_sum)
    np.testing.assert_allclose(resampled, (low, high), atol=0.2 * (high - low))


def test_full_likelihood_with_limits_and_deductibles():
    x, floors = stats.expon.ppf(samples.clayton(1.5, 700, 0)) * [1, 2], np.array([0.1, 0.3])
    x = np.minimum(x[(x > floors).all(1)], [2, 3])
    capped = x == [2, 3]

    def loglik(theta, *rates):
        law = stats.expon(scale=1 / np.array(rates))

        def survival(u, v):
            return 1 - u - v + samples.clayton_cdf(theta, u, v)

        (u, v), (f, g) = law.cdf(x).T, law.pdf(x).T
        rows = [
            survival(u, v),
            g * (1 - samples.clayton_given(theta, v, u)),
            f * (1 - samples.clayton_given(theta, u, v)),
        ]
        exact = f * g * np.exp(samples.clayton_logpdf(theta, u, v))
        chances = np.select([capped.all(1), *capped.T], rows, exact)
        return np.log(chances / survival(*law.cdf(floors))).sum()

    expected, best = samples.maximum(loglik, (1.5, 1, 0.5))
    fit = rk.fit_joint(x, copulas.Clayton, margins.Exponential, censored=capped, truncation=floors)
    np.testing.assert_allclose(jax.tree.leaves(fit.model), expected, rtol=1e-6)
    assert fit.loglik == pytest.approx(best, abs=1e-8)


@pytest.mark.parametrize("method", ["ranks", "two-stage"])
def test_zeros_get_an_atom_and_leave_the_copula_alone(method):
    u = samples.clayton(2.0, 3000, 0)
    x = stats.expon.ppf(np.maximum(u - [0.4, 0.3], 0) / [0.6, 0.7])
    fit = rk.fit_joint(x, copulas.Clayton, margins.Exponential, method=method)
    shares = [margin.weights[0] for margin in fit.model.margins]
    assert shares == pytest.approx((x == 0).mean(0))
    assert abs(fit.model.copula.theta - 2) < 3 * fit.stderr.copula.theta < 0.4


def test_margins_for_all_columns_or_for_each():
    data = np.exp(normal_pairs(300) / 2).assign(fire=normal_pairs(300).fire)
    for choice in (
        [margins.Normal, margins.LogNormal],
        (margins.LogNormal, margins.Normal),
        {"motor": margins.LogNormal, 1: [margins.Normal]},
    ):
        fit = rk.fit_joint(data, copulas.Gaussian, choice)
        assert [margin.family for margin in fit.margins] == ["LogNormal", "Normal"]
    fit = rk.fit_joint(data, copulas.Gaussian, margins.Normal, fixed={"fire.mu": 0.5})
    assert fit.model.margins[1].mu == 0.5 and fit.parameters == 4


def test_standard_errors_of_margins_that_are_stored_as_batches():
    x = np.exp(np.random.default_rng(0).normal(size=(200, 18)) * np.linspace(0.1, 1, 18))
    fit = rk.fit_joint(x, copulas.Independence, (margins.Normal, margins.LogNormal) * 9)
    expected = np.where(np.arange(18) % 2, np.log(x).std(0), x.std(0)) / 200**0.5
    np.testing.assert_allclose([margin.mu for margin in fit.stderr.margins], expected, rtol=1e-8)
    gradient = jax.grad(lambda joint: joint.margins[5].mu)(fit.model)
    assert fit.standard_error(gradient) == pytest.approx(expected[5])


def test_a_joint_fit_under_vmap():
    x = np.stack([normal_pairs(80, seed).to_numpy() for seed in range(2)])

    def fitted(x):
        return rk.fit_joint(x, copulas.Gaussian, margins.Normal, method="two-stage")

    fits = jax.jit(jax.vmap(fitted))(x)
    np.testing.assert_allclose(fits.model.copula.rho, [np.corrcoef(each.T)[0, 1] for each in x])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"margins": (margins.Normal,) * 3}, "one entry for each of the 2 columns"),
        ({"margins": {"marine": margins.Normal}}, "must name columns.*marine"),
        ({"margins": margins.Gamma}, "motor must lie in"),
        ({"censored": np.zeros(50)}, "shape of the data"),
        ({"censored": {"fire": np.zeros(50)}, "method": "ranks"}, "no ranks"),
        ({"truncation": {"fire": -99}, "method": "two-stage"}, "truncation needs"),
        ({"fixed": {"df": 4}}, "like 'copula.df'"),
        ({"names": ["a", "a"]}, "2 different names"),
    ],
)
def test_bad_input_explains_itself(options, message):
    with pytest.raises(ValueError, match=message):
        rk.fit_joint(normal_pairs(50), **options)
