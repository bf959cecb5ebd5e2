"""Aggregates with atoms, gaps and singular copulas, against enumeration and closed forms."""

import functools
import itertools

import jax
import numpy as np
import pytest
from scipy import integrate, optimize, stats

import jaxrisk as rk
from jaxrisk import copulas, margins
from jaxrisk.aggregation.quadrature.engine import QuadratureEngine
from jaxrisk.numerics.execution.policy import Program

FIRST = ([0.0, 0.1, 0.3, 2.0], [0.5, 0.25, 0.15, 0.1])
SECOND = ([0.0, 0.2, 1.0], [0.5, 0.3, 0.2])
LEVELS = [0.1, 0.25, 0.4, 0.6, 0.75, 0.8, 0.9, 0.98, 0.999]


def outcomes(cdf):
    """Every (x, y, probability) under a copula's CDF."""
    u, v = (np.append(0, np.cumsum(probs)) for _, probs in (FIRST, SECOND))
    mass = np.diff(np.diff(cdf(u[:, None], v), axis=0), axis=1)
    return *np.array(list(itertools.product(FIRST[0], SECOND[0]))).T, mass.ravel()


def by_definition(parts, mass, level):
    """VaR, CTE, and the shares of TVaR and VaR, of the sum of the rows of `parts`."""
    totals = parts.sum(0).round(12)
    var = min(s for s in totals if mass[totals <= s].sum() >= level - 1e-12)
    above, at = mass * (totals > var), mass * (totals == var)
    on_atom = parts @ at / at.sum()
    shares = (parts @ above + (1 - level - above.sum()) * on_atom) / (1 - level)
    return var, totals @ above / above.sum() if above.sum() > 1e-12 else var, shares, on_atom


def fgm(theta):
    return copulas.FGM(theta), lambda u, v: u * v * (1 + theta * (1 - u) * (1 - v))


def worst_case(beta):
    def cdf(u, v):
        inside = (u >= beta) & (v >= beta)
        return np.where(inside, np.maximum(beta, u + v - 1), np.minimum(u, v))

    return copulas.WorstCase(beta), cdf


class AlwaysQuadrature(rk.Quadrature):
    """As for more pairs of atoms than can be added up."""

    def _engine(self, total):
        return QuadratureEngine(total)


@Program
def figures_of(total, levels):
    """In one program, so that they share the search for VaR."""
    measures = [rk.cte, rk.allocate]
    if not total.joint.copula._is_singular:
        measures += [rk.value_at_risk, functools.partial(rk.allocate, measure="var")]
    return jax.vmap(lambda level: [measure(total, level) for measure in measures])(levels)


@pytest.mark.parametrize("weights", [(1, 1), (2, -1), (1, 0)])
@pytest.mark.parametrize("dependence", [(fgm, 0), (fgm, -0.7), (worst_case, 0), (worst_case, 0.6)])
def test_sum_of_discrete_risks(dependence, weights, never_compiled):
    check_discrete_sum(dependence, weights, None)


@pytest.mark.parametrize(
    ("dependence", "weights"),
    [((fgm, -0.7), (1, 1)), ((fgm, 0), (1, 0)), ((worst_case, 0.6), (2, -1))],
)
def test_atoms_under_quadrature(dependence, weights, never_compiled):
    check_discrete_sum(dependence, weights, AlwaysQuadrature())


def check_discrete_sum(dependence, weights, method):
    copula, cdf = dependence[0](dependence[1])
    total = rk.Sum(
        rk.Joint(copula, [margins.Discrete(*FIRST), margins.Discrete(*SECOND)]), weights, method
    )
    x, y, mass = outcomes(cdf)
    parts = np.array([x, y]) * np.c_[list(weights)]
    var, cte, shares, on_atom = zip(*(by_definition(parts, mass, p) for p in LEVELS), strict=True)
    ours = figures_of(total, np.array(LEVELS))
    assert ours[0].tolist() == pytest.approx(cte, abs=1e-9)
    np.testing.assert_allclose(ours[1], shares, atol=1e-8)
    if dependence[0] is fgm:
        assert ours[2].tolist() == pytest.approx(var, abs=1e-11)
        np.testing.assert_allclose(ours[3], on_atom, atol=1e-8)


@pytest.mark.parametrize(("aggregate", "combine"), [(rk.Min, np.minimum), (rk.Max, np.maximum)])
def test_extremes_of_discrete_risks(aggregate, combine):
    copula, cdf = fgm(0.4)
    risk = aggregate(rk.Joint(copula, [margins.Discrete(*FIRST), margins.Discrete(*SECOND)]))
    x, y, mass = outcomes(cdf)
    exact = [by_definition(combine(x, y)[None], mass, level) for level in LEVELS]
    np.testing.assert_array_equal(rk.value_at_risk(risk, LEVELS), [e[0] for e in exact])
    np.testing.assert_allclose(rk.cte(risk, LEVELS), [e[1] for e in exact], rtol=1e-9)
    np.testing.assert_allclose(rk.tvar(risk, LEVELS), [e[2][0] for e in exact], rtol=1e-9)


