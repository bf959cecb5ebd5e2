"""Thapa and Zhao (2021): VaR, CTE and median of tail of a minimum, maximum and sum under FGM."""

import matplotlib.pyplot as plt
import numpy as np
from paper_tools import arguments, compare, figure_folder, number, read_rows, save

import jaxrisk as rk
from jaxrisk import copulas, margins

MEASURES = {"VaR": rk.value_at_risk, "CTE": rk.cte, "MoT": rk.median_of_tail}
AGGREGATES = {
    "min": rk.Min,
    "max": rk.Max,
    "sum": rk.Sum,
    "X1": lambda joint: joint.margins[0],
    "X2": lambda joint: joint.margins[1],
}


def margin(text):
    given = arguments(text)
    if text.startswith("Exponential"):
        return margins.Exponential(given["rate"])
    return margins.Pareto(given["shape"], given["x0"])


def compute(row):
    copula = copulas.FGM(number(row["copula_parameter"]) if row["copula"] == "FGM" else 0.0)
    joint = rk.Joint(copula, [margin(row["margin_1"]), margin(row["margin_2"])])
    return MEASURES[row["quantity"]](AGGREGATES[row["aggregate"]](joint), number(row["level"]))


def draw():
    exponential = [margins.Exponential(0.5), margins.Exponential(0.6)]
    pareto = [margins.Pareto(3, 1), margins.Pareto(4, 1)]
    cases = [
        ("Figure 1: exponential minimum", rk.Min, exponential),
        ("Figure 2: Pareto minimum", rk.Min, pareto),
        ("Figure 3: exponential sum", rk.Sum, exponential),
    ]
    thetas = np.linspace(0.1, 0.9, 9)
    figure, panels = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
    for axes, (title, aggregate, risks) in zip(panels, cases, strict=True):
        losses = [aggregate(rk.Joint(copulas.FGM(theta), risks)) for theta in thetas]
        for name, measure in MEASURES.items():
            axes.plot(thetas, [measure(loss, 0.9) for loss in losses], "o-", label=name)
        axes.set(title=title, xlabel="FGM theta", ylabel="loss at level 0.9")
        axes.legend()
    return figure


def main(folder):
    rk.enable_x64()
    columns = ["quantity", "aggregate", "margin_1", "copula_parameter", "level"]
    rows = compare(read_rows("thapa_zhao_2021"), compute, columns)
    save(draw(), folder, "thapa_zhao_2021.png")
    return rows


if __name__ == "__main__":
    main(figure_folder())
