"""The pilot, in its order: the median, the noise scale, the reference level, and then each level.

Its seeds are fixed, so all samplers and seeds share one posterior, and no level depends on which others are asked for.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_staq.chains.chain import Tick
from pymc_staq.noise.scale import NoiseScale
from pymc_staq.pilot import borrowing
from pymc_staq.pilot.result import Borrowed
from pymc_staq.pilot.rounds import Settled, settle_afresh, settle_from
from pymc_staq.pilot.scale import settle_scale
from pymc_staq.pilot.trial import Subject
from pymc_staq.problem.options import Options
from pymc_staq.problem.problem import Problem
from pymc_staq.support import robust
from pymc_staq.support.threads import one_blas_thread

LevelTasks = Mapping[float, Callable[[], Settled]]


class Centre(NamedTuple):
    """What the median teaches all levels."""

    median: Settled
    scale_curves: np.ndarray | None
    """Draws of the noise scale as coefficients of the design, if it was estimated and varies."""


def _borrows(problem: Problem | None, options: Options) -> bool:
    return problem is not None and bool(options.borrow) and any(map(borrowing.is_curved, problem.design.parts))


def needs_runs(problem: Problem, options: Options) -> bool:
    """Whether anything in the posterior is left for a pilot to estimate."""
    estimates_rate = options.given_learning_rate is None
    estimates_scale = options.noise_scale != "constant"
    return bool(
        estimates_rate or estimates_scale or problem.structure or options.relative_to or _borrows(problem, options)
    )


def _settle_centre(subject: Subject, options: Options, given_scale: NoiseScale | None, tick: Tick | None) -> Centre:
    """Fit the median, estimate the noise scale round it, and fit it again under that scale."""
    median = settle_afresh(subject, 0.5, given_scale)
    if subject.problem is None or options.noise_scale == "constant":
        return Centre(median, None)
    median, scale_fit = settle_scale(subject, median, tick)
    return Centre(median, None if scale_fit is None else borrowing.projected_scale(subject.problem, scale_fit))


def _prior_of_level(subject: Subject, options: Options, centre: Centre, tau: float, origin: float) -> Borrowed | None:
    """A level's prior, which favours the curves that are expected of it: the median's, and the noise scale's.

    The level is expected at `origin`'s quantile plus z·s(x), where z is the distance between two quantiles of the
    median's residuals over s.
    """
    problem = subject.problem
    if problem is None:
        return None
    median = centre.median
    shift = np.zeros_like(median.trial.beta[:1])
    scale = median.result.scale
    if scale is not None and centre.scale_curves is not None:
        residual = median.trial.residual / scale.values
        z, z_of_origin = robust.quantile(residual, [tau, origin], subject.weights)
        shift = (z - z_of_origin) * centre.scale_curves
    return borrowing.borrow_curves(problem, median.trial.beta, shift, favours_median=bool(options.borrow))


def _settle_level(subject: Subject, options: Options, centre: Centre, tau: float) -> Settled:
    median = centre.median
    if tau == 0.5:
        return median
    return settle_from(subject, tau, median, median.result.scale, _prior_of_level(subject, options, centre, tau, 0.5))


def _settle_departure(subject: Subject, options: Options, centre: Centre, reference: Settled, tau: float) -> Settled:
    """Fit a level as the `reference` level plus a selected departure."""
    problem = subject.problem
    assert problem is not None and options.relative_to is not None
    if tau == options.relative_to:
        return reference
    prior = _prior_of_level(subject, options, centre, tau, origin=options.relative_to)
    borrowed = borrowing.centred_on(problem, prior, reference.trial.beta)
    level = settle_from(subject, tau, centre.median, centre.median.result.scale, borrowed)
    return level._replace(
        result=replace(level.result, borrowed=borrowing.inherit(problem, tau, level, reference.trial))
    )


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
) -> dict[float, Settled]:
    """Settle all that each level's posterior still lacks.

    Parameters
    ----------
    given_scale
        A user's own noise scale, which goes with ``noise_scale="constant"``.
    run_levels
        Runs the levels' tasks, which may run side by side.
    """
    with one_blas_thread:
        centre = _settle_centre(subject, options, given_scale, tick)
        settle = partial(_settle_level, subject, options, centre)
        if options.relative_to is not None:
            settle = partial(_settle_departure, subject, options, centre, settle(options.relative_to))
        return run_levels({tau: partial(settle, tau) for tau in levels})
