"""Centring some of a level's priors on another level's fit, so that what is estimated is a departure from it.

``relative_to`` centres all parts. By default, group effects are centred on the median's: a small group has hardly a row
beyond a far level, so its effect would fade there, and the fit would drift to the quantile of all groups together.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pymc_staq.noise.scale import evened
from pymc_staq.pilot.result import Borrowed
from pymc_staq.pilot.rounds import Settled
from pymc_staq.problem.prior import SELECTED, inclusion_of
from pymc_staq.problem.problem import Problem
from pymc_staq.support import robust
from pymc_staq.support.loss import check_loss

SOLVING_BUDGET = 4e9
"""The operations that `inherit` may spend on factorising. A matrix is taken to cost (its non-zero entries)^1.5."""
MOST_SYSTEMS = 25  # The most matrices that it factorises.


def _columns_of(problem: Problem, parts: Sequence[int]) -> np.ndarray:
    """Whether each coefficient is in one of these parts."""
    is_in = np.zeros(problem.design.size, dtype=bool)
    placed_parts = problem.design.parts
    for index in parts:
        is_in[placed_parts[index].columns] = True
    return is_in


def lasting_groups(problem: Problem, median: Settled, tau: float) -> list[int]:
    """The positions of the group effects' parts that the median selects, and that lower the check loss at τ too.

    Groups that differ at the median may agree at this level, and centring would then carry a false effect there.
    """
    trial = median.trial
    weights = evened(problem.weights, median.result.scale)  # Over the noise scale, as in the likelihood.

    def least_loss(residual: np.ndarray) -> float:
        return weights @ check_loss(residual - robust.quantile(residual, tau, weights), tau)  # At the best intercept.

    def lasts(part: int) -> bool:
        effect = problem.packed.times(trial.beta.mean(axis=0) * _columns_of(problem, [part]))
        return least_loss(trial.residual) < least_loss(trial.residual + effect)  # With the part, and without it.

    is_selected = inclusion_of(problem.priors, trial.zeta2) > SELECTED
    parts = enumerate(problem.design.parts)
    return [index for index, placed in parts if placed.term.has_random_groups and is_selected[index] and lasts(index)]


def centred_on(problem: Problem, borrowed: Borrowed | None, reference: Settled, parts: Sequence[int]) -> Borrowed:
    """Centre these parts' priors on the `reference`'s posterior mean, mapped to this level's basis (`unstretched`)."""
    borrowed = borrowed or Borrowed(problem.priors)
    centre = borrowed.unstretched(problem, reference.trial.beta.mean(axis=0))
    mean = np.where(_columns_of(problem, parts), centre, problem.priors.mean)
    return replace(borrowed, priors=borrowed.priors._replace(mean=mean))


def _curvature(problem: Problem, tau: float, level: Settled) -> sparse.csc_array:
    """H = XᵀCX, the expected curvature of minus the log-likelihood, with C = (κδ²/s)² τ(1−τ) u for each row.

    κ is the learning rate, δ² the precision, s the noise scale and u the weight. C is the loss's factor uκδ²/s times
    the noise's density, which κ is chosen to make τ(1−τ)κδ²/s. A sandwich correction adds a random effect Uz to β, and
    z then counts as further coefficients, with the columns XU.
    """
    result = level.result
    precision = evened(result.learning_rate * level.trial.delta2, result.scale)
    hessian = result.problem(problem).design.gram(problem.frame, precision**2 * tau * (1 - tau) * problem.weights)
    if result.loadings is not None:
        cross = hessian @ result.loadings
        hessian = sparse.block_array([[hessian, cross], [cross.T, result.loadings.T @ cross]])
    return sparse.csc_array(hessian)


def inherit(problem: Problem, tau: float, level: Settled, reference: Settled, parts: Sequence[int]) -> Borrowed:
    """The `level`'s prior, plus what its rows do not overrule of the `reference`'s uncertainty in the centred `parts`.

    With the likelihood's curvature H and the prior precision D, moving the prior's centre by e moves the posterior
    by (H + D)⁻¹De. Adding the reference's draws whole would count the rest twice. The system is solved in the level's
    own basis (`unstretched`), where D is diagonal, and the result is mapped back to the design's (`stretched`).
    """
    borrowed = level.result.borrowed
    assert borrowed is not None
    size = problem.design.size
    draws = reference.trial.beta
    variance = reference.trial.zeta2.mean(axis=0)
    if (earlier := reference.result.borrowed) is not None and earlier.inherited is not None:
        draws = draws + earlier.inherited  # The reference was itself centred on the median.
        variance = variance + earlier.inherited_variance
    errors = borrowed.unstretched(problem, draws - draws.mean(axis=0)) * _columns_of(problem, parts)

    # D depends on the parts' prior variances ζ², so the errors are shared out among some of this level's draws of ζ².
    hessian = _curvature(problem, tau, level)
    systems = int(np.clip(SOLVING_BUDGET / hessian.nnz**1.5, 2, MOST_SYSTEMS))
    picked = np.linspace(0, len(level.trial.zeta2) - 1, systems).astype(int)
    for system, zeta2 in enumerate(level.trial.zeta2[picked]):
        precision = np.ones(hessian.shape[0])  # The sandwich correction's z is standard normal.
        precision[:size] = problem.priors.precision
        for placed, part_variance in zip(problem.design.parts, zeta2, strict=True):
            precision[placed.columns] = 1 / part_variance
        moved = np.pad(errors[system::systems], [(0, 0), (0, len(precision) - size)]) * precision
        # H + D is symmetric and positive definite, so it takes a symmetric ordering and needs no pivoting.
        factor = splu(
            sparse.csc_array(hessian + sparse.diags_array(precision)), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0
        )
        errors[system::systems] = factor.solve(moved.T).T[:, :size]

    is_centred = np.isin(np.arange(len(variance)), parts)
    inherited = borrowed.stretched(problem, errors - errors.mean(axis=0))
    return replace(borrowed, inherited=inherited, inherited_variance=variance * is_centred)
