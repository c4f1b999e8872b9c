"""Xβ, by way of the sparse raw basis."""

import numpy as np

from pymc_staq.kernels.blas import TRANSPOSED, dgemv
from pymc_staq.kernels.compiler import kernel
from pymc_staq.kernels.records import Block, Layout, Work
from pymc_staq.kernels.simd import LANES, add, load, multiply, store, total, totals


@kernel
def block_at(layout: Layout, index: int) -> Block:
    row = layout.blocks[index]
    return Block(row[0], row[1], row[2], row[3], row[4], row[5], row[6], row[7])


@kernel
def add_effect(
    layout: Layout, index: int, beta: np.ndarray, lo: int, hi: int, factor: float, theta: np.ndarray, out: np.ndarray
) -> None:
    """out += factor · X[:, lo:hi] β[lo:hi], for columns within one block. `theta` is scratch."""
    block, n = block_at(layout, index), len(out)
    # A slot may be shared with other blocks, and a window may reach into the next one.
    for k in range(len(theta)):
        theta[k] = 0.0
    if block.map_at < 0:
        for k in range(lo, hi):
            theta[block.raw_lo + k - block.lo] = factor * beta[k]
    else:
        columns, raw = layout.maps[block.map_at + lo - block.lo :], block.raw_hi - block.raw_lo
        own = theta[block.raw_lo :]
        dgemv((TRANSPOSED, hi - lo, raw, factor, columns, block.hi - block.lo, beta[lo:], 1, 0.0, own, 1))
    for s in range(block.slot_lo, block.slot_hi):
        values, starts = layout.values[s], layout.starts[s]
        for group in range(n // LANES):
            i = group * LANES
            a = multiply(load(values, i * LANES), load(theta, starts[i]))
            b = multiply(load(values, (i + 1) * LANES), load(theta, starts[i + 1]))
            c = multiply(load(values, (i + 2) * LANES), load(theta, starts[i + 2]))
            d = multiply(load(values, (i + 3) * LANES), load(theta, starts[i + 3]))
            store(out, i, add(totals(a, b, c, d), load(out, i)))
        for i in range(n - n % LANES, n):
            out[i] += total(multiply(load(values, i * LANES), load(theta, starts[i])))


@kernel
def residuals(layout: Layout, y: np.ndarray, beta: np.ndarray, work: Work) -> None:
    """work.residual = y − Xβ."""
    residual = work.residual
    for i in range(len(y)):
        residual[i] = y[i]
    for index in range(len(layout.blocks)):
        block = block_at(layout, index)
        add_effect(layout, index, beta, block.lo, block.hi, -1.0, work.theta, residual)
