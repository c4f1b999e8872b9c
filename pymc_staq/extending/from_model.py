"""Reading a fit out of a user's own model and its draws."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

from pymc_staq.extending.own_terms import Draws, own_terms_of
from pymc_staq.internals import of_arviz
from pymc_staq.model.conjugacy import Conjugacy
from pymc_staq.model.containers import local_name
from pymc_staq.model.declared import Predictor, Response, current
from pymc_staq.model.evaluator import AS_WRITTEN, Evaluator
from pymc_staq.model.joining import joined_problem
from pymc_staq.noise.scale import NoiseScale, explained
from pymc_staq.posterior.state import Posterior
from pymc_staq.problem.problem import Problem
from pymc_staq.support.messages import listed


def _choose_response(responses: list[Response], name: str | None) -> Response:
    """Return the response of this full or local name. Without a name, there must be just one."""
    if not responses:
        raise ValueError(
            "the model has no ALDMixture, or one of its or its predictors' variables has been replaced. If it was "
            "frozen, pass it as it was declared; for another likelihood, use staq.inclusion"
        )
    full_names = [str(response.observed.name) for response in responses]
    matches = [
        response
        for response, full_name in zip(responses, full_names, strict=True)
        if name in (None, full_name, local_name(full_name))
    ]
    if len(matches) != 1:
        raise ValueError(f"choose one of the model's responses with response=: {listed(full_names)}")
    return matches[0]


def _require_same_data(model: pm.Model, response: Response, groups: Mapping[str, Any]) -> None:
    """Raise unless the draws came from the data that the model holds now, as far as `groups` record those."""
    for predictor in response.predictors:
        predictor.require_own_rows()
    used = set(ancestors([response.eta, response.weights, response.scale]))
    recorded = [("observed_data", response.observed.name, response.data)]
    recorded += [("constant_data", variable.name, variable) for variable in model.data_vars if variable in used]
    for group, name, tensor in recorded:
        if name not in groups.get(group, ()):
            continue
        when_sampled = groups[group][name].to_numpy().ravel()
        if not np.array_equal(when_sampled, np.ravel(current(tensor))):
            raise ValueError(
                f"{name!r} has other values in the model than when idata was sampled, as after set_data; sample "
                "again, or put the earlier values back. To predict new rows, pass them to the fit's predict()"
            )


def _with_beta(model: pm.Model, response: Response, posterior: Any) -> Any:
    """Return the posterior group with each marginal predictor's β, computed from its free variables if need be.

    Such a β is no free variable, so a trace of those alone lacks it. `pm.compute_deterministics` would ask the trace
    for w too.
    """
    for predictor in response.predictors:
        beta = predictor.variables["beta"]
        if not predictor.marginal or beta.name in posterior:
            continue
        sources = set(ancestors([beta])).intersection(model.free_RVs)
        if all(rv.name in posterior for rv in sources):
            outputs = graph_replace([beta], {rv: rv.type(rv.name) for rv in sources})
            evaluator = Evaluator(outputs, {"mode": AS_WRITTEN})
            values = Draws(posterior, evaluator.inputs).evaluate(evaluator, {}, predictor.problem.design.size)
            dims = ("chain", "draw", *model.named_vars_to_dims[beta.name])
            posterior = posterior.assign({beta.name: (dims, values)})
    return posterior


def inclusion_has_closed_form(conjugacy: Conjugacy, predictors: Sequence[Predictor]) -> bool:
    """P(γ = 1 | ζ²) has its closed form only while nothing of the user's depends on γ, ψ² or ω."""
    return not any(
        conjugacy.fault(predictor.variables[role])
        for predictor in predictors
        for role in ("gamma", "psi2", "omega")
        if role in predictor.variables
    )


def _variable_names(model: pm.Model, conjugacy: Conjugacy, response: Response, posterior: Any) -> dict[str, list[str]]:
    """Return the names of the variables that a fit reads, by their roles. The user's are under ``own``."""
    predictors = response.predictors
    predictor_roles = ["beta", "zeta2"]
    if not inclusion_has_closed_form(conjugacy, predictors):
        predictor_roles.append("gamma")
    names = {}
    for role in predictor_roles:
        names[role] = [str(predictor.variables[role].name) for predictor in predictors if role in predictor.variables]
    for role in ("delta2", "shadow"):
        if role in response.variables:
            names[role] = [str(response.variables[role].name)]
    betas = [predictor.variables["beta"] for predictor in conjugacy.predictors]
    in_own_terms = set(ancestors([response.eta], blockers=betas)).difference(conjugacy.owners)
    names["own"] = [str(rv.name) for rv in model.free_RVs if rv in in_own_terms and rv.name in posterior]
    return names


def _require_draws_of(names: Mapping[str, Sequence[str]], posterior: Any) -> None:
    for variables in names.values():
        for variable in variables:
            if variable not in posterior:
                raise ValueError(f"idata's posterior lacks {variable!r}; was it sampled from this model?")


def _noise_scale(response: Response, problem: Problem) -> NoiseScale | None:
    """The scale that the model holds now. It is known on other rows if the problem's terms reproduce it."""
    declared = response.block.pilot.scale
    if declared is None or declared.design is not None:
        return declared
    return explained(response.scale_values(), problem)


def from_model(model: pm.Model, idata: Any, name: str | None) -> tuple[Posterior, pm.Model]:
    """Return the posterior of the response called `name`, and the outermost model that holds it."""
    model = model.root
    conjugacy = Conjugacy(model)
    response = _choose_response(conjugacy.responses, name)
    groups = of_arviz.groups(idata)
    if not response.predictors:
        raise ValueError(f"the quantile of {response.observed.name!r} holds no predictor")
    _require_same_data(model, response, groups)
    problem = joined_problem(response)
    if "posterior" in groups:
        groups["posterior"] = _with_beta(model, response, groups["posterior"])
    draws = groups.get("posterior", ())
    names = _variable_names(model, conjugacy, response, draws)
    _require_draws_of(names, draws)

    own_terms = own_terms_of(model, response, draws)
    block = response.block
    tau = response.tau
    posterior = Posterior(
        problem=problem,
        idata={tau: of_arviz.from_groups(groups)},
        learning_rate={tau: block.pilot.learning_rate},
        sampler="custom",
        precision_prior=(block.shape, block.rate / problem.unit),
        names=names,
        observed=str(response.observed.name),
        own_terms={} if own_terms is None else {tau: own_terms.on_fitted_rows()},
        own_terms_on=own_terms,
        pilots={tau: replace(block.pilot, scale=_noise_scale(response, problem))},
    )
    if posterior.draws(tau, "beta").shape[-1] != problem.design.size:
        raise ValueError("idata's coefficients do not match the model's; was it sampled from this model?")
    return posterior, model
