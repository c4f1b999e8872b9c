"""What one level's prior takes from another level's fit: the shapes of its curves, or all of it.

If the noise is s(x) times one law, the level τ lies at the median plus z·s(x), for that law's τ-quantile z. Few rows
lie beyond a far level, and noisy rows count for little, so an ordinary prior would flatten that expected curve. Here
each curve's prior is widened in its direction. The prior's mean stays zero, so the rows still decide.
"""

from dataclasses import replace

import numpy as np

from pymc_staq.noise.scale import evened
from pymc_staq.pilot.result import Borrowed
from pymc_staq.pilot.rounds import Settled
from pymc_staq.pilot.scale import ScaleFit
from pymc_staq.pilot.trial import Trial
from pymc_staq.problem.design_priors import elicited
from pymc_staq.problem.problem import Problem
from pymc_staq.terms.covariates import Factor
from pymc_staq.terms.design import Design, PlacedPart

EMPHASIS = 10.0
"""How many times the expected curve is favoured, in prior variance."""
SCALE_EMPHASIS = 1000.0
"""What is added to that for a curve that is all z·s(x). The noisy rows say so little that it must be large."""
SCALE_DOUBT = 3.0
"""The posterior covariance of z·s(x) counts this many times, since the scale's own fit is smoothed too."""
LARGEST_PART = 400
"""A part with more coefficients than this borrows nothing: its map would be a large matrix at every level."""
INHERITED_DRAWS = 251
"""How many of the reference's draws are kept. A prime, so that they do not fall into step with the chains."""
SOLVING_BUDGET = 4e9
"""The arithmetic that `inherit` may spend on linear systems, each of which is cubic in the coefficients."""


def is_curved(placed: PlacedPart) -> bool:
    """Only curves and surfaces borrow. Among levels and regions, the prior must treat a new one like the others."""
    has_new_groups = any(isinstance(covariate, Factor) and covariate.open for covariate in placed.term.shown)
    if has_new_groups or placed.term.transform is None:
        return False
    return placed.part.name in ("nonlinear", "interaction") and 1 < placed.part.size <= LARGEST_PART


def projected_scale(problem: Problem, fitted: ScaleFit) -> np.ndarray:
    """Draws of s(x) as coefficients of the plain terms, and of the parts that read a column that s varies with."""
    follows = np.arange(problem.design.size) < problem.design.terms[0].size
    for placed in problem.design.parts:
        if fitted.columns.intersection(Design((placed.term,)).columns) and placed.part.size <= LARGEST_PART:
            follows[placed.columns] = True
    weights = (problem.weights / fitted.scale.values)[fitted.rows]
    return problem.packed.subset(fitted.rows).least_squares(fitted.draws, weights, np.flatnonzero(follows))


def _second_moment(draws: np.ndarray) -> np.ndarray:
    return draws.T @ draws / len(draws)


def _prior_covariance(median: np.ndarray, shift: np.ndarray, favours_median: bool) -> np.ndarray:
    """C = I + E·k·(μμᵀ + 3 Cov(q)) / m², for one part of k coefficients.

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
    """Give each curve and surface the prior covariance ζ²C of `_prior_covariance`, and elicit its prior again.

    Parameters
    ----------
    at_median, shift
        Draws of the median, and of z·s(x), as coefficients of the design.
    favours_median
        Whether the median's own shapes are favoured too.
    """
    roots = {}
    for index, placed in enumerate(problem.design.parts):
        part_median = at_median[:, placed.columns]
        part_shift = shift[:, placed.columns]
        if is_curved(placed) and (favours_median or part_shift.any()):
            roots[index] = _symmetric_root(_prior_covariance(part_median, part_shift, favours_median))
    if not roots:
        return None
    changed = list(roots)
    borrowed = Borrowed(problem.priors, tuple(changed), tuple(roots.values()))
    b = problem.priors.b.copy()
    r = problem.priors.r.copy()
    stretched = borrowed.applied(problem).design
    b[changed], r[changed] = elicited(stretched, problem.support, problem.nbpss, problem.unit, changed)
    return replace(borrowed, priors=problem.priors._replace(b=b, r=r))


def centred_on(problem: Problem, borrowed: Borrowed | None, reference: np.ndarray) -> Borrowed:
    """Centre the parts' priors on the mean of the reference's draws, so that what is selected is a departure."""
    borrowed = borrowed or Borrowed(problem.priors)
    centre = borrowed.unstretched(problem, reference.mean(axis=0))
    is_always_in = problem.priors.precision > 0
    mean = np.where(is_always_in, problem.priors.mean, centre)
    return replace(borrowed, priors=borrowed.priors._replace(mean=mean))


def _curvature_of_likelihood(problem: Problem, tau: float, level: Settled) -> np.ndarray:
    """H = XᵀCX for the rows' expected curvature C = (κδ²/s)² τ(1−τ) u, with the sandwich correction integrated out."""
    result = level.result
    size = problem.design.size
    precision = evened(result.learning_rate * level.trial.delta2, result.scale)
    by_row = precision**2 * tau * (1 - tau) * problem.weights
    hessian = result.packed(problem).quadratic(lambda x: by_row * x, np.arange(size))
    if result.loadings is not None:
        cross = hessian @ result.loadings
        precision_of_shadow = np.eye(result.loadings.shape[1]) + result.loadings.T @ cross
        hessian -= cross @ np.linalg.solve(precision_of_shadow, cross.T)
    hessian[np.diag_indices(size)] *= 1 + 1e-10  # Keeps it positive definite through rounding.
    return hessian


def inherit(problem: Problem, tau: float, level: Settled, reference: Trial) -> Borrowed:
    """Add the share of the `reference`'s uncertainty that this `level`'s own rows do not overrule.

    With the likelihood's curvature H and the prior precision D, moving the prior's centre by e moves the posterior
    by (H + D)⁻¹De. Adding the reference's draws whole would count the rest twice.
    """
    borrowed = level.result.borrowed
    assert borrowed is not None
    size = problem.design.size
    hessian = _curvature_of_likelihood(problem, tau, level)
    latest = reference.beta[-INHERITED_DRAWS:]
    errors = borrowed.unstretched(problem, latest - latest.mean(axis=0))

    # D depends on ζ², so the errors are shared out among some of this level's draws of it.
    groups = int(np.clip(SOLVING_BUDGET / size**3, 2, 25))
    picked = np.linspace(0, len(level.trial.zeta2) - 1, groups).astype(int)
    for group, zeta2 in enumerate(level.trial.zeta2[picked]):
        precision = np.zeros(size)
        for placed, part_variance in zip(problem.design.parts, zeta2, strict=True):
            precision[placed.columns] = 1 / part_variance
        posterior_precision = hessian + np.diag(precision + problem.priors.precision)
        errors[group::groups] = np.linalg.solve(posterior_precision, (errors[group::groups] * precision).T).T
    inherited = borrowed.stretched(problem, errors - errors.mean(axis=0))
    return replace(borrowed, inherited=inherited, inherited_variance=reference.zeta2.mean(axis=0))
