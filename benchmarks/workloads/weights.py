"""Tables to optimise on. `python weights.py NAME` prints a first answer's figures as JSON."""

import json
import sys

import numpy as np

import jaxrisk as rk

LEVEL = 0.95


def table(rows=100_000, risks=20, df=5):
    """Daily losses with Student t tails, one common factor, and unlike scales and means."""
    random = np.random.default_rng(0)
    loadings, scales = random.uniform(0.2, 1.4, risks), random.uniform(0.005, 0.02, risks)
    normals = random.normal(size=(rows, risks)) + loadings * random.normal(size=(rows, 1))
    losses = scales * normals / np.sqrt(random.chisquare(df, (rows, 1)) / df)
    return losses - random.uniform(0, 0.001, risks)


def least():
    return [rk.optimal_weights(rk.Scenarios(table()), LEVEL).tvar]


def frontier():
    return rk.frontier(rk.Scenarios(table()), LEVEL).tvar.tolist()


if __name__ == "__main__":
    rk.enable_x64()
    print(json.dumps({"least": least, "frontier": frontier}[sys.argv[1]]()))
