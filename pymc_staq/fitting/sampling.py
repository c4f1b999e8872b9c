"""Sampling every level of one problem: the pilot, the chains, and a further try for a level that needs it."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_staq.chains.precompile import compile_kernels
from pymc_staq.fitting.progress import Progress, watch
from pymc_staq.fitting.sweep_job import Groups, SweepJob
from pymc_staq.fitting.workers import Workers, hand_out, in_threads
from pymc_staq.internals import of_arviz
from pymc_staq.pilot.result import PilotResult
from pymc_staq.pilot.runs import subject_of
from pymc_staq.pilot.stage import needs_runs, run_pilot
from pymc_staq.pilot.sweeps import MOST_SWEEPS, LevelPilot, for_chains, more_sweeps
from pymc_staq.posterior import convergence
from pymc_staq.posterior.state import Posterior
from pymc_staq.problem.options import Options
from pymc_staq.problem.problem import Problem
from pymc_staq.support.messages import ConvergenceWarning, listed, warn
from pymc_staq.support.threads import one_blas_thread

ENOUGH_DRAWS = 2000
"""With fewer draws in all, a fit may miss the verdict however well it mixes, so it gets no further try."""


class SampledLevel(NamedTuple):
    """The problem that was sampled, one level's pilot, its chains as ArviZ's groups, and their R-hat and ESS."""

    problem: Problem
    pilot: PilotResult
    groups: Groups
    diagnostics: pd.DataFrame


Sampled = dict[float, SampledLevel]
Pilots = dict[float, LevelPilot]


def _chain_length(groups: Groups) -> int:
    return groups["posterior"].sizes["draw"]


def _pilots(problem: Problem, options: Options, cores: int, progress: Progress) -> tuple[Problem, Pilots]:
    """Compile the kernels if they are needed, and run each level's pilot. That may add knots to the problem."""

    def check_for_ctrl_c(_draws: int = 0) -> None:
        progress.tick(0)

    def run_levels(tasks: Mapping[float, Callable[[], Any]]) -> dict[float, Any]:
        results = in_threads(tasks, cores, progress)
        check_for_ctrl_c()
        return results

    is_collapsed = options.sampler == "collapsed"
    if not (is_collapsed or needs_runs(problem, options)):
        return problem, dict.fromkeys(options.quantiles, LevelPilot(PilotResult(options.given_learning_rate or 1.0)))
    progress.describe("Compiling")
    any_target = partial(PilotResult(learning_rate=1.0).target, problem, tau=0.5, precision_prior=(1.0, 1.0))
    compile_kernels(any_target, cores, check_for_ctrl_c)

    progress.describe("Pilot runs")
    subject = subject_of(problem, options, check_for_ctrl_c)
    refined, settled = run_pilot(subject, options, options.quantiles, tick=check_for_ctrl_c, run_levels=run_levels)
    problem = refined or problem
    if not is_collapsed:
        return problem, {tau: LevelPilot(level.result) for tau, level in settled.items()}
    with one_blas_thread:
        return problem, run_levels(
            {tau: partial(for_chains, level, tau, options, check_for_ctrl_c) for tau, level in settled.items()}
        )


def _jobs(problem: Problem, options: Options, pilots: Pilots, attempt: int) -> list[Any]:
    """The units of work: each chain of the collapsed sweep, or each level under the other samplers."""
    if options.sampler == "collapsed":
        return [
            SweepJob(problem=problem, options=options, tau=tau, pilot=pilot, chain=chain, attempt=attempt)
            for tau, pilot in pilots.items()
            for chain in range(options.chains)
        ]
    from pymc_staq.fitting.pymc_job import PyMCJob  # It imports PyMC, which the collapsed sweep can do without.

    return [PyMCJob(problem, options, tau, pilot.result, range(options.chains)) for tau, pilot in pilots.items()]


def _run_jobs(jobs: Sequence[Any], options: Options, workers: Workers, progress: Progress) -> dict[int, Groups | None]:
    """Each job's draws, by its position. After Ctrl-C some are short, None or absent."""
    if workers.executor is not None:
        results = {}
        for index, outcome in hand_out({i: job.run for i, job in enumerate(jobs)}, workers.executor, progress):
            results[index] = outcome.result()
            progress.advance(jobs[index].iterations)
        return results

    def run_here(job: Any) -> Groups | None:
        if progress.stop.is_set():
            return None
        groups = job.run(min(workers.cores, options.chains), progress.tick)
        if groups is None or _chain_length(groups) < options.draws:
            progress.stop.set()
        return groups

    # The collapsed sweep releases the GIL, so its chains run in threads. The others need PyMC's own processes.
    threads = workers.cores if options.sampler == "collapsed" else 1
    return in_threads({i: partial(run_here, job) for i, job in enumerate(jobs)}, threads, progress)


