"""What the two building blocks, `predictor` and `ALDMixture`, declared in a model.

A `Block` holds what one call settled. A `Predictor` or a `Response` joins a block to its variables in one model, and
`declared_in` reads those from the model's graph.

Each variable's tag names its block and its role, and no block refers to a variable or a model. So the tags are as
good in a copied or pickled model as in the original.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant, equal_computations
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_staq.data import columns
from pymc_staq.internals import of_pytensor
from pymc_staq.model.containers import Container, refuse_missing
from pymc_staq.model.evaluator import Compiler
from pymc_staq.model.product import product
from pymc_staq.pilot.result import PilotResult
from pymc_staq.problem.problem import Problem

_MARK_TAG = "staq"


@dataclass(frozen=True, eq=False)
class Block:
    """What one call of a building block settled, apart from its variables."""

    roles: tuple[str, ...]
    """The paper's symbols of its variables."""
    marginal: bool
    """Whether its auxiliary variables are integrated out, for a gradient sampler."""
    step: type
    """The step method for its variables. A process that unpickles the model imports this, which registers it."""


@dataclass(frozen=True, eq=False)
class PredictorBlock(Block):
    """What one call of `predictor` settled."""

    problem: Problem
    arrays: tuple[np.ndarray, ...]
    """The basis on the problem's own rows, as `basis_arrays` gives it."""
    table: pd.DataFrame | None = None
    """The user's whole table, to which `ALDMixture` compares their containers. Pickling leaves it out."""

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"table": None}


@dataclass(frozen=True, eq=False)
class ResponseBlock(Block):
    """What one call of `ALDMixture` settled."""

    tau: float
    rows: int
    pilot: PilotResult
    """The rows of its loadings are in the order of `predictors`."""
    shape: float
    rate: float
    """The shape and the rate of δ²'s gamma prior, in the response's units."""
    predictors: tuple[PredictorBlock, ...]
    """Those that enter its quantile, by addition or in any other way."""
    containers: Mapping[str, Container]
    """The user's `pm.Data` with a value for each row that enter its quantile, by their full names."""
    time: pd.Series | None = None
    cluster: pd.Series | None = None
    compiler: Compiler = field(default_factory=Compiler)

    def loadings(self) -> list[np.ndarray]:
        """Return the sandwich correction's loadings on each predictor's β, and then on the linearised columns."""
        assert self.pilot.loadings is not None
        sizes = [predictor.problem.design.size for predictor in self.predictors]
        return np.split(self.pilot.loadings, np.cumsum(sizes, dtype=int))


class Mark(NamedTuple):
    """What a tensor's tag says of it.

    A role is one of the block's `roles`, or names another tensor that must be found again: a predictor's ``eta`` and
    its `basis_role`s, and a response's ``observed``, ``scale``, ``switch`` and ``linearised``.
    """

    block: Block
    role: str


def basis_role(index: int) -> str:
    """Name the role of the shared variable that holds this one of a predictor's `arrays`."""
    return f"basis {index}"


def mark(block: Block, variables: Mapping[str, TensorVariable]) -> None:
    """Tag each variable with the block, and with its key as its role."""
    for role, variable in variables.items():
        of_pytensor.set_tag(variable, _MARK_TAG, Mark(block, role))


def mark_of(variable: Any) -> Mark | None:
    """Return the variable's mark, or None if it is not ours."""
    return of_pytensor.get_tag(variable, _MARK_TAG)


def require_float64() -> None:
    """Raise unless PyTensor works in double precision."""
    if pytensor.config.floatX != "float64":
        raise ValueError(
            f"PyTensor's floatX is {pytensor.config.floatX!r}, and the spike's variances need double precision; "
            "set pytensor.config.floatX = 'float64' before you build the model"
        )


