"""Warnings for a user's model that samples without an error, and gives a wrong answer or a needlessly slow one."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_staq.internals import of_pytensor
from pymc_staq.model.declared import Predictor, current, mark_of
from pymc_staq.model.laws import MixingRV
from pymc_staq.support.messages import ModelWarning, listed, warn

_LATENT_SHARE = 0.5
"""A variable with this many entries for each row is taken for a part of the rows, and not for a parameter."""
_IMPUTED_SHARE = 0.1
"""The same, for the missing values that PyMC imputes. Fewer have too little weight to bias a slope."""


def warn_if_rebuilt(variable: TensorVariable) -> None:
    """Warn if a variable that belongs to none of the model's blocks is our w. Its block has then been taken apart."""
    if variable.owner is not None and isinstance(variable.owner.op, MixingRV):
        warn(
            ModelWarning(
                "this model was rebuilt, as by freeze_dims_and_data, freeze_model or pm.do, so pymc-staq's "
                "steps no longer "
                f"know its variables. PyMC's own get {variable.name!r} and the spike and slab, and will barely move; "
                "sample the model as it was declared, or declare predictor and ALDMixture with marginal=True"
            )
        )


def warn_of_tempered_latents(
    model: pm.Model, eta: TensorVariable, predictors: Sequence[Predictor], rows: int, kappa: float | None
) -> None:
    """Warn if a likelihood to a power κ other than 1 meets a latent variable for each row. None means "auto".

    A power scales all that the rows say about a parameter alike. But a row's own latent variable has one row to inform
    it, so the power shifts the balance between that row and the variable's prior, however many rows there are.
    """
    if kappa == 1:
        return
    betas = [predictor.variables["beta"] for predictor in predictors]
    used = set(ancestors([eta], blockers=betas))
    latent = []
    for rv in model.free_RVs:
        if rv in used and mark_of(rv) is None and rv.ndim:
            share = _IMPUTED_SHARE if str(rv.name).endswith("_unobserved") else _LATENT_SHARE
            shape = current(rv.shape) if None in rv.type.shape else rv.type.shape
            if max(shape) >= share * rows:
                latent.append(rv.name)
    if latent:
        warn(
            ModelWarning(
                f"the quantile has a latent value for single rows in {listed(latent)}, as a covariate with measurement "
                "error has. Tempering the likelihood is not valid there, and biases the coefficients; use "
                "learning_rate=1"
            )
        )


def warn_of_default_unit(model: pm.Model, predictor: Predictor) -> None:
    """Warn if the predictor's c counts in the units of a response that it reaches only through a link function."""
    problem = predictor.problem
    if problem.has_given_unit or not problem.priors.selected.any():
        return
    are_counts = bool(((problem.y >= 0) & (problem.y % 1 == 0)).all())
    for observed in model.observed_RVs:
        if not of_pytensor.passes_through_link(predictor.variables["beta"], observed, blockers=model.basic_RVs):
            continue
        # After log(y) ~ ..., the left side is on the predictor's scale, and its spread is a fair unit.
        if are_counts or np.array_equal(current(model.rvs_to_values[observed]), problem.y):
            warn(
                ModelWarning(
                    f"the predictor {problem.formula!r} reaches {observed.name!r} through a link function, "
                    "but its prior "
                    f"counts effects in the units of {problem.response!r}, so its inclusion probabilities "
                    "mislead; give "
                    "predictor a unit on the link's scale, such as unit=1 for a log or a logit"
                )
            )
            return