def _joined_chains(pieces: list[Groups]) -> Groups:
    """Stack chains. If some were cut short, keep those that give the most draws at a common length."""
    lengths = [_chain_length(piece) for piece in pieces]

    def draws_kept(common_length: int) -> int:
        return common_length * sum(length >= common_length for length in lengths)

    best_length = max(lengths, key=draws_kept)
    kept = [piece for piece in pieces if _chain_length(piece) >= best_length]
    joined = dict(kept[0])
    for name, group in joined.items():
        if "chain" in group.dims and len(kept) > 1:
            stacked = xr.concat([piece[name].isel(draw=slice(best_length)) for piece in kept], dim="chain")
            joined[name] = stacked.assign_coords(chain=np.arange(stacked.sizes["chain"]))
    return joined


def _attempt(
    problem: Problem, options: Options, pilots: Pilots, attempt: int, workers: Workers, progress: Progress
) -> Sampled:
    """Run the chains of the levels in `pilots`, join them, and diagnose them."""
    progress.describe("Sampling with more sweeps" if attempt else "Sampling")
    jobs = _jobs(problem, options, pilots, attempt)
    results = _run_jobs(jobs, options, workers, progress)
    if attempt and progress.stop.is_set():
        return {}  # The earlier attempt's whole chains are worth more than these.
    pieces: dict[float, list[Groups]] = {}
    for index, job in enumerate(jobs):
        if (groups := results.get(index)) is not None:
            pieces.setdefault(job.tau, []).append(groups)

    def diagnosed(tau: float) -> SampledLevel:
        groups = _joined_chains(pieces[tau])
        return SampledLevel(
            problem, pilots[tau].result, groups, convergence.of_draws(problem.design, groups["posterior"])
        )

    with ThreadPoolExecutor(workers.cores) as pool:
        return dict(zip(pieces, pool.map(diagnosed, pieces), strict=True))


def _retries(options: Options, pilots: Pilots, sampled: Sampled) -> Pilots:
    """The levels whose draws show that the pilot chose too few sweeps. Those draws then count as tuning."""
    draws = options.chains * options.draws
    if options.sampler != "collapsed" or options.sweeps is not None or draws < ENOUGH_DRAWS:
        return {}
    again = {}
    for tau, pilot in pilots.items():
        diagnostics = sampled[tau].diagnostics
        if not convergence.passes(diagnostics) and pilot.sweeps < MOST_SWEEPS:
            least_ess = diagnostics["ess_bulk"].fillna(0).min()
            again[tau] = pilot._replace(sweeps=more_sweeps(pilot.sweeps, draws, least_ess))
    return again


def sample(problem: Problem, options: Options, workers: Workers, *, progressbar: bool = False) -> Sampled:
    """Sample every level. After Ctrl-C, return the levels that have draws."""
    iterations_of_level = options.chains * (options.tune + options.draws)
    sampled: Sampled = {}
    with watch(len(options.quantiles) * iterations_of_level, " draws", progressbar) as progress:
        problem, pilots = _pilots(problem, options, workers.cores, progress)
        attempt = 0
        while pilots:
            sampled |= _attempt(problem, options, pilots, attempt, workers, progress)
            pilots = {} if progress.stop.is_set() else _retries(options, pilots, sampled)
            progress.extend(len(pilots) * iterations_of_level)
            attempt += 1
    problem.release_packed()
    if not sampled:
        raise KeyboardInterrupt
    return sampled


def is_whole(options: Options, sampled: Sampled) -> bool:
    """Whether every level has all the draws that were asked for."""
    kept = sum(level.groups["posterior"].sizes["chain"] * _chain_length(level.groups) for level in sampled.values())
    return kept == len(options.quantiles) * options.chains * options.draws


def as_posterior(options: Options, sampled: Sampled, workers: Workers) -> Posterior:
    """The record that every result is computed from."""
    if not is_whole(options, sampled):
        lost = [tau for tau in options.quantiles if tau not in sampled]
        about_lost = f", and none for {listed(lost)}" if lost else ""
        warn(ConvergenceWarning(f"sampling was interrupted; the draws so far are kept{about_lost}"))
    problem = next(iter(sampled.values())).problem
    symbols = ("beta", "zeta2", "delta2") if problem.design.parts else ("beta", "delta2")
    posterior = Posterior(
        problem=problem,
        idata={tau: of_arviz.from_groups(level.groups) for tau, level in sampled.items()},
        learning_rate={tau: level.pilot.learning_rate for tau, level in sampled.items()},
        sampler=options.sampler,
        precision_prior=options.precision_prior,
        names={symbol: [symbol] for symbol in symbols},
        observed=problem.observed,
        relative_to=options.relative_to,
        pilots={tau: level.pilot for tau, level in sampled.items()},
        cores=workers.cores,
    )
    for tau, level in sampled.items():
        posterior.cache[tau, "diagnostics"] = level.diagnostics
    return posterior
