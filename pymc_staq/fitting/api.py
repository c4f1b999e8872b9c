"""`fit` and `build_model`."""

from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from typing import Any

import pandas as pd
import pymc as pm

from pymc_staq.fitting.learning import learning_rates
from pymc_staq.fitting.sampling import as_posterior, sample
from pymc_staq.fitting.settings import check_settings, check_workers
from pymc_staq.model.standard import standard_model
from pymc_staq.problem.preparation import PriorArgument, Problem, prepare
from pymc_staq.results.fit import Fit
from pymc_staq.support import checks
from pymc_staq.support.messages import warn

FEWEST_BEYOND = 5


def warn_of_thin_tails(problem: Problem, levels: Iterable[float]) -> None:
    rows = problem.weights.sum()
    for tau in levels:
        if (beyond := round(rows * min(tau, 1 - tau), 6)) < FEWEST_BEYOND:
            warn(
                f"too few rows lie beyond the level {tau}: about {beyond:.2g} of {rows:g}. Its fit rests on the "
                "working likelihood's shape more than on the data; use a less extreme level, or more rows"
            )


def fit(
    formula: str,
    data: pd.DataFrame,
    quantiles: float | Iterable[float] = 0.5,
    *,
    draws: int = 1000,
    tune: int | None = None,
    chains: int = 4,
    cores: int | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
    sweeps: int | None = None,
    sampler: str = "collapsed",
    preset: str | None = None,
    prior: PriorArgument = None,
    precision_prior: tuple[float, float] = (0.001, 0.001),
    learning_rate: float | str | None = None,
    weights: str | None = None,
    neighbours: Mapping[str, Any] | None = None,
    executor: Executor | None = None,
) -> Fit:
    """Fit an additive quantile regression with effect selection, one model for each level.

    Rows with a missing value are dropped, with a warning. A fit that has not converged warns. Ctrl-C keeps the
    draws so far.

    Parameters
    ----------
    formula : str
        Such as ``"no2 ~ C(year) + s(o3)"``. Plain terms are always in; ``s``, ``lin``, ``fct``, ``re``, ``mrf``
        and ``te`` terms are selected.
    data : DataFrame
    quantiles : float or sequence of float
        Levels strictly between 0 and 1, rounded to 10 decimals.
    draws, tune, chains : int
        As in ``pm.sample``. `tune` is 200 for the collapsed sampler and 1000 for the others.
    cores : int, optional
        How many chains run at once; by default, one for each core.
    random_seed : int or Generator, optional
        One seed gives one result, whatever `cores` or `executor`.
    progressbar : bool
    sweeps : int, optional
        Sweeps of the collapsed sampler for each recorded draw: by default 5, and up to 25 at extreme levels.
    sampler : {"collapsed", "gibbs", "nuts"}
        The collapsed sweep, the paper's seven steps, or PyMC's NUTS on the marginal model. One posterior.
    preset : {None, "paper"}
        ``"paper"`` takes c in the response's raw units, the paper's constraint, 9 functions a spline and κ = 1.
    prior : NBPSS or dict, optional
        One prior for all parts, or a dict of them by ``term`` or by ``(term, part)``.
    precision_prior : (float, float)
        The shape and rate of δ²'s gamma prior. The rate is in the same units as c.
    learning_rate : float or "auto", optional
        The likelihood's power κ. By default it is estimated, so that the bands have their stated coverage.
    weights : str, optional
        A column of frequency weights: a weight of 2 acts as the row given twice.
    neighbours : dict, optional
        For each ``mrf(g)``, ``{"g": pairs}``: a two-column table of neighbouring regions.
    executor : concurrent.futures.Executor, optional
        Runs the levels and chains, in place of this process's threads.

    Returns
    -------
    Fit

    Raises
    ------
    ValueError
        For bad input, before any sampling.
    """
    settings = check_settings(
        quantiles,
        draws=draws,
        tune=tune,
        chains=chains,
        sweeps=sweeps,
        sampler=sampler,
        preset=preset,
        precision_prior=precision_prior,
        learning_rate=learning_rate,
        random_seed=random_seed,
    )
    cores = check_workers(cores, executor)
    problem = prepare(formula, data, preset=preset, prior=prior, weights=weights, neighbours=neighbours)
    warn_of_thin_tails(problem, settings.quantiles)
    posterior = as_posterior(problem, settings, sample(problem, settings, cores, executor, bool(progressbar)))
    if not posterior.convergence.passed:
        warn(posterior.convergence.verdict)
    return Fit(posterior)


def build_model(
    formula: str,
    data: pd.DataFrame,
    tau: float,
    marginal: bool = False,
    *,
    preset: str | None = None,
    prior: PriorArgument = None,
    precision_prior: tuple[float, float] = (0.001, 0.001),
    learning_rate: float | str | None = None,
    weights: str | None = None,
    neighbours: Mapping[str, Any] | None = None,
) -> pm.Model:
    """Build the unsampled PyMC model that `fit` uses for one level.

    Parameters
    ----------
    formula, data, preset, prior, precision_prior, learning_rate, weights, neighbours
        As for `fit`. Estimating the learning rate takes two short pilot runs.
    tau : float
        The level.
    marginal : bool
        Integrate out w, γ, ψ² and ω, so that any gradient sampler can run the model.

    Returns
    -------
    pm.Model
    """
    tau, precision_prior = checks.level(tau), checks.precision_prior(precision_prior)
    kappa = checks.learning_rate(learning_rate, checks.is_paper(preset))
    problem = prepare(formula, data, preset=preset, prior=prior, weights=weights, neighbours=neighbours)
    warn_of_thin_tails(problem, [tau])
    kappa = learning_rates(problem, [tau], kappa, precision_prior, cores=1)[tau]
    return standard_model(problem, tau, kappa, precision_prior, marginal)
