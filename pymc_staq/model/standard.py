"""The model that `fit` samples: one predictor and one response."""

from importlib import import_module

import pymc as pm

from pymc_staq.model.predictor import declare_predictor
from pymc_staq.model.response import ALDMixture
from pymc_staq.pilot.settled import Settled
from pymc_staq.problem.preparation import Problem


def standard_model(
    problem: Problem, tau: float, settled: Settled, precision_prior: tuple[float, float], marginal: bool
) -> pm.Model:
    import_module("pymc_staq.steps")  # Registers the step method that `pm.sample` should pick for this model.
    with pm.Model(model=None) as model:
        ALDMixture(
            problem.observed,
            declare_predictor(settled.problem(problem), "", marginal, settled.shadow),
            tau,
            problem.y,
            learning_rate=settled.learning_rate,
            weights=None if (problem.weights == 1).all() else problem.weights,
            precision_prior=precision_prior,
            marginal=marginal,
        )
    return model
