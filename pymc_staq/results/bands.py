"""The arithmetic of bands: a sparse basis times the draws, and two quantiles of each row.

On many rows both have compiled loops. They change the time, and no value beyond rounding.
"""

import threading
from collections.abc import Callable
from functools import cache

import numpy as np
from numba import njit
from scipy import sparse

from pymc_staq.kernels.records import aligned
from pymc_staq.kernels.simd import fma, load, splat, store

TILE = 32
"""The draws in one tile. All coefficients' stay in the processor's nearest caches while the rows pass."""
STRIDE = 17
"""Every so many draws of a row say roughly where its tails begin."""


def _product(pointers: np.ndarray, indices: np.ndarray, values: np.ndarray, tiles: np.ndarray, out: np.ndarray) -> None:
    """A row's sums for one tile stay in eight registers. `out` is a whole number of tiles wide."""
    for tile in range(len(tiles)):
        for row in range(len(out)):
            a = b = c = d = e = f = g = h = splat(0.0)
            for entry in range(pointers[row], pointers[row + 1]):
                value, at = splat(values[entry]), (tile * tiles.shape[1] + indices[entry]) * TILE
                a, b = fma(value, load(tiles, at), a), fma(value, load(tiles, at + 4), b)
                c, d = fma(value, load(tiles, at + 8), c), fma(value, load(tiles, at + 12), d)
                e, f = fma(value, load(tiles, at + 16), e), fma(value, load(tiles, at + 20), f)
                g, h = fma(value, load(tiles, at + 24), g), fma(value, load(tiles, at + 28), h)
            at = row * out.shape[1] + tile * TILE
            for lanes in (a, b, c, d, e, f, g, h):
                store(out, at, lanes)
                at += 4


def _gather(draws: np.ndarray, low: np.ndarray, high: np.ndarray, out: np.ndarray, counts: np.ndarray) -> None:
    """Count each row's draws under `low` and over `high`, and put them at the two ends of `out`, as far as they fit."""
    under, over, room = np.empty(draws.shape[1] + 1), np.empty(draws.shape[1] + 1), out.shape[1] // 2
    for row in range(len(draws)):
        floor, ceiling, below, above = low[row], high[row], np.uint64(0), np.uint64(0)
        # Branches here would be mispredicted.
        for i in range(draws.shape[1]):
            under[below] = over[above] = value = draws[row, i]
            below += np.uint64(value < floor)
            above += np.uint64(value > ceiling)
        counts[0, row], counts[1, row] = below, above
        for i in range(room):
            out[row, i] = under[i] if i < below else floor
            out[row, room + i] = over[i] if i < above else ceiling


@cache
def _compiled(function: Callable[..., None]) -> Callable[..., None]:
    try:
        return njit(nogil=True, cache=True)(function)
    except RuntimeError:  # No folder for the cache is writable.
        return njit(nogil=True)(function)


def multiplier(coefficients: np.ndarray, *, compiled: bool) -> Callable[[sparse.csr_array], np.ndarray]:
    """A function from a basis to ``basis @ coefficients``. A thread's next call may overwrite the result."""
    if not compiled:
        contiguous = np.ascontiguousarray(coefficients)
        return lambda basis: basis @ contiguous
    size, count = coefficients.shape
    tiles, product = aligned((-(-count // TILE), size, TILE)), _compiled(_product)
    tiles[:] = np.pad(coefficients, [(0, 0), (0, -count % TILE)]).reshape(size, -1, TILE).swapaxes(0, 1)
    scratch = threading.local()

    def multiply(basis: sparse.csr_array) -> np.ndarray:
        # Fresh memory would cost a third as much again.
        if len(getattr(scratch, "out", ())) < basis.shape[0]:
            scratch.out = aligned((basis.shape[0], len(tiles) * TILE))
        out = scratch.out[: basis.shape[0]]
        product(basis.indptr.astype(np.uint32), basis.indices.astype(np.uint32), basis.data, tiles, out)
        return out[:, :count]

    return multiply


def _between(low: np.ndarray, high: np.ndarray, rank: int, share: float) -> np.ndarray:
    """Each row's value `share` of the way past `rank`, from the bottom of `low` and from the top of `high`."""
    # Each call takes one rank, since NumPy vectorises only those.
    low.partition(rank + 1, axis=1)
    lower = low[:, : rank + 1].max(axis=1)
    lower += share * (low[:, rank + 1] - lower)
    high.partition(-rank - 2, axis=1)
    upper = high[:, -rank - 1 :].min(axis=1)
    return np.array([lower, upper + share * (high[:, -rank - 2] - upper)])


def interval(draws: np.ndarray, prob: float, *, compiled: bool = False) -> np.ndarray:
    """The two ends of each row's equal-tailed interval, as `np.quantile` gives them. `draws` may be reordered."""
    if draws.shape[1] == 1:
        return np.array([draws[:, 0]] * 2)
    whole, share = divmod((1 - prob) / 2 * (draws.shape[1] - 1), 1)
    rank = int(whole)
    expected = (rank + 2) / STRIDE
    cut = int(expected + 2.5 * np.sqrt(expected)) + 1
    room = int(STRIDE * (cut + 1 + 3 * np.sqrt(cut + 1)))
    if not compiled or 2 * room > draws.shape[1]:
        return _between(draws, draws, rank, share)
    sample = np.sort(draws[:, ::STRIDE], axis=1)
    outer, counts = np.empty((len(draws), 2 * room)), np.empty((2, len(draws)), dtype=np.int64)
    _compiled(_gather)(draws, sample[:, cut].copy(), sample[:, -cut - 1].copy(), outer, counts)
    ends = _between(outer[:, :room], outer[:, room:], rank, share)
    misled = ((counts < rank + 2) | (counts > room)).any(axis=0)
    ends[:, misled] = interval(draws[misled], prob)
    return ends
