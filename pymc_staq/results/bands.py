"""The arithmetic of bands on many rows: a sparse basis times the draws, and two quantiles of each row."""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import sparse

TILE = 256
"""The draws in one tile. A few hundred coefficients' worth stay in the processor's cache while the rows pass."""


def _product(pointers: np.ndarray, indices: np.ndarray, values: np.ndarray, tiles: np.ndarray, out: np.ndarray) -> None:
    for tile in range(len(tiles)):
        draws = tiles[tile]
        for row in range(len(out)):
            total = out[row, tile * TILE : (tile + 1) * TILE]
            total[:] = 0.0
            at, end = pointers[row], pointers[row + 1]
            while at + 4 <= end:
                a, b, c, d = values[at], values[at + 1], values[at + 2], values[at + 3]
                p, q = draws[indices[at]], draws[indices[at + 1]]
                r, s = draws[indices[at + 2]], draws[indices[at + 3]]
                for i in range(len(total)):
                    total[i] += (a * p[i] + b * q[i]) + (c * r[i] + d * s[i])
                at += 4
            for rest in range(at, end):
                a, p = values[rest], draws[indices[rest]]
                for i in range(len(total)):
                    total[i] += a * p[i]


@cache
def _compiled() -> Callable[..., None]:
    from numba import njit

    try:
        return njit(nogil=True, cache=True)(_product)
    except RuntimeError:  # No folder for the cache is writable.
        return njit(nogil=True)(_product)


def multiplier(coefficients: np.ndarray, *, compiled: bool) -> Callable[[sparse.csr_array, np.ndarray], None]:
    """A function that writes ``basis @ coefficients`` to an array. Compiling it pays only on many rows."""
    if not compiled:
        contiguous = np.ascontiguousarray(coefficients)
        return lambda basis, out: np.copyto(out, basis @ contiguous)
    padded = np.pad(coefficients, [(0, 0), (0, -coefficients.shape[1] % TILE)])
    tiles, product = np.ascontiguousarray(padded.reshape(len(padded), -1, TILE).swapaxes(0, 1)), _compiled()
    return lambda basis, out: product(
        basis.indptr.astype(np.int64), basis.indices.astype(np.int64), basis.data, tiles, out
    )


def interval(draws: np.ndarray, prob: float) -> tuple[np.ndarray, np.ndarray]:
    """The equal-tailed interval of each row, as `np.quantile` gives it. `draws` is partly sorted, in place."""
    last = draws.shape[1] - 1
    index, share = divmod((1 - prob) / 2 * last, 1)
    kept = int(index) + 2
    if 2 * kept > last:
        draws.sort(axis=1)
    else:
        # Each call takes one rank, since NumPy vectorises only those.
        draws.partition(kept - 1, axis=1)
        draws[:, kept:].partition(-kept, axis=1)
    inner = min(kept - 1, last)
    low, high = draws[:, : kept - 1].max(axis=1), draws[:, 1 - kept :].min(axis=1)
    return low + share * (draws[:, inner] - low), high + share * (draws[:, last - inner] - high)
