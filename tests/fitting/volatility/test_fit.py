"""Volatility models against arch 9.0.0 and the published benchmark."""

import csv
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxrisk as rk
from jaxrisk import margins
from jaxrisk.volatility import EWMA, GARCH, GJR

CLOSES = rk.datasets.eustockmarkets()
LAWS = {"normal": margins.Normal, "t": margins.StudentT, "skewt": margins.SkewT}


def reference(name):
    with open(Path(__file__).parents[2] / "reference" / "volatility" / f"{name}.csv") as file:
        return list(csv.DictReader(file))


def losses_of(name):
    return 100 * (1 - CLOSES[name][1:] / CLOSES[name][:-1])


def entries(model, signed=False):
    """By the names of the reference, which is in returns."""
    found = {name: getattr(model, name) for name in model._ranges}
    law = model.innovations
    found |= {
        key: getattr(law, name)
        for key, name in [("nu", "df"), ("skew", "skew")]
        if hasattr(law, name)
    }
    return {
        key: float(x) * (-1 if signed and key in ("mu", "skew") else 1) for key, x in found.items()
    }


@pytest.mark.parametrize("row", reference("garch"), ids=lambda row: "-".join([*row.values()][:3]))
def test_the_fits_of_arch(row, never_compiled):
    losses = losses_of(row["series"])
    fit = rk.fit_volatility(
        {"garch": GARCH, "gjr": GJR}[row["model"]], losses, LAWS[row["innovations"]]
    )
    assert fit.loglik == pytest.approx(float(row["loglik"]), abs=1e-3)
    assert fit.model.sigma(losses)[-1] == pytest.approx(float(row["next_sigma"]), rel=1e-3)
    for name, value in entries(fit.model, signed=True).items():
        assert value == pytest.approx(float(row[name]), abs=0.01 * float(row[f"{name}_se"])), name
    if float(row["alpha"]) < 1e-6:
        assert "alpha is on a boundary" in fit.notes[0]
    elif row["series"] == "DAX":
        for errors, suffix in ((fit.stderr, "_se"), (fit.robust_stderr, "_robust_se")):
            expected = {name: float(row[name + suffix]) for name in entries(errors)}
            assert entries(errors) == pytest.approx(expected, rel=0.01)


def test_the_published_benchmark(data_folder):
    returns = np.loadtxt(data_folder / "dem2gbp.csv", skiprows=1)
    fit, row = (
        rk.fit_volatility(GARCH, -returns, margins.Normal, "sample"),
        reference("dem2gbp_benchmark")[0],
    )
    for found, suffix in ((entries(fit.model, signed=True), ""), (entries(fit.stderr), "_se")):
        assert found == pytest.approx({name: float(row[name + suffix]) for name in found}, rel=1e-5)


def test_a_fit_follows_the_units_and_is_the_same_under_jit():
    losses = losses_of("CAC")[:400]
    fit = rk.fit_volatility(GARCH, losses, margins.Normal)
    traced = jax.jit(lambda x: rk.fit_volatility(GARCH, x, margins.Normal))
    for unit, other in [
        (0.01, rk.fit_volatility(GARCH, 0.01 * losses, margins.Normal)),
        (1e6, traced(1e6 * losses)),
    ]:
        expected = np.array([*entries(fit.model).values()]) * [unit, unit**2, 1, 1]
        np.testing.assert_allclose([*entries(other.model).values()], expected, rtol=1e-6)
        assert other.loglik == pytest.approx(fit.loglik - 400 * np.log(unit))


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
def test_the_recursions_by_hand(wrap):
    for model, after_loss, after_gain in [
        (GARCH(0, 0.05, 0.1, 0.85), 0.95, 0.95),
        (GJR(0, 0.05, 0.05, 0.1, 0.85), 1.4, 0.5),
        (EWMA(0.85), 1.35, 1.35),
    ]:
        variances = wrap(lambda model: model.sigma(np.array([3.0, -3.0])))(model) ** 2
        np.testing.assert_allclose(variances[1:] - 0.85 * variances[:-1], [after_loss, after_gain])


def test_innovations_are_standardised_once():
    law = GARCH(0, 1, 0, 0, margins.StudentT(5)).innovations
    for each in (law, GARCH(0, 1, 0, 0, law).innovations):
        assert rk.value_at_risk(each, 0.99) == pytest.approx(2.606464, abs=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: GARCH(0, 1, 0.1, 0.8, margins.StudentT(2)), "df must exceed 2"),
        (lambda: GARCH(0, 0, 0.1, 0.8), "omega must lie in"),
        (lambda: GJR(0, 1, 0.1, 0.3, 0.8), "at most 1"),
        (lambda: rk.fit_volatility(GJR, np.ones(99)), "constant"),
        (lambda: rk.fit_volatility(GJR, np.r_[np.arange(99), np.nan]), "NaN in row 99"),
        (lambda: rk.rolling_forecast(np.arange(99), [1], 0.99), "too few rows: a window of 1000"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
