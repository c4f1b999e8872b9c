"""The pilot's short runs for a user's model. They hold the user's own terms, which would otherwise count as noise."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_staq.internals.of_pymc import default_steps, seed_steps
from pymc_staq.model.conjugacy import Conjugacy, is_additive, not_added, offset
from pymc_staq.model.declared import Predictor, current, mark_of, vector
from pymc_staq.model.evaluator import free_inputs
from pymc_staq.model.joining import with_structure
from pymc_staq.model.predictor import declare_predictor
from pymc_staq.model.response import Observations, declare_response, predictors_of
from pymc_staq.noise.crowding import typical_precision
from pymc_staq.noise.sandwich import MOST_LEVELS
from pymc_staq.noise.scale import NoiseScale
from pymc_staq.pilot.result import PilotResult
from pymc_staq.pilot.runs import subject_of
from pymc_staq.pilot.stage import run_pilot
from pymc_staq.pilot.trial import Sampler, Subject, Trial, kept_draws
from pymc_staq.problem.options import Options
from pymc_staq.problem.structure import Structure
from pymc_staq.steps.closed_form import refusal
from pymc_staq.steps.collapsed import Collapsed
from pymc_staq.steps.stacking import packed_on
from pymc_staq.steps.system import Point, System
from pymc_staq.support import robust

BURN_IN = 120
"""The draws that are dropped after the initial point."""
WARM_BURN_IN = 25
"""The draws that are dropped after a start at the last run's end."""
STEP_OPTIONS = {Collapsed.name: {"sweeps": 2}, "nuts": {"max_treedepth": 7, "early_max_treedepth": 6}}
"""A trial run needs only a rough posterior."""
PREFIX = "staq pilot "


class _Run(NamedTuple):
    """What is kept of a trial run. Its residuals leave the sandwich correction out."""

    system: System
    last_point: Point
    user_draws: dict[str, np.ndarray]
    """The draws of the variables that enter the user's terms."""
    mean_residual: np.ndarray
    residual_draws: np.ndarray
    beta: np.ndarray
    zeta2: np.ndarray
    delta2: float


def _model_of_own_terms(model: pm.Model, own_terms: TensorVariable | None) -> pm.Model:
    """A model of the variables that `own_terms` depend on, which are shared and not copied, and of their potentials."""
    trial = pm.Model(model=None)
    needed = set() if own_terms is None else set(ancestors([own_terms]))
    for rv in model.basic_RVs:
        if rv in needed and rv in model.free_RVs:
            transform = model.rvs_to_transforms[rv]
            trial.register_rv(rv, rv.name, default_transform=transform, initval=model.rvs_to_initial_values[rv])
        elif rv in needed:
            trial.register_rv(rv, rv.name, observed=model.rvs_to_values[rv])
    for potential in model.potentials:
        parents = set(model.basic_RVs).intersection(ancestors([potential]))
        if parents <= needed:
            trial.potentials.append(potential)
    return trial


def _start(trial: pm.Model, earlier: _Run | None) -> Point:
    """Where the `earlier` run ended. The sandwich correction starts at zero, since its loadings have changed."""
    if earlier is None:
        return trial.initial_point(random_seed=0)
    start = {}
    for rv, value in zip(trial.free_RVs, trial.value_vars, strict=True):
        mark = mark_of(rv)
        is_shadow = mark is not None and mark.role == "shadow" and rv.name.startswith(PREFIX)
        start[value.name] = np.zeros(rv.type.shape) if is_shadow else earlier.last_point[value.name]
    return start


def _sample(trial: pm.Model, start: Point, burn_in: int, length: int, rng: np.random.Generator) -> _Run:
    """Run the steps that PyMC would pick for the trial model, and keep its residuals."""
    steps = default_steps(trial, start, STEP_OPTIONS)
    seed_steps(steps, rng, burn_in + length)
    conjugacy = Conjugacy(trial)
    response = conjugacy.responses[-1]
    system = System(trial, conjugacy.added_to(response), [response], set(response.variables.values()))

    point = start
    for _ in range(burn_in):
        point, _statistics = steps.step(point)
    user_draws: dict[str, list[np.ndarray]] = {value.name: [] for value in free_inputs(system.own_terms)}
    residual_sum = np.zeros(len(system.y))
    kept = kept_draws(length, len(system.y))
    residuals = []
    beta = []
    zeta2 = []
    delta2 = []
    for index in range(length):
        point, _statistics = steps.step(point)
        system.read(point)
        centred_beta = system.coefficients()[: system.packed.size]
        residual = system.y - system.packed.times(centred_beta)
        residual_sum += residual
        if index in kept:
            residuals.append(residual)
        beta.append(centred_beta[: len(system.priors.mean)] + system.priors.mean)
        zeta2.append(system.state.zeta2.copy())
        delta2.append(system.state.delta2.item())
        for name, draws in user_draws.items():
            draws.append(point[name])
    return _Run(
        system=system,
        last_point=point,
        user_draws={name: np.array(draws) for name, draws in user_draws.items()},
        mean_residual=residual_sum / length,
        residual_draws=np.array(residuals),
        beta=np.array(beta),
        zeta2=np.array(zeta2),
        delta2=typical_precision(np.array(delta2)),
    )


