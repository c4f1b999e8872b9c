"""Equal-tailed intervals of draws: the arithmetic of credible bands.

`interval` takes the draws themselves. `sifter` gives the same for a sparse basis times the coefficients' draws, when
that product has too many rows to be worth storing.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import sparse

from pymc_staq.jit.compiler import allocating_kernel
from pymc_staq.jit.simd import LANES, fma, load, splat, store
from pymc_staq.kernels.records import aligned

TILE = 8 * LANES
"""The draws in one tile, which stays in the processor's nearest caches while the rows pass. `_sift` holds their sums in
eight vectors."""

STRIDE = 17
"""`sifter` takes one draw in this many as a sample, which says roughly where a row's tails begin."""

_MARGIN = 2.5
"""How many standard deviations of a count to allow for, so that few rows have to be done again in full."""


def _lower_end_position(count: int, prob: float) -> tuple[int, float]:
    """Return where the lower end lies among `count` sorted draws: a rank from 0, and a share of the way to the next."""
    rank, share = divmod((1 - prob) / 2 * (count - 1), 1)
    return int(rank), share


def _interpolated_ends(draws: np.ndarray, rank: int, share: float) -> np.ndarray:
    """Return each row's values `share` of the way past `rank`, as (from below, from above) × row. Reorders `draws`."""
    # Each partition takes one rank, since NumPy vectorises only those.
    draws.partition(rank + 1, axis=1)
    lower = draws[:, : rank + 1].max(axis=1)
    lower += share * (draws[:, rank + 1] - lower)
    draws.partition(-rank - 2, axis=1)
    upper = draws[:, -rank - 1 :].min(axis=1)
    return np.array([lower, upper + share * (draws[:, -rank - 2] - upper)])


def interval(draws: np.ndarray, prob: float) -> np.ndarray:
    """Return the two ends of each row's equal-tailed interval, as `np.quantile` gives them up to rounding.

    `draws` is row × draw, and each row is reordered in place. An interval holds the probability `prob`. The result is
    (lower, upper) × row.
    """
    count = draws.shape[1]
    if count == 1:
        return np.array([draws[:, 0], draws[:, 0]])
    rank, share = _lower_end_position(count, prob)
    return _interpolated_ends(draws, rank, share)


@allocating_kernel
def _sift(
    pointers: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    tiles: np.ndarray,
    count: int,
    middle: np.ndarray,
    half_width: np.ndarray,
    out: np.ndarray,
) -> np.ndarray:
    """Fill each row of `out` with its draws further than `half_width` from `middle`, and pad it with `middle`.

    `pointers`, `indices` and `values` are the basis, as compressed sparse rows. `tiles` holds the coefficients' draws,
    from `_as_tiles`, and `count` is their number without the last tile's padding. The result says how many of the kept
    draws lie (below, above) × row. Both are zero if `out` ran out of room.
    """
    draws = np.empty(TILE)
    kept = np.zeros(len(out), np.uint64)
    room = np.uint64(out.shape[1] - TILE)  # Short of this, a whole tile still fits.
    for tile in range(len(tiles)):
        for row in range(len(out)):
            # Separate variables stay in registers, which an array would not.
            sum0 = sum1 = sum2 = sum3 = sum4 = sum5 = sum6 = sum7 = splat(0.0)
            for entry in range(pointers[row], pointers[row + 1]):
                value = splat(values[entry])
                # The flat position of tiles[tile, indices[entry], 0].
                offset = (tile * tiles.shape[1] + indices[entry]) * TILE
                sum0 = fma(value, load(tiles, offset), sum0)
                sum1 = fma(value, load(tiles, offset + LANES), sum1)
                sum2 = fma(value, load(tiles, offset + 2 * LANES), sum2)
                sum3 = fma(value, load(tiles, offset + 3 * LANES), sum3)
                sum4 = fma(value, load(tiles, offset + 4 * LANES), sum4)
                sum5 = fma(value, load(tiles, offset + 5 * LANES), sum5)
                sum6 = fma(value, load(tiles, offset + 6 * LANES), sum6)
                sum7 = fma(value, load(tiles, offset + 7 * LANES), sum7)
            store(draws, 0, sum0)
            store(draws, LANES, sum1)
            store(draws, 2 * LANES, sum2)
            store(draws, 3 * LANES, sum3)
            store(draws, 4 * LANES, sum4)
            store(draws, 5 * LANES, sum5)
            store(draws, 6 * LANES, sum6)
            store(draws, 7 * LANES, sum7)

            place = kept[row]
            row_middle = middle[row]
            row_half_width = half_width[row]
            if place < room:
                # Every draw is written, and the next overwrites it unless it is kept. A branch would be mispredicted.
                for i in range(min(TILE, count - tile * TILE)):
                    draw = draws[i]
                    out[row, place] = draw
                    place += np.uint64(abs(draw - row_middle) > row_half_width)
                kept[row] = place

    tail_sizes = np.zeros((2, len(out)), np.int64)
    for row in range(len(out)):
        if kept[row] < room:
            for i in range(kept[row]):
                tail_sizes[0, row] += out[row, i] < middle[row]
                tail_sizes[1, row] += out[row, i] > middle[row]
        for i in range(kept[row], out.shape[1]):
            out[row, i] = middle[row]
    return tail_sizes


