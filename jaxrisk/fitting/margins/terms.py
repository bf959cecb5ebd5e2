"""The likelihood of a margin, under right-censoring and left-truncation."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.fitting.data import Values, namespace
from jaxrisk.fitting.optimise.likelihood import Likelihood, Term
from jaxrisk.fitting.optimise.rows import BLOCK, RowLikelihood
from jaxrisk.fitting.parameters.packing import Packing
from jaxrisk.fitting.parameters.parameterisation import Parameterisation
from jaxrisk.margins import Discrete, Mixture, Spliced
from jaxrisk.margins.base import Risk
from jaxrisk.margins.heavy import GeneralizedPareto, Lomax


class Observations(NamedTuple):
    """Observations: at least `x` where `censored`, and recorded only from `truncation` on."""

    name: str
    x: Values
    weights: Values
    censored: Values = None
    truncation: Values = None


class _Part(NamedTuple):
    """A model within a model, with its stretch of the base and of the coordinates."""

    packing: Packing
    base: Values
    coordinates: np.ndarray

    @property
    def shape(self) -> Any:
        """The model, with its starting values."""
        return self.packing.structure.unflatten(self.packing.split(self.base))

    def inner(self, model: Any, first_leaf: int) -> "_Part":
        structure: Any = jax.tree.structure(model)
        before = self.packing.bijectors[:first_leaf]
        own = Packing(structure, self.packing.bijectors[first_leaf:][: structure.num_leaves])
        base = self.base[sum(bijector.size for bijector in before) :][
            : sum(s.size for s in own.bijectors)
        ]
        index = self.coordinates[sum(bijector.coordinates for bijector in before) :][
            : own.coordinates
        ]
        return _Part(own, base, index)


def _log_density(risk: Risk, x: Array) -> Array:
    return risk._logpdf(x)


def _log_survival(risk: Risk, x: Array) -> Array:
    return risk._tails_before(x).flip().log()


def _log_share(weights: Array, is_zero: Array) -> Array:
    return jnp.log(jnp.where(is_zero, weights[0], weights[1]))


def margin_likelihood(params: Parameterisation, losses: Observations, first: int = 0) -> Likelihood:
    """The margin's coordinates begin at `first`."""
    part = _Part(params.packing, params.base, first + np.arange(len(params.z)))
    x, weights, censored, truncation = losses[1:]
    xp = namespace(params.base, losses[1:])
    exact = np.ones(len(x), bool) if censored is None else ~censored
    pieces = [(_log_density, x, exact, 1.0)]
    if censored is not None:
        pieces.append((_log_survival, x, censored, 1.0))
    if truncation is not None:
        applies = truncation > -np.inf
        points = namespace(x, truncation).where(applies, truncation, x)
        pieces.append((_log_survival, points, applies, -1.0))
    build = _split_terms if xp is np else _whole_terms
    return Likelihood.of([t for piece in pieces for t in build(part, weights, *piece)], weights)


def _whole_terms(
    part: _Part, weights: Values, function: Any, x: Values, mask: Values, factor: float
) -> list[Term]:
    repeats = function is not _log_density
    row_likelihood = RowLikelihood(part.packing, function, block=BLOCK // 16 if repeats else BLOCK)
    term = Term(row_likelihood, part.base, part.coordinates, (x,), weights, factor).where(mask)
    return [term.merged() if repeats else term]


def _split_terms(
    part: _Part, weights: Values, function: Any, x: Values, mask: Values, factor: float
) -> list[Term]:
    """A mass at zero and a spliced tail factor out, so each family keeps its one compiled term."""
    if part.packing.structure.node_data()[0] not in (Mixture, Spliced):
        return _whole_terms(part, weights, function, x, mask, factor)
    model, is_density = part.shape, function is _log_density

    def terms(inner: _Part, function: Any, x: Values, rows: Values) -> list[Term]:
        return _split_terms(inner, weights, function, x, mask & rows, factor)

    if _has_mass_at_zero(model) and (is_density or (x[mask] >= 0).all()):
        is_zero = x == 0
        mask = mask & (is_density | ~is_zero)  # a loss of at least zero is certain
        shares = part.inner(model.weights, len(part.packing.bijectors) - 1)
        rest = terms(part.inner(model.components[1], 2), function, x, ~is_zero)
        return _whole_terms(shares, weights, _log_share, is_zero, mask, factor) + rest
    has_tail = isinstance(model, Spliced) and isinstance(model.tail, GeneralizedPareto | Lomax)
    if has_tail and not model._has_atoms:
        body, beyond = part.inner(model.body, 0), x > model.threshold
        tail = part.inner(model.tail, len(body.packing.bijectors))
        return [
            *terms(body, function, x, ~beyond),
            *terms(body, _log_survival, np.full_like(x, model.threshold), beyond),
            *terms(tail, function, x - model.threshold, beyond),
        ]
    return _whole_terms(part, weights, function, x, mask, factor)


def _has_mass_at_zero(model: Risk) -> bool:
    if not isinstance(model, Mixture) or len(model.components) != 2:
        return False
    atom, rest = model.components
    return isinstance(atom, Discrete) and list(atom.values) == [0] and not rest._has_atoms
