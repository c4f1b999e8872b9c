"""Reading a fit out of a user's own model and its draws."""

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_staq.model.conjugacy import Conjugacy, offset
from pymc_staq.model.declared import Predictor, Response, owner
from pymc_staq.problem.preparation import Problem, joined_priors
from pymc_staq.results import arviz_versions
from pymc_staq.results.posterior import Posterior
from pymc_staq.support.messages import listed
from pymc_staq.terms.design import Design


def _choose(responses: list[Response], name: str | None) -> Response:
    names = [str(response.observed.name) for response in responses]
    if not responses:
        raise ValueError("the model has no ALDMixture (a copy of a model does not keep its blocks)")
    matches = [
        own for own, full in zip(responses, names, strict=True) if name in (None, full, full.rpartition("::")[2])
    ]
    if len(matches) != 1:
        raise ValueError(f"choose one of the model's responses with response=: {listed(names)}")
    return matches[0]


def _joined_problem(predictors: list[Predictor], response: Response) -> Problem:
    problems, y = [predictor.problem for predictor in predictors], response.values()
    design, frame = (
        Design(tuple(term for own in problems for term in own.design.terms)),
        problems[0].frame.copy(),
    )
    for (term, part), count in Counter(placed.key for placed in design.parts).items():
        if count > 1:
            raise ValueError(f"two predictors of {response.observed.name!r} have a {part} part of {term!r}")
    for own in problems:
        if len(own.frame) != len(y):
            raise ValueError(f"a predictor of {response.observed.name!r} has other rows than the response")
        for name, column in own.frame.items():
            if name not in frame:
                frame[name] = column.array
            elif not pd.Series(column.array).equals(pd.Series(frame[name].array)):
                raise ValueError(f"two predictors of {response.observed.name!r} read different columns called {name!r}")
    return replace(
        problems[0], frame=frame, y=y, weights=response.weights, design=design, priors=joined_priors(problems)
    )


def _evaluate(model: pm.Model, conjugacy: Conjugacy, tensor: TensorVariable, draws: Any, rows: int) -> np.ndarray:
    """`tensor` for each draw, as chain × draw × row."""
    variables = list(conjugacy.parents([tensor]))
    if missing := [variable.name for variable in variables if variable.name not in draws]:
        raise ValueError(f"idata's posterior lacks {listed(missing)}, on which the quantile depends")
    inputs = [variable.type() for variable in variables]
    output = graph_replace([tensor], list(zip(variables, inputs, strict=True)))[0]
    function = model.compile_fn(output, inputs=inputs, point_fn=False)
    arrays = [draws[v.name].transpose("chain", "draw", ...).to_numpy().astype(v.dtype) for v in variables]
    result = np.empty((draws.sizes["chain"], draws.sizes["draw"], rows))
    for index in np.ndindex(result.shape[:2]):
        result[index] = function(*(array[index] for array in arrays))
    return result


def from_model(model: pm.Model, idata: Any, name: str | None) -> tuple[Posterior, pm.Model]:
    model = model.root
    conjugacy = Conjugacy(model)
    response = _choose(conjugacy.responses, name)
    used = set(ancestors([response.eta]))
    predictors = [own for own in conjugacy.predictors if own.eta in used]
    if not predictors:
        raise ValueError(f"the quantile of {response.observed.name!r} holds no predictor")
    problem = _joined_problem(predictors, response)

    # P(γ = 1 | ζ²) has its closed form only while nothing of the user's depends on γ, ψ² or ω.
    touched = any(
        conjugacy.fault(own.variables[symbol])
        for own in predictors
        for symbol in ("gamma", "psi2", "omega")
        if symbol in own.variables
    )
    symbols = ["beta", "zeta2", *["gamma"] * touched]
    names = {s: [str(own.variables[s].name) for own in predictors if s in own.variables] for s in symbols}
    names["delta2"] = [str(response.variables["delta2"].name)]
    parents = conjugacy.parents([response.eta])
    names["own"] = [str(rv.name) for rv in model.free_RVs if rv in parents and owner(rv) is None]
    groups = arviz_versions.groups(idata)
    for variable in (variable for variables in names.values() for variable in variables):
        if variable not in groups.get("posterior", ()):
            raise ValueError(f"idata's posterior lacks {variable!r}; was it sampled from this model?")

    if all(conjugacy.is_additive(own, response) for own in predictors):
        rest = offset(response, predictors)
    else:
        rest = response.eta - sum(own.eta for own in predictors)
    tau = response.tau
    posterior = Posterior(
        problem=problem,
        idata={tau: arviz_versions.from_groups(groups)},
        learning_rate={tau: response.learning_rate},
        sampler="custom",
        precision_prior=(response.shape, response.rate / problem.unit),
        names=names,
        observed=str(response.observed.name),
        own_terms={} if rest is None else {tau: _evaluate(model, conjugacy, rest, groups["posterior"], len(problem.y))},
    )
    if posterior.draws(tau, "beta").shape[-1] != problem.design.size:
        raise ValueError("idata's coefficients do not match the model's; was it sampled from this model?")
    return posterior, model
