"""A margin and a copula that switch between families at run time.

The engines are then traced once for a whole table of cases instead of once per row.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

import jaxrisk as rk


def slots_for(models):
    """For each model, its position among one example per family, with itself in that place."""
    kinds = list({jax.tree.structure(model): model for model in models}.items())
    structures = [structure for structure, _ in kinds]
    for model in models:
        index = structures.index(jax.tree.structure(model))
        options = tuple(model if i == index else example for i, (_, example) in enumerate(kinds))
        yield jnp.asarray(float(index)), options


def switched(name, static=0):
    def method(self, *args):
        traced, constants = args[: len(args) - static], args[len(args) - static :]
        branches = [
            lambda options, *traced, i=i: getattr(options[i], name)(*traced, *constants)
            for i in range(len(self.options))
        ]
        return lax.switch(self.index.astype(int), branches, self.options, *traced)

    return method


class AnyMargin(rk.Risk):
    index: jax.Array
    options: tuple
    # Margins that look alike are run as one batch, in which a switch takes all its branches.
    column: str = eqx.field(static=True)

    _tails = switched("_tails")
    _quantile = switched("_quantile")
    _excess = switched("_excess")
    _shortfall = switched("_shortfall")

    def _support(self):
        ends = [jnp.stack([jnp.asarray(e, float) for e in m._support()]) for m in self.options]
        return tuple(jnp.stack(ends)[self.index.astype(int)])

    def _knots(self):
        ends = jnp.stack(self._support())
        return jnp.where(jnp.isfinite(ends), ends, 0.0)


class AnyCopula(rk.Copula):
    """Of families without an edge or a singular part."""

    index: jax.Array
    options: tuple
    dim = 2

    _conditional = switched("_conditional", static=1)
    _quadrant = switched("_quadrant")

    def _logpdf(self, u):
        raise NotImplementedError
