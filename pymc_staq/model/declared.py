"""What the two building blocks declared, kept in their variables' tags for the steps to find."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_staq.problem.preparation import Problem


@dataclass(frozen=True, eq=False)
class Predictor:
    """One call of `predictor`. `variables` is keyed by the paper's symbols."""

    model: pm.Model
    variables: dict[str, TensorVariable]
    problem: Problem
    eta: TensorVariable
    marginal: bool
    shadow: np.ndarray | None = None
    """U, if η is X(β + Uz) with z the variable "shadow"."""


@dataclass(frozen=True, eq=False)
class Response:
    """One call of `ALDMixture`. `terms` are the observed variable, and the potential if there is one."""

    model: pm.Model
    variables: dict[str, TensorVariable]
    terms: tuple[TensorVariable, ...]
    eta: TensorVariable
    tau: float
    learning_rate: float
    weights: np.ndarray
    shape: float
    rate: float
    marginal: bool

    @property
    def observed(self) -> TensorVariable:
        return self.terms[0]

    def values(self) -> np.ndarray:
        """The observations as they are now: `pm.set_data` may have replaced them."""
        value = self.model.rvs_to_values[self.observed]
        y = np.array(value.data if hasattr(value, "data") else value.eval(), dtype=float)
        if y.shape != self.weights.shape or not np.isfinite(y).all():
            raise ValueError(f"{self.observed.name!r} must keep its {len(self.weights)} finite observations")
        return y


def declare(record: Predictor | Response) -> None:
    for variable in record.variables.values():
        variable.tag.staq = record


def owner(variable: Any) -> Predictor | Response | None:
    """The block that declared this very variable. A copy of a model copies tags, but may have been altered."""
    record = getattr(getattr(variable, "tag", None), "staq", None)
    return record if record and any(variable is own for own in record.variables.values()) else None


def declared_in(model: pm.Model) -> tuple[list[Predictor], list[Response]]:
    records = dict.fromkeys(owner(variable) for variable in model.free_RVs + model.deterministics)
    return [r for r in records if isinstance(r, Predictor)], [r for r in records if isinstance(r, Response)]
