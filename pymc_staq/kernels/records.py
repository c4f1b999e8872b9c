"""The bundles of arrays that kernels take.

A record's arrays must be C-contiguous. Their contents may change, but to replace an array, make a new record.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_staq.jit.handles import by_reference
from pymc_staq.jit.simd import LANES

CHUNK = 2048
"""The Gram matrix is summed over this many rows at a time, so that they stay in the processor's cache. It must be a
power of two, because `Layout.order` is read with a bit mask."""

DENSE_CHUNK = 256
"""The same for dense columns, of which a row may have hundreds."""

LARGEST_COLLAPSED = 64
"""A larger part skips the collapsed move, whose cost is cubic in the part's size."""

_CACHE_LINE_BYTES = 64

# The rows of `Work.tridiagonal`, with the symbols of collapse.py.
DIAGONAL = 0
"""The diagonal of S."""
OFF_DIAGONAL = 1
"""The off-diagonal of S."""
REFLECTION_SCALES = 2
"""The scales of the Householder reflections that make up Q."""
ROTATED_SCORE = 3
"""v."""
PIVOTS = 4
"""The diagonal of D."""
MULTIPLIERS = 5
"""The off-diagonal of L."""
SOLVED_SCORE = 6
"""s = L⁻¹v."""
_TRIDIAGONAL_ROWS = 7


class TermPlace(NamedTuple):
    """One term's place in a `Layout`. `Layout.blocks` has a row of these numbers for each term."""

    raw_lo: int
    raw_hi: int
    """The range of its columns in the raw basis R."""
    lo: int
    hi: int
    """The range of its whitened coefficients in β."""
    slot_lo: int
    slot_hi: int
    """The range of the slots of `Basis` that hold its non-zeros."""
    map_at: int
    """Where its (raw × whitened) map starts in `Layout.maps`, or −1 for the identity."""
    diagonal: int
    """Whether each row has at most one non-zero, so that its raw Gram matrix is diagonal."""
    dense_at: int
    """Its first column in `Basis.dense`, or −1 if it is in slots."""
    banded: int
    """Whether it is in the banded part. Of the Gram matrix between two such terms, only the band is not zero."""


@by_reference
class Basis(NamedTuple):
    """Some rows of the raw basis R.

    A slot gives every row one window of four adjacent columns, which is just what a cubic B-spline needs. Row i is the
    sum over slots s of the four `values[s, i]`, placed from column `starts[s, i]` on, and of `dense[i]`, placed at
    `Layout.dense_columns`.
    """

    starts: np.ndarray
    """Slots × rows."""
    values: np.ndarray
    """Slots × rows × 4."""
    dense: np.ndarray
    """Rows × dense columns."""


@by_reference
class Layout(NamedTuple):
    """The design X = R·T, with a mostly sparse raw basis R, and a block-diagonal T that whitens each term.

    The kernels' coefficients are β and then the sandwich correction's z. The likelihood uses X(β + Uz).
    """

    basis: Basis
    """R."""
    dense_columns: np.ndarray
    """The columns of R that `Basis.dense` holds."""
    order: np.ndarray
    """For each pair of slots: each chunk's rows, in runs whose two starts are equal. The last row of each run
    has `CHUNK` added. The pairs come as (0, 0), (1, 0), (1, 1), (2, 0), ..."""
    blocks: np.ndarray
    """A `TermPlace` for each term, as a row of integers."""
    maps: np.ndarray
    """The blocks of T, flattened, one after another."""
    parts: np.ndarray
    """For each part: its first coefficient, its end, and its term's row in `blocks`."""
    coupled: np.ndarray
    """The coefficients that may be factorised densely: all but the banded ones, with those of `slopes` last."""
    slopes: np.ndarray
    """The parts that have a single coefficient."""
    correlated_pairs: np.ndarray
    """Pairs of slopes whose columns are strongly correlated."""
    pair_directions: np.ndarray
    """For each pair, the changes in its two coefficients that change the fit least, by one in root mean square."""
    banded: np.ndarray
    """The coefficients of the banded part, which may be none, in the order in which their precision is a band. They are
    a field's regions, or else one group's intercept, slopes and curves after another's."""
    banded_raw: np.ndarray
    """Their columns of R."""
    banded_start: int
    """The first of them. A field's follow it in order."""
    group_size: int
    """How many of them belong to one group or region, which is the width of the band in their Gram matrix."""
    penalty: np.ndarray
    """The banded part's prior precision times ζ², as a band: row i holds the entries (i, i), (i + 1, i), ..."""
    constraint: np.ndarray
    """The banded part's coefficients are orthogonal to this, unless it is empty."""
    loadings: np.ndarray
    """The rows of U that are not zero. It is empty without a sandwich correction."""
    loaded_rows: np.ndarray
    """The coefficients that those rows belong to."""


