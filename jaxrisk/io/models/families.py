"""The families that a model file or the command line can name."""

import difflib
import inspect
import re
from types import ModuleType

from jaxrisk import copulas, margins
from jaxrisk.io.messages import DataError, quoted
from jaxrisk.margins.base import Affine


def _families_in(module: ModuleType) -> dict[str, type]:
    exported = {name: getattr(module, name) for name in module.__all__ if name != "Custom"}
    return {name: family for name, family in exported.items() if isinstance(family, type)}


FAMILIES = {
    "margin": {**_families_in(margins), "Affine": Affine},
    "copula": _families_in(copulas),
}
_ALIASES = {
    "margin": {"t": "StudentT", "gaussian": "Normal", "gpd": "GeneralizedPareto"},
    "copula": {"t": "StudentT", "normal": "Gaussian", "independent": "Independence"},
}


def find_family(wanted: str, kind: str) -> type:
    """A "margin" or "copula" family by its name, whatever the case, hyphens and spaces."""
    families = FAMILIES[kind]
    spellings = {name.casefold(): name for name in families} | _ALIASES[kind]
    key = re.sub(r"[\s_-]", "", wanted).casefold()
    if key in spellings:
        return families[spellings[key]]
    nearest = difflib.get_close_matches(key, spellings, n=1, cutoff=0.5)
    hint = f" (did you mean {spellings[nearest[0]]!r}?)" if nearest else ""
    raise DataError(
        f"there is no {kind} family {quoted(wanted)}{hint}; the families are {', '.join(families)}"
    )


def arguments_of(family: type) -> dict[str, bool]:
    """The constructor's arguments, each with whether it is required."""
    parameters = list(inspect.signature(family.__init__).parameters.values())[1:]  # type: ignore[misc]
    return {parameter.name: parameter.default is parameter.empty for parameter in parameters}
