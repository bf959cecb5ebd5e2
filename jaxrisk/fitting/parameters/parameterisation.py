"""Which parameters of a model are estimated, in which coordinates and within which limits."""

import dataclasses
import functools
import math
import re
from collections.abc import Mapping, Sequence
from operator import is_not
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk import copulas, margins
from jaxrisk.copulas.archimedean import Archimedean
from jaxrisk.copulas.base import Copula
from jaxrisk.fitting.data import Values, namespace
from jaxrisk.fitting.optimise.newton import Bounds
from jaxrisk.fitting.parameters.packing import Bijector, Packing, flatten
from jaxrisk.margins.base import Affine
from jaxrisk.numerics.parameters import Model, Range, checked, is_traced, models_in
from jaxrisk.numerics.precision import as_float, by_precision, float_type
from jaxrisk.numerics.special.student_table import DF_RANGE

# Parameters that say what is modelled, or in which the likelihood is not smooth.
_ALWAYS_HELD: dict[type, tuple[str, ...]] = {
    Affine: ("scale", "shift"),
    margins.Custom: ("low", "high"),
    margins.Discrete: ("values",),
    margins.Empirical: ("data",),
    margins.Layer: ("attachment", "limit"),
    margins.Spliced: ("threshold",),
}
# Families that turn into another as this parameter grows.
_HAS_LIMITING_FAMILY = ("df", "alpha", "c", "k")
_LOG_REACH = 60.0
_FAR = 1e8

Fixed = Mapping[str, Any]  # a value of None keeps the template's


class Parameter(NamedTuple):
    """A bijector with its name and the limits of its coordinates.

    A limit is "soft" if it only stops a search that would run to the open end of a range.
    """

    name: str
    bijector: Bijector
    allowed: Range = Range()
    low: float = -math.inf
    high: float = math.inf
    soft: tuple[bool, bool] = (True, True)
    is_location: bool = False


class Specification(NamedTuple):
    """What is known of a fit before there are values."""

    owner: str
    packing: Packing
    parameters: tuple[Parameter, ...]

    @staticmethod
    def of(template: Model, held: Sequence[str] = ()) -> "Specification":
        leaves, structure = jax.tree.flatten_with_path(template)
        found = [_parameter(template, path, jnp.shape(leaf)) for path, leaf in leaves]
        owner, names = type(template).__name__, [parameter.name for parameter in found]
        for name in held:
            index = position(owner, names, name)
            found[index] = found[index]._replace(
                bijector=Bijector("held", found[index].bijector.shape)
            )
        return Specification(
            owner, Packing(structure, tuple(p.bijector for p in found)), tuple(found)
        )

    @property
    def names(self) -> list[str]:
        return [parameter.name for parameter in self.parameters]


def matches(names: Sequence[str], wanted: str) -> list[int]:
    """The parameter of this name, or else all whose name ends in it."""
    wanted = wanted.removeprefix("copula.")
    exact = [i for i, name in enumerate(names) if name == wanted]
    return exact or [i for i, name in enumerate(names) if name.endswith(f".{wanted}")]


def position(owner: str, names: Sequence[str], wanted: str) -> int:
    found = matches(names, wanted)
    if len(found) != 1:
        raise ValueError(f"fixed must name one parameter of {owner} in {names}, got {wanted!r}")
    return found[0]


def parameter_names(template: Model) -> list[str]:
    return [_name(path) for path, _ in jax.tree.leaves_with_path(template)]


def _name(path: tuple) -> str:
    name = re.sub(r"\['(.*?)'\]", r".\1", jax.tree_util.keystr(path))
    return re.sub(r"^(\.copula)*\.", "", name)  # a rotation adds nothing to a name


def owner_of(tree: Any, path: tuple) -> tuple[Any, str]:
    """The innermost model on the path to a leaf, if there is one, and its field that leads on."""
    found: tuple[Any, str] = (None, "")
    for key in path:
        if isinstance(tree, Model):
            found = (tree, key.name)
        children, _ = jax.tree.flatten_with_path(tree, is_leaf=functools.partial(is_not, tree))
        tree = next(child for (step,), child in children if step == key)
    return found


