"""Process-wide settings that several threads need at once."""

import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401  (loads SciPy's BLAS before the controller looks for libraries)
from threadpoolctl import ThreadpoolController


class Shared:
    """A context that the first thread to arrive enters, and the last to leave exits.

    Threads that each saved and restored a global setting would leave it changed for good.
    """

    def __init__(self, make: Callable[[], AbstractContextManager[Any]]) -> None:
        self._make, self._lock, self._users, self._stack = make, threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                self._stack.enter_context(self._make())
            self._users += 1

    def __exit__(self, *_error: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._stack.close()


_controller = cache(ThreadpoolController)

one_blas_thread = Shared(lambda: _controller().limit(limits=1, user_api="blas"))
"""Threaded BLAS is many times slower on a sweep's small products, and would make draws depend on the core count."""
