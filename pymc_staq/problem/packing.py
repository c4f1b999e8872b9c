"""Packing terms into the arrays that the kernels read."""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_staq.kernels.records import CHUNK, Block, Layout, aligned
from pymc_staq.kernels.simd import LANES
from pymc_staq.terms.base import Term

STRONG_CORRELATION = 0.7
"""From here on, either of two columns explains half of the other's variance."""


def _slots(basis: sparse.csr_array) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Cover each row's non-zeros, left to right, with windows of four columns.

    Yields the rows that still had any, their windows' first columns, and the windows' values.
    """
    basis.sort_indices()
    cursor, end = basis.indptr[:-1].copy(), basis.indptr[1:]
    while len(rows := np.flatnonzero(cursor < end)):
        starts, values = basis.indices[cursor[rows]], np.zeros((len(rows), LANES))
        for _ in range(LANES):
            at = np.minimum(cursor[rows], len(basis.indices) - 1)
            lane = basis.indices[at] - starts
            taken = np.flatnonzero((cursor[rows] < end[rows]) & (lane < LANES))
            values[taken, lane[taken]] = basis.data[at[taken]]
            cursor[rows[taken]] += 1
        yield rows, starts, values


def _pair_orders(starts: list[np.ndarray]) -> np.ndarray:
    """See `Layout.order`. Each row's chunk, two starts and place in the chunk are sorted as one integer."""
    chunk, place = np.divmod(np.arange(len(starts[0])), CHUNK)
    width = int(max(own.max() for own in starts)) + 1
    pairs = [(left, right) for s, left in enumerate(starts) for right in starts[: s + 1]]
    order = np.empty((len(pairs), len(place)), dtype=np.uint16)
    for out, (left, right) in zip(order, pairs, strict=True):
        keys = np.sort(((chunk * width + left) * width + right) * CHUNK + place)
        out[:] = keys % CHUNK + CHUNK * (np.diff(keys // CHUNK, append=-1) != 0)
    return order


def _rivals(columns: dict[int, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Pair each slope with the one it is most correlated with, if strongly. Any fixed choice would be valid."""
    parts = [j for j, column in columns.items() if column.std() > 0]
    trades = {}
    if len(parts) > 1:
        correlation = np.corrcoef([columns[j] for j in parts]) - np.eye(len(parts))
        for own, other in enumerate(np.abs(correlation).argmax(axis=1)):
            (j, k), rho = sorted([parts[own], parts[other]]), correlation[own, other]
            if abs(rho) > STRONG_CORRELATION:
                size = np.sqrt(2 * max(1 - abs(rho), 1e-4))
                trades[j, k] = 1 / (size * columns[j].std()), -np.sign(rho) / (size * columns[k].std())
    return np.array(list(trades), dtype=np.int64).reshape(-1, 2), np.array(list(trades.values())).reshape(-1, 2)


def pack(terms: Iterable[tuple[Term, pd.DataFrame]]) -> Layout:
    """Lay out terms, each evaluated on its table. Terms on disjoint rows (``by`` a factor) share a slot."""
    starts: list[np.ndarray] = []
    values: list[np.ndarray] = []
    blocks: list[Block] = []
    maps: list[np.ndarray] = []
    parts: list[tuple[int, int, int]] = []
    slopes: dict[int, np.ndarray] = {}
    raw_lo = lo = 0
    occupied = None
    for term, frame in terms:
        basis, used = term.basis(term.read(frame)), []
        for rows, own_starts, own_values in _slots(basis):
            if occupied is None or occupied[rows].any():
                occupied = np.zeros(len(frame), dtype=bool)
                starts.append(np.zeros(len(frame), dtype=np.uint32))
                values.append(np.zeros((len(frame), LANES)))
            occupied[rows], starts[-1][rows], values[-1][rows] = True, raw_lo + own_starts, own_values
            used.append(len(starts) - 1)
        first = lo
        for part in term.parts:
            if part.size == 1 and term.transform is not None:
                slopes[len(parts)] = basis[:: len(frame) // 5000 + 1] @ term.transform[:, first - lo]
            parts.append((first, first + part.size, len(blocks)))
            first += part.size
        map_at = -1 if term.transform is None else sum(map(len, maps))
        if term.transform is not None:
            maps.append(term.transform.ravel())
        raw_hi, hi, diagonal = raw_lo + basis.shape[1], lo + term.size, np.diff(basis.indptr).max() <= 1
        blocks.append(Block(raw_lo, raw_hi, lo, hi, used[0], used[-1] + 1, map_at, int(diagonal)))
        raw_lo, lo = raw_hi, hi

    candidates = [(block.lo, block.hi) for block in blocks if block.map_at < 0 and block.diagonal]
    lone_lo, lone_hi = max(candidates, key=lambda run: run[1] - run[0], default=(0, 0))
    singles, (rivals, trades) = [parts[j][0] for j in slopes], _rivals(slopes)
    # Moved slot by slot, so that the largest array is never held twice.
    stacked = aligned((len(values), *values[0].shape))
    for slot in reversed(range(len(values))):
        stacked[slot] = values.pop()
    return Layout(
        starts=np.stack(starts),
        values=stacked,
        order=_pair_orders(starts),
        blocks=np.array(blocks, dtype=np.int64),
        maps=np.concatenate(maps),
        parts=np.array(parts, dtype=np.int64).reshape(-1, 3),
        coupled=np.r_[np.setdiff1d(np.r_[0:lone_lo, lone_hi:lo], singles), singles].astype(np.uint32),
        slopes=np.array(list(slopes), dtype=np.int64),
        rivals=rivals,
        trades=trades,
        lone_lo=lone_lo,
        lone_hi=lone_hi,
    )
