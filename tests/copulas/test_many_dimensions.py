"""The families that exist beyond pairs."""

import functools

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from jaxrisk import copulas
from jaxrisk.numerics.execution.policy import Program
from jaxrisk.numerics.probability import Prob
from tests.copulas import oracles
from tests.copulas.examples import clayton_formula

ARCHIMEDEAN = {
    "Clayton": (oracles.clayton, [2.0, 0.0, 1e-6, 40.0]),
    "Gumbel": (oracles.gumbel, [2.0, 1.0, 1.000001, 20.0]),
    "Frank": (oracles.frank, [5.0, 0.0, 1e-6, 80.0]),
    "Joe": (oracles.joe, [2.0, 1.0, 1.000001, 15.0]),
}
POINTS = np.array(
    [
        [0.3, 0.6, 0.45, 0.8],
        [1e-9, 2e-9, 1.5e-9, 3e-9],
        [1 - 1e-9, 1 - 2e-9, 1 - 1.5e-9, 1 - 3e-9],
        [0.6, 0.7, 0.5, 1 - 1e-9],
    ]
)
MATRIX = np.array([[1, 0.5, -0.3], [0.5, 1, 0.2], [-0.3, 0.2, 1]])
KEY = jax.random.key(2)


def over_thetas(name, function):
    family, thetas = getattr(copulas, name), np.array(ARCHIMEDEAN[name][1])
    return Program(jax.vmap(lambda theta: function(family(theta, dim=4))))(thetas)


def references(name, function):
    """`function(cdf, point)` in mpmath, for each theta and point."""
    cdf, thetas = ARCHIMEDEAN[name]
    with mp.workdps(350):
        points = [[mp.mpf(x) for x in point] for point in POINTS]
        cdfs = [functools.partial(cdf, theta=mp.mpf(theta)) for theta in thetas]
        return np.array([[function(at, point) for point in points] for at in cdfs], float)


@pytest.mark.parametrize("name", ARCHIMEDEAN)
def test_archimedean_density_and_rosenblatt_transform(name):
    def ours(copula):
        levels = copula._rosenblatt(Prob.of(POINTS))
        return copula.logpdf(POINTS), levels.take(3), copula._inverse_rosenblatt(levels)

    def truth(cdf, u):
        level = oracles.partial(cdf, u, [0, 1, 2]) / oracles.partial(cdf, [*u[:3], 1], [0, 1, 2])
        return mp.log(oracles.partial(cdf, u, [0, 1, 2, 3])), level, 1 - level

    logpdf, last, back = over_thetas(name, ours)
    expected = references(name, truth)
    assert_allclose(logpdf, expected[..., 0], rtol=1e-10, atol=1e-10)
    assert_allclose(np.stack(last, -1), expected[..., 1:], rtol=1e-9)
    assert_allclose(back.p / POINTS, 1, rtol=1e-8)
    assert_allclose(back.q / (1 - POINTS), 1, rtol=1e-8)


@pytest.mark.parametrize("name", ARCHIMEDEAN)
def test_archimedean_density_has_the_right_slope_also_at_independence(name):
    cdf, thetas = ARCHIMEDEAN[name]
    slopes = over_thetas(name, lambda c: jax.grad(lambda c: c.logpdf(POINTS[0]))(c).theta)
    with mp.workdps(200):
        u, step = [mp.mpf(x) for x in POINTS[0]], mp.mpf("1e-20")

        def logpdf(theta):
            return mp.log(oracles.partial(functools.partial(cdf, theta=theta), u, range(4)))

        expected = [(logpdf(theta + step) - logpdf(mp.mpf(theta))) / step for theta in thetas]
    assert_allclose(slopes, np.array(expected, float), rtol=1e-8)


@pytest.mark.parametrize("name", ARCHIMEDEAN)
def test_archimedean_orthants_and_their_complements(name):
    def ours(copula):
        sides = [copula._orthant(Prob.of(POINTS), above) for above in (False, True)]
        return jnp.stack([*sides[0], *sides[1]], -1)

    def truth(cdf, u):
        below, above = cdf(u), oracles.survival(cdf, u)
        return below, 1 - below, above, 1 - above

    family, thetas = getattr(copulas, name), ARCHIMEDEAN[name][1]
    compiled = Program(ours)
    values = [compiled(family(theta, dim=4)) for theta in thetas]
    assert_allclose(values, references(name, truth), rtol=1e-9)


