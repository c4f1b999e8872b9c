"""The names of arguments and methods in messages, as the reader would type them: in Python, or on the command line."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from types import MappingProxyType
from typing import Any

_WORDS: ContextVar[Mapping[str, str]] = ContextVar("words", default=MappingProxyType({}))


@contextmanager
def spelling(words: Mapping[str, str]) -> Iterator[None]:
    """Within this block, messages give these flags and files in place of the Python names that are their keys."""
    token = _WORDS.set({**_WORDS.get(), **words})
    try:
        yield
    finally:
        _WORDS.reset(token)


def spelled(name: str) -> str:
    """An argument such as ``draws``, or a method such as ``summary()``."""
    return _WORDS.get().get(name, name)


def assigned(name: str, value: Any = None) -> str:
    """An argument with its value, as in ``ties='keep'``, or without one, as in ``time=``."""
    flag = _WORDS.get().get(name)
    if flag is None:
        return f"{name}=" if value is None else f"{name}={value!r}"
    if value is None or value is True:
        return flag
    if value is False:
        return f"--no-{flag.removeprefix('--')}"
    if name == "na_values":  # That flag is repeated, since "-9,0" would not say whether it is one value or two.
        return " ".join(f"{flag} {each}" for each in value)
    if isinstance(value, list):
        return f"{flag} {','.join(map(str, value))}"
    return f"{flag} {value!r}" if isinstance(value, str) and not value.isalnum() else f"{flag} {value}"
