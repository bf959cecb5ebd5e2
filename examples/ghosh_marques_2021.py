"""Ghosh and Marques (2021): Kumaraswamy models and copulas, and their use on stock indices."""

import functools
import itertools

import matplotlib.pyplot as plt
import numpy as np
from paper_tools import arguments, compare, figure_folder, number, read_rows, save
from scipy.stats import kendalltau

import jaxrisk as rk
from jaxrisk import copulas
from jaxrisk.margins import Kumaraswamy

COPULAS = {
    "kw_type1_copula": copulas.KumaraswamyI,
    "kw_type2_copula": copulas.KumaraswamyII,
    "gaussian_copula": copulas.Gaussian,
}


def returns(pair):
    """The first 500 log returns of two indices."""
    closes = rk.datasets.eustockmarkets()
    return np.diff(np.log([closes[name][:501] for name in pair])).T


def joint_model(name, a=None, b1=None, b2=None, alpha=None, delta1=None, delta2=None, **_):
    if name == "independent_kumaraswamy":  # the other two have this copula, with other thetas
        copula = copulas.Rotated(copulas.Clayton(0), 180)
        return rk.Joint(copula, [Kumaraswamy(a, b1), Kumaraswamy(a, b2)])
    return getattr(rk, name)(alpha, delta1, delta2)


@functools.cache
def shares(model, parameters, level):
    return rk.allocate(rk.Sum(joint_model(model, **arguments(parameters))), level)


def of_sum(quantity, model, parameters, level):
    joint = joint_model(model, **(given := arguments(parameters)))
    total, first = rk.Sum(joint), joint.margins[0]
    level = float(total.cdf(given["s"])) if "s" in given else level
    figures = {
        "Kendall tau": joint.copula.kendall_tau,
        "joint density": lambda: np.exp(joint.logpdf([given["y1"], given["y2"]])),
        "density of Y1": lambda: first.pdf(given["y1"]),
        "VaR": lambda: rk.value_at_risk(total, level),
        "E[S |": lambda: shares(model, parameters, level).sum(),
        "E[Y1 |": lambda: shares(model, parameters, level)[0],
        "E[Y2 |": lambda: shares(model, parameters, level)[1],
        "E[Y1]": first.mean,
        "E[Y1 *": lambda: first.mean() - shares(model, parameters, level)[0] * (1 - level),
        "P(Y1+Y2 >": lambda: 1 - level,
        "P(Y1+Y2 <=": lambda: level,
    }
    return next(figure for start, figure in figures.items() if quantity.startswith(start))()


def of_copula(quantity, family, given, row):
    s, t = number(row["level"]), number(row["level_of_Y2"])
    point = [given.pop(name, None) for name in "uv"]
    if "pseudo-likelihood" in quantity:
        fit = rk.fit_copula(family, returns(row["pair"].split("-")), fixed=given)
        return getattr(fit.model, quantity.split()[0])
    if quantity.endswith("giving a copula"):
        return last_accepted(lambda x: family(x, **given), -64 if "lowest" in quantity else 64)
    copula = family(**given)
    if quantity.startswith("E["):
        risk = Kumaraswamy(**arguments(row["margin_of_Y1"]))
        value = rk.ccte(rk.Joint(copula, [risk, risk]), s, t)
        return value * copula.sf([s, t]) if "*" in quantity else value
    return {
        "Kendall tau": copula.kendall_tau,
        "Spearman rho": copula.spearman_rho,
        "C(u,v)": lambda: copula.cdf(point),
        "c(u,v)": lambda: copula.pdf(point),
    }.get(quantity, lambda: copula.sf([s, t]))()


def last_accepted(build, refused):
    """The end of a parameter's range, by bisection on the constructor's refusals."""
    accepted = 0.0
    for _ in range(42):
        middle = (accepted + refused) / 2
        try:
            build(middle)
            accepted = middle
        except ValueError:
            refused = middle
    return accepted


def compute(row):
    quantity, model, level = row["quantity"], row["model"], number(row["level"])
    given = arguments(row["parameters"])
    if quantity == "Kendall tau-b":
        return kendalltau(*returns(row["pair"].split("-")).T).statistic
    if model == "kumaraswamy":
        risk = Kumaraswamy(**given)
        if quantity == "E[Y]":
            return risk.mean()
        return (rk.value_at_risk if quantity.startswith("VaR") else rk.cte)(risk, level)
    if model in COPULAS:
        return of_copula(quantity, COPULAS[model], given, row)
    return of_sum(quantity, model, row["parameters"], level)


def stock_application():
    print("\nThe stock application, refitted: log-likelihood and CCTE at 0.95, 0.95")
    print(f"{'':10}{'tau':>7}" + "".join(f"{family.__name__:>22}" for family in COPULAS.values()))
    risks = [Kumaraswamy(0.99, 0.99)] * 2
    for pair in itertools.combinations(["DAX", "SMI", "CAC", "FTSE"], 2):
        line = f"{'-'.join(pair):10}{kendalltau(*returns(pair).T).statistic:7.4f}"
        for family in COPULAS.values():
            fixed = {"a": 0.99, "b": 0.99} if family is copulas.KumaraswamyI else None
            fit = rk.fit_copula(family, returns(pair), fixed=fixed)
            line += f"{fit.loglik:13.2f}{rk.ccte(rk.Joint(fit.model, risks), 0.95, 0.95):9.5f}"
        print(line)


def draw():
    shapes = np.linspace(0.990, 0.998, 5)
    figure, axes = plt.subplots(figsize=(6.5, 4), layout="constrained")
    for b in shapes:
        joints = [rk.Joint(copulas.Gaussian(0.9), [Kumaraswamy(a, b)] * 2) for a in shapes]
        axes.plot(shapes, [rk.ccte(joint, 0.95, 0.95) for joint in joints], label=f"b = {b:.3f}")
    axes.set(title="Figure A1: CCTE under a Gaussian copula, rho 0.9", xlabel="a", ylabel="CCTE")
    axes.legend()
    return figure


def main(folder):
    rk.enable_x64()
    columns = ["quantity", "pair", "parameters", "level"]
    rows = compare(read_rows("ghosh_marques_2021"), compute, columns)
    stock_application()
    save(draw(), folder, "ghosh_marques_2021.png")
    return rows


if __name__ == "__main__":
    main(figure_folder())
