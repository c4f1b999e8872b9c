"""The rejection step, which gives exact draws from sweeps that leave the inactive rows out.

The sweep takes an inactive row's loss to be linear, which is right until its residual changes sign, and too low after
that. Keeping each state with probability exp(−δ² · the loss that was missed) leaves a Markov chain with the true
posterior. A state that is dropped is swept on from, and never recorded.

References
----------
Portnoy, S. and Koenker, R. (1997). The Gaussian hare and the Laplacian tortoise: computability of squared-error versus
absolute-error estimators. Statistical Science 12, 279-300. They leave out rows of known sign from a linear program.
"""

import numpy as np
from numpy.random import Generator

from pymc_staq.jit.compiler import kernel
from pymc_staq.kernels.products import add_rows, raw_coefficients
from pymc_staq.kernels.records import CHUNK, InactiveRows, Layout, Likelihood, Priors, State, Work
from pymc_staq.kernels.sweep import sweep

_SEARCH_STEP = 64
"""The rows that may have flipped are counted in steps of this many. Checking a few too many does no harm."""

# The entries of `record_draws`'s `counts`.
_KEPT = 0
_DROPPED = 1


@kernel
def missed_loss(layout: Layout, inactive: InactiveRows, beta: np.ndarray, work: Work) -> float:
    """Return Σ κu |residual| over the inactive rows whose signs have flipped."""
    raw_coefficients(layout, beta, 1.0, work)
    theta = work.raw_vector
    distance = 0.0
    for k in range(len(inactive.centre)):
        distance = max(distance, abs(theta[k] - inactive.centre[k]) / inactive.scale[k])

    # Only rows whose flip distance is within the draw's distance can have flipped.
    if distance < inactive.flip_distance[-1]:
        candidates = inactive.closest
        count = 0
        while inactive.flip_distance[count] <= distance:
            count = min(count + _SEARCH_STEP, len(candidates.y))
    else:
        candidates = inactive.all_rows
        count = len(candidates.y)

    missed = 0.0
    for lo in range(0, count, CHUNK):
        eta = work.chunk_scratch[: min(CHUNK, count - lo)]
        y = candidates.y[lo:]
        signed_weight = candidates.signed_weight[lo:]
        for i in range(len(eta)):
            eta[i] = 0.0
        add_rows(candidates.basis, layout.dense_columns, theta, lo, work.score, eta)
        for i in range(len(eta)):
            missed += max(signed_weight[i] * (eta[i] - y[i]), 0.0)
    return missed


@kernel
def _write_draw(state: State, out: np.ndarray) -> None:
    """Write β and z, δ², and then all parts' ζ², γ, ψ² and ω, side by side."""
    size = len(state.beta)
    part_count = len(state.zeta2)
    for k in range(size):
        out[k] = state.beta[k]
    out[size] = state.delta2[0]
    hierarchy = out[size + 1 :]
    for j in range(part_count):
        hierarchy[j] = state.zeta2[j]
        hierarchy[part_count + j] = state.gamma[j]
        hierarchy[2 * part_count + j] = state.psi2[j]
        hierarchy[3 * part_count + j] = state.omega[j]


@kernel
def record_draws(
    rng: Generator,
    layout: Layout,
    priors: Priors,
    rows: Likelihood,
    inactive: InactiveRows,
    state: State,
    work: Work,
    sweeps: int,
    move_delta2: bool,
    patience: int,
    out: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Run the collapsed sweep, and fill each row of `out` with a draw that the rejection step keeps.

    Parameters
    ----------
    layout, rows
        The design and the likelihood of the active rows.
    sweeps
        How many sweeps lead from one draw to the next.
    move_delta2
        Whether δ² is drawn, or held.
    patience
        After so many draws dropped in a row, this gives up and leaves the rest of `out` as it was.
    out
        Each row gets β and z, δ², and then ζ², γ, ψ² and ω.
    counts
        Two zeros, which become the numbers of draws kept and dropped. They hold even if a sweep raises an error.
    """
    dropped_in_a_row = 0
    while counts[_KEPT] < len(out) and dropped_in_a_row < patience:
        sweep(rng, layout, priors, rows, state, work, sweeps, move_delta2)
        if len(inactive.all_rows.y):
            missed = state.delta2[0] * missed_loss(layout, inactive, state.beta, work)
            if not missed <= rng.standard_exponential():  # Written so that NaN is dropped too.
                counts[_DROPPED] += 1
                dropped_in_a_row += 1
                continue
        _write_draw(state, out[counts[_KEPT]])
        counts[_KEPT] += 1
        dropped_in_a_row = 0
