"""Bounds against the formulas of Embrechts, Puccetti and Rüschendorf, and others by hand."""

import jax
import numpy as np
import pytest

import jaxrisk as rk
from jaxrisk import margins
from jaxrisk.measures.bounds import extreme_var_bound


@pytest.mark.parametrize(("count", "best"), [(8, 9.0), (56, 45.818)])
def test_sharp_var_bounds_of_lomax_risks(count, best):
    found = rk.var_bounds([margins.Lomax(2, 1)] * count, 0.99)
    worst = 2 * np.sqrt(count * (count - 1) / 0.01) - count
    np.testing.assert_allclose(found, [best, worst], rtol=1e-3)


def test_standard_bounds_and_their_second_derivative():
    def worst(scales):
        risks = [margins.Exponential(1 / scale) for scale in scales]
        return rk.var_bounds(risks, 0.95, "standard")[1]

    def exact(scales):
        return -(scales * jax.numpy.log(0.05 * scales / scales.sum())).sum()

    scales = np.array([1.0, 2.0, 5.0])
    best, found = rk.var_bounds([margins.Exponential(1 / s) for s in scales], 0.95, "standard")
    np.testing.assert_allclose([best, found], [-5 * np.log(0.05), exact(scales)], rtol=1e-10)
    np.testing.assert_allclose(jax.hessian(worst)(scales), jax.hessian(exact)(scales), rtol=1e-5)


def test_tvar_bounds():
    """Uniform risks can be arranged to have a constant sum."""
    for count, accuracy in ((2, 1e-9), (3, 1e-3)):
        found = rk.tvar_bounds([margins.Uniform(0, 1)] * count, 0.9)
        np.testing.assert_allclose(found, [count / 2, count * 0.95], rtol=accuracy)


def test_rearrangement_refuses_to_be_traced():
    with pytest.raises(TypeError, match='method="standard"'):
        jax.eval_shape(lambda p: rk.var_bounds([margins.Lomax(2, 1)] * 8, p), 0.99)


def test_the_best_tvar_is_no_less_than_that_of_a_margin_with_a_gap():
    claim = margins.Mixture([margins.Discrete([0.0], [1.0]), margins.Lomax(1.2, 1)], [0.5, 0.5])
    own = 50 ** (1 / 1.2) * 6 - 1  # the Lomax TVaR at 0.98
    best, worst = rk.tvar_bounds([claim, *[margins.Exponential(1)] * 2], 0.99)
    assert worst == pytest.approx(own + 2 * (1 + np.log(100)))
    # The others can be at their lowest 1%, where each has a mean of 0.005.
    assert best == pytest.approx(own + 0.01, rel=1e-3)


def test_frechets_bounds_on_the_var_of_extremes():
    risks = [margins.Exponential(1.0), margins.Exponential(2.0)]
    # With y = exp(-x): the tails add up to 0.01, or the CDFs to 0.99.
    worst_maximum, best_minimum = (-np.log(np.sqrt(0.25 + total) - 0.5) for total in (0.01, 1.01))
    for wrap in (lambda f: f, lambda f: jax.jit(f, static_argnums=2)):
        assert wrap(extreme_var_bound)(risks, 0.99, True) == pytest.approx(worst_maximum, rel=1e-10)
        assert wrap(extreme_var_bound)(risks, 0.99, False) == pytest.approx(best_minimum, rel=1e-10)


def test_a_tail_finer_than_the_finest_grid_stops_with_a_warning(monkeypatch):
    monkeypatch.setattr("jaxrisk.measures.rearrangement._MOST_VALUES", 2**16)
    with pytest.warns(UserWarning, match="too few for this level"):
        best, worst = rk.tvar_bounds([rk.margins.Exponential(1.0)] * 3, 1 - 1e-8)
    assert 3 <= best <= worst  # the mean
    assert worst == pytest.approx(3 * (1 + np.log(1e8)), rel=1e-7)
