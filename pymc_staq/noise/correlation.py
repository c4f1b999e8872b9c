"""R, the correlation between rows of their residuals' signs, pooled over all pairs of a kind.

Rows fall into the cells of a line, so that sums over pairs, and products with R, are convolutions. A *panel* has
both times and clusters, and so two kinds of pair: within a cluster, and between clusters. A *bin* is a rounded time.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import fft

from pymc_staq.problem.structure import Structure
from pymc_staq.support import robust

FIRST_LAGS = 16  # The lags that `estimate` tries first.
CELLS_FOR_A_ROW = 8
SPARE_CELLS = 100_000
"""A line may have `CELLS_FOR_A_ROW` cells a row, and these besides. Beyond that, bins are widened to save memory."""


def signs(residual: np.ndarray, weights: np.ndarray, tau: float) -> np.ndarray:
    """Whether each residual is below their τ-quantile, standardised to a mean of 0 and a variance of 1."""
    under = (residual <= robust.quantile(residual, tau, weights)).astype(float)
    return (under - under.mean()) / (under.std() or 1.0)


@dataclass(frozen=True, eq=False)
class Line:
    """Each row's cell on one axis. Cells up to `lags` apart are in one group, and as far apart as their rows' bins."""

    cells: np.ndarray
    lags: int

    @classmethod
    def of(cls, bins: np.ndarray, groups: np.ndarray, lags: int) -> "Line":
        """Lay the groups end to end, and shorten each gap in time to just over `lags`."""
        order = np.lexsort([bins, groups])
        in_one_group = np.diff(groups[order]) == 0
        gaps = np.where(in_one_group, np.minimum(np.diff(bins[order]), lags + 1), lags + 1)
        cells = np.zeros(len(bins), dtype=np.int64)
        cells[order[1:]] = np.cumsum(gaps)
        return cls(cells, lags)

    @property
    def all_lags(self) -> np.ndarray:
        return np.arange(self.lags + 1.0)

    @cached_property
    def size(self) -> int:
        """The number of cells, with `lags` empty ones at the end so that a circular convolution does not wrap round."""
        return int(self.cells.max()) + 1 + self.lags

    @cached_property
    def fft_size(self) -> int:
        return fft.next_fast_len(self.size, real=True)

    def spectrum(self, values: np.ndarray) -> np.ndarray:
        """The Fourier transform of the cells' sums of the rows' `values`, which lie along the last axis."""
        sums = np.apply_along_axis(lambda vector: np.bincount(self.cells, vector), -1, values)
        return fft.rfft(sums, self.fft_size)

    def from_spectrum(self, spectrum: np.ndarray) -> np.ndarray:
        return fft.irfft(spectrum, self.fft_size)

    def pair_sums(self, values: np.ndarray) -> np.ndarray:
        """For each lag from 0, the sum over pairs of distinct rows of their values' product."""
        sums = self.from_spectrum(np.abs(self.spectrum(values)) ** 2)[: self.lags + 1]
        sums[0] = (sums[0] - values @ values) / 2  # Lag 0 holds each row with itself, and each pair twice.
        return sums


class Lagged(NamedTuple):
    """One kind of pair, by lag: its correlation (NaN without pairs), and how many pairs there are."""

    correlation: np.ndarray
    pairs: np.ndarray

    def fades_at(self, first: int) -> int | None:
        """The first lag from `first` on at which the correlation has died out, or None if it lasts through all lags.

        There it and the next lag's sum to under one standard error, 1/√pairs. Summing two keeps a single low lag from
        ending the search. Lags with up to a tenth of the fullest positive lag's pairs are too noisy, and are skipped.
        """
        too_few_pairs = self.pairs[1:].max(initial=0) / 10
        lags = first + np.flatnonzero(self.pairs[first:] > too_few_pairs)
        standard_errors = self.pairs[lags[:-1]] ** -0.5
        faded = self.correlation[lags[:-1]] + self.correlation[lags[1:]] < standard_errors
        return int(lags[faded.argmax()]) if faded.any() else None

    def tapered(self, whole: int) -> np.ndarray:
        """The correlation in full up to the lag `whole`, then tapered to zero at twice that. Never negative or NaN."""
        lags = np.arange(len(self.pairs))
        return np.fmax(self.correlation, 0.0) * np.clip(2 - lags / max(whole, 0.5), 0, 1)


@dataclass(frozen=True, eq=False)
class Correlation:
    """R − I, as a sum of convolutions along lines."""

    step: float
    """The time between lags."""
    within: Lagged
    between: Lagged | None
    """Between clusters, in a panel."""
    layers: tuple[tuple[Line, np.ndarray], ...]
    """Each line, and the correlation by lag that it is convolved with."""
    cells_in_a_step: int = 1  # Above 1 if uneven times have bins that are finer than `step`.

    @cached_property
    def _spectra(self) -> list[np.ndarray]:
        """Each layer's Fourier transform, with its correlation mirrored to the negative lags."""
        return [2 * fft.rfft(by_lag, line.fft_size).real - by_lag[0] for line, by_lag in self.layers]

    def excess(self, v: np.ndarray) -> np.ndarray:
        """(R − I)v, for a vector or for each row of a matrix."""
        result = np.zeros(v.shape)
        for (line, by_lag), spectrum in zip(self.layers, self._spectra, strict=True):
            convolved = line.from_spectrum(line.spectrum(v) * spectrum)
            result += convolved[..., line.cells] - by_lag[0] * v  # Less each row's pairing with itself.
        return result

    def added_variance(self, rows: np.ndarray, loadings: np.ndarray) -> float:
        """What dependence adds to the variance of the sum of these `rows`' signs times their `loadings`."""
        v = np.zeros(len(self.layers[0][0].cells))
        v[rows] = loadings
        return max(float(v @ self.excess(v)), 0.0)

    @property
    def last_lag(self) -> int:
        """The last lag with any correlation, in steps."""
        return max(int(np.flatnonzero(by_lag).max(initial=0)) for _, by_lag in self.layers) // self.cells_in_a_step


