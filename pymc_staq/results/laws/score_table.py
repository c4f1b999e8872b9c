"""The noise's law, as a table from a raw score to a standard normal one.

A *raw score* is a response, standardised by its row's fitted quantiles so that the τ-quantile is at about Φ⁻¹(τ). Its
law is the fitted rows' empirical one in the middle, and a generalised Pareto one in each tail. The *edge* is where the
rows run out. The table rises strictly, and is read along straight lines, so the map and its inverse agree everywhere.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_staq.results.laws.tail_law import TailLaw, fit_tail

STEP = 0.2
"""The distance in normal scores between the table's entries in the middle."""
MOST_TAIL_MASS = 0.1
TAIL_ROWS_PER_ROOT = 4
"""Of n rows, a tail holds at most this many times √n. With more rows the Pareto law thus begins further out."""
FEWEST_EXCESSES = 10
"""With fewer, a tail goes on as a normal one."""
LAST_ROWS = 2
"""Without a Pareto law, the empirical distribution is followed until this many rows are left beyond."""
MOST_UNSEEN_MASS = 0.001
"""Beyond the probability 1 / n, or this if it is less, the rows are taken to say nothing of the tail."""

_LEAST_RISE = 1e-7
"""Raw scores that are tied are moved this far apart."""


class Half(NamedTuple):
    """The table from the median upwards. The lower half is that of the scores' negatives."""

    raw: np.ndarray
    normal: np.ndarray
    edge: float
    """The normal score at which the fitted rows end."""
    slope: float
    """The mean rise in raw score for each normal score up to there. For normal noise it is the standard deviation."""
    law: TailLaw | None
    law_start: float
    """The Pareto law, if there is one, and the raw score from which it counts."""

    def raw_score(self, normal: np.ndarray, straight: np.ndarray | float) -> np.ndarray:
        """Read the table, with a stretch of `straight` normal scores at the mean slope put in at the edge."""
        passed = np.clip(normal - self.edge, 0, straight)
        return _read(normal - passed, self.normal, self.raw) + self.slope * passed

    def normal_score(self, raw: np.ndarray, straight: np.ndarray | float) -> np.ndarray:
        """The inverse of `raw_score`."""
        raw_edge = np.interp(self.edge, self.normal, self.raw)
        passed = np.clip((raw - raw_edge) / self.slope, 0, straight)
        return _read(raw - self.slope * passed, self.raw, self.normal) + passed


@dataclass(frozen=True, eq=False)
class ScoreTable:
    """Raw scores, and the normal scores that have the same probability below them.

    In a volatile spell, responses lie where no fitted row did. They show a larger scale, and not ever rarer events.
    So the methods can put a `straight` stretch, of so many normal scores, between the rows' edge and the tail beyond.
    """

    lower: Half
    upper: Half

    def normal_score(self, raw: np.ndarray, straight: np.ndarray | float = 0.0) -> np.ndarray:
        """Φ⁻¹ of the probability below each raw score."""
        is_upper = raw >= self.upper.raw[0]
        return np.where(is_upper, self.upper.normal_score(raw, straight), -self.lower.normal_score(-raw, straight))

    def raw_score(self, normal: np.ndarray, straight: np.ndarray | float = 0.0) -> np.ndarray:
        """The inverse of `normal_score`."""
        return np.where(normal >= 0, self.upper.raw_score(normal, straight), -self.lower.raw_score(-normal, straight))


def _read(x: np.ndarray, table_x: np.ndarray, table_y: np.ndarray) -> np.ndarray:
    """Interpolate in a table, whose last piece goes on without end."""
    last_slope = (table_y[-1] - table_y[-2]) / (table_x[-1] - table_x[-2])
    with np.errstate(over="ignore"):
        return np.interp(x, table_x, table_y) + last_slope * np.maximum(x - table_x[-1], 0)


