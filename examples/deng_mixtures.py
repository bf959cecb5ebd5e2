"""Deng: VaR and TVaR of uniform, triangular and Pareto mixtures, gaps included."""

import matplotlib.pyplot as plt
import numpy as np
from paper_tools import arguments, compare, figure_folder, number, read_rows, save

import jaxrisk as rk
from jaxrisk import margins


def component(text):
    given = arguments(text)
    if text.startswith("Uniform"):
        return margins.Uniform(given["low"], given["high"])
    if text.startswith("Pareto"):
        return margins.Pareto(given["shape"], given["x0"])
    centre, half = given["centre"], given["half_width"]
    return margins.Triangular(centre - half, centre, centre + half)


def compute(row):
    components = [component(text) for text in row["components"].split(" + ")]
    mixture = margins.Mixture(components, [number(text) for text in row["weights"].split()])
    measure = rk.value_at_risk if row["quantity"] == "VaR" else rk.tvar
    return measure(mixture, number(row["level"]))


def draw():
    """The paper has no figure; this one shows its first example."""
    mixture = margins.Mixture([margins.Uniform(x, x + 1) for x in (0, 2, 4)], [1 / 3] * 3)
    levels = np.arange(1, 300) / 300
    figure, axes = plt.subplots(figsize=(6, 4), layout="constrained")
    axes.plot(levels, rk.value_at_risk(mixture, levels), ".", markersize=3, label="VaR")
    axes.plot(levels, rk.tvar(mixture, levels), label="TVaR")
    axes.set(title="VaR jumps at a gap and TVaR does not", xlabel="level", ylabel="loss")
    axes.legend()
    return figure


def main(folder):
    rk.enable_x64()
    rows = compare(read_rows("deng_mixtures"), compute, ["quantity", "components", "level"])
    save(draw(), folder, "deng_mixtures.png")
    return rows


if __name__ == "__main__":
    main(figure_folder())
