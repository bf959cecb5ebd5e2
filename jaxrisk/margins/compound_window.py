"""A compound loss between 0 and a given total, apart from its atoms, by Fourier inversion.

The severity's survival function is integrated against splines on a grid, which gives its Laplace
transform however small the claims are beside a cell. The count's generating function turns that
into the total's. Damping stops the far tail from wrapping round, and a smooth filter keeps the
error from a kink within a few cells of it.
"""

import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import Polynomial

from jaxrisk.margins.base import Risk
from jaxrisk.margins.compound_atoms import CompoundAtoms, atoms_of, some_claim
from jaxrisk.numerics.execution.policy import part
from jaxrisk.numerics.precision import by_precision, float_type
from jaxrisk.numerics.probability import Prob
from jaxrisk.numerics.quadrature import gauss_legendre
from jaxrisk.numerics.special.complex_parts import Complex

_ORDER = 8  # of the splines, and of the interpolation
_SPARE = 100.37  # cells beyond the top; not whole, so that no knot falls on an edge
_SMALL_EDGES = 40 * 1.025 ** -np.arange(1000.0)  # in cells, where a cell is too wide for a claim
_CLAIM_LOGITS = np.arange(-20.0, 32.0, 1 / 3)


class Claims(eqx.Module):
    """What all windows of one compound loss share."""

    frequency: Any
    severity: Risk
    quantiles: Array  # of a positive claim
    atoms: CompoundAtoms | None
    cells: int = eqx.field(static=True)

    @staticmethod
    def of(frequency: Any, severity: Risk) -> "Claims":
        fixed = lax.stop_gradient(severity)
        zero, levels = fixed._tails(jnp.zeros(())), Prob.from_logit(jnp.asarray(_CLAIM_LOGITS))
        quantiles = fixed._reach(Prob(zero.p + zero.q * levels.p, zero.q * levels.q).interior())
        atoms = atoms_of(frequency, severity) if severity._has_atoms else None
        cells = 2 ** (12 if is_smooth(severity) else 16 if severity._is_discrete else 14)
        return Claims(frequency, severity, quantiles, atoms, cells)

    def rough_quantile(self, u: Prob, positive: Array) -> Array:
        """The body with claims capped, and then its spread or one large claim."""
        mean, variance, _ = self.frequency._moments()
        levels = Prob.from_logit(jnp.asarray(_CLAIM_LOGITS))
        depth = jnp.log(jnp.maximum(mean * positive / u.q - 1, 1e-3))
        largest = jnp.interp(depth, jnp.asarray(_CLAIM_LOGITS), self.quantiles)
        capped = jnp.minimum(self.quantiles, largest[..., None])
        first, second = (positive * capped**k @ (levels.p * levels.q / 3) for k in (1, 2))
        spread = jnp.sqrt(jnp.abs(mean * second + (variance - mean) * first**2))
        score = jnp.sqrt(-2 * jnp.log(jnp.minimum(2 * u.q, 1)))
        return mean * first + jnp.maximum(largest, score * jnp.nan_to_num(spread, posinf=0.0))


def is_smooth(severity: Risk) -> bool:
    """Whether it is known to have no kink but at zero, whatever its parameters."""
    low, high = severity._support()
    is_half_line = all(isinstance(end, float) for end in (low, high)) and (low, high) == (
        0,
        math.inf,
    )
    return is_half_line and not severity._has_gaps and severity._knots().size <= 1


