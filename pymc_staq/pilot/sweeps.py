"""How many sweeps (passes through the sampler's moves) a kept draw needs, for a default fit to converge."""

import math
from typing import NamedTuple

import numpy as np

from pymc_staq.chains.chain import Tick
from pymc_staq.chains.diagnostics import bulk_ess
from pymc_staq.pilot.result import PilotResult
from pymc_staq.pilot.rounds import Settled
from pymc_staq.pilot.runs import Run, extended
from pymc_staq.pilot.trial import pilot_generator
from pymc_staq.problem.options import Options

MOST_SWEEPS = 30  # For one kept draw.
DRAWS_FOR_A_SAMPLE = 6.5
"""The aim, in draws for one effective sample of the slowest parameter. The default 4,000 draws are then worth over 600,
where convergence asks for 400. The pilot errs on the slow side, since it takes the worst of many noisy estimates."""
ROUNDED_DOWN = 0.35
"""A fraction of a sweep up to this is dropped. A further sweep would cost more than sampling again now and then."""
SAMPLES_TO_JUDGE_BY = 50
"""An effective sample size is itself a noisy estimate until it is about this large."""
LONGEST_RUN = 3200  # A run of at least this many sweeps is not doubled again.


class LevelPilot(NamedTuple):
    """What a level's chains need. Those of the collapsed sweep take their active set and their start from the `run`."""

    result: PilotResult
    run: Run | None = None
    sweeps: int = 1


def _sweeps_for_a_sample(run: Run) -> float:
    """The sweeps for one effective sample of the slowest parameter: its integrated autocorrelation time."""
    draws = np.hstack([run.target.beta(run.draws), run.draws.zeta2, run.draws.delta2])  # Draw × parameter.
    return float(np.nanmax(len(draws) / bulk_ess(draws[None]), initial=1.0))  # `None` adds an axis for the one chain.


def for_chains(level: Settled, tau: float, options: Options, tick: Tick | None) -> LevelPilot:
    """Choose the sweeps for a draw. The level's run is doubled until it holds enough effective samples to judge by."""
    run = level.trial.run
    if options.sweeps is not None:
        return LevelPilot(level.result, run, options.sweeps)
    rng = pilot_generator(tau, stream=2)
    slowest = _sweeps_for_a_sample(run)
    while run.length < min(SAMPLES_TO_JUDGE_BY * slowest, LONGEST_RUN):
        run = extended(run, 2 * run.length, rng, tick)
        slowest = _sweeps_for_a_sample(run)
    sweeps = math.ceil(slowest / DRAWS_FOR_A_SAMPLE - ROUNDED_DOWN)
    return LevelPilot(level.result, run, min(max(sweeps, 1), MOST_SWEEPS))


def more_sweeps(sweeps: int, draws: int, least_ess: float) -> int:
    """The sweeps for a draw in another try, after `draws` in all gave only `least_ess`: double or more, up to a cap."""
    called_for = math.ceil(sweeps * draws / max(least_ess, 1.0) / DRAWS_FOR_A_SAMPLE)
    return min(max(2 * sweeps, called_for), MOST_SWEEPS)
