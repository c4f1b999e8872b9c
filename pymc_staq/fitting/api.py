"""`fit` and `build_model`: the signatures that users see. Their options are checked in problem/options.py."""

from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any

import pandas as pd

from pymc_staq.fitting.sampling import as_posterior, sample
from pymc_staq.fitting.workers import Workers
from pymc_staq.pilot.result import PilotResult
from pymc_staq.pilot.runs import subject_of
from pymc_staq.pilot.stage import needs_runs, run_pilot
from pymc_staq.problem.design_priors import PriorArgument
from pymc_staq.problem.options import Options
from pymc_staq.problem.preparation import prepare
from pymc_staq.results.checks.few_rows import warn_of_thin_tails
from pymc_staq.results.checks.findings import warnings_after_sampling
from pymc_staq.results.fit import Fit
from pymc_staq.support import checks
from pymc_staq.support.messages import recorded, warn
from pymc_staq.terms.checks import warn_of_free_shapes

if TYPE_CHECKING:
    import pymc as pm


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
    time: str | None = None,
    cluster: str | None = None,
    sampling_weights: str | None = None,
    borrow: bool | None = None,
    relative_to: float | None = None,
    ties: str | None = None,
    noise_scale: str | None = None,
    missing: str = "drop",
) -> Fit:
    """Fit an additive quantile regression with effect selection, one model for each level.

    By default, rows with a missing value are dropped, with a warning. A fit warns if it has not converged, or is
    clearly off somewhere; `Fit.check` says more. Ctrl-C keeps the draws so far.

    Parameters
    ----------
    formula : str
        Such as ``"no2 ~ C(year) + s(o3)"``. Plain terms are always in; ``s``, ``lin``, ``fct``, ``re``, ``mrf``
        and ``te`` terms are selected.
    data : DataFrame
    quantiles : float or sequence of float
        Levels strictly between 0 and 1, rounded to 10 decimals.
    draws, tune, chains : int
        As in ``pm.sample``. `tune` is 100 for the collapsed sampler and 1000 for the others.
    cores : int, optional
        How many chains run at once; by default, one for each core.
    random_seed : int or Generator, optional
        One seed gives one result, whatever `cores` or `executor`.
    progressbar : bool
    sweeps : int, optional
        Sweeps of the collapsed sampler for each recorded draw: by default, as many as the pilot run shows
        that the fit needs to converge, up to 30.
    sampler : {"collapsed", "gibbs", "nuts"}
        The collapsed sweep, the paper's seven steps, or PyMC's NUTS on the marginal model. One posterior.
    preset : {None, "paper"}
        ``"paper"`` takes c in the response's raw units, the paper's constraint, 9 functions a spline on even
        knots, and κ = 1. It borrows nothing, keeps ties, and has a constant noise scale.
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
    time : str, optional
        A column of dates, times or numbers. Rows near in time may then depend on each other, and the bands and
        inclusion probabilities allow for that. Rows may come in any order, with gaps, and several at one time.
    cluster : str, optional
        A column of labels. Rows with one label may depend on each other. With `time` too, the data are a panel.
    sampling_weights : str, optional
        A column of survey weights, whose scale does not matter. Not together with `weights`.
    borrow : bool, optional
        Whether the other levels' priors learn their curves' shapes and their groups' effects from the median's fit.
        By default they do.
    relative_to : float, optional
        Fit each level as this level's fit plus a selected departure. `Fit.inclusion` then says what differs from
        it. Predictions and effects stay whole.
    ties : {"auto", "keep"}, optional
        ``"auto"``, the default, jitters the response's ties where they are heavy: counts, coarse readings, or an atom
        such as dry days. Predictions are mapped back. ``"keep"`` never does.
    noise_scale : str, optional
        ``"auto"``, the default, lets the noise's size vary with the formula's terms, where the residuals show that it
        does. ``"constant"`` gives all rows one scale. Other text is a right-hand side for the scale, such as
        ``"s(traffic) + C(site)"``.
    missing : {"drop", "indicator"}
        ``"indicator"`` keeps the rows that lack a column of a selected term, in fitting and in predicting. They get a
        selected effect of their own in place of that column's. Rows that lack anything else are still dropped.

    Returns
    -------
    Fit

    Raises
    ------
    ValueError
        For bad input, before any sampling.
    """
    options = Options.among(locals())
    workers = Workers.checked(cores, executor)
    with recorded() as said:
        problem = prepare(formula, data, options)
        warn_of_thin_tails(problem, options.quantiles)
        sampled = sample(problem, options, workers, progressbar=bool(progressbar))
        posterior = as_posterior(options, sampled, workers)
        for warning in warnings_after_sampling(posterior):
            warn(warning)
    return Fit(posterior.with_warnings(said))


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
    time: str | None = None,
    cluster: str | None = None,
    sampling_weights: str | None = None,
    borrow: bool | None = None,
    relative_to: float | None = None,
    ties: str | None = None,
    noise_scale: str | None = None,
    missing: str = "drop",
) -> "pm.Model":
    """Build the unsampled PyMC model that `fit` uses for one level.

    Parameters
    ----------
    formula, data, preset, prior, precision_prior, learning_rate, weights, neighbours
        As for `fit`.
    time, cluster, sampling_weights, borrow, relative_to, ties, noise_scale, missing
        As for `fit`, whose short pilot runs this makes too.
    tau : float
        The level.
    marginal : bool
        Integrate out w, γ, ψ² and ω, so that any gradient sampler can run the model.

    Returns
    -------
    pm.Model
    """
    from pymc_staq.extending.standard import standard_model  # It imports PyMC, which `fit` can do without.

    tau = checks.level(tau)
    options = Options.among(locals())
    problem = prepare(formula, data, options)
    warn_of_thin_tails(problem, [tau])
    warn_of_free_shapes(problem.design.terms)
    pilot = PilotResult(options.given_learning_rate or 1.0)
    if needs_runs(problem, options):
        outcome = run_pilot(subject_of(problem, options), options, [tau])
        problem = outcome.problem or problem
        pilot = outcome.levels[tau].result
    return standard_model(problem, tau, pilot, options.precision_prior, marginal)
