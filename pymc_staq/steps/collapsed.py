"""The collapsed sweep as a step method, and its claim on our variables in plain ``pm.sample()``."""

import math
from dataclasses import dataclass
from typing import Any

import pymc as pm
from pymc.step_methods.compound import Competence
from pytensor.tensor import TensorVariable

from pymc_staq.internals import of_pymc
from pymc_staq.kernels.records import State
from pymc_staq.model import pitfalls
from pymc_staq.model.conjugacy import Conjugacy
from pymc_staq.model.declared import Predictor, mark_of
from pymc_staq.steps.closed_form import ClosedFormStep, Move, refusal
from pymc_staq.steps.seven import SEVEN
from pymc_staq.steps.sweeper import Sweeper, SweeperState
from pymc_staq.steps.system import CompileOptions, System
from pymc_staq.support import checks
from pymc_staq.support.messages import ModelWarning, listed, warn

LEAST_SWEEPS = 5
MOST_SWEEPS = 25
"""The bounds on the default number of sweeps for each draw."""


def default_sweeps(tau: float) -> int:
    """About 1.5 / √(τ(1−τ)) sweeps for each draw: more in the tails, where w hides more of the data.

    The number is odd, since two of β's over-relaxed reflections nearly cancel.
    """
    sweeps = round(1.5 / math.sqrt(tau * (1 - tau)))
    sweeps = min(max(LEAST_SWEEPS, sweeps), MOST_SWEEPS)
    if sweeps % 2 == 0:
        sweeps += 1
    return sweeps


@dataclass(kw_only=True)
class CollapsedState(of_pymc.StepMethodState):
    """The `sampling_state` of `Collapsed`. PyMC reads and sets the step's attribute of each field's name."""

    _sweeper_states: list[SweeperState]


class Collapsed(ClosedFormStep):
    """All of a predictor's and its response's variables, in one compiled sweep that mixes fast.

    Each ζ² is moved with γ, ψ² and ω integrated out, once without w and once without its coefficients. Then β
    is drawn jointly, with over-relaxation. The posterior is that of the seven steps. With thousands of rows, tuning
    finds an active set of rows near the quantile, and only those are swept; that is exact too.

    δ² may be left to another step. If any other variable is, the rest are drawn by the seven steps, with a warning.

    Parameters
    ----------
    vars : list of variables, optional
        By default, all that `predictor` and `ALDMixture` declared.
    sweeps : int, optional
        Sweeps for each recorded draw: by default 5, and up to 25 at extreme levels.
    model : pm.Model, optional
    rng : seed or Generator, optional
        ``pm.sample`` replaces it for each chain.
    """

    name = "staq_collapsed"
    _roles = (*State._fields, "shadow")
    _state_class = CollapsedState

    def __init__(self, vars: Any = None, *, sweeps: int | None = None, **kwargs: Any) -> None:
        self._sweeps = None if sweeps is None else checks.count(sweeps, "sweeps")
        self._sweepers: list[Sweeper] = []
        super().__init__(vars, **kwargs)

    def _plan(
        self, model: pm.Model, conjugacy: Conjugacy, variables: set[TensorVariable], options: CompileOptions
    ) -> list[Move]:
        """A sweep for each group of joined responses whose w is ours, and the seven steps for whatever is left."""
        moves = []
        remaining = set(variables)
        for predictors, responses in conjugacy.joined():
            if not all(response.variables["w"] in remaining for response in responses):
                continue
            swept = [predictor for predictor in predictors if remaining.issuperset(predictor.variables.values())]
            system = System(model, swept, responses, drawn=remaining, options=options)
            sweeper = Sweeper(
                sweeps=self._sweeps or max(default_sweeps(response.tau) for response in responses),
                move_delta2=[response.variables["delta2"] in remaining for response in responses],
            )
            drawn = remaining.intersection(binding.variable for binding in system.bindings)
            self._sweepers.append(sweeper)
            moves.append(Move(system, drawn, sweeper))
            remaining -= drawn

        _warn_of_slow_mixing(conjugacy, remaining)
        for step in SEVEN:
            moves += step._plan(model, conjugacy, remaining, options)
        return moves

    @property
    def _sweeper_states(self) -> list[SweeperState]:
        return [sweeper.state() for sweeper in self._sweepers]

    @_sweeper_states.setter
    def _sweeper_states(self, states: list[SweeperState]) -> None:
        for sweeper, state in zip(self._sweepers, states, strict=True):
            sweeper.restore(state)

    def reset_tuning(self) -> None:
        """Forget the active sets, so that one chain's do not leak into the next."""
        for sweeper in self._sweepers:
            sweeper.reset()

    def stop_tuning(self) -> None:
        """Keep the active sets as they are from now on."""
        for sweeper in self._sweepers:
            sweeper.tuning = False

    @staticmethod
    def competence(var: Any, has_grad: bool = False) -> int:
        """Claim our variables whose conditionals hold; PyMC's samplers get the others, with their transforms.

        A broken β or ζ² is refused instead: sampled one given the other, they stick in the spike or the slab.
        """
        mark = mark_of(var)
        if mark is None:
            pitfalls.warn_if_rebuilt(var)
            return Competence.INCOMPATIBLE
        model = of_pymc.model_of(var)
        if model is None:
            return Competence.INCOMPATIBLE
        conjugacy = Conjugacy(model)
        # This is the first sight that we get of the whole model. A marginal predictor has one ζ², so it is warned once.
        owner = conjugacy.owners.get(var)
        if owner is None:
            pitfalls.warn_if_rebuilt(var)
        if isinstance(owner, Predictor) and owner.marginal and mark.role == "zeta2":
            pitfalls.warn_of_default_unit(model, owner)
        if mark.block.marginal:
            return Competence.INCOMPATIBLE
        fault = conjugacy.fault(var)
        if fault is None:
            return of_pymc.ABOVE_ALL
        if var in conjugacy.owners and mark.role in ("beta", "zeta2"):
            raise refusal(var, fault)
        return Competence.INCOMPATIBLE


def _warn_of_slow_mixing(conjugacy: Conjugacy, not_swept: set[TensorVariable]) -> None:
    slow = [
        predictor.variables["zeta2"].name
        for predictor in conjugacy.predictors
        if predictor.variables.get("zeta2") in not_swept
    ]
    if slow:
        warn(
            ModelWarning(
                f"another sampler holds a variable that the collapsed sweep integrates out, so {listed(slow)} is "
                "drawn by the paper's seven steps; they mix slowly, so check R-hat and ESS"
            )
        )
