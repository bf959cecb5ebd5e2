"""VaR and TVaR 0.99 of LogNormal(0, 1) + Gamma(2.3, 1.5) under Clayton, for 1,000 thetas."""

import numpy as np
from scipy import integrate, optimize, special

from workloads import Part, Race, jaxrisk

SHAPE, SCALE, LEVEL = 2.3, 1.5, 0.99
THETAS = np.linspace(0.1, 10, 1000)
CHECKED = slice(0, None, 111)


def lognormal(x):
    z = np.log(x)
    return special.ndtr(z), np.exp(-z * z / 2) / (x * np.sqrt(2 * np.pi))


def below(x, s, theta):
    """P(Y <= s - x | X = x) times the density of X."""
    u, density = lognormal(x)
    v = special.gammainc(SHAPE, (s - x) / SCALE)
    return (1 + u**theta * (v**-theta - 1)) ** (-1 - 1 / theta) * density


def both_below(x, s, theta):
    u, v = lognormal(x)[0], special.gammainc(SHAPE, (s - x) / SCALE)
    return (u**-theta + v**-theta - 1) ** (-1 / theta)


def solve(integral, theta):
    """E[(S - s)+] is E[S] - s plus the integral of P(X <= x, Y <= s - x)."""
    with np.errstate(over="ignore", divide="ignore"):
        var = optimize.brentq(lambda s: integral(below, s, theta) - LEVEL, 10, 25, xtol=1e-11)
        excess = np.exp(0.5) + SHAPE * SCALE - var + integral(both_below, var, theta)
    return var, var + excess / (1 - LEVEL)


def by_quad(tolerance):
    def integral(f, s, theta):
        return integrate.quad(f, 0, s, (s, theta), epsabs=tolerance, epsrel=0, limit=200)[0]

    return integral


def error(answer):
    thetas, values = answer
    exact = np.array([solve(by_quad(2e-13), theta) for theta in thetas])
    values = np.asarray(values).reshape(len(thetas), -1)
    return np.abs(values / exact[:, : values.shape[1]] - 1).max()


def scipy_quad():
    thetas = THETAS[CHECKED]
    return lambda: Part((thetas, [solve(by_quad(1e-9), t) for t in thetas]), 1000 / len(thetas))


def numpy_rule():
    """64 Gauss-Legendre nodes, drawn to both ends by the map that did best on this one model."""
    nodes, weights = np.polynomial.legendre.leggauss(64)
    angle = np.pi / 4 * (nodes + 1)
    nodes, weights = np.sin(angle) ** 2, weights * np.pi / 4 * np.sin(2 * angle)

    def integral(f, s, theta):
        return s * weights @ f(s * nodes, s, theta)

    return lambda: (THETAS[CHECKED], np.array([solve(integral, t) for t in THETAS])[CHECKED])


def gemact_aep():
    """VaR only: it has no TVaR but by simulation."""
    from gemact.lossaggregation import Copula, LossAggregation, Margins

    def var(theta):
        pars = [{"shape": 1.0, "scale": 1.0}, {"a": SHAPE, "scale": SCALE}]
        model = LossAggregation(
            Copula("clayton", {"par": float(theta), "dim": 2}),
            Margins(["lognormal", "gamma"], pars),
        )
        return optimize.brentq(
            lambda s: np.ravel(model.cdf(s, method="aep", n_iter=7))[0] - LEVEL, 10, 25, xtol=1e-9
        )

    thetas = THETAS[::333]
    return lambda: Part((thetas, [var(theta) for theta in thetas]), 1000 / len(thetas))


def figures_of(rk):
    def figures(theta, mu=0.0, sigma=1.0, shape=SHAPE, scale=SCALE):
        risks = [rk.margins.LogNormal(mu, sigma), rk.margins.Gamma(shape, scale)]
        total = rk.Sum(rk.Joint(rk.copulas.Clayton(theta), risks))
        return rk.value_at_risk(total, LEVEL), rk.tvar(total, LEVEL)

    return figures


def ours():
    import jax

    sweep = jax.jit(jax.vmap(figures_of(jaxrisk())))
    return lambda: (THETAS[CHECKED], np.transpose(sweep(THETAS))[CHECKED])


def ours_with_gradient():
    import jax

    figures = figures_of(jaxrisk())
    slopes = jax.jacrev(lambda *x: (y := figures(*x), y), range(5), has_aux=True)
    sweep = jax.jit(jax.vmap(slopes, (0, None, None, None, None)))

    def call():
        _, values = jax.block_until_ready(sweep(THETAS, 0.0, 1.0, SHAPE, SCALE))
        return THETAS[CHECKED], np.transpose(values)[CHECKED]

    return call


def ours_once():
    figures = figures_of(jaxrisk())
    return lambda: ([2.0], np.array(figures(2.0)))


RACES = [
    Race(
        "Two risks: VaR and TVaR for 1,000 thetas",
        {
            "jaxrisk": ours,
            "jaxrisk, with five derivatives of each": ours_with_gradient,
            "scipy quad + brentq": scipy_quad,
            "NumPy, 64 nodes": numpy_rule,
            "gemact AEP (VaR only)": gemact_aep,
        },
        error,
        1e-9,
    ),
    Race(
        "Two risks: one plain call of each",
        {
            "jaxrisk": ours_once,
            "scipy quad + brentq": lambda: lambda: ([2.0], solve(by_quad(1e-9), 2.0)),
        },
        error,
        1e-9,
    ),
]
