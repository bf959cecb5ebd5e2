"""Every family, interpreted and compiled, in value and gradient."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrisk as rk
from jaxrisk import margins
from jaxrisk.numerics.execution.policy import Program
from tests.copulas.examples import EXAMPLES as COPULAS
from tests.margins.examples import EXAMPLES as MARGINS
from tests.numerics.execution.test_engines import assert_same

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(autouse=True)
def interpreting(monkeypatch):
    monkeypatch.setenv("JAXRISK_COMPILE", "never")


def check(figures, models):
    def with_slopes(model):
        return jax.jvp(figures, (model,), (jax.tree.map(lambda x: x * 0.3, model),))

    program = Program(with_slopes)
    for model in models:
        ours = program(model)
        assert not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(ours))
        (values, slopes), compiled = ours, program.jitted(model)
        assert_same(values, compiled[0])
        for value, slope, theirs in zip(values, slopes, compiled[1], strict=True):
            # A slope may be the rounding of zero, so its error counts against the value too.
            size = np.where(np.isfinite(value), np.abs(value), 0)
            assert np.isclose(slope, theirs, 1e-10, 1e-12 * size, equal_nan=True).all()


@pytest.mark.parametrize("name", MARGINS)
def test_a_margin(name):
    def figures(risk):
        x = risk.ppf(jnp.array([1e-9, 0.3, 0.77, 0.999]))
        between = jax.lax.stop_gradient(x[1:] * 0.9 + x[:-1] * 0.1) * 1.01
        return x, risk.sf(between), risk.stop_loss(between)

    example = MARGINS[name]
    check(figures, [example.build(*row) for row in example.rows[:2]])


@pytest.mark.parametrize("name", COPULAS)
def test_a_copula(name):
    u = np.array([(0.3, 0.6), (0.8, 0.35), (1e-5, 2e-5), (0.999, 0.9999)])

    def figures(copula):
        density = [] if copula._is_singular else [jnp.exp(copula.logpdf(u))]
        return copula.cdf(u), copula.conditional_cdf(u), *density

    example = COPULAS[name]
    check(figures, [example.build(*example.settings[0])])


@pytest.mark.parametrize("setting", ["never", "always"])
def test_a_bad_parameter_gets_the_same_error(setting, monkeypatch):
    monkeypatch.setenv("JAXRISK_COMPILE", setting)
    moved = jax.tree.map(lambda leaf: -leaf, margins.Exponential(2.0))
    with pytest.raises(ValueError, match=r"Exponential: rate must .* got -2"):
        rk.value_at_risk(moved, 0.9)
    assert np.isnan(jax.grad(rk.value_at_risk)(moved, 0.9).rate)


def test_a_fit(monkeypatch):
    x = np.random.default_rng(0).weibull(1.5, 300)
    fits = []
    for setting in ("never", "always"):
        monkeypatch.setenv("JAXRISK_COMPILE", setting)
        fit = rk.fit_margin(margins.Weibull, x)
        fits.append((fit.model, fit.loglik, fit.stderr))
    assert_same(*fits)
