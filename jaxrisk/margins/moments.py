"""The first three moments of a law, and the checks on a law that is stated by two."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrisk.numerics.parameters import POSITIVE, Range, checked


class Moments(NamedTuple):
    """The mean, and the second and third central moments: `inf` or NaN where one is missing."""

    mean: Any
    variance: Any
    third: Any

    @staticmethod
    def about(centre: Any, first: Any, second: Any, third: Any) -> "Moments":
        """From those of the distance from `centre`."""
        a, b, c = (jnp.where(jnp.isfinite(each), each, 0.0) for each in (first, second, third))
        central = b - a * a, c - 3 * a * b + 2 * a**3
        return Moments(centre + first, *map(unless_missing, (second, third), central))

    @staticmethod
    def of_shape(mean: Any, variance: Any, skewness: Any, index: Any = math.inf) -> "Moments":
        """Those of order `index` and above are infinite, and the arguments then only finite."""
        values = (mean, variance, skewness * variance**1.5)
        return Moments(*(jnp.where(index > k, x, jnp.inf) for k, x in enumerate(values, 1)))

    @staticmethod
    def of_logs(scale: Any, logs: Array, index: Any = math.inf) -> "Moments":
        """From the logarithms of E[(X / scale)^k] for k = 1, 2, 3."""
        mean = scale * jnp.exp(logs[0])
        second, third = jnp.expm1(logs[1] - 2 * logs[0]), jnp.expm1(logs[2] - 3 * logs[0])
        values = (mean, mean**2 * second, mean**3 * (third - 3 * second))
        return Moments(*(jnp.where(index > k, x, jnp.inf) for k, x in enumerate(values, 1)))

    def finite(self) -> "Moments":
        """With zero in place of a missing one, for arithmetic that `unless_missing` completes."""
        return Moments(*(jnp.where(jnp.isfinite(each), each, 0.0) for each in self))

    def missing(self) -> "Moments":
        return Moments(*(jnp.where(jnp.isfinite(each), 0.0, each) for each in self))

    def scaled(self, factor: Array) -> "Moments":
        sign = jnp.sign(factor)
        parts = enumerate(zip(self.missing(), self.finite(), strict=True), 1)
        return Moments(
            *(
                unless_missing(jnp.where(sign == 0, 0, sign**k * a), factor**k * b)
                for k, (a, b) in parts
            )
        )


def unless_missing(original: Any, value: Any) -> Array:
    return jnp.where(jnp.isfinite(original), value, original)


def mean_and_cv(
    family: type, mean: Any, cv: Any, means: Range = POSITIVE, cvs: Range = POSITIVE
) -> tuple[Array, Array]:
    owner = f"{family.__name__}.from_moments"
    return checked(owner, "mean", mean, means), checked(owner, "cv", cv, cvs)
