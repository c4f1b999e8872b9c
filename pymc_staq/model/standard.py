"""The model that `fit` samples: one predictor and one response."""

import pymc as pm

from pymc_staq.model.predictor import declare_predictor
from pymc_staq.model.response import ALDMixture
from pymc_staq.problem.preparation import Problem

_RESERVED = frozenset(
    "beta beta_standardised zeta2 gamma psi2 omega delta2 w tempering coefficient part row chain draw sample tau "  # noqa: SIM905
    "zeta2_log__ psi2_log__ omega_logodds__ delta2_log__ w_log__ __sample__ .".split()
)


def observed_name(response: str) -> str:
    """The response's name as a variable: NetCDF allows no '/', and the model's own names are taken."""
    name = response.replace("/", "_").replace(":", "_")
    return f"{name}_observed" if name in _RESERVED else name


def standard_model(
    problem: Problem, tau: float, learning_rate: float, precision_prior: tuple[float, float], marginal: bool
) -> pm.Model:
    with pm.Model(model=None) as model:
        ALDMixture(
            observed_name(problem.response),
            declare_predictor(problem, "", marginal),
            tau,
            problem.y,
            learning_rate=learning_rate,
            weights=None if (problem.weights == 1).all() else problem.weights,
            precision_prior=precision_prior,
            marginal=marginal,
        )
    return model