def test_upper_orthant_of_a_hundred_coordinates_and_its_slope():
    def survival(theta):
        terms = (
            mp.binomial(100, k) * (-1) ** k * oracles.joe([0.9] * k, theta) for k in range(1, 101)
        )
        return 1 + mp.fsum(terms)

    with mp.workdps(80):
        theta, step = mp.mpf(2), mp.mpf("1e-20")
        expected = survival(theta), (survival(theta + step) - survival(theta)) / step
    ours = jax.value_and_grad(lambda t: copulas.Joe(t, dim=100).sf(np.full(100, 0.9)))(2.0)
    assert_allclose(ours, np.array(expected, float), rtol=1e-8)


def elliptical_law(matrix, df):
    if df is None:
        return stats.norm(), stats.multivariate_normal(cov=matrix)
    return stats.t(df), stats.multivariate_t(shape=matrix, df=df)


def elliptical(rho, df, **options):
    return copulas.Gaussian(rho, **options) if df is None else copulas.StudentT(rho, df, **options)


@pytest.mark.parametrize(
    ("rho", "df", "dim"), [(MATRIX, None, 3), (MATRIX, 4.5, 3), (-0.2, 3.0, 4)]
)
def test_elliptical_density_and_rosenblatt_transform(rho, df, dim):
    points, matrix = POINTS[:, -dim:], np.where(np.eye(dim), 1, rho)

    @Program
    def ours(copula):
        levels = copula._rosenblatt(Prob.of(points))
        leading = copula._leading_logpdfs(Prob.of(points))
        return copula.logpdf(points), leading, levels.p, copula._inverse_rosenblatt(levels)

    logpdf, leading, levels, back = ours(elliptical(rho, df, dim=dim))
    margin, law = elliptical_law(matrix, df)
    x = np.where(points < 0.5, margin.ppf(points), margin.isf(1 - points))
    assert_allclose(logpdf, law.logpdf(x) - margin.logpdf(x).sum(-1), rtol=1e-9)
    assert_allclose(leading[:, -1], logpdf, rtol=1e-10)
    mass = integrate.quad(lambda last: law.pdf([*x[0, :-1], last]), -np.inf, x[0, -1])[0]
    assert_allclose(levels[0, -1], mass / elliptical_law(matrix[:-1, :-1], df)[1].pdf(x[0, :-1]))
    assert_allclose(back.p, points, rtol=1e-9)
    assert_allclose(back.q, 1 - points, rtol=1e-9)


@pytest.mark.parametrize("df", [None, 4.5])
def test_elliptical_orthants(df):
    """At the centre every elliptical law has 1/8 + (sum of arcsin rho) / (4 pi)."""
    centre, pair = [0.5] * 3, [1e-9, 3e-9]
    expected = 1 / 8 + np.arcsin([0.5, -0.3, 0.2]).sum() / (4 * np.pi)
    values = elliptical(MATRIX, df).cdf([centre, [*pair, 1.0]])
    assert values[0] == pytest.approx(expected, rel=2e-5)
    assert values[1] == pytest.approx(
        np.exp(oracles.elliptical(pair, [0.5, df][: 1 + bool(df)])[0][0]), rel=1e-4
    )
    for rho, tolerance in ((0.7, 1e-9), (0.0, 1e-4), (-0.3, 1e-3)):
        values = elliptical(rho, df, dim=3).cdf([centre, [*pair, 1.0]])
        truth = np.exp(oracles.elliptical(pair, [rho, df][: 1 + bool(df)])[0][0])
        assert_allclose(values, [1 / 8 + 3 * np.arcsin(rho) / (4 * np.pi), truth], rtol=tolerance)


def test_a_matrix_has_a_symmetric_gradient_and_matrices_of_concordance():
    gradient = jax.grad(lambda copula: copula.logpdf(POINTS[0, :3]))(copulas.Gaussian(MATRIX)).rho
    inverse = np.linalg.inv(MATRIX)
    white = inverse @ stats.norm.ppf(POINTS[0, :3])
    assert_allclose(gradient, (np.outer(white, white) - inverse) / 2 * (1 - np.eye(3)), atol=1e-13)
    assert_allclose(copulas.StudentT(MATRIX, 4).kendall_tau(), 2 / np.pi * np.arcsin(MATRIX))
    assert_allclose(copulas.Gaussian(MATRIX).tail_dependence()[0], np.eye(3))
    diluted = copulas.Mixture([copulas.Gaussian(MATRIX), copulas.Independence(dim=3)], [0.5, 0.5])
    expected = np.arcsin(MATRIX) / (2 * np.pi) + np.arcsin(MATRIX / 2) / np.pi
    assert_allclose(diluted.kendall_tau(), np.where(np.eye(3), 1, expected), rtol=1e-8)


