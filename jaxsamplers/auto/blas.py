"""Keeping NumPy's matrix routines to one thread while a target is tuned.

Tuning makes thousands of small products. Threads gain nothing on those, and they spin as they wait for each other.
So when other jobs share the cores, they make tuning several times slower.
"""

import contextlib
import functools
import threading

from threadpoolctl import ThreadpoolController

_LARGE = 500  # dimensions, above which the fit's factorisations are worth their threads
_pools = functools.cache(ThreadpoolController)  # NumPy's and SciPy's are loaded before any tuning


class _Limit:
    """The limit holds for the whole process, so of several threads that want it, the last to leave lifts it."""

    def __init__(self) -> None:
        self.lock, self.users, self.held = threading.Lock(), 0, contextlib.ExitStack()

    def __enter__(self) -> None:
        with self.lock:
            if not self.users:
                self.held.enter_context(_pools().limit(limits=1, user_api="blas"))
            self.users += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.users -= 1
            if not self.users:
                self.held.close()


_LIMIT = _Limit()


def threads_for(dimension: int) -> contextlib.AbstractContextManager[None]:
    return _LIMIT if dimension <= _LARGE else contextlib.nullcontext()
