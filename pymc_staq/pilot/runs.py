"""Short runs of the default sampler. On a large table they start on a sample of the rows.

They sweep an *active set*: the rows near the quantile, whose residuals may change sign. κ is the likelihood's power,
and the sandwich correction is a random effect Uz that the likelihood adds to the coefficients β.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_staq.chains.active_set import SPREAD_DRAWS, WIDTH, ActiveSet
from pymc_staq.chains.chain import Chain, Tick
from pymc_staq.chains.target import Draws, Target
from pymc_staq.kernels.records import State
from pymc_staq.noise.crowding import typical_precision
from pymc_staq.pilot.result import PilotResult
from pymc_staq.pilot.trial import Subject, Trial, kept_draws
from pymc_staq.problem.options import Options
from pymc_staq.problem.problem import Problem

BURN_IN = 40
"""The sweeps that are dropped after a dispersed start."""
COMPARED_DRAWS = 10  # Two runs are compared by the check loss of so many of their last draws.
WARM_BURN_IN = 12
"""The sweeps that are dropped after a start at a similar posterior's draw."""
GROWTH = 8  # On a large table, each run has this many times the rows of the one before.
LARGE_ROWS = 6000
LARGE_ROWS_FOR_A_COEFFICIENT = 25  # A table is large if it has more rows than both of these ask for.
SAMPLE_ROWS = 2500
SAMPLE_ROWS_FOR_A_COEFFICIENT = 10  # A sample of it has at least as many as both of these do.


def is_large(target: Target) -> bool:
    """Whether a sample of the rows would be enough for a first idea of every coefficient."""
    coefficients = len(target.packed.layout.coupled)  # All but those of the banded term of regions or groups.
    return len(target.rows.y) > max(LARGE_ROWS, LARGE_ROWS_FOR_A_COEFFICIENT * coefficients)


@dataclass(frozen=True, eq=False)
class Run:
    """A posterior, and a short chain of its draws, one sweep apart."""

    target: Target
    draws: Draws

    @property
    def length(self) -> int:
        return len(self.draws.beta)

    @cached_property
    def raw(self) -> np.ndarray:
        """The draws of β + Uz in the terms' raw bases, such as B-splines, which no change of prior or of U alters."""
        packed = self.target.packed
        return packed.raw(packed.seen(self.draws.beta))

    def active_set(self, target: Target) -> ActiveSet:
        """The active set of a target that may differ from this run's in κ, its sandwich correction, or more rows.

        Under a smaller κ the posterior is wider than these draws, and so must the set be. `WIDTH` counts posterior
        standard deviations, and their square goes as 1/κ.
        """
        variance_ratio = self.target.rows.power.mean() / target.rows.power.mean()
        return ActiveSet.around(target, self.raw, WIDTH * np.sqrt(max(variance_ratio, 1.0)))

    def state(self, target: Target, index: int = -1) -> State:
        """One of this run's draws, as a start for the similar posterior `target`.

        The two may differ in the sandwich correction's loadings U. So β becomes β + Uz, and z starts again at zero.
        """
        state = self.draws.state(index)
        beta = self.target.packed.seen(state.beta)  # The state holds β and then z; this is β + Uz.
        shadow = np.zeros(target.packed.layout.loadings.shape[1])
        return state._replace(beta=np.concatenate([beta, shadow]))


def _draw(chain: Chain, count: int, tick: Tick | None) -> Draws:
    """`count` draws, one sweep apart. A chain returns early on Ctrl-C, but a pilot has no use for a partial run."""
    draws = chain.tune(count, sweeps=1, tick=tick)  # The draws are valid: only the active set adapts, after them.
    if chain.interrupted:
        raise KeyboardInterrupt
    return draws


def _cold_run(target: Target, rng: np.random.Generator, tick: Tick | None) -> Run:
    """The better of two short runs: from a flat curve, and from the least-squares fit.

    Either may stick in a local mode, such as a curve that misses a peak. A large table starts from a sample's run.
    """
    if not is_large(target):
        whole = ActiveSet.whole(target)
        chains = [Chain(whole, start, rng) for start in (target.start(rng, in_slab=True), target.fitted_start(rng))]
        losses = [target.losses(_draw(chain, BURN_IN, tick).latest(COMPARED_DRAWS)).mean() for chain in chains]
        return Run(target, _draw(chains[np.argmin(losses)], SPREAD_DRAWS, tick))
    rows = len(target.rows.y)
    coefficients = len(target.packed.layout.coupled)  # As in `is_large`.
    size = max(rows // GROWTH, SAMPLE_ROWS, SAMPLE_ROWS_FOR_A_COEFFICIENT * coefficients)
    sample = np.sort(rng.choice(rows, size, replace=False))
    return _warm_run(target, _cold_run(target.subset(sample), rng, tick), rng, tick)


def _warm_run(target: Target, earlier: Run, rng: np.random.Generator, tick: Tick | None) -> Run:
    """A short run that takes its start and its active set from an `earlier` one."""
    chain = Chain(earlier.active_set(target), earlier.state(target), rng)
    _draw(chain, WARM_BURN_IN, tick)
    return Run(target, _draw(chain, SPREAD_DRAWS, tick))


def explore(target: Target, length: int, rng: np.random.Generator, tick: Tick | None, earlier: Run | None) -> Run:
    """A run of `length` draws. An `earlier` run at the same level and under the same prior saves the burn-in."""
    run = _cold_run(target, rng, tick) if earlier is None else _warm_run(target, earlier, rng, tick)
    return run if length <= run.length else extended(run, length, rng, tick)


def extended(run: Run, length: int, rng: np.random.Generator, tick: Tick | None) -> Run:
    """The same chain, until it has `length` draws."""
    chain = Chain(run.active_set(run.target), run.draws.state(-1), rng)
    more = _draw(chain, length - run.length, tick)
    by_variable = zip(run.draws, more, strict=True)
    return Run(run.target, Draws(*map(np.concatenate, by_variable)))


def subject_of(problem: Problem, options: Options, tick: Tick | None = None) -> Subject:
    """The problem as the pilot takes it: its response, and a function that makes short runs of the default sampler."""

    def sample(tau: float, so_far: PilotResult, length: int, rng: np.random.Generator, earlier: Trial | None) -> Trial:
        target = so_far.target(problem, tau, options.precision_prior)
        run = explore(target, length, rng, tick, earlier=None if earlier is None else earlier.run)
        beta = target.beta(run.draws)
        if so_far.borrowed is not None:
            beta = so_far.borrowed.stretched(problem, beta)  # From this level's own basis to the design's.
        return Trial(
            residual=problem.y - problem.packed.times(beta.mean(axis=0)),
            residual_draws=problem.y - problem.packed.times(beta[kept_draws(length, len(problem.y))]),
            delta2=typical_precision(run.draws.delta2),
            beta=beta,
            zeta2=run.draws.zeta2,
            columns=problem.packed,
            run=run,
        )

    shape, rate = options.precision_prior
    return Subject(
        y=problem.y,
        weights=problem.weights,
        spread=problem.spread,
        structure=problem.structure,
        precision_prior=(shape, rate * problem.unit),
        given_learning_rate=options.given_learning_rate,
        sample=sample,
        problem=problem,
        with_problem=lambda other: subject_of(other, options, tick),
    )
