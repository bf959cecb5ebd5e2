"""The sampling engine against sums with known laws."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

import jaxrisk as rk
from jaxrisk import copulas, margins
from jaxrisk.measures.tail import var_and_tvar
from jaxrisk.numerics.sobol import scramble_seeds, sobol_chunk

RHO = np.array([[1, 0.5, -0.2], [0.5, 1, 0.3], [-0.2, 0.3, 1]])
SIGMAS, WEIGHTS = np.array([1.0, 2.0, 0.5]), np.array([1.0, -0.6, 2.0])
DEVIATION = np.sqrt((SIGMAS * WEIGHTS) @ RHO @ (SIGMAS * WEIGHTS))


def normals(rho=RHO, sigmas=SIGMAS, weights=WEIGHTS):
    joint = rk.Joint(copulas.Gaussian(rho), [margins.Normal(0, s) for s in sigmas], list("ABC"))
    return rk.Sum(joint, weights)


def lomax(count, alpha, method=None):
    copula = copulas.Rotated(copulas.Clayton(1 / alpha, dim=count), 180)
    return rk.Sum(rk.Joint(copula, [margins.Lomax(alpha, 1)] * count), method=method)


def lomax_tvar(count, alpha, level):
    var = stats.betaprime(count, alpha).ppf(level)
    return count / (alpha - 1) * stats.betaprime(count + 1, alpha - 1).sf(var) / (1 - level)


def test_sobol_points_fill_every_cell_once():
    seeds = scramble_seeds(jax.random.key(1), 5)
    points = np.concatenate([sobol_chunk(seeds, index, 64, 256).p for index in range(4)])
    assert all(len(set((column * 256).astype(int))) == 256 for column in points.T)
    assert len({tuple(cell) for cell in (points[:, :2] * 16).astype(int)}) == 256


@pytest.mark.parametrize("level", [0.01, 0.99, 0.9999])
def test_normal_sum_with_shares_and_gradients(level):
    z, sizes = stats.norm.ppf(level), SIGMAS * WEIGHTS
    shares, tail_mean = sizes * (RHO @ sizes) / DEVIATION, stats.norm.pdf(z) / (1 - level)
    assert rk.value_at_risk(normals(), level) == pytest.approx(DEVIATION * z, rel=1e-3)
    if level > 0.5:
        found = rk.allocate(normals(), level)
        np.testing.assert_allclose(found, shares * tail_mean, atol=1e-3 * DEVIATION * tail_mean)
    slopes = rk.sensitivities(rk.value_at_risk, normals(), level)
    exact = {
        "copula.rho[A,B]": z * sizes[0] * sizes[1] / DEVIATION,
        "copula.rho[A,C]": z * sizes[0] * sizes[2] / DEVIATION,
        "B.sigma": z * shares[1] / SIGMAS[1],
        "C.weight": z * shares[2] / WEIGHTS[2],
        "C.mu": WEIGHTS[2],
    }
    assert {name: slopes[name] for name in exact} == pytest.approx(exact, rel=3e-3)


@pytest.mark.slow
def test_a_sampled_sum_is_a_whole_risk():
    x, law = np.array([-8.0, -1.0, 0.5, 9.0]), stats.norm(0, DEVIATION)
    np.testing.assert_allclose(normals().sf(x), law.sf(x), rtol=1e-3)
    np.testing.assert_allclose(normals().pdf(x), law.pdf(x), rtol=5e-3)
    assert rk.distortion_measure(normals(), rk.Wang(1.5)) == pytest.approx(
        1.5 * DEVIATION, rel=2e-3
    )


@pytest.mark.slow
def test_hessian_of_tvar_in_the_weights():
    def exact(weights):
        sizes = SIGMAS * weights
        return jnp.sqrt(sizes @ RHO @ sizes) * norm.pdf(norm.ppf(0.99)) / 0.01

    found = jax.hessian(lambda weights: rk.tvar(normals(weights=weights), 0.99))(WEIGHTS)
    np.testing.assert_allclose(found, jax.hessian(exact)(WEIGHTS), atol=0.03)


@pytest.mark.parametrize("alpha", [0.9, 1.1, 2.5])
@pytest.mark.parametrize("level", [0.99, 0.9999])
def test_heavy_tails_in_a_stack_of_margins(alpha, level):
    total = lomax(20, alpha, rk.QMC(2**14))
    exact = lomax_tvar(20, alpha, level) if alpha > 1 else np.inf
    assert rk.tvar(total, level) == pytest.approx(exact, rel=3e-3)
    assert total.joint.margins[-1].alpha == alpha


@pytest.mark.slow
def test_stated_error_covers_the_truth():
    exact, covered = lomax_tvar(3, 1.5, 0.99), 0
    for seed in range(30):
        value, error = rk.estimate(
            rk.tvar, lomax(3, 1.5, rk.QMC(2**10, jax.random.key(seed))), 0.99
        )
        assert error < 0.02 * exact
        covered += abs(value - exact) <= 1.96 * error
    assert covered >= 25


def test_discrete_risks_and_the_gradients_that_paths_cannot_see():
    """Three defaults under a Clayton copula, whose outcomes can be enumerated."""

    def ours(theta, chance):
        risks = [margins.Discrete([0, size], [1 - chance, chance]) for size in (1.0, 2.0, 4.0)]
        return rk.tvar(rk.Sum(rk.Joint(copulas.Clayton(theta, dim=3), risks)), 0.9)

    def exact(theta, chance):
        none = [(k * (1 - chance) ** -theta - k + 1) ** (-1 / theta) for k in range(4)]
        mass = [none[3], none[2] - none[3], none[1] - 2 * none[2] + none[3]]
        mass.append(1 - 3 * none[1] + 3 * none[2] - none[3])
        outcomes = list(itertools.product((0, 1), repeat=3))
        excess = sum(mass[sum(o)] * max(np.dot(o, (1, 2, 4)) - 5, 0) for o in outcomes)
        return 5 + excess / 0.1  # VaR is 5 for these parameters

    found, truth = (jax.value_and_grad(f, (0, 1))(2.0, 0.2) for f in (ours, exact))
    assert found[0] == pytest.approx(float(truth[0]), rel=1e-3)
    np.testing.assert_allclose(found[1], truth[1], rtol=0.03)


def test_extremes_exactly_and_by_sampling():
    risks = [margins.Exponential(rate) for rate in (1, 2, 3)]
    joint = rk.Joint(copulas.Independence(dim=3), risks)
    for method, accuracy in ((None, 1e-9), (rk.QMC(), 3e-3)):
        assert rk.tvar(rk.Min(joint, method), 0.99) == pytest.approx(
            (np.log(100) + 1) / 6, rel=accuracy
        )
        x = float(rk.value_at_risk(rk.Max(joint, method), 0.99))
        assert 1 - np.prod(-np.expm1(-x * np.arange(1, 4))) == pytest.approx(0.01, rel=accuracy)


def test_gradient_of_a_sampled_minimum():
    """Moving all the risks moves their minimum as far."""
    with pytest.warns(rk.AccuracyWarning, match="sensitivities is rough: .* in A.sigma"):
        slopes = rk.sensitivities(rk.value_at_risk, rk.Min(normals().joint, rk.QMC(2**12)), 0.99)
    assert sum(slopes[f"{name}.mu"] for name in "ABC") == pytest.approx(1, rel=1e-6)
    assert slopes["copula.rho[A,C]"] > 0


def test_joint_law_and_stress_samples():
    joint, covariance = normals().joint, RHO * np.outer(SIGMAS, SIGMAS)
    law, x = stats.multivariate_normal(cov=covariance), np.array([0.3, -1.0, 0.2])
    assert joint.logpdf(x) == pytest.approx(law.logpdf(x), rel=1e-10)
    assert joint.cdf(x) == pytest.approx(law.cdf(x), rel=1e-3)
    assert joint.sf([np.inf, 0, 0]) == 0
    draws = np.asarray(joint.sample(jax.random.key(0), 20_000, given={"B": 5.0}))
    assert (draws[:, 1] == 5).all()
    np.testing.assert_allclose(draws.mean(0), covariance[1] / 4 * 5, atol=0.03)
    with pytest.raises(ValueError, match="no risk 'D'"):
        joint.sample(jax.random.key(0), 1, given={"D": 1.0})


def test_an_estimate_of_several_figures_from_a_chosen_number_of_scrambles():
    joint = rk.Joint(copulas.Gaussian(0.4, dim=3), [margins.Normal(0, 1)] * 3)
    total, z = rk.Sum(joint, method=rk.QMC(2048)), stats.norm.ppf(0.99)
    value, error = rk.estimate(var_and_tvar, total, 0.99, scrambles=6)
    exact = np.sqrt(5.4) * np.array([z, stats.norm.pdf(z) / 0.01])
    assert (np.abs(np.array(value) - exact) < 4 * np.array(error)).all()
    assert (np.array(error) < 0.01 * exact).all()
    with pytest.raises(ValueError, match="scrambles"):
        rk.estimate(rk.tvar, total, 0.99, scrambles=1)


@pytest.mark.slow
def test_rare_defaults_against_exact_convolution():
    random = np.random.default_rng(0)
    sizes, chances = random.integers(1, 20, 30), random.uniform(0.002, 0.02, 30)

    def law(skipped=None):
        masses = np.eye(sizes.sum() + 1)[0]
        for i in set(range(30)) - {skipped}:
            masses = (1 - chances[i]) * masses + chances[i] * np.roll(masses, sizes[i])
        return masses

    in_tail = np.clip((law().cumsum() - 0.99) / np.maximum(law(), 1e-300), 0, 1)
    in_tail[in_tail.argmax() :] = 1
    shares = [sizes[i] * chances[i] * np.roll(law(i), sizes[i]) @ in_tail / 0.01 for i in range(30)]
    risks = [margins.Discrete([0, s], [1 - p, p]) for s, p in zip(sizes, chances, strict=True)]
    found = rk.allocate(
        rk.Sum(rk.Joint(copulas.Independence(dim=30), risks), method=rk.QMC(2**17)), 0.99
    )
    assert found.sum() == pytest.approx(sum(shares), rel=2e-3)
    np.testing.assert_allclose(found, shares, rtol=0.03)