def _parameter(template: Model, path: tuple, shape: tuple[int, ...]) -> Parameter:
    owner, field = owner_of(template, path)
    allowed = owner._ranges.get(field)
    starts_tail = field == "scale" and isinstance(owner, margins.Pareto) and "tail" in _name(path)
    if field in _ALWAYS_HELD.get(type(owner), ()) or starts_tail:
        return Parameter(_name(path), Bijector("held", shape), allowed or Range())
    if allowed is None:
        return Parameter(_name(path), Bijector("wide", shape), Range(), -_LOG_REACH, _LOG_REACH)
    bijector, *limits = _search_for(owner, field, allowed, shape)
    is_location = field in ("mu", "loc", "low", "mode", "high")
    return Parameter(_name(path), bijector, allowed, *limits, is_location=is_location)  # type: ignore[misc]


def _search_for(owner: Model, field: str, allowed: Range, shape: tuple[int, ...]) -> tuple:
    """The bijector, the two limits of its coordinates, and which of them are soft."""
    hard, soft, steep = (False, False), (True, True), by_precision(12.0, 7.0)
    if field in ("weights", "probs"):
        return Bijector("simplex", shape), 0.0, 1.0, hard
    if field == "rho" and isinstance(owner, Copula):
        ends = (-1 / (owner.dim - 1), 1.0)
        return (
            Bijector("pairs", shape) if shape else Bijector("between", (), ends),
            -steep,
            steep,
            soft,
        )
    if isinstance(owner, copulas.KumaraswamyI) and field == "alpha":
        return Bijector("share"), 0.0, 1.0, hard
    if isinstance(owner, copulas.KumaraswamyI) and field == "a":
        return Bijector("log"), -math.log(_FAR), -by_precision(1e-10, 1e-5), (True, False)
    if isinstance(owner, copulas.StudentT):
        return Bijector("log"), *map(math.log, DF_RANGE), soft
    if isinstance(owner, Archimedean) and owner.dim > 2:
        return Bijector("linear"), owner._independence, _FAR, (False, True)
    if isinstance(owner, margins.GeneralizedPareto) and field == "xi":
        return Bijector("linear"), -1.0, _FAR, soft  # below -1 the likelihood has no bound
    if isinstance(owner, margins.Pareto) and field == "scale":
        return Bijector("linear"), 0.0, math.inf, soft
    closed = allowed.closed_low or allowed.closed_high
    if not closed and allowed.low == 0 and allowed.high == math.inf:
        if isinstance(owner, Copula):
            return Bijector("log", shape), -math.log(_FAR), math.log(_FAR), soft
        high = math.log(by_precision(1e6, 1e3)) if field in _HAS_LIMITING_FAMILY else math.inf
        return Bijector("log", shape), -math.inf, high, soft
    if not closed and math.isfinite(allowed.high - allowed.low):
        return Bijector("between", shape, (allowed.low, allowed.high)), -steep, steep, soft
    opened = (not allowed.closed_low, not allowed.closed_high)
    return Bijector("linear", shape), allowed.low, allowed.high, opened


