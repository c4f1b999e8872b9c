"""Estimating s(x), each row's relative noise size, by a quantile regression of the median's log |residual|.

On the log scale the noise of that regression is even, so it needs no scale of its own. Its terms are the user's
`noise_design`, or else the formula's. A *part* is a run of a term's coefficients that is selected as a whole.
"""

from dataclasses import dataclass, replace

import numpy as np

from pymc_staq.chains.chain import Tick
from pymc_staq.noise.scale import NoiseScale, log_scale_on
from pymc_staq.pilot.rounds import Settled, learn_copula, settle_afresh, settle_from
from pymc_staq.pilot.runs import subject_of
from pymc_staq.pilot.trial import Subject, Trial
from pymc_staq.problem.design_priors import design_priors, supports
from pymc_staq.problem.options import Options
from pymc_staq.problem.prior import NBPSS, SELECTED, inclusion_of
from pymc_staq.problem.problem import Problem
from pymc_staq.support import robust
from pymc_staq.support.loss import check_loss
from pymc_staq.terms.covariates import Values
from pymc_staq.terms.design import Design, PlacedPart
from pymc_staq.terms.plain import Plain

LEVEL = 0.75
"""The quantile of log |residual| that is fitted. Those above the median are estimated best, and small residuals,
whose logarithms are wild, do not touch them."""
CLIPPED_SHARE = 0.005
"""The scale is cut off at this share of the rows at each end, where a curve rests on few of them."""
DRAWS_BEYOND = 0.5
"""Draws of log s may pass those cut-offs by so much, or they would have no spread there."""
FEWEST_ROWS = 60
"""With fewer rows, the formula's terms are not searched for a scale."""
MOST_ROWS = 30_000
ROWS_FOR_A_COEFFICIENT = 25
"""A table with more rows than both of these allow gives a random sample of them."""
HARMLESS_RISE = 0.003
"""The share by which the scale may clearly raise the median's plain check loss."""
RUN_FOR_SCALE = 100  # The number of draws in the last run of the scale's own fit.
CLEARLY_SELECTED = 0.9
"""The inclusion probability that a part needs if the rows are dependent. They say so little about a slow covariate
that it stays near the prior's, and among many parts one would pass a half by chance."""


@dataclass(frozen=True, eq=False)
class ScaleFit:
    """An estimated scale, with the draws from which `borrowing` takes its uncertainty."""

    scale: NoiseScale
    rows: np.ndarray
    """The positions of the rows that it was estimated on."""
    draws: np.ndarray
    """Draw × row: s on those rows."""
    columns: frozenset[str]
    """The data's columns that it varies with."""


def _sample_of_rows(problem: Problem) -> np.ndarray:
    """The positions of the rows on which s is estimated: all, or a large table's sample, drawn with a fixed seed."""
    rows = len(problem.y)
    coefficients = problem.design_of_scale.size
    most = max(MOST_ROWS, ROWS_FOR_A_COEFFICIENT * coefficients)
    if rows <= most:
        return np.arange(rows)
    return np.sort(np.random.default_rng(rows).choice(rows, most, replace=False))


def _all_selected(problem: Problem) -> Design:
    """The formula's design with every part subject to selection, and each plain term as a part. β keeps its order.

    A term that the user wants in the quantile need not be in the noise, and there it would only add error.
    """
    plain, *others = problem.design.terms
    assert isinstance(plain, Plain)
    selected = [replace(term, parts=tuple(replace(part, selected=True) for part in term.parts)) for term in others]
    return Design((*plain.with_parts(), *selected))


