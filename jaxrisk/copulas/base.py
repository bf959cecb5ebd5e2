"""The `Copula` contract."""

import abc
import functools
import math
import numbers
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrisk.copulas import concordance, inversion
from jaxrisk.copulas.curves import Curve
from jaxrisk.numerics.compiled import compiled, nan_unless
from jaxrisk.numerics.parameters import POSITIVE, Model, Range, Role, checked, is_traced
from jaxrisk.numerics.precision import as_float
from jaxrisk.numerics.probability import Prob, deepest_tail
from jaxrisk.numerics.random import uniform_probs
from jaxrisk.numerics.special.normal import normal_tails

Flag = bool | Array
Indices = tuple[int, ...] | Array

SIGNED_UNIT = Range(-1.0, 1.0, closed_low=True, closed_high=True)
FROM_ONE = Range(1.0, closed_low=True)


class Corners(NamedTuple):
    """The tail dependence of a pair in each corner, named by the side of U and then that of V."""

    low_low: ArrayLike = 0.0
    high_high: ArrayLike = 0.0
    low_high: ArrayLike = 0.0
    high_low: ArrayLike = 0.0


class RoughDependence(NamedTuple):
    """Of data: Kendall's tau, tau / (1 - tau) or 0 if that is negative, and normal correlations."""

    tau: Any
    odds: Any
    rho: Any


class Factors(NamedTuple):
    """Normals: factors, given which a draw is independent, and then one for each coordinate.

    Times the orthogonal `basis` they are the copula's latent normals, and then any spare ones.
    """

    basis: ArrayLike
    own_scale: ArrayLike = 1.0


