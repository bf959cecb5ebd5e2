"""Pseudo-likelihood fits. The error is what a scipy search adds to the log-likelihood."""

from functools import partial

import numpy as np
from scipy import optimize

from workloads import Race, jaxrisk
from workloads.pair_formulas import logpdf, ranks_of_sample


def ours(family, count, dim):
    rk, u = jaxrisk(), ranks_of_sample(family, count, dim)
    names = ["rho", "df"] if family == "StudentT" else ["theta"]

    def call():
        model = rk.fit_copula(getattr(rk.copulas, family), u, ranks=False).model
        return [np.asarray(getattr(model, name)) for name in names]

    return call


def vinecopulib(family, count, dim):
    import pyvinecopulib as pv

    u = np.asfortranarray(ranks_of_sample(family, count, dim))
    kind = getattr(pv.BicopFamily, family.lower().replace("studentt", "student"))
    return lambda: list(pv.Bicop(kind).fit(u).parameters.ravel())


def openturns(family, count, dim):
    import openturns as ot

    sample = ot.Sample(ranks_of_sample(family, count, dim))

    def call():
        copula = ot.StudentCopulaFactory().buildAsStudentCopula(sample)
        return [np.array(copula.getR()), copula.getNu()]

    return call


def shortfall(family, count, dim, answer):
    u, upper = ranks_of_sample(family, count, dim), np.triu_indices(dim, 1)

    def loss(x):
        if dim == 2:
            return -logpdf(family, u, *x).sum()
        matrix = np.eye(dim)
        matrix[upper] = matrix.T[upper] = x[:-1]
        return -logpdf(family, u, matrix, x[-1]).sum()

    start = np.array(answer) if dim == 2 else np.append(answer[0][upper], answer[1])
    bounds = [(x - 0.05 * abs(x), x + 0.05 * abs(x)) for x in start]
    best = optimize.minimize(loss, start, bounds=bounds, options={"maxiter": 5})
    return max(loss(start) - best.fun, 0)


def race(family, count, dim, peer_name, peer):
    routes = {"jaxrisk": ours, peer_name: peer}
    return Race(
        f"Fit {family} to {count:,} rows of {dim}",
        {name: partial(route, family, count, dim) for name, route in routes.items()},
        partial(shortfall, family, count, dim),
        1e-4,
    )


RACES = [
    race(family, count, 2, "pyvinecopulib", vinecopulib)
    for count in (100_000, 1859)
    for family in ("Clayton", "Gumbel", "StudentT")
] + [race("StudentT", 2000, 10, "OpenTURNS", openturns)]
