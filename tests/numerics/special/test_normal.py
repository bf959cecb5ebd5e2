import jax
import mpmath as mp
import numpy as np
import pytest

from jaxrisk.numerics.probability import Prob
from jaxrisk.numerics.special.normal import normal_quantile, normal_tails


def test_tails_match_mpmath():
    z = np.linspace(-37, 37, 371)
    with mp.workdps(30):
        expected = np.array([[mp.ncdf(at), mp.ncdf(-at)] for at in z], float)
    np.testing.assert_allclose(np.array(normal_tails(z)).T, expected, rtol=2e-13)


def test_quantiles_match_mpmath():
    tails = np.r_[np.geomspace(1e-300, 1e-2, 100), np.linspace(0.02, 0.49, 48)]
    z = np.asarray(normal_quantile(Prob.of(tails)))
    with mp.workdps(30):
        errors = [(mp.ncdf(at) - p) / mp.npdf(at) / at for at, p in zip(z, tails, strict=True)]
    assert np.abs(np.array(errors, float)).max() < 1e-14
    np.testing.assert_array_equal(normal_quantile(Prob.of(tails).flip()), -z)


def test_ends_and_nan():
    z, p = np.array([-np.inf, 0.0, np.inf, np.nan]), np.array([0.0, 0.5, 1.0, np.nan])
    np.testing.assert_array_equal(normal_tails(z).p, p)
    np.testing.assert_array_equal(normal_quantile(Prob.of(p)), z)


def test_third_derivative_of_the_quantile_at_the_median():
    third = jax.jit(jax.grad(jax.jacfwd(jax.grad(lambda p: normal_quantile(Prob.of(p))))))
    assert third(0.5) == pytest.approx((2 * np.pi) ** 1.5, rel=1e-13)
