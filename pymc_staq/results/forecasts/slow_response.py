"""How much of a sudden change in a term's effect reaches the response at once.

The wind turns within the hour, but the air follows slowly. A forecast of the scores alone would pass the whole jump of
the fitted quantiles on. Let Kⱼ be the weights that a forecast gives the readings, and f a term's effect. The term's
*jump* is Σⱼ Kⱼ (f − fⱼ), in units of the row's spread. The fitted rows' errors, one step ahead, are regressed on their
jumps. That correction fades with the share of the variance that the readings explain, so it vanishes far ahead.
"""

from dataclasses import dataclass

import numpy as np

from pymc_staq.noise.process import Process
from pymc_staq.results.forecasts.conditioning import Conditional
from pymc_staq.results.forecasts.readings import Readings

PRIOR_SD = 0.5
"""The prior sd of a term's coefficient, which is 0 if all of its jump is passed on at once, and −1 if none."""
LEAST_EXPLAINED = 0.1
"""If the readings explain less of the next row's variance than this, the response has no memory to speak of."""


def filtered_columns(readings: Readings) -> np.ndarray:
    """Reading × (normal score, 1, each term's effect). Conditioning on these gives their sums weighted by K."""
    return np.column_stack([readings.score, np.ones(len(readings.score)), readings.effects])


def _jumps(conditional: Conditional, targets: Readings) -> np.ndarray:
    """Target × term: Σⱼ Kⱼ (f − fⱼ) / spread. `conditional` must be given the readings' `filtered_columns`."""
    sum_of_weights, weighted_effects = conditional.mean[:, 1:2], conditional.mean[:, 2:]
    return (sum_of_weights * targets.effects - weighted_effects) / targets.spread[:, None]


@dataclass(frozen=True, eq=False)
class SlowResponse:
    """The regression of the errors on the jumps."""

    coefficients: np.ndarray
    removed: float
    """The share of the errors' variance that it removes, one step ahead."""
    total: float
    explained: float
    """The process's variance, and how much of it the readings usually explain one step ahead."""

    def correction(self, conditional: Conditional, targets: Readings) -> tuple[np.ndarray, np.ndarray]:
        """What to add to each target's mean score, and the share of its variance that is left."""
        nearness = np.clip((self.total - conditional.variance) / self.explained, 0, 1)
        return nearness * (_jumps(conditional, targets) @ self.coefficients), 1 - nearness * self.removed


def estimate(process: Process, readings: Readings, conditional: Conditional) -> SlowResponse | None:
    """Regress the readings' errors on their jumps, with a ridge. `conditional` is their law one step ahead.

    The result is None if earlier readings explain too little, or if Schwarz's criterion rejects the regression.
    """
    explained = process.variance - float(np.median(conditional.variance))
    if explained < LEAST_EXPLAINED * process.variance:
        return None

    sd = np.sqrt(conditional.variance)
    errors = (readings.score - conditional.mean[:, 0]) / sd  # The scores are the first of `filtered_columns`.
    jumps = _jumps(conditional, readings) / sd[:, None]
    rows, terms = jumps.shape
    coefficients = np.linalg.solve(jumps.T @ jumps + np.eye(terms) / PRIOR_SD**2, jumps.T @ errors)
    left = np.sum((errors - jumps @ coefficients) ** 2) / np.sum(errors**2)
    if not -rows * np.log(left) > terms * np.log(rows):  # Schwarz's criterion, written so that NaN fails it.
        return None
    return SlowResponse(coefficients, removed=1 - left, total=process.variance, explained=explained)
