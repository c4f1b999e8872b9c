"""The predictor η = Xβ and its NBPSS prior."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_staq.kernels.simd import LANES
from pymc_staq.model.declared import Predictor, declare
from pymc_staq.model.marginal import marginal_variables
from pymc_staq.problem.design_priors import PriorArgument
from pymc_staq.problem.packing import windows
from pymc_staq.problem.preparation import Problem, prepare

DENSE_CELLS = 1_000_000
"""Up to this size of X, gradient samplers are faster with a dense matrix than with the sparse basis."""


def _hierarchy(problem: Problem, prefix: str, dims: Mapping[str, str]) -> dict[str, TensorVariable]:
    priors, variables = problem.priors, {}
    variance = pt.as_tensor(1 / priors.precision[: problem.design.terms[0].size])
    if sizes := [placed.part.size for placed in problem.design.parts]:
        each = {"dims": dims["part"], "shape": len(sizes)}
        omega = pm.Beta(f"{prefix}omega", priors.a0, priors.b0, **each)
        gamma = pm.Bernoulli(f"{prefix}gamma", pt.where(priors.selected, omega, 1.0), **each)
        psi2 = pm.InverseGamma(f"{prefix}psi2", priors.a, priors.b, **each)
        zeta2 = pm.Gamma(f"{prefix}zeta2", 0.5, 1 / (2 * pt.where(gamma, 1.0, priors.r) * psi2), **each)
        variables = {"omega": omega, "gamma": gamma, "psi2": psi2, "zeta2": zeta2}
        variance = pt.concatenate([variance, zeta2[np.repeat(np.arange(len(sizes)), sizes)]])
    beta = pm.Normal(f"{prefix}beta", priors.mean, pt.sqrt(variance), dims=dims["coefficient"], shape=len(priors.mean))
    return variables | {"beta": beta}


def _sparse_product(problem: Problem, beta: TensorVariable, name: str) -> TensorVariable:
    """Xβ from windows on the raw basis, in shared variables, which neither copy nor hash them."""
    raw = [
        beta[columns] if term.transform is None else pt.dot(term.transform, beta[columns])
        for term, columns in problem.design.placed_terms()
    ]
    terms = problem.design.terms
    firsts, entries = windows((term.basis(term.read(problem.frame)) for term in terms), len(problem.y))
    width = sum(term.size if term.transform is None else len(term.transform) for term in terms)
    seen = pt.concatenate([*raw, np.zeros(LANES)])[np.arange(width)[:, None] + np.arange(LANES)]
    values, starts = (
        pytensor.shared(array, name=f"{name}_{label}", borrow=True, shape=array.shape)
        for label, array in (("basis", entries), ("starts", firsts.view(np.int32)))
    )
    return (values * seen[starts]).sum(axis=(0, 2))


def _dense_product(problem: Problem, beta: TensorVariable) -> TensorVariable:
    return pt.dot(np.hstack([term.dense_design(term.read(problem.frame)) for term in problem.design.terms]), beta)


def declare_predictor(
    problem: Problem, prefix: str, marginal: bool, shadow: np.ndarray | None = None
) -> TensorVariable:
    """With the loadings U as `shadow`, η is X(β + Uz)."""
    model, design = pm.modelcontext(None), problem.design
    if model.name_for(f"{prefix}beta") in model.named_vars:
        raise ValueError(f"the model already has a variable '{prefix}beta'; give this predictor its own name=")
    dims = {dim: model.name_for(prefix + dim) for dim in ("coefficient", "part")}
    model.add_coord(dims["coefficient"], design.coefficient_labels)
    if design.parts:
        model.add_coord(dims["part"], design.part_labels)
    variables = (marginal_variables if marginal else _hierarchy)(problem, prefix, dims)
    beta = variables["beta"]
    if shadow is not None:
        model.add_coord(direction := model.name_for(f"{prefix}direction"), np.arange(shadow.shape[1]))
        variables["shadow"] = pm.Normal(f"{prefix}shadow", dims=direction, shape=shadow.shape[1])
        beta = beta + pt.dot(shadow, variables["shadow"])
    dense = marginal and len(problem.y) * design.size <= DENSE_CELLS
    eta = _dense_product(problem, beta) if dense else _sparse_product(problem, beta, str(variables["beta"].name))
    eta = pt.specify_shape(eta, len(problem.y))
    declare(Predictor(model.root, variables, problem, eta, marginal, shadow))
    return eta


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
        Integrate out γ, ψ² and ω, and write β in non-centred form. NUTS then samples the predictor, so η may
        go through any function and into any likelihood.

    Returns
    -------
    TensorVariable
        η, with one value for each row.
    """
    if name is not None and not (isinstance(name, str) and name and "/" not in name):
        raise ValueError(f"name must be text without '/', not {name!r}")
    problem = prepare(formula, data, preset=preset, prior=prior, weights=weights, neighbours=neighbours, drop=False)
    return declare_predictor(problem, f"{name}_" if name else "", marginal)
