"""How a forecast widens in a *wild spell*, a run of unusually large errors.

The fitted rows' squared errors, one step ahead, are regressed on the mean squares of the errors before them, as in a
GARCH model. A spell that is wilder than any among the fitted rows is followed as it is, whatever that regression says.
Each mean fades with the time since the readings, so far ahead the variance is the usual one. *Readings* are known
responses, *targets* are the rows to forecast, and `step` is the usual time between a cluster's rows.

References
----------
Bollerslev, T. (1986). Generalized autoregressive conditional heteroskedasticity. Journal of Econometrics, 31, 307-327.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from pymc_staq.jit.compiler import allocating_kernel
from pymc_staq.results.forecasts.conditioning import latest_known
from pymc_staq.results.forecasts.readings import Readings

SHORT_MEMORY = 3.0
LONG_MEMORY = 24.0
"""The numbers of steps over which the weights of earlier errors fade."""
LARGEST_ERROR = 4.0
"""Outside a wild spell, a standardised error counts as at most this."""
LEAST_FACTOR = 0.4
"""However calm the spell, a forecast keeps this share of its standard deviation."""
CHANCE_EXCESS = 0.5
"""Under the long memory, chance alone often gives a mean square this much over 1."""


@allocating_kernel
def _tamed(time: np.ndarray, cluster: np.ndarray, values: np.ndarray, length: float, limit: float) -> np.ndarray:
    """`tamed`, for rows sorted by cluster and time. Their mean square fades towards 1 over the time `length`."""
    tamed = np.empty(len(values))
    mean_square = 1.0
    for i in range(len(values)):
        is_continued = i > 0 and cluster[i] == cluster[i - 1]
        mean_square = 1 + (mean_square - 1) * np.exp((time[i - 1] - time[i]) / length) if is_continued else 1.0
        bound = limit * np.sqrt(max(mean_square, 1.0))
        tamed[i] = min(max(values[i], -bound), bound)
        mean_square += (tamed[i] ** 2 - 1) / LONG_MEMORY
    return tamed


def tamed(readings: Readings, values: np.ndarray, limit: float, step: float) -> np.ndarray:
    """Cut standardised `values` off at `limit`, or at so many times their recent root mean square if that is over 1.

    So one spike makes no spell, and a spell is followed however wild it is.
    """
    order = np.lexsort([readings.time, readings.cluster])
    result = np.empty(len(values))
    result[order] = _tamed(readings.time[order], readings.cluster[order], values[order], LONG_MEMORY * step, limit)
    return result


@allocating_kernel
def _running_sums(time: np.ndarray, cluster: np.ndarray, values: np.ndarray, length: float) -> np.ndarray:
    """Each row's sum of its cluster's values so far, with the weights exp(−lag / length). The rows are in order."""
    sums = np.zeros(values.shape[0])
    total = 0.0
    for i in range(len(time)):
        is_continued = i > 0 and cluster[i] == cluster[i - 1]
        total = total * np.exp((time[i - 1] - time[i]) / length) if is_continued else 0.0
        total += values[i]
        sums[i] = total
    return sums


def recent_mean(
    readings: Readings, values: np.ndarray, targets: Readings, *, memory: float, step: float, horizon: float
) -> np.ndarray:
    """For each target, the weighted mean of the `values` that its cluster had at least `horizon` earlier.

    The weights are exp(−lag / (memory · step)). Their sum counts as at least 1 / (exp(1 / memory) − 1), as it is one
    step after an unbroken series. So the mean shrinks towards zero where readings are few or old.
    """
    count = len(values)
    time = np.concatenate([readings.time, latest_known(targets.time, horizon)])
    cluster = np.concatenate([readings.cluster, targets.cluster])
    is_reading = np.arange(len(time)) < count
    order = np.lexsort([~is_reading, time, cluster])  # By cluster, then time, with readings before targets.
    of_targets = np.argsort(order)[count:]  # Each target's position in that order.

    length = memory * step
    padded = np.concatenate([values, np.zeros(len(targets.time))])
    total = _running_sums(time[order], cluster[order], padded[order], length)[of_targets]
    weight = _running_sums(time[order], cluster[order], is_reading[order].astype(float), length)[of_targets]
    faded = np.exp(-horizon / length)  # The sums stand at `horizon` before each target.
    return faded * total / np.maximum(faded * weight, 1 / np.expm1(1 / memory))


def _excess(readings: Readings, errors: np.ndarray, step: float) -> np.ndarray:
    """Each reading's squared standardised error, clipped by `tamed`, less the usual 1."""
    return tamed(readings, errors, LARGEST_ERROR, step) ** 2 - 1


def _recent(readings: Readings, excess: np.ndarray, targets: Readings, step: float, horizon: float) -> np.ndarray:
    """Target × (short memory, long memory): the recent mean of the readings' `excess`."""
    memories = (SHORT_MEMORY, LONG_MEMORY)
    return np.column_stack(
        [recent_mean(readings, excess, targets, memory=m, step=step, horizon=horizon) for m in memories]
    )


@dataclass(frozen=True, eq=False)
class Spells:
    """What the fitted rows say about their errors' variance."""

    step: float
    coefficients: np.ndarray
    """The slopes of the excess, a squared error less 1, on its recent means under the short and the long memory."""
    wildest: float
    """The fitted rows' largest mean excess under the long memory, or `CHANCE_EXCESS` if that is more."""

    def factor(self, readings: Readings, errors: np.ndarray, targets: Readings, horizon: float) -> np.ndarray:
        """What to multiply each target's standard deviation by, given the readings' standardised `errors`."""
        recent = _recent(readings, _excess(readings, errors, self.step), targets, self.step, horizon)
        variance = np.maximum(1 + recent @ self.coefficients, LEAST_FACTOR**2)
        _, lasting = recent.T  # Under the long memory.
        is_wilder = lasting > self.wildest
        # This starts from zero at the fitted rows' wildest spell, and soon is the whole excess.
        followed = lasting[is_wilder] - self.wildest**2 / lasting[is_wilder]
        variance[is_wilder] = np.maximum(variance[is_wilder], 1 + followed)
        return np.sqrt(variance)


def _earns_its_place(excess: np.ndarray, left: float, coefficients: int) -> bool:
    """Whether Schwarz's criterion favours so many `coefficients`, which leave `excess` the sum of squares `left`."""
    rows = len(excess)
    return bool(left < (excess @ excess) * rows ** (-coefficients / rows))


def estimate(readings: Readings, errors: np.ndarray, step: float, just_before: float, has_ties: bool) -> Spells:
    """Regress the fitted rows' squared `errors` on those at least `just_before` earlier, with no negative slope."""
    excess = _excess(readings, errors, step)
    recent = _recent(readings, excess, readings, step, just_before)
    coefficients, norm = optimize.nnls(recent, excess)
    # A run of tied readings has small errors, but is no calm spell.
    if has_ties or not _earns_its_place(excess, norm**2, len(coefficients)):
        coefficients[:] = 0
    _, under_long_memory = recent.T
    return Spells(step, coefficients, wildest=max(under_long_memory.max(), CHANCE_EXCESS))
