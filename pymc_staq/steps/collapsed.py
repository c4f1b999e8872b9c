"""The collapsed sweep as a step method, and its claim on our variables in plain ``pm.sample()``."""

import math
from functools import partial
from typing import Any

import pymc as pm
from numpy.random import Generator
from pymc.step_methods.compound import Competence
from pytensor.tensor import TensorVariable

from pymc_staq.kernels.records import State
from pymc_staq.kernels.sweep import sweep
from pymc_staq.model.conjugacy import Conjugacy
from pymc_staq.model.declared import owner
from pymc_staq.steps.base import ClosedFormStep, Move, refusal
from pymc_staq.steps.seven import SEVEN
from pymc_staq.steps.system import System
from pymc_staq.support import checks
from pymc_staq.support.messages import listed, warn


def default_sweeps(tau: float) -> int:
    """More in the tails, where w hides more of the data. Odd, since two reflections nearly cancel."""
    return min(max(5, round(1.5 / math.sqrt(tau * (1 - tau)))), 25) | 1


def _sweep(sweeps: int, move_delta2: bool, rng: Generator, system: System) -> None:
    sweep(rng, system.layout, system.priors, system.rows, system.state, system.work, sweeps, move_delta2)


class Collapsed(ClosedFormStep):
    """All of a predictor's and its response's variables, in one compiled sweep that mixes fast.

    Each ζ² is moved with γ, ψ² and ω integrated out, once without w and once without its coefficients. Then β
    is drawn jointly, with over-relaxation. The posterior is that of the seven steps.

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

    def _plan(self, model: pm.Model, conjugacy: Conjugacy, variables: set[TensorVariable]) -> list[Move]:
        moves, left = [], set(variables)
        for response in conjugacy.responses:
            whole = [own for own in conjugacy.added_to(response) if left.issuperset(own.variables.values())]
            if whole and response.variables["w"] in left:
                move_delta2 = response.variables["delta2"] in left
                roles = tuple(role for role in self._roles if role != "delta2" or move_delta2)
                draw = partial(_sweep, self._sweeps or default_sweeps(response.tau), move_delta2)
                moves.append(Move(System(model, whole, response), roles, draw))
                left -= {*response.variables.values(), *(v for own in whole for v in own.variables.values())}
        if slow := [own.variables["zeta2"].name for own in conjugacy.predictors if own.variables.get("zeta2") in left]:
            warn(
                f"another sampler holds a variable that the collapsed sweep integrates out, so {listed(slow)} is "
                "drawn by the paper's seven steps; they mix slowly, so check R-hat and ESS"
            )
        return moves + [move for step in SEVEN for move in step._plan(model, conjugacy, left)]

    @staticmethod
    def competence(var: Any, has_grad: bool = False) -> int:
        """Claim our variables whose conditionals hold; PyMC's samplers get the others, with their transforms.

        A broken β or ζ² is refused instead: sampled one given the other, they stick in the spike or the slab.
        """
        record = owner(var)
        if record is None or record.marginal:
            return Competence.INCOMPATIBLE
        fault = Conjugacy(record.model).fault(var)
        if fault is None:
            return Competence.IDEAL + 1  # PyMC's own step for Bernoulli variables is IDEAL, and wins ties.
        if var in (record.variables.get("beta"), record.variables.get("zeta2")):
            raise refusal(var, fault)
        return Competence.INCOMPATIBLE
