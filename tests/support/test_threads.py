"""The limit on BLAS's threads, from several threads at once."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import threadpoolctl

from pymc_staq.support import threads
from pymc_staq.support.threads import one_blas_thread


def overlap(count):
    """What two threads see when the first leaves before the second, and what both see afterwards."""
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        first.submit(one_blas_thread.__enter__).result()
        second.submit(one_blas_thread.__enter__).result()
        first.submit(one_blas_thread.__exit__).result()
        inside = second.submit(count).result()
        second.submit(one_blas_thread.__exit__).result()
        return inside, first.submit(count).result(), second.submit(count).result()


def test_limit_is_restored_whichever_thread_leaves_last():
    libraries = threads._libraries().process
    if not libraries:
        pytest.skip("no BLAS here has a limit for the whole process")
    before = [library.num_threads for library in libraries]
    threads._set(libraries, [3] * len(libraries))
    try:
        seen = overlap(
            lambda: {own["num_threads"] for own in threadpoolctl.threadpool_info() if own["user_api"] == "blas"}
        )
    finally:
        threads._set(libraries, before)
    assert seen == ({1}, {3}, {3})


def test_each_thread_restores_a_limit_of_its_own(monkeypatch):
    class Library(threading.local):
        num_threads = 3

        def set_num_threads(self, count):
            self.num_threads = count

    library = Library()
    found = threads._libraries()._replace(process=[], thread=[library])
    monkeypatch.setattr(threads, "_libraries", lambda: found)
    assert overlap(lambda: library.num_threads) == (1, 3, 3)
