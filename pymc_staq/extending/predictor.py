"""`predictor`: the checks of its arguments, and its declaration."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd
from pytensor.tensor import TensorVariable

from pymc_staq.data import columns
from pymc_staq.model.declared import require_float64
from pymc_staq.model.predictor import declare_predictor
from pymc_staq.problem.design_priors import PriorArgument, design_priors
from pymc_staq.problem.options import Options
from pymc_staq.problem.preparation import LARGEST_RESPONSE, prepare
from pymc_staq.problem.problem import Problem
from pymc_staq.steps import Collapsed
from pymc_staq.support import checks
from pymc_staq.support.threads import one_blas_thread
from pymc_staq.terms.checks import warn_of_free_shapes


def _in_unit(problem: Problem, unit: float) -> Problem:
    """The problem with priors that owe nothing to the response."""
    with one_blas_thread:
        priors = design_priors(problem.design, problem.support, problem.nbpss, unit=unit, median=0.0, spread=unit)
    return replace(problem, priors=priors, unit=unit, has_given_unit=True)


def predictor(
    formula: str,
    data: pd.DataFrame,
    *,
    name: str | None = None,
    prior: PriorArgument = None,
    preset: str | None = None,
    neighbours: Mapping[str, Any] | None = None,
    weights: str | None = None,
    marginal: bool = False,
    unit: float | None = None,
) -> TensorVariable:
    """Declare a structured additive predictor, with effect selection, in the current PyMC model.

    Parameters
    ----------
    formula : str
        As for `fit`. The response only sets the priors' scale.
    data : DataFrame
        Missing values are refused, so that η stays aligned with your own arrays.
    name : str, optional
        A prefix for the variables and their dimensions: ``name="a"`` gives ``a_beta``.
    prior, preset, neighbours, weights
        As for `fit`. The weights enter the centring and the priors' scale; give them to `ALDMixture` too.
    marginal : bool
        Integrate out γ, ψ² and ω, and write β in a form that suits gradients. NUTS then samples the predictor, so η may
        go through any function and into any likelihood.
    unit : float, optional
        The size in which the prior's c counts, on the predictor's own scale. The default is the robust spread of the
        formula's left side, which is wrong under a link function: for a log or a logit, give 1. The always-in
        coefficients' wide priors are then in this unit too, and the intercept's is centred at zero.

    Returns
    -------
    TensorVariable
        η, with one value for each row.
    """
    # NetCDF allows no '/' in a variable's name.
    if name is not None and not (isinstance(name, str) and name and "/" not in name):
        raise ValueError(f"name must be text without '/', not {name!r}")
    if unit is not None and not (checks.is_number(unit) and 1 / LARGEST_RESPONSE < unit < LARGEST_RESPONSE):
        raise ValueError(f"unit must be a positive number, such as 1 under a log link, not {unit!r}")
    require_float64()
    data = columns.as_frame(data)
    options = Options(preset=preset, prior=prior, weights=weights, neighbours=neighbours, ties="keep")
    problem = prepare(formula, data, options, drop=False, has_pilot=False)
    warn_of_free_shapes(problem.design.terms)
    if unit is not None:
        problem = _in_unit(problem, float(unit))
    prefix = f"{name}_" if name else ""
    return declare_predictor(problem, prefix=prefix, marginal=marginal, step=Collapsed, table=data.copy(deep=False))
