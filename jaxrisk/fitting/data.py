"""What users pass as data, as checked arrays with their column names."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk.numerics.execution.policy import is_staged
from jaxrisk.numerics.parameters import is_traced
from jaxrisk.numerics.precision import float_type, with_nan_for_missing

# A NumPy array in a plain call, and a JAX array under a transformation.
Values = Any


def namespace(*trees: Any) -> Any:
    """NumPy for known values, which costs no compiling, and `jax.numpy` for traced ones."""
    return jnp if is_traced(trees) else np


def as_numbers(owner: str, name: str, value: Any) -> Values:
    if isinstance(value, jax.core.Tracer) or (isinstance(value, list | tuple) and is_traced(value)):
        return jnp.asarray(value, float_type())
    try:
        array = with_nan_for_missing(value.values if _is_table(value) else value)
        if array.dtype.kind in "cmMSU" or value is None:
            raise TypeError(f"its type is {array.dtype}")
        return np.asarray(array, float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{owner}: {name} must hold real numbers only, but {error}") from None


def _is_table(value: Any) -> bool:
    """Not by `hasattr` on a frame or a series, whose labels are attributes too."""
    is_labelled = hasattr(type(value), "index")
    return not is_labelled and hasattr(value, "names") and hasattr(value, "values")


def _names_of(data: Any) -> tuple[str, ...] | None:
    if _is_table(data):
        return tuple(data.names)
    if hasattr(type(data), "columns"):
        return tuple(map(str, data.columns))
    return None if getattr(data, "name", None) is None else (str(data.name),)


def as_vector(owner: str, name: str, data: Any) -> tuple[Values, str]:
    """One column of finite numbers, and what to call it."""
    values, (label, *_) = as_numbers(owner, name, data), _names_of(data) or (name,)
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if values.ndim != 1:
        raise ValueError(f"{owner}: {name} must be one column, got shape {values.shape}")
    _check_finite(owner, values[:, None], (label,))
    return _traced_under_jit(values), label


def as_matrix(
    owner: str, data: Any, names: Sequence[str] | None = None
) -> tuple[Values, tuple[str, ...]]:
    """Finite numbers with one column for each risk, and the names of those."""
    values = as_numbers(owner, "data", data)
    if values.ndim != 2 or values.shape[1] < 2:
        raise ValueError(
            f"{owner}: data must have one row for each observation and at least 2 columns, "
            f"got shape {values.shape}"
        )
    count = values.shape[1]
    if names is None:
        names = _names_of(data) or [f"X{i + 1}" for i in range(count)]
    if isinstance(names, str) or len(names) != count or len(set(names)) != count:
        raise ValueError(f"{owner}: the columns need {count} different names, got {names!r}")
    _check_finite(owner, values, names)
    return _traced_under_jit(values), tuple(map(str, names))


def as_columns(owner: str, data: Any) -> tuple[Values, tuple[str, ...]]:
    """As `as_matrix`, but one column will do."""
    if as_numbers(owner, "losses", data).shape[1:] not in ((), (1,)):
        return as_matrix(owner, data)
    values, name = as_vector(owner, "losses", data)
    return values[:, None], (name,)


def _traced_under_jit(values: Values) -> Values:
    """Under `jit` even a call on known data returns no number, so the host cannot steer it."""
    return jax.device_put(values) if is_staged() else values


def _check_finite(owner: str, values: Values, names: Sequence[str]) -> None:
    if isinstance(values, np.ndarray) and not np.isfinite(values).all():
        rows, columns = np.nonzero(~np.isfinite(values))
        value = values[rows[0], columns[0]]
        raise ValueError(
            f"{owner}: data must be finite, but {names[columns[0]]} is "
            f"{'NaN' if np.isnan(value) else value} in row {rows[0]} (counted from 0; "
            f"{len(rows)} such in all); drop or fill those rows"
        )


def as_weights(owner: str, weights: Any, rows: int) -> Values:
    if weights is None:
        return np.ones(rows)
    values = as_numbers(owner, "weights", weights)
    if values.shape != (rows,):
        raise ValueError(f"{owner}: weights must have shape ({rows},), got {values.shape}")
    if is_traced(values):
        return jnp.where(values >= 0, values, jnp.nan)
    bad = ~(np.isfinite(values) & (values >= 0))
    if bad.any() or not values.any():
        got = values[bad][0] if bad.any() else "only zeros"
        raise ValueError(f"{owner}: weights must lie in [0, inf) and not all be 0, got {got}")
    return values


def as_flags(owner: str, name: str, flags: Any, shape: tuple[int, ...]) -> Values:
    values = as_numbers(owner, name, flags)
    if values.shape != shape:
        raise ValueError(f"{owner}: {name} must have shape {shape}, got {values.shape}")
    if not is_traced(values) and (odd := (values != 0) & (values != 1)).any():
        raise ValueError(f"{owner}: {name} must hold True or False (1 or 0), got {values[odd][0]}")
    return values != 0


def check_rows(owner: str, rows: int, least: int, purpose: str) -> None:
    if rows < least:
        raise ValueError(f"{owner}: too few rows: {purpose} needs at least {least}, got {rows}")


def check_varies(owner: str, label: str, column: np.ndarray) -> None:
    if column[0] == column[-1] and (column == column[0]).all():
        raise ValueError(
            f"{owner}: {label} is constant (always {column[0]:g}), so there is nothing to fit; "
            "leave it out"
        )


def check_choice(owner: str, name: str, value: Any, allowed: Sequence[Any]) -> None:
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"{owner}: {name} must be one of {list(allowed)}, got {value!r}")
