"""The coefficients' Gaussian conditional: the paper's step 1, for all parts at once.

β ~ Normal(P⁻¹h, P⁻¹), with P = XᵀWX + diag(prior precision) = LLᵀ and h = XᵀW(y − ξw). So β = L⁻ᵀ(s + ε), where
s = L⁻¹h is the solved score and the deviates ε are standard normal. Here β includes the sandwich correction's z.

L is found in three tiers, of which the last two are the coupled coefficients (c), less any that weak.py holds:

1. the banded part (b), whose block of P is diagonal or banded. See banded.py.
2. the leading coefficients (1), which are all others but the slopes.
3. the slopes (2). Their corner can be factorised again for another ζ², at next to no cost.

::

    L = | L_b   0  |        L_c = | L_11    0  |
        | Bᵀ   L_c |              | L_21  L_22 |

References
----------
Adler, S. L. (1981). Over-relaxation method for the Monte Carlo evaluation of the partition function for multiquadratic
actions. Physical Review D 23, 2901-2904.
"""

import math

import numpy as np
from numpy.random import Generator

from pymc_staq.jit.blas import (
    LOWER,
    NON_UNIT,
    PLAIN,
    RIGHT,
    TRANSPOSED,
    dgemv,
    dpotrf,
    dsyrk,
    dtbmv,
    dtbsv,
    dtrmv,
    dtrsm,
    dtrsv,
)
from pymc_staq.jit.compiler import kernel
from pymc_staq.kernels.banded import factorise_banded, project_out
from pymc_staq.kernels.records import Layout, Priors, State, Work
from pymc_staq.kernels.weak import choose_drawn

# Where the response is fitted exactly, rounding in XᵀWX can exceed the prior's precision. Its diagonal is then inflated
# by a growing share. That starts just above rounding, and ends where rounding can no longer be the cause.
_FIRST_INFLATION = 1e-14
_INFLATION_GROWTH = 100.0
_LARGEST_INFLATION = 1e-5


@kernel
def _factorise_before_slopes(layout: Layout, work: Work, inflation: float) -> bool:
    """Find L and s for the first two tiers, and return whether their precision was positive definite.

    What remains of XᵀWX and of h is left in `work.slope_gram` and `work.slope_score`.
    """
    gram = work.gram
    factor = work.factor
    border = work.banded_border
    solved_score = work.solved_score
    drawn = work.drawn
    size = work.drawn_count[0]
    banded_size = len(layout.banded)
    slope_count = len(layout.slopes)
    leading = size - slope_count

    # Gather P_cc and h_c. The slopes' prior precision is left for `factorise_slopes` to add.
    for k in range(size):
        index = drawn[k]
        column = factor[k * size :]
        # An unsigned index spares numba's test for a negative one.
        for i in range(np.uint64(k), np.uint64(size)):
            column[i] = gram[max(index, drawn[i]), min(index, drawn[i])]
        prior_precision = work.prior_precision[index] if k < leading else 0.0
        column[k] = column[k] * (1.0 + inflation) + prior_precision
        solved_score[k] = work.score[index]

    if banded_size:
        if not factorise_banded(layout, work, inflation):
            return False
        # P_cc −= BᵀB
        dsyrk((LOWER, PLAIN, size, banded_size, -1.0, border, size, 1.0, factor, size))
        # h_c −= Bᵀs_b
        dgemv((PLAIN, size, banded_size, -1.0, border, size, work.banded_solved_score, 1, 1.0, solved_score, 1))

    # P_11 ← L_11
    if dpotrf((LOWER, leading, factor, size, 0)) != 0:
        return False
    below = factor[leading:]
    corner = factor[leading * size + leading :]
    # s_1 ← L_11⁻¹h_1
    dtrsv((LOWER, PLAIN, NON_UNIT, leading, factor, size, solved_score, 1))
    # L_21 ← P_21 L_11⁻ᵀ
    dtrsm((RIGHT, LOWER, TRANSPOSED, NON_UNIT, slope_count, leading, 1.0, factor, size, below, size))
    # P_22 −= L_21 L_21ᵀ
    dsyrk((LOWER, PLAIN, slope_count, leading, -1.0, below, size, 1.0, corner, size))
    # h_2 −= L_21 s_1
    dgemv((PLAIN, slope_count, leading, -1.0, below, size, solved_score, 1, 1.0, solved_score[leading:], 1))

    for k in range(slope_count):
        work.slope_score[k] = solved_score[leading + k]
        for i in range(k, slope_count):
            work.slope_gram[k, i] = corner[k * size + i]
    return True


