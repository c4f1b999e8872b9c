"""Reading from a model's graph which closed-form conditionals still hold.

A variable's conditional depends on its own prior, which we declared, and on the terms of the joint density that
take it as a parameter. So it holds exactly if those terms are the ones that we declared too, and, for β, if it
reaches each of its responses by addition alone.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import pymc as pm
import pytensor.scalar as ps
from pytensor.compile.ops import ViewOp
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.shape import SpecifyShape

from pymc_staq.model.declared import Predictor, Response, declared_in
from pymc_staq.support.messages import listed

_CHILD = {"omega": "gamma", "gamma": "zeta2", "psi2": "zeta2", "zeta2": "beta"}


def _summands(eta: TensorVariable, etas: Sequence[TensorVariable]) -> list[TensorVariable]:
    """Split a sum into its terms, without looking inside any of `etas`."""
    terms, pending = [], [eta]
    while pending:
        term = pending.pop()
        op: Any = term.owner.op if term.owner and not any(term is own for own in etas) else None
        scalar = op.scalar_op if isinstance(op, Elemwise) else None
        if isinstance(scalar, ps.Add):
            pending += term.owner.inputs
        elif isinstance(scalar, ps.Sub):
            pending += [term.owner.inputs[0], -term.owner.inputs[1]]
        elif isinstance(scalar, ps.Identity) or isinstance(op, ViewOp | SpecifyShape):
            pending.append(term.owner.inputs[0])
        else:
            terms.append(term)
    return terms


def offset(eta: TensorVariable, predictors: Sequence[Predictor]) -> TensorVariable | None:
    """What is left of η when each of `predictors` is taken out of the sum once."""
    etas = [predictor.eta for predictor in predictors]
    rest = _summands(eta, etas)
    for own in etas:
        if own in rest:
            rest.remove(own)
    return sum(rest[1:], rest[0]) if rest else None


def is_additive(predictor: Predictor, eta: TensorVariable) -> bool:
    """Whether η is the predictor's, plus something that is free of its coefficients."""
    beta, rest = predictor.variables["beta"], offset(eta, [predictor])
    return beta in set(ancestors([eta])) and (rest is None or beta not in set(ancestors([rest])))


def not_added(response: str | None) -> str:
    return (
        f"its predictor is not simply added into the quantile of {response!r} "
        "(it passes through a non-linear function, is multiplied or indexed, or is used twice)"
    )


class Conjugacy:
    """The blocks of one model, and who depends on whom."""

    def __init__(self, model: pm.Model) -> None:
        self.predictors, self.responses = declared_in(model)
        records: list[Predictor | Response] = [*self.predictors, *self.responses]
        self.owners = {variable: record for record in records for variable in record.variables.values()}
        self._random = model.basic_RVs
        self._parents = {term: self.parents(term.owner.inputs) for term in self._random}
        self._parents |= {term: self.parents([term]) for term in model.potentials}

    def parents(self, outputs: Iterable[TensorVariable]) -> set[TensorVariable]:
        """The model's random variables on which `outputs` depend directly."""
        return set(self._random).intersection(ancestors(outputs, blockers=self._random))

    def dependents(self, variable: TensorVariable) -> list[TensorVariable]:
        return [term for term, parents in self._parents.items() if variable in parents]

    def added_to(self, response: Response) -> list[Predictor]:
        """The predictors whose Gaussian conditional comes from this response, and perhaps from others too."""
        return [own for own in response.predictors if self.fault(own.variables["beta"]) is None]

    def joined(self) -> list[tuple[list[Predictor], list[Response]]]:
        """The responses with a latent w, and their predictors, in groups that share none."""
        groups: list[tuple[set[Predictor], set[Response]]] = []
        for response in self.responses:
            if not response.marginal:
                predictors, responses = set(self.added_to(response)), {response}
                for other in [group for group in groups if group[0] & predictors]:
                    groups.remove(other)
                    predictors, responses = predictors | other[0], responses | other[1]
                groups.append((predictors, responses))
        return [([p for p in self.predictors if p in a], [r for r in self.responses if r in b]) for a, b in groups]

    def fault(self, variable: TensorVariable) -> str | None:
        """Why the variable's closed-form conditional does not hold, or None if it does."""
        record = self.owners.get(variable)
        if record is None:
            return "it was not declared in this model by predictor or ALDMixture"
        if record.marginal:
            return "it was declared with marginal=True"
        dependents = self.dependents(variable)
        role = next(role for role, own in record.variables.items() if own is variable)
        if isinstance(record, Response):
            expected = [record.observed, record.variables["w"]]
        elif role != "beta":
            expected = [record.variables[_CHILD[role]]]
        else:
            responses = [own for own in self.responses if own.observed in dependents and not own.marginal]
            if not responses:
                return "its predictor is not the quantile of an ALDMixture with latent w"
            for response in responses:
                if not is_additive(record, response.eta):
                    return not_added(response.observed.name)
            expected = [term for own in responses for term in (own.observed, own.variables["w"])]
        latent = [own.variables.get("w") for own in self.responses]
        extra = [term.name for term in dependents if term not in expected and term not in latent]
        return f"a further likelihood, prior or potential depends on it ({listed(extra)})" if extra else None
