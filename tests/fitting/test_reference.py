"""Fits of real data against reference values."""

import functools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxrisk as rk
from jaxrisk import copulas, margins
from jaxrisk.fitting.copulas.tau import sample_taus

TABLE = pd.read_csv(Path(__file__).parents[1] / "reference" / "eustock_fits.csv", dtype=str)
TABLE = TABLE.fillna("")
FAMILIES = {
    "student_t": copulas.StudentT,
    "gaussian": copulas.Gaussian,
    "clayton": copulas.Clayton,
    "gumbel": copulas.Gumbel,
    "frank": copulas.Frank,
    "fgm": copulas.FGM,
    "kw_type1": copulas.KumaraswamyI,
    "kw_type2": copulas.KumaraswamyII,
}


@functools.cache
def returns():
    table = rk.datasets.eustockmarkets()
    return pd.DataFrame(np.diff(np.log(table.values[:501]), axis=0), columns=table.names)


@pytest.mark.parametrize("name", FAMILIES)
def test_every_reference_fit(name):
    groups = TABLE[TABLE.copula == name].groupby(["data", "pair", "fixed_parameters"])
    assert len(groups) >= 6
    for (data, pair, held), rows in groups:
        fixed = {k: float(v) for k, v in (item.split("=") for item in held.split(";") if item)}
        sign = -1 if "negated" in data else 1
        fit = rk.fit_copula(FAMILIES[name], sign * returns()[pair.split("-")], fixed=fixed)
        assert fit.converged
        assert any("boundary" in note for note in fit.notes) == (rows.on_boundary.iloc[0] == "yes")
        for quantity, exact in zip(rows.quantity, rows.exact, strict=True):
            is_loglik = quantity == "log-likelihood"
            value = fit.loglik if is_loglik else getattr(fit.model, quantity.replace("nu", "df"))
            tolerance = {"rel": 0, "abs": 1e-8} if is_loglik else {"rel": 1e-6}
            if name == "kw_type1" and not fixed and not is_loglik:  # five digits are given
                tolerance = {"abs": 0.51 * 10 ** (np.floor(np.log10(float(exact))) - 4)}
            assert value == pytest.approx(float(exact), **tolerance), (data, pair, quantity)


def test_every_sample_statistic():
    rows = TABLE[TABLE.method == "sample statistic"]
    assert len(rows) == 18
    for pair, quantity, exact in zip(rows.pair, rows.quantity, rows.exact, strict=True):
        u = np.asarray(rk.pseudo_observations(returns()[pair.split("-")]))
        values = {
            "Kendall tau-a": np.sign(u[:, None] - u).prod(-1).sum() / (500 * 499),
            "Kendall tau-b": sample_taus(u)[0],
            "Spearman rho": np.corrcoef(u.T)[0, 1],
        }
        assert values[quantity] == pytest.approx(float(exact), abs=1e-11)


def test_censored_claims_of_frees_and_valdez(data_folder):
    claims = pd.read_csv(data_folder / "loss_alae.csv")
    data, censored = claims[["loss", "alae"]], {"loss": claims.censored}
    model = rk.fit_joint(data, copulas.Gumbel, margins.Lomax, censored=censored).model
    found = [model.copula.theta, *(x for m in model.margins for x in (m.alpha, m.scale))]
    assert found[0] == pytest.approx(1.45329, abs=5e-6)
    assert found[1::2] == pytest.approx([1.12199, 2.11891], abs=5e-6)
    assert found[2::2] == pytest.approx([14040.8, 14223.7], abs=0.05)


def test_tail_of_danish_fire_losses(data_folder):
    total = pd.read_csv(data_folder / "danish_fire.csv").total
    fit = rk.fit_margin(margins.GeneralizedPareto, total[total > 10] - 10)
    assert [fit.model.xi, fit.stderr.xi] == pytest.approx([0.50, 0.14], abs=0.005)
    assert [fit.model.scale, fit.stderr.scale] == pytest.approx([7.0, 1.1], abs=0.05)
    spliced = rk.fit_margin(margins.LogNormal, total, threshold=10)
    assert spliced.model.tail.xi == pytest.approx(float(fit.model.xi), rel=1e-6)


@pytest.mark.parametrize(
    ("file", "column"), [("loss_alae", "loss"), ("loss_alae", "alae"), ("danish_fire", "total")]
)
def test_default_margins_of_claims_are_close_to_the_historical_figures(data_folder, file, column):
    x = pd.read_csv(data_folder / f"{file}.csv")[column].to_numpy(float)
    fit, var = rk.fit_margin(None, x), np.quantile(x, 0.99)
    assert stats.binomtest(int((x > float(fit.model.ppf(0.99))).sum()), len(x), 0.01).pvalue > 0.01
    assert 0.6 < rk.tvar(fit.model, 0.99) / x[x > var].mean() < 1.7
