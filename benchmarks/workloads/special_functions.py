"""CDFs and quantiles of a million points. The error is relative, against mpmath on 20 of them."""

from functools import partial

import mpmath
import numpy as np
from scipy import special

from workloads import Race, jaxrisk

LAWS = {
    "Gamma": ((2.3, 1.0), (2.3,), special.gammainc, special.gammaincinv),
    "Beta": ((2.3, 4.1), (2.3, 4.1), special.betainc, special.betaincinv),
    "StudentT": ((4.5, 0.0, 1.0), (4.5,), special.stdtr, special.stdtrit),
}


def points(law, work):
    _, shapes, _, quantile = LAWS[law]
    u = np.random.default_rng(0).uniform(size=10**6)
    return u if work == "ppf" else quantile(*shapes, u)


def ours(law, work):
    method = getattr(getattr(jaxrisk().margins, law)(*LAWS[law][0]), work)
    import jax

    x = jax.numpy.asarray(points(law, work))
    return lambda: np.asarray(method(x))


def scipy_special(law, work):
    _, shapes, cdf, quantile = LAWS[law]
    return partial(quantile if work == "ppf" else cdf, *shapes, points(law, work))


def exact_cdf(law, x):
    shapes, x = LAWS[law][1], mpmath.mpf(x)
    if law != "StudentT":
        function = mpmath.gammainc if law == "Gamma" else mpmath.betainc
        return function(*shapes, 0, x, regularized=True)
    (df,) = shapes
    tail = mpmath.betainc(df / 2, 0.5, 0, df / (df + x * x), regularized=True) / 2
    return tail if x < 0 else 1 - tail


def error(law, work, answer):
    pairs = zip(points(law, work)[:20], answer, strict=False)
    with mpmath.workdps(30):
        pairs = [(y, x) for x, y in pairs] if work == "ppf" else pairs
        return max(float(abs(exact_cdf(law, x) / p - 1)) for x, p in pairs)


RACES = [
    Race(
        f"{law} {work}",
        {"jaxrisk": partial(ours, law, work), "scipy.special": partial(scipy_special, law, work)},
        partial(error, law, work),
        1e-12,
    )
    for law in LAWS
    for work in ("cdf", "ppf")
]
