"""Kendall's tau, Spearman's rho, tail dependence and `from_tau`."""

import jax
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from jaxrisk import copulas
from tests.copulas import oracles
from tests.copulas.examples import EXAMPLES, clayton_formula


def debye(order, x):
    return order / x**order * integrate.quad(lambda t: t**order / np.expm1(t), 0, x)[0]


def pickands_tau(cdf, theta):
    def integrand(t):
        pickands = lambda t: -mp.log(cdf([mp.exp(-t), mp.exp(t - 1)], theta))  # noqa: E731
        return t * (1 - t) * mp.diff(pickands, t, 2) / pickands(t)

    return 2 * float(mp.quad(integrand, [1e-12, 0.5]))


@pytest.mark.parametrize("theta", [0.5, 1.99, -2.01, 30.0])
def test_frank_follows_the_debye_functions(theta):
    copula, first, second = copulas.Frank(theta), debye(1, theta), debye(2, theta)
    assert copula.kendall_tau() == pytest.approx(1 - 4 / theta * (1 - first), rel=1e-10)
    assert copula.spearman_rho() == pytest.approx(1 - 12 / theta * (first - second), rel=1e-10)


def bb7_tau(theta, delta):
    """Schepsmeier's formula in beta functions, for theta < 2."""
    ratio = 4 / (theta**2 * delta) * float(mp.beta(delta + 2, 2 / theta - 1))
    return 1 - 2 / (delta * (2 - theta)) + ratio


def test_tau_where_it_is_an_integral():
    log = np.log
    expected = [
        (copulas.Joe(2), 2 - np.pi**2 / 6),
        (copulas.Joe(40), 1 + 2 / -38 * float(mp.digamma(2) - mp.digamma(1.05))),
        (copulas.AMH(0.6), 1 - 2 * (0.6 + 0.16 * log(0.4)) / (3 * 0.36)),
        (copulas.AMH(-1), (5 - 8 * log(2)) / 3),
        (copulas.BB7(1.7, 0.8), bb7_tau(1.7, 0.8)),
        (copulas.Galambos(1.3), pickands_tau(oracles.galambos, 1.3)),
        (copulas.HuslerReiss(1.5), pickands_tau(oracles.husler_reiss, 1.5)),
        (copulas.Custom(clayton_formula, 3.0), 0.6),
    ]
    for copula, tau in expected:
        assert copula.kendall_tau() == pytest.approx(tau, rel=1e-9), copula


def test_spearman_rho_where_it_is_an_integral():
    expected = [
        (copulas.Clayton(1), 4 * np.pi**2 - 39),
        (copulas.Clayton(-0.5), -7 / 15),
        (copulas.Clayton(-1), -1),
        (copulas.Gumbel(1), 0),
        (
            copulas.Gumbel(2),
            12 * integrate.quad(lambda t: (1 + np.hypot(t, 1 - t)) ** -2, 0, 1)[0] - 3,
        ),
        *(
            (copulas.Plackett(t), (t + 1) / (t - 1) - 2 * t * np.log(t) / (t - 1) ** 2)
            for t in (6, 1e5)
        ),
        (copulas.Rotated(copulas.Gaussian(0.6), 90), -6 / np.pi * np.arcsin(0.3)),
    ]
    for copula, rho in expected:
        assert copula.spearman_rho() == pytest.approx(rho, rel=1e-9, abs=1e-12), copula


def test_concordance_of_mixtures():
    """Frechet's family, as in Nelsen's Example 5.3, and a mixture whose tau is quadratic."""
    parts = [copulas.Comonotone(), copulas.Independence(), copulas.Countermonotone()]
    frechet = copulas.Mixture(parts, [0.5, 0.3, 0.2])
    assert frechet.kendall_tau() == pytest.approx(0.3 * 2.7 / 3, rel=1e-9)
    assert frechet.spearman_rho() == pytest.approx(0.3, rel=1e-12)
    assert_allclose(frechet.tail_dependence(), [0.5, 0.5])
    # Against independence, the concordance function is a third of Spearman's rho.
    diluted = copulas.Mixture([copulas.WorstCase(0.6), copulas.Independence()], [0.5, 0.5])
    assert diluted.kendall_tau() == pytest.approx(0.68 / 4 + 0.872 / 6, rel=1e-9)


@pytest.mark.parametrize("name", [name for name in EXAMPLES if EXAMPLES[name].cdf])
def test_tail_dependence_is_the_limit_of_the_cdf(name):
    entry = EXAMPLES[name]
    with mp.workdps(700):
        params, size = [mp.mpf(x) for x in entry.settings[0]], mp.mpf("1e-300")
        lower = entry.cdf([size, size], *params) / size
        upper = (entry.cdf([1 - size, 1 - size], *params) - 1 + 2 * size) / size
    ours = entry.build(*entry.settings[0]).tail_dependence()
    assert_allclose(ours, [float(lower), float(upper)], atol=1e-6 if name == "Custom" else 1e-12)


def test_a_quarter_turn_of_student_t_has_the_tails_of_the_opposite_correlation():
    expected = 2 * stats.t.sf(np.sqrt(5.5 * 1.6 / 0.4), 5.5)
    assert_allclose(copulas.Rotated(copulas.StudentT(0.6, 4.5), 90).tail_dependence(), expected)
    assert_allclose(copulas.StudentT(-0.6, 4.5).tail_dependence(), expected)
    assert_allclose(copulas.Gaussian(0.9).tail_dependence(), 0)


@pytest.mark.parametrize(
    ("family", "tau", "others"),
    [
        (copulas.Clayton, -0.4, {}),
        (copulas.Gumbel, 0.5, {"dim": 3}),
        (copulas.Frank, -0.97, {}),
        (copulas.Frank, 0.0, {}),
        (copulas.Joe, 0.9, {}),
        (copulas.Joe, 0.0, {}),
        (copulas.AMH, 0.3, {}),
        (copulas.BB1, 0.6, {"delta": 2}),
        (copulas.BB1, 0.6, {"theta": 1}),
        (copulas.BB7, 0.6, {"delta": 1}),
        (copulas.StudentT, 0.4, {"df": 4}),
        (copulas.Gaussian, 0.4, {"dim": 5}),
        (copulas.FGM, -0.2, {}),
        (copulas.KumaraswamyI, 0.1, {"a": 0.9, "b": 0.8}),
        (copulas.KumaraswamyII, 0.1, {}),
        (copulas.Plackett, -0.7, {}),
        (copulas.Galambos, 0.05, {}),
        (copulas.HuslerReiss, 0.8, {}),
        (copulas.WorstCase, 0.5, {}),
        (copulas.Rotated, -0.5, {"copula": copulas.Clayton, "degrees": 270}),
    ],
)
def test_from_tau_inverts_kendall_tau(family, tau, others):
    copula = family.from_tau(tau, **others)
    assert copula.kendall_tau() == pytest.approx(tau, abs=1e-10)
    assert copula.dim == others.get("dim", 2)


def test_from_tau_is_differentiable():
    assert jax.grad(lambda tau: copulas.Frank.from_tau(tau).theta)(0.0) == pytest.approx(9)
    assert jax.grad(lambda tau: copulas.Clayton.from_tau(tau).theta)(0.5) == pytest.approx(8)
