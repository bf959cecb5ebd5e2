import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jaxopt import Bisection
from scipy import stats

import jaxrisk as rk
from jaxrisk import copulas, margins

Z = stats.norm.ppf(0.995)


def test_targets_in_very_different_units():
    def misses(p):
        risk = margins.LogNormal(p["mu"], p["sigma"])
        return {"rare": rk.value_at_risk(risk, 0.995) - 5e9, "chance": risk.sf(2e8) - 0.5}

    result = rk.calibrate(misses, {"mu": 18, "sigma": 0.5})
    assert result.converged and abs(result.residuals["chance"]) < 1e-10
    assert result.params["mu"] == pytest.approx(np.log(2e8), rel=1e-10)
    assert result.params["sigma"] == pytest.approx(np.log(25) / Z, rel=1e-9)


@pytest.mark.parametrize("optimizer", [None, optax.adam(0.05), optax.lbfgs()])
def test_a_model_as_the_parameters(optimizer):
    result = rk.calibrate(
        lambda c: c.tail_dependence()[1] - 0.6, copulas.Gumbel(1.2), None, optimizer
    )
    assert result.converged and result.params.theta == pytest.approx(1 / np.log2(1.4))


@pytest.mark.parametrize("optimizer", [None, optax.adam(0.05)])
def test_an_unreachable_target_is_reported_with_the_closest_value(optimizer):
    result = rk.calibrate(lambda t: copulas.Clayton(t).kendall_tau() - 0.9, 0.7, (0, 3), optimizer)
    assert not result.converged and result.params == 3
    assert result.residuals == pytest.approx(-0.3) and "residual 0 is -0.3" in result.message


def test_a_model_stays_in_its_range():
    result = rk.calibrate(lambda copula: copula.kendall_tau() - 0.5, copulas.FGM(0.0))
    assert not result.converged and result.params.theta == 1


def test_too_many_targets_give_least_squares_within_bounds():
    design, targets = np.array([[1.0, 0], [0, 30], [1, 1]]), np.array([1.0, 2, 9])
    result = rk.calibrate(lambda p: design @ p - targets, jnp.zeros(2))
    np.testing.assert_allclose(result.params, np.linalg.lstsq(design, targets)[0], rtol=1e-6)
    bounded = rk.calibrate(lambda p: design @ p - targets, jnp.zeros(2), (None, [2.0, 5.0]))
    np.testing.assert_allclose(bounded.params, [2, (60 + 7) / 901], rtol=1e-6)
    assert not result.converged and not bounded.converged


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((jnp.log, -1.0), "finite at the start"),
        ((jnp.log, 1.0, (2, 1)), "low <= high"),
        ((jnp.log, {"a": 1.0}, ({"b": 0}, 2)), "shaped like params"),
        ((jnp.log, 1.0, None, "adam"), "optimizer must be"),
        ((jnp.log, {}), "at least one number"),
    ],
)
def test_bad_input_explains_itself(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rk.calibrate(*arguments)


def test_the_gradient_of_var_is_that_of_jaxopts_bisection():
    def total(theta):
        return rk.Sum(
            rk.Joint(copulas.FGM(theta), [margins.Exponential(1), margins.Exponential(3)])
        )

    def miss(s, theta):
        def both(a, b):  # P(A + B > s) for independent exponentials of these rates
            return (b * jnp.exp(-a * s) - a * jnp.exp(-b * s)) / (b - a)

        return both(1, 3) + theta * (both(1, 3) - both(2, 3) - both(1, 6) + both(2, 6)) - 0.01

    solver = Bisection(miss, lower=1.0, upper=20.0, tol=1e-15, maxiter=60, check_bracket=False)
    expected = jax.value_and_grad(lambda theta: solver.run(None, theta).params)(0.5)
    found = jax.value_and_grad(lambda theta: rk.value_at_risk(total(theta), 0.99))(0.5)
    np.testing.assert_allclose(found, expected, rtol=1e-7)


@pytest.mark.parametrize("transformed", [jax.jit, jax.grad, jax.vmap])
def test_a_traced_target_is_refused_by_name(transformed):
    def solved(target):
        return rk.calibrate(lambda x: x - target, 1.0).params

    with pytest.raises(TypeError, match="calibrate runs outside jit"):
        transformed(solved)(np.ones(2) if transformed is jax.vmap else 2.0)
