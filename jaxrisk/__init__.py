"""Differentiable tail risk measures of dependent risks."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Names resolve on first use, so that `jaxrisk --help` does not import JAX.
_MODULES = {
    "copulas": "jaxrisk.copulas",
    "margins": "jaxrisk.margins",
}
_NAMES = {
    "jaxrisk.numerics.precision": ["enable_x64"],
    "jaxrisk.margins.base": ["Risk"],
    "jaxrisk.copulas.base": ["Copula"],
}
_HOMES = {name: module for module, names in _NAMES.items() for name in names}

__all__ = sorted([*_MODULES, *_HOMES])


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        value = import_module(_MODULES[name])
    elif name in _HOMES:
        value = getattr(import_module(_HOMES[name]), name)
    else:
        raise AttributeError(f"module 'jaxrisk' has no attribute {name!r}")
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
