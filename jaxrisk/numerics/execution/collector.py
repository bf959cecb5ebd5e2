"""A pause of Python's cycle collector, which takes a quarter of the time of tracing.

Tracing makes many objects that stay, and the collector would look through them again and again.
"""

import gc
import threading


class _Pause:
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


collector_paused = _Pause()
