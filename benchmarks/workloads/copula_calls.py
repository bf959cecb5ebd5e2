"""Log densities and samples of a million points, and CDFs of 100,000."""

from functools import partial

import numpy as np
from scipy import stats

from workloads import Race, jaxrisk
from workloads.pair_formulas import DF, RHO, THETA, correlation, elliptical_cdf, logpdf

MILLION = 10**6
PARAMETERS = {"Clayton": [THETA], "Gumbel": [THETA], "Gaussian": [RHO], "StudentT": [RHO, DF]}


def points(work):
    return np.random.default_rng(0).uniform(size=(MILLION // 10 if work == "CDF" else MILLION, 2))


def ours(family, work):
    rk = jaxrisk()
    import jax

    copula, u = getattr(rk.copulas, family)(*PARAMETERS[family]), jax.numpy.asarray(points(work))
    calls = {"log density": copula.logpdf, "CDF": copula.cdf}
    call = calls.get(work, lambda _: copula.sample(jax.random.key(0), MILLION))
    return lambda: np.asarray(call(u))


def vinecopulib(family, work):
    import pyvinecopulib as pv

    kind = getattr(pv.BicopFamily, family.lower().replace("studentt", "student"))
    copula, u = pv.Bicop(kind, 0, np.c_[PARAMETERS[family]]), np.asfortranarray(points(work))
    return {
        "log density": lambda: np.log(copula.pdf(u)),
        "sample": lambda: copula.sample(MILLION),
        "CDF": lambda: copula.cdf(u),
    }[work]


def openturns(family, work):
    import openturns as ot

    matrix, u = ot.CorrelationMatrix(correlation(RHO)), ot.Sample(points(work))
    copula = ot.NormalCopula(matrix) if family == "Gaussian" else ot.StudentCopula(DF, matrix)
    return lambda: np.asarray(copula.computeCDF(u)).ravel()


def statsmodels(family, work):
    from statsmodels.distributions.copula import api

    copula, u = getattr(api, f"{family}Copula")(*PARAMETERS[family]), points(work)
    return (lambda: copula.logpdf(u)) if work == "log density" else lambda: copula.rvs(MILLION)


def copulax(family, work):
    import jax

    jax.config.update("jax_enable_x64", True)
    from copulax import copulas

    copula = getattr(copulas, f"{family.lower().replace('studentt', 'student_t')}_copula")
    params, u = copula.example_params(dim=2), jax.numpy.asarray(points(work))
    if family in ("Clayton", "Gumbel"):
        params["copula"]["theta"] = THETA
    else:
        params["copula"].update(
            sigma=correlation(RHO), **{"nu": DF} if family == "StudentT" else {}
        )
    if work == "sample":
        draw = jax.jit(lambda key: copula.copula_rvs(MILLION, params, key))
        return lambda: np.asarray(draw(jax.random.key(0)))
    density = jax.jit(lambda u: copula.copula_logpdf(u, params))
    return lambda: np.asarray(density(u)).ravel()


def error(family, work, answer):
    if work == "log density":
        return np.abs(answer[:50_000] - logpdf(family, points(work)[:50_000])).max()
    if work == "CDF":
        return np.abs(answer[:8] - [elliptical_cdf(family, *u) for u in points(work)[:8]]).max()
    tau = 0.5 if family in ("Clayton", "Gumbel") else 2 / np.pi * np.arcsin(RHO)
    return abs(stats.kendalltau(*answer[:100_000].T).statistic - tau)


def race(family, work, most_error, **peers):
    routes = {"jaxrisk": ours, "pyvinecopulib": vinecopulib, **peers}
    routes = {name: partial(route, family, work) for name, route in routes.items()}
    return Race(f"{family} {work}", routes, partial(error, family, work), most_error)


RACES = [
    race(family, work, most_error, statsmodels=statsmodels, copulax=copulax)
    for work, most_error in (("log density", 1e-8), ("sample", 1e-2))
    for family in PARAMETERS
] + [race(family, "CDF", 1e-10, OpenTURNS=openturns) for family in ("Gaussian", "StudentT")]
