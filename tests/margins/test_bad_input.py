import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrisk import margins as m


def exponential_cdf(x, rate):
    return 1 - jnp.exp(-rate * x)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: m.Gamma(-1, 1), "Gamma: shape must lie in (0, inf), got -1"),
        (lambda: m.Pareto(2, 0), "Pareto: scale must lie in (0, inf), got 0"),
        (lambda: m.Normal(np.nan, 1), "Normal: mu must lie in (-inf, inf), got nan"),
        (lambda: m.Normal([0, 1], 1), "mu must be one number"),
        (lambda: m.SkewT(4, 1), "skew must lie in (-1, 1), got 1"),
        (lambda: m.Uniform(2, 2), "low must be less than high"),
        (lambda: m.Triangular(0, 3, 2), "mode must lie in [low, high]"),
        (lambda: m.Discrete([1, 2], [0.5, 0.6]), "probs must add up to 1"),
        (lambda: m.Discrete([1, 2], [1]), "same length, at least 1, got 2 and 1"),
        (lambda: m.Empirical([]), "at least 1 observation"),
        (lambda: m.Empirical([1, np.nan]), "data must lie in"),
        (lambda: m.Layer(m.Normal(), 0, -1), "limit must lie in (0, inf], got -1"),
        (lambda: m.Layer(m.Normal, 0, 1), "risk must be a risk"),
        (lambda: m.Mixture([m.Normal()] * 2, [0.5, 0.499]), "weights must add up to 1"),
        (lambda: m.Mixture([m.Normal()], [0.5, 0.5]), "same length"),
        (lambda: m.Mixture([m.Normal(), 0], [0.5, 0.5]), "each component must be a risk"),
        (lambda: m.Spliced(m.Normal(), m.Pareto(2, 1), 3), "must start at 0"),
        (lambda: m.Spliced(m.Normal(), m.Normal(), 3), "must start at 0"),
        (lambda: m.Custom(3.0), "cdf must be a function"),
        (lambda: m.Custom(exponential_cdf, 1.0), "cdf must run from 0 to 1"),
        (lambda: m.Custom(exponential_cdf, 1.0, (0, 5)), "cdf must run from 0 to 1"),
        (lambda: m.Custom(exponential_cdf, np.ones(2), (0, np.inf)), "must return one number"),
        (lambda: m.Custom(exponential_cdf, "one", (0, np.inf)), "params must be numeric"),
        (lambda: 0 * m.Normal(), "must not be 0"),
    ],
)
def test_the_error_says_what_is_wrong(build, message):
    with pytest.raises((ValueError, TypeError), match=re.escape(message)):
        build()


@pytest.mark.parametrize(
    "build",
    [
        lambda bad: m.Gamma(bad, 1),
        lambda bad: m.Uniform(0, bad),
        lambda bad: m.Discrete([1, 2], [-bad, 0.2]),
        lambda bad: m.Layer(m.Exponential(bad), 0, 1),
        lambda bad: m.Spliced(m.Uniform(0, 4), m.Pareto(2, -bad), 3),
        lambda bad: m.Custom(exponential_cdf, bad, (0, np.inf)),
    ],
)
def test_a_bad_parameter_under_jit_gives_nan(build):
    assert np.isnan(jax.jit(lambda bad: build(bad).cdf(0.5))(-0.5))