class Copula(Model):
    """The joint law of `dim` uniform variables: a dependence without its margins.

    Points have shape `(..., dim)`; one outside the unit cube gives NaN. Every method is
    differentiable in the points and in the parameters.

    Example:
        copulas.Clayton.from_tau(0.5).theta  # 2.0
    """

    if TYPE_CHECKING:

        @property
        def dim(self) -> int: ...
    else:
        dim = 2  # a family in more dimensions has a static field in its place

    @compiled(points="u")
    def cdf(self, u: ArrayLike) -> Array:
        """P(U <= u) in every coordinate."""
        return self._orthant_anywhere(jnp.asarray(u), above=False)

    @compiled(points="u")
    def sf(self, u: ArrayLike) -> Array:
        """P(U > u) in every coordinate, accurate however small it is."""
        return self._orthant_anywhere(jnp.asarray(u), above=True)

    @compiled(points="u")
    def pdf(self, u: ArrayLike) -> Array:
        """The density."""
        return jnp.exp(self.logpdf(u))

    @compiled(points="u")
    def logpdf(self, u: ArrayLike) -> Array:
        """The logarithm of the density."""
        point, valid = self._points(u)
        return nan_unless(valid, self._logpdf(point))

    @compiled("given", points="u")
    def conditional_cdf(self, u: ArrayLike, given: int = 0) -> Array:
        """For a pair, the CDF of the other coordinate when coordinate `given` (0 or 1) is known."""
        name = type(self).__name__
        if self.dim != 2:
            raise ValueError(
                f"{name}: conditional_cdf needs a pair, got dim={self.dim}; see rosenblatt"
            )
        if given not in (0, 1):
            raise ValueError(f"{name}: given must be 0 or 1, got {given!r}")
        point, valid = self._points(u)
        value = self._conditional_at(point, int(given))
        return nan_unless(valid, _keep_ends(jnp.asarray(u)[..., 1 - int(given)], value))

    @compiled(points="u")
    def rosenblatt(self, u: ArrayLike) -> Array:
        """Each coordinate's CDF given those before it: independent uniforms, if u is a draw."""
        point, valid = self._points(u)
        return nan_unless(valid[..., None], _keep_ends(jnp.asarray(u), self._rosenblatt(point).p))

    @compiled(points="u")
    def inverse_rosenblatt(self, u: ArrayLike) -> Array:
        """The inverse of `rosenblatt`, which turns independent uniforms into a draw."""
        point, valid = self._points(u)
        return nan_unless(valid[..., None], self._inverse_rosenblatt(point).p)

    @compiled("n")
    def sample(self, key: Array, n: int) -> Array:
        """`n` independent draws, of shape `(n, dim)`."""
        return self._sample(key, checked_count(type(self).__name__, "n", n, least=0)).p

    @compiled(raises=True)
    def kendall_tau(self) -> Array:
        """Kendall's tau of a pair of coordinates; a matrix if the pairs can differ."""
        return as_float(self._kendall_tau())

    @compiled(raises=True)
    def spearman_rho(self) -> Array:
        """Spearman's rho of a pair of coordinates; a matrix if the pairs can differ."""
        return as_float(self._spearman_rho())

    @compiled()
    def tail_dependence(self) -> tuple[Array, Array]:
        """(lower, upper): the limiting chance that one coordinate is as extreme as another."""
        corners = self._corners()
        return as_float(corners.low_low), as_float(corners.high_high)

    @classmethod
    def from_tau(cls, tau: ArrayLike, **others: Any) -> Self:
        """The member with Kendall's tau `tau`. Give all parameters but one by keyword."""
        tau = checked(cls.__name__, "tau", tau, SIGNED_UNIT)
        free = [name for name in cls._ranges if name not in others]
        if len(free) != 1:
            raise TypeError(
                f"{cls.__name__}.from_tau sets exactly one parameter and takes the others by "
                f"keyword, but those left open are {free}"
            )
        value = cls._parameter_at_tau(free[0], tau, others)
        if not is_traced(value) and not cls._ranges[free[0]].contains(value):
            raise ValueError(
                f"{cls.__name__}: no {free[0]} in {cls._ranges[free[0]]} gives tau = {tau}"
            )
        return cls(**{free[0]: value}, **others)

    # What a family defines. Probabilities lie strictly between 0 and 1, everything broadcasts,
    # and a `Prob` that is returned is accurate in relative terms on both sides.

    def _logpdf(self, u: Prob) -> Array:
        raise ValueError(
            f"{type(self).__name__} has no density, because it has mass on a curve; "
            "use cdf, conditional_cdf or sample"
        )

    @abc.abstractmethod
    def _conditional(self, u: Prob, v: Prob, given: int) -> Prob:
        """For a pair, P(V <= v | U = u) if `given` is 0, and P(U <= u | V = v) if it is 1."""

    @abc.abstractmethod
    def _quadrant(self, u: Prob, v: Prob, u_above: Flag, v_above: Flag) -> Array:
        """For a pair, the probability of the quadrant that has its corner at (u, v)."""

    def _inverse_conditional(self, known: Prob, level: Prob, given: int) -> Prob:
        """For a pair, the quantile of the other coordinate when coordinate `given` is `known`."""
        return inversion.conditional_quantile(self, known, level, given)

    def _density_and_conditionals(self, u: Prob, v: Prob) -> tuple[Array, Prob]:
        """For a pair, the log density, and in two rows the CDF of each given the other."""
        both = Prob.stack([self._conditional(u, v, 1), self._conditional(u, v, 0)], 0)
        return self._logpdf(Prob.stack([u, v])), both

    def _curves(self) -> tuple[Curve, ...]:
        """For a pair, where the conditional CDF jumps or is not smooth."""
        return ()

    @property
    def _is_singular(self) -> bool:
        """Whether there is mass on a curve."""
        return False

    def _corners(self) -> Corners:
        """By default the limits of the quadrants, or NaN where they do not settle."""
        sides = [(False, False), (True, True), (False, True), (True, False)]
        measures = (functools.partial(concordance.tail_dependence, sides=each) for each in sides)
        return Corners(*(concordance.of_each_pair(measure, self) for measure in measures))

    def _kendall_tau(self) -> ArrayLike:
        return concordance.of_each_pair(concordance.kendall_tau, self)

    def _spearman_rho(self) -> ArrayLike:
        return concordance.of_each_pair(concordance.spearman_rho, self)

    @classmethod
    def _parameter_at_tau(cls, name: str, tau: Array, others: dict[str, Any]) -> Array:
        return inversion.parameter_at_tau(cls, name, tau, others)

    def _summands(self) -> list[tuple[ArrayLike, "Copula"]]:
        """(weight, copula) for each part of a mixture, however deeply it is nested."""
        return [(1.0, self)]

    @property
    def _labels(self) -> tuple[str, ...] | None:
        """The names of the coordinates, if its parameters came with any."""
        return None

    def _in_order_of(self, owner: str, names: Sequence[str] | None, keeps: bool = False) -> Self:
        """With labelled parameters in the order of `names`, and labels only if it `keeps` any."""
        return self

    # What fits ask.

    _roles: ClassVar[dict[str, Role]] = {"rho": Role.CORRELATION}
    _captions: ClassVar[dict[str, str]] = {"theta": "strength"}
    # The greatest dimension in which it has negative dependence, and that in which no rotation
    # leads out of the family.
    _negative_up_to: ClassVar[float] = math.inf
    _symmetric_up_to: ClassVar[float] = 0
    _is_independent: ClassVar[bool] = False
    _is_made_of_pairs: ClassVar[bool] = False
    _advice: ClassVar[str] = ""  # for a fit that did not converge

    @classmethod
    def _starting_values(cls, rough: RoughDependence) -> dict[str, Any]:
        """They are clipped to the ranges. One that is left out starts somewhere in its range."""
        return {}

    def _search_range(self, name: str) -> Range:
        if self._role(name) is Role.CORRELATION:
            return Range(-1 / (self.dim - 1), 1.0)
        return Range(1e-8, 1e8) if self._ranges[name] == POSITIVE else self._ranges[name]

    def _unrotated(self) -> tuple["Copula", int]:
        """The copula of which this is a rotation, and the degrees."""
        return self, 0

    # These defaults serve pairs; a family that exists in more dimensions overrides them there.

    def _orthant(self, u: Prob, above: bool) -> Prob:
        """The probability that all coordinates are above u, or all at or below it."""
        first, second = u.take(0), u.take(1)
        only_second_fails = self._quadrant(first, second, above, not above)
        both = self._quadrant(first, second, above, above)
        return Prob(both, first.flip_if(above).q + only_second_fails)

    def _has_exact_orthant(self, above: bool) -> bool:
        """Whether both sides of `_orthant` are good to about ten digits for all parameters."""
        return True

    def _rosenblatt(self, u: Prob) -> Prob:
        return Prob.stack([u.take(0), self._conditional(u.take(0), u.take(1), 0)])

    def _inverse_rosenblatt(self, w: Prob, known: int = 1) -> Prob:
        """The first `known` entries of `w` are coordinates already, and the others are levels."""
        return Prob.stack([w.take(0), self._inverse_conditional(w.take(0), w.take(1), 0)])

    def _leading_logpdfs(self, u: Prob) -> Array:
        """Entry k is the log density of coordinates 0 to k."""
        joint = self._logpdf(u)
        return jnp.stack([jnp.zeros_like(joint), joint], -1)

    def _select(self, indices: Indices) -> "Copula":
        """Beyond pairs, the copula of these coordinates in this order."""
        return self

    @property
    def _is_exchangeable(self) -> bool:
        """Beyond pairs, whether all pairs of coordinates have the same copula."""
        return True

    # A draw as a function of noise: common factors first, then each coordinate's own column.

    @property
    def _latent_dim(self) -> int:
        return self.dim

    def _from_uniforms(self, w: Prob) -> tuple[Prob, Array]:
        """A draw, and a zero whose derivative is the score of whatever is discrete in it."""
        return self._inverse_rosenblatt(w), jnp.zeros_like(w.p[..., 0])

    def _from_normals(self, z: Array) -> tuple[Prob, Array]:
        return self._from_uniforms(normal_tails(z).interior())

    @property
    def _has_normal_scores(self) -> bool:
        return False

    def _normal_scores(self, z: Array) -> Array:
        """The normal quantiles of `_from_normals(z)`, if `_has_normal_scores`."""
        raise NotImplementedError(f"{type(self).__name__} is not linear in normal scores")

    def _factors(self) -> Factors | None:
        """Beyond pairs, if it has them. A coordinate rises with its own normal."""
        return None

    def _given_factors(self, z: Array, own_scale: Array, u: Prob) -> Prob:
        """Each coordinate's CDF at u, for the latent normals `z` that the factors alone make."""
        raise NotImplementedError

    def _idle_noise(self) -> Array | None:
        """The projection on latent normals that hardly move a draw, but its derivatives a lot."""
        return None

    def _for_sampling(self) -> "Copula":
        """The same copula to seven digits or more, in the form that draws many points fastest."""
        return self

    def _sample(self, key: Array, n: int) -> Prob:
        return self._from_uniforms(uniform_probs(key, (n, self._latent_dim)))[0]

    def _sample_given(self, key: Array, n: int, indices: tuple[int, ...], values: Prob) -> Prob:
        """Draws in which the distinct coordinates `indices` have the given values."""
        if not indices:
            return self._sample(key, n)
        order = (*indices, *sorted(set(range(self.dim)) - set(indices)))
        known = Prob(*(jnp.broadcast_to(part, (n, len(indices))) for part in values))
        levels = uniform_probs(key, (n, self.dim - len(indices)))
        if len(indices) == self.dim:
            draws = known
        elif self.dim == 2:
            draws = joined(known, self._inverse_conditional(known, levels, indices[0]))
        else:
            draws = self._select(order)._inverse_rosenblatt(joined(known, levels), len(indices))
        return draws.take(np.argsort(order))

    # From the points that users give to those that families take.

    def _points(self, u: ArrayLike) -> tuple[Prob, Array]:
        """The points, moved off the boundary with their derivatives, and which are valid."""
        u = jnp.asarray(u)
        if u.shape[-1:] != (self.dim,):
            raise ValueError(
                f"{type(self).__name__}: points must have shape (..., {self.dim}), got {u.shape}"
            )
        inside = (u >= 0) & (u <= 1)
        point = Prob(*(jnp.where(x == 0, x + deepest_tail(), x) for x in Prob.of(u)))
        valid = inside[..., 0] & inside[..., 1] if self.dim == 2 else inside.all(-1)
        return Prob.where(inside, point, Prob.of(0.5)), valid

    def _conditional_at(self, point: Prob, given: int) -> Array:
        return self._conditional(point.take(0), point.take(1), given).p

    def _bounded_orthant(self, u: Prob, above: bool) -> Prob:
        """One that is sampled is held within Fréchet's bounds, and keeps its derivatives."""
        value = self._orthant(u, above)
        if self._has_exact_orthant(above):
            return value
        known, sides = lax.stop_gradient((value, u.flip_if(above)))
        outside = sides.q.sum(-1)
        p = jnp.minimum(jnp.maximum(known.p, 1 - outside), sides.p.min(-1))
        q = jnp.maximum(jnp.minimum(known.q, outside), sides.q.max(-1))
        return Prob(p + (value.p - known.p), q + (value.q - known.q))

    def _orthant_anywhere(self, u: Array, above: bool) -> Array:
        point, valid = self._points(u)
        value = self._bounded_orthant(point, above).p
        margins = 1 - u if above else u
        least = margins.min(-1)
        is_margin = (least == 0) | ((u != (0 if above else 1)).sum(-1) <= 1)
        on_edge = value - lax.stop_gradient(value) + lax.stop_gradient(least)
        return nan_unless(valid, jnp.where(is_margin, on_edge, value))


def _keep_ends(u: Array, value: Array) -> Array:
    """A CDF's `value` at u, made exactly 0 at 0 and exactly 1 at 1."""
    exact = value - lax.stop_gradient(value) + lax.stop_gradient(u)
    return jnp.where((u == 0) | (u == 1), exact, value)


def joined(left: Prob, right: Prob) -> Prob:
    """Two sets of coordinates side by side."""
    return Prob(jnp.concatenate([left.p, right.p], -1), jnp.concatenate([left.q, right.q], -1))


def checked_count(owner: str, name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{owner}: {name} must be an integer of at least {least}, got {value!r}")
    return int(value)
