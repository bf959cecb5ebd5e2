"""Data drawn with NumPy and SciPy alone, so that they do not depend on the code under test."""

import numpy as np
from scipy import optimize, stats


def clayton(theta, n, seed, dim=2):
    rng = np.random.default_rng(seed)
    return (1 + rng.exponential(size=(n, dim)) / rng.gamma(1 / theta, size=(n, 1))) ** (-1 / theta)


def gumbel(theta, n, seed):
    """By the Kendall distribution of Genest and Rivest."""
    rng = np.random.default_rng(seed)
    share = rng.uniform(size=n)
    depth = rng.gamma(np.where(rng.uniform(size=n) < 1 / theta, 2.0, 1.0))
    return np.exp(-depth[:, None] * np.column_stack([share, 1 - share]) ** (1 / theta))


def elliptical(rho, n, seed, df=None):
    rng = np.random.default_rng(seed)
    matrix = np.array([[1, rho], [rho, 1]]) if np.ndim(rho) == 0 else rho
    z = rng.standard_normal((n, len(matrix))) @ np.linalg.cholesky(matrix).T
    if df is None:
        return stats.norm.cdf(z)
    return stats.t.cdf(z / np.sqrt(rng.chisquare(df, (n, 1)) / df), df)


def ranks(data):
    return stats.rankdata(data, axis=0) / (len(data) + 1)


def clayton_logpdf(theta, u, v):
    total = u**-theta + v**-theta - 1
    return np.log1p(theta) - (1 + theta) * np.log(u * v) - (2 + 1 / theta) * np.log(total)


def clayton_cdf(theta, u, v):
    return (u**-theta + v**-theta - 1) ** (-1 / theta)


def clayton_given(theta, known, other):
    return (clayton_cdf(theta, known, other) / known) ** (1 + theta)


def maximum(loglik, start):
    """(argument, value) by Nelder and Mead's method, which needs no derivatives."""
    options = {"xatol": 1e-9, "fatol": 1e-11, "maxiter": 20_000, "maxfev": 20_000}
    with np.errstate(all="ignore"):
        found = optimize.minimize(
            lambda p: -loglik(*p), start, method="Nelder-Mead", options=options
        )
    return found.x, -found.fun
