"""TVaR 0.99, as the sum of its shares, for ten lognormals (sigma 0.5 to 1.4, rho 0.4).

Each route's time is scaled to a standard error of 0.1%: seconds times variance over 0.001 squared.
There is no exact value, so the error is the distance from the mean of three peers' samplers.
"""

from functools import partial

import numpy as np
from scipy import special

from workloads import Part, Race, jaxrisk

SIGMAS, RHO, DF, LEVEL = np.linspace(0.5, 1.4, 10), 0.4, 4.0, 0.99
# By statsmodels, OpenTURNS and gemact, with standard errors of about 0.5 each.
SIMULATED_BY_PEERS = {"Gaussian": [107.2, 107.6, 107.5], "StudentT": [129.3, 128.7, 129.0]}
RUNS, DRAWS = 64, 250_000


def at_equal_error(tvars):
    return Part(np.mean(tvars), np.var(tvars, ddof=1) / (1e-3 * np.mean(tvars)) ** 2 / len(tvars))


def ours(family):
    rk = jaxrisk()
    import jax

    shape = (RHO,) if family == "Gaussian" else (RHO, DF)
    risks = [rk.margins.LogNormal(0, sigma) for sigma in SIGMAS]
    joint = rk.Joint(getattr(rk.copulas, family)(*shape, dim=10), risks)
    totals = [rk.Sum(joint, method=rk.QMC(2**16, jax.random.key(seed))) for seed in range(RUNS)]
    return lambda: at_equal_error([float(rk.allocate(total, LEVEL).sum()) for total in totals])


def simulation(family):
    def shares(seed):
        rng = np.random.default_rng(seed)
        z = np.sqrt(1 - RHO) * rng.normal(size=(DRAWS, 10)) + np.sqrt(RHO) * rng.normal(
            size=(DRAWS, 1)
        )
        if family == "StudentT":
            z = special.ndtri(special.stdtr(DF, z / np.sqrt(rng.chisquare(DF, (DRAWS, 1)) / DF)))
        losses = np.exp(z * SIGMAS)
        tail = round(DRAWS * (1 - LEVEL))
        return losses[np.argpartition(losses.sum(1), -tail)[-tail:]].mean(0)

    return lambda: at_equal_error([shares(seed).sum() for seed in range(RUNS)])


def error(family, answer):
    return abs(answer / np.mean(SIMULATED_BY_PEERS[family]) - 1)


RACES = [
    Race(
        f"Ten risks, {family} copula: TVaR to 0.1%",
        {"jaxrisk": partial(ours, family), "NumPy simulation": partial(simulation, family)},
        partial(error, family),
        1e-2,
    )
    for family in ("Gaussian", "StudentT")
]
