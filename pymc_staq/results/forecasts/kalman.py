"""Kalman's filter and smoother for states that each fade on their own, and joint draws from them.

The states are independent and have the variance 1. Over the time t, a state with the rate λ keeps the share exp(−λt) of
its value. An *event* is h·state plus white noise. It is either a reading, whose value is known, or a target. The filter
gives each event's variance F and M = Ph, where P is the states' covariance given the readings before it. `gains` holds
M, and not Kalman's gain M / F. The smoother runs backwards, with the weighted sum r of later surprises and its variance
N: a target then gains the mean Mᵀr, and loses the variance MᵀNM. A joint draw also runs backwards, and adds each drawn
target to r. So it needs one normal number for each target, and holds no path.

References
----------
Durbin, J. and Koopman, S. J. (2012). Time Series Analysis by State Space Methods, 2nd edition. Oxford University Press.

de Jong, P. and Shephard, N. (1995). The simulation smoother for time series models. Biometrika, 82, 339-350.
"""

from typing import NamedTuple

import numpy as np

from pymc_staq.jit.compiler import allocating_kernel


class Events(NamedTuple):
    """Readings and targets in the order of the filter."""

    elapsed: np.ndarray
    """The time since the event before. If it is infinite, all states start afresh."""
    loadings: np.ndarray
    """Event × entry: the entries of h that are not zero."""
    states: np.ndarray
    """Event × entry: the states that they belong to."""
    noise: np.ndarray
    """The variance of each event's white noise."""
    is_reading: np.ndarray

    def from_on(self, first: int) -> "Events":
        return Events(*(array[first:] for array in self))


@allocating_kernel
def _fade(elapsed: float, rates: np.ndarray, kept: np.ndarray) -> None:
    """Fill `kept` with the share exp(−λt) of its value that each state keeps over the time `elapsed`."""
    for a in range(len(rates)):
        kept[a] = 0.0 if elapsed == np.inf else np.exp(-rates[a] * elapsed)


@allocating_kernel
def forward(
    events: Events, rates: np.ndarray, values: np.ndarray, first_kept: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Filter: each event's means and variance F given the earlier readings, and M = Ph from the event `first_kept` on.

    `values` is event × column. Each column is filtered on its own, and only the readings' rows are read.
    """
    count, columns = values.shape
    size = len(rates)
    means = np.zeros((count, columns))
    variances = np.zeros(count)
    gains = np.zeros((count - first_kept, size))
    state = np.zeros((size, columns))
    covariance = np.zeros((size, size))
    kept = np.zeros(size)
    gain = np.zeros(size)
    for i in range(count):
        if events.elapsed[i] > 0:
            _fade(events.elapsed[i], rates, kept)
            for a in range(size):
                for b in range(size):
                    covariance[a, b] *= kept[a] * kept[b]
                covariance[a, a] += 1 - kept[a] ** 2  # New noise keeps the state's prior variance at 1.
                for c in range(columns):
                    state[a, c] *= kept[a]

        gain[:] = 0.0
        for j, a in enumerate(events.states[i]):
            loading = events.loadings[i, j]
            for b in range(size):
                gain[b] += loading * covariance[a, b]
            for c in range(columns):
                means[i, c] += loading * state[a, c]
        variance = events.noise[i]
        for j, a in enumerate(events.states[i]):
            variance += events.loadings[i, j] * gain[a]
        variances[i] = variance
        if i >= first_kept:
            for a in range(size):
                gains[i - first_kept, a] = gain[a]

        if events.is_reading[i]:
            precision = 1 / variance
            for a in range(size):
                for b in range(size):
                    covariance[a, b] -= gain[a] * gain[b] * precision
                for c in range(columns):
                    state[a, c] += gain[a] * precision * (values[i, c] - means[i, c])
    return means, variances, gains


@allocating_kernel
def backward(
    events: Events, rates: np.ndarray, gains: np.ndarray, variances: np.ndarray, jointly: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Smooth: each target's variance C given all readings. `gains` and `variances` are M and F from `forward`.

    If `jointly`, C is given the later targets too, and the second result is (h − NM) / √C as event × state: what a
    target's standard normal draw adds to r in `carry_back`. Otherwise that is empty.
    """
    count, size = gains.shape
    remaining = variances.copy()
    draw_gains = np.zeros((count if jointly else 0, size))
    information = np.zeros((size, size))  # N
    kept = np.zeros(size)
    explained = np.zeros(size)  # NM
    for i in range(count - 1, -1, -1):
        explained[:] = 0.0
        quadratic = 0.0  # MᵀNM
        for a in range(size):
            for b in range(size):
                explained[b] += information[a, b] * gains[i, a]
        for a in range(size):
            quadratic += explained[a] * gains[i, a]

        if events.is_reading[i]:
            # N ← hhᵀ/F + LᵀNL, with L = I − Mhᵀ/F.
            for j, a in enumerate(events.states[i]):
                weight = events.loadings[i, j] / variances[i]
                for b in range(size):
                    information[a, b] -= weight * explained[b]
                    information[b, a] -= weight * explained[b]
                for k, b in enumerate(events.states[i]):
                    information[a, b] += weight * events.loadings[i, k] * (1 + quadratic / variances[i])
        else:
            remaining[i] = max(variances[i] - quadratic, events.noise[i])  # Rounding must not take it lower.
            if jointly:
                for j, a in enumerate(events.states[i]):
                    explained[a] -= events.loadings[i, j]
                for a in range(size):
                    draw_gains[i, a] = -explained[a] / np.sqrt(remaining[i])
                for a in range(size):
                    for b in range(size):
                        information[a, b] += draw_gains[i, a] * draw_gains[i, b]

        if events.elapsed[i] > 0:
            _fade(events.elapsed[i], rates, kept)
            for a in range(size):
                for b in range(size):
                    information[a, b] *= kept[a] * kept[b]
    return remaining, draw_gains


@allocating_kernel
def carry_back(
    events: Events,
    rates: np.ndarray,
    gains: np.ndarray,
    variances: np.ndarray,
    draw_gains: np.ndarray,
    surprises: np.ndarray,
    later: np.ndarray,
) -> np.ndarray:
    """What later events add to each event's mean: Mᵀr, as event × column. `gains` is M = Ph, and `variances` is F.

    `later` is r after the last event, as state × column, and is overwritten with r before the first.
    `surprises` is event × column. For a reading it is the value less the filter's mean. For a target it is a standard
    normal number, which counts only if there are `draw_gains`.
    """
    count, columns = surprises.shape
    size = len(rates)
    shifts = np.zeros((count, columns))
    kept = np.zeros(size)
    for i in range(count - 1, -1, -1):
        shift = shifts[i]
        surprise = surprises[i]
        for a in range(size):
            gain = gains[i, a]
            for c in range(columns):
                shift[c] += gain * later[a, c]

        if events.is_reading[i]:
            for j, a in enumerate(events.states[i]):
                weight = events.loadings[i, j] / variances[i]
                for c in range(columns):
                    later[a, c] += weight * (surprise[c] - shift[c])
        elif len(draw_gains):
            for a in range(size):
                draw_gain = draw_gains[i, a]
                for c in range(columns):
                    later[a, c] += draw_gain * surprise[c]

        if events.elapsed[i] > 0:
            _fade(events.elapsed[i], rates, kept)
            for a in range(size):
                share = kept[a]
                for c in range(columns):
                    later[a, c] *= share
    return shifts
