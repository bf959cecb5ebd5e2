"""Inputs at which other libraries overflow, break down or give a plausible wrong number."""

import csv
from pathlib import Path

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxrisk import copulas
from jaxrisk.numerics.execution.policy import Program
from tests.copulas import oracles
from tests.copulas.examples import EXAMPLES

SETTINGS = {
    "Clayton": [1e-9, 200.0, -0.5],
    "Frank": [1e-9, 80.0, -80.0],
    "Gumbel": [60.0],
    "Joe": [40.0],
    "Gaussian": [0.9999],
}
POINTS = [
    (1e-12, 1e-12),
    (1e-12, 0.5),
    (1e-12, 1 - 1e-12),
    (1 - 1e-12, 1 - 1e-12),
    (1 - 1e-12, 0.5),
    (0.5, 0.5),
    (0.001, 0.00101),
    (0.3, 0.2),
    (0.999, 0.99901),
]


@pytest.mark.parametrize("name", SETTINGS)
def test_cdf_logpdf_and_conditional_with_their_gradients_in_the_corners(name):
    """Nine settings, nine points and three functions: 243 values and as many derivatives."""

    def three(theta):
        copula, points = getattr(copulas, name)(theta), np.array(POINTS)
        return jnp.stack(
            [copula.cdf(points), copula.conditional_cdf(points), copula.logpdf(points)]
        )

    both = Program(jax.vmap(lambda theta: jax.jvp(three, (theta,), (1.0,))))
    for theta, values, slopes in zip(SETTINGS[name], *both(np.array(SETTINGS[name])), strict=True):
        for point, value, slope in zip(POINTS, values.T, slopes.T, strict=True):
            digits = 2600 if theta > 0 else 160
            logs, log_slopes = EXAMPLES[name].reference(point, [theta], most_digits=digits)
            truth = np.exp(logs[[0, 4]])
            log_slopes = np.where(np.isfinite(logs), log_slopes[:, 0], 0.0)
            assert_allclose(value[:2], truth, rtol=1e-10, atol=1e-300)
            assert_allclose(value[2], logs[8], rtol=1e-10, atol=1e-10)
            miss = np.abs(slope[:2] - truth * log_slopes[[0, 4]])
            assert (miss <= truth * (1e-7 * np.abs(log_slopes[[0, 4]]) + 1e-8) + 1e-300).all()
            assert_allclose(slope[2], log_slopes[8], rtol=1e-7, atol=1e-10)


def test_density_of_a_strong_survival_gumbel():
    copula = copulas.Rotated(copulas.Gumbel(63.3), 180)
    assert copula.pdf([0.002115107, 0.002104631]) == pytest.approx(7290.769191, abs=1e-6)


def test_log_density_of_a_strong_clayton_and_its_slope():
    value, slope = jax.value_and_grad(lambda t: copulas.Clayton(t).logpdf([0.001, 0.001]))(200.0)
    assert value == pytest.approx(10.82130009, abs=1e-8)
    assert slope == pytest.approx(0.004992453, abs=1e-9)


def test_frank_has_a_slope_at_independence_and_a_cdf_far_from_it():
    slope = jax.grad(lambda theta: copulas.Frank(theta).logpdf([0.3, 0.2]))(0.0)
    assert slope == pytest.approx(0.12, rel=1e-12)
    assert copulas.Frank(80).cdf([0.5, 0.5]) == pytest.approx(0.5 - np.log(2) / 80, rel=1e-12)


def test_density_of_a_strong_gumbel_in_three_dimensions():
    assert copulas.Gumbel(20, dim=3).pdf([0.7] * 3) == pytest.approx(469.1509240, abs=1e-7)


@pytest.mark.parametrize(
    ("family", "theta", "limit"),
    [
        (copulas.Clayton, -1, copulas.Countermonotone),
        (copulas.Clayton, 1e15, copulas.Comonotone),
        (copulas.Gumbel, 1e15, copulas.Comonotone),
        (copulas.Frank, -1e15, copulas.Countermonotone),
    ],
)
def test_the_ends_of_a_range_are_the_limit_copulas(family, theta, limit):
    points = np.array([(0.3, 0.6), (0.8, 0.35), (1e-12, 0.5), (1 - 1e-12, 1 - 3e-12)])

    @Program
    def results(copula):
        quantiles = copula.inverse_rosenblatt(points[:2])
        return copula.cdf(points), copula.sf(points), copula.conditional_cdf(points[:3]), quantiles

    for ours, expected in zip(results(family(theta)), results(limit()), strict=True):
        assert_allclose(ours, expected, rtol=1e-12, atol=1e-300)


def test_amh_at_one_is_clayton_at_one():
    points = np.array(POINTS)
    for method in ("cdf", "sf", "pdf", "conditional_cdf"):
        ours, expected = (getattr(c, method)(points) for c in (copulas.AMH(1), copulas.Clayton(1)))
        assert_allclose(ours, expected, rtol=1e-12)


@pytest.mark.parametrize("df", [None, 0.4, 2.5, 30.0, 500.0])
def test_elliptical_cdf_at_random_points_and_correlations(df):
    rng = np.random.default_rng(3)
    points = 1 / (1 + np.exp(rng.normal(0, 2.5, (40, 2)) * rng.choice([0.1, 1, 3], (40, 1))))
    rhos = np.tanh(rng.normal(0, 2, 40))

    def cdf(rho, point):
        return (copulas.Gaussian(rho) if df is None else copulas.StudentT(rho, df)).cdf(point)

    with mp.workdps(30):
        extra = [] if df is None else [mp.mpf(df)]
        truth = [
            float(oracles.elliptical_quantities(point, [mp.mpf(rho), *extra])[0])
            for rho, point in zip(rhos, points, strict=True)
        ]
    assert_allclose(jax.vmap(cdf)(rhos, points), truth, rtol=1e-10, atol=1e-300)


def kumaraswamy_rows(*quantities):
    with (Path(__file__).parents[1] / "reference" / "ghosh_marques_2021.csv").open() as file:
        for row in csv.DictReader(file):
            if row["model"].startswith("kw_type") and row["quantity"].startswith(quantities):
                pairs = (item.split("=") for item in row["parameters"].split(";") if "=" in item)
                family = copulas.KumaraswamyI if "type1" in row["model"] else copulas.KumaraswamyII
                yield family, {key: float(value) for key, value in pairs}, row


def test_kumaraswamy_copulas_exist_exactly_on_the_published_ranges():
    rows = list(kumaraswamy_rows("lowest", "highest"))
    assert len(rows) > 10
    for family, params, row in rows:
        name, end = row["quantity"].split()[1], float(row["exact"])
        family(**params, **{name: end})
        beyond = end + (1e-8 if row["quantity"].startswith("highest") else -1e-8)
        with pytest.raises(ValueError, match="must lie in"):
            family(**params, **{name: beyond})


def test_kumaraswamy_copulas_have_the_published_concordance():
    rows = list(kumaraswamy_rows("Kendall", "Spearman"))
    assert len(rows) > 8
    for family, params, row in rows:
        measure = "kendall_tau" if row["quantity"].startswith("Kendall") else "spearman_rho"
        assert getattr(family(**params), measure)() == pytest.approx(float(row["exact"]), rel=1e-10)
