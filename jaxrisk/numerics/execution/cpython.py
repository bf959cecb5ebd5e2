"""Two habits of CPython that slow tracing down, and the way round each.

Tracing makes many objects that stay, and the cycle collector would look through them again and
again. It also recurses deeply, and CPython keeps frames in small blocks, asking the system for one
and giving it back each time that a call crosses the end of the last.
"""

import contextlib
import functools
import gc
import threading
from collections.abc import Callable
from typing import Any, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])

_ROOM = 2**15  # words


class _Pause(contextlib.ContextDecorator):
    """May be nested, and entered from several threads. The last to leave restores the collector."""

    def __init__(self) -> None:
        self._lock, self._depth, self._was_enabled = threading.RLock(), 0, False

    def __enter__(self) -> None:
        with self._lock:
            if not self._depth:
                self._was_enabled = gc.isenabled()
                gc.disable()
            self._depth += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._depth -= 1
            if not self._depth and self._was_enabled:
                gc.enable()


_collector_paused = _Pause()


def with_room(function: F) -> F:
    """`function`, with one block for all the frames that it calls."""

    def call(*args: Any, **kwargs: Any) -> Any:
        return function(*args, **kwargs)

    # A block is a power of two, so one for a frame just above that is nearly half empty.
    call.__code__ = call.__code__.replace(co_stacksize=_ROOM)
    return cast(F, functools.wraps(function)(call))


def unhindered(function: F) -> F:
    """`with_room`, and with the collector paused."""
    return with_room(_collector_paused(function))
