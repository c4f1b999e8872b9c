"""Checks of the arguments that several entry points share."""

import math
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

import numpy as np


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def level(value: Any, argument: str = "tau") -> float:
    """A quantile level, rounded so that a typed key finds it."""
    if not is_number(value):
        raise ValueError(f"{argument}: a quantile level must be a number between 0 and 1, not {value!r}")
    # By way of its text, so that a float32 0.9 is 0.9.
    rounded = round(float(str(value)) if isinstance(value, np.floating) else float(value), 10)
    if not 0 < rounded < 1:
        hint = f"; did you mean {rounded / 100:g}?" if 2 <= rounded < 100 else ""
        raise ValueError(f"{argument}: a quantile level must be strictly between 0 and 1, not {value}{hint}")
    return rounded


def levels(quantiles: Any) -> tuple[float, ...]:
    """One level or several, in increasing order."""
    if isinstance(quantiles, np.ndarray) and quantiles.ndim == 0:
        quantiles = quantiles[()]
    several = isinstance(quantiles, Iterable) and not isinstance(quantiles, str)
    checked = [level(value, "quantiles") for value in (quantiles if several else [quantiles])]
    if not checked:
        raise ValueError("quantiles is empty; give at least one level")
    if repeated := [value for value in checked if checked.count(value) > 1]:
        raise ValueError(f"quantiles has the level {repeated[0]} twice")
    return tuple(sorted(checked))


def count(value: Any, argument: str, least: int = 1) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise ValueError(f"{argument} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def positive(value: Any, argument: str) -> float:
    if not is_number(value) or not 0 < value < math.inf:
        raise ValueError(f"{argument} must be a positive number, not {value!r}")
    return float(value)


def probability(value: Any) -> float:
    if not is_number(value) or not 0 < value < 1:
        raise ValueError(f"prob must be strictly between 0 and 1, not {value!r}")
    return float(value)


def precision_prior(value: Any) -> tuple[float, float]:
    if not isinstance(value, tuple | list | np.ndarray) or len(value) != 2:
        raise ValueError(f"precision_prior must be a pair (shape, rate), not {value!r}")
    return positive(value[0], "precision_prior's shape"), positive(value[1], "precision_prior's rate")


def learning_rate(value: Any, paper: bool) -> float | None:
    """κ, or None if it is to be estimated."""
    if value is None:
        return 1.0 if paper else None
    if isinstance(value, str) and value == "auto":
        return None
    return positive(value, "learning_rate, unless 'auto',")


def is_paper(preset: Any) -> bool:
    if preset not in (None, "paper"):
        raise ValueError(f"preset must be None or 'paper', not {preset!r}")
    return preset == "paper"


def column_names(**given: Any) -> list[str]:
    """The columns that `weights`, `sampling_weights`, `time` and `cluster` name."""
    for argument, value in given.items():
        if not isinstance(value, str | None):
            raise ValueError(f"{argument} must be the name of a column, not {type(value).__name__}")
    if given["weights"] is not None and given["sampling_weights"] is not None:
        raise ValueError("give weights (frequencies) or sampling_weights (from a survey), not both")
    if given["time"] is not None and given["time"] == given["cluster"]:
        raise ValueError(f"time and cluster both name {given['time']!r}; time alone covers the rows at one time")
    return [value for value in given.values() if value is not None]