@by_reference
class Priors(NamedTuple):
    """NBPSS constants for each part, then the normal prior of each always-in coefficient (zero elsewhere)."""

    a: np.ndarray
    b: np.ndarray
    """ψ² ~ InverseGamma(a, b)."""
    r: np.ndarray
    """The spike's scale, as a share of the slab's."""
    a0: np.ndarray
    b0: np.ndarray
    """ω ~ Beta(a0, b0)."""
    selected: np.ndarray
    """Whether the part is subject to selection. If not, its γ is always 1."""
    mean: np.ndarray
    """Kernels take β less this, and the response less X times this, so that a large level costs no digits."""
    precision: np.ndarray
    """For each coefficient. A part's coefficients have 1/ζ² instead."""


@by_reference
class Likelihood(NamedTuple):
    """The asymmetric Laplace likelihood of the active rows, and δ²'s gamma prior. Kernels call it `rows`."""

    y: np.ndarray
    """The response, less any offset."""
    power: np.ndarray
    """Each row's κu: the learning rate times the row's weight. It counts in δ²'s shape alone."""
    loss_weight: np.ndarray
    """Each row's κu / s, for the noise scale s. It multiplies the row's check loss."""
    tau: float
    """The quantile level."""
    shape: float
    rate: float
    """δ² ~ Gamma(shape, rate)."""
    linear_term: np.ndarray
    """The inactive rows lower the loss by this times the coefficients. The constant rest of their loss is in `rate`,
    and their power in `shape`."""


@by_reference
class SignedRows(NamedTuple):
    """Rows that are left out of the sweep on the assumption that their residuals keep their signs."""

    basis: Basis
    y: np.ndarray
    signed_weight: np.ndarray
    """The loss weight with the assumed sign, or zero for an active row."""


@by_reference
class InactiveRows(NamedTuple):
    """What it takes to find the inactive rows whose signs have flipped.

    A draw's distance is the largest |raw coefficient − `centre`| / `scale`. No row flips at a distance below its own.
    """

    centre: np.ndarray
    scale: np.ndarray
    flip_distance: np.ndarray
    """That of each of the `closest` rows, and then a bound for all the others."""
    closest: SignedRows
    """The rows of least flip distance, in order."""
    all_rows: SignedRows
    """All rows, or none if all are active."""


@by_reference
class State(NamedTuple):
    """One point of the chain."""

    beta: np.ndarray
    """β, and then the sandwich correction's z."""
    zeta2: np.ndarray
    gamma: np.ndarray
    psi2: np.ndarray
    omega: np.ndarray
    """These four have an entry for each part."""
    w: np.ndarray
    """An entry for each active row."""
    delta2: np.ndarray
    """It has length one, so that a kernel can change it."""


@by_reference
class Work(NamedTuple):
    """One chain's scratch memory. Kernels pass results on through it, but nothing is carried to the next sweep."""

    # Products with the design: products.py.
    residual: np.ndarray
    """y − X(β + Uz), for each row."""
    row_scratch: np.ndarray
    """A number for each row, within one kernel: a part's effect, uniform draws, or a chunk's weights."""
    chunk_scratch: np.ndarray
    """Four numbers for each row of a chunk: one slot's weighted values. The rejection step puts fitted values here."""
    corrected_beta: np.ndarray
    """β + Uz. Kernels read p from its length."""
    raw_vector: np.ndarray
    """A number for each column of R, and padding for the last window: the raw coefficients θ, or RᵀW(y − ξw)."""

    # The normal equations: gram.py.
    raw_gram: np.ndarray
    """RᵀWR."""
    half_whitened_gram: np.ndarray
    """TᵀRᵀWR."""
    gram: np.ndarray
    """G = XᵀWX in the lower triangle, with further rows and columns for z."""
    score: np.ndarray
    """h = XᵀW(y − ξw), with further entries for z. Products with the design overwrite it."""
    dense_products: np.ndarray
    """The dense columns' weighted products: a row for each column of R, for each dense one, and for the response."""
    dense_chunk: np.ndarray
    """A chunk of the dense columns, times √W."""

    # Which coefficients the joint draw holds: weak.py.
    is_weak: np.ndarray
    """For each coefficient, whether the prior alone decides it."""
    weak: np.ndarray
    """The coupled coefficients that are weak, and then unused room."""
    drawn: np.ndarray
    """The other coupled coefficients, in their order, and then unused room."""
    drawn_count: np.ndarray
    """How many those are. It has length one, so that a kernel can change it."""

    # The joint draw of the coefficients: gaussian.py, banded.py and slopes.py.
    prior_precision: np.ndarray
    """Each coefficient's prior precision, at the current ζ²."""
    factor: np.ndarray
    """The Cholesky factor L of the drawn coefficients, flat and column by column. Before that is found, gram.py
    borrows it for a term's scaled map, and collapse.py for a part's Gram matrix and reflections."""
    solved_score: np.ndarray
    """s = L⁻¹h, for the drawn coefficients."""
    deviates: np.ndarray
    """ε = Lᵀβ − s, for the drawn coefficients."""
    banded_factor: np.ndarray
    """The banded part's block of L, stored as `Layout.penalty` is."""
    banded_border: np.ndarray
    """B, which is banded × drawn coefficients, flat. Its transpose is the block of L below `banded_factor`."""
    banded_solved_score: np.ndarray
    """s, for the banded part."""
    banded_deviates: np.ndarray
    """ε, for the banded part."""
    forbidden_direction: np.ndarray
    """The unit vector that the banded part's constraint forbids."""
    slope_gram: np.ndarray
    """The slopes' Gram matrix with all other coefficients integrated out, in the upper triangle."""
    slope_score: np.ndarray
    """The slopes' h, likewise."""
    slope_moments: np.ndarray
    """The slopes' marginal covariance, and their mean as one more row."""

    # The collapsed move: collapse.py.
    tridiagonal: np.ndarray
    """One part's tridiagonal system. Its rows are named at the top of this file."""

    # The sandwich correction, with the symbols of sandwich.py.
    correction_cross: np.ndarray
    """Aᵀ. While the normal equations are formed, it holds the loaded rows of G."""
    correction_factor: np.ndarray
    """L, flat and column by column. While the normal equations are formed, it holds the loaded columns of UᵀG."""
    correction_mean: np.ndarray
    """t, the mean of Lᵀz given β."""
    correction_deviates: np.ndarray
    """Lᵀz − t, which is held while β moves."""
    loaded_scratch: np.ndarray
    """A number for each loaded row, within one kernel: Uz, or the entries of h."""


