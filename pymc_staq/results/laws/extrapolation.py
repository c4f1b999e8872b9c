"""Probabilities beyond the outermost fitted quantiles, from the tail of the noise's law.

Let S be the probability beyond a limit under the row's distribution. At the outer quantile it is near the mass beyond
that level, but not equal to it. So the return period 1 / S is moved by a constant, until the two agree there. The
result is continuous at the quantile, and soon is S itself. Limits and their *excesses* over that quantile are on the
scale that was fitted. A *raw score* is a value standardised by its row's quantiles: see `raw_scores.py`.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from pymc_staq.posterior.state import Posterior
from pymc_staq.results.laws.margins import Margins
from pymc_staq.results.laws.raw_scores import spans
from pymc_staq.results.quantiles.rows import PredictionRows
from pymc_staq.support.spelling import assigned

# A tail's side is the sign of the direction that leads out into it.
UPPER = 1
LOWER = -1

FEWEST_BEYOND = 20
"""The rows that must lie beyond the outer quantile."""
DECIMALS = 12
"""Probabilities that come from levels are rounded to this many decimals, so that 1 − 0.9 is 0.1."""


def require_rows_beyond(posterior: Posterior, side: int) -> None:
    """Raise unless the fit has two levels, and enough rows beyond the outer one."""
    tau = posterior.quantiles[-1 if side == UPPER else 0]
    if len(posterior.quantiles) < 2:
        enough = [0.5, 0.9] if tau == 0.5 else sorted([0.5, tau])
        raise ValueError(
            f"{assigned('extrapolate', True)} needs two levels, whose distance is each row's spread, and this "
            f"fit has only {tau}; fit with {assigned('quantiles', enough)}"
        )
    outer = np.max(side * PredictionRows(posterior, data=None).means(), axis=1)  # Signed, so that it rises outwards.
    count = posterior.problem.weights[side * posterior.problem.y > outer].sum()
    if count < FEWEST_BEYOND:
        where = "above" if side == UPPER else "below"
        raise ValueError(
            f"too few rows to extrapolate from: {count:.0f} lie {where} the fitted level {tau}, and a tail law needs "
            f"{FEWEST_BEYOND}; fit a less extreme outer level, or more rows"
        )


@dataclass(frozen=True, eq=False)
class Tail:
    """What lies beyond the highest level, or the lowest. All arrays are for the complete rows."""

    margins: Margins
    side: int
    quantiles: np.ndarray
    """Row × level, sorted."""

    @property
    def outer(self) -> int:
        """The outer level's column."""
        return -1 if self.side == UPPER else 0

    def oriented(self, probability: np.ndarray) -> np.ndarray:
        """Turn a probability beyond a limit into the probability above it, or back again."""
        return probability if self.side == UPPER else 1 - probability

    def excess(self, limit: np.ndarray) -> np.ndarray:
        """How far each limit lies beyond the outer quantile. It is negative on the inside."""
        return self.side * (limit - self.quantiles[:, self.outer])

    def _raw_score(self, excess: np.ndarray | float) -> np.ndarray:
        """The raw score at an excess, with the sign that makes it rise outwards."""
        return self.side * self.margins.lines.raw_score(self.quantiles[:, self.outer] + self.side * excess)

    def _log_survival(self, excess: np.ndarray | float) -> np.ndarray:
        """log S at an excess, before it is made to agree with the outer level."""
        normal_score = self.margins.law.table.normal_score(self.side * self._raw_score(excess))
        return special.log_ndtr(-self.side * normal_score)

    def log_mass_beyond(self, excess: np.ndarray) -> np.ndarray:
        """log P beyond a positive excess, where 1/P = 1/S + 1/mass − 1/S(0), and `mass` is beyond the outer level."""
        mass = np.round(self.oriented(1 - self.margins.law.rule.levels[self.outer]), DECIMALS)
        log_survival = self._log_survival(excess)
        log_at_quantile = self._log_survival(0.0)
        share_left = np.exp(np.minimum(log_survival - log_at_quantile, 0))  # S / S(0)
        return log_survival - np.log1p(share_left * (np.exp(log_at_quantile) / mass - 1))

    def _log_factor_of_law(self, excess: np.ndarray, level: float) -> np.ndarray:
        """log(posterior `level`-quantile / mean) of the Pareto law's survival, less that at the outer quantile."""
        table = self.margins.law.table
        half = table.upper if self.side == UPPER else table.lower
        if half.law is None:  # This tail has no Pareto law. Otherwise one starts at the raw score `law_start`.
            return np.zeros(len(excess))

        def log_factor(at: np.ndarray) -> np.ndarray:
            assert half.law is not None
            beyond_start = np.maximum(self._raw_score(at) - half.law_start, 0)
            return np.log(half.law.survival_quantile(beyond_start, level) / half.law.survival(beyond_start))

        return log_factor(np.maximum(excess, 0)) - log_factor(np.zeros(len(excess)))

    def credible_mass_beyond(
        self, excess: np.ndarray, band_end: np.ndarray, from_band: np.ndarray, direction: int, prob: float
    ) -> np.ndarray:
        """One end of the credible interval for the probability beyond an excess.

        The fitted quantiles and the tail's law are both uncertain. Each alone would move the probability by some
        factor, and the logarithms of the two factors add in squares.

        `band_end`, row × level, is the end of the quantiles' credible band that gives this end of the interval.
        `from_band` is the answer from interpolating it, and serves where its outer level lies beyond the excess.
        `direction` is 1 for the largest credible probability and −1 for the smallest. `prob` is the interval's.
        """
        # `inner` is the level whose distance from the outer one sets the tail's spread.
        starts, stops = spans(self.margins.law.rule.levels)  # The first span is the lower tail's, the last the upper's.
        inner = starts[-1] if self.side == UPPER else stops[0]
        errors = np.abs(band_end - self.quantiles)
        # `corners`, row × level, are the quantiles as the rows' laws have them.
        spread = np.abs(self.margins.lines.corners[:, self.outer] - self.margins.lines.corners[:, inner])
        # The outer quantile's error moves the whole tail, and that of the spread stretches it.
        stretch = np.exp(np.hypot(errors[:, self.outer], errors[:, inner]) / spread)
        moved = (excess - direction * errors[:, self.outer]) / stretch**direction

        central = self.log_mass_beyond(excess)
        of_quantiles = np.where(moved > 0, self.log_mass_beyond(moved), np.log(from_band)) - central
        of_law = np.maximum(direction * self._log_factor_of_law(excess, (1 + direction * prob) / 2), 0)
        log_end = np.minimum(central + direction * np.hypot(of_quantiles, of_law), 0)
        in_tail = (excess > 0) | (moved > 0)
        return np.where(in_tail, np.exp(np.nan_to_num(log_end, nan=-np.inf)), from_band)
