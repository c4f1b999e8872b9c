"""The rescaling move: stretch one part's ζ and coefficients together, with w, γ, ψ² and ω integrated out.

Given w the data look several times more informative than they are, which is what slows ζ² down. This move holds
β / ζ fixed and uses the asymmetric Laplace likelihood itself, so it crosses between spike and slab freely.
"""

import math

import numpy as np
from numpy.random import Generator

from pymc_staq.kernels.compiler import kernel
from pymc_staq.kernels.hierarchy import log_prior, marginal_prior
from pymc_staq.kernels.products import block_at, raw_product, to_raw
from pymc_staq.kernels.records import Layout, Priors, Rows, State, Work
from pymc_staq.kernels.simd import LANES, fma, load, maximum, multiply, splat, subtract, total
from pymc_staq.kernels.slicing import TRIES, open_window, shrink_window


@kernel
def _added_loss(rows: Rows, residual: np.ndarray, effect: np.ndarray, stretch: float) -> float:
    """Σ κu [ρτ(r − d) − ρτ(r)] for d = stretch · effect.

    Each term is max(d, r) − max(0, r) − τd, in which a wild r cancels exactly and costs the sum no digits.
    """
    n, power = len(residual), rows.power
    factor, zero, slope = splat(stretch), splat(0.0), splat(-rows.tau)
    even = odd = zero
    for i in range(n // LANES):
        r, d = load(residual, i * LANES), multiply(factor, load(effect, i * LANES))
        change = fma(slope, d, subtract(maximum(d, r), maximum(zero, r)))
        even, odd = odd, fma(load(power, i * LANES), change, even)
    result = total(even) + total(odd)
    for i in range(n - n % LANES, n):
        d = stretch * effect[i]
        result += power[i] * (max(d, residual[i]) - max(0.0, residual[i]) - rows.tau * d)
    return result


@kernel
def rescale_part(rng: Generator, layout: Layout, priors: Priors, rows: Rows, state: State, work: Work, j: int) -> None:
    """Slice-sample the part's log ζ² at a fixed β / ζ, and keep work.residual up to date."""
    first, end, block = layout.parts[j, 0], layout.parts[j, 1], block_at(layout, layout.parts[j, 2])
    theta, effect, residual = work.theta, work.by_row, work.residual
    for k in range(len(theta)):
        theta[k] = 0.0
    to_raw(layout, block, state.beta, first, end, theta)
    raw_product(layout, block.slot_lo, block.slot_hi, theta, effect)

    prior = marginal_prior(priors, j)
    level = log_prior(prior, state.zeta2[j], 0.0) - rng.standard_exponential()
    lo, hi, shift = open_window(rng)
    for _ in range(TRIES):
        factor = math.exp(0.5 * shift)
        zeta2, stretch = state.zeta2[j] * factor**2, factor - 1.0
        if log_prior(prior, zeta2, shift) - state.delta2[0] * _added_loss(rows, residual, effect, stretch) >= level:
            state.zeta2[j] = zeta2
            for k in range(first, end):
                state.beta[k] *= factor
            for i in range(len(residual)):
                residual[i] -= stretch * effect[i]
            return
        lo, hi, shift = shrink_window(rng, lo, hi, shift)
