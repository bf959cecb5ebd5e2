"""Compiled functions that are kept between runs of the command.

JAX's own cache is looked up only after tracing, and tracing a gradient of VaR takes longer than the
rest of a run. So the executable is stored under the structure of the arguments instead.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import secrets
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
import scipy
from jax.experimental import serialize_executable

# Both are set by the command. Without a folder nothing is read or written.
folder: Path | None = None
options_for_long_runs: dict[str, Any] | None = None


def program(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like `jax.jit`, for a function of this package from pytrees to tuples of NumPy arrays.

    A call with `runs_long` gets code that is worth optimising.
    """
    loaded: dict[str, Any] = {}

    @functools.wraps(function)
    def call(*args: Any, runs_long: bool = False) -> Any:
        leaves, structure = jax.tree.flatten(args)
        leaves = [jnp.asarray(leaf) for leaf in leaves]
        types = [str(jax.typeof(leaf)) for leaf in leaves]
        options = options_for_long_runs if runs_long else None
        key = repr((function.__module__, function.__name__, _described(structure), types, options))
        if key not in loaded:
            flat = jax.jit(lambda leaves: function(*structure.unflatten(leaves)))
            loaded[key] = _executable(key, lambda: flat.lower(leaves).compile(options))
        return jax.tree.map(np.asarray, loaded[key](leaves))

    return call


def _described(structure: Any) -> Any:
    if (node := structure.node_data()) is None:
        return None
    kind, constants = node
    return kind.__module__, kind.__name__, constants, [*map(_described, structure.children())]


def _executable(key: str, build: Callable[[], Any]) -> Any:
    if folder is None or " at 0x" in key:  # a Custom family's function has no lasting name
        return build()
    path = folder / (hashlib.sha256((_environment() + key).encode()).hexdigest() + ".program")
    # A file that is missing, damaged or unwritable only means compiling again.
    with contextlib.suppress(Exception):
        return _read(path)
    executable = build()
    with contextlib.suppress(Exception):
        _write(path, executable)
    return executable


def _read(path: Path) -> Any:
    data = path.read_bytes()
    if hashlib.sha256(data[32:]).digest() != data[:32]:
        raise ValueError(f"{path} is damaged")
    jax.jit(jnp.linalg.cholesky).lower(np.eye(2))  # lowering is what binds LAPACK's routines
    stored = pickle.loads(data[32:])
    return serialize_executable.deserialize_and_load(*stored, execution_devices=jax.devices()[:1])


def _write(path: Path, executable: Any) -> None:
    data = pickle.dumps(serialize_executable.serialize(executable))
    draft = path.with_name(f"{secrets.token_hex(8)}.program")
    try:
        draft.write_bytes(hashlib.sha256(data).digest() + data)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


@functools.cache
def _environment() -> str:
    """All that an executable depends on besides its arguments: code, settings and processor."""
    digest = hashlib.sha256()
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    versions = [module.__version__ for module in (jax, jaxlib, eqx, np, scipy)]
    settings = sorted(item for item in os.environ.items() if item[0].startswith(("XLA_", "JAX_")))
    processor = [platform.machine(), jax.devices()[0].device_kind, _instruction_sets()]
    return repr((digest.hexdigest(), versions, settings, processor))


def _instruction_sets() -> str:
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as file:
        return next(line for line in file if line.startswith(("flags", "Features")))
    return platform.node()
