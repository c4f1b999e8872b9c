"""Codes for a missing value, such as −999, that would otherwise be fitted as measurements.

A suspect is one of a column's most extreme values, with a wide gap between it and the others. The more it looks like
a code, and the more often it occurs, the narrower that gap may be.
"""

import re

import numpy as np

from pymc_staq.support.messages import DataWarning, warn
from pymc_staq.support.spelling import assigned

_USUAL_CODE = re.compile(r"-?(9{2,}0?(\.9+)?|8{3,}|7{3,}|3276[78]|65535)|-(9(\.9+)?|[12]00+|6999|7999)")
"""Runs of one digit, the limits of 16-bit integers, and a few negative numbers such as −200 and −6999."""
_FEWEST_OTHERS = 5
"""Fewer distinct values than this do not show what is ordinary in a column."""
_SMALLEST_SINGLE_CODE = 999
"""A smaller value that occurs once, such as 99, may well be a measurement."""
_SUSPECTS_AT_ENDS = ((2, 2), (1, 2), (2, 1), (0, 2), (1, 1), (2, 0), (0, 1), (1, 0))
"""How many of the lowest and of the highest distinct values are tried as codes. Most come first, since a code that is
left among the others would widen their range and hide the rest."""

# The gap that a suspect needs, in multiples of the other values' range.
_GAP_FOR_ZERO = 10
_GAP_FOR_WEAK_SUSPECT = 3
_GAP_FOR_REPEATED_CODE = 2
_STEPS_FOR_NEGATIVE_CODE = 10
"""Below values that are never negative, a repeated code needs a gap of only this many of their typical steps."""
_GAP_IN_STEPS_OF_CYCLE = 3
_GAP_IN_PERIODS = 0.1
"""Beyond a cycle, a suspect needs that many of the others' widest steps; and this too, if it looks like no code."""


def _stands_apart(value: float, count: int, others: np.ndarray) -> bool:
    """Whether `value`, which occurs `count` times, is too far beyond the sorted distinct `others` to belong."""
    gap = max(others[0] - value, value - others[-1])
    span = others[-1] - others[0]
    if value == 0:
        # Amounts that are often zero and otherwise large are common, and sound.
        return count > 1 and gap > _GAP_FOR_ZERO * span
    if not _USUAL_CODE.fullmatch(f"{value:.7g}"):
        return count > 2 and gap > _GAP_FOR_WEAK_SUSPECT * span
    if count == 1:
        return abs(value) >= _SMALLEST_SINGLE_CODE and gap > _GAP_FOR_WEAK_SUSPECT * span
    if gap > _GAP_FOR_REPEATED_CODE * span:
        return True
    changes_sign = value < 0 <= others[0]
    return changes_sign and gap > _STEPS_FOR_NEGATIVE_CODE * np.median(np.diff(others))


def _leaves_cycle(value: float, count: int, others: np.ndarray, period: float) -> bool:
    """Whether `value` lies outside the one cycle that the `others` fill, and not just a step or two further on."""
    gap = max(others[0] - value, value - others[-1])
    span = others[-1] - others[0]
    if not period / 2 < span <= period < span + gap:
        return False
    if _USUAL_CODE.fullmatch(f"{value:.7g}"):
        return gap > _GAP_IN_STEPS_OF_CYCLE * np.diff(others).max()
    return count > 1 and gap > max(_GAP_IN_PERIODS * period, _GAP_IN_STEPS_OF_CYCLE * np.diff(others).max())


def _is_code(value: float, count: int, others: np.ndarray, period: float | None) -> bool:
    return _stands_apart(value, count, others) or (period is not None and _leaves_cycle(value, count, others, period))


def find(values: np.ndarray, period: float | None = None) -> dict[float, int]:
    """The suspect values, and how often each occurs. A file may use a few, at either end."""
    distinct, counts = np.unique(values, return_counts=True)
    for n_lowest, n_highest in _SUSPECTS_AT_ENDS:
        others = distinct[n_lowest : len(distinct) - n_highest]
        if len(others) < _FEWEST_OTHERS:
            continue
        suspects = [*range(n_lowest), *range(-n_highest, 0)]
        with np.errstate(over="ignore"):
            if all(_is_code(distinct[i], counts[i], others, period) for i in suspects):
                return {float(distinct[i]): int(counts[i]) for i in suspects}
    return {}


def warn_of_sentinels(name: str, values: np.ndarray, period: float | None = None) -> None:
    """Warn if the column `name` seems to hold codes for a missing value. A `period` would wrap them into its cycle."""
    suspects = find(values, period)
    if not suspects:
        return
    others = values[~np.isin(values, list(suspects))]
    occurrences = []
    for value, count in suspects.items():
        rows = "rows" if count > 1 else "row"
        occurrences.append(f"{value:.10g} in {count} {rows}")
    na_values = [int(value) if value == int(value) else float(value) for value in suspects]
    warn(
        DataWarning(
            f"column {name!r} has {' and '.join(occurrences)}, far outside its other values ({others.min():g} "
            f"to {others.max():g}); if that means missing, read the file with "
            f"{assigned('na_values', na_values)}"
        )
    )
