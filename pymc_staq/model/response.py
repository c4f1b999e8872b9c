"""The asymmetric Laplace likelihood, raised to the power κ, with its sandwich correction."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_staq.model import containers
from pymc_staq.model.declared import Predictor, ResponseBlock, declared_in, mark
from pymc_staq.model.evaluator import Compiler
from pymc_staq.model.laws import Mixing, TemperedLaplace
from pymc_staq.model.product import product
from pymc_staq.pilot.result import PilotResult


@dataclass(frozen=True, eq=False)
class Observations:
    """What is known of a response before its pilot. `y`, `weights` and `scale` are arrays, or tensors of data."""

    tau: float
    rows: int
    y: Any
    weights: Any
    """None stands for a weight of one on every row."""
    gamma: tuple[float, float]
    """The shape and the rate of δ²'s gamma prior, in the response's units."""
    scale: Any = None
    """Each row's noise scale. None stands for one on every row."""
    time: pd.Series | None = None
    cluster: pd.Series | None = None
    compiler: Compiler = field(default_factory=Compiler)


def predictors_of(model: pm.Model, eta: TensorVariable) -> list[Predictor]:
    """Return the predictors that enter η, by addition or in any other way."""
    predictors, _ = declared_in(model.root, also=[eta])
    used = set(ancestors([eta]))
    return [predictor for predictor in predictors if predictor.eta in used]


def _prefix(model: pm.Model, name: str, predictors: Sequence[Predictor], has_sandwich: bool) -> str:
    """Return what goes before the new names: nothing, unless a predictor is named or a plain name is taken."""
    beta_names = [containers.local_name(str(predictor.variables["beta"].name)) for predictor in predictors]
    has_named_predictor = any(beta_name != "beta" for beta_name in beta_names)
    plain_names = ["delta2", "w", "row"]
    if has_sandwich:
        plain_names += ["shadow", "direction"]
    taken = {*model.named_vars, *model.coords, model.name_for(name)}
    if has_named_predictor or any(model.name_for(plain) in taken for plain in plain_names):
        return f"{name}_"
    return ""


def _containers_of(
    model: pm.Model, eta: TensorVariable, predictors: Sequence[Predictor], rows: int
) -> dict[str, containers.Container]:
    """Return the user's `pm.Data` that enter η and have a value for each row."""
    used = set(ancestors([eta]))
    data = [variable for variable in model.root.data_vars if variable in used]
    tables = [predictor.block.table for predictor in predictors if predictor.block.table is not None]
    return containers.find(data, rows, tables)


def _roles(pilot: PilotResult, marginal: bool) -> tuple[str, ...]:
    roles = ["delta2"]
    if pilot.loadings is not None:
        roles.append("shadow")
    if not marginal:
        roles.append("w")
    return tuple(roles)


def _sandwich_shift(block: ResponseBlock, predictors: Sequence[Predictor], z: TensorVariable) -> TensorVariable:
    """Return the sandwich correction XUz, with X the predictors' columns and then the linearised ones.

    It belongs to the fitted rows, so it is multiplied by a switch that `set_data` turns off on other rows.
    """
    shared = {"switch": pytensor.shared(np.float64(1), f"{z.name}_switch")}
    *predictor_loadings, linearised_loadings = block.loadings()
    terms = [
        product(predictor.problem.design, predictor.basis, pt.dot(loadings, z))
        for predictor, loadings in zip(predictors, predictor_loadings, strict=True)
    ]
    if block.pilot.linearised is not None:
        shared["linearised"] = pytensor.shared(
            block.pilot.linearised, f"{z.name}_linearised", borrow=True, shape=(None, None)
        )
        terms.append(pt.dot(shared["linearised"], pt.dot(linearised_loadings, z)))
    mark(block, shared)
    return shared["switch"] * sum(terms[1:], start=terms[0])


def _scale(block: ResponseBlock, scale: Any, name: str) -> TensorVariable:
    """Return the noise scale. An array goes into a shared variable, so that `set_data` can give it other rows."""
    if scale is None:
        return pt.as_tensor(np.float64(1))
    if isinstance(scale, TensorVariable):
        return scale.astype("float64")
    shared = pytensor.shared(scale, f"{name}_noise_scale", borrow=True, shape=(None,))
    mark(block, {"scale": shared})
    return shared


def declare_response(
    name: str, eta: TensorVariable, seen: Observations, pilot: PilotResult, marginal: bool, step: type
) -> TensorVariable:
    """Declare a response in the current model, and return its observed variable.

    The free variables are δ², the sandwich correction's standard normal z (``shadow``) if the pilot gave loadings,
    and w unless `marginal`. `model/laws.py` has the densities.

    Parameters
    ----------
    name
        The observed variable's name.
    eta
        The quantile.
    seen
        The observations.
    pilot
        The pilot's result, which gives κ and the loadings U.
    marginal
        Whether to integrate out w.
    step
        The step method for the variables.
    """
    model = pm.modelcontext(None)
    predictors = predictors_of(model, eta)
    prefix = _prefix(model, name, predictors, has_sandwich=pilot.loadings is not None)
    row_dim = model.name_for(f"{prefix}row")
    model.add_coord(row_dim, length=seen.rows)
    shape, rate = seen.gamma
    block = ResponseBlock(
        roles=_roles(pilot, marginal),
        marginal=marginal,
        step=step,
        tau=seen.tau,
        rows=seen.rows,
        pilot=pilot,
        shape=shape,
        rate=rate,
        predictors=tuple(predictor.block for predictor in predictors),
        containers=_containers_of(model, eta, predictors, seen.rows),
        time=seen.time,
        cluster=seen.cluster,
        compiler=seen.compiler,
    )

    delta2 = pm.Gamma(f"{prefix}delta2", np.float64(shape), np.float64(rate))
    variables = {"delta2": delta2}
    shift = pt.as_tensor(np.float64(0))
    if pilot.loadings is not None:
        directions = pilot.loadings.shape[1]
        direction_dim = model.name_for(f"{prefix}direction")
        model.add_coord(direction_dim, np.arange(directions))
        variables["shadow"] = pm.Normal(f"{prefix}shadow", dims=direction_dim, shape=directions)
        shift = _sandwich_shift(block, predictors, variables["shadow"])

    weights = pt.as_tensor(np.float64(1) if seen.weights is None else seen.weights)
    scale = _scale(block, seen.scale, name)
    kappa = np.float64(pilot.learning_rate)
    tau = np.float64(seen.tau)
    y = TemperedLaplace(name, eta, shift, delta2, scale, weights, kappa, tau, observed=seen.y, dims=row_dim)
    if not marginal:
        residual = y - eta - shift
        precision = kappa * weights * delta2 / scale
        variables["w"] = Mixing(
            f"{prefix}w", residual, precision, tau, dims=row_dim, default_transform=pm.distributions.transforms.log
        )
    mark(block, variables | {"observed": y})
    return y
