"""The variances of a process's components, by the debiased Whittle likelihood.

The expected periodogram is linear in those variances, whatever the gaps. It is computed for values whose mean has been
taken out, as in a restricted likelihood, so the intercept does not hide the slowest variation. Least squares with the
weights 1 / (expected periodogram)², repeated, is Fisher's scoring for that likelihood, and keeps each variance at or
above zero.

A panel (times and clusters) has two periodograms: of the clusters' departures from their mean, and of their sum. Each
has a `Line`, which lays the rows out by time. A *column* is a component's expected periodogram, the *nugget* is white
noise, and a *family* is a set of components that is kept or dropped as a whole.

References
----------
Sykulski, A. M., Olhede, S. C., Guillaumin, A. P., Lilly, J. M. and Early, J. J. (2019). The debiased Whittle
likelihood. Biometrika, 106, 251-266.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft, optimize

from pymc_staq.noise.correlation import Line, spans
from pymc_staq.noise.grid import Grid
from pymc_staq.noise.process import Component, Process

LENGTH_RATIO = 2.0
"""Each exponential fades this many times more slowly than the one before."""
PERIODS_IN_STEPS = (7, 24, 168)  # A week of daily rows, and a day and a week of hourly ones.
PERIODS_IN_SECONDS = (86_400, 7 * 86_400, 365.25 * 86_400)  # A day, a week and a year.
HARMONICS = (1, 2, 3)  # A period is divided by these, since a cycle need not be a pure cosine.
CYCLES_TO_FADE = (1, 4, 16)  # The numbers of periods in which a cycle may fade by the factor e.
FEWEST_CYCLES = 4  # A period is offered if the rows span this many of it.
LEAST_GAIN = 4.0
"""A family of components is kept if it adds this much to the log-likelihood."""
FAINT_GAIN = 1.0
FAINT_VARIANCE = 0.02
"""The slowest exponentials are *faint* if together they add at most these to the log-likelihood and the variance."""
LEAST_NUGGET = 1e-4
"""The least white noise, as a share of the variance. It keeps the covariance invertible."""
MOST_BANDS = 2000
"""A longer periodogram is averaged over neighbouring frequencies, apart from its lowest."""
MOST_ROUNDS = 30  # Of Fisher's scoring.
TOLERANCE = 0.01
"""Scoring ends when a round adds less than this to the log-likelihood."""


def _periods(grid: Grid, span: float) -> list[float]:
    """The cycles' periods, in bins: those of two steps or more (Nyquist's limit) that recur often enough in `span`."""
    periods = [float(grid.bins_in_a_step * steps) for steps in PERIODS_IN_STEPS]
    if grid.has_clock:
        of_clock = [seconds / grid.width for seconds in PERIODS_IN_SECONDS]
        periods += [period for period in of_clock if not np.isclose(period, periods).any()]
    return [period for period in periods if 2 * grid.bins_in_a_step <= period <= span / FEWEST_CYCLES]


def _families(grid: Grid, shared: bool) -> list[list[Component]]:
    """The components on offer, `shared` by all clusters or within one: the exponentials, then each period's cycles."""
    line = grid.lines[shared]  # Index 0 is within clusters, and 1 is across all rows.
    longest, observed = spans(grid.bins, grid.groupings[shared])
    span = min(longest, line.lags, 2 * observed)  # `observed` sums the groups' spans, with long breaks cut.
    lengths = [0.5]  # In bins.
    while lengths[-1] * LENGTH_RATIO <= span / 2:
        lengths.append(lengths[-1] * LENGTH_RATIO)
    if np.bincount(line.cells).max() > 1 and grid.bins_in_a_step == 1:
        lengths.append(0.0)  # An effect common to the rows of one time.
    if grid.is_panel and not shared:
        lengths += [2.0 * max(span, 1), np.inf]  # A cluster's slowly drifting effect, and its lasting one.
    families = [[Component(length, shared=shared) for length in lengths]]
    for period in _periods(grid, span):
        harmonics = [period / order for order in HARMONICS if period / order >= 2 * grid.bins_in_a_step]
        families.append([Component(cycles * period, each, shared) for each in harmonics for cycles in CYCLES_TO_FADE])
    return families


