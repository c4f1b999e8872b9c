"""The posterior of a generalised Pareto law, for the excesses of standardised responses over a high threshold.

With the shape ξ and the scale σ, an excess has the survival function S(z) = (1 + ξz / σ)^(−1/ξ), and the density
S(z)^(1 + ξ) / σ. This is the limiting law of excesses over a high threshold (Pickands 1975; Davison and Smith 1990).
ξ and σ are that literature's symbols, and have nothing to do with the constants of the paper's mixture. With only two
parameters, the posterior is computed on a grid.

References
----------
Davison, A. C. and Smith, R. L. (1990). Models for exceedances over high thresholds. Journal of the Royal Statistical
Society, Series B 52, 393–442.

Pickands, J. (1975). Statistical inference using extreme order statistics. Annals of Statistics 3, 119–131.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from pymc_staq.support import robust

# The shape's prior is normal. A shape of 0 is an exponential tail, and 1/3 is that of t(3).
SHAPE_PRIOR_MEAN = 0.0
SHAPE_PRIOR_SD = 0.3

MOST_EXCESSES = 2000
"""More than these are merged into at most as many bins."""

# The first grid's extent. The excesses are in units of their median, so the law's log median is near zero.
SHAPE_RANGE = (-1.0, 1.5)
LOG_MEDIAN_RANGE = (-2.0, 2.0)

GRID_POINTS = 48
"""The grid's points along each axis."""
MOST_GRIDS = 8
NEGLIGIBLE_LOG_DENSITY = 14
"""A grid point this far under the mode has less than a millionth of its density, and is left out."""
GRID_FITS_FROM = 0.7
"""The grid is narrow enough once the posterior fills more than this share of both axes."""

_NEARLY_ZERO_SHAPE = 1e-9
"""This stands in for a shape of zero, where the formula for S is 0 / 0."""
_LOG_ZERO = -1e200
"""This stands in for log S = −∞ within a weighted sum, which it leaves under `_IMPOSSIBLE` but finite."""
_IMPOSSIBLE = -1e100
_LEAST_SURVIVAL = 1e-300
"""S is kept above this, so that its logarithm can be interpolated."""
_KNOTS = np.concatenate([[0], np.geomspace(1e-3, 1e12, 1500)])
"""The excesses at which S is tabulated: a hundred to a decade. So any number of rows costs only an interpolation."""


