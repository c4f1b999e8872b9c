"""Checks of the arguments that several entry points share.

Each returns the value in the form that the rest of the package uses, or raises a ValueError. Where there is a
parameter `argument`, it is the name by which the message calls the value.
"""

import math
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

import numpy as np

from pymc_staq.support.spelling import spelled

_LEVEL_DECIMALS = 10
"""Levels are keys of dictionaries, where a computed 0.1 + 0.2 must be found by a typed 0.3."""


def is_number(value: Any) -> bool:
    """Whether a value is a real number, and not a Boolean."""
    return isinstance(value, Real) and not isinstance(value, bool)


def level(value: Any, argument: str = "tau") -> float:
    """Check a quantile level τ, and round it so that a typed key finds it."""
    if not is_number(value):
        raise ValueError(f"{spelled(argument)}: a quantile level must be a number between 0 and 1, not {value!r}")
    # By way of its text, so that a float32 0.9 is 0.9.
    number = float(str(value)) if isinstance(value, np.floating) else float(value)
    rounded = round(number, _LEVEL_DECIMALS)
    if not 0 < rounded < 1:
        is_percentage = 2 <= rounded < 100
        hint = f"; did you mean {rounded / 100:g}?" if is_percentage else ""
        raise ValueError(f"{spelled(argument)}: a quantile level must be strictly between 0 and 1, not {value}{hint}")
    return rounded


def levels(quantiles: Any) -> tuple[float, ...]:
    """Check one level or several, and return them in increasing order."""
    # An array without dimensions claims to be iterable, and is not.
    if isinstance(quantiles, np.ndarray) and quantiles.ndim == 0:
        quantiles = quantiles[()]
    if isinstance(quantiles, str) or not isinstance(quantiles, Iterable):
        quantiles = [quantiles]
    checked = [level(value, "quantiles") for value in quantiles]
    if not checked:
        raise ValueError(f"{spelled('quantiles')} is empty; give at least one level")
    for tau in checked:
        if checked.count(tau) > 1:
            raise ValueError(f"{spelled('quantiles')} has the level {tau} twice")
    return tuple(sorted(checked))


def count(value: Any, argument: str, least: int = 1) -> int:
    """Check a whole number that must be at least `least`."""
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise ValueError(f"{spelled(argument)} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def positive(value: Any, argument: str) -> float:
    """Check a positive, finite number."""
    if not is_number(value) or not 0 < value < math.inf:
        raise ValueError(f"{spelled(argument)} must be a positive number, not {value!r}")
    return float(value)


def flag(value: Any, argument: str) -> bool:
    """Check an argument that must be True or False."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{spelled(argument)} must be True or False, not {value!r}")
    return bool(value)


def probability(value: Any) -> float:
    """Check `prob`, the probability of an interval or a credible band."""
    if not is_number(value) or not 0 < value < 1:
        raise ValueError(f"{spelled('prob')} must be strictly between 0 and 1, not {value!r}")
    return float(value)


def precision_prior(value: Any) -> tuple[float, float]:
    """Check the shape and the rate of δ²'s gamma prior."""
    if not isinstance(value, tuple | list | np.ndarray) or len(value) != 2:
        raise ValueError(f"{spelled('precision_prior')} must be a pair (shape, rate), not {value!r}")
    shape = positive(value[0], f"{spelled('precision_prior')}'s shape")
    rate = positive(value[1], f"{spelled('precision_prior')}'s rate")
    return shape, rate


def learning_rate(value: Any, paper: bool) -> float | None:
    """Return the likelihood's power κ, or None if it is to be estimated.

    With `paper`, the default is the paper's κ = 1. Otherwise the default is to estimate it.
    """
    if value is None:
        return 1.0 if paper else None
    if isinstance(value, str) and value == "auto":
        return None
    return positive(value, f"{spelled('learning_rate')}, unless 'auto',")


def is_paper(preset: Any) -> bool:
    """Check `preset`, and return whether it asks for the paper's model."""
    if preset not in (None, "paper"):
        raise ValueError(f"{spelled('preset')} must be None or 'paper', not {preset!r}")
    return preset == "paper"


def column_names(**given: Any) -> list[str]:
    """Check the arguments `weights`, `sampling_weights`, `time` and `cluster`, and return the columns they name."""
    for argument, value in given.items():
        if not isinstance(value, str | None):
            raise ValueError(f"{spelled(argument)} must be the name of a column, not {type(value).__name__}")
    if given["weights"] is not None and given["sampling_weights"] is not None:
        raise ValueError(
            f"give {spelled('weights')} (frequencies) or {spelled('sampling_weights')} (from a survey), not both"
        )
    if given["time"] is not None and given["time"] == given["cluster"]:
        raise ValueError(f"time and cluster both name {given['time']!r}; time alone covers the rows at one time")
    return [value for value in given.values() if value is not None]