def test_nearest_correlation_matches_highams_example():
    nearest = copulas.nearest_correlation([[1, 1, 0], [1, 1, 1], [0, 1, 1]])
    assert_allclose(nearest[0], [1, 0.7607, 0.1573], atol=5e-5)
    assert copulas.Gaussian(nearest).dim == 3
    assert_allclose(copulas.nearest_correlation(MATRIX), MATRIX, atol=1e-14)


def three_way_mixture(theta):
    parts = [copulas.Clayton(theta, dim=3), copulas.Gaussian(MATRIX)]
    return copulas.Mixture(parts, [theta / 5, 1 - theta / 5])


# Each maps a parameter to a copula; the first two coordinates have a CDF checked elsewhere.
DRAWN = {
    "Independence": lambda t: copulas.Independence(dim=3),
    "Comonotone": lambda t: copulas.Comonotone(dim=3),
    "Clayton": lambda t: copulas.Clayton(t, dim=3),
    "Gumbel": lambda t: copulas.Rotated(copulas.Gumbel(t, dim=3), 180),
    "Frank": lambda t: copulas.Frank(t, dim=3),
    "Joe": lambda t: copulas.Joe(t, dim=3),
    "Gaussian": lambda t: copulas.Gaussian(t / 5, dim=3),
    "StudentT": lambda t: copulas.StudentT(
        jnp.array(MATRIX.tolist()) * (t / 2) ** (1 - jnp.eye(3)), 4.5
    ),
    "Mixture": three_way_mixture,
    "Custom": lambda t: copulas.Custom(clayton_formula, t, dim=3),
}


@pytest.mark.parametrize("name", DRAWN)
def test_draws_from_normals_carry_the_law_and_its_derivative(name):
    """12 E[(U - 1/2) (V - 1/2)] is Spearman's rho, which the pair's CDF gives too."""
    build = DRAWN[name]
    size = 2**11 if name == "Custom" else 2**15
    z = stats.norm.ppf(stats.qmc.Sobol(build(2.0)._latent_dim, seed=1).random(size))
    nodes, weights = np.polynomial.legendre.leggauss(40)
    grid = np.stack(np.meshgrid(nodes, nodes), -1) / 2 + 0.5

    def rhos(theta):
        u, log_weight = build(theta)._from_normals(z)
        drawn = 12 * jnp.mean(jnp.exp(log_weight) * (u.p[:, 0] - 0.5) * (u.p[:, 1] - 0.5))
        exact = 3 * weights @ build(theta)._select((0, 1)).cdf(grid) @ weights - 3
        return jnp.stack([drawn, exact]), (u, log_weight)

    values, slopes, (u, log_weight) = Program(lambda t: jax.jvp(rhos, (t,), (1.0,), has_aux=True))(
        2.0
    )
    assert (log_weight == 0).all()
    values, slopes = np.asarray(values), np.asarray(slopes)
    assert_allclose(u.p + u.q, 1, rtol=1e-12)
    assert min(stats.kstest(column, "uniform").pvalue for column in np.asarray(u.p).T) > 0.01
    assert values[0] == pytest.approx(values[1], abs=0.005)
    assert slopes[0] == pytest.approx(slopes[1], abs=0.005)


@pytest.mark.parametrize("name", ["Clayton", "Gumbel", "StudentT", "Mixture", "Custom"])
def test_conditional_draws_follow_the_density(name):
    copula, ticks = DRAWN[name](2.0), (np.arange(2000) + 0.5) / 2000
    line = np.stack(np.broadcast_arrays(0.3, ticks, 0.9), -1)

    @Program
    def ours(copula):
        given = Prob.of(jnp.array([0.9, 0.3]))
        return copula._sample_given(KEY, 2000, (2, 0), given).p, copula.pdf(line)

    draws, density = map(np.asarray, ours(copula))
    assert (draws[:, [0, 2]] == [0.3, 0.9]).all()
    levels = np.interp(draws[:, 1], ticks, density.cumsum() / density.sum())
    assert stats.kstest(levels, "uniform").pvalue > 1e-3


