"""Every family at weak, ordinary and extreme dependence, each with an independent reference."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxrisk import copulas
from tests.copulas import oracles


class Examples(NamedTuple):
    build: Callable
    cdf: Callable | None  # None for the elliptical families
    settings: list[tuple]  # the first is ordinary

    def stacked(self):
        """All settings as one pytree with a leading axis, which a family without leaves lacks."""
        members = [self.build(*params) for params in self.settings]
        return jax.tree.map(lambda *leaves: jnp.stack(leaves), *members)

    def reference(self, point, params, **options):
        if self.cdf is None:
            return oracles.elliptical(point, params)
        return oracles.from_cdf(self.cdf, point, params, **options)


def each(*values):
    return [(value,) for value in values]


def clayton_formula(u, theta):
    return (jnp.sum(u**-theta) - len(u) + 1) ** (-1 / theta)


def lopsided_formula(u, theta):
    return u[0] * u[1] * (1 + theta * (1 - u[0] ** 2) * (1 - u[1]))


def _mixture(first, second, weight, other_weight):
    components = [copulas.Clayton(first), copulas.Rotated(copulas.FGM(second), 90)]
    return copulas.Mixture(components, [weight, other_weight])


def _mixture_cdf(u, first, second, weight, other_weight):
    parts = weight * oracles.clayton(u, first) + other_weight * oracles.fgm(u, -second)
    return parts / (weight + other_weight)


def _rotations(family, cdf, degrees, settings):
    build = lambda theta: copulas.Rotated(family(theta), degrees)  # noqa: E731
    return Examples(build, oracles.rotated(cdf, degrees), settings)


EXAMPLES = {
    "Independence": Examples(copulas.Independence, lambda u: u[0] * u[1], [()]),
    "Comonotone": Examples(copulas.Comonotone, min, [()]),
    "Countermonotone": Examples(copulas.Countermonotone, lambda u: max(sum(u) - 1, 0), [()]),
    "WorstCase": Examples(copulas.WorstCase, oracles.worst_case, each(0.25, 0.95, 0.0, 1.0)),
    "Clayton": Examples(copulas.Clayton, oracles.clayton, each(2, 0, 1e-9, 200, -0.5, -0.9999)),
    "Gumbel": Examples(copulas.Gumbel, oracles.gumbel, each(2, 1, 1 + 1e-9, 60)),
    "Frank": Examples(copulas.Frank, oracles.frank, each(5, 0, 1e-9, -3, 80, -80, 900)),
    "Joe": Examples(copulas.Joe, oracles.joe, each(2, 1, 1 + 1e-9, 40)),
    "AMH": Examples(copulas.AMH, oracles.amh, each(0.6, 0, 0.999, -1)),
    "BB1": Examples(copulas.BB1, oracles.bb1, [(0.7, 1.6), (1e-9, 1), (12, 9)]),
    "BB7": Examples(copulas.BB7, oracles.bb7, [(1.7, 0.8), (1, 1e-9), (20, 25)]),
    "Gaussian": Examples(copulas.Gaussian, None, each(0.6, 0, -0.8, 0.9999, -0.9999)),
    "StudentT": Examples(copulas.StudentT, None, [(0.6, 4.5), (0, 1), (-0.9, 60), (0.999, 2.2)]),
    "FGM": Examples(copulas.FGM, oracles.fgm, each(0.5, 0, 1, -1)),
    "KumaraswamyI": Examples(
        copulas.KumaraswamyI, oracles.kumaraswamy_i, [(5, 0.5, 2), (0, 0.99, 0.99), (-0.2, 1, 0.5)]
    ),
    "KumaraswamyII": Examples(copulas.KumaraswamyII, oracles.kumaraswamy_ii, each(3.5, 0, -0.99)),
    "Plackett": Examples(copulas.Plackett, oracles.plackett, each(6, 1, 0.2, 1e6, 1e-6)),
    "Galambos": Examples(copulas.Galambos, oracles.galambos, each(1.3, 0.05, 50)),
    "HuslerReiss": Examples(copulas.HuslerReiss, oracles.husler_reiss, each(1.5, 0.15, 12)),
    "Rotated-90": _rotations(copulas.Clayton, oracles.clayton, 90, each(2, 30)),
    "Rotated-180": _rotations(copulas.Gumbel, oracles.gumbel, 180, each(2, 63.3)),
    "Rotated-270": _rotations(copulas.AMH, oracles.amh, 270, each(0.9)),
    "Mixture": Examples(_mixture, _mixture_cdf, [(2, 0.7, 0.25, 0.75), (-0.5, 1, 0.5, 0.5)]),
    "Custom": Examples(
        functools.partial(copulas.Custom, lopsided_formula), lopsided_formula, each(0.4, 0)
    ),
}
