"""The noise scale s(x): how large the noise is at each row, beside the other rows.

The likelihood's precision δ² becomes δ² / sᵢ in row i, as in Fasiolo et al. (2021). `pilot/scale.py` estimates s.

References
----------
Fasiolo, M., Wood, S. N., Zaffran, M., Nedellec, R. and Goude, Y. (2021). Fast calibrated additive quantile regression.
Journal of the American Statistical Association 116, 1402-1412.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_staq.problem.problem import Problem
from pymc_staq.support import robust
from pymc_staq.terms.design import Design

FOLD_LEVELS = (0.05, 0.95)
"""`NoiseScale.fold` compares the scale's quantiles at these two levels."""
LARGEST_ERROR = 0.05
"""Terms reproduce a user's scale if they miss its logarithm by less than this, in root mean square."""


@dataclass(frozen=True, eq=False)
class NoiseScale:
    """The scale on the fitted rows, and the additive model of its logarithm that gives it on others."""

    values: np.ndarray
    """s on each row of the problem."""
    design: Design | None = None
    """The terms of log s. None if the user gave the values, so that nothing is known of other rows."""
    coefficients: np.ndarray | None = None
    terms: tuple[str, ...] = ()
    """The labels of the terms that it varies with."""
    power: float = 1.0
    """The exponent p: the likelihood divides by sᵖ. It is under 1 where all of s would harm the median's fit."""

    @property
    def in_likelihood(self) -> np.ndarray:
        return self.values if self.power == 1 else self.values**self.power

    def on(self, frame: pd.DataFrame) -> np.ndarray:
        """s on a table's rows. It is held within its range on the fitted rows, so it is never extrapolated far."""
        assert self.design is not None and self.coefficients is not None
        log_scale = log_scale_on(self.design, self.coefficients, frame)
        with np.errstate(over="ignore"):
            return np.clip(np.exp(log_scale), self.values.min(), self.values.max())

    def fold(self, weights: np.ndarray) -> float:
        """How many times larger it is in noisy rows than in calm ones."""
        calm, noisy = robust.quantile(self.values, FOLD_LEVELS, weights)
        return float(noisy / calm)

    def suits(self, rows: int) -> bool:
        """Whether the arrays are sound for so many rows. The kernels check no bounds."""
        if self.values.shape != (rows,) or not (np.isfinite(self.values) & (self.values > 0)).all():
            return False
        if not 0 <= self.power <= 1:
            return False
        if self.design is None:
            return True
        return self.coefficients is not None and self.coefficients.shape == (self.design.size,)


def evened(residuals: Any, scale: NoiseScale | None) -> Any:
    """Residuals, or any values with the rows along the last axis, over the likelihood's scale sᵖ, if there is one."""
    return residuals if scale is None else residuals / scale.in_likelihood


def log_scale_on(design: Design, coefficients: np.ndarray, frame: pd.DataFrame) -> np.ndarray:
    """log s on a table's rows, unclipped: the design there, times the coefficients."""
    log_scale = np.zeros(len(frame))
    for term, columns in design.placed_terms():
        # `transform` maps a term's whitened coefficients to those of its basis. None stands for the identity.
        raw = coefficients[columns] if term.transform is None else term.transform @ coefficients[columns]
        log_scale += term.basis(term.read(frame)) @ raw
    return log_scale


def explained(values: np.ndarray, problem: Problem) -> NoiseScale:
    """A user's scale. If the problem's terms reproduce its logarithm, their fit is kept, to give s on new rows."""
    log_values = np.log(values)
    packed = problem.packed
    coefficients = packed.least_squares(log_values, np.ones(len(values)), np.arange(packed.size))

    spare_rows = len(values) - packed.size  # The degrees of freedom. With none, a close fit would prove nothing.
    squared_errors = np.sum((log_values - packed.times(coefficients)) ** 2)
    if spare_rows <= 0 or squared_errors > spare_rows * LARGEST_ERROR**2:
        return NoiseScale(values)
    return NoiseScale(values, problem.design, coefficients)


def geometric_mean(scale: np.ndarray, weights: np.ndarray) -> float:
    return float(np.exp(np.average(np.log(scale), weights=weights)))
