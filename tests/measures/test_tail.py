"""Measures of a single risk against closed forms and scipy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize, stats

import jaxrisk as rk
from jaxrisk import copulas, margins


def test_measures_differ_at_an_atom():
    data = margins.Empirical([0, 1, 2, 3, 4])
    found = [
        measure(data, 0.75) for measure in (rk.value_at_risk, rk.tvar, rk.cte, rk.median_of_tail)
    ]
    np.testing.assert_allclose(found, [3, 3.8, 4, 4])
    assert rk.cte(data, 0.9) == rk.tvar(data, 0.9) == 4


def test_levels_may_be_arrays_and_keep_their_digits():
    levels = np.array([[1e-12, 0.5], [0.99, 1 - 2.0**-40]])
    exact = -np.log1p(-levels) / 2
    np.testing.assert_allclose(rk.value_at_risk(margins.Exponential(2), levels), exact, rtol=1e-14)
    np.testing.assert_allclose(rk.tvar(margins.Exponential(2), levels), exact + 0.5, rtol=1e-14)


def test_a_reflected_gap_is_still_read_at_its_left_end():
    risk = -margins.Mixture([margins.Uniform(0, 1), margins.Uniform(2, 3)], [0.3, 0.7])
    assert rk.value_at_risk(risk, 0.7) == pytest.approx(-2)


def test_expectile_and_its_gradient():
    def exact(level, scale=1.0):
        def balance(e):
            return (2 * level - 1) * np.exp(-e) - (1 - level) * (e - 1)

        return scale * optimize.brentq(balance, 0, 50, xtol=1e-15)

    levels = [1e-4, 0.3, 0.5, 0.9, 1 - 1e-9]
    found = rk.expectile(margins.Exponential(1), levels)
    np.testing.assert_allclose(found, [exact(level) for level in levels], rtol=1e-9)
    slope = jax.grad(lambda scale, p: rk.expectile(margins.Exponential(1 / scale), p), (0, 1))
    assert slope(2.0, 0.9)[0] == pytest.approx(exact(0.9), rel=1e-9)
    assert slope(1.0, 0.5)[1] == pytest.approx(4 / np.e, rel=1e-9)
    assert rk.expectile(margins.Pareto(0.9, 1), 0.9) == np.inf
    assert rk.expectile(margins.Discrete([0, 1], [0.5, 0.5]), 0.8) == pytest.approx(0.8)


def test_distortions_with_closed_forms():
    value, (risk, wang) = jax.value_and_grad(rk.distortion_measure, (0, 1))(
        margins.Normal(1, 2), rk.Wang(0.5)
    )
    np.testing.assert_allclose([value, risk.mu, risk.sigma, wang.shift], [2, 1, 0.5, 2], rtol=1e-9)
    for power, exact in ((0.5, 2 / 0.5), (0.35, 2 / 0.05), (1 / 3, np.inf)):
        found = rk.distortion_measure(margins.Lomax(3, 2), rk.ProportionalHazards(power))
        assert found == pytest.approx(exact, rel=1e-8)
    coin = margins.Discrete([-1, 3], [0.75, 0.25])
    assert rk.distortion_measure(coin, rk.ProportionalHazards(0.5)) == pytest.approx(1)


def test_a_users_distortion_and_the_gradient_in_what_it_closes_over():
    def tvar(tail):
        return rk.distortion_measure(margins.Exponential(1), lambda s: jnp.minimum(s / tail, 1))

    np.testing.assert_allclose(jax.value_and_grad(tvar)(0.05), [1 - np.log(0.05), -20], rtol=1e-5)
    assert tvar(0.05) == pytest.approx(1 - np.log(0.05), rel=1e-9)


def test_distortion_and_expectile_of_a_sum():
    total = rk.Sum(rk.Joint(copulas.Independence(), [margins.Exponential(1)] * 2))
    exact = integrate.quad(lambda x: stats.gamma(2).sf(x) ** 0.5, 0, 200, epsabs=1e-12)[0]
    assert rk.distortion_measure(total, rk.ProportionalHazards(0.5)) == pytest.approx(
        exact, rel=1e-8
    )
    for level in (0.1, 0.99):
        exact = optimize.brentq(
            lambda e, p=level: (2 * p - 1) * (2 + e) * np.exp(-e) - (1 - p) * (e - 2), 0, 50
        )
        assert rk.expectile(total, level) == pytest.approx(exact, rel=1e-8)


def test_the_minimum_of_risks_without_a_mean_may_have_one():
    def tvar(beta, alpha):
        copula = copulas.Mixture([copulas.Independence(), copulas.Comonotone()], [1 - beta, beta])
        return rk.tvar(rk.Min(rk.Joint(copula, [margins.Pareto(alpha, 1)] * 2)), 0.99)

    assert tvar(0.0, 0.8) == pytest.approx(100 ** (1 / 1.6) * 1.6 / 0.6, rel=1e-9)
    assert tvar(0.0, 0.5) == tvar(0.1, 0.8) == np.inf


def test_covar_of_normals():
    joint = rk.Joint(copulas.Gaussian(0.6), [margins.Normal(1, 2), margins.Lomax(2, 1)])

    def both_above(z):
        def density(y):
            return stats.norm.pdf(y) * stats.norm.sf((z - 0.6 * y) / 0.8)

        return integrate.quad(density, stats.norm.ppf(0.95), 12, epsabs=1e-15)[0]

    z = optimize.brentq(lambda z: both_above(z) - 0.01 * 0.05, 0, 8, xtol=1e-13)
    value, slopes = jax.value_and_grad(rk.covar)(joint, 0.99, 0.95)
    np.testing.assert_allclose([value, slopes.margins[0].sigma], [1 + 2 * z, z], rtol=1e-9)


PAIR = rk.Joint(copulas.Independence(), [margins.Exponential(1)] * 2)
NORMAL = margins.Normal(0, 1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: rk.tvar(NORMAL, 99),
            r"tvar: level must lie in \(0, 1\), got 99.0; for 99% pass 0.99",
        ),
        (lambda: rk.value_at_risk(NORMAL, [0.5, np.nan]), "got nan"),
        (lambda: rk.value_at_risk(NORMAL, "high"), "level must be numeric, got 'high'"),
        (lambda: rk.value_at_risk(PAIR, 0.9), r"pass Sum\(joint\)"),
        (lambda: rk.tvar(np.ones((3, 2)), 0.9), "Scenarios"),
        (lambda: rk.tvar(jax.tree.map(lambda x: x - 2, NORMAL), 0.9), "Normal: sigma .* got -1.0"),
        (lambda: rk.allocate(rk.Max(PAIR), 0.9), "needs a Sum, got Max"),
        (lambda: rk.allocate(rk.Sum(PAIR), 0.9, "cte"), "got 'cte'"),
        (lambda: rk.estimate(NORMAL, rk.tvar, 0.9), "first argument is a measure"),
        (lambda: rk.north_south_var(PAIR, 0.6, 0.6), "p1 . p2 must be below 1, got 1.2"),
        (lambda: rk.distortion_measure(NORMAL, lambda s: 1 - s), r"got g\(0\) = 1"),
        (lambda: rk.Joint(copulas.Clayton(1), [NORMAL] * 3), "dimension 2 but 3 margins"),
        (lambda: rk.Joint(copulas.Clayton, [NORMAL] * 2), "copula must be a copula"),
        (lambda: rk.Joint(copulas.Clayton(1), [NORMAL, 3]), "margin 1 must be a risk"),
        (lambda: rk.Joint(copulas.Clayton(1), [NORMAL] * 2, ["A", "A"]), "2 different names"),
        (lambda: rk.Sum(PAIR, [1, 2, 3]), "need 2 weights, got 3"),
        (lambda: rk.Sum(PAIR, [0, 0]), "at least one weight"),
        (lambda: rk.QMC(10**9), "points must lie in"),
        (lambda: rk.QMC(key=3), "jax.random.key"),
        (lambda: NORMAL + NORMAL, "without a copula"),
        (lambda: rk.var_bounds([NORMAL] * 2, 0.9, "exact"), "method must be one of"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_an_undefined_figure_raises():
    capped = margins.Layer(margins.Exponential(1), 0, 1)
    with pytest.raises(rk.AccuracyError, match="covar"):  # nothing exceeds the VaR of the second
        rk.covar(rk.Joint(copulas.Independence(), [NORMAL, capped]), 0.9, 0.9)


@pytest.mark.parametrize(
    ("atom", "exact"),
    [(0, [0, 0, 1.2, 1.6, 1.98]), (1.4, [1.2, 1.4, 1.4, 1.6, 1.98]), (3, [1.2, 2, 3, 3, 3])],
)
def test_an_atom_below_inside_and_above_a_continuous_risk(atom, exact):
    risk = margins.Mixture([margins.Uniform(1, 2), margins.Discrete([atom], [1])], [0.5, 0.5])
    np.testing.assert_allclose(rk.value_at_risk(risk, [0.1, 0.5, 0.6, 0.8, 0.99]), exact)