def _as_tiles(coefficients: np.ndarray) -> np.ndarray:
    """Rearrange coefficients × draws as tiles × coefficients × `TILE`, with zeros to fill the last tile."""
    size, count = coefficients.shape
    tile_count = math.ceil(count / TILE)
    padded = np.pad(coefficients, [(0, 0), (0, tile_count * TILE - count)])
    tiles = aligned((tile_count, size, TILE))
    tiles[:] = padded.reshape(size, tile_count, TILE).swapaxes(0, 1)
    return tiles


def sifter(coefficients: np.ndarray, prob: float) -> Callable[[sparse.csr_array], np.ndarray]:
    """Return a function from a basis to ``interval(basis @ coefficients, prob)``, for many rows.

    It never stores the product. A sample of the draws places two cuts, only the draws beyond them are kept, and a
    row whose cuts prove wrong is done in full. So the result is exact.
    """
    count = coefficients.shape[1]
    rank, share = _lower_end_position(count, prob)
    needed_in_tail = rank + 2  # An end lies between the ranks `rank` and `rank + 1`, counted from 0.

    # The cuts' rank in the sample, and the room for the draws beyond them. Both counts are about Poisson.
    expected_in_sample = needed_in_tail / STRIDE
    cut = int(expected_in_sample + _MARGIN * np.sqrt(expected_in_sample)) + 1
    beyond_cuts = 2 * (cut + 1)
    room = int(STRIDE * (beyond_cuts + _MARGIN * np.sqrt(beyond_cuts))) + TILE
    if room > count:
        return lambda basis: interval(basis @ coefficients, prob)

    sample = np.ascontiguousarray(coefficients[:, ::STRIDE])
    tiles = _as_tiles(coefficients)

    def sifted_interval(basis: sparse.csr_array) -> np.ndarray:
        sampled_draws = basis @ sample
        sampled_draws.sort(axis=1)
        low_cut = sampled_draws[:, cut]
        high_cut = sampled_draws[:, -cut - 1]
        tails = np.empty((len(sampled_draws), room))
        tail_sizes = _sift(
            pointers=basis.indptr.astype(np.uint32),
            indices=basis.indices.astype(np.uint32),
            values=basis.data,
            tiles=tiles,
            count=count,
            middle=(low_cut + high_cut) / 2,
            half_width=(high_cut - low_cut) / 2,
            out=tails,
        )
        ends = _interpolated_ends(tails, rank, share)
        wrongly_cut = np.flatnonzero(tail_sizes.min(axis=0) < needed_in_tail)
        if len(wrongly_cut):
            ends[:, wrongly_cut] = interval(basis[wrongly_cut] @ coefficients, prob)
        return ends

    return sifted_interval
