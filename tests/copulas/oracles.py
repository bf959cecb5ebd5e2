"""Textbook formulas in mpmath. Whatever cancels is answered with more digits, not with algebra."""

import functools
import itertools
from fractions import Fraction

import mpmath as mp
import numpy as np
from scipy import stats

STEP = "1e-20"


def clayton(u, theta):
    if theta == 0:
        return mp.fprod(u)
    total = mp.fsum(x**-theta for x in u) - len(u) + 1
    return total ** (-1 / theta) if total > 0 else mp.mpf(0)


def gumbel(u, theta):
    return mp.exp(-(mp.fsum((-mp.log(x)) ** theta for x in u) ** (1 / theta)))


def frank(u, theta):
    if theta == 0:
        return mp.fprod(u)
    with mp.extradps(int(abs(theta) / 2)):  # the logarithm's argument comes down to exp(-theta)
        product = mp.fprod(mp.expm1(-theta * x) for x in u)
        return -mp.log(1 + product / mp.expm1(-theta) ** (len(u) - 1)) / theta


def joe(u, theta):
    return 1 - (-mp.expm1(mp.fsum(mp.log1p(-((1 - x) ** theta)) for x in u))) ** (1 / theta)


def bb1(u, theta, delta):
    return (1 + mp.fsum((x**-theta - 1) ** delta for x in u) ** (1 / delta)) ** (-1 / theta)


def bb7(u, theta, delta):
    total = mp.fsum(mp.expm1(-delta * mp.log1p(-((1 - x) ** theta))) for x in u)
    return 1 - (-mp.expm1(-mp.log1p(total) / delta)) ** (1 / theta)


def fgm(u, theta):
    return u[0] * u[1] * (1 + theta * (1 - u[0]) * (1 - u[1]))


def amh(u, theta):
    return u[0] * u[1] / (1 - theta * (1 - u[0]) * (1 - u[1]))


def plackett(u, theta):
    if theta == 1:
        return u[0] * u[1]
    total = 1 + (theta - 1) * (u[0] + u[1])
    return (total - mp.sqrt(total**2 - 4 * theta * (theta - 1) * u[0] * u[1])) / (2 * (theta - 1))


def galambos(u, theta):
    return u[0] * u[1] * mp.exp(mp.fsum((-mp.log(x)) ** -theta for x in u) ** (-1 / theta))


def husler_reiss(u, theta):
    x, y = -mp.log(u[0]), -mp.log(u[1])
    tilt = theta / 2 * mp.log(x / y)
    return mp.exp(-x * mp.ncdf(1 / theta + tilt) - y * mp.ncdf(1 / theta - tilt))


def kumaraswamy_i(u, alpha, a, b):
    return u[0] * u[1] * (1 + alpha * mp.fprod((1 - x ** (1 / b)) ** (1 / a) for x in u))


def kumaraswamy_ii(u, delta):
    return u[0] * u[1] + delta * mp.fprod(x * x * mp.log(2 - x) for x in u)


def worst_case(u, beta):
    return max(beta, u[0] + u[1] - 1) if min(u) >= beta else min(u)


def rotated(cdf, degrees):
    def turned(point, *params):
        u, v = point
        if degrees == 90:
            return v - cdf([1 - u, v], *params)
        if degrees == 270:
            return u - cdf([u, 1 - v], *params)
        return u + v - 1 + cdf([1 - u, 1 - v], *params)

    return turned


def exact(x):
    """A float or a Fraction at the current precision."""
    x = Fraction(x)
    return mp.mpf(x.numerator) / x.denominator


def partial(cdf, u, axes):
    """A mixed derivative by central differences, with steps that scale with the nearer tail."""
    steps = {axis: mp.mpf(STEP) * min(u[axis], 1 - u[axis]) for axis in axes}
    total = 0
    for signs in itertools.product([1, -1], repeat=len(axes)):
        moved = list(u)
        for axis, sign in zip(axes, signs, strict=True):
            moved[axis] += sign * steps[axis]
        total += mp.fprod(signs) * cdf(moved)
    return total / mp.fprod(2 * step for step in steps.values())


def survival(cdf, u):
    corners = itertools.product([0, 1], repeat=len(u))
    return mp.fsum(
        (-1) ** sum(kept) * cdf([x if k else mp.mpf(1) for x, k in zip(u, kept, strict=True)])
        for kept in corners
    )


QUANTITIES = (
    *("below below", "below above", "above below", "above above"),
    *("V below given U", "V above given U", "U below given V", "U above given V", "density"),
)


def _from_cdf(cdf, point, params):
    u, v = point
    du, dv = (mp.mpf(STEP) * min(x, 1 - x) for x in point)
    here, right, up, both = (cdf([u + a, v + b], *params) for b in (0, dv) for a in (0, du))
    first, second = (right - here) / du, (up - here) / dv
    quadrants = [here, u - here, v - here, 1 - u - v + here]
    return [*quadrants, first, 1 - first, second, 1 - second, (both - right - up + here) / du / dv]


