"""What every family promises of a pair. A family joins by being exported."""

import functools
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from scipy import stats

import jaxrisk as rk
from jaxrisk import copulas
from jaxrisk.copulas.symmetric import Symmetric
from jaxrisk.numerics.execution.policy import Program
from jaxrisk.numerics.probability import Prob
from tests.copulas.examples import EXAMPLES
from tests.copulas.oracles import QUANTITIES

every_family = pytest.mark.parametrize("name", EXAMPLES)

CENTRAL = [(0.3, 0.6), (0.8, 0.35), (0.5, 0.5), (0.7, 0.7001)]
CORNERS = [
    (1e-12, 1e-12),
    (1e-12, 0.4),
    (1 - 1e-12, 1 - 3e-12),
    (0.6, 1 - 1e-12),
    (1 - 3e-12, 1e-12),
]
DEEP = Fraction(1e-60)
DEEPEST = [(DEEP, 2 * DEEP), (1 - DEEP, 1 - 3 * DEEP), (3 * DEEP, 1 - DEEP), (1 - DEEP, 0.45)]
POINTS = [tuple(map(Fraction, point)) for point in CENTRAL + CORNERS + DEEPEST]
U = Prob(np.array(POINTS, float), np.array([(1 - u, 1 - v) for u, v in POINTS], float))
DENSITY = QUANTITIES.index("density")
SHIFT = 1e-6


def test_every_exported_family_has_examples():
    exported = [getattr(copulas, name) for name in copulas.__all__]
    families = {item for item in exported if isinstance(item, type)}
    assert all(issubclass(family, rk.Copula) for family in families)
    families.remove(copulas.Vine)  # of many variables, with tests of its own
    assert families == {type(entry.build(*entry.settings[0])) for entry in EXAMPLES.values()}


def quantity(copula, point, which):
    """One of `QUANTITIES`, with the density as its logarithm."""
    u, v = point.take(0), point.take(1)
    values = [copula._quadrant(u, v, which >= 2, which % 2 == 1)] * 4
    if isinstance(copula, Symmetric):  # one copy of the formula is half as much to compile
        values += [
            *copula._conditional(Prob.where(which < 6, u, v), Prob.where(which < 6, v, u), 0)
        ] * 2
    else:
        values += [*copula._conditional(u, v, 0), *copula._conditional(u, v, 1)]
    values.append(-jnp.inf if copula._is_singular else copula._logpdf(point))
    return jnp.select([which == index for index in range(len(values))], values)


@functools.cache
def computed(name):
    """Values, gradients and their slopes along one direction, all by reverse mode.

    The axes are (setting, shift along the direction, point, quantity, variable), and the variables
    are the parameters and then u and v.
    """
    entry = EXAMPLES[name]
    rebuild = ravel_pytree(entry.build(*entry.settings[0]))[1]

    def function(x, point, which):
        return quantity(rebuild(x[:-2]), Prob(point.p + x[-2:], point.q - x[-2:]), which)

    def derivatives(x, point, which):
        def along(x):
            value, gradient = jax.value_and_grad(function)(x, point, which)
            return gradient @ direction, (value, gradient)

        second, (value, gradient) = jax.grad(along, has_aux=True)(x)
        return value, gradient, second

    starts = np.array([[*params, 0, 0] for params in entry.settings], float)
    direction = np.cos(np.arange(starts.shape[1]))
    xs = starts[:, None] + SHIFT * np.array([0, 1, -1])[:, None] * direction
    shape = (len(xs), 3, len(POINTS), len(QUANTITIES))
    setting, shift, point, which = np.indices(shape).reshape(4, -1)
    results = Program(jax.vmap(derivatives))(
        xs[setting, shift], Prob(U.p[point], U.q[point]), which
    )
    return [np.asarray(result).reshape(*shape, *result.shape[1:]) for result in results]


def is_singular(name):
    return EXAMPLES[name].build(*EXAMPLES[name].settings[0])._is_singular


@every_family
def test_values_and_parameter_gradients_match_mpmath(name):
    entry, (values, gradients, _) = EXAMPLES[name], computed(name)
    # A formula in u alone resolves nothing below rounding, and a step has no value on its line.
    floor = 1e-14 if name == "Custom" else 1e-290
    # Of a slope: the elliptical references take differences, and Plackett's theta is down to 1e-6.
    noise = 1e-8 if entry.cdf is None else 1e-9 if name == "Plackett" else 1e-10
    wrong = []
    for setting, params in enumerate(entry.settings):
        for index, point in enumerate(POINTS):
            digits = 100 if is_singular(name) or name == "HuslerReiss" else 290  # erf is slow
            logs, slopes = entry.reference(point, params, most_digits=digits)
            for which, label in enumerate(QUANTITIES):
                if is_singular(name) and which >= 4 and sum(point) in (2 * point[0], 1):
                    continue
                value, gradient = (
                    values[setting, 0, index, which],
                    gradients[setting, 0, index, which],
                )
                if which != DENSITY:
                    truth = np.exp(logs[which])
                    unresolved = 10.0**-digits if truth == 0 else 0
                    right = abs(value - truth) <= 1e-10 * truth + floor + unresolved
                elif np.isfinite(logs[which]):
                    truth = 1.0
                    right = abs(value - logs[which]) <= 1e-10 * max(1, abs(logs[which]))
                else:
                    truth, right = 0.0, value < -digits * np.log(10)
                if truth > 1e-200 and np.isfinite(slopes[which]).all() and not is_singular(name):
                    miss = np.abs(gradient[:-2] - truth * slopes[which])
                    right &= (miss <= truth * (1e-7 * np.abs(slopes[which]) + noise) + floor).all()
                if not right:
                    where = (params, U.p[index], U.q[index], label)
                    wrong.append(
                        f"{where}: {value} {gradient[:-2]}, log {logs[which]} {slopes[which]}"
                    )
    assert not wrong, "\n".join(wrong)


