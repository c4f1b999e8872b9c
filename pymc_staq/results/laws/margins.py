"""Each row's own law, as a map between the response and its normal score z = Φ⁻¹(F(y)).

From z to y the steps are: a shared table gives a *raw score*, the standardised noise. The line through the row's
quantiles takes that to the scale of η, which was fitted. An unseen group widens it. `rows.restore` undoes the
jittering, which spread each tied value over a *cell*. Last, the formula's function, such as the log, is undone.
"""

import copy
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from pymc_staq.data import columns
from pymc_staq.formula.monotone import Monotone
from pymc_staq.posterior.state import Posterior
from pymc_staq.results.laws.noise_law import NoiseLaw, noise_law, thinned_draws
from pymc_staq.results.quantiles import new_groups, scales
from pymc_staq.results.quantiles.noise_scale import noise_scale
from pymc_staq.results.quantiles.rows import PredictionRows
from pymc_staq.support.levels import middle_level

TRIMMED = 0.001
"""Means are taken over the levels from this to 1 minus this, since a Pareto tail need have no mean."""
CELLS_OF_LEVELS = 200
"""Those levels are cut into this many cells, which are equally wide in normal scores."""

_NEARLY_WHOLE = 1e-6
"""A number this close to a count is that count."""
_HALVINGS = 60
_TABULATE_FROM = 20_000
"""From this many values on, a function's inverse is read from a table."""
_TABLE_POINTS = 8192
_TABLE_TOLERANCE = 1e-6
"""A value from that table must be right to this share of the response's spread, or it is found by bisection."""


def quadrature() -> tuple[np.ndarray, np.ndarray]:
    """Levels and weights that average over the levels from `TRIMMED` to 1 − `TRIMMED`, by the midpoint rule."""
    end = special.ndtri(TRIMMED)
    edges = special.ndtr(np.linspace(end, -end, CELLS_OF_LEVELS + 1))
    return (edges[:-1] + edges[1:]) / 2, np.diff(edges) / (1 - 2 * TRIMMED)


