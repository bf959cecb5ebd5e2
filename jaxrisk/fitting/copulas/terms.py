"""The likelihood of a copula at levels of which some are censored.

A censored level contributes the mean of the density over its interval, so that independence always
has a log-likelihood of 0. Beyond pairs that is an integral in many dimensions, and the sum over all
pairs, divided by dim - 1, stands in for it.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxrisk.copulas import Independence, Rotated, StudentT
from jaxrisk.copulas.base import Copula
from jaxrisk.copulas.symmetric import Symmetric
from jaxrisk.fitting.copulas.ranks import Levels
from jaxrisk.fitting.data import Values, namespace
from jaxrisk.fitting.optimise.likelihood import Likelihood, Term
from jaxrisk.fitting.optimise.rows import BLOCK, Kernel
from jaxrisk.fitting.parameters.packing import Layout, Slot, flatten
from jaxrisk.fitting.parameters.parameterisation import Chart
from jaxrisk.numerics.parameters import is_traced, models_in
from jaxrisk.numerics.probability import Prob
from jaxrisk.numerics.special.elementary import log
from jaxrisk.numerics.special.student_table import DF_RANGE, tabulated

Pattern = tuple[bool, ...]  # which coordinates are censored; empty if none is


def log_mean_density(copula: Copula, u: Prob, above: Array | None, pattern: Pattern) -> Array:
    """A censored coordinate lies above its level where `above` holds, and else below it."""
    if above is None or not any(pattern):
        return copula._logpdf(u)
    first, second, widths = u.take(0), u.take(1), u.flip_if(above).p
    if all(pattern):
        mass = copula._quadrant(first, second, above[:, 0], above[:, 1])
        return log(mass / (widths[:, 0] * widths[:, 1]))
    hidden = pattern.index(True)
    mass = copula._conditional(first, second, 1 - hidden).flip_if(above[:, hidden]).p
    return log(mass / widths[:, hidden])


def _exact_rows(copula: Copula, p: Array, q: Array, use_table: bool) -> Array:
    return (tabulated(copula) if use_table else copula)._logpdf(Prob(p, q))


def _censored_rows(
    copula: Copula, p: Array, q: Array, above: Array, use_table: bool, pattern: Pattern
) -> Array:
    return log_mean_density(tabulated(copula) if use_table else copula, Prob(p, q), above, pattern)


def fits_table(chart: Chart) -> bool:
    """Whether no t copula has its df held at a value that the table lacks."""
    values = zip(chart.plan.parameters, chart.layout.split(chart.base), strict=True)
    held = [v for p, v in values if p.slot.kind == "held" and p.name.rpartition(".")[2] == "df"]
    return not is_traced(held) and all(DF_RANGE[0] <= df <= DF_RANGE[1] for df in held)


def patterns(censored: np.ndarray) -> Iterator[tuple[Pattern, np.ndarray]]:
    """Each pattern that occurs among the rows of a pair, with its rows."""
    for pattern in itertools.product((False, True), repeat=2):
        if (rows := (censored == pattern).all(1)).any():
            yield pattern, rows


@functools.lru_cache(maxsize=256)
def _unrotated(layout: Layout) -> tuple[Layout, Any, tuple[bool, bool]]:
    """Rotating the data in place of the copula lets all rotations share their compiled code."""
    shape = layout.structure.unflatten([np.zeros(slot.shape) for slot in layout.slots])
    if not isinstance(shape, Rotated):
        return layout, shape, (False, False)
    return Layout(jax.tree.structure(shape.copula), layout.slots), shape.copula, shape._flips


def copula_likelihood(chart: Chart, levels: Levels, weights: Values) -> Likelihood:
    layout, shape, flips = _unrotated(chart.layout)
    if isinstance(shape, Independence):
        return Likelihood.of([], weights)
    p, q, dim = levels.p, levels.q, shape.dim
    signs = np.where(flips if dim == 2 else [flips[0]] * dim, -1, 1)
    if any(flips):
        p, q = (namespace(p).where(signs < 0, *pair) for pair in ((q, p), (p, q)))
    use_table, index = fits_table(chart), np.arange(len(chart.z))
    if levels.sides is None:
        kernel, columns = Kernel(layout, _exact_rows, (use_table,)), tuple(range(dim))
        term = Term(kernel, chart.base, index, (p, q), weights, columns=columns, signs=signs)
        return Likelihood.of([term.where(np.True_)], weights)
    terms, sides = [], levels.sides * signs
    pair_of = _pairs(chart, layout, shape)
    for pair in itertools.combinations(range(dim), 2):
        own_layout, base, index = pair_of(*pair)
        for pattern, rows in patterns(sides[:, pair] != 0):
            columns = pair
            if pattern == (True, False) and isinstance(shape, Symmetric):
                columns, pattern = pair[::-1], pattern[::-1]
            data: tuple[Values, ...] = (p[:, columns], q[:, columns])
            kernel = Kernel(own_layout, _exact_rows, (use_table,))
            if any(pattern):
                data += (sides[:, columns] > 0,)
                block = 8 if all(pattern) else BLOCK // 4
                kernel = Kernel(own_layout, _censored_rows, (use_table, pattern), block)
            place = {"columns": columns, "signs": signs[list(columns)]}
            term = Term(kernel, base, index, data, weights, 1 / (dim - 1), **place).where(rows)  # type: ignore[arg-type]
            terms.append(term.merged() if all(pattern) else term)
    return Likelihood.of(terms, weights)


def _pairs(chart: Chart, layout: Layout, shape: Copula) -> Callable[[int, int], tuple]:
    """A function from two columns to the layout, base and coordinates of their copula."""
    if shape.dim == 2:
        return lambda *_: (layout, chart.base, np.arange(len(chart.z)))
    if len(list(models_in(shape))) > 1 or hasattr(shape, "function"):
        raise ValueError(
            f"{type(shape).__name__} cannot be fitted to more than 2 columns with atoms or "
            'censoring; pass ties="average" to use average ranks'
        )
    leaves = layout.split(chart.base)
    example = {"df": 1.0} if isinstance(shape, StudentT) else {}
    with jax.core.eval_context():
        independent = getattr(shape, "_independence", 0.0)
        structure = jax.tree.structure(type(shape)(independent, **example))
    if not layout.slots[0].shape:
        return lambda *_: (Layout(structure, layout.slots), chart.base, np.arange(len(chart.z)))
    matrix, *others = layout.slots
    pair_layout = Layout(structure, (Slot("between" if matrix.coordinates else "held"), *others))
    numbers = {pair: k for k, pair in enumerate(itertools.combinations(range(shape.dim), 2))}
    rest = list(range(matrix.coordinates, len(chart.z)))

    def pair_of(i: int, j: int) -> tuple:
        base = flatten([leaves[0][i, j], *leaves[1:]], namespace(leaves))
        return pair_layout, base, np.array([numbers[i, j]] * (matrix.coordinates > 0) + rest, int)

    return pair_of
