"""A figure without a value names its cause in a plain call, however that is run."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrisk as rk
from jaxrisk import copulas, margins
from jaxrisk.numerics.failure import Failure, failing_unless, failure_in
from jaxrisk.numerics.probability import Prob


class Rippled(margins.Uniform):
    """Its quantile function wavers about a line."""

    def _quantile(self, u):
        return u.p + jnp.sin(80 * np.pi * u.p) / (160 * np.pi)


class Stairs(margins.Uniform):
    """It lists none of its ten thousand jumps."""

    def _tails(self, x):
        return Prob.of(jnp.floor(jnp.clip(x, 0, 1) ** 3 * 1e4) / 1e4)

    def _excess(self, x):
        return rk.Risk._excess(self, x)


def opposed(first, second):
    return rk.Sum(rk.Joint(copulas.Countermonotone(), [first, second]))


def far_out():
    joint = rk.Joint(copulas.Independence(dim=40), [margins.Exponential(1)] * 40)
    return rk.Min(joint, rk.QMC(1024))


def capped():
    return rk.Joint(copulas.FGM(0.5), [margins.Normal(0, 1), margins.Discrete([0, 1], [0.5, 0.5])])


CASES = {
    "an integral did not reach.*QMC": lambda: rk.tvar(Stairs(), 0.5),
    "infinite means may cancel.*median_of_tail": lambda: rk.tvar(
        rk.Sum(rk.Joint(copulas.Comonotone(), [margins.Pareto(0.7)] * 2), [1, -2]), 0.99
    ),
    "turning points.*QMC": lambda: rk.value_at_risk(opposed(Rippled(), margins.Uniform()), 0.9),
    "too few sampled points.*more points": lambda: rk.tvar(far_out(), 1 - 1e-14),
    "conditioned on has no probability.*lower level": lambda: rk.covar(capped(), 0.9, 0.9),
}


@pytest.mark.parametrize("setting", ["never", "always"])
@pytest.mark.parametrize("message", CASES)
def test_a_failure_names_its_cause_and_what_to_try(message, setting, monkeypatch):
    monkeypatch.setenv("JAXRISK_COMPILE", setting)
    with pytest.raises(rk.AccuracyError, match=message):
        CASES[message]()


def test_under_jit_the_result_is_nan():
    value, slopes = jax.jit(jax.value_and_grad(rk.covar))(capped(), 0.9, 0.9)
    assert np.isnan(value) and np.isnan(slopes.copula.theta)


@pytest.mark.parametrize("cause", Failure)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_first_cause_survives_arithmetic_and_later_checks(cause, dtype):
    def figure(x):
        first = failing_unless(x > 0, cause, x)
        return failing_unless(x > 0, Failure.ROOT, 3 * first + 1).astype(dtype)

    assert failure_in(jax.jit(figure)(np.array([1.0, -1.0]))) is cause
    assert failure_in(jax.jit(figure)(np.array([1.0, 2.0]))) is None
