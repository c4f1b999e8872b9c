"""The fitted quantiles as the user sees them: predictions, credible bands and prediction intervals.

The levels are fitted apart, so their quantiles may cross. Each row's are therefore sorted, which is the rearrangement
of Chernozhukov et al. (2010). η is a quantile as fitted: that of the formula's left side, with any ties jittered.
`rows.restore` undoes the jittering, and `function` is the left side's, such as the log, if it is to be undone too.

References
----------
Chernozhukov, V., Fernández-Val, I. and Galichon, A. (2010). Quantile and probability curves without crossing.
Econometrica 78, 1093–1125.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from pymc_staq.formula.monotone import Monotone
from pymc_staq.posterior.state import Posterior
from pymc_staq.results.quantiles import new_groups, scales
from pymc_staq.results.quantiles.rows import PredictionRows
from pymc_staq.support import checks
from pymc_staq.support.messages import listed
from pymc_staq.support.spelling import assigned

_LEVEL_DECIMALS = 10
"""Fitted levels are rounded to this many decimals, so a computed level must be too if it is to match."""


def _reported(rows: PredictionRows, eta: np.ndarray, function: Monotone | None) -> pd.DataFrame:
    """Turn η, as row × level, into a table with the jittering and `function` undone. It may sort `eta` in place."""
    values = rows.restore(eta)
    if function is not None:
        values = function.inverse(values)
    values.sort(axis=1)

    levels = list(rows.posterior.quantiles)
    if scales.is_decreasing(function):
        levels = [checks.level(1 - tau) for tau in reversed(levels)]
    return pd.DataFrame(values, index=rows.index, columns=pd.Index(levels, name="tau"))


def predict(rows: PredictionRows, scale: str | None = None) -> pd.DataFrame:
    """Each row's posterior mean quantiles. See `Fit.predict`."""
    function = scales.choose(rows.posterior.problem, scale)
    return _reported(rows, rows.means(), function)


def credible_band(rows: PredictionRows, prob: float, scale: str | None = None) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The lower and upper ends of each quantile's equal-tailed credible interval. See `Fit.credible_band`."""
    function = scales.choose(rows.posterior.problem, scale)
    lower, upper = (_reported(rows, end, function) for end in rows.band(prob))
    if scales.is_decreasing(function):
        return upper, lower
    return lower, upper


def interval_levels(quantiles: Sequence[float], prob: float) -> tuple[float, float]:
    """The levels (1 − prob) / 2 and (1 + prob) / 2, which must both be among the fitted `quantiles`."""
    low = round((1 - prob) / 2, _LEVEL_DECIMALS)
    high = round((1 + prob) / 2, _LEVEL_DECIMALS)
    if low in quantiles and high in quantiles:
        return low, high

    message = (
        f"a prediction interval with {assigned('prob', prob)} needs the levels {low} "
        f"and {high}, and this fit has {listed(quantiles, most=20)}; fit with "
        f"{assigned('quantiles', [low, high])}"
    )
    # Suggest the widest interval whose two levels were fitted.
    mirrored = [tau for tau in quantiles if tau < 0.5 and round(1 - tau, _LEVEL_DECIMALS) in quantiles]
    if mirrored:
        message += f", or ask for {assigned('prob', round(1 - 2 * mirrored[0], _LEVEL_DECIMALS))}"
    raise ValueError(message)


def _widened_for_new_groups(rows: PredictionRows, ends: np.ndarray, low: float, high: float) -> np.ndarray:
    """Widen prediction intervals, which are row × (lower, upper), by the spread between groups.

    An unseen group's effect is one more source of noise. If it has the variance v, the half-width h becomes
    √(h² + z²v), where z is the standard normal quantile at `high`. For normal laws that is exact.
    """
    variance = np.zeros_like(ends)
    for column, tau in enumerate((low, high)):
        variance[rows.complete, column] = new_groups.variance(rows.new_groups, tau, len(rows.complete))
    half_width = np.diff(ends, axis=1) / 2
    widening = np.hypot(half_width, special.ndtri(high) * np.sqrt(variance)) - half_width
    outwards = np.array([-1, 1])
    return ends + widening * outwards


def prediction_interval(rows: PredictionRows, prob: float, scale: str | None = None) -> tuple[pd.Series, pd.Series]:
    """The two fitted quantiles that enclose the response with probability `prob`. See `Fit.prediction_interval`."""
    problem = rows.posterior.problem
    levels = rows.posterior.quantiles
    # Unlike `predict`, this is by default on the response's own scale, if the function can be undone.
    function = scales.function(problem) if scale is None else scales.choose(problem, scale)
    low, high = interval_levels(levels, prob)

    ends = np.sort(rows.means(), axis=1)[:, [levels.index(low), levels.index(high)]]
    if rows.new_groups:
        ends = _widened_for_new_groups(rows, ends, low, high)
    ends = rows.restore(ends)
    if function is not None:
        # A decreasing function swaps the ends.
        ends = np.sort(function.inverse(ends), axis=1)
    lower, upper = ends.T
    return pd.Series(lower, rows.index, name="lower"), pd.Series(upper, rows.index, name="upper")


def predict_draws(rows: PredictionRows) -> xr.DataArray:
    """Every draw of each row's quantile, as level × chain × draw × row. See `Fit.predict_draws`."""
    posterior = rows.posterior
    levels = posterior.quantiles
    # After an interrupt the levels may have different numbers of chains or draws; the gaps stay NaN.
    most_chains, most_draws = np.max([posterior.chains_and_draws(tau) for tau in levels], axis=0)
    result = np.full((len(levels), most_chains, most_draws, len(rows.index)), np.nan)
    for level_result, tau in zip(result, levels, strict=True):
        chains, draws = posterior.chains_and_draws(tau)
        for positions, eta in rows.draws(tau):
            level_result[:chains, :draws, positions] = rows.restore(eta).T.reshape(chains, draws, -1)

    coords = {
        "tau": list(levels),
        "chain": np.arange(most_chains),
        "draw": np.arange(most_draws),
        "row": rows.index.to_flat_index().to_numpy(),
    }
    return xr.DataArray(result, coords=coords, dims=list(coords), name="eta")


def observed(posterior: Posterior) -> np.ndarray:
    """The formula's left side on the fitted rows, as it was before any ties were jittered."""
    problem = posterior.problem
    return problem.y if problem.ties is None else problem.ties.restore(problem.y)


def shares_under(rows: PredictionRows, y: np.ndarray | None = None) -> np.ndarray:
    """Whether each response lies under each quantile. A tied one counts by the share of its cell that does.

    A tied value's cell is the interval that it was jittered over. With these shares a column's mean is τ under a sound
    fit, which that of ``y <= predict()`` is not. `y` holds the rows' values of the formula's left side, not jittered,
    and by default the fitted ones. The result is row × level, from 0 to 1.
    """
    if y is None:
        y = observed(rows.posterior)
    eta = np.sort(rows.means(), axis=1)
    cell_start, cell_end = (y, y) if rows.ties is None else rows.ties.cells(y)
    cell_start = cell_start[:, None]
    cell_end = cell_end[:, None]

    is_tied = cell_end > cell_start
    width = np.where(is_tied, cell_end - cell_start, 1)
    share_of_cell = np.clip((eta - cell_start) / width, 0, 1)
    return np.where(is_tied, share_of_cell, cell_end <= eta)
