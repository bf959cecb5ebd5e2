import numpy as np
import pytest
from scipy import stats

import jaxrisk as rk
from jaxrisk import margins as m
from tests.fitting import samples

pytestmark = pytest.mark.usefixtures("never_compiled")


def test_small_counts_are_poisson_by_default():
    counts = np.repeat(np.arange(5), [607, 303, 76, 12, 2])
    fit = rk.fit_margin(None, counts)
    assert (fit.family, rk.value_at_risk(fit.model, 0.99)) == ("Poisson", 3)
    assert fit.stderr.rate == pytest.approx(np.sqrt(counts.mean() / 1000))
    assert "counts" in fit.notes[0]


def test_counts_that_no_family_has_keep_their_frequencies():
    assert rk.fit_margin(None, np.repeat([0, 1, 2, 7], [50, 5, 40, 30])).family == "Discrete"


def test_the_negative_binomial_maximum():
    counts = stats.nbinom(2, 0.2).rvs(300, random_state=0)
    best, _ = samples.maximum(
        lambda r, mu: stats.nbinom(r, r / (r + mu)).logpmf(counts).sum(), [1, 5]
    )
    model = rk.fit_margin(None, counts).model
    np.testing.assert_allclose([model.size, model.mu], best, rtol=1e-5)


def test_a_binomial_with_and_without_its_n():
    counts = stats.binom(12, 0.7).rvs(400, random_state=0)
    sizes = np.arange(12, 40)
    best = sizes[np.argmax([stats.binom(n, counts.mean() / n).logpmf(counts).sum() for n in sizes])]
    fit = rk.fit_margin(m.Binomial, counts)
    assert (fit.model.n, fit.parameters) == (best, 2)
    held = rk.fit_margin(m.Binomial, counts, fixed={"n": 20})
    assert held.model.p == pytest.approx(counts.mean() / 20)


def test_the_share_of_zeros_is_the_observed_one():
    counts = np.r_[np.zeros(150), 1 + stats.poisson(3).rvs(50, random_state=0)]
    fit = rk.fit_margin(m.ZeroModified(m.Poisson(1), 0.5), counts)
    assert fit.model.zero == pytest.approx(0.75)
