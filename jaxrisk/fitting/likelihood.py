"""A log-likelihood as a sum of terms, and its maximum.

Known data go through each term in blocks of one size, so a family is compiled once for all sample
sizes, columns and rotations. Traced data go through in one piece.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.fitting import newton
from jaxrisk.fitting.chart import Chart
from jaxrisk.fitting.data import Values, namespace
from jaxrisk.fitting.layout import Layout
from jaxrisk.numerics.parameters import is_traced, is_valid
from jaxrisk.numerics.precision import float_type

BLOCK = 2048


class Kernel(NamedTuple):
    """`function(model, *data, *options)` is the log-likelihood of each row of the data."""

    layout: Layout
    function: Callable[..., Array]
    options: tuple = ()
    block: int = BLOCK

    def rows(self, z: Array, base: Array, data: tuple[Array, ...]) -> Array:
        return self.function(self.layout.model(z, base), *data, *self.options)


def _weighted_sum(weights: Array, rows: Array) -> Array:
    return jnp.where(weights != 0, weights * rows, 0.0).sum(-1)


class _Compiled:
    """Each function takes the coordinates followed by the base, the weights, and the data."""

    def __init__(self, kernel: Kernel) -> None:
        count = kernel.layout.coordinates

        def unless_invalid(point: Array, value: Array) -> Array:
            model = kernel.layout.model(point[:count], point[count:])
            return jnp.where(is_valid(model), value, jnp.nan)

        def value(point: Array, weights: Array, *data: Array) -> Array:
            rows = kernel.rows(point[:count], point[count:], data)
            return unless_invalid(point, _weighted_sum(weights, rows))

        def derivatives(point: Array, weights: Array, *data: Array) -> tuple[Array, Array]:
            """The sum with its gradient and Hessian in one vector, and each row's score."""

            def along(function: Callable[[Array], Any], z: Array) -> Any:
                axes = jnp.eye(count, dtype=z.dtype)
                return jax.vmap(lambda v: jax.jvp(function, (z,), (v,)), out_axes=(None, 0))(axes)

            def first(z: Array) -> tuple[Array, Array]:
                return along(lambda z: kernel.rows(z, point[count:], data), z)

            (rows, scores), (_, bends) = along(first, point[:count])
            every = jnp.concatenate([rows[None], scores, bends.reshape(count**2, -1)])
            return unless_invalid(point, _weighted_sum(weights, every)), scores

        def sensitivity(point: Array, weights: Array, *data: Array, direction: Array) -> tuple:
            """Each row's score in one direction, and the slopes of their sum in z and in levels."""

            def total(z: Array, shift: Array) -> tuple[Array, Array]:
                moved = (data[0] + shift, data[1] - shift, *data[2:])
                rows = lambda z: kernel.rows(z, point[count:], moved)  # noqa: E731
                scores = jax.jvp(rows, (z,), (direction,))[1]
                return _weighted_sum(weights, scores), scores

            slopes = jax.grad(total, (0, 1), has_aux=True)
            (in_z, in_levels), scores = slopes(point[:count], jnp.zeros_like(data[0]))
            return scores, in_z, in_levels

        self.value, self.derivatives = jax.jit(value), jax.jit(derivatives)
        self.sensitivity = jax.jit(sensitivity)


_compile = functools.lru_cache(maxsize=256)(_Compiled)


