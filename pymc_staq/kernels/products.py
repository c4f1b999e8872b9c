"""Xβ, by way of the sparse raw basis."""

import numpy as np

from pymc_staq.kernels.blas import TRANSPOSED, dgemv
from pymc_staq.kernels.compiler import kernel
from pymc_staq.kernels.records import Block, Layout, Work
from pymc_staq.kernels.simd import LANES, fma, load, multiply, splat, total


@kernel
def block_at(layout: Layout, index: int) -> Block:
    row = layout.blocks[index]
    return Block(row[0], row[1], row[2], row[3], row[4], row[5], row[6], row[7])


@kernel
def to_raw(layout: Layout, block: Block, beta: np.ndarray, lo: int, hi: int, theta: np.ndarray) -> None:
    """Write the block's raw coefficients, as given by its whitened coefficients from `lo` to `hi` alone."""
    if block.map_at < 0:
        for k in range(lo, hi):
            theta[block.raw_lo + k - block.lo] = beta[k]
    else:
        columns, raw = layout.maps[block.map_at + lo - block.lo :], block.raw_hi - block.raw_lo
        out = theta[block.raw_lo :]
        dgemv((TRANSPOSED, hi - lo, raw, 1.0, columns, block.hi - block.lo, beta[lo:], 1, 0.0, out, 1))


@kernel
def raw_product(layout: Layout, slot_lo: int, slot_hi: int, theta: np.ndarray, out: np.ndarray) -> None:
    """out = Rθ over a range of slots."""
    n, starts, values = len(out), layout.starts, layout.values
    if slot_hi - slot_lo == 1:
        own = starts[slot_lo]
        for i in range(n):
            out[i] = total(multiply(load(values, (slot_lo * n + i) * LANES), load(theta, own[i])))
        return
    for i in range(n):
        lanes = splat(0.0)
        for s in range(np.uint64(slot_lo), np.uint64(slot_hi)):
            lanes = fma(load(values, (np.int64(s) * n + i) * LANES), load(theta, starts[s, i]), lanes)
        out[i] = total(lanes)


@kernel
def residuals(layout: Layout, y: np.ndarray, beta: np.ndarray, work: Work) -> None:
    """work.residual = y − Xβ."""
    for index in range(len(layout.blocks)):
        block = block_at(layout, index)
        to_raw(layout, block, beta, block.lo, block.hi, work.theta)
    residual = work.residual
    raw_product(layout, layout.blocks[0, 4], len(layout.starts), work.theta, residual)
    for i in range(len(y)):
        residual[i] = y[i] - residual[i]
