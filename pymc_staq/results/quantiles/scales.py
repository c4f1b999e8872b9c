"""``scale=``: results for the formula's left-hand side, or for the column inside it.

A monotone function g carries quantiles over exactly. If q is the τ-quantile of g(y), then g⁻¹(q) is the τ-quantile of y
where g increases, and its (1 − τ)-quantile where g decreases.
"""

import re
from typing import Any

import numpy as np

from pymc_staq.data import columns
from pymc_staq.formula.expression import Expression
from pymc_staq.formula.monotone import Monotone, monotone
from pymc_staq.formula.parsing import parse_formula
from pymc_staq.problem.problem import Problem
from pymc_staq.support.spelling import assigned, spelled

_BARE_COLUMN = re.compile(r"(I\()*`[^`]+`\)*")
"""One quoted name, perhaps within ``I()``."""
_TOLERANCE = 1e-5
"""Responses this close count as the same, since a user's model may hold them in single precision."""


def _transformed_response(problem: Problem) -> Expression | None:
    """The formula's left-hand side, unless it is a bare column."""
    response = parse_formula(problem.formula).response
    return None if _BARE_COLUMN.fullmatch(response.source) else response


def is_bare(problem: Problem) -> bool:
    """Whether what was fitted is a column as it stands."""
    return _transformed_response(problem) is None and _left_side_was_fitted(problem)


def _left_side_was_fitted(problem: Problem) -> bool:
    """Whether the left-hand side is what was fitted. In a user's own model the response is passed apart from it."""
    stated = columns.numbers(parse_formula(problem.formula).response.evaluate(problem.frame))
    if problem.ties is not None:
        # Jittering has changed the values, but only `fit` jitters, and it always fits the formula's left side.
        return True
    return np.allclose(stated, problem.y, rtol=_TOLERANCE, atol=_TOLERANCE * problem.spread)


def is_decreasing(function: Monotone | None) -> bool:
    """Whether there is a function, and it turns the level τ into 1 − τ."""
    return function is not None and function.sign < 0


def function(problem: Problem) -> Monotone | None:
    """The function on the formula's left, if there is one that can be undone."""
    response = _transformed_response(problem)
    if response is None or not _left_side_was_fitted(problem):
        return None
    return monotone(response, problem.frame)


def choose(problem: Problem, scale: Any) -> Monotone | None:
    """Check a user's `scale`, and return the function that it asks to undo, if any."""
    if scale is None:
        return None
    if not isinstance(scale, str) or scale not in ("model", "response"):
        raise ValueError(f"{spelled('scale')} must be 'model' or 'response', not {scale!r}")
    if scale == "model":
        return None

    if not _left_side_was_fitted(problem):
        raise ValueError(
            f"{assigned('scale', 'response')} cannot be used: the model's observed values are not the formula's "
            f"{problem.response!r}; write their function on the formula's left too"
        )
    response = _transformed_response(problem)
    if response is None:
        return None
    invertible = monotone(response, problem.frame)
    if invertible is None:
        fault = "reads several columns" if len(set(response.columns)) > 1 else "is not monotone over the fitted rows"
        raise ValueError(
            f"{assigned('scale', 'response')} cannot undo {response.label!r}, which {fault}; use "
            f"{assigned('scale', 'model')}, where quantiles and thresholds are values of that expression"
        )
    return invertible


def on_scale_of_eta(threshold: np.ndarray, problem: Problem, function: Monotone | None) -> np.ndarray:
    """Thresholds on the scale that was fitted: after `function` and any jittering of ties. ±∞ if out of range."""
    limit = threshold if function is None else function(threshold)
    if problem.ties is None:
        return limit
    # Under a decreasing function, y is above the threshold where the model's response is strictly below its image.
    return problem.ties.threshold(limit, below=is_decreasing(function))
