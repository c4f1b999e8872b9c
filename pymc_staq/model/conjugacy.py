"""Reading from a model's graph which closed-form conditionals still hold.

A variable's conditional depends on its own prior, which we declared, and on the terms of the joint density that
take it as a parameter. So it holds exactly if those terms are the ones that we declared too, and, for β, if it
reaches its one response by addition alone.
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

from pymc_staq.model.declared import Predictor, Response, declared_in, owner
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


def offset(response: Response, predictors: Sequence[Predictor]) -> TensorVariable | None:
    """What is left of the response's η when each of `predictors` is taken out of the sum once."""
    etas = [predictor.eta for predictor in predictors]
    rest = _summands(response.eta, etas)
    for eta in etas:
        if eta in rest:
            rest.remove(eta)
    return sum(rest[1:], rest[0]) if rest else None


class Conjugacy:
    """The blocks of one model, and who depends on whom."""

    def __init__(self, model: pm.Model) -> None:
        self.predictors, self.responses = declared_in(model)
        self._random = model.basic_RVs
        self._parents = {term: self.parents(term.owner.inputs) for term in self._random}
        self._parents |= {term: self.parents([term]) for term in model.potentials}

    def parents(self, outputs: Iterable[TensorVariable]) -> set[TensorVariable]:
        """The model's random variables on which `outputs` depend directly."""
        return set(self._random).intersection(ancestors(outputs, blockers=self._random))

    def _dependents(self, variable: TensorVariable) -> list[TensorVariable]:
        return [term for term, parents in self._parents.items() if variable in parents]

    def is_additive(self, predictor: Predictor, response: Response) -> bool:
        """Whether the response's η is the predictor's, plus something that is free of its coefficients."""
        beta, rest = predictor.variables["beta"], offset(response, [predictor])
        return beta in set(ancestors([response.eta])) and (rest is None or beta not in set(ancestors([rest])))

    def added_to(self, response: Response) -> list[Predictor]:
        """The predictors whose Gaussian conditional comes from this response."""
        return [
            predictor
            for predictor in self.predictors
            if not predictor.marginal
            and self.is_additive(predictor, response)
            and self.fault(predictor.variables["beta"]) is None
        ]

    def fault(self, variable: TensorVariable) -> str | None:
        """Why the variable's closed-form conditional does not hold, or None if it does."""
        record = owner(variable)
        if record is None or record not in [*self.predictors, *self.responses]:
            return "it was not declared in this model by predictor or ALDMixture"
        if record.marginal:
            return "it was declared with marginal=True"
        dependents = self._dependents(variable)
        role = next(role for role, own in record.variables.items() if own is variable)
        if isinstance(record, Response):
            expected = [*record.terms, record.variables["w"]]
        elif role not in ("beta", "shadow"):
            expected = [record.variables[_CHILD[role]]]
        else:
            response = next((r for r in self.responses if r.observed in dependents and not r.marginal), None)
            if response is None:
                return "its predictor is not the quantile of an ALDMixture with latent w"
            if not self.is_additive(record, response):
                return (
                    f"its predictor is not simply added into the quantile of {response.observed.name!r} "
                    "(it passes through a non-linear function, is multiplied or indexed, or is used twice)"
                )
            expected = [response.observed]
        extra = [term.name for term in dependents if term not in expected]
        return f"a further likelihood, prior or potential depends on it ({listed(extra)})" if extra else None
