"""The bundles of arrays that kernels take."""

import math
from typing import NamedTuple

import numpy as np

from pymc_staq.kernels.simd import LANES

CHUNK = 2048
"""The Gram matrix is summed over this many rows at a time, so that they stay in the processor's cache."""

LARGEST_COLLAPSED = 64
"""A larger part skips the collapsed move, whose cost is cubic in the part's size."""


class Block(NamedTuple):
    """One term's place in a `Layout`. `Layout.blocks` has a row of these numbers for each term."""

    raw_lo: int
    raw_hi: int
    lo: int
    hi: int
    slot_lo: int
    slot_hi: int
    map_at: int
    """Where its (raw × whitened) map starts in `Layout.maps`, or −1 for the identity."""
    diagonal: int
    """Whether each row has at most one non-zero, so that its raw Gram matrix is diagonal."""


class Layout(NamedTuple):
    """The design X = R·T, with R sparse and T block diagonal.

    Row i of R is the sum over slots s of the four `values[s, i]`, placed from column `starts[s, i]` on.
    """

    starts: np.ndarray
    values: np.ndarray
    order: np.ndarray
    """For each pair of slots: each chunk's rows, sorted by their two starts. A run's last has `CHUNK` added."""
    blocks: np.ndarray
    maps: np.ndarray
    parts: np.ndarray
    """For each part: its first coefficient, its end, and its block."""
    coupled: np.ndarray
    """The coefficients that the joint draw factorises: all but the lone ones, with those of `slopes` last."""
    slopes: np.ndarray
    """The parts that have a single coefficient."""
    rivals: np.ndarray
    """Pairs of slopes whose columns are strongly correlated."""
    trades: np.ndarray
    """For each pair, the changes in its two coefficients that change the fit least, by one in root mean square."""
    lone_lo: int
    lone_hi: int
    """A run of coefficients whose Gram matrix is diagonal (random intercepts), perhaps empty."""


class Priors(NamedTuple):
    """NBPSS constants for each part, then the normal prior of each always-in coefficient (zero elsewhere)."""

    a: np.ndarray
    b: np.ndarray
    r: np.ndarray
    a0: np.ndarray
    b0: np.ndarray
    selected: np.ndarray
    mean: np.ndarray
    """Non-zero for intercepts only. Kernels take β and the response less this, so a large level costs no digits."""
    precision: np.ndarray


class Rows(NamedTuple):
    """The likelihood: the response less any offset, each row's power κu, the level, and δ²'s gamma prior."""

    y: np.ndarray
    power: np.ndarray
    tau: float
    shape: float
    rate: float


class State(NamedTuple):
    """One point of the chain. `delta2` has length one."""

    beta: np.ndarray
    zeta2: np.ndarray
    gamma: np.ndarray
    psi2: np.ndarray
    omega: np.ndarray
    w: np.ndarray
    delta2: np.ndarray


class Work(NamedTuple):
    """One chain's scratch memory. Nothing in it is carried from one call to the next."""

    residual: np.ndarray
    by_row: np.ndarray
    weighted: np.ndarray
    theta: np.ndarray
    raw_gram: np.ndarray
    half: np.ndarray
    gram: np.ndarray
    h: np.ndarray
    factor: np.ndarray
    border: np.ndarray
    corner: np.ndarray
    vectors: np.ndarray
    tridiagonal: np.ndarray


def aligned(shape: tuple[int, ...]) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector of four straddles two."""
    size = math.prod(shape)
    memory = np.zeros(size + 8)
    return memory[-memory.ctypes.data % 64 // 8 :][:size].reshape(shape)


def allocate(layout: Layout) -> Work:
    """Make scratch memory for `layout`. Pages that a sweep never touches are never resident."""
    n, raw, p = layout.starts.shape[1], layout.blocks[-1, 1] + LANES, layout.blocks[-1, 3]
    side = max(len(layout.coupled), LARGEST_COLLAPSED)
    return Work(
        residual=aligned((n,)),
        by_row=aligned((n,)),
        weighted=aligned((min(n, CHUNK), LANES)),
        theta=np.zeros(raw),
        raw_gram=np.zeros((raw, raw)),
        half=np.zeros((p, raw)),
        gram=np.zeros((p, p)),
        h=np.zeros(p),
        factor=np.zeros((side, raw + side)).reshape(-1),
        border=np.zeros((layout.lone_hi - layout.lone_lo + 1, len(layout.coupled))),
        corner=np.zeros((2, len(layout.slopes) + 1, len(layout.slopes))),
        vectors=np.zeros((6, p)),
        tridiagonal=np.zeros((7, LARGEST_COLLAPSED)),
    )
