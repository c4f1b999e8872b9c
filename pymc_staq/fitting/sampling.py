"""Spreading a fit's levels and chains over workers, and joining what comes back."""

from collections.abc import Sequence
from concurrent.futures import Executor, ThreadPoolExecutor

import numpy as np
import xarray as xr

from pymc_staq.fitting.job import Groups, Job
from pymc_staq.fitting.learning import learning_rates
from pymc_staq.fitting.progress import Progress, watch
from pymc_staq.fitting.settings import Settings
from pymc_staq.model.standard import observed_name
from pymc_staq.problem.preparation import Problem
from pymc_staq.results import arviz_versions
from pymc_staq.results.posterior import Posterior
from pymc_staq.support.messages import listed, warn

Sampled = dict[float, tuple[float, Groups]]
"""For each level: κ, and the ArviZ groups."""


def _draws(groups: Groups) -> int:
    return groups["posterior"].sizes["draw"]


def _run_here(jobs: Sequence[Job], cores: int, progress: Progress) -> list[Groups | None]:
    def run(job: Job) -> Groups | None:
        groups = None if progress.stop.is_set() else job.run(min(cores, len(job.chains)), progress.tick)
        if groups is None or _draws(groups) < job.settings.draws:
            progress.stop.set()
        return groups

    if cores == 1 or len(jobs[0].chains) > 1:
        return [run(job) for job in jobs]
    with ThreadPoolExecutor(cores) as pool:
        futures = [pool.submit(run, job) for job in jobs]
        try:
            for future in progress.finished(futures):
                future.result()
        finally:
            progress.stop.set()
    return [None if future.cancelled() else future.result() for future in futures]


def _run_there(jobs: Sequence[Job], executor: Executor, progress: Progress) -> list[Groups | None]:
    futures, results = [executor.submit(Job.run, job) for job in jobs], {}
    for future in progress.finished(futures):
        results[future] = future.result()
        progress.advance(jobs[0].iterations)
    return [results.get(future) for future in futures]


def _join(pieces: list[Groups]) -> Groups:
    """Stack chains. If some were cut short, keep those that give the most draws at a common length."""
    lengths = [_draws(piece) for piece in pieces]
    length = max(lengths, key=lambda least: least * sum(own >= least for own in lengths))
    kept = [piece for piece in pieces if _draws(piece) >= length]
    joined = dict(kept[0])
    for name, group in joined.items():
        if "chain" in group.dims and len(kept) > 1:
            stacked = xr.concat([piece[name].isel(draw=slice(length)) for piece in kept], dim="chain")
            joined[name] = stacked.assign_coords(chain=np.arange(stacked.sizes["chain"]))
    return joined


def sample(
    problem: Problem,
    settings: Settings,
    cores: int = 1,
    executor: Executor | None = None,
    progressbar: bool = False,
) -> Sampled:
    """Sample every level. After Ctrl-C, return the levels that have draws."""
    problem.layout  # noqa: B018  (built once, before any job copies the problem)
    rates = learning_rates(problem, settings.quantiles, settings.learning_rate, settings.precision_prior, cores)
    # The collapsed sweep releases the GIL, so its chains run in threads. The others need PyMC's own processes.
    width = 1 if settings.sampler == "collapsed" else settings.chains
    jobs = [
        Job(problem, settings, tau, rates[tau], range(first, first + width))
        for tau in settings.quantiles
        for first in range(0, settings.chains, width)
    ]
    with watch(sum(job.iterations for job in jobs), " draws", progressbar) as progress:
        results = _run_here(jobs, cores, progress) if executor is None else _run_there(jobs, executor, progress)
    problem.release_layout()
    sampled = {}
    for tau in settings.quantiles:
        if pieces := [groups for job, groups in zip(jobs, results, strict=True) if job.tau == tau and groups]:
            sampled[tau] = rates[tau], _join(pieces)
    if not sampled:
        raise KeyboardInterrupt
    return sampled


def is_whole(settings: Settings, sampled: Sampled) -> bool:
    kept = sum(groups["posterior"].sizes["chain"] * _draws(groups) for _, groups in sampled.values())
    return kept == len(settings.quantiles) * settings.chains * settings.draws


def as_posterior(problem: Problem, settings: Settings, sampled: Sampled) -> Posterior:
    if not is_whole(settings, sampled):
        lost = [tau for tau in settings.quantiles if tau not in sampled]
        warn("sampling was interrupted; the draws so far are kept" + (f", and none for {listed(lost)}" if lost else ""))
    return Posterior(
        problem=problem,
        idata={tau: arviz_versions.from_groups(groups) for tau, (_, groups) in sampled.items()},
        learning_rate={tau: kappa for tau, (kappa, _) in sampled.items()},
        sampler=settings.sampler,
        precision_prior=settings.precision_prior,
        names={role: [role] for role in ("beta", "zeta2", "delta2") if role != "zeta2" or problem.design.parts},
        observed=observed_name(problem.response),
    )