def current(tensor: Any) -> np.ndarray:
    """Return the value of a tensor that no random variable enters. It is not copied, and must not be changed."""
    if isinstance(tensor, Constant):
        return tensor.data
    if isinstance(tensor, SharedVariable):
        return of_pytensor.stored_array(tensor)
    return tensor.eval(mode="FAST_COMPILE")


def vector(values: Any, argument: str) -> np.ndarray:
    """Return a copy of an array or a tensor, as finite numbers. Errors call it `argument`."""
    if isinstance(values, TensorVariable):
        values = current(values)
    if np.ndim(values) != 1:
        raise ValueError(f"{argument} must have one dimension, not the shape {np.shape(values)}")
    column = pd.Series(values).rename(argument)
    refuse_missing(column)
    return np.array(columns.numbers(column))


@dataclass(frozen=True, eq=False)
class Predictor:
    """One call of `predictor`, in one model. `variables` is keyed by the paper's symbols."""

    block: PredictorBlock
    variables: dict[str, TensorVariable]
    eta: TensorVariable
    """Xβ, or a tensor that occurs nowhere if the model does not hold Xβ as it was declared."""
    basis: tuple[Any, ...]
    """The shared variables that hold its rows."""

    @property
    def problem(self) -> Problem:
        return self.block.problem

    @property
    def marginal(self) -> bool:
        return self.block.marginal

    def require_own_rows(self) -> None:
        """Raise if `set_data` has replaced the rows that the predictor was built on."""
        for variable, fitted in zip(self.basis, self.block.arrays, strict=False):
            now = current(variable)
            if now is not fitted and not np.array_equal(now, fitted):
                raise ValueError(
                    f"set_data has pointed the predictor {self.problem.formula!r} at other rows than it was built on, "
                    "which serves predictions alone; call set_data with the original table, or build a new model"
                )


