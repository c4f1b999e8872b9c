"""The model that `fit` samples: one predictor and one response."""

from dataclasses import replace

import pymc as pm
import pytensor

from pymc_staq.model.predictor import declare_predictor
from pymc_staq.model.response import Observations, declare_response
from pymc_staq.pilot.result import PilotResult
from pymc_staq.problem.problem import Problem
from pymc_staq.steps import Collapsed


def standard_model(
    problem: Problem, tau: float, pilot: PilotResult, precision_prior: tuple[float, float], marginal: bool
) -> pm.Model:
    """Build one level's model, in double precision and apart from any model that is open.

    Parameters
    ----------
    pilot
        The pilot's result for this level.
    precision_prior
        The shape and the rate of δ²'s gamma prior, with the rate in the problem's `unit`.
    marginal
        Whether to integrate out w, γ, ψ² and ω, for NUTS.
    """
    shape, rate = precision_prior
    is_unweighted = (problem.weights == 1).all()
    observations = Observations(
        tau=tau,
        rows=len(problem.y),
        y=problem.y,
        weights=None if is_unweighted else problem.weights,
        gamma=(shape, rate * problem.unit),
        scale=pilot.scale_values,
    )
    # What was borrowed goes into the predictor's problem, and must not be applied to that problem again.
    response_pilot = replace(pilot, borrowed=None)
    with pytensor.config.change_flags(floatX="float64"), pm.Model(model=None) as model:
        eta = declare_predictor(pilot.problem(problem), prefix="", marginal=marginal, step=Collapsed)
        declare_response(problem.observed, eta, observations, response_pilot, marginal=marginal, step=Collapsed)
    return model
