"""Heilpern (2011): comonotone risks have the greatest expected shortfall, but not VaR."""

import functools

import jax
import matplotlib.pyplot as plt
import numpy as np
from paper_tools import arguments, compare, figure_folder, number, read_rows, save
from scipy.optimize import brentq

import jaxrisk as rk
from jaxrisk import copulas, margins

LEVEL = 0.95
CURVE_POINTS = 50
EXPONENTIAL = "Exponential(scale=1; shift=0)"
PARETO = "Pa(shape=1; scale=1; shift=1)"
HEAVIER = "Pa(shape=0.5; scale=1; shift=1)"


def margin(text):
    """The paper's exponential and Pareto laws are both generalised Pareto, plus a shift."""
    given = arguments(text)
    if text.startswith("Uniform"):
        return margins.Uniform(given["low"], given["high"])
    if text.startswith("Normal"):
        return margins.Normal(given["mean"], given["sd"])
    xi = 1 / given.get("shape", np.inf)
    return margins.GeneralizedPareto(xi, given["scale"] * (xi or 1)) + given["shift"]


def copula(name, parameter=None):
    """Two families hold them all: WorstCase runs from countermonotone (0) to comonotone (1)."""
    if name in ("independence", "any", "Clayton"):
        return copulas.Clayton(parameter if name == "Clayton" else 0.0)
    return copulas.WorstCase({"countermonotonic": 0.0, "comonotonic": 1.0}.get(name, parameter))


def total(text, dependence):
    return rk.Sum(rk.Joint(dependence, [margin(text)] * 2))


def clayton_var(tau, risk):
    return rk.value_at_risk(rk.Sum(rk.Joint(copulas.Clayton.from_tau(tau), [risk] * 2)), LEVEL)


@functools.cache
def tau_at_peak(text):
    """Where the derivative of VaR in Kendall's tau is zero."""
    return brentq(jax.grad(clayton_var), 0.5, 0.99, (margin(text),), xtol=1e-12)


@functools.cache
def bounds(function, first, second, at):
    return function([margin(first), margin(second)], at)


def compute(row):
    quantity, text = row["quantity"], row["margin_1"]
    parameter, level = number(row["copula_parameter"]), number(row["level"])
    if quantity == "kendall_tau":
        return copulas.Clayton(parameter).kendall_tau()
    if quantity == "kendall_tau_at_peak_VaR":
        return tau_at_peak(text)
    if quantity == "peak_VaR":
        return clayton_var(tau_at_peak(text), margin(text))
    if quantity == "s_where_cdfs_cross":
        first, second = (total(text, copula(name)) for name in row["copula"].split(" and "))
        return brentq(lambda s: first.cdf(s) - second.cdf(s), 4.5, 10, xtol=1e-12)
    texts = text, row["margin_2"]
    if quantity in ("F_min", "F_max"):
        return bounds(rk.cdf_bounds, *texts, number(row["s"]))[quantity == "F_max"]
    if quantity.endswith("bound"):
        return bounds(rk.var_bounds, *texts, level)[quantity == "VaR_upper_bound"]
    risks = [*map(margin, texts)]
    measure = rk.value_at_risk if quantity == "VaR" else rk.expected_shortfall
    return measure(rk.Sum(rk.Joint(copula(row["copula"], parameter), risks)), level)


def draw():
    curves = [("countermonotonic", None), ("independence", None), ("Clayton", 2), ("Clayton", 18)]
    curves += [("C_beta", 0.94), ("comonotonic", None)]
    figure, panels = plt.subplots(3, 3, figsize=(13, 10), layout="constrained")
    views = [
        (EXPONENTIAL, "Figures 1-3: exponential", (0, 8), (4.5, 8.5)),
        (PARETO, "Figures 4-6: Pareto, shape 1", (2, 30), (25, 100)),
        (HEAVIER, "Figures 7-8: Pareto, shape 1/2", (2, 60), (500, 4000)),
    ]
    levels = 1 / (1 + np.exp(np.linspace(6, -6, 4 * CURVE_POINTS)))
    for (text, title, *spans), (near, far, peak) in zip(views, panels, strict=True):
        _, worst = rk.var_bounds([margin(text)] * 2, levels)  # the inverse of the lowest CDF
        for axes, span in zip((near, far), spans, strict=True):
            s = np.linspace(*span, CURVE_POINTS)
            for name, parameter in curves:
                label = f"{name} {parameter or ''}"
                axes.plot(s, total(text, copula(name, parameter)).cdf(s), label=label)
            axes.plot(s, np.interp(s, worst, levels, left=0), "k--", label="lowest possible")
            axes.set(title=title, xlabel="s", ylabel="P(S <= s)")
        far.axhline(LEVEL, color="grey", linewidth=0.5)
        taus = np.linspace(-0.98, 0.99, CURVE_POINTS)
        peak.plot(taus, jax.vmap(clayton_var, (0, None))(taus, margin(text)))
        peak.set(title="VaR 0.95 under Clayton", xlabel="Kendall's tau")
    panels[0, 0].legend()
    return figure


def main(folder):
    rk.enable_x64()
    columns = ["quantity", "margin_1", "copula", "copula_parameter", "s"]
    rows = compare(read_rows("heilpern_2011"), compute, columns)
    save(draw(), folder, "heilpern_2011.png")
    return rows


if __name__ == "__main__":
    main(figure_folder())
