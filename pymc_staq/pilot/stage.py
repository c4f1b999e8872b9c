"""The pilot, in its order: the median and the knots, the noise scale, the reference level, and then each level.

Its seeds are fixed, so all samplers and seeds share one posterior, and no level depends on which others are asked for.
To *settle* a quantile level is to fix, from short runs, its likelihood's power, its allowance for dependence, and its
prior. The noise scale s(x) is each row's relative noise size. A `subject` is a response with a way to sample its model.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_staq.chains.chain import Tick
from pymc_staq.noise.scale import NoiseScale, evened
from pymc_staq.pilot import borrowing, centring
from pymc_staq.pilot.knots import with_missed_features
from pymc_staq.pilot.result import Borrowed
from pymc_staq.pilot.rounds import Settled, settle_afresh, settle_from
from pymc_staq.pilot.scale import settle_scale
from pymc_staq.pilot.trial import Subject
from pymc_staq.problem.options import Options
from pymc_staq.problem.prior import inclusion_of
from pymc_staq.problem.problem import Problem
from pymc_staq.support import robust
from pymc_staq.support.threads import one_blas_thread
from pymc_staq.terms.features import has_room

MOST_ROUNDS_OF_KNOTS = 6  # Each may add knots at one step or peak of each curve, and fits the median again.

LevelTasks = Mapping[float, Callable[[], Settled]]


class Outcome(NamedTuple):
    """The problem with any knots that the pilot has added, and what it has settled for each level."""

    problem: Problem | None
    levels: dict[float, Settled]


class Centre(NamedTuple):
    """What all levels take from the centre of the distribution: the median's fit, and the noise scale round it."""

    median: Settled
    scale_curves: np.ndarray | None
    """Draws of the noise scale as coefficients of the design, if it was estimated and varies."""


def needs_runs(problem: Problem, options: Options) -> bool:
    """Whether anything in the posterior is left for a pilot to estimate."""
    parts = problem.design.parts
    can_borrow = any(borrowing.is_curved(placed) or placed.term.has_random_groups for placed in parts)
    return bool(
        options.given_learning_rate is None
        or options.noise_scale != "constant"
        or options.relative_to
        or (options.borrow and can_borrow)
        or problem.structure  # The rows have times or clusters.
        or any(map(has_room, problem.design.terms))  # A spline may take more knots.
    )


def _settle_knots(subject: Subject, given_scale: NoiseScale | None) -> tuple[Subject, Settled]:
    """Fit the median, adding knots while its residuals ask for them. Return the subject with those, and the fit."""
    median = settle_afresh(subject, 0.5, given_scale)
    for _ in range(MOST_ROUNDS_OF_KNOTS):
        if subject.problem is None or subject.with_problem is None:  # A user's own model gets no further knots.
            break
        correlation = None if median.copula is None else median.copula.signs(0.5)
        refined = with_missed_features(subject.problem, evened(median.trial.residual, given_scale), correlation)
        if refined is None:
            break
        subject = subject.with_problem(refined)
        median = settle_afresh(subject, 0.5, given_scale)
    return subject, median


def _settle_centre(subject: Subject, options: Options, median: Settled, tick: Tick | None) -> Centre:
    """Estimate the noise scale round the median, and fit the median again under that scale."""
    if subject.problem is None or options.noise_scale == "constant":
        return Centre(median, None)
    median, scale_fit = settle_scale(subject, median, tick)
    return Centre(median, None if scale_fit is None else borrowing.projected_scale(subject.problem, scale_fit))


def _prior_of_level(subject: Subject, options: Options, centre: Centre, tau: float, origin: float) -> Borrowed | None:
    """A level's prior, which favours the curves that are expected of it: the median's, and the noise scale's.

    The level is expected at `origin`'s quantile plus z·s(x), where z is the τ-quantile less the `origin`-quantile of
    the median's residuals over s. None if the prior stays as it is.
    """
    problem = subject.problem
    if problem is None:
        return None
    median = centre.median
    shift = np.zeros_like(median.trial.beta[:1])  # Draw × coefficient. A constant scale changes no curve.
    scale = median.result.scale
    if scale is not None and centre.scale_curves is not None:
        residual = median.trial.residual / scale.values
        z, z_of_origin = robust.quantile(residual, [tau, origin], subject.weights)
        shift = (z - z_of_origin) * centre.scale_curves
    return borrowing.borrow_curves(problem, median.trial.beta, shift, favours_median=bool(options.borrow))


def _settle_centred(
    subject: Subject, tau: float, median: Settled, prior: Borrowed | None, reference: Settled, parts: Sequence[int]
) -> Settled:
    """Fit a level with some `parts` centred on the `reference`'s fit, whose uncertainty it then inherits."""
    problem = subject.problem
    assert problem is not None
    level = settle_from(
        subject, tau, median, median.result.scale, centring.centred_on(problem, prior, reference, parts)
    )
    return level.with_borrowed(centring.inherit(problem, tau, level, reference, parts))


def _settle_level(subject: Subject, options: Options, centre: Centre, tau: float) -> Settled:
    """Fit a level. Group effects that last to τ are centred on the median's, and inherit its inclusion probability."""
    median = centre.median
    if tau == 0.5:
        return median
    problem = subject.problem
    prior = _prior_of_level(subject, options, centre, tau, origin=0.5)
    groups = centring.lasting_groups(problem, median, tau) if problem is not None and options.borrow else []
    if problem is None or not groups:
        return settle_from(subject, tau, median, median.result.scale, prior)
    level = _settle_centred(subject, tau, median, prior, median, groups)
    inclusion = np.zeros(len(problem.design.parts))
    inclusion[groups] = inclusion_of(problem.priors, median.trial.zeta2)[groups]
    assert level.result.borrowed is not None
    return level.with_borrowed(replace(level.result.borrowed, inherited_inclusion=inclusion))


def _settle_departure(subject: Subject, options: Options, centre: Centre, reference: Settled, tau: float) -> Settled:
    """Fit a level with all parts centred on the `reference` level's fit, so that departures from it are selected."""
    assert subject.problem is not None and options.relative_to is not None
    if tau == options.relative_to:
        return reference
    prior = _prior_of_level(subject, options, centre, tau, origin=options.relative_to)
    return _settle_centred(subject, tau, centre.median, prior, reference, range(len(subject.problem.design.parts)))


def _in_turn(tasks: LevelTasks) -> dict[float, Settled]:
    return {tau: task() for tau, task in tasks.items()}


def run_pilot(
    subject: Subject,
    options: Options,
    levels: Iterable[float],
    *,
    given_scale: NoiseScale | None = None,
    tick: Tick | None = None,
    run_levels: Callable[[LevelTasks], dict[float, Settled]] = _in_turn,
) -> Outcome:
    """Fit the median, choose the knots and the noise scale from it, and then settle each of the quantile `levels`.

    Parameters
    ----------
    given_scale
        A user's own noise scale, which goes with ``noise_scale="constant"``.
    run_levels
        Calls each level's task, and returns the results by level. The tasks are independent, so may run in parallel.
    """
    with one_blas_thread:
        subject, median = _settle_knots(subject, given_scale)
        centre = _settle_centre(subject, options, median, tick)
        settle = partial(_settle_level, subject, options, centre)
        if options.relative_to is not None:
            reference = settle(options.relative_to)
            settle = partial(_settle_departure, subject, options, centre, reference)
        return Outcome(subject.problem, run_levels({tau: partial(settle, tau) for tau in levels}))
