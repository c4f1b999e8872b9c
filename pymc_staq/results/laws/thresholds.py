"""The probability that the response passes a threshold, between the fitted levels and beyond them.

A row's sorted quantiles are points on its distribution function F, and 1 − F is interpolated between them. Beyond them
it is a bound, or comes from `extrapolation`. Throughout, `quantiles` is row × level and sorted, and `limit` is each
row's threshold on the scale that was fitted, which is after the formula's function and any jittering of ties.
"""

from typing import Any, Literal

import numpy as np
import pandas as pd

from pymc_staq.problem.problem import Problem
from pymc_staq.results.laws.extrapolation import DECIMALS, LOWER, UPPER, Tail, require_rows_beyond
from pymc_staq.results.laws.margins import Margins
from pymc_staq.results.laws.noise_law import noise_law
from pymc_staq.results.quantiles import scales
from pymc_staq.results.quantiles.noise_scale import noise_scale
from pymc_staq.results.quantiles.rows import PredictionRows
from pymc_staq.support import checks
from pymc_staq.support.messages import DataWarning, warn
from pymc_staq.support.spelling import assigned, spelled


def interpolate(
    quantiles: np.ndarray,
    levels: np.ndarray,
    limit: np.ndarray,
    linear: Literal["cdf", "log cdf", "log survival"] = "cdf",
) -> np.ndarray:
    """Interpolate 1 − F(limit) between each row's quantiles. Outside them it is constant.

    `linear` says what is linear between two quantiles: F, log F or log(1 − F). A law with a log-concave density has
    both logarithms concave, so "log survival" gives it a lower bound, and "log cdf" an upper one.
    """
    # The columns on either side of the limit. Outside the quantiles, both are the outer one.
    passed = (quantiles <= limit[:, None]).sum(axis=1)
    below = np.maximum(passed - 1, 0)
    above = np.minimum(passed, len(levels) - 1)

    rows = np.arange(len(quantiles))
    start = quantiles[rows, below]
    gap = quantiles[rows, above] - start
    share = np.clip((limit - start) / np.where(gap > 0, gap, 1), 0, 1)

    tau_below = levels[below]
    tau_above = levels[above]
    if linear == "log survival":
        survival = (1 - tau_below) * ((1 - tau_above) / (1 - tau_below)) ** share
    elif linear == "log cdf":
        survival = 1 - tau_below * (tau_above / tau_below) ** share
    else:
        survival = 1 - (tau_below + share * (tau_above - tau_below))
    return np.round(survival, DECIMALS)


def _probability(quantiles: np.ndarray, levels: np.ndarray, limit: np.ndarray, tails: list[Tail]) -> np.ndarray:
    """P(y > limit): interpolated between the quantiles, and extrapolated in the given tails."""
    probability = interpolate(quantiles, levels, limit)
    for tail in tails:
        complete = tail.margins.rows.complete
        excess = tail.excess(limit[complete])
        extrapolated = tail.oriented(np.exp(tail.log_mass_beyond(excess)))
        probability[complete] = np.where(excess > 0, extrapolated, probability[complete])
    return probability


def _interval(
    rows: PredictionRows, quantiles: np.ndarray, limit: np.ndarray, tails: list[Tail], prob: float
) -> tuple[np.ndarray, np.ndarray]:
    """The lower and upper ends of a credible interval for P(y > limit), by inverting the quantiles' credible band.

    P(y > t) is over 1 − τ just when the τ-quantile is over t, so the band's two ends give the interval's. Pairing the
    levels' draws would not: levels are sampled apart, and their errors would seem to cancel.
    """
    levels = np.array(rows.posterior.quantiles)
    band_lower, band_upper = np.sort(rows.band(prob), axis=2)
    lower = interpolate(band_lower, levels, limit, linear="log survival")
    upper = interpolate(band_upper, levels, limit, linear="log cdf")
    # Past the band, the quantiles alone do not bound the probability.
    lower[limit > band_lower[:, -1]] = 0
    upper[limit < band_upper[:, 0]] = 1

    for tail in tails:
        complete = rows.complete
        excess = tail.excess(limit[complete])
        # In the lower tail, the least probability above the limit is the most probability beyond it.
        for end, band_end, direction in ((lower, band_lower, -tail.side), (upper, band_upper, tail.side)):
            from_band = tail.oriented(end[complete])
            with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
                mass = tail.credible_mass_beyond(excess, band_end[complete], from_band, direction, prob)
            end[complete] = tail.oriented(mass)
    return lower, upper


def _any_beyond(limit: np.ndarray, quantiles: np.ndarray, side: int) -> bool:
    """Whether some finite limit lies beyond its row's outermost quantile on that side."""
    is_beyond = limit > quantiles[:, -1] if side == UPPER else limit < quantiles[:, 0]
    return bool(is_beyond[np.isfinite(limit)].any())


