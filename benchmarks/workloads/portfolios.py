"""Portfolios of real size. `python portfolios.py NAME` prints a first answer's figures as JSON."""

import json
import sys

import numpy as np

import jaxrisk as rk
from jaxrisk import copulas, margins

LEVEL = 0.99
RATES, SIGMAS = [2.0, 3, 5, 8, 10, 15, 20, 30], np.linspace(1.5, 0.8, 8)


def under_t(risks):
    return rk.Sum(rk.Joint(copulas.StudentT(0.3, 4.0, dim=len(risks)), risks))


def eight_lines():
    claims = (margins.LogNormal(0.0, sigma) for sigma in SIGMAS)
    return [*map(margins.Compound, map(margins.Poisson, RATES), claims)]


def capital(total):
    return [rk.value_at_risk(total, LEVEL), rk.tvar(total, LEVEL), *rk.allocate(total, LEVEL)]


def compound_lines():
    return capital(under_t(eight_lines()))


def tables():
    years = np.random.default_rng(0).lognormal(2, 1, (5, 10_000))
    return capital(under_t([*map(margins.Empirical, years)]))


def retained():
    gross = under_t([margins.LogNormal(0.0, sigma) for sigma in SIGMAS[:6]])
    return [rk.tvar(margins.Retained(gross, 40.0, 60.0), LEVEL)]


def events():
    random = np.random.default_rng(0)
    shapes, sizes = random.uniform(0.5, 4, (200, 2)) * [1, 4], random.lognormal(3, 1, 200)
    losses = [size * margins.Beta(*pair) for size, pair in zip(sizes, shapes, strict=True)]
    severity = margins.Mixture(losses, random.dirichlet(np.ones(200)))
    return [rk.value_at_risk(margins.Compound(margins.Poisson(3.0), severity), LEVEL)]


def lognormals():
    return capital(under_t([margins.LogNormal(0.0, sigma) for sigma in SIGMAS]))


if __name__ == "__main__":
    rk.enable_x64()
    print(json.dumps([*map(float, globals()[sys.argv[1]]())]))