@dataclasses.dataclass(frozen=True)
class Parameterisation:
    """A spec with values: the point `z`, the bounds around it, and the held parameters in `base`.

    `edge` marks coordinates that the data limit, because they move an end of the support.
    """

    spec: Specification
    base: Values
    z: Values
    bounds: Bounds
    edge: np.ndarray

    @staticmethod
    def of_template(template: Model, fixed: Fixed, **options: Any) -> "Parameterisation":
        if any(getattr(model, "_is_singular", False) for model in models_in(template)):
            raise ValueError(f"{template!r} has no density, so it has no likelihood")
        return Parameterisation.of(
            Specification.of(template, tuple(fixed)), jax.tree.leaves(template), fixed, **options
        )

    @staticmethod
    def of(
        spec: Specification,
        start: Sequence[Values],
        fixed: Fixed,
        edges: Mapping[str, tuple[Values, Values]] | None = None,
    ) -> "Parameterisation":
        """`start` has the value of each parameter, and `edges` the limits that the data set."""
        edges, leaves = edges or {}, list(start)
        for name, value in fixed.items():
            if value is not None:
                index = position(spec.owner, spec.names, name)
                leaves[index] = _checked_value(spec, spec.parameters[index], value)
        xp = namespace(leaves, edges)
        leaves = [xp.asarray(leaf, float) for leaf in leaves]
        values = dict(zip(spec.names, leaves, strict=True))
        columns: list[list[Values]] = [[], [], [], []]
        flags: list[tuple[bool, ...]] = []
        for parameter, z in zip(spec.parameters, spec.packing.encode(leaves, xp), strict=True):
            low, high, soft = parameter.low, parameter.high, parameter.soft
            if parameter.bijector.kind == "log":
                low, high = xp.maximum(low, z - _LOG_REACH), xp.minimum(high, z + _LOG_REACH)
            if is_edge := parameter.name in edges:
                (low, high), soft = edges[parameter.name], (False, False)
            zero = xp.zeros_like(z)
            unit = _unit(parameter, values, z, xp)
            parts = (xp.minimum(xp.maximum(z, low), high), low + zero, high + zero, unit + zero)
            for column, part in zip(columns, parts, strict=True):
                column.append(part)
            flags += [(*soft, is_edge)] * len(z)
        z, low, high, unit = (xp.concatenate(column or [xp.zeros(0)]) for column in columns)
        soft_low, soft_high, edge = np.array(flags, bool).reshape(-1, 3).T
        return Parameterisation(
            spec, flatten(leaves, xp), z, Bounds(low, high, unit, soft_low, soft_high), edge
        )

    @staticmethod
    def join(whole: Model, parts: Sequence[tuple[str, "Parameterisation"]]) -> "Parameterisation":
        """The params of a model made of these parts, in order, each under its prefix."""
        parameters = tuple(
            parameter._replace(name=f"{prefix}.{parameter.name}")
            for prefix, part in parts
            for parameter in part.spec.parameters
        )
        packing = Packing(jax.tree.structure(whole), tuple(p.bijector for p in parameters))
        arrays = [(part.base, part.z, part.bounds, part.edge) for _, part in parts]
        joined = jax.tree.map(lambda *each: namespace(each).concatenate(each), *arrays)
        return Parameterisation(Specification(type(whole).__name__, packing, parameters), *joined)

    @staticmethod
    def around(whole: Model, parts: Mapping[str, "Parameterisation"]) -> "Parameterisation":
        """The params of a model, keeping what the parts_params of these parts of it hold and limit."""
        fixed: dict[str, None] = {}
        edges = {}
        for prefix, part in parts.items():
            held = (p.name for p in part.spec.parameters if p.bijector.kind == "held")
            fixed |= {f"{prefix}.{name}": None for name in held}
            for index in np.flatnonzero(part.edge):
                limits = (part.bounds.low[index], part.bounds.high[index])
                edges[f"{prefix}.{part.coordinate_names[index]}"] = limits
        return Parameterisation.of_template(whole, fixed, edges=edges)

    @property
    def packing(self) -> Packing:
        return self.spec.packing

    @property
    def model(self) -> Any:
        leaves = self.packing.leaves(self.z, self.base, namespace(self.z, self.base))
        return self.packing.structure.unflatten(_as_floats(leaves))

    @property
    def coordinate_names(self) -> list[str]:
        return [p.name for p in self.spec.parameters for _ in range(p.bijector.coordinates)]

    def at(self, z: Values) -> "Parameterisation":
        return Parameterisation(self.spec, self.base, z, self.bounds, self.edge)


def _as_floats(leaves: list[Values]) -> list[Values]:
    if is_traced(leaves):
        return [as_float(leaf) for leaf in leaves]
    return jax.device_put([np.asarray(leaf, float_type()) for leaf in leaves])


def _checked_value(spec: Specification, parameter: Parameter, value: Any) -> Values:
    array = checked(spec.owner, parameter.name, value, parameter.allowed, ndim=None)
    if array.shape != parameter.bijector.shape:
        raise ValueError(
            f"fixed {parameter.name} must have shape {parameter.bijector.shape}, got {array.shape}"
        )
    return array


def _unit(parameter: Parameter, values: dict[str, Values], z: Values, xp: Any) -> Values:
    """The size of a large step. A location has the units of the data, like its model's scale."""
    if parameter.bijector.kind != "linear":
        return 1.0
    prefix, _, field = parameter.name.rpartition(".")
    own = {
        name.rpartition(".")[2]: v
        for name, v in values.items()
        if name.rpartition(".")[0] == prefix
    }
    if field == "scale":
        return z
    if parameter.is_location and "low" in own and "high" in own:
        return own["high"] - own["low"]
    covariance = own.get("scale", own.get("sigma")) if parameter.is_location else None
    return xp.maximum(abs(z), 1.0) if covariance is None else covariance
