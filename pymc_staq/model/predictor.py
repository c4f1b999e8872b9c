"""The predictor η = Xβ and its NBPSS prior. `problem/prior.py` has the prior's sources."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_staq.jit.simd import LANES
from pymc_staq.model.declared import PredictorBlock, basis_role, mark
from pymc_staq.model.marginal import marginal_variables, part_of_each_coefficient
from pymc_staq.model.product import DENSE_CELLS, basis_arrays, product
from pymc_staq.problem.problem import Problem


def _hierarchy(problem: Problem, prefix: str, dims: Mapping[str, str]) -> dict[str, TensorVariable]:
    """Declare the paper's prior, and return its variables by their roles.

    For each part, with r(1) = 1 and r(0) = r:

        ω ~ Beta(a0, b0)            γ ~ Bernoulli(ω)
        ψ² ~ InverseGamma(a, b)     ζ² ~ Gamma(1/2, rate 1 / (2 r(γ) ψ²))
        β ~ Normal(mean, ζ² I)

    γ is 1 for a part that is not subject to selection. The always-in coefficients have fixed variances.
    """
    priors = problem.priors
    design = problem.design
    always_in = design.terms[0].size
    variables = {}
    variance = pt.as_tensor(1 / priors.precision[:always_in])
    if design.parts:
        by_part = {"dims": dims["part"], "shape": len(design.parts)}
        omega = pm.Beta(f"{prefix}omega", priors.a0, priors.b0, **by_part)
        gamma = pm.Bernoulli(f"{prefix}gamma", pt.where(priors.selected, omega, 1.0), **by_part)
        psi2 = pm.InverseGamma(f"{prefix}psi2", priors.a, priors.b, **by_part)
        r = pt.where(gamma, 1.0, priors.r)
        zeta2 = pm.Gamma(f"{prefix}zeta2", 0.5, 1 / (2 * r * psi2), **by_part)
        variables = {"omega": omega, "gamma": gamma, "psi2": psi2, "zeta2": zeta2}
        variance = pt.concatenate([variance, zeta2[part_of_each_coefficient(design)]])
    beta = pm.Normal(f"{prefix}beta", priors.mean, pt.sqrt(variance), dims=dims["coefficient"], shape=len(priors.mean))
    return variables | {"beta": beta}


def _shared_basis(arrays: Sequence[np.ndarray], beta_name: str | None) -> dict[str, TensorVariable]:
    """Put `basis_arrays` in shared variables, which are neither copied nor hashed, as constants would be."""
    basis = {}
    for index, array in enumerate(arrays):
        # Only a window's width is fixed: `set_data` may change the other lengths.
        shape = (None, None, LANES)[: array.ndim]
        basis[basis_role(index)] = pytensor.shared(array, f"{beta_name}_basis_{index}", borrow=True, shape=shape)
    return basis


def declare_predictor(
    problem: Problem, prefix: str, marginal: bool, step: type, table: pd.DataFrame | None = None
) -> TensorVariable:
    """Declare a problem's coefficients and their prior in the current model, and return η = Xβ.

    Parameters
    ----------
    prefix
        What goes before the names of the variables and their dimensions.
    marginal
        Whether to integrate out γ, ψ² and ω.
    step
        The step method for the variables.
    table
        The user's whole table, in which `ALDMixture` looks for the columns of their containers.
    """
    model = pm.modelcontext(None)
    design = problem.design
    if model.name_for(f"{prefix}beta") in model.named_vars:
        raise ValueError(f"the model already has a variable '{prefix}beta'; give this predictor its own name=")
    dims = {dim: model.name_for(prefix + dim) for dim in ("coefficient", "part")}
    model.add_coord(dims["coefficient"], design.coefficient_labels)
    if design.parts:
        model.add_coord(dims["part"], design.part_labels)

    declare_prior = marginal_variables if marginal else _hierarchy
    variables = declare_prior(problem, prefix, dims)
    beta = variables["beta"]
    is_small = len(problem.y) * design.size <= DENSE_CELLS
    arrays = basis_arrays(design, problem.frame, dense=marginal and is_small)
    basis = _shared_basis(arrays, beta.name)
    eta = product(design, list(basis.values()), beta)

    block = PredictorBlock(
        roles=tuple(variables), marginal=marginal, step=step, problem=problem, arrays=arrays, table=table
    )
    mark(block, variables | basis | {"eta": eta})
    if marginal:
        # In a copy of the model, the Deterministic's own input stands in for it.
        mark(block, {"beta": beta.owner.inputs[0]})
    return eta