def _log_sizes(median: Trial, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """log √(e² + v), for each row's residual e and the posterior variance v of its fitted value, less their median.

    A row that the fit follows closely, as in a group of few rows, has a small e however large its noise is. v makes up
    for that, and keeps the logarithm from being wild.
    """
    log_sizes = np.log(np.hypot(median.residual[rows], median.residual_draws[:, rows].std(axis=0)))
    return log_sizes - robust.quantile(log_sizes, 0.5, weights)


def _supports(problem: Problem, design: Design) -> dict[int, Values]:
    """By term of the noise's `design`, the covariate values at which its prior is elicited. Known ones are reused."""
    if problem.noise_design is not None:
        return supports(design, problem.frame)
    # `_all_selected` has split term 0, the plain one, into terms 0 to `added`, and the others have moved up by `added`.
    # Term 0 had no parts, and so has no entry in `problem.support`.
    added = len(design.terms) - len(problem.design.terms)
    of_plain_terms = supports(Design(design.terms[: added + 1]), problem.frame)
    return of_plain_terms | {index + added: points for index, points in problem.support.items()}


def _problem_of_sizes(problem: Problem, rows: np.ndarray, log_sizes: np.ndarray) -> Problem:
    """The regression of the `log_sizes` of some `rows` on the noise's terms, under the default prior."""
    design = problem.noise_design or _all_selected(problem)
    weights = problem.weights[rows]
    spread = robust.spread(log_sizes, weights) or 1.0
    settings = (NBPSS(),) * len(design.parts)  # The default spike and slab.
    priors = design_priors(design, _supports(problem, design), settings, unit=spread, median=0.0, spread=spread)
    return replace(
        problem,
        frame=problem.frame.iloc[rows],
        y=log_sizes,
        weights=weights,
        design=design,
        priors=priors,
        spread=spread,
        unit=spread,
        ties=None,
        nbpss=settings,
    )


def _label(placed: PlacedPart) -> str:
    return placed.part.name if isinstance(placed.term, Plain) else placed.term.label


def _varying_terms(of_sizes: Problem, zeta2: np.ndarray) -> tuple[tuple[str, ...], frozenset[str]]:
    """The labels of the terms that are always in or that the prior variances `zeta2` select, and their columns."""
    is_in = inclusion_of(of_sizes.priors, zeta2) > (CLEARLY_SELECTED if of_sizes.structure else SELECTED)
    parts = [placed for placed, chosen in zip(of_sizes.design.parts, is_in, strict=True) if chosen]
    always_in = of_sizes.design.terms[0]  # The intercept, and the plain terms that are exempt from selection.
    labels = [covariate.expression.label for covariate in always_in.covariates] + [_label(placed) for placed in parts]
    columns = Design((always_in, *(placed.term for placed in parts))).columns
    return tuple(dict.fromkeys(labels)), frozenset(columns)


def estimate_scale(problem: Problem, median: Trial, tick: Tick | None) -> ScaleFit | None:
    """The noise scale round the `median`, or None if no term is selected for it.

    log s is the posterior mean, so a doubtful term counts in proportion to its inclusion probability.
    """
    if problem.noise_design is None and (problem.weights.sum() < FEWEST_ROWS or problem.design.size == 1):
        return None
    rows = _sample_of_rows(problem)
    of_sizes = _problem_of_sizes(problem, rows, _log_sizes(median, rows, problem.weights[rows]))
    trial = settle_afresh(subject_of(of_sizes, Options(), tick), LEVEL, length=RUN_FOR_SCALE).trial
    terms, columns = _varying_terms(of_sizes, trial.zeta2)
    if not terms:
        return None

    design = problem.design_of_scale
    coefficients = trial.beta.mean(axis=0)
    if problem.noise_design is None:
        log_scale = problem.packed.times(coefficients)  # `_all_selected` kept β's order, so the formula's X serves.
    else:
        log_scale = log_scale_on(design, coefficients, problem.frame)
    lowest, highest = robust.quantile(log_scale, [CLIPPED_SHARE, 1 - CLIPPED_SHARE], problem.weights)
    log_scale = np.clip(log_scale, lowest, highest)
    centre = np.average(log_scale, weights=problem.weights)
    coefficients[0] -= centre  # The intercept. This gives s the geometric mean 1.

    scale = NoiseScale(values=np.exp(log_scale - centre), design=design, coefficients=coefficients, terms=terms)
    log_draws = np.clip(of_sizes.packed.times(trial.beta), lowest - DRAWS_BEYOND, highest + DRAWS_BEYOND) - centre
    return ScaleFit(scale=scale, rows=rows, draws=np.exp(log_draws), columns=columns)


def _median_under(subject: Subject, median: Settled, scale: NoiseScale) -> Settled:
    """Fit the median again under a noise scale, with the rows' dependence estimated anew from residuals over s."""
    return settle_from(subject, 0.5, median._replace(copula=learn_copula(subject, median.trial, scale)), scale)


def _harmless_power(subject: Subject, plain: Settled, scaled: Settled) -> float:
    """The largest exponent p ≤ 1 for which the scale sᵖ does no harm, from the median's fits without s and with it.

    Where the additive model is wrong, the scale fits it to the calm rows, and the plain check loss rises. The rise
    beyond two standard errors grows about as p², and p brings it down to the share `HARMLESS_RISE`.
    """
    weights = subject.weights
    plain_losses = check_loss(plain.trial.residual, 0.5)
    rises = check_loss(scaled.trial.residual, 0.5) - plain_losses
    dependence = scaled.result.dependence
    rows = weights.sum() if dependence is None else dependence.effective_rows
    standard_error = np.sqrt(np.cov(rises, aweights=weights) / rows)
    clear_rise = np.average(rises, weights=weights) - 2 * standard_error
    allowed = HARMLESS_RISE * np.average(plain_losses, weights=weights)
    return 1.0 if clear_rise <= allowed else float(np.sqrt(allowed / clear_rise))


def settle_scale(subject: Subject, median: Settled, tick: Tick | None) -> tuple[Settled, ScaleFit | None]:
    """The `median` fitted again under as much of the noise scale as does no harm, and the scale's fit, if any."""
    assert subject.problem is not None
    fitted = estimate_scale(subject.problem, median.trial, tick)
    if fitted is None:
        return median, None
    scaled = _median_under(subject, median, fitted.scale)
    exponent = _harmless_power(subject, median, scaled)
    if exponent < 1:
        scaled = _median_under(subject, median, replace(fitted.scale, power=exponent))
    return scaled, fitted