def _empirical_quantiles(raw: np.ndarray, weights: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Interpolate between the distinct scores, each of which stands at the middle of its share of the weight."""
    distinct, position = np.unique(raw, return_inverse=True)
    mass = np.bincount(position, weights=weights) / weights.sum()
    return np.interp(levels, np.cumsum(mass) - mass / 2, distinct)


def _continued(half: Half, transformed: bool) -> Half:
    """Settle what lies beyond the edge, by comparing it with the normal tail that the mean slope gives.

    No rows can show that a value is impossible, so the tail is no lighter than that. If the response was `transformed`
    it is no heavier either, since the exponential of a Pareto tail has no mean.
    """
    raw_edge = np.interp(half.edge, half.normal, half.raw)
    is_seen = half.normal < half.edge
    is_far = half.normal > half.edge
    if transformed or not is_far.any():
        # One entry at the mean slope is enough, since `_read` continues the last piece.
        far_raw = np.array([raw_edge + half.slope])
        far_normal = np.array([half.edge + 1])
    else:
        far_raw = half.raw[is_far]
        far_normal = np.minimum(half.normal[is_far], half.edge + (far_raw - raw_edge) / half.slope)
    return half._replace(
        raw=np.r_[half.raw[is_seen], raw_edge, far_raw], normal=np.r_[half.normal[is_seen], half.edge, far_normal]
    )


def _upper_half(raw: np.ndarray, weights: np.ndarray, outer_level: float, independent_share: float) -> Half:
    """The table above the median: the empirical law, and then a Pareto one if the rows are enough for it."""
    rows = weights.sum()
    # A fitted level puts a corner into the raw scores, so the Pareto law begins beyond the last one if it can.
    tail_mass = min(MOST_TAIL_MASS, TAIL_ROWS_PER_ROOT / np.sqrt(rows), 1 - outer_level)
    tail_mass = max(tail_mass, 2 * FEWEST_EXCESSES / rows)  # Aim at twice the excesses that the law needs.
    has_pareto_tail = tail_mass <= 2 * MOST_TAIL_MASS  # With too few rows, those would reach into the middle.
    if not has_pareto_tail:
        tail_mass = min(LAST_ROWS / rows, 2 * MOST_TAIL_MASS)

    last = -special.ndtri(tail_mass)
    normal = np.linspace(0, last, int(np.ceil(last / STEP)) + 1)
    table = _empirical_quantiles(raw, weights, special.ndtr(normal))
    table += _LEAST_RISE * np.arange(len(table))

    law = None
    start = table[-1]
    is_beyond = raw > start
    count = weights[is_beyond].sum()
    if has_pareto_tail and count >= FEWEST_EXCESSES:
        # Dependent rows pass a quantile in runs, and a run says less about the tail than as many single rows.
        law = fit_tail(raw[is_beyond] - start, weights[is_beyond] * max(independent_share, FEWEST_EXCESSES / count))
        excess, survival = law.survival_table()
        table = np.concatenate([table, start + excess])
        normal = np.concatenate([normal, -special.ndtri(tail_mass * survival)])

    edge = min(-special.ndtri(min(1 / rows, MOST_UNSEEN_MASS)), normal[-1])
    slope = (np.interp(edge, normal, table) - table[0]) / edge
    return Half(raw=table, normal=normal, edge=edge, slope=slope, law=law, law_start=start)


def estimate_table(
    raw: np.ndarray, weights: np.ndarray, *, levels: np.ndarray, independent_share: float, transformed: bool
) -> ScoreTable:
    """Estimate the table from the fitted rows' raw scores.

    `weights` are the rows' frequencies, `levels` the fitted τ, and `independent_share` the effective number of rows
    over their number. `transformed` says that a function of the response was fitted, which is to be undone.
    """
    lower = _upper_half(-raw, weights, 1 - levels[0], independent_share)
    upper = _upper_half(raw, weights, levels[-1], independent_share)
    return ScoreTable(_continued(lower, transformed), _continued(upper, transformed))
