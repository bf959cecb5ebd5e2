"""The races of `against_peers.py`. Each module has `RACES`, a list of `Race`."""

from collections.abc import Callable
from typing import NamedTuple


class Race(NamedTuple):
    """One piece of work. A route does its imports and set-up, and returns the call to be timed.

    A call that does only a part of the work returns a `Part`.
    """

    name: str
    routes: dict[str, Callable]  # ours first
    error: Callable  # of an answer
    most_error: float  # for an answer to count as right


class Part(NamedTuple):
    answer: object
    parts: float


def jaxrisk():
    import jaxrisk as rk

    rk.enable_x64()
    for name in ("Sum", "tvar", "allocate", "fit_copula", "copulas", "margins"):
        getattr(rk, name)  # names load on first use, and importing is not the work
    return rk
