"""Setting JAX up for the command, which owns its process. Importing this does not import JAX."""

import contextlib
import importlib.metadata
import os
import sys
import time
from pathlib import Path

_OPTIMISATION = "xla_backend_optimization_level"
_JAXLIB_WITH_THE_FLAGS = "0.10."
_SMALL_TABLE = 100_000  # cells
_UNUSED_FOR = 30 * 24 * 3600  # seconds, after which compiled code is deleted
_CACHED_FILES = ("*.program", "*-cache")


def cache_folder() -> Path | None:
    """Where compiled code is kept between runs, or None if it cannot be."""
    try:
        folder = _wanted_folder()
        if folder is None:
            return None
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):  # the latter if there is no home
        return None
    # What is in the folder gets run, so nobody else may be able to write there.
    if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
        return None
    return folder if os.access(folder, os.W_OK) else None


def start_jax(cells: int) -> None:
    """Import JAX, in float64, with its cache, and with flags that suit a table of this size."""
    hurried = _set_compiler_flags(cells)
    if "jax" not in sys.modules:  # or XLA takes a long compile for a bug, and says so
        os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    import jax

    from jaxrisk.numerics.precision import enable_x64
    from jaxrisk.report import programs

    enable_x64()
    if hurried:
        programs.options_for_long_runs = {_OPTIMISATION: 1}
    programs.folder = folder = cache_folder()
    if folder is None:
        return
    _prune(folder)
    if not jax.config.values["jax_compilation_cache_dir"]:
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)


def _set_compiler_flags(cells: int) -> bool:
    """Compiling is most of a run, so trade the speed of the code for it. The user's flags win."""
    own = os.environ.get("XLA_FLAGS", "")
    # XLA aborts on a flag that it does not know.
    known = importlib.metadata.version("jaxlib").startswith(_JAXLIB_WITH_THE_FLAGS)
    if "jax" in sys.modules or _OPTIMISATION in own or not known:
        return False
    flags = f"--xla_cpu_use_fusion_emitters=false --{_OPTIMISATION}={int(cells > _SMALL_TABLE)}"
    os.environ["XLA_FLAGS"] = f"{flags} {own}".strip()
    return True


def _wanted_folder() -> Path | None:
    if (given := os.environ.get("JAXRISK_CACHE")) is not None:
        return Path(given) / "compiled" if given else None
    base = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME")
    usual = "Library/Caches" if sys.platform == "darwin" else ".cache"
    return Path(base or Path.home() / usual) / "jaxrisk" / "compiled"


def _prune(folder: Path) -> None:
    for pattern in _CACHED_FILES:
        for path in folder.glob(pattern):
            with contextlib.suppress(OSError):
                status = path.stat()
                if time.time() - max(status.st_atime, status.st_mtime) > _UNUSED_FOR:
                    path.unlink()
