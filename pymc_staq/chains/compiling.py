"""Compiling the sweep before its first use."""

from collections.abc import Callable


def compile_kernels(cores: int, tick: Callable[[], None]) -> None:
    tick()
