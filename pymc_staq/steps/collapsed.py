"""The collapsed sweep as a step method, and its claim on our variables in plain ``pm.sample()``."""

import math
from typing import Any

import pymc as pm
from pymc.step_methods.compound import Competence
from pytensor.tensor import TensorVariable

from pymc_staq.kernels.records import State
from pymc_staq.model.conjugacy import Conjugacy
from pymc_staq.model.declared import mark_of
from pymc_staq.steps.closed_form import ClosedFormStep, Move, model_of, refusal
from pymc_staq.steps.seven import SEVEN
from pymc_staq.steps.sweeper import Sweeper
from pymc_staq.steps.system import System
from pymc_staq.support import checks
from pymc_staq.support.messages import listed, warn


def default_sweeps(tau: float) -> int:
    """More in the tails, where w hides more of the data. Odd, since two reflections nearly cancel."""
    return min(max(5, round(1.5 / math.sqrt(tau * (1 - tau)))), 25) | 1


class Collapsed(ClosedFormStep):
    """All of a predictor's and its response's variables, in one compiled sweep that mixes fast.

    Each ζ² is moved with γ, ψ² and ω integrated out, once without w and once without its coefficients. Then β
    is drawn jointly, with over-relaxation. The posterior is that of the seven steps. With thousands of rows, tuning
    finds those near the quantile, and only they are swept; that is exact too.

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

    name, _roles = "staq_collapsed", (*State._fields, "shadow")

    def __init__(self, vars: Any = None, *, sweeps: int | None = None, **kwargs: Any) -> None:
        self._sweeps = None if sweeps is None else checks.count(sweeps, "sweeps")
        super().__init__(vars, **kwargs)

    def _plan(self, model: pm.Model, conjugacy: Conjugacy, variables: set[TensorVariable], options: Any) -> list[Move]:
        moves, left, self._sweepers = [], set(variables), list[Sweeper]()
        for predictors, responses in conjugacy.joined():
            if all(own.variables["w"] in left for own in responses):
                whole = [own for own in predictors if left.issuperset(own.variables.values())]
                system = System(model, whole, responses, left, options)
                drawn = left.intersection(own.variable for own in system.bindings)
                sweeps = self._sweeps or max(default_sweeps(own.tau) for own in responses)
                self._sweepers.append(Sweeper(sweeps, [own.variables["delta2"] in left for own in responses]))
                moves.append(Move(system, drawn, self._sweepers[-1]))
                left -= drawn
        if slow := [own.variables["zeta2"].name for own in conjugacy.predictors if own.variables.get("zeta2") in left]:
            warn(
                f"another sampler holds a variable that the collapsed sweep integrates out, so {listed(slow)} is "
                "drawn by the paper's seven steps; they mix slowly, so check R-hat and ESS"
            )
        return moves + [move for step in SEVEN for move in step._plan(model, conjugacy, left, options)]

    def reset_tuning(self) -> None:
        for own in self._sweepers:
            own.reset()

    def stop_tuning(self) -> None:
        for own in self._sweepers:
            own.tuning = False

    @staticmethod
    def competence(var: Any, has_grad: bool = False) -> int:
        """Claim our variables whose conditionals hold; PyMC's samplers get the others, with their transforms.

        A broken β or ζ² is refused instead: sampled one given the other, they stick in the spike or the slab.
        """
        own = mark_of(var)
        if own is None or own.block.marginal or (model := model_of(var)) is None:
            return Competence.INCOMPATIBLE
        conjugacy = Conjugacy(model)
        fault = conjugacy.fault(var)
        if fault is None:
            return Competence.IDEAL + 1  # PyMC's own step for Bernoulli variables is IDEAL, and wins ties.
        if var in conjugacy.owners and own.role in ("beta", "zeta2"):
            raise refusal(var, fault)
        return Competence.INCOMPATIBLE