def _logs(values):
    with mp.workdps(20):
        return np.array([mp.log(+x) if x > 0 else mp.ninf for x in values], float)


def _moved(params, index, step):
    return [x + step * (i == index) for i, x in enumerate(params)]


def from_cdf(cdf, point, params, most_digits=300):
    """The logs of `QUANTITIES` and their gradients; -inf for what `most_digits` cannot resolve."""
    tails = sum(-np.log10(float(min(x, 1 - x))) for x in map(Fraction, point))
    digits = 40
    while True:
        with mp.workdps(int(tails) + 90 + digits):
            u, exact_params = [exact(x) for x in point], [exact(x) for x in params]
            values, step = _from_cdf(cdf, u, exact_params), mp.mpf(STEP)
            resolved = np.array([x > mp.mpf(10) ** -digits for x in values])
            if resolved.all() or digits == most_digits:
                slopes = np.full((len(values), len(params)), np.nan)
                for index in range(len(params)):
                    moved = _from_cdf(cdf, u, _moved(exact_params, index, step))
                    for row in np.flatnonzero(resolved):
                        slopes[row, index] = (moved[row] / values[row] - 1) / step
                return np.where(resolved, _logs(values), -np.inf), slopes
        digits = min(4 * digits, most_digits)


def tail(x, df):
    """P(X > x) for the normal (df = None) or Student t law."""
    if df is None:
        return mp.ncdf(-x)
    far = mp.betainc(df / 2, 0.5, 0, df / (df + x * x), regularized=True) / 2
    return far if x > 0 else 1 - far


def _margin(x, df):
    if df is None:
        return mp.npdf(x)
    return (1 + x * x / df) ** (-(df + 1) / 2) / (mp.sqrt(df) * mp.beta(0.5, df / 2))


@functools.cache
def _quantile(u, df):
    least = min(u, 1 - u)
    if 2 * least == 1:
        return mp.mpf(0)
    x, p = mp.mpf(stats.norm.isf(float(least))), exact(least)
    for _ in range(100):  # Newton's method between log x and log p
        here = tail(x, df)
        step = mp.log(here / p) * here / (x * _margin(x, df))
        x *= mp.exp(step)
        if abs(step) < 1e-22:
            return x if 2 * u > 1 else -x
    raise ArithmeticError(f"no quantile at {u}")


_NODES, _WEIGHTS = (x.astype(np.longdouble) for x in np.polynomial.legendre.leggauss(20))
_ENDS = np.concatenate([[0], np.geomspace(1e-9, 0.25, 60), np.arange(0.3, 6, 0.05), range(6, 420)])


def _above_least(h, k, rho, df):
    """C less its lower bound: Plackett's derivative in rho, integrated from -1 in atanh(rho)."""
    long = lambda x: np.longdouble(mp.nstr(x, 22))  # noqa: E731
    half = np.diff(_ENDS.astype(np.longdouble))[:, None] / 2
    s = long(mp.atanh(rho)) - (_ENDS[:-1, None] + half * (1 + _NODES))
    square = long((h + k) ** 2 / 4) * (1 + np.exp(-2 * s)) + long((h - k) ** 2 / 4) * (
        1 + np.exp(2 * s)
    )
    logs = -square / 2 if df is None else -long(df) / 2 * np.log1p(square / long(df))
    scaled = (np.exp(logs - logs.max()) / np.cosh(s) * half * _WEIGHTS).sum()
    return mp.mpf(str(scaled)) * mp.exp(mp.mpf(str(logs.max()))) / (2 * mp.pi)


def elliptical_quantities(point, params):
    rho, df = (*params, None)[:2]
    u, v = map(Fraction, point)
    h, k, width = _quantile(u, df), _quantile(v, df), mp.sqrt(1 - rho * rho)
    along, against = _above_least(h, k, rho, df), _above_least(h, -k, -rho, df)
    gaps = (u + v - 1, u - v, v - u, 1 - u - v)
    values = [
        exact(max(g, 0)) + x for g, x in zip(gaps, (along, against, against, along), strict=True)
    ]
    following = None if df is None else df + 1
    for known, other in ((h, k), (k, h)):
        spread = width * (1 if df is None else mp.sqrt((df + known * known) / (df + 1)))
        z = (other - rho * known) / spread
        values += [tail(-z, following), tail(z, following)]
    return [*values, _margin(z, following) / spread / _margin(other, df)]


def elliptical(point, params):
    """As `from_cdf`, for the Gaussian (rho,) and the Student t (rho, df)."""
    with mp.workdps(30):
        params = [exact(x) for x in params]
        steps = [(1 - abs(params[0])) / 10**5, *(df / 10**6 for df in params[1:])]
        slopes = []
        for index, step in enumerate(steps):
            up, down = (
                elliptical_quantities(point, _moved(params, index, side * step)) for side in (1, -1)
            )
            slopes.append([mp.log(a / b) / (2 * step) for a, b in zip(up, down, strict=True)])
        return _logs(elliptical_quantities(point, params)), np.array(slopes, float).T
