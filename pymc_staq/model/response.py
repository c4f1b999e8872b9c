"""The asymmetric Laplace likelihood, raised to the power κ."""

import math
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_staq.model.declared import Predictor, Response, declare, owner
from pymc_staq.support import checks, robust
from pymc_staq.terms import columns


def _vector(values: Any, argument: str) -> np.ndarray:
    if isinstance(values, TensorVariable):
        values = values.eval()
    if np.ndim(values) != 1:
        raise ValueError(f"{argument} must have one dimension, not the shape {np.shape(values)}")
    column = pd.Series(values).rename(argument)
    columns.refuse_rows(column, column.isna().to_numpy(), "has a missing value", "drop those rows first")
    return np.array(columns.numbers(column))


def ALDMixture(
    name: str,
    eta: Any,
    tau: float,
    observed: Any,
    *,
    learning_rate: float = 1.0,
    weights: Any = None,
    precision_prior: tuple[float, float] = (0.001, 0.001),
    marginal: bool = False,
) -> TensorVariable:
    """Declare the likelihood of a τ-quantile in the current PyMC model.

    With ξ = (1 − 2τ) / (τ(1−τ)) and σ² = 2 / (τ(1−τ)), row i has w ~ Exponential(rate κuδ²) and
    y ~ Normal(η + ξw, variance σ²w / (κuδ²)). A potential adds (κΣu − n) log δ², so that integrating w out leaves
    the asymmetric Laplace density to the power κu.

    The new variables are ``delta2`` and ``w``. They are ``<name>_delta2`` and ``<name>_w`` if η's predictor has a
    name, or if the plain names are taken.

    Parameters
    ----------
    name : str
        The observed variable's name.
    eta : tensor
        The quantile: `predictor` terms, plus any tensor of your own.
    tau : float
        The level, strictly between 0 and 1.
    observed : array-like
        The responses, without missing values.
    learning_rate : float
        κ. At 1, bands are too narrow in the tails; ``fit(...).learning_rate`` estimates a better value.
    weights : array-like, optional
        Positive frequency weights u.
    precision_prior : (float, float)
        The shape and rate of δ²'s gamma prior. The rate is in the same units as the predictor's c.
    marginal : bool
        Integrate w out, so that NUTS samples δ².

    Returns
    -------
    TensorVariable
        The observed variable.
    """
    model, tau = pm.modelcontext(None), checks.level(tau)
    if isinstance(learning_rate, str):
        raise ValueError("ALDMixture needs a number as its learning_rate; fit(...).learning_rate estimates one")
    kappa = checks.positive(learning_rate, "learning_rate")
    shape, rate = checks.precision_prior(precision_prior)
    y, eta = _vector(observed, "observed"), pt.as_tensor(eta)
    n = len(y)
    u = np.ones(n) if weights is None else _vector(weights, "weights")
    if len(u) != n or not (u > 0).all():
        raise ValueError(f"weights must be {n} positive numbers, one for each observation")
    if eta.type.shape not in ((), (1,), (None,), (n,)):
        raise ValueError(f"eta has the shape {eta.type.shape}, but observed has {n} values")

    found = [record for record in map(owner, ancestors([eta])) if isinstance(record, Predictor)]
    rate *= found[0].problem.unit if found else robust.spread(y, u) or 1.0
    named = any(str(record.variables["beta"].name).rpartition("::")[2] != "beta" for record in found)
    taken = {*model.named_vars, *model.coords, model.name_for(name)}
    crowded = any(model.name_for(own) in taken for own in ("delta2", "w", "row", "tempering"))
    prefix = f"{name}_" if named or crowded else ""
    row = model.name_for(f"{prefix}row")
    model.add_coord(row, length=n)

    v, power = tau * (1 - tau), np.float64(kappa) if weights is None else kappa * u
    variables = {"delta2": pm.Gamma(f"{prefix}delta2", np.float64(shape), np.float64(rate))}
    precision = power * variables["delta2"]
    data = {"observed": observed if isinstance(observed, TensorVariable) else y, "dims": row, "shape": n}
    if marginal:
        terms = [pm.AsymmetricLaplace(name, mu=eta, q=np.float64(tau), b=precision * math.sqrt(v), **data)]
    else:
        w = variables["w"] = pm.Exponential(f"{prefix}w", precision, dims=row, shape=n)
        terms = [pm.Normal(name, eta + (1 - 2 * tau) / v * w, pt.sqrt(2 / v * w / precision), **data)]
    if excess := kappa * u.sum() - n:
        terms.append(pm.Potential(f"{prefix}tempering", excess * pt.log(variables["delta2"])))
    declare(Response(model.root, variables, tuple(terms), eta, tau, kappa, u, shape, rate, marginal))
    return terms[0]