@dataclass(frozen=True, eq=False)
class Response:
    """One call of `ALDMixture`, in one model. The likelihood uses `eta` + `shift`."""

    block: ResponseBlock
    variables: dict[str, TensorVariable]
    observed: TensorVariable
    """The observed random variable."""
    data: TensorVariable
    """Its observations."""
    eta: TensorVariable
    shift: TensorVariable
    """The sandwich correction XUz, or zero."""
    scale: TensorVariable
    """The noise scale of each row, or one."""
    weights: TensorVariable
    predictors: list[Predictor]

    @property
    def tau(self) -> float:
        return self.block.tau

    @property
    def marginal(self) -> bool:
        return self.block.marginal

    def values(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the observations and their weights as they are now: `pm.set_data` may have replaced them."""
        name = self.observed.name
        rows = self.block.rows
        y = np.array(current(self.data), dtype=float)
        weights = np.array(current(self.weights), dtype=float)
        if y.shape != (rows,) or not np.isfinite(y).all():
            raise ValueError(f"{name!r} must keep its {rows} finite observations; for other rows, build a new model")
        if weights.shape not in ((), (rows,)) or not (np.isfinite(weights) & (weights > 0)).all():
            raise ValueError(f"the weights of {name!r} must stay {rows} positive numbers")
        return y, weights * np.ones(rows)

    def scale_values(self) -> np.ndarray:
        """Return each row's noise scale as it is now."""
        rows = self.block.rows
        scale = np.array(current(self.scale), dtype=float)
        if scale.shape not in ((), (rows,)) or not (np.isfinite(scale) & (scale > 0)).all():
            raise ValueError(f"the noise_scale of {self.observed.name!r} must stay {rows} positive numbers")
        return scale * np.ones(rows)


def _variables_by_block(named: Iterable[TensorVariable]) -> dict[Block, dict[str, TensorVariable]]:
    """Sort those of a model's named variables that are ours by their blocks and their roles."""
    variables: dict[Block, dict[str, TensorVariable]] = {}
    for variable in named:
        tag = mark_of(variable)
        if tag is not None and tag.role in tag.block.roles:
            variables.setdefault(tag.block, {})[tag.role] = variable
    return variables


def _tensors_by_block(outputs: Sequence[TensorVariable]) -> dict[Block, dict[str, list[Any]]]:
    """Sort all marked tensors in the graph of `outputs` likewise. Several may have one role."""
    tensors: dict[Block, dict[str, list[Any]]] = {}
    for tensor in ancestors(outputs):
        tag = mark_of(tensor)
        if tag is not None:
            tensors.setdefault(tag.block, {}).setdefault(tag.role, []).append(tensor)
    return tensors


def _observed_by_block(model: pm.Model) -> dict[Block, TensorVariable]:
    observed = {}
    for rv in model.observed_RVs:
        tag = mark_of(rv)
        if tag is not None and tag.role == "observed":
            observed[tag.block] = rv
    return observed


def _intact_blocks(
    variables: Mapping[Block, Collection[str]], responses: Sequence[ResponseBlock], observed: Collection[Block]
) -> list[Block]:
    """Return the blocks that have all their variables, and are joined to none that has lost one."""
    intact = [block for block, roles in variables.items() if len(roles) == len(block.roles)]
    # A broken response takes its predictors with it, and that may break another response in turn.
    while True:
        broken: set[Block] = set()
        for response in responses:
            joined = {response, *response.predictors}
            if response not in observed or not joined.issubset(intact):
                broken |= joined
        if broken.isdisjoint(intact):
            return intact
        intact = [block for block in intact if block not in broken]


def _predictor(block: PredictorBlock, variables: dict[str, Any], tensors: Mapping[str, list[Any]]) -> Predictor:
    """Join a block to its variables, and to its basis and its Xβ among the marked `tensors`."""
    roles = [basis_role(index) for index in range(len(block.arrays))]
    basis = tuple(tensors[role][0] for role in roles if role in tensors)
    if len(basis) == len(block.arrays):
        # A user's `graph_replace` hands our tag on to a tensor that is no longer Xβ.
        expected = product(block.problem.design, basis, variables["beta"])
        for eta in tensors.get("eta", []):
            if equal_computations([eta], [expected]):
                return Predictor(block, variables, eta, basis)
    return Predictor(block, variables, pt.dvector("unused"), basis)


def _response(
    model: pm.Model, block: ResponseBlock, variables: dict[str, Any], observed: Any, predictors: list[Predictor]
) -> Response:
    """Join a block to its variables, and to the parameters of its observed `TemperedLaplace` variable."""
    eta, shift, _delta2, scale, weights, _kappa, _tau = observed.owner.op.dist_params(observed.owner)
    return Response(
        block=block,
        variables=variables,
        observed=observed,
        data=model.rvs_to_values[observed],
        eta=eta,
        shift=shift,
        scale=scale,
        weights=weights,
        predictors=predictors,
    )


def declared_in(model: pm.Model, also: Iterable[TensorVariable] = ()) -> tuple[list[Predictor], list[Response]]:
    """Return the model's predictors and its responses. `also` are tensors that it does not hold yet.

    A block from which `pm.do` or the like has taken a variable is left out, with the blocks that it is joined to.
    """
    named = [*model.free_RVs, *model.deterministics]
    variables = _variables_by_block(named)
    if not variables:
        return [], []
    tensors = _tensors_by_block([*named, *model.observed_RVs, *model.potentials, *also])
    observed = _observed_by_block(model)
    response_blocks = [block for block in tensors if isinstance(block, ResponseBlock)]
    intact = _intact_blocks(variables, response_blocks, observed)

    predictors = {
        block: _predictor(block, variables[block], tensors[block])
        for block in intact
        if isinstance(block, PredictorBlock)
    }
    responses = []
    for block in intact:
        if isinstance(block, ResponseBlock):
            used = [predictors[predictor_block] for predictor_block in block.predictors]
            responses.append(_response(model, block, variables[block], observed[block], used))
    return list(predictors.values()), responses