def _log_survival(z: np.ndarray, shape: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """log S(z), for shapes other than zero. It is −∞ beyond the end −σ / ξ that a negative shape gives the law."""
    with np.errstate(divide="ignore"):
        return -np.log1p(np.maximum(shape * z / scale, -1)) / shape


@dataclass(frozen=True, eq=False)
class TailLaw:
    """The posterior of the shape and scale, as weighted points."""

    shape: np.ndarray
    scale: np.ndarray
    mass: np.ndarray
    """Each point's posterior probability."""
    unit: float
    """The median excess. `scale` is in units of this."""

    @cached_property
    def _survival_at_knots(self) -> np.ndarray:
        """S, as knot × point."""
        return np.exp(_log_survival(_KNOTS[:, None], self.shape, self.scale))

    def _interpolated(self, survival_at_knots: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Read a survival curve between the knots, linearly in its logarithm. Not even rounding can make it rise."""
        curve = np.minimum.accumulate(np.clip(survival_at_knots, _LEAST_SURVIVAL, 1))
        survival = np.exp(np.interp(z / self.unit, _KNOTS, np.log(curve)))
        return np.where(z == np.inf, 0, survival)

    def survival(self, z: np.ndarray) -> np.ndarray:
        """The posterior mean of P(excess > z)."""
        return self._interpolated(self._survival_at_knots @ self.mass, z)

    def survival_table(self) -> tuple[np.ndarray, np.ndarray]:
        """The positive excesses at which `survival` is tabulated, and its values there, as far as they fall."""
        z = self.unit * _KNOTS[1:]
        survival = self.survival(z)
        falls = np.diff(survival, prepend=1.0) < 0
        return z[falls], survival[falls]

    def survival_quantile(self, z: np.ndarray, level: float) -> np.ndarray:
        """The posterior's `level`-quantile of P(excess > z)."""
        curve = np.quantile(self._survival_at_knots, level, axis=1, weights=self.mass, method="inverted_cdf")
        return self._interpolated(curve, z)


def _binned(z: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Merge sorted excesses into bins, and return each bin's mean and total weight.

    The bins shrink towards the largest excesses, which decide the shape.
    """
    ranks_from_top = np.unique(np.geomspace(1, len(z), MOST_EXCESSES).round().astype(int))
    starts = len(z) - ranks_from_top[::-1]
    totals = np.add.reduceat(weights, starts)
    return np.add.reduceat(z * weights, starts) / totals, totals


def _grid(box: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every grid point's shape and log median. `box` is (shape, log median) × (lower, upper).

    The second axis is the law's median and not its scale, since the data fix that almost independently of the shape.
    """
    axes = np.linspace(box[:, 0], box[:, 1], GRID_POINTS).T
    shape, log_median = (values.ravel() for values in np.meshgrid(*axes))
    return np.where(shape == 0, _NEARLY_ZERO_SHAPE, shape), log_median


def _scale(shape: np.ndarray, log_median: np.ndarray) -> np.ndarray:
    """Solve median = σ (2^ξ − 1) / ξ for σ, in a form that is stable near ξ = 0."""
    return np.exp(log_median) / (np.log(2) * special.exprel(shape * np.log(2)))


def _log_posterior(z: np.ndarray, weights: np.ndarray, shape: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Σ u [(1 + ξ) log S(z) − log σ] over the excesses z with the weights u, plus the shape's log prior."""
    total_log_survival = np.maximum(_log_survival(z, shape[:, None], scale[:, None]), _LOG_ZERO) @ weights
    within_support = total_log_survival > _IMPOSSIBLE
    log_kernel = np.where(within_support, (1 + shape) * total_log_survival, -np.inf)
    log_likelihood = log_kernel - weights.sum() * np.log(scale)
    return log_likelihood - ((shape - SHAPE_PRIOR_MEAN) / SHAPE_PRIOR_SD) ** 2 / 2


def _narrowed(box: np.ndarray, shape: np.ndarray, log_median: np.ndarray) -> np.ndarray:
    """The part of `box` that holds the given grid points, with one grid step to spare on each side."""
    step = np.diff(box, axis=1) / (GRID_POINTS - 1)
    extent = np.array([[shape.min(), shape.max()], [log_median.min(), log_median.max()]])
    outwards = np.array([-1, 1])
    return np.clip(extent + step * outwards, box[:, :1], box[:, 1:])


def fit_tail(excess: np.ndarray, weights: np.ndarray) -> TailLaw:
    """Compute the posterior on a grid, which is narrowed until it fits. The scale's prior is flat in its logarithm.

    `excess` holds positive distances beyond the threshold, and `weights` their frequencies.
    """
    unit = float(robust.quantile(excess, 0.5, weights))
    order = np.argsort(excess)
    z = excess[order] / unit
    weights = weights[order]
    if len(z) > MOST_EXCESSES:
        z, weights = _binned(z, weights)

    box = np.array([SHAPE_RANGE, LOG_MEDIAN_RANGE])
    for _ in range(MOST_GRIDS):
        shape, log_median = _grid(box)
        scale = _scale(shape, log_median)
        log_density = _log_posterior(z, weights, shape, scale)
        kept = log_density > log_density.max() - NEGLIGIBLE_LOG_DENSITY
        narrower = _narrowed(box, shape[kept], log_median[kept])
        if (np.diff(narrower) > GRID_FITS_FROM * np.diff(box)).all():
            break
        box = narrower
    return TailLaw(shape=shape[kept], scale=scale[kept], mass=special.softmax(log_density[kept]), unit=unit)
