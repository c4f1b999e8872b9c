"""What all the step methods share."""

import sys
from collections.abc import Callable, Sequence
from types import FrameType
from typing import Any, NamedTuple

import pymc as pm
from numpy.random import Generator
from pymc.step_methods.compound import BlockedStep, StepMethodState
from pymc.util import get_random_generator
from pytensor.tensor import TensorVariable

from pymc_staq.model.conjugacy import Conjugacy
from pymc_staq.model.declared import declared_in
from pymc_staq.steps.system import Point, System
from pymc_staq.support.messages import listed
from pymc_staq.support.threads import one_blas_thread


class Move(NamedTuple):
    """A draw of those of a system's variables that are among `variables`."""

    system: System
    variables: set[TensorVariable]
    draw: Callable[[Generator, System], None]


def refusal(variable: TensorVariable, fault: str) -> ValueError:
    return ValueError(
        f"{variable.name!r} has no closed-form conditional in this model: {fault}. Declare the predictor with "
        "marginal=True, so that NUTS samples it, or give this variable a step of your own with pm.sample(step=...)"
    )


def model_of(variable: TensorVariable) -> pm.Model | None:
    """The model for which PyMC is choosing steps.

    `competence` is given a variable alone. That knows no model, and we are not told when one is copied, so the
    model is looked for among the callers' variables.
    """
    frame: FrameType | None = sys._getframe(1)
    while frame is not None:
        for own in list(frame.f_locals.values()):
            if issubclass(type(own), pm.Model) and variable in own.free_RVs:
                return own.root
        frame = frame.f_back
    return None


def variables_of(model: pm.Model, roles: Sequence[str]) -> list[TensorVariable]:
    predictors, responses = declared_in(model)
    declared = [record.variables for record in predictors if not record.marginal]
    declared += [record.variables for record in responses if not record.marginal]
    return [variables[role] for variables in declared for role in roles if role in variables]


class ClosedFormStep(BlockedStep):
    """Check that the variables' conditionals hold in this model, and then run the subclass's moves."""

    _state_class = StepMethodState
    _roles: tuple[str, ...]

    def __init__(self, vars: Any = None, *, model: pm.Model | None = None, rng: Any = None, **from_pymc: Any) -> None:
        model = pm.modelcontext(model).root
        conjugacy, own = Conjugacy(model), variables_of(model, self._roles)
        given = own if vars is None else vars if isinstance(vars, list | tuple) else [vars]
        variables = [model.values_to_rvs.get(variable, variable) for variable in given]
        if not variables or any(variable not in own for variable in variables):
            raise ValueError(
                f"{type(self).__name__} draws only the {listed(self._roles)} that predictor or ALDMixture declared "
                f"without marginal=True; it was given {listed(variable.name for variable in variables) or 'nothing'}"
            )
        for variable in variables:
            if fault := conjugacy.fault(variable):
                raise refusal(variable, fault)
        self.vars = [model.rvs_to_values[variable] for variable in variables]
        self.var_names = [value.name for value in self.vars]
        self.rng = get_random_generator(rng)
        self._moves = self._plan(model, conjugacy, set(variables), from_pymc.get("compile_kwargs"))

    def _plan(self, model: pm.Model, conjugacy: Conjugacy, variables: set[TensorVariable], options: Any) -> list[Move]:
        raise NotImplementedError

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        """Draw this step's variables given the rest of `point`, and return the new point."""
        point = dict(point)
        with one_blas_thread:
            for system, variables, draw in self._moves:
                system.read(point)
                draw(self.rng, system)
                system.write(point, variables)
        return point, [{}]
