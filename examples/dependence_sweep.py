"""The diversification benefit over a grid of dependence and level, from one compiled call."""

import sys
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure

import jaxrisk as rk
from jaxrisk import copulas, margins

TAUS = np.linspace(0, 0.9, 19)
LEVELS = 1 - np.geomspace(0.1, 1e-4, 13)


def benefit(tau, level):
    """The share of the two stand-alone VaRs that pooling the risks saves."""
    risks = [margins.Exponential(1.0)] * 2
    total = rk.Sum(rk.Joint(copulas.Gumbel.from_tau(tau), risks))
    return 1 - rk.value_at_risk(total, level) / sum(rk.value_at_risk(risk, level) for risk in risks)


def main(folder):
    rk.enable_x64()
    grid = jax.vmap(jax.vmap(benefit, (0, None)), (None, 0))(TAUS, LEVELS)

    figure = Figure(figsize=(6.5, 4), layout="constrained")
    axes = figure.subplots()
    bands = axes.contourf(TAUS, 1 / (1 - LEVELS), 100 * np.asarray(grid), levels=12)
    figure.colorbar(bands, label="VaR saved by pooling, %")
    axes.set(xlabel="Kendall's tau, Gumbel copula", ylabel="level, as one in ...", yscale="log")
    Path(folder).mkdir(parents=True, exist_ok=True)
    figure.savefig(Path(folder) / "dependence_sweep.png", dpi=90)
    return np.asarray(grid)


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else "figures")