def test_mass_at_zero_plus_a_layer_with_its_gradient():
    """X is 0 or exponential and Y = min(exponential, limit), independently."""

    def total(chance, limit):
        claim = margins.Mixture(
            [margins.Discrete([0], [1]), margins.Exponential(1)], [1 - chance, chance]
        )
        layer = margins.Layer(margins.Exponential(2), 0, limit)
        return rk.Sum(rk.Joint(copulas.Independence(), [claim, layer]))

    def sf(s, chance, limit):
        if s < limit:
            return np.exp(-2 * s) + 2 * chance * (np.exp(-s) - np.exp(-2 * s))
        return chance * np.exp(-s) * (2 - np.exp(-limit))

    def var(level, *model):
        return optimize.brentq(lambda s: sf(s, *model) - (1 - level), 0, 50, xtol=1e-14)

    ours = Program(jax.value_and_grad(lambda c, m, p: rk.value_at_risk(total(c, m), p), (0, 1)))
    for level in (0.3, 0.75, 0.99):  # below, on and above the atom at the limit
        value, slopes = ours(0.3, 1.0, level)
        assert value == pytest.approx(var(level, 0.3, 1), rel=1e-9)
        steps = 1e-5 * np.eye(2)
        exact = [
            (var(level, *(np.array([0.3, 1]) + h)) - var(level, *(np.array([0.3, 1]) - h))) / 2e-5
            for h in steps
        ]
        np.testing.assert_allclose(np.array(slopes), exact, rtol=1e-6, atol=1e-8)
        value = float(value)
        tail = integrate.quad(sf, value, 50, (0.3, 1), points=[1], epsabs=1e-13)[0]
        assert rk.tvar(total(0.3, 1.0), level) == pytest.approx(
            value + tail / (1 - level), rel=1e-8
        )


def test_mixture_with_gaps_as_a_margin():
    gappy = margins.Mixture([margins.Uniform(0, 1), margins.Uniform(5, 6)], [0.1 + 0.7, 0.2])
    total = rk.Sum(rk.Joint(copulas.Independence(), [gappy, margins.Uniform(0, 1)]))
    levels = [0.1, 0.4, 0.8, 0.825, 0.9]
    np.testing.assert_allclose(rk.value_at_risk(total, levels), [0.5, 1, 2, 5.5, 6], rtol=1e-9)


def test_stop_loss_treaty_on_a_sum():
    total = rk.Sum(rk.Joint(copulas.Independence(), [margins.Exponential(1)] * 2))
    price, slopes = jax.value_and_grad(lambda a, m: margins.Layer(total, a, m).mean(), (0, 1))(
        3.0, 4.0
    )
    sf = stats.gamma(2).sf
    assert price == pytest.approx(5 * np.exp(-3) - 9 * np.exp(-7), rel=1e-9)
    np.testing.assert_allclose(slopes, [sf(7) - sf(3), sf(7)], rtol=1e-8)


def test_a_perfect_hedge_is_a_constant():
    risks = [margins.Normal(1, 2), margins.Normal(2, 2)]
    for beta, weights, constant in ((0.0, (1, 1), 3), (1.0, (1, -1), -1)):
        total = rk.Sum(rk.Joint(copulas.WorstCase(beta), risks), weights)
        for level in (0.01, 0.99):
            assert rk.value_at_risk(total, level) == pytest.approx(constant, abs=1e-10)
            assert rk.cte(total, level) == pytest.approx(constant, abs=1e-9)


def test_countermonotone_var_and_its_gradient_down_to_the_least_sum():
    """Two unit exponentials: VaR is -log((1 - p^2) / 4), which Clayton reaches at theta = -1."""

    def var(copula, rate, level):
        return rk.value_at_risk(rk.Sum(rk.Joint(copula, [margins.Exponential(rate)] * 2)), level)

    both = Program(jax.value_and_grad(var, 1))
    for copula, level in itertools.product(
        (copulas.Countermonotone(), copulas.Clayton(-1)), (1e-3, 0.3, 0.999999)
    ):
        exact = -np.log((1 - level) * (1 + level) / 4)
        np.testing.assert_allclose(both(copula, 1.0, level), [exact, -exact], rtol=1e-8)


def test_gradient_in_theta_where_claytons_density_is_unbounded():
    def sf(s, theta):
        """Uniform margins: the conditional CDF is zero outside the arc u^k + v^k = 1."""
        k = -theta

        def edge(u):
            return u**k + (s - u) ** k - 1

        start = optimize.brentq(edge, 0, s / 2, xtol=1e-15)
        half = integrate.quad(
            lambda u: u ** (k - 1) * edge(u) ** (1 / k - 1),
            start,
            s - start,
            epsabs=1e-13,
            limit=200,
        )
        return 1 - half[0]

    def var(theta):
        return optimize.brentq(lambda s: sf(s, theta) - 0.8, 0.93, 0.9999, xtol=1e-14)

    def ours(theta):
        joint = rk.Joint(copulas.Clayton(theta), [margins.Uniform(0, 1)] * 2)
        return rk.value_at_risk(rk.Sum(joint), 0.2)

    value, slope = jax.value_and_grad(ours)(-0.9)
    assert value == pytest.approx(var(-0.9), rel=1e-9)
    assert slope == pytest.approx((var(-0.8999) - var(-0.9001)) / 2e-4, rel=1e-5)


def test_gradient_in_the_point_where_a_curve_ends():
    """Heilpern's VaR for two unit exponentials, at a level above beta."""

    def ours(beta):
        joint = rk.Joint(copulas.WorstCase(beta), [margins.Exponential(1)] * 2)
        return rk.value_at_risk(rk.Sum(joint), 0.95)

    gap = 0.1**2 - 0.05**2
    np.testing.assert_allclose(
        jax.value_and_grad(ours)(0.9), [-np.log(gap / 4), 0.1 / gap], rtol=1e-9
    )


@pytest.mark.parametrize("factor", [None, 2.0])
def test_a_count_too_wide_for_quadrature_is_refused(factor):
    count = margins.Poisson(1e6)
    risks = [margins.Normal(), count if factor is None else factor * count]
    joint = rk.Joint(copulas.Independence(), risks)
    with pytest.raises(ValueError, match=r"X2 is a count with too many values.*QMC"):
        rk.Sum(joint, method=rk.Quadrature())
    assert rk.Sum(joint, method=rk.QMC()).mean() == pytest.approx((factor or 1) * 1e6)