def test_rosenblatt_transform_of_a_mixture():
    copula = three_way_mixture(2.0)
    levels = np.asarray(copula.rosenblatt(draws := copula.sample(KEY, 1500)))
    assert min(stats.kstest(column, "uniform").pvalue for column in levels.T) > 1e-3
    assert np.abs(np.corrcoef(levels.T) - np.eye(3)).max() < 0.08
    assert_allclose(copula.inverse_rosenblatt(levels[:20]), draws[:20], rtol=1e-9)


def test_orthants_of_the_limit_copulas_and_of_a_custom_one():
    u = POINTS[0]
    assert copulas.Independence(dim=4).sf(u) == pytest.approx(np.prod(1 - u))
    assert_allclose([(c := copulas.Comonotone(dim=4)).cdf(u), c.sf(u)], [0.3, 0.2])
    expected = float(oracles.survival(functools.partial(oracles.clayton, theta=2), u))
    assert copulas.Custom(clayton_formula, 2.0, dim=4).sf(u) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("name", [*ARCHIMEDEAN, "Gaussian"])
def test_a_thousand_coordinates_cost_no_more_code_and_stay_finite(name):
    def ours(theta, dim):
        copula = getattr(copulas, name)(theta, dim=dim)
        draws = copula._sample(KEY, 8)
        return copula._logpdf(draws), draws

    theta = 0.9 if name == "Gaussian" else 200.0
    small, large = (jax.jit(ours, static_argnums=1).lower(theta, dim) for dim in (10, 1000))
    assert large.as_text().count("\n") <= small.as_text().count("\n") + 10
    logpdf, draws = large.compile()(theta)
    assert np.isfinite(logpdf).all() and (logpdf > 500).all()
    assert (draws.p > 0).all() and (draws.q > 0).all()


@pytest.mark.parametrize("name", ["Clayton", "Gumbel", "Frank", "Joe", "StudentT"])
def test_float32_gives_the_same_density_draws_and_transform(name):
    z = np.random.default_rng(0).normal(size=(5, DRAWN[name](2.0)._latent_dim))

    def results(theta):
        copula, u = DRAWN[name](theta), POINTS[0, :3]
        return (
            copula.logpdf(u),
            copula.inverse_rosenblatt(u),
            copula._from_normals(jnp.array(z))[0].p,
        )

    with jax.enable_x64(False):
        single = Program(results)(2.0)
    for ours, double in zip(single, Program(results)(2.0), strict=True):
        assert ours.dtype == np.float32
        assert_allclose(ours, double, rtol=1e-4, atol=1e-5)


def test_equal_coordinates_reveal_the_comonotone_part_of_a_mixture():
    copula = copulas.Mixture([copulas.Comonotone(dim=3), copulas.Independence(dim=3)], [0.4, 0.6])
    levels = np.array([[0.5, 0.5, 0.9], [0.5, 0.15, 0.9]])
    expected = [[0.5, 0.5, 0.5], [0.5, 0.25, 0.9]]
    assert_allclose(copula.inverse_rosenblatt(levels), expected, rtol=1e-9)


@pytest.mark.parametrize(("method", "dim"), [("logpdf", 3), ("sf", 11)])
def test_second_derivatives_through_the_loops_over_coordinates(method, dim):
    def truth(theta):
        cdf = functools.partial(oracles.joe, theta=theta)
        if method == "logpdf":
            return mp.log(oracles.partial(cdf, [mp.mpf(0.7)] * dim, range(dim)))
        return mp.fsum(
            mp.binomial(dim, k) * (-1) ** k * cdf([mp.mpf(0.7)] * k) for k in range(1, dim + 1)
        )

    with mp.workdps(130):
        step = mp.mpf("1e-15")
        expected = (truth(2 + step) - 2 * truth(mp.mpf(2)) + truth(2 - step)) / step**2
    ours = jax.hessian(lambda theta: getattr(copulas.Joe(theta, dim=dim), method)([0.7] * dim))
    assert Program(ours)(2.0) == pytest.approx(float(expected), rel=1e-7)


def test_second_derivative_of_the_separated_orthant():
    """At the centre the CDF is 1/8 + 3 arcsin(rho) / (4 pi)."""

    def cdf(rho):
        return copulas.Gaussian(jnp.where(jnp.eye(3) > 0, 1, rho)).cdf([0.5] * 3)

    expected = 3 / (4 * np.pi) * 0.4 / 0.84**1.5
    assert Program(jax.hessian(cdf))(0.4) == pytest.approx(expected, rel=2e-3)