@kernel
def factorise_slopes(layout: Layout, zeta2: np.ndarray, work: Work) -> bool:
    """Find L and s for the slopes, at their current ζ². Return whether their precision was positive definite."""
    size = work.drawn_count[0]
    slope_count = len(layout.slopes)
    leading = size - slope_count
    corner = work.factor[leading * size + leading :]
    solved_score = work.solved_score[leading:]
    for k in range(slope_count):
        solved_score[k] = work.slope_score[k]
        for i in range(k, slope_count):
            corner[k * size + i] = work.slope_gram[k, i]
        corner[k * size + k] += 1.0 / zeta2[layout.slopes[k]]
    # P_22 ← L_22
    if dpotrf((LOWER, slope_count, corner, size, 0)) != 0:
        return False
    # s_2 ← L_22⁻¹h_2
    dtrsv((LOWER, PLAIN, NON_UNIT, slope_count, corner, size, solved_score, 1))
    return True


@kernel
def _find_deviates(layout: Layout, beta: np.ndarray, work: Work) -> None:
    """Find ε = Lᵀβ − s for the current β."""
    deviates = work.deviates
    banded_deviates = work.banded_deviates
    drawn = work.drawn
    size = work.drawn_count[0]
    banded_size, width = work.banded_factor.shape

    for k in range(size):
        deviates[k] = beta[drawn[k]]
    for i in range(banded_size):
        banded_deviates[i] = beta[layout.banded[i]]
    # ε_b ← L_bᵀβ_b
    dtbmv((LOWER, TRANSPOSED, NON_UNIT, banded_size, width - 1, work.banded_factor, width, banded_deviates, 1))
    for i in range(banded_size):
        banded_deviates[i] -= work.banded_solved_score[i]
    # ε_b += Bβ_c
    dgemv((TRANSPOSED, size, banded_size, 1.0, work.banded_border, size, deviates, 1, 1.0, banded_deviates, 1))
    # ε_c ← L_cᵀβ_c
    dtrmv((LOWER, TRANSPOSED, NON_UNIT, size, work.factor, size, deviates, 1))
    for k in range(size):
        deviates[k] -= work.solved_score[k]


@kernel
def factorise(layout: Layout, priors: Priors, state: State, work: Work, least_information: float) -> None:
    """Find L, s and the current β's ε, given `normal_equations` in `work`. See `choose_drawn` for the last argument."""
    choose_drawn(layout, state, work, least_information)
    for k in range(len(state.beta)):
        work.prior_precision[k] = priors.precision[k]
    for j in range(len(layout.parts)):
        for k in range(layout.parts[j, 0], layout.parts[j, 1]):
            work.prior_precision[k] = 1.0 / state.zeta2[j]

    inflation = 0.0
    while not (_factorise_before_slopes(layout, work, inflation) and factorise_slopes(layout, state.zeta2, work)):
        inflation = max(_INFLATION_GROWTH * inflation, _FIRST_INFLATION)
        if inflation > _LARGEST_INFLATION:
            raise FloatingPointError("the coefficients' conditional precision is not positive definite")
    _find_deviates(layout, state.beta, work)


@kernel
def draw_beta(rng: Generator, layout: Layout, state: State, work: Work, relaxation: float) -> None:
    """Step 1, after `factorise`: β = L⁻ᵀ(s + ε′), with ε′ = ρε + √(1 − ρ²) times standard normal noise.

    ρ = `relaxation` = 0 is an independent draw. A negative ρ is Adler's (1981) over-relaxation.
    """
    drawn = work.drawn
    size = work.drawn_count[0]
    banded_size, width = work.banded_factor.shape
    noise_scale = math.sqrt(1.0 - relaxation**2)

    # ε becomes s + ε′, and then β, in the same memory.
    dense_draw = work.deviates
    banded_draw = work.banded_deviates
    for k in range(size):
        centre = work.solved_score[k] + relaxation * dense_draw[k]
        dense_draw[k] = centre + noise_scale * rng.standard_normal()
    for i in range(banded_size):
        centre = work.banded_solved_score[i] + relaxation * banded_draw[i]
        banded_draw[i] = centre + noise_scale * rng.standard_normal()

    # β_c ← L_c⁻ᵀ(s_c + ε′_c)
    dtrsv((LOWER, TRANSPOSED, NON_UNIT, size, work.factor, size, dense_draw, 1))
    for k in range(size):
        state.beta[drawn[k]] = dense_draw[k]

    # banded_draw −= Bβ_c
    dgemv((TRANSPOSED, size, banded_size, -1.0, work.banded_border, size, dense_draw, 1, 1.0, banded_draw, 1))
    project_out(work.forbidden_direction, banded_draw, len(layout.constraint))
    # β_b ← L_b⁻ᵀ banded_draw
    dtbsv((LOWER, TRANSPOSED, NON_UNIT, banded_size, width - 1, work.banded_factor, width, banded_draw, 1))
    for i in range(banded_size):
        state.beta[layout.banded[i]] = banded_draw[i]
