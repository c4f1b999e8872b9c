"""Process-wide settings that several threads need at once."""

import inspect
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import cache
from typing import Any, NamedTuple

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


class _Libraries(NamedTuple):
    """The loaded BLAS libraries, by how far a limit on their threads reaches."""

    process: list[Any]
    thread: list[Any]
    none: ThreadpoolController


@cache
def _libraries() -> _Libraries:
    controller, found = ThreadpoolController(), {scoped: list[Any]() for scoped in (False, True)}
    none = controller.select(prefix=[])
    for library in controller.select(user_api="blas").lib_controllers:
        # Versions of threadpoolctl that cannot tell set every limit for the whole process.
        can_tell = "debugging_info" in inspect.signature(library.info).parameters
        with none.limit():
            scope = library.info(debugging_info=True)["thread_limit_scope"] if can_tell else "process"
        found[scope == "current_thread"].append(library)
    return _Libraries(found[False], found[True], none)


def _set(libraries: list[Any], counts: list[int]) -> None:
    # threadpoolctl lets the first thread that sets OpenBLAS's limit own it, and ignores all others until that thread
    # leaves a limiter. Another thread may have to restore ours, so each change is made within an empty limiter.
    with _libraries().none.limit():
        for library, count in zip(libraries, counts, strict=True):
            library.set_num_threads(count)


@contextmanager
def _limited(libraries: list[Any]) -> Iterator[None]:
    many = {library: count for library in libraries if (count := library.num_threads) not in (1, None)}
    if many:
        _set(list(many), [1] * len(many))
    try:
        yield
    finally:
        if many:
            _set(list(many), list(many.values()))


class _OneThread:
    def __init__(self) -> None:
        self._shared, self._local = Shared(lambda: _limited(_libraries().process)), threading.local()

    def __enter__(self) -> None:
        with ExitStack() as stack:
            stack.enter_context(self._shared)
            stack.enter_context(_limited(_libraries().thread))
            self._local.__dict__.setdefault("stacks", []).append(stack.pop_all())

    def __exit__(self, *_error: object) -> None:
        self._local.stacks.pop().close()


one_blas_thread = _OneThread()
"""Threaded BLAS is many times slower on a sweep's small products, and would make draws depend on the core count."""
