"""A bad input raises an error that names it, or gives NaN where it is traced."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrisk import copulas as c
from tests.copulas.examples import lopsided_formula

INDEFINITE = np.array([[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: c.Clayton(-1.5), r"Clayton: theta must lie in \[-1, inf\), got -1.5"),
        (lambda: c.Clayton(-0.5, dim=3), "beyond two dimensions"),
        (lambda: c.Frank(np.nan), "Frank: theta must lie in"),
        (lambda: c.Gumbel([2, 3]), "one number"),
        (lambda: c.Joe(2, dim=1), "dim must be an integer of at least 2, got 1"),
        (lambda: c.Gaussian(1.0), r"rho must lie in \(-1, 1\), got 1.0"),
        (lambda: c.Gaussian(-0.6, dim=3), r"rho must lie in \(-0.5, 1\)"),
        (lambda: c.Gaussian(INDEFINITE), "least eigenvalue is -0.8 "),
        (lambda: c.Gaussian([[1, 0.2], [0.4, 1]]), "symmetric"),
        (lambda: c.Gaussian([[4, 0.2], [0.2, 9]]), "ones on its diagonal"),
        (lambda: c.Gaussian([0.2, 0.3]), "square matrix"),
        (lambda: c.Gaussian(np.eye(3), dim=2), "dim must be 3"),
        (lambda: c.StudentT(0.5, 0), r"df must lie in \(0, inf\)"),
        (lambda: c.KumaraswamyI(0.5, 2, 3), r"a must lie in \(0, 1\]"),
        (lambda: c.KumaraswamyI(1.1, 0.99, 0.99), r"alpha must lie in \[-1, 1.04432110392\]"),
        (lambda: c.Rotated(c.Clayton(2), 45), "0, 90, 180 or 270, got 45"),
        (lambda: c.Rotated(c.Clayton(2, dim=3), 90), "0 or 180 for dim=3"),
        (lambda: c.Mixture([c.Clayton(2), c.Frank(1)], [0.5, 0.6]), "add up to 1"),
        (lambda: c.Mixture([c.Clayton(2), c.Frank(1, dim=3)], [0.5, 0.5]), "same dim"),
        (lambda: c.Custom(lambda u, _: u[0] * u[1] ** 2), "uniform margins"),
        (lambda: c.Custom(lopsided_formula, 3.0), "negative probability"),
        (lambda: c.Custom(lambda u, _: u), "one number"),
        (lambda: c.Clayton(2).cdf([0.1, 0.2, 0.3]), r"shape \(..., 2\), got \(3,\)"),
        (lambda: c.Clayton(2).conditional_cdf([0.1, 0.2], given=2), "0 or 1, got 2"),
        (lambda: c.Clayton(2, dim=3).conditional_cdf([0.1] * 3), "needs a pair"),
        (lambda: c.Clayton(2).sample(jax.random.key(0), -1), "n must be an integer"),
        (lambda: c.Comonotone().logpdf([0.1, 0.2]), "Comonotone has no density"),
        (lambda: c.Gumbel.from_tau(-0.2), "no theta in .* gives tau = -0.2"),
        (lambda: c.AMH.from_tau(0.5), "no theta in .* gives tau = 0.5"),
        (lambda: c.Clayton.from_tau(1.0), "no theta in"),
        (lambda: c.Frank.from_tau(2), r"tau must lie in \[-1, 1\]"),
        (lambda: eqx.tree_at(lambda m: m.theta, c.Gumbel(2), 0.5).cdf([0.1, 0.2]), "got 0.5"),
    ],
)
def test_a_bad_value_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: c.Clayton("2"), "must be numeric"),
        (lambda: c.Rotated(c.Clayton, 180), "must be a copula"),
        (lambda: c.Mixture([1, 2], [0.5, 0.5]), "list of copulas"),
        (lambda: c.Custom(3), "must be a function"),
        (lambda: c.StudentT.from_tau(0.5), r"left open are \['rho', 'df'\]"),
        (lambda: c.Independence.from_tau(0.0), "exactly one parameter"),
    ],
)
def test_a_bad_type_is_named(call, message):
    with pytest.raises(TypeError, match=message):
        call()


@pytest.mark.parametrize(
    ("build", "value"),
    [
        (c.Gumbel, 0.5),
        (c.Gaussian, INDEFINITE),
        (lambda theta: c.Rotated(c.Clayton(theta, dim=3), 180), -0.1),
        (lambda alpha: c.KumaraswamyI(alpha, 0.99, 0.99), 1.1),
        (lambda theta: c.Custom(lopsided_formula, theta), 3.0),
        (c.AMH.from_tau, 0.5),
    ],
)
def test_a_bad_traced_parameter_gives_nan(build, value):
    def logpdf(value):
        copula = build(value)
        return copula.logpdf(jnp.full(copula.dim, 0.4))

    assert np.isnan(jax.jit(logpdf)(value))