def _band_starts(frequencies: int) -> np.ndarray:
    """The first index of each band of frequencies that is averaged. The lowest frequencies keep a band each."""
    if frequencies <= MOST_BANDS:
        return np.arange(frequencies)
    even = np.linspace(0, frequencies, MOST_BANDS, endpoint=False)
    growing = np.geomspace(1, frequencies, MOST_BANDS // 4, endpoint=False)
    return np.unique(np.concatenate([even, growing]).astype(int))


class _Scored(NamedTuple):
    variances: np.ndarray
    log_likelihood: float


class Whittle:
    """The likelihood for one grid of times. Making it is most of the work, and it then fits any values.

    Times are counted in the grid's bins, so that the result does not depend on their unit.
    """

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self._rows = len(grid.bins)
        self._clusters = int(grid.groupings[0].max()) + 1
        self._masks = [line.spectrum(np.ones(self._rows)) for line in grid.lines]  # Transforms of the cells' counts.
        self._pairs = [sums.round() for sums in self._lag_sums(np.ones((1, self._rows)))]
        self._bands = [_band_starts(self._fft_size(line) // 2 + 1) for line in grid.lines]

        families = [family for shared in range(len(grid.lines)) for family in _families(grid, bool(shared))]
        self._components = [component for family in families for component in family]
        self._family = np.repeat(np.arange(len(families) + 1), [1, *map(len, families)])
        """Each column's family. The nugget is the first column, and the family 0."""
        is_plain = [np.isinf(each.period) and np.isfinite(each.length) for each in self._components]
        self._lengths = np.append(0.0, np.where(is_plain, [each.length for each in self._components], 0.0))
        """The length of each column that is an exponential, and otherwise zero."""
        expected = np.column_stack([self._expected(component) for component in [None, *self._components]])
        # Where even white noise has no power, as at the frequency zero, taking out the mean has left nothing.
        self._informative = expected[:, 0] > 1e-6 * expected[:, 0].max()
        self._design = np.maximum(expected[self._informative], 0.0)
        self._counts = self._ordinates()[self._informative]

    @staticmethod
    def _fft_size(line: Line) -> int:
        return 2 * fft.next_fast_len(line.lags + 1, real=True)  # Room for the negative lags too.

    def _ordinates(self) -> np.ndarray:
        """How many independent ordinates of a periodogram each band is worth."""
        counts = []
        for index, (line, starts) in enumerate(zip(self._grid.lines, self._bands, strict=True)):
            cells = float(np.count_nonzero(np.bincount(line.cells)))
            if self._grid.is_panel and index == 0:
                cells *= 1 - 1 / self._clusters  # Departures from the mean lose one cluster's worth.
            frequencies = self._fft_size(line) // 2 + 1
            # A real series of n cells has n / 2 independent ordinates, and a band gets its share of them.
            counts.append(np.diff(starts, append=frequencies) / frequencies * cells / 2)
        return np.concatenate(counts)

    def _lag_sums(self, draws: np.ndarray) -> list[np.ndarray]:
        """For each line and lag, the sum of products over ordered pairs of rows, averaged over the draws."""
        sums = []
        for line in self._grid.lines:
            power = np.zeros(line.fft_size // 2 + 1)
            for draw in draws:
                power += np.abs(line.spectrum(draw)) ** 2
            sums.append(line.from_spectrum(power / len(draws))[: line.lags + 1])
        return sums

    def _periodogram(self, sums: Sequence[np.ndarray]) -> np.ndarray:
        """The Fourier transform of each line's `_lag_sums`, averaged in bands, as one vector by line and band."""
        lines = self._grid.lines
        if self._grid.is_panel and lines[0].lags == lines[1].lags:  # Only then do the two match lag by lag.
            sums = [sums[0] - sums[1] / self._clusters, sums[1]]  # The departures, and the sum.
        by_line = []
        for line, by_lag, starts in zip(lines, sums, self._bands, strict=True):
            if line.lags < self._grid.bins.max():  # Bartlett's window keeps the power positive.
                by_lag = by_lag * (1 - np.arange(line.lags + 1) / (line.lags + 1))
            power = 2 * fft.rfft(by_lag, self._fft_size(line)).real - by_lag[0]  # Mirrored to the negative lags.
            by_line.append(np.add.reduceat(power, starts) / np.diff(starts, append=len(power)))
        return np.concatenate(by_line) / self._rows

    def _expected(self, component: Component | None) -> np.ndarray:
        """The expected periodogram of a component, or of white noise if None, once the values' mean is taken out.

        That turns the covariance Cᵢⱼ into Cᵢⱼ − aᵢ − aⱼ + ā, where aᵢ is the mean of C's row i, and ā that of all C.
        """
        lines = self._grid.lines
        if component is None:
            row_means = np.full(self._rows, 1 / self._rows)
        else:
            joined = lines[component.shared]
            covariance = component.covariance(joined.all_lags)
            spectrum = 2 * fft.rfft(covariance, joined.fft_size).real - covariance[0]
            row_means = joined.from_spectrum(self._masks[component.shared] * spectrum)[joined.cells] / self._rows

        sums = []
        for index, line in enumerate(lines):
            # Summed over each lag's pairs, `crossed` is aᵢ + aⱼ. `by_lag` starts as ā less that, then gains C.
            crossed = line.from_spectrum(2 * (line.spectrum(row_means) * self._masks[index].conj()).real)
            by_lag = row_means.mean() * self._pairs[index] - crossed[: line.lags + 1]
            if component is None:
                by_lag[0] += self._rows  # White noise joins each row to itself alone.
            else:
                # A component that is not shared joins only the pairs within a cluster, which line 0 counts.
                pairs = self._pairs[index if component.shared else 0][: line.lags + 1]
                by_lag[: len(pairs)] += pairs * component.covariance(line.all_lags[: len(pairs)])
            sums.append(by_lag)
        return self._periodogram(sums)

    def _log_likelihood(self, observed: np.ndarray, variances: np.ndarray) -> float:
        """Whittle's: each ordinate of the `observed` periodogram is exponential, with a mean set by `variances`."""
        expected = self._design @ variances
        return -float(self._counts @ (np.log(expected) + observed / expected))

    def _scored(self, observed: np.ndarray, offered: np.ndarray, start: np.ndarray) -> _Scored:
        """The best variances of the `offered` columns, by Fisher's scoring. A step that does harm is halved."""
        floor = np.zeros(len(start))
        floor[0] = LEAST_NUGGET  # Column 0 is the nugget. What is fitted is the excess over this floor.
        above_floor = observed - self._design @ floor
        design = self._design[:, offered]
        variances = np.where(offered, start, 0.0)
        best = _Scored(variances, self._log_likelihood(observed, variances))
        for _ in range(MOST_ROUNDS):
            root_weights = np.sqrt(self._counts) / (self._design @ best.variances)
            variances = floor.copy()
            variances[offered] += _non_negative_fit(design * root_weights[:, None], above_floor * root_weights)
            for _halving in range(8):
                gain = self._log_likelihood(observed, variances) - best.log_likelihood
                if gain >= 0:
                    best = _Scored(variances, best.log_likelihood + gain)
                    break
                variances = (variances + best.variances) / 2
            if gain < TOLERANCE:
                break
        return best

    def _without(self, observed: np.ndarray, best: _Scored, offered: np.ndarray) -> _Scored:
        """Fit `best` again with only the `offered` columns. It starts with the others' variance in the nugget."""
        start = best.variances.copy()
        start[0] += start[~offered].sum()
        return self._scored(observed, offered, start) if start[~offered].any() else best

    def fit(self, draws: np.ndarray, sparing: bool = False) -> Process:
        """The process of values with a variance near 1, given as draw × row. The draws' periodograms are averaged.

        Each family in turn, from the last, is dropped unless that costs `LEAST_GAIN` of log-likelihood.
        If `sparing`, the slowest exponentials are dropped too, while they are faint. A variance cannot err below zero,
        so in a long series chance alone would have them double the variance of a mean.
        """
        centred = draws - draws.mean(axis=1, keepdims=True)
        observed = np.maximum(self._periodogram(self._lag_sums(centred))[self._informative], 0.0)
        offered = np.ones(len(self._family), dtype=bool)
        best = self._scored(observed, offered, start=(self._family == 0).astype(float))
        for family in range(self._family.max(), 0, -1):
            without = self._without(observed, best, offered & (self._family != family))
            if best.log_likelihood - without.log_likelihood < LEAST_GAIN:
                best = without
                offered &= self._family != family

        whole = best
        for length in np.unique(self._lengths)[:0:-1] if sparing else ():  # From the slowest; zero is no exponential's.
            without = self._without(observed, best, offered & (self._lengths < length))
            left_out = whole.variances[self._lengths >= length].sum()
            if left_out > FAINT_VARIANCE or whole.log_likelihood - without.log_likelihood > FAINT_GAIN:
                break
            best = without
        nugget, *variances = best.variances
        components = zip(self._components, variances, strict=True)
        kept = [each._replace(variance=float(variance)) for each, variance in components if variance > 1e-6]
        return Process(tuple(kept), float(nugget))


def _non_negative_fit(design: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Non-negative least squares, through the small normal equations. A tiny ridge allows for equal columns."""
    gram = design.T @ design
    norms = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
    root = np.linalg.cholesky(gram / np.outer(norms, norms) + 1e-9 * np.eye(len(gram)))
    # For the scaled design A with AᵀA = LLᵀ, |Ax − target|² is |Lᵀx − L⁻¹Aᵀtarget|² plus a constant. L is `root`.
    solution, _ = optimize.nnls(root.T, np.linalg.solve(root, design.T @ target / norms), maxiter=100 * len(gram))
    return solution / norms