def time_step(time: np.ndarray, groups: np.ndarray) -> float:
    """The median gap between a cluster's distinct times, or else between all distinct times."""
    order = np.lexsort([time, groups])
    gaps = np.diff(time[order])[np.diff(groups[order]) == 0]
    gaps = gaps[gaps > 0] if (gaps > 0).any() else np.diff(np.unique(time))
    finest = float(time.max()) * 2.0**-50  # A finer step would overflow the bins' numbers.
    return max(float(np.quantile(gaps, 0.5, method="lower")), finest)


def spans(bins: np.ndarray, groups: np.ndarray) -> tuple[int, int]:
    """In bins: the longest span of a group, and the sum of all groups' spans with gaps capped at the fifth longest."""
    order = np.lexsort([bins, groups])
    gaps = np.diff(bins[order]) * (np.diff(groups[order]) == 0)
    # The cap keeps a few long breaks from counting as observed time.
    fifth_longest = np.sort(gaps[gaps > 0])[-5:].min(initial=gaps.max())
    longest = int(np.bincount(groups[order][1:], gaps).max())  # A gap counts for its later row's group.
    return longest, int(np.minimum(gaps, fifth_longest).sum())


def _lagged(lines: Sequence[Line], signs: np.ndarray) -> list[Lagged]:
    """The mean product of `signs` (draw × row) by lag: within clusters, then between them given two lines."""
    sums = [np.mean([line.pair_sums(draw) for draw in signs], axis=0) for line in lines]
    pairs = [line.pair_sums(np.ones(signs.shape[1])).round() for line in lines]
    if len(lines) == 2:  # The line for all rows counts a cluster's own pairs too.
        sums[1] = sums[1] - sums[0]
        pairs[1] = pairs[1] - pairs[0]
    return [Lagged(total / np.where(count > 0, count, np.nan), count) for total, count in zip(sums, pairs, strict=True)]


def _lags_kept_whole(kind: Lagged, bins: np.ndarray, groups: np.ndarray, first: int) -> tuple[int, int]:
    """The lag, at least `first`, at which the taper of this `kind`'s correlation begins, and where it ends."""
    longest, observed = spans(bins, groups)
    faded = kind.fades_at(first)
    # Beyond a third of the time that was observed, too few independent pairs are left.
    whole = max(min(observed // 3, longest, longest if faded is None else faded), first)
    return whole, min(2 * whole, longest)


def estimate(structure: Structure, psi: np.ndarray, least_lags: int = FIRST_LAGS) -> Correlation:
    """R without a model, from `psi`, the standardised signs as draw × row. Lags grow until the correlation fades."""
    rows = psi.shape[1]
    one_group = np.zeros(rows, dtype=np.int64)
    groups = one_group if structure.cluster is None else structure.cluster
    if structure.time is None:
        line = Line(groups, 0)  # One cell for each cluster, and lag 0 alone.
        (within,) = _lagged([line], psi)
        return Correlation(step=np.nan, within=within, between=None, layers=((line, within.tapered(0)),))

    is_panel = structure.cluster is not None
    groupings = [groups, one_group] if is_panel else [groups]
    step = time_step(structure.time, groups)
    lags = least_lags
    while True:
        bins = np.rint(structure.time / step).astype(np.int64)
        lags = min(lags, int(bins.max()))  # No pair is farther apart, as times start at 0.
        lines = [Line.of(bins, grouping, lags) for grouping in groupings]
        if max(line.size for line in lines) > CELLS_FOR_A_ROW * rows + SPARE_CELLS and lags > 1:
            step *= 2
            lags //= 2
            continue
        kinds = _lagged(lines, psi)
        # A series' lag 0 may have no pairs, so its search starts at 1. Different clusters do share times.
        tapers = [_lags_kept_whole(kinds[0], bins, groups, first=1)]
        if is_panel:
            tapers.append(_lags_kept_whole(kinds[1], bins, one_group, first=0))
        if all(lags >= needed for _, needed in tapers):
            break
        lags *= 4

    tapered = [kind.tapered(whole) for kind, (whole, _) in zip(kinds, tapers, strict=True)]
    if is_panel:  # The line for all rows counts a cluster's own pairs too.
        tapered[0] = tapered[0] - tapered[1]
    layers = tuple(zip(lines, tapered, strict=True))
    return Correlation(step=step, within=kinds[0], between=kinds[1] if is_panel else None, layers=layers)