class Window(NamedTuple):
    step: Array
    rows: Array  # at the nodes: the tail, its error, and its integral from 0
    capped_mean: Array  # of a claim, up to the last cell's end
    drift: Array  # how far the total may be off, by the error of that mean

    @property
    def end(self) -> Array:
        return self.step * self.rows.shape[1]

    def at(self, x: Array) -> tuple[Array, Array, Array]:
        place = x / self.step
        cell = jnp.clip(jnp.floor(lax.stop_gradient(place)), _ORDER, self.rows.shape[1] - _ORDER)
        near = self.rows[:, cell.astype(int)[..., None] + np.arange(_ORDER) - (_ORDER // 2 - 1)]
        weights = _powers(place - cell) @ jnp.asarray(_lagrange(), float_type())
        return (near[0] * weights).sum(-1), jnp.abs(near[1]).max(-1), (near[2] * weights).sum(-1)


def _powers(x: Array) -> Array:
    return jnp.stack([x**k for k in range(_ORDER)], -1)


@functools.cache
def _lagrange() -> np.ndarray:
    return np.linalg.inv(np.vander(np.arange(_ORDER) - (_ORDER / 2 - 1), increasing=True))


@functools.cache
def _splines() -> np.ndarray:
    """Column j has the powers, in one cell, of the B-spline centred j - 3 cells from its start."""
    terms = [(-1) ** k * math.comb(_ORDER, k) / math.factorial(_ORDER - 1) for k in range(_ORDER)]
    pieces: Any = (
        sum(terms[k] * Polynomial([piece - k, 1]) ** (_ORDER - 1) for k in range(piece + 1))
        for piece in reversed(range(_ORDER))
    )
    return np.transpose([piece.coef for piece in pieces])


class _Factors(NamedTuple):
    damping: np.ndarray
    to_transform: np.ndarray  # from the FFT of the splines' weights to 1 - E[exp(-s X)]
    to_rows: np.ndarray
    is_high: np.ndarray


@functools.cache
def _factors(cells: int, decay: float) -> _Factors:
    angles = np.pi * np.arange(2 * cells + 1) / (2 * cells)
    s, shift = decay / cells + 1j * angles, _ORDER // 2 - 1
    to_transform = s * np.exp(s * shift) / (np.sinh(s / 2) / (s / 2)) ** _ORDER
    fine, coarse = (
        np.vectorize(math.erfc)(6 * (angles / cutoff - 1)) / 2 for cutoff in (np.pi / 2, 1.2)
    )
    to_rows = np.stack([fine / s, (fine - coarse) / s, fine / s**2])
    damping = np.exp(-decay / cells * np.arange(cells + _ORDER))
    return _Factors(damping, to_transform, to_rows, angles > 0.3)


def _parts(constant: np.ndarray) -> list[Array]:
    return [jnp.asarray(each, float_type()) for each in (constant.real, constant.imag)]


@part
def window_of(claims: Claims, top: Array) -> Window:
    """It is accurate from about `top` / 2 to `top`."""
    cells, atoms = claims.cells, claims.atoms
    factors, step = _factors(cells, by_precision(7.5, 3.0)), top / (cells - _SPARE)
    damping = jnp.asarray(factors.damping, float_type())
    weights, capped_mean, doubt = _spline_weights(claims, step, cells)
    spectra = jnp.fft.rfft(weights * damping, 4 * cells)
    t = Complex(spectra.real, spectra.imag).times(*_parts(factors.to_transform))
    if atoms is not None:
        singles = Complex(t.real[1], t.imag[1]).scaled(atoms.single)
        t = t._replace(real=t.real + atoms.continuous * np.array([[0], [1]]))
    both = claims.frequency._generating(_within_reach(t, factors.is_high))[1]
    rest = Complex(both.real[0], both.imag[0])
    if atoms is not None:
        real = both.real[1] - some_claim(claims.frequency, atoms.continuous)
        known = (
            jnp.where(atoms.on_lattice, *pair)
            for pair in zip((real, both.imag[1]), singles, strict=True)
        )
        rest = Complex(*map(jnp.subtract, rest, known))
        rest = rest.scaled(~atoms.on_lattice | (atoms.continuous > 0))
    rows = jnp.fft.irfft(lax.complex(*rest.times(*_parts(factors.to_rows))))
    rows = rows[:, :cells] / damping[:cells] * jnp.stack([step**0, step**0, step])[:, None]
    return Window(step, rows, capped_mean, lax.stop_gradient(claims.frequency._mean() * doubt))


def _within_reach(t: Complex, is_high: np.ndarray) -> Complex:
    """No transform is larger than at frequency 0. An alias that is would grow with the count."""
    surplus = t.real * (t.real - 2) + t.imag**2
    size, surplus = jnp.sqrt(jnp.abs(1 + surplus)), surplus - surplus[:, :1]
    share = jnp.where(is_high & (surplus > 0), surplus / (size * (size + size[:, :1])), 0.0)
    share = lax.stop_gradient(share[0])  # one for all rows, whose aliases cancel
    return Complex(t.real + share * (1 - t.real), t.imag * (1 - share))


def _spline_weights(claims: Claims, step: Array, cells: int) -> tuple[Array, Array, Array]:
    """A row for P(X > x), and one for its atoms' part; the first one's integral, and its error."""
    severity = claims.severity
    # Off the knots, since only those move with the parameters.
    points = [claims.quantiles * (1 + by_precision(1e-9, 1e-5)), severity._knots()]
    extra = jnp.concatenate(points) / step
    extra = jnp.where(extra < cells, jnp.where(extra > 0, extra, 0.0), cells)
    edges = _among(jnp.asarray(np.sort(np.r_[: cells + 1, _SMALL_EDGES]), float_type()), extra)
    starts, widths = edges[:-1, None], jnp.diff(edges)[:, None]
    cell = jnp.minimum(jnp.floor(lax.stop_gradient(starts + widths / 2)), cells - 1)

    (nodes, rule), (others, check) = map(gauss_legendre, (3, 2))
    x, checked = starts + widths * nodes, len(_SMALL_EDGES) + 200
    again = starts[:checked] + widths[:checked] * others
    tails = severity._tails(step * jnp.concatenate([x.ravel(), again.ravel()])).q
    heights = [tails[: x.size].reshape(x.shape)]
    if (atoms := claims.atoms) is not None:
        heights.append(atoms.claims.total * atoms.claims._tails(step * x).q)
    areas = jnp.stack(heights) * widths * rule
    doubt = (
        areas[0, :checked].sum() - (tails[x.size :].reshape(-1, 2) * widths[:checked] * check).sum()
    )

    moments = (areas[..., None] * _powers(x - cell)).sum(-2)
    moments = jnp.zeros((len(areas), cells, _ORDER)).at[:, cell[:, 0].astype(int)].add(moments)
    by_node = moments @ jnp.asarray(_splines(), float_type())
    weights = sum(jnp.pad(by_node[..., j], ((0, 0), (j, _ORDER - j))) for j in range(_ORDER))
    return weights, step * areas[0].sum(), step * jnp.abs(doubt)  # type: ignore[return-value]


def _among(ascending: Array, few: Array) -> Array:
    """Both in order, without sorting the many."""
    few = few[jnp.argsort(lax.stop_gradient(few))]
    places = jnp.searchsorted(ascending, lax.stop_gradient(few), "right") + jnp.arange(few.size)
    is_few = jnp.zeros(ascending.size + few.size, bool).at[places].set(True)
    passed = jnp.cumsum(is_few)
    return jnp.where(is_few, few[passed - 1], ascending[jnp.arange(passed.size) - passed])
