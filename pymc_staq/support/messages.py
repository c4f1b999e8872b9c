"""The classes of our warnings, and wording that errors and warnings share."""

import difflib
import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_LEAST_SIMILARITY = 0.5
"""How alike, on difflib's scale from 0 to 1, a known name must be to a wrong one to be offered for it."""

_NOT_THE_USER = frozenset({"pymc_staq", "pymc", "contextlib", "dataclasses", "functools"})
"""This package, and those through which its code is called: by ``pm.sample``, a decorator or a cached property."""


class StaqWarning(UserWarning):
    """The base of all of this package's warnings."""


class ConvergenceWarning(StaqWarning):
    """The chains have not converged, or were cut short."""


class DataWarning(StaqWarning):
    """Something in the input was left out, was changed, or looks wrong."""


class ModelWarning(StaqWarning):
    """The model suits the rows badly, or cannot answer a question well."""


_RECORDERS: ContextVar[tuple[tuple[list[StaqWarning], bool], ...]] = ContextVar("recorders", default=())
"""This thread's open `recorded` blocks, from the innermost out."""


@contextmanager
def recorded(shown: bool = True) -> Iterator[list[StaqWarning]]:
    """Collect the warnings that this thread gives, whatever the user's filters. Unless `shown`, they stop here."""
    said: list[StaqWarning] = []
    token = _RECORDERS.set(((said, shown), *_RECORDERS.get()))
    try:
        yield said
    finally:
        _RECORDERS.reset(token)


def _depth_of_user() -> int:
    """The `stacklevel`, for this function's caller, of the nearest frame that is neither ours nor a go-between's."""
    frame = inspect.currentframe()
    depth = 0
    while frame is not None and str(frame.f_globals.get("__name__")).partition(".")[0] in _NOT_THE_USER:
        frame = frame.f_back
        depth += 1
    return depth


def warn(warning: StaqWarning) -> None:
    """Warn, pointing at the user's line that led here."""
    for said, shown in _RECORDERS.get():
        said.append(warning)
        if not shown:
            return
    warnings.warn(warning, stacklevel=_depth_of_user())


def warn_once_each(said: Iterable[StaqWarning]) -> None:
    """Give recorded warnings, without repeats."""
    for warning in {str(warning): warning for warning in said}.values():
        warn(warning)


def listed(items: Iterable[object], most: int = 8) -> str:
    """Quote the first `most` items, and count the others."""
    quoted = [repr(item) for item in items]
    text = ", ".join(quoted[:most])
    if len(quoted) > most:
        text += f" and {len(quoted) - most} more"
    return text


def suggestion(name: object, known: Iterable[object], lead: str = "expected one of:") -> str:
    """Offer the known name closest to a wrong one, or else the first few, after the words `lead`."""
    names = [str(item) for item in known]
    closest = difflib.get_close_matches(str(name), names, n=1, cutoff=_LEAST_SIMILARITY)
    if closest:
        return f"did you mean {closest[0]!r}?"
    return f"{lead} {listed(names) or '(there are none)'}"
