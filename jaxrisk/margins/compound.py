"""The total of a random number of claims."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.margins import guards, inversion
from jaxrisk.margins.base import Risk
from jaxrisk.margins.compound_atoms import some_claim
from jaxrisk.margins.compound_window import Claims, Window, is_smooth, window_of
from jaxrisk.margins.discrete import heaviest
from jaxrisk.margins.moments import Moments, unless_missing
from jaxrisk.margins.parts import TwoSided, as_margin, checked_risk
from jaxrisk.margins.tabulation import tabulated
from jaxrisk.numerics.clamps import clamp, positive_part
from jaxrisk.numerics.failure import Failure, failing_unless, following
from jaxrisk.numerics.loops import scan
from jaxrisk.numerics.parameters import COUNTS, with_hook
from jaxrisk.numerics.precision import by_precision, eps, float_type
from jaxrisk.numerics.probability import Prob
from jaxrisk.numerics.roots import as_root
from jaxrisk.numerics.special.complex_parts import Complex

_MOST_WINDOWS = 200


class Compound(TwoSided):
    """The sum of `frequency` many independent claims, each with the law `severity`.

    The frequency is a count, or a `Discrete` or `Empirical` on whole numbers. The severity is any
    risk that is never negative. There is no grid to choose.

    Example:
        margins.Compound(margins.Poisson(10), margins.Gamma(2, 3)).mean()  # 60.0
    """

    frequency: Risk
    severity: Risk

    _captions = {"frequency": "claim count", "severity": "claim size"}
    _has_atoms = True

    def __init__(self, frequency: Risk, severity: Risk) -> None:
        frequency = as_margin("Compound", "frequency", frequency)
        if not hasattr(frequency, "_generating") or isinstance(frequency, type):
            raise TypeError(
                "Compound: frequency must be a count such as Poisson(2), or a Discrete on whole "
                f"numbers, got {frequency!r:.80}"
            )
        self.frequency, self.severity = frequency, checked_risk("Compound", "severity", severity)

    def _rules(self) -> Iterator[tuple[Any, str]]:
        if self.frequency._is_discrete:
            yield COUNTS.contains(self.frequency._knots()), f"frequency must count, in {COUNTS}"
        yield (
            self.severity._ends()[0] >= 0,
            "severity must never be negative; Layer(severity, 0) is its positive part",
        )

    @property
    def _title(self) -> str:
        return f"Compound({self.frequency._title}, {self.severity._title})"

    @property
    def _tail_index(self) -> float:
        return self.severity._tail_index

    @property
    def _quantile_jumps(self) -> bool:
        return not is_smooth(self.severity)

    def _noise(self) -> float:
        return by_precision(1e-11, 1e-5)

    def _roughness(self) -> Any:
        return _tolerance(self.severity) / 100

    def _support(self) -> tuple[Any, Any]:
        return _support_of(self.frequency, self.severity)

    def _mean(self) -> Array:
        return guards.rescale(self.severity._mean(), self.frequency._mean())

    def _moments(self) -> Moments:
        (n1, n2, n3), claim = self.frequency._moments(), self.severity._moments()
        x1, x2, x3 = claim.finite()
        values = n1 * x1, n1 * x2 + n2 * x1**2, n1 * x3 + 3 * n2 * x1 * x2 + n3 * x1**3
        return Moments(*map(unless_missing, claim.scaled(jnp.sign(n1)), values))

    def _solved(self) -> "_Solved":
        return _Solved(_claims(self.frequency, with_hook(self.severity, "_tabulated")))

    def _tabulated(self) -> Risk:
        claims = self._solved().claims
        claims = dataclasses.replace(claims, cells=min(claims.cells, 2**14))
        return tabulated(_Tolerant(claims), self._mean(), at_once=True)

    def _atoms(self) -> tuple[Array, Array]:
        return self._solved()._atoms()

    def _knots(self) -> Array:
        return self._solved()._knots()

    def _tails(self, x: Array) -> Prob:
        return self._solved()._tails(x)

    def _tails_before(self, x: Array) -> Prob:
        return self._solved()._tails_before(x)

    def _quantile(self, u: Prob) -> Array:
        return self._solved()._quantile(u)

    def _reach(self, u: Prob) -> Array:
        return self._solved()._reach(u)

    def _beyond(self, x: Array, upward: Any) -> Array:
        return self._solved()._beyond(x, upward)

    def _quantile_and_excess(self, u: Prob) -> tuple[Array, Array]:
        return self._solved()._quantile_and_excess(u)

    def _distorted_mean(self, distortion: Any) -> Array:
        return self._tabulated()._distorted_mean(distortion)

    def _sample(self, key: Array, n: int) -> Array:
        return self._tabulated()._sample(key, n)


_claims = jax.jit(Claims.of)


def _tolerance(severity: Risk) -> float:
    """The estimated relative error of a quantile above which none is given."""
    return by_precision(1e-6 if is_smooth(severity) else 1e-4, 1e-3)


def _rounding() -> float:
    """The absolute error of a tail probability, near the mean."""
    return by_precision(3e-13, 1e-6)


class _Point(NamedTuple):
    """Of the part that is on no listed atom."""

    tail: Array
    error: Array
    limited_mean: Array
    mean: Array  # of the total, with the rounding of `limited_mean`


class _Solved(TwoSided):
    """A compound loss with its atoms worked out."""

    claims: Claims

    _has_atoms = True
    _is_strict = True

    @property
    def _quantile_jumps(self) -> bool:
        return not is_smooth(self.claims.severity)

    def _support(self) -> tuple[Any, Any]:
        return _support_of(self.claims.frequency, self.claims.severity)

    def _at_zero(self) -> Prob:
        chance = self.claims.severity._tails(jnp.zeros(())).q
        none, some = self.claims.frequency._generating(Complex(chance, jnp.zeros_like(chance)))
        return Prob(none, some.real)

    def _atoms(self) -> tuple[Array, Array]:
        values, masses = jnp.zeros(1), self._at_zero().p[None]
        if (atoms := self.claims.atoms) is None:
            return values, masses
        totals, shares = atoms.totals._atoms()
        count = 1024 if self.claims.severity._is_discrete else 64
        totals, shares = heaviest(totals, shares * atoms.totals.total, count - 1)
        return jnp.append(values, totals), jnp.append(masses, shares)

    def _knots(self) -> Array:
        if is_smooth(self.claims.severity):
            return jnp.zeros(1)
        kinks = self.claims.severity._knots()
        return jnp.append(self._atoms()[0], kinks[: 16 * (not self.claims.severity._is_discrete)])

    def _on_atoms_beyond(self, x: Array, before: Any) -> Any:
        atoms = self.claims.atoms
        return 0.0 if atoms is None else atoms.totals.total * atoms.totals._tails_at(x, before).q

    def _tails_at(self, x: Array, before: Any) -> Prob:
        point, zero = _points(self.claims, x), self._at_zero()
        tail = clamp(point.tail + self._on_atoms_beyond(x, before), 0.0, zero.q)
        if self._is_strict:
            allowed = 10 * _tolerance(self.claims.severity) * jnp.minimum(tail, 1 - tail)
            tail = failing_unless(
                point.error <= allowed + 1e5 * _rounding(), Failure.COMPOUND, tail
            )
        low, high = self._support()
        tails = Prob.where(x > 0, Prob(zero.p + (zero.q - tail), tail), zero)
        return guards.confine(
            tails, jnp.where(before, x <= low, x < low), jnp.where(before, x > high, x >= high)
        )

    def _tails(self, x: Array) -> Prob:
        return self._tails_at(x, False)

    def _tails_before(self, x: Array) -> Prob:
        return self._tails_at(x, True)

    def _beyond(self, x: Array, upward: Any) -> Array:
        point, inside = _points(self.claims, x, with_mean=upward is not False), positive_part(x)
        limited = point.limited_mean
        if (atoms := self.claims.atoms) is not None:
            limited += _whole_mass(
                self.claims
            ) * inside - atoms.totals.total * atoms.totals._shortfall(inside)
        limited = jnp.where(x > 0, limited, x * jnp.where(x < 0, 1.0, self._at_zero().q))
        return positive_part(jnp.where(upward, point.mean - limited, x - limited))

    def _reach(self, u: Prob) -> Array:
        return self._rough(u) * (u.p > self._at_zero().p)

    def _rough(self, u: Prob) -> Array:
        return self.claims.rough_quantile(u, self.claims.severity._tails(jnp.zeros(())).q)

    def _quantile(self, u: Prob) -> Array:
        u = Prob(*jnp.broadcast_arrays(*(jnp.asarray(part, float_type()) for part in u)))
        x, is_accurate = _search(*lax.stop_gradient((self, u)))
        value, is_root = jnp.zeros_like(x), x > 0
        if (atoms := self.claims.atoms) is not None:
            totals = lax.stop_gradient(atoms.totals)
            place = jnp.searchsorted(totals.values, x * (1 - 64 * eps()))
            on_atom = (
                totals._tails(x * (1 + 64 * eps())).minus(totals._tails(x * (1 - 64 * eps()))) > 0
            )
            value, is_root = jnp.where(on_atom, atoms.totals.values[place], 0.0), is_root & ~on_atom
        root = as_root((self.claims, u), (x, is_root), residual=_residual)
        value = following(x, jnp.where(is_root, root, value))
        return failing_unless(is_accurate | (not self._is_strict), Failure.COMPOUND, value)


class _Tolerant(_Solved):
    """For a table, which judges the error by its weight."""

    _is_strict = False


def _whole_mass(claims: Claims) -> Array:
    """Of the listed atoms, without the rounding of a long sum."""
    atoms: Any = claims.atoms
    chances = atoms.continuous + jnp.array([0.0, 1.0]) * atoms.claims.total
    without, within = some_claim(claims.frequency, chances)
    return jnp.where(atoms.on_lattice, within - without, atoms.totals.total)


def _residual(params: tuple[Claims, Prob], x: Array) -> Array:
    claims, u = params
    return u.q - _points(claims, x).tail - _Solved(claims)._on_atoms_beyond(x, False)


def _usable(x: Array) -> Array:
    return clamp(x, *by_precision((1e-100, 1e100), (1e-15, 1e15)))


@functools.partial(jax.jit, static_argnames="with_mean")
def _points(claims: Claims, x: Array, with_mean: bool = False) -> _Point:
    """Window by window, from the largest point down. Each serves a factor of two."""
    wanted, x = lax.stop_gradient(x) > 0, _usable(jnp.where(x > 0, x, claims.quantiles[60]))

    def serve(top: Array) -> _Point:
        window = window_of(claims, top)
        mean = jnp.zeros(())
        if with_mean:  # a rounding in the claims' mean cancels in this less the limited mean
            claim = window.capped_mean + claims.severity._excess(window.end)
            mean = guards.rescale(claim, claims.frequency._mean())
        inside = jnp.where(x <= top, x, top)
        return _Point(*window.at(inside), jnp.broadcast_to(mean, x.shape))

    if x.size == 1:
        return serve(lax.stop_gradient(x).sum())

    def step(state: tuple[_Point, Array], _: None) -> tuple[tuple[_Point, Array], None]:
        found, left = state
        top = jnp.where(left, lax.stop_gradient(x), 0).max()
        here = left & (x >= top / 2)
        served = lax.cond(left.any(), serve, lambda _: found, top)
        return (jax.tree.map(functools.partial(jnp.where, here), served, found), left & ~here), None

    start = _Point(*jnp.zeros((4, *x.shape))), wanted | with_mean
    found, left = scan(step, start, length=min(x.size, _MOST_WINDOWS))[0]
    return failing_unless(~left, Failure.COMPOUND, found)


@jax.jit
def _search(law: _Solved, u: Prob) -> tuple[Array, Array]:
    """The quantile, and whether it is accurate. Windows move until it is in one's upper half."""
    u = inversion.just_below(u, by_precision(1e-11, 1e-5) * law.claims.severity._has_atoms)
    is_zero, mean = u.minus(law._at_zero()) <= 0, law.claims.frequency._mean()

    def within(window: Window, top: Array) -> tuple[Array, Array, Array]:
        def tail(x: Array) -> Array:
            return window.at(x)[0] + law._on_atoms_beyond(x, False)

        def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = ends[0] / 2 + ends[1] / 2
            reached = tail(middle) <= u.q
            return jnp.where(reached, ends[0], middle), jnp.where(reached, middle, ends[1])

        ends = jnp.full_like(u.q, top / 64), jnp.full_like(u.q, top)
        x = lax.fori_loop(0, by_precision(54, 25), halve, ends)[1]
        # Right if the level is passed, by more than the error, within the tolerance on each side.
        reach = _tolerance(law.claims.severity) * x
        around = jnp.stack([x - reach, x + reach])
        (before, after), error = tail(around), window.at(x)[1]
        error += _rounding() * jnp.minimum(mean * window.capped_mean / x, 1) * (after != before)
        is_accurate = (before - error >= u.q) & (after + error <= u.q) & (window.drift <= reach)
        return x, x < top, is_accurate

    def advance(state: tuple) -> tuple:
        count, x, left, is_accurate = state
        top = _usable(1.3 * jnp.where(left, x, 0).max())
        window = window_of(law.claims, top)
        found, is_below, is_good = within(window, top)
        failed = jnp.isnan(window.rows[0, -1])
        done = left & ((is_below & (found >= top / 2)) | failed)
        found = following(window.rows[0, -1], jnp.where(is_below, found, 2 * top))
        x = jnp.where(done | (left & ((x >= top / 2) | (found > top / 32))), found, x)
        return count + 1, x, left & ~done, jnp.where(done, is_good, is_accurate)

    def goes_on(state: tuple) -> Array:
        return state[2].any() & (state[0] < _MOST_WINDOWS)

    left = ~is_zero & ~jnp.isnan(u.p)
    x, _, is_accurate = lax.while_loop(goes_on, advance, (0, _usable(law._rough(u)), left, ~left))[
        1:
    ]
    return following(u.p, jnp.where(is_zero, 0.0, x)), is_accurate


def _support_of(frequency: Risk, severity: Risk) -> tuple[Array, Array]:
    counts, sizes = lax.stop_gradient(frequency._ends()), severity._ends()
    low, high = guards.rescale(sizes, jnp.where(jnp.isinf(counts), 1.0, counts))
    return low, jnp.where(jnp.isinf(counts[1]) & (high > 0), jnp.inf, high)