def _linearised_own_terms(run: _Run) -> np.ndarray | None:
    """∂g/∂θ for the user's terms g and variables θ, as row × column, at the run's mean.

    Each column is a difference over one posterior standard deviation, which a kink cannot mislead.
    """
    continuous = {name: draws for name, draws in run.user_draws.items() if draws.dtype.kind == "f"}
    centre = run.last_point | {name: draws.mean(axis=0) for name, draws in continuous.items()}
    columns = []
    for name, draws in continuous.items():
        if draws[0].size > MOST_LEVELS:
            continue
        for unit_vector in np.eye(draws[0].size):
            step = unit_vector.reshape(draws[0].shape) * draws.std(axis=0) / 2
            above = run.system.own_terms_at(centre | {name: centre[name] + step})
            below = run.system.own_terms_at(centre | {name: centre[name] - step})
            if np.isfinite(above - below).all() and (above != below).any():
                columns.append(above - below)
    return np.column_stack(columns) if columns else None


def _compressed(result: PilotResult, added: Sequence[Predictor]) -> PilotResult:
    """The same sandwich correction, through no more linearised columns than it has directions."""
    if result.loadings is None:
        return result
    size = sum(predictor.problem.design.size for predictor in added)
    on_own_terms = result.loadings[max(size, 1) :]  # Without a predictor, the design has one idle column.
    linearised = result.linearised
    directions = on_own_terms.shape[1]
    if linearised is not None and len(on_own_terms) > directions:
        linearised = linearised @ on_own_terms
        on_own_terms = np.eye(directions)
    return replace(result, loadings=np.vstack([result.loadings[:size], on_own_terms]), linearised=linearised)


def _sampler(
    model: pm.Model, added: Sequence[Predictor], own_terms: TensorVariable | None, observations: Observations
) -> Sampler:
    """Return the maker of short runs. Each declares the response afresh, under the result so far."""
    is_dependent = bool(Structure.of(observations.time, observations.cluster))

    def sample(tau: float, so_far: PilotResult, length: int, rng: np.random.Generator, earlier: Trial | None) -> Trial:
        with _model_of_own_terms(model, own_terms) as trial_model:
            # Declared afresh, so that the sweep draws them even if the user's are marginal.
            etas = [
                declare_predictor(predictor.problem, f"{PREFIX}{index} ", marginal=False, step=Collapsed)
                for index, predictor in enumerate(added)
            ]
            eta = pt.add(*etas, 0.0 if own_terms is None else own_terms)
            at_level = replace(observations, tau=tau)
            declare_response(f"{PREFIX}y", eta, at_level, _compressed(so_far, added), marginal=False, step=Collapsed)
        start = _start(trial_model, None if earlier is None else earlier.run)
        run = _sample(trial_model, start, BURN_IN if earlier is None else WARM_BURN_IN, length, rng)

        linearised = _linearised_own_terms(run) if is_dependent else None
        is_censored = (run.residual_draws != 0).mean(axis=0) < 0.5
        return Trial(
            residual=run.mean_residual,
            residual_draws=run.residual_draws,
            delta2=run.delta2,
            beta=run.beta,
            zeta2=run.zeta2,
            columns=packed_on([predictor.block for predictor in added], observations.rows, linearised),
            linearised=linearised,
            is_censored=False if is_censored.all() else is_censored,
            run=run,
        )

    return sample


def _over_all_predictors(
    predictors: Sequence[Predictor], added: Sequence[Predictor], pilot: PilotResult
) -> PilotResult:
    """With loadings of zero for the predictors that are not simply added, and so count among the user's terms."""
    if pilot.loadings is None:
        return pilot
    is_loaded = [predictor in added for predictor in predictors for _ in range(predictor.problem.design.size)]
    linearised_columns = len(pilot.loadings) - sum(is_loaded)
    is_loaded += [True] * linearised_columns
    loadings = np.zeros((len(is_loaded), pilot.loadings.shape[1]))
    loadings[is_loaded] = pilot.loadings
    return replace(pilot, loadings=loadings)


def pilot_of_response(
    model: pm.Model, name: str, eta: TensorVariable, observations: Observations, kappa: float | None
) -> PilotResult:
    """The learning rate, unless `kappa` gives it, and the sandwich correction of the response `name`."""
    predictors = predictors_of(model, eta)
    added = [predictor for predictor in predictors if is_additive(predictor, eta)]
    for predictor in predictors:
        predictor.require_own_rows()
        if not (predictor in added or predictor.marginal):
            raise refusal(predictor.variables["beta"], not_added(name))
    y = vector(observations.y, "observed")
    weights = np.ones(len(y)) if observations.weights is None else vector(observations.weights, "weights")
    scale = None if observations.scale is None else NoiseScale(vector(observations.scale, "noise_scale"))
    own_terms = offset(eta, added)
    are_random = own_terms is not None and bool(set(model.basic_RVs).intersection(ancestors([own_terms])))
    options = Options(learning_rate=kappa, borrow=False, noise_scale="constant")
    if len(added) == 1 and not are_random:
        # With nothing random of the user's in the quantile, the sweep makes the runs, and needs no compiling.
        problem = replace(added[0].problem, y=y if own_terms is None else y - current(own_terms), weights=weights)
        shape, rate = observations.gamma
        options = replace(options, precision_prior=(shape, rate / problem.unit))
        subject = subject_of(with_structure(problem, observations.time, observations.cluster), options)
    else:
        subject = Subject(
            y=y,
            weights=weights,
            spread=robust.spread(y, weights) or 1.0,
            structure=Structure.of(observations.time, observations.cluster),
            precision_prior=observations.gamma,
            given_learning_rate=kappa,
            sample=_sampler(model, added, own_terms, observations),
        )
    result = run_pilot(subject, options, [observations.tau], given_scale=scale).levels[observations.tau].result
    return _over_all_predictors(predictors, added, _compressed(result, added))
