"""Four copulas in plain NumPy and scipy, to make data and to judge answers."""

import numpy as np
from scipy import integrate, stats

THETA, RHO, DF = 2.0, 0.6, 4.5


def correlation(rho, dim=2):
    return rho + (1 - rho) * np.eye(dim)


def logpdf(family, u, *parameters):
    if family == "Clayton":
        (theta,) = parameters or (THETA,)
        total = (u**-theta).sum(1) - 1
        return np.log1p(theta) - (1 + theta) * np.log(u).sum(1) - (2 + 1 / theta) * np.log(total)
    if family == "Gumbel":
        (theta,), x = parameters or (THETA,), -np.log(u)
        norm = (x**theta).sum(1) ** (1 / theta)
        logs = (theta - 1) * np.log(x).sum(1) + (1 - 2 * theta) * np.log(norm)
        return x.sum(1) - norm + logs + np.log(norm + theta - 1)
    rho, df = parameters or (RHO, DF)
    matrix = correlation(rho) if np.ndim(rho) == 0 else rho
    margin = stats.norm if family == "Gaussian" else stats.t(df)
    joint = (
        stats.multivariate_normal(cov=matrix)
        if family == "Gaussian"
        else stats.multivariate_t(shape=matrix, df=df)
    )
    x = margin.ppf(u)
    return joint.logpdf(x) - margin.logpdf(x).sum(1)


def elliptical_cdf(family, u, v):
    margin = stats.norm if family == "Gaussian" else stats.t(DF)
    y = margin.ppf(v)

    def integrand(x):
        z = (y - RHO * x) / np.sqrt(1 - RHO**2)
        if family == "Gaussian":
            return stats.norm.cdf(z) * margin.pdf(x)
        return stats.t.cdf(z * np.sqrt((DF + 1) / (DF + x * x)), DF + 1) * margin.pdf(x)

    return integrate.quad(integrand, -np.inf, margin.ppf(u), epsabs=1e-13, epsrel=1e-13)[0]


def ranks_of_sample(family, count, dim=2):
    rng = np.random.default_rng(1)
    if family == "StudentT":
        law = stats.multivariate_t(shape=correlation(RHO if dim == 2 else 0.4, dim), df=DF)
        x = law.rvs(count, random_state=rng)
    else:  # a stable law of index 1/2 is the reciprocal of a squared normal
        frailty = (
            rng.gamma(1 / THETA, size=count)
            if family == "Clayton"
            else rng.normal(size=count) ** -2
        )
        x = frailty[:, None] / rng.exponential(size=(count, 2))
    return stats.rankdata(x, axis=0) / (count + 1)