def aligned(shape: tuple[int, ...]) -> np.ndarray:
    """Return zeros that start on a cache line, so that no vector of four straddles two."""
    size = math.prod(shape)
    itemsize = np.dtype(float).itemsize
    memory = np.zeros(size + _CACHE_LINE_BYTES // itemsize)
    bytes_to_next_line = -memory.ctypes.data % _CACHE_LINE_BYTES
    first = bytes_to_next_line // itemsize
    return memory[first : first + size].reshape(shape)


def allocate(layout: Layout) -> Work:
    """Make scratch memory for `layout`. Pages that a sweep never touches are never resident."""
    last_term = TermPlace._make(layout.blocks[-1])
    n, dense_size = layout.basis.dense.shape
    p = last_term.hi
    loaded_count, m = layout.loadings.shape
    raw_size = last_term.raw_hi + LANES
    coupled_size = len(layout.coupled)
    banded_size = len(layout.banded)
    slope_count = len(layout.slopes)
    # These arrays serve several purposes, and have room for the largest.
    factor_side = max(coupled_size, LARGEST_COLLAPSED)
    correction_rows = max(loaded_count, m)
    return Work(
        residual=aligned((n,)),
        row_scratch=aligned((n,)),
        chunk_scratch=aligned((CHUNK * LANES,)),
        corrected_beta=np.zeros(p),
        raw_vector=np.zeros(raw_size),
        raw_gram=np.zeros((raw_size, raw_size)),
        half_whitened_gram=np.zeros((p, raw_size)),
        gram=np.zeros((p + m, p + m)),
        score=np.zeros(p + m),
        dense_products=np.zeros((raw_size + dense_size + 1, dense_size)),
        dense_chunk=np.zeros((DENSE_CHUNK, dense_size)),
        is_weak=np.zeros(p + m, dtype=np.uint8),
        weak=np.zeros(coupled_size, dtype=np.uint32),
        drawn=np.zeros(coupled_size, dtype=np.uint32),
        drawn_count=np.zeros(1, dtype=np.int64),
        prior_precision=np.zeros(p + m),
        factor=np.zeros(factor_side * (raw_size + factor_side)),
        solved_score=np.zeros(p + m),
        deviates=np.zeros(p + m),
        banded_factor=np.zeros(layout.penalty.shape),
        banded_border=np.zeros((banded_size + 1) * coupled_size),
        banded_solved_score=np.zeros(p + m),
        banded_deviates=np.zeros(p + m),
        forbidden_direction=np.zeros(p + m),
        slope_gram=np.zeros((slope_count, slope_count)),
        slope_score=np.zeros(slope_count),
        slope_moments=np.zeros((slope_count + 1, slope_count)),
        tridiagonal=np.zeros((_TRIDIAGONAL_ROWS, LARGEST_COLLAPSED)),
        correction_cross=np.zeros((correction_rows, p)),
        correction_factor=np.zeros(m * correction_rows),
        correction_mean=np.zeros(m),
        correction_deviates=np.zeros(m),
        loaded_scratch=np.zeros(loaded_count),
    )
