"""Kizilok Kara and Gebizlioglu (2014): north-south VaR and CVaR of two uniform risks under FGM."""

import matplotlib.pyplot as plt
import numpy as np
from paper_tools import compare, figure_folder, number, read_rows, save

import jaxrisk as rk
from jaxrisk import copulas, margins


def figures(theta, p1, p2):
    joint = rk.Joint(copulas.FGM(theta), [margins.Uniform(0, 1)] * 2)
    x, y = rk.north_south_var(joint, p1, p2)
    excess_x, excess_y = rk.north_south_cvar(joint, p1, p2)
    return {
        "VaR_X": x,
        "VaR_Y": y,
        "VaR_X_plus_VaR_Y": x + y,
        "CVaR_X": excess_x,
        "CVaR_Y": excess_y,
        "CVaR_T": excess_x + excess_y,
    }


def compute(row):
    return figures(*(number(row[key]) for key in ("copula_parameter", "p1", "p2")))[row["quantity"]]


def draw():
    levels, thetas = np.linspace(0.3, 0.9, 7), np.linspace(-1, 1, 9)
    figure, panels = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
    views = [
        ("Figure 1", "VaR_X", thetas),
        ("Figure 2a", "CVaR_T", thetas[:5]),
        ("Figure 2b", "CVaR_T", thetas[4:]),
    ]
    for axes, (title, quantity, shown) in zip(panels, views, strict=True):
        for theta in shown:
            values = [figures(theta, p / 2, p / 2)[quantity] for p in levels]
            axes.plot(levels, values, "o-", markersize=3, label=f"{theta:g}")
        axes.set(title=title, xlabel="p = p1 + p2 (also VaR_Y)", ylabel=quantity)
        axes.legend(title="theta", fontsize="small", ncols=2)
    return figure


def main(folder):
    rk.enable_x64()
    columns = ["quantity", "copula_parameter", "p1", "p2"]
    rows = compare(read_rows("kara_gebizlioglu_2014"), compute, columns)
    save(draw(), folder, "kara_gebizlioglu_2014.png")
    return rows


if __name__ == "__main__":
    main(figure_folder())
