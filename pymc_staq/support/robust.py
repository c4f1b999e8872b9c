"""Location and spread under frequency weights."""

import numpy as np
from numpy.typing import ArrayLike

NORMAL_IQR = 1.349


def quantile(values: np.ndarray, levels: ArrayLike, weights: np.ndarray) -> np.ndarray:
    """Sample quantiles that treat a weight of 2 exactly as a repeated row."""
    return np.quantile(values, np.asarray(levels), weights=weights, method="inverted_cdf")


def spread(values: np.ndarray, weights: np.ndarray) -> float:
    """IQR / 1.349; if that is zero, the median distance from the median among the rows that differ from it."""
    lower, median, upper = quantile(values, [0.25, 0.5, 0.75], weights)
    if upper > lower:
        return float(upper - lower) / NORMAL_IQR
    off = values != median
    return float(quantile(np.abs(values[off] - median), 0.5, weights[off])) if off.any() else 0.0
