"""From claims to capital for a small insurer, with the retention picked by its gradient."""

import jax
import numpy as np
from scipy import optimize

import jaxrisk as rk
from jaxrisk import copulas, margins

LEVEL, COST_OF_CAPITAL, LOADING = 0.995, 0.1, 0.6


def claims_history():
    """Stand-ins for twenty years of fire claims."""
    random = np.random.default_rng(3)
    counts = random.poisson(25, 20)
    return counts, random.lognormal(3, 1.1, counts.sum())


def main():
    rk.enable_x64()
    counts, sizes = claims_history()
    frequency = rk.fit_margin(margins.Poisson, counts).model
    severity = rk.fit_margin(margins.LogNormal, sizes).model

    def net(retention):
        return margins.Compound(frequency, margins.Retained(severity, retention))

    def yearly_cost(retention):
        """The reinsurer's margin, and the return that is owed on capital."""
        capital = rk.tvar(net(retention), LEVEL) - net(retention).mean()
        return (
            LOADING * frequency.mean() * severity.stop_loss(retention) + COST_OF_CAPITAL * capital
        )

    retention = optimize.brentq(jax.grad(yearly_cost), 50.0, 2000.0, xtol=0.5)
    lines = [net(retention), margins.LogNormal.from_moments(1200, 0.15)]
    total = rk.Sum(rk.Joint(copulas.Gaussian(0.25), lines, ["Fire", "Motor"]))
    shares = rk.allocate(total, LEVEL)
    print(
        f"Keep {retention:.0f} of each fire. TVaR is {shares.sum():.0f}, of which fire "
        f"{shares[0]:.0f}."
    )
    return retention, frequency, severity, shares


if __name__ == "__main__":
    main()
