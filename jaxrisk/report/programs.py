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
import zlib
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

from jaxrisk.aggregation.joint import Joint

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
        leaves, structure = jax.tree.flatten(_without_names(args))
        leaves = [jnp.asarray(leaf) for leaf in leaves]
        types = [str(jax.typeof(leaf)) for leaf in leaves]
        options = options_for_long_runs if runs_long else None
        key = repr((function.__module__, function.__name__, _described(structure), types, options))
        if key in loaded:
            return _run(loaded[key], leaves)

        def flat(leaves: list[Any]) -> Any:
            return function(*jax.tree.unflatten(structure, leaves))

        # A file that is missing, damaged or unwritable only means compiling again.
        if path := _path_of(key):
            with contextlib.suppress(Exception):
                loaded[key] = _read(path)
                return _run(loaded[key], leaves)
            # An executable out of JAX's cache is serialised without its code, so miss that cache.
            flat.__name__ = f"program_{secrets.token_hex(8)}"
        loaded[key] = jax.jit(flat).lower(leaves).compile(options)
        if path:
            with contextlib.suppress(Exception):
                _write(path, loaded[key])
        return _run(loaded[key], leaves)

    return call


def _run(executable: Any, leaves: list[Any]) -> Any:
    return jax.tree.map(np.asarray, executable(leaves))


def _without_names(tree: Any) -> Any:
    """The names of a joint's risks are part of its structure, but not of the code."""

    def visit(node: Any) -> Any:
        is_joint = isinstance(node, Joint)
        return Joint(node.copula, node.margins) if is_joint else node

    return jax.tree.map(visit, tree, is_leaf=lambda node: isinstance(node, Joint))


def _described(structure: Any) -> Any:
    if (node := structure.node_data()) is None:
        return None
    kind, constants = node
    return kind.__module__, kind.__name__, constants, [*map(_described, structure.children())]


def _path_of(key: str) -> Path | None:
    if folder is None or " at 0x" in key:  # a Custom family's function has no lasting name
        return None
    return folder / (hashlib.sha256((_environment() + key).encode()).hexdigest() + ".program")


def _read(path: Path) -> Any:
    code, inputs, outputs = pickle.loads(zlib.decompress(path.read_bytes()))  # zlib has a checksum
    jax.jit(jnp.linalg.cholesky).lower(np.eye(2))  # lowering is what binds LAPACK's routines
    return serialize_executable.deserialize_and_load(
        code, inputs, outputs, execution_devices=jax.devices()[:1]
    )


def _write(path: Path, executable: Any) -> None:
    data = zlib.compress(pickle.dumps(serialize_executable.serialize(executable)), level=1)
    draft = path.with_name(f"{secrets.token_hex(8)}.program")
    try:
        draft.write_bytes(data)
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
