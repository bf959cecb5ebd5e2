"""The atoms of a compound loss whose claims have atoms."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.margins.base import Risk
from jaxrisk.margins.discrete import SortedAtoms
from jaxrisk.numerics.execution.policy import part
from jaxrisk.numerics.precision import by_precision, eps
from jaxrisk.numerics.special.complex_parts import Complex


class CompoundAtoms(NamedTuple):
    """The positive totals that only atoms of the claims make.

    All of them if they lie `on_lattice`, and otherwise those of one claim alone.
    """

    totals: SortedAtoms
    claims: SortedAtoms  # the positive atoms of one claim
    continuous: Array  # the chance that a claim is on no atom
    on_lattice: Array
    single: Array  # the chance of just one positive claim, over that of a claim being positive


def some_claim(frequency: Any, chance: Array) -> Array:
    """The probability of at least one claim of a kind that has this chance."""
    return frequency._generating(Complex(chance, jnp.zeros_like(chance)))[1].real


@part
def atoms_of(frequency: Any, severity: Risk) -> CompoundAtoms:
    values, masses = severity._atoms()
    masses = jnp.where((values > 0) & (masses > 0), masses, 0.0)
    positive = severity._tails(jnp.zeros(())).q
    continuous = positive - masses.sum()
    continuous = jnp.where(continuous > 1e3 * eps() * positive, continuous, 0.0)
    # Just off the end, where a count that is never zero has no logarithm.
    _, single = jax.jvp(
        lambda t: some_claim(frequency, t), (positive * (1 - eps()),), (positive**0,)
    )

    size = 2 ** (18 if severity._is_discrete else 13 if values.size < 8 else 16)
    span, is_lattice = _span(*lax.stop_gradient((values, masses)), size)
    totals, chances, fits = _on_lattice(frequency, values, masses, continuous, span, size)
    on_lattice, length = is_lattice & fits, max(size, values.size)

    def either(first: Array, second: Array, mode: str) -> Array:
        first, second = (jnp.pad(x, (0, length - x.size), mode) for x in (first, second))
        return jnp.where(on_lattice, first, second)

    law = SortedAtoms(either(totals, values, "edge"), either(chances, single * masses, "constant"))
    return CompoundAtoms(law, SortedAtoms(values, masses), continuous, on_lattice, single)


def _span(values: Array, masses: Array, most: int) -> tuple[Array, Array]:
    """The greatest common divisor by Euclid's algorithm, and whether there is one."""
    values = jnp.where(masses > 0, values, 0.0)
    top = jnp.where(values.max() > 0, values.max(), 1.0)

    def residues(span: Array) -> Array:
        return jnp.abs(values - span * jnp.round(values / span))

    def finer(span: Array) -> Array:
        left = residues(span)
        return jnp.where(left > by_precision(1e-4, 1e-2) * span, left, span).min()

    span = lax.while_loop(lambda span: (finer(span) < span) & (span * most > top), finer, top)
    span = top / jnp.round(top / span)
    return span, (span * most > 2 * top) & (
        residues(span).max() <= by_precision(1e3, 8) * eps() * top
    )


def _on_lattice(
    frequency: Any, values: Array, masses: Array, continuous: Array, span: Array, size: int
) -> tuple[Array, Array, Array]:
    """The totals with their masses on a circle around the mean, and whether none went round it."""
    steps = jnp.round(lax.stop_gradient(values) / span)
    # A claim that moves takes its totals along, which the lattice shows as a slope of zero.
    moves = masses * (values - lax.stop_gradient(values))
    rows = jnp.zeros((2, size)).at[:, (steps % size).astype(int)].add(jnp.stack([masses, moves]))
    spectra = jnp.fft.rfft(rows)
    real, imag = spectra.real, spectra.imag
    t = Complex(continuous + real[0, 0] - real[0], -imag[0])
    along = Complex(jnp.ones_like(t.real), jnp.zeros_like(t.real))
    complement, slope = jax.jvp(lambda t: frequency._generating(t)[1], (t,), (along,))
    drift = slope.times(real[1], imag[1])
    none = 1 - some_claim(frequency, continuous + real[0, 0])
    real = jnp.stack([1 - none - complement.real, drift.real])
    chances, drifts = jnp.fft.irfft(lax.complex(real, jnp.stack([-complement.imag, drift.imag])))

    whole, moment = lax.stop_gradient((real[0, 0], slope.real[0] * (masses @ steps)))
    first = jnp.maximum(jnp.floor(moment / jnp.maximum(whole, eps()) - size / 3), 0)
    places = first + jnp.arange(size)
    chances, drifts = (jnp.roll(x, -(first % size).astype(int)) for x in (chances, drifts))
    fits = jnp.abs(lax.stop_gradient(chances) @ places - moment) <= by_precision(1e-10, 1e-4) * (
        size + first
    )
    matters = lax.stop_gradient((chances > eps() / 8 - 3 * chances.min()) & (places > 0))
    totals = places * span + matters * drifts / lax.stop_gradient(jnp.where(matters, chances, 1.0))
    return totals, jnp.where(matters, chances, 0.0), fits
