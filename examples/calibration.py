"""Calibrate a model to judgement, then sweep its dependence and the level.

Usage: python examples/calibration.py [FOLDER for the figure]
"""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
from matplotlib.figure import Figure

import jaxrisk as rk
from jaxrisk import copulas, margins

ONE_IN_200 = 60.0
TAIL_DEPENDENCE = 0.4


def total(params):
    """Property and liability losses. The volatility of liability and the dependence are open."""
    lines = [margins.Weibull(1.2, 4.0), margins.LogNormal(1.0, params["sigma"])]
    return rk.Sum(rk.Joint(copulas.Gumbel(params["theta"]), lines))


def misses(params):
    loss = total(params)
    return {
        "1-in-200 loss": rk.value_at_risk(loss, 0.995) - ONE_IN_200,
        "tail dependence": loss.joint.copula.tail_dependence()[1] - TAIL_DEPENDENCE,
    }


def sweep(sigma, taus, levels):
    """VaR on a grid, with one row for each Kendall's tau."""

    def at(tau):
        return rk.value_at_risk(total({"sigma": sigma, "theta": 1 / (1 - tau)}), levels)

    return jax.vmap(at)(taus)


def draw(taus, levels, grid):
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    for level, values in zip(levels, grid.T, strict=True):
        axes.plot(taus, values / values[0], label=f"level {level:g}")
    axes.set(xlabel="Kendall's tau", ylabel="VaR relative to independence")
    axes.set_title("What dependence adds to VaR")
    axes.legend()
    return figure


def main(folder=None):
    rk.enable_x64()
    bounds = ({"sigma": 0.1, "theta": 1.0}, {"sigma": 2.0, "theta": 10.0})
    result = rk.calibrate(misses, {"sigma": 0.5, "theta": 2.0}, bounds)
    print(result)

    taus, levels = jnp.linspace(0.0, 0.8, 17), jnp.array([0.9, 0.99, 0.995, 0.999])
    grid = sweep(result.params["sigma"], taus, levels)
    print("\n tau" + "".join(f"{f'VaR {level:g}':>12}" for level in levels))
    for tau, row in zip(taus[::4], grid[::4], strict=True):
        print(f"{tau:4.1f}" + "".join(f"{value:12.2f}" for value in row))
    if folder is not None:
        Path(folder).mkdir(parents=True, exist_ok=True)
        draw(taus, levels, grid).savefig(Path(folder) / "dependence_sweep.png")
    return result


if __name__ == "__main__":
    main(*sys.argv[1:2])