@every_family
def test_derivatives_in_the_point_are_the_conditionals_and_the_density(name):
    values, gradients, _ = (result[:, 0, :9] for result in computed(name))
    if is_singular(name):
        values, gradients = values[:, :2], gradients[:, :2]
    close = functools.partial(assert_allclose, rtol=1e-7, atol=1e-11)
    close(gradients[..., :4, -2], values[..., [4, 5, 4, 5]] * [1, 1, -1, -1])
    close(gradients[..., :4, -1], values[..., [6, 6, 7, 7]] * [1, -1, 1, -1])
    close(gradients[..., 4, -1], np.exp(values[..., DENSITY]))
    close(gradients[..., 7, -2], -np.exp(values[..., DENSITY]))


@every_family
def test_second_derivatives_are_finite_everywhere_and_match_differences(name):
    _, gradients, seconds = computed(name)
    assert np.isfinite(gradients[:, 0]).all(), np.argwhere(~np.isfinite(gradients[:, 0]))
    assert np.isfinite(seconds[:, 0]).all(), np.argwhere(~np.isfinite(seconds[:, 0]))
    points = slice(2 if is_singular(name) else len(CENTRAL))
    differences = (gradients[:2, 1, points] - gradients[:2, 2, points]) / (2 * SHIFT)
    inside = np.isfinite(differences)  # a shift may leave the parameter's range
    assert inside[0].all()
    assert_allclose(seconds[:2, 0, points][inside], differences[inside], rtol=1e-5, atol=1e-6)


def over_settings(name, function):
    entry = EXAMPLES[name]
    mapped = jax.vmap(function, axis_size=len(entry.settings))
    return jax.tree.map(np.asarray, Program(mapped)(entry.stacked()))


@functools.cache
def drawn(name):
    """Conditional quantiles with the CDF around them, draws, and Kendall's tau."""
    known, level = U.take(0), U.take(1)

    def everything(copula):
        quantile = copula._inverse_conditional(known, level, 1)
        nudge = jnp.array([[-1e-9], [1e-9]]) * jnp.minimum(*quantile)
        around = copula._conditional(Prob(quantile.p + nudge, quantile.q - nudge), known, 1)
        return quantile, around, copula.sample(jax.random.key(1), 4000), copula.kendall_tau()

    return over_settings(name, everything)


@every_family
def test_the_conditional_quantile_inverts_the_conditional_cdf(name):
    quantile, around, _, _ = drawn(name)
    level, floor = U.take(1), 1e-14 if name == "Custom" else 0.0
    assert_allclose(quantile.p + quantile.q, 1, rtol=1e-12)
    bracketed = (around.p[:, 0] <= level.p * (1 + 1e-10) + floor) & (
        around.q[:, 1] <= level.q * (1 + 1e-10) + floor
    )
    bracketed &= (around.p[:, 1] >= level.p * (1 - 1e-10) - floor) & (
        around.q[:, 0] >= level.q * (1 - 1e-10) - floor
    )
    assert bracketed.all(), np.argwhere(~bracketed)


@every_family
def test_draws_have_uniform_margins_and_the_right_tau(name):
    _, _, draws, taus = drawn(name)
    for sample, tau in zip(draws, taus, strict=True):
        assert min(stats.kstest(column, "uniform").pvalue for column in sample.T) > 1e-3
        assert stats.kendalltau(*sample.T).statistic == pytest.approx(tau, abs=0.04)
    entry = EXAMPLES[name]
    for point in CENTRAL[:2]:
        truth = np.exp(entry.reference(point, entry.settings[0], most_digits=100)[0][0])
        assert (draws[0] <= point).all(-1).mean() == pytest.approx(truth, abs=0.025)


@every_family
def test_public_methods_in_float32_on_the_boundary_and_beyond_it(name):
    edges = [(0, 0.3), (0.3, 0), (1, 0.3), (0.3, 1), (0, 0), (1, 1), (0, 1)]
    points = np.array([*CENTRAL[:2], *edges, (np.nan, 0.5), (0.5, 1.1), (-0.1, 0.5)])
    u, v = np.array(edges).T

    def public(copula):
        logpdf = -jnp.inf * copula.cdf(points) if copula._is_singular else copula.logpdf(points)
        return copula.cdf(points), copula.sf(points), copula.conditional_cdf(points), logpdf

    with jax.enable_x64(False):
        results = over_settings(name, public)
    cdf, sf, conditional, logpdf = results
    assert all(result.dtype == np.float32 and np.isnan(result[:, -3:]).all() for result in results)
    assert_allclose(cdf[:, 2:-3] - np.minimum(u, v), 0, atol=1e-7)
    assert_allclose(sf[:, 2:-3] - np.minimum(1 - u, 1 - v), 0, atol=1e-7)
    assert (conditional[:, [3, 6]] == 0).all() and (conditional[:, [5, 7, 8]] == 1).all()
    assert ((conditional[:, :-3] >= 0) & (conditional[:, :-3] <= 1 + 1e-6)).all()
    double = computed(name)[0][:, 0, :2]  # checked against mpmath above
    for single, which in ((cdf, 0), (sf, 3), (conditional, 4)):
        assert_allclose(single[:, :2], double[..., which], rtol=1e-4, atol=1e-6)
    if not is_singular(name):
        assert not np.isnan(logpdf[:, :-3]).any()
        assert_allclose(logpdf[:, :2], double[..., DENSITY], rtol=1e-3, atol=1e-4)