@dataclasses.dataclass(frozen=True)
class Term:
    """`factor` times the weighted sum of a kernel's rows, at the coordinates `index`.

    Observation `owners[k]` is row `places[k]`; None stands for all, in order. For a copula,
    `columns` are the columns that it sees, and `signs` is -1 where they are reflected.
    """

    kernel: Kernel
    base: Values
    index: np.ndarray
    data: tuple[Values, ...]
    weights: Values
    factor: float = 1.0
    owners: np.ndarray | None = None
    places: np.ndarray | None = None
    columns: tuple[int, ...] = ()
    signs: Values = 1.0

    def where(self, mask: Values) -> "Term":
        """Only these rows, and none of weight zero."""
        if is_traced(mask, self.weights):
            return dataclasses.replace(self, weights=self.weights * mask)
        keep = mask & (self.weights > 0)
        if keep.all():
            return self
        rows = np.flatnonzero(keep)
        data, weights = tuple(part[rows] for part in self.data), self.weights[rows]
        return dataclasses.replace(self, data=data, weights=weights, owners=rows)

    def merged(self) -> "Term":
        """Equal rows as one, for kernels that are slow and see few distinct points."""
        if is_traced(self.data, self.weights) or not len(self.weights):
            return self
        _, first, places = np.unique(
            np.column_stack(self.data), axis=0, return_index=True, return_inverse=True
        )
        data, weights = tuple(part[first] for part in self.data), np.bincount(places, self.weights)
        return dataclasses.replace(self, data=data, weights=weights, places=places)

    def thinned(self) -> "Term":
        """A sample of the rows that fills two blocks at most, with the same total weight."""
        rows = slice(None, None, -(-len(self.weights) // (2 * self.kernel.block)))
        weights = self.weights[rows] * (self.weights.sum() / self.weights[rows].sum())
        return dataclasses.replace(self, data=tuple(p[rows] for p in self.data), weights=weights)

    @functools.cached_property
    def compiled(self) -> _Compiled:
        return _compile(self.kernel)

    @functools.cached_property
    def blocks(self) -> list[tuple[np.ndarray, ...]]:
        """(weights, *data), the last block filled up with rows of no weight."""
        size, count = self.kernel.block, len(self.weights)
        arrays = [_in_precision(part) for part in (self.weights, *self.data)]
        blocks = [tuple(a[start : start + size] for a in arrays) for start in range(0, count, size)]
        if spare := -count % size:
            fillers = (np.zeros_like(arrays[0][:1]), *(a[-1:] for a in arrays[1:]))
            pairs = zip(blocks[-1], fillers, strict=True)
            blocks[-1] = tuple(np.concatenate([a, f.repeat(spare, 0)]) for a, f in pairs)
        return blocks

    def run(self, function: Callable[..., Any], z: Values, xp: Any = np, **named: Any) -> list:
        """The results for each block."""
        point = xp.concatenate([z[self.index], self.base], dtype=float_type())
        blocks = self.blocks if xp is np else [(self.weights, *self.data)]
        return [function(point, *block, **named) for block in blocks]

    def by_observation(self, blocks: Sequence[Values]) -> tuple[Any, np.ndarray]:
        """Which observations the term has, and their rows of a result."""
        rows = np.concatenate(blocks, dtype=float)[: len(self.weights)]
        owners = slice(None) if self.owners is None else self.owners
        return owners, self.factor * (rows if self.places is None else rows[self.places])


def _in_precision(array: np.ndarray) -> np.ndarray:
    return array if array.dtype == bool else np.ascontiguousarray(array, float_type())


@dataclasses.dataclass(frozen=True)
class Likelihood:
    """The terms of observations that have these `weights`."""

    terms: tuple[Term, ...]
    weights: Values

    @staticmethod
    def of(terms: Sequence[Term], weights: Values) -> "Likelihood":
        return Likelihood(tuple(term for term in terms if len(term.weights)), weights)

    def _arrays(self) -> list[tuple]:
        return [(term.base, term.data, term.weights) for term in self.terms]

    def namespace(self, chart: Chart) -> Any:
        return namespace(self._arrays(), self.weights, chart.z, chart.base, chart.box)

    def value(self, z: Values, xp: Any = np) -> Values:
        parts = (
            t.factor * sum(map(xp.asarray, t.run(t.compiled.value, z, xp))) for t in self.terms
        )
        return sum(parts, xp.zeros(()))

    def derivatives(self, z: Values, xp: Any = np) -> tuple[Values, Values, Values]:
        """The log-likelihood with its gradient and Hessian."""
        size = len(z)
        total = xp.zeros(1 + size + size**2)
        for term in self.terms:
            if len(term.index):
                blocks = [block[0] for block in term.run(term.compiled.derivatives, z, xp)]
            else:
                blocks = term.run(term.compiled.value, z, xp)
            part = term.factor * sum(map(xp.asarray, blocks))
            inner = 1 + size + (size * term.index[:, None] + term.index).ravel()
            places = np.concatenate([[0], 1 + term.index, inner])
            if xp is np:
                total[places] += part
            else:
                total = total.at[places].add(part)
        return total[0], total[1 : 1 + size], total[1 + size :].reshape(size, size)

    def scores(self, z: np.ndarray) -> np.ndarray:
        """The gradient of each observation's log-likelihood."""
        scores = np.zeros((len(z), len(self.weights)))
        for term in self._moving_terms():
            blocks = [np.asarray(block[1]).T for block in term.run(term.compiled.derivatives, z)]
            owners, rows = term.by_observation(blocks)
            for index, column in zip(term.index, rows.T, strict=True):
                scores[index, owners] += column
        return scores.T

    def _moving_terms(self) -> Iterator[Term]:
        return (term for term in self.terms if len(term.index))

    def maximise(self, chart: Chart) -> newton.Peak:
        """The peak has the total log-likelihood. Under tracing it carries implicit derivatives."""
        xp = self.namespace(chart)
        if not len(chart.z):
            value = self.value(chart.z, xp)
            return newton.Peak(chart.z, value, xp.isfinite(value))
        if xp is jnp:
            known = Likelihood(
                tuple(
                    dataclasses.replace(term, base=base, data=data, weights=weights)
                    for term, (base, data, weights) in zip(
                        self.terms, lax.stop_gradient(self._arrays()), strict=True
                    )
                ),
                lax.stop_gradient(self.weights),
            )
            start, box = lax.stop_gradient(jax.tree.map(jnp.asarray, (chart.z, chart.box)))
            return self.with_derivatives(chart, known._climb(start, box, jnp))
        if max((len(term.weights) for term in self.terms), default=0) > 4 * BLOCK:
            sample = Likelihood(tuple(term.thinned() for term in self.terms), self.weights)
            rough = sample._climb(chart.z, chart.box, np)
            if rough.converged and (peak := self._climb(rough.z, chart.box, np)).converged:
                return peak
        return self._climb(chart.z, chart.box, np)

    def _climb(self, start: Values, box: newton.Box, xp: Any) -> newton.Peak:
        count = self.weights.sum()

        def mean(z: Values) -> tuple[Values, Values, Values]:
            value, gradient, hessian = self.derivatives(z, xp)
            return value / count, gradient / count, hessian / count

        peak = newton.maximise(mean, start, box, xp)
        return newton.Peak(peak.z, peak.value * count, peak.converged)

    def with_derivatives(self, chart: Chart, peak: newton.Peak) -> newton.Peak:
        z = newton.as_implicit(lambda z: self.value(z, jnp), peak.z, chart.box)
        return newton.Peak(z, self.value(z, jnp), peak.converged)