class Margins:
    """The laws of some rows' responses, each given its covariates alone.

    All arrays are for the complete rows, ``rows.complete``, and `places` count among those. A normal score rises with
    the response, also if the formula's function falls. `scale` is each row's noise scale, and `law` the fit's.
    """

    def __init__(self, law: NoiseLaw, rows: PredictionRows, scale: np.ndarray) -> None:
        self.law = law
        self.rows = rows
        self.places = np.arange(len(self.rows.complete))
        self.straight = np.zeros(len(self.places))
        """For each row, for how many normal scores past the fitted rows' edge its tails go on as normal ones."""
        self.sign = -1 if scales.is_decreasing(law.function) else 1

        quantiles = self.rows.means()[self.rows.complete]
        variances = np.empty_like(quantiles)
        for block, eta in thinned_draws(self.rows, unseen_groups=False).blocks():
            variances[block] = eta.var(axis=2)
        self.lines = law.rule.lines(quantiles, variances, scale)

        middle = law.posterior.quantiles[middle_level(law.rule.levels)]
        self._group_sd = np.sqrt(new_groups.variance(self.rows.new_groups, middle, len(self.places)))

    @classmethod
    def of(cls, posterior: Posterior, data: pd.DataFrame | None) -> "Margins":
        """The laws of a user's rows. None stands for the fitted ones."""
        rows = PredictionRows.asked(posterior, data)
        return cls(noise_law(posterior), rows, noise_scale(posterior, data).to_numpy()[rows.complete])

    @property
    def table(self) -> pd.DataFrame:
        """The table that the rows came from."""
        if self.rows.data is None:
            return self.law.posterior.problem.frame.iloc[: len(self.rows.index)]
        return columns.as_frame(self.rows.data)

    def straight_up_to(self, scores: np.ndarray | float) -> "Margins":
        """The same laws, but with tails that go on as normal ones up to these sizes of normal scores."""
        result = copy.copy(self)
        result.straight = np.maximum(scores - self.law.table.upper.edge, np.zeros(len(self.places)))
        return result

    def values(self, scores: np.ndarray, places: np.ndarray) -> np.ndarray:
        """The response at normal `scores`, which are row × anything, for the rows at `places`."""
        eta = self.rows.restore(self.on_scale_of_eta(self.sign * scores, places))
        values = eta if self.law.function is None else self._undone(self.law.function, eta)
        # Past the outermost cells `restore` gives fractions, but a count must be whole. Adding zero turns −0 into 0.
        return values.round() + 0.0 if self.law.is_whole else values

    def score_range(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Φ⁻¹ of P(Y < y) and of P(Y ≤ y), for one value in each row. They differ only where y is a tie."""
        problem = self.law.posterior.problem
        function = self.law.function
        # A count is cut halfway to its neighbours, to agree with the rounding in `values`.
        just_under = np.ceil(y - _NEARLY_WHOLE) - 0.5 if self.law.is_whole else y
        just_over = np.floor(y + _NEARLY_WHOLE) + 0.5 if self.law.is_whole else y
        at_most = self.sign * self._model_score(scales.on_scale_of_eta(just_over, problem, function))
        below = at_most.copy()  # A law has jumps only if ties were jittered. `at_most` is then at the end of y's cell.
        # P(Y < y) ends at the start of y's cell, or at its end if the function falls.
        if problem.ties is not None:
            image = just_under if function is None else function(just_under)
            below = self.sign * self._model_score(problem.ties.threshold(image, below=self.sign > 0))
        if function is not None:
            # Whatever lies past the function's range, such as a negative square root, is at its domain's end.
            below[just_under <= function.lo] = -np.inf  # The domain is from `lo` to `hi`.
            at_most[just_over >= function.hi] = np.inf
        is_missing = np.isnan(y)
        return np.where(is_missing, np.nan, below), np.where(is_missing, np.nan, at_most)

    def scores(self, y: np.ndarray) -> np.ndarray:
        """The normal score of one value in each row. A tie gets that of the middle of its jump."""
        return middle_of_jump(*self.score_range(y))

    @cached_property
    def spread(self) -> np.ndarray:
        """On the scale of η, half the distance between the normal scores −1 and 1, within a known group."""
        low, high = self._within_group(np.broadcast_to([-1.0, 1.0], (len(self.places), 2)), self.places).T
        return (high - low) / 2

    @property
    def group_share(self) -> np.ndarray:
        """The share of each row's variance that is the effect of an unseen group."""
        return self._group_sd**2 / (self._group_sd**2 + self.spread**2)

    def on_scale_of_eta(self, scores: np.ndarray, places: np.ndarray) -> np.ndarray:
        """The quantiles of the response as it was fitted, at normal `scores` that are row × anything."""
        eta = self._within_group(scores, places)
        unseen = np.flatnonzero(self._group_sd[places] > 0)
        if len(unseen):
            median, centre = self._medians[:, places[unseen], None]
            between_groups = scores[unseen] * self._group_sd[places[unseen], None]
            eta[unseen] = centre + np.sign(between_groups) * np.hypot(eta[unseen] - median, between_groups)
        return eta

    def _within_group(self, scores: np.ndarray, places: np.ndarray) -> np.ndarray:
        """`on_scale_of_eta` without the spread between groups, as if the group's effect were known."""
        return self.lines.value(self.law.table.raw_score(scores, self.straight[places, None]), places)

    @cached_property
    def _medians(self) -> np.ndarray:
        """The medians as (without, with the effect of an unseen group) × row.

        That effect is normal, and its distance from the median adds to the noise's in squares, as in
        `prediction_interval`. The sum is less skewed than the noise, so its median moves towards the mean, by the
        groups' share of the variance.
        """
        # The three-point Gauss–Hermite rule gives the mean.
        scores = np.broadcast_to([-np.sqrt(3), 0, np.sqrt(3)], (len(self.places), 3))
        low, median, high = self._within_group(scores, self.places).T
        mean = (low + 4 * median + high) / 6
        share = self._group_sd**2 / (self._group_sd**2 + (high - low) ** 2 / 12)  # They are 2√3 sd apart.
        return np.array([median, median + share * (mean - median)])

    def _model_score(self, eta: np.ndarray) -> np.ndarray:
        """The normal score of one value in each row, on the scale of η. It inverts `on_scale_of_eta`."""
        scores = self.law.table.normal_score(self.lines.raw_score(eta), self.straight)
        unseen = np.flatnonzero((self._group_sd > 0) & np.isfinite(eta))
        if len(unseen):
            # The group's effect alone would reach the value at this score, so the root lies between zero and it.
            _, centre = self._medians[:, unseen]
            furthest = (eta[unseen] - centre) / self._group_sd[unseen]
            # Bisection in arcsinh(score) keeps its precision, however wide that bracket is.
            low = np.arcsinh(np.minimum(furthest, 0))
            high = np.arcsinh(np.maximum(furthest, 0))
            for _ in range(_HALVINGS):
                middle = (low + high) / 2
                falls_short = self.on_scale_of_eta(np.sinh(middle)[:, None], unseen)[:, 0] < eta[unseen]
                low = np.where(falls_short, middle, low)
                high = np.where(falls_short, high, middle)
            scores[unseen] = np.sinh(high)
        return scores

    def _undone(self, function: Monotone, images: np.ndarray) -> np.ndarray:
        """`function.inverse(images)`. That bisects, so large arrays are interpolated, and only the misses bisected."""
        if images.size < _TABULATE_FROM or not np.isfinite(images).all():
            return function.inverse(images)
        points = np.linspace(images.min(), images.max(), _TABLE_POINTS)
        if self.rows.ties is not None:
            points = np.union1d(points, self.rows.ties.values)  # So a tied value needs no interpolation.
        with np.errstate(invalid="ignore"):
            values = np.interp(images, points, function.inverse(points))
            is_right = np.abs(function(values) - images) <= _TABLE_TOLERANCE * self.law.posterior.problem.spread
        values[~is_right] = function.inverse(images[~is_right])
        return values


def middle_of_jump(below: np.ndarray, at_most: np.ndarray) -> np.ndarray:
    """Φ⁻¹ of the mean of Φ(`below`) and Φ(`at_most`). It is computed in the nearer tail, where no digits are lost."""
    side = np.where(below > 0, -1, 1)
    with np.errstate(invalid="ignore"):
        log_mean = np.logaddexp(special.log_ndtr(side * below), special.log_ndtr(side * at_most)) - np.log(2)
    return np.where(below == at_most, at_most, side * special.ndtri_exp(log_mean))
