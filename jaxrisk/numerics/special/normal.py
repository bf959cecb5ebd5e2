"""The standard normal distribution, in both tails."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxrisk.numerics.clamps import at_most, clamp
from jaxrisk.numerics.precision import by_precision
from jaxrisk.numerics.probability import Prob
from jaxrisk.numerics.special.elementary import log, polynomial

LOG_SQRT_2PI = math.log(2 * math.pi) / 2

# fmt: off
# Chebyshev fit of (z + 5) exp(z^2 / 2) P(Z > z) in (z - 5) / (z + 5), for z from 0 to 40.
_MILLS = (
    2.461635095435544e-09, -7.097886466814084e-09, -5.127080842138603e-08,
    4.463992962103083e-08, 4.148960141705415e-07, -3.4330461357669647e-07,
    -2.7565469735359654e-06, 3.986778182614757e-06, 1.6675800142329867e-05,
    -4.976553553767331e-05, -5.9374283800442434e-05, 0.0005448997923344338,
    -0.0007978696372851074, -0.0029933768822444896, 0.020795066823147742,
    -0.06911863869713777, 0.16502036616919472, -0.3135331566716434,
    0.495305615970001, -0.6653825028900531, 0.7691930497500629,
)
# Wichura (1988), "Algorithm AS 241: the percentage points of the normal distribution".
_CENTRE_TOP = (
    2509.0809287301227, 33430.57558358813, 67265.7709270087,
    45921.95393154987, 13731.69376550946, 1971.5909503065513,
    133.14166789178438, 3.3871328727963665,
)
_CENTRE_BOTTOM = (
    5226.495278852854, 28729.085735721943, 39307.89580009271,
    21213.794301586597, 5394.196021424751, 687.1870074920579,
    42.31333070160091, 1.0,
)
_NEAR_TOP = (
    0.0007745450142783414, 0.022723844989269184, 0.2417807251774506,
    1.2704582524523684, 3.6478483247632045, 5.769497221460691,
    4.630337846156546, 1.4234371107496835,
)
_NEAR_BOTTOM = (
    1.0507500716444169e-09, 0.0005475938084995345, 0.015198666563616457,
    0.14810397642748008, 0.6897673349851, 1.6763848301838038,
    2.053191626637759, 1.0,
)
_FAR_TOP = (
    2.0103343992922881e-07, 2.7115555687434876e-05, 0.0012426609473880784,
    0.026532189526576124, 0.29656057182850487, 1.7848265399172913,
    5.463784911164114, 6.657904643501103,
)
_FAR_BOTTOM = (
    2.0442631033899397e-15, 1.421511758316446e-07, 1.8463183175100548e-05,
    0.0007868691311456133, 0.014875361290850615, 0.1369298809227358,
    0.599832206555888, 1.0,
)
# fmt: on


def _scaled_tail(z: Array) -> Array:
    """exp(z^2 / 2) P(Z > z), for z from 0 to 40."""
    inverse = 1 / (z + 5)
    return polynomial(_MILLS, (z - 5) * inverse) * inverse


def normal_density(z: Array) -> Array:
    z = clamp(z, -40.0, 40.0)
    return jnp.exp(-z * z / 2) * math.exp(-LOG_SQRT_2PI)


@jax.custom_jvp
@jax.jit
def normal_tails(z: Array) -> Prob:
    """(P(Z <= z), P(Z > z))."""
    distance = at_most(jnp.abs(z), 40.0)
    tail = jnp.exp(-distance * distance / 2) * _scaled_tail(distance)
    return Prob.of(jnp.where(distance < 1e-15, 0.5, tail)).flip_if(z > 0)


@normal_tails.defjvp
def _normal_tails_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Prob, Prob]:
    step = normal_density(primals[0]) * tangents[0]
    return normal_tails(primals[0]), Prob(step, -step)


@jax.custom_jvp
@jax.jit
def normal_quantile(u: Prob) -> Array:
    """The z with `normal_tails(z) = u`."""
    tail, centred = jnp.minimum(u.p, u.q), (u.p - u.q) / 2
    inner, depth = 0.180625 - centred * centred, jnp.sqrt(-log(tail))

    def piecewise(centre: Array, near: tuple[float, ...], far: tuple[float, ...]) -> Array:
        outer = jnp.where(depth <= 5, polynomial(near, depth - 1.6), polynomial(far, depth - 5))
        return jnp.where(inner >= 0, centre, outer)

    top = piecewise(jnp.abs(centred) * polynomial(_CENTRE_TOP, inner), _NEAR_TOP, _FAR_TOP)
    bottom = piecewise(polynomial(_CENTRE_BOTTOM, inner), _NEAR_BOTTOM, _FAR_BOTTOM)
    return jnp.sign(centred) * jnp.where(tail == 0, jnp.inf, top / bottom)


@normal_quantile.defjvp
def _normal_quantile_jvp(primals: tuple[Prob], tangents: tuple[Prob]) -> tuple[Array, Array]:
    z = normal_quantile(primals[0])
    step = jnp.where(z < 0, tangents[0].p, -tangents[0].q)
    bounded = clamp(z, -(limit := by_precision(37.6, 13.2)), limit)
    return z, step * jnp.exp(bounded * bounded / 2 + LOG_SQRT_2PI)


def rough_normal_score(log_tail: Array) -> Array:
    """The z > 0 with log P(Z > z) = `log_tail`, within 0.003 (Abramowitz and Stegun 26.2.22)."""
    t = jnp.sqrt(-2 * log_tail)
    return t - (2.30753 + 0.27061 * t) / (1 + t * (0.99229 + 0.04481 * t))