def _margins(rows: PredictionRows) -> Margins:
    """The rows' laws. A row whose noise scale is not known goes by its quantiles alone."""
    try:
        scale = noise_scale(rows.posterior, rows.data).to_numpy()[rows.complete]
    except ValueError:  # Such as a scale that was given as numbers for the fitted rows only.
        scale = np.full(len(rows.complete), np.nan)
    return Margins(noise_law(rows.posterior), rows, scale)


def _tails(rows: PredictionRows, quantiles: np.ndarray, limit: np.ndarray, prob: float | None) -> list[Tail]:
    """The tails that some limit lies in, beyond the outer quantile or, with `prob`, the inner end of its band.

    A tail that cannot be estimated raises in the first case. In the second it is left out, and the interval ends at 0
    or 1.
    """
    if prob is None:
        band_lower = band_upper = quantiles
    else:
        band_lower, band_upper = np.sort(rows.band(prob), axis=2)

    sides = []
    for side, inner_end_of_band in ((UPPER, band_lower), (LOWER, band_upper)):
        is_needed = _any_beyond(limit, quantiles, side)
        if is_needed or _any_beyond(limit, inner_end_of_band, side):
            try:
                require_rows_beyond(rows.posterior, side)
                sides.append(side)
            except ValueError:
                if is_needed:
                    raise
    if not sides:
        return []
    margins = _margins(rows)
    return [Tail(margins, side, quantiles[rows.complete]) for side in sides]


def _checked_threshold(threshold: Any, index: pd.Index) -> np.ndarray:
    """Check a user's threshold, and give each row its own."""
    if isinstance(threshold, pd.Series) and not threshold.index.equals(index):
        raise ValueError(
            f"{spelled('threshold')} is a Series whose index is not the data's; align it, or pass an array"
        )
    values = np.asarray(threshold)
    is_numeric = values.dtype.kind in "iuf"
    suits_the_rows = values.shape in ((), (len(index),))
    if not (is_numeric and suits_the_rows and np.isfinite(values).all()):
        raise ValueError(f"{spelled('threshold')} must be a finite number, or one for each of the {len(index)} rows")
    return np.broadcast_to(values.astype(float), len(index))


def _warn_of_unstated_scale(problem: Problem) -> None:
    """Warn that after ``log(y) ~ ...`` the threshold is read as log(y), since the user may well have meant y."""
    function = scales.function(problem)
    if function is not None:
        as_response, as_model = (assigned("scale", word).replace("'", '"') for word in ("response", "model"))
        warn(
            DataWarning(
                f"the threshold is read as a value of {function.expression.label}; pass {as_response} if it is one of "
                f"{function.expression.columns[0]}, or {as_model} to keep this"
            )
        )


def _bound_labels(quantiles: np.ndarray, limit: np.ndarray, extrapolate: bool, decreasing: bool) -> np.ndarray:
    """The column ``bound``, which says how to read the probability of a row whose limit is outside its quantiles."""
    above = limit > quantiles[:, -1]
    below = limit < quantiles[:, 0]
    if extrapolate:
        return np.where(above | below, "extrapolated", "")
    if decreasing:
        above, below = below, above
    return np.select([above, below], ["at most", "at least"], "")


def exceedance(
    rows: PredictionRows,
    threshold: Any,
    *,
    scale: str | None = None,
    extrapolate: bool = False,
    prob: float | None = None,
) -> pd.DataFrame:
    """Tabulate each row's P(y > threshold), and with `prob` a credible interval for it. See `Fit.exceedance`."""
    problem = rows.posterior.problem
    threshold = _checked_threshold(threshold, rows.index)
    if not isinstance(extrapolate, bool | np.bool_):
        raise ValueError(f"{spelled('extrapolate')} must be True or False, not {extrapolate!r}")
    if prob is not None:
        prob = checks.probability(prob)
    function = scales.choose(problem, scale)
    if scale is None:
        _warn_of_unstated_scale(problem)
    decreasing = scales.is_decreasing(function)
    limit = scales.on_scale_of_eta(threshold, problem, function)

    quantiles = np.sort(rows.means(), axis=1)
    tails = _tails(rows, quantiles, limit, prob) if extrapolate else []
    probability = _probability(quantiles, np.array(rows.posterior.quantiles), limit, tails)
    # An infinite limit is passed surely or never, and needs no tail. A row with a missing covariate stays NaN.
    is_certain = np.isinf(limit) & ~np.isnan(probability)
    if extrapolate:
        probability[is_certain] = limit[is_certain] < 0
    table = {
        "probability": 1 - probability if decreasing else probability,
        "bound": _bound_labels(quantiles, limit, extrapolate, decreasing),
    }

    if prob is not None:
        lower, upper = _interval(rows, quantiles, limit, tails, prob)
        if extrapolate:
            lower[is_certain] = probability[is_certain]
            upper[is_certain] = probability[is_certain]
        # The ends are interpolated in other ways than the estimate, which they must still enclose.
        lower = np.minimum(lower, probability)
        upper = np.maximum(upper, probability)
        table["lower"] = 1 - upper if decreasing else lower
        table["upper"] = 1 - lower if decreasing else upper
    return pd.DataFrame(table, index=rows.index)
