"""What a quantile level's prior borrows from the median's fit and the noise scale s(x): the curves to expect.

If the noise is s(x) times one law, the level τ lies at the median plus z·s(x), for that law's τ-quantile z. Few rows
lie beyond a far level, and noisy rows count for little, so an ordinary prior would flatten that expected curve. Here
each curve's prior is widened in its direction. The prior's mean stays zero, so the rows still decide.
A *part* is a run of a term's coefficients with one prior variance, such as a spline's non-linear part.
"""

from dataclasses import replace

import numpy as np

from pymc_staq.pilot.result import Borrowed
from pymc_staq.pilot.scale import ScaleFit
from pymc_staq.problem.problem import Problem
from pymc_staq.terms.design import Design, PlacedPart

EMPHASIS = 10.0
"""How many times the expected curve is favoured, in prior variance."""
SCALE_EMPHASIS = 1000.0
"""What is added to that for a curve that is all z·s(x). The noisy rows say so little that it must be large."""
SCALE_DOUBT = 2.0
"""The posterior covariance of z·s(x) is multiplied by this, since the scale's own fit is smoothed too."""
LARGEST_PART = 400
"""A part with more coefficients than this borrows nothing: its covariance would be a large matrix at every level."""


def is_curved(placed: PlacedPart) -> bool:
    """Whether a part may borrow. Only curves and surfaces do: a prior must treat a new group like the known ones."""
    if placed.term.has_random_groups or placed.term.transform is None:  # The widening is folded into that matrix.
        return False
    return placed.part.name in ("nonlinear", "interaction") and 1 < placed.part.size <= LARGEST_PART


def projected_scale(problem: Problem, fitted: ScaleFit) -> np.ndarray:
    """Draw × coefficient: s(x) regressed on the plain terms, and on the parts that share a covariate with s."""
    is_regressor = np.arange(problem.design.size) < problem.design.terms[0].size  # Term 0 holds the plain terms.
    for placed in problem.design.parts:
        if fitted.columns.intersection(Design((placed.term,)).columns) and placed.part.size <= LARGEST_PART:
            is_regressor[placed.columns] = True
    weights = (problem.weights / fitted.scale.values)[fitted.rows]  # Noisy rows count less, as in the check loss.
    return problem.packed.subset(fitted.rows).least_squares(fitted.draws, weights, np.flatnonzero(is_regressor))


def _second_moment(draws: np.ndarray) -> np.ndarray:
    return draws.T @ draws / len(draws)


def _prior_covariance(median: np.ndarray, shift: np.ndarray, favours_median: bool) -> np.ndarray:
    """C = I + E·k·(μμᵀ + 2 Cov(q)) / m², which widens the prior of a part's k coefficients along the curve μ.

    g and q are the draws `median` and `shift`, and μ is the sum of their means. m² is the mean of |g|² + |q|². The
    emphasis E grows with q's share of m². Unless `favours_median`, g counts in m² alone.
    """
    size = median.shape[1]
    mean_square = np.trace(_second_moment(median) + _second_moment(shift))
    mean_shift = shift.mean(axis=0)
    emphasis = EMPHASIS + SCALE_EMPHASIS * (mean_shift @ mean_shift) / mean_square
    expected = mean_shift + median.mean(axis=0) if favours_median else mean_shift
    doubt = SCALE_DOUBT * _second_moment(shift - mean_shift)
    return np.eye(size) + emphasis * size * (np.outer(expected, expected) + doubt) / mean_square


def _symmetric_root(covariance: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(values)) @ vectors.T


def borrow_curves(problem: Problem, at_median: np.ndarray, shift: np.ndarray, favours_median: bool) -> Borrowed | None:
    """Multiply each curve's prior covariance by C of `_prior_covariance`, and elicit its spike and slab again.

    `at_median` and `shift` are draws of the median, and of z·s(x), as coefficients of the design. `favours_median` says
    whether the median's own shapes are favoured too. The result is None if no part's prior changes.
    """
    roots = {}
    for index, placed in enumerate(problem.design.parts):
        part_median = at_median[:, placed.columns]
        part_shift = shift[:, placed.columns]
        if is_curved(placed) and (favours_median or part_shift.any()):
            roots[index] = _symmetric_root(_prior_covariance(part_median, part_shift, favours_median))
    if not roots:
        return None
    borrowed = Borrowed(problem.priors, rooted_parts=tuple(roots), roots=tuple(roots.values()))
    return replace(borrowed, priors=borrowed.applied(problem).elicited_again(list(roots), problem.support))
