"""A user's own terms as a function of one draw and of any table's rows."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_staq.data import columns
from pymc_staq.internals import of_pytensor
from pymc_staq.model.containers import REMEDY
from pymc_staq.model.declared import Response, current
from pymc_staq.model.evaluator import AS_WRITTEN, Evaluator
from pymc_staq.model.product import basis_arrays, is_dense
from pymc_staq.problem.problem import Problem
from pymc_staq.support.messages import listed

Arrays = dict[str, np.ndarray]

PROBE_SIZES = (41, 43)
"""The sizes of two samples of the rows. A tensor that has one shape on both does not grow with the rows."""


def _as_written(outputs: Sequence[TensorVariable]) -> Evaluator:
    return Evaluator(outputs, {"mode": AS_WRITTEN})


def _replaced(graph: TensorVariable, replacements: Mapping[Any, Any]) -> Any:
    """Do as `graph_replace`, but allow for no replacement, and for one of the whole graph."""
    if graph in replacements:
        return replacements[graph]
    if not replacements:
        return graph
    return graph_replace([graph], replacements, strict=False)[0]


class _FedPredictor(NamedTuple):
    """A predictor inside the user's terms, with the names of the inputs that take its `basis_arrays`."""

    problem: Problem
    names: list[str]


class RowWise:
    """A tensor with a value for each row, cut loose from its model.

    Parameters
    ----------
    model, response
        The model, and the response in whose quantile the tensor is.
    tensor
        The user's own terms.
    fitted
        The values of the response's containers on its own rows.
    given
        Tensors that count as random variables, although they are computed from others.

    Attributes
    ----------
    graph
        The tensor, with the random variables and the rows' arrays as named inputs. Other data stay as they are now.
    variables
        The names of those random variables.
    containers
        Those of the response's containers that the tensor reads.
    fitted
        The rows' arrays on the fitted rows: the containers' values, and the basis of each predictor in the tensor.
    """

    def __init__(
        self, model: pm.Model, response: Response, tensor: TensorVariable, fitted: Arrays, given: Sequence[Any] = ()
    ) -> None:
        self.name = response.observed.name
        self.rows = response.block.rows
        random = {*model.basic_RVs, *given}
        nodes = list(ancestors([tensor], blockers=random))
        self.variables = [str(node.name) for node in nodes if node in random and node not in model.observed_RVs]
        self.containers = {
            name: container for name, container in response.block.containers.items() if model[name] in nodes
        }

        self.fitted = {name: fitted[name] for name in self.containers}
        self._predictors = []
        row_data = [model[name] for name in self.containers]
        for predictor in response.predictors:
            if set(nodes).issuperset(predictor.basis):
                names = [variable.name for variable in predictor.basis]
                self._predictors.append(_FedPredictor(predictor.problem, names))
                self.fitted.update(zip(names, predictor.block.arrays, strict=True))
                row_data += predictor.basis

        replacements = {node: node.type(name=node.name) for node in nodes if node in random or node in row_data}
        self._row_inputs = [replacements[variable] for variable in row_data]
        for node in nodes:
            # An observed variable, such as the known part of a covariate that PyMC imputes, is in no posterior.
            if node in model.observed_RVs:
                known = np.asarray(current(model.rvs_to_values[node]), node.type.dtype)
                replacements[node] = node.type.make_constant(known)
            elif isinstance(node, SharedVariable) and isinstance(node, TensorVariable) and node not in row_data:
                replacements[node] = node.type.make_constant(node.get_value())
        self.graph: TensorVariable = _replaced(tensor, replacements)

    def _bases(self, frames: Sequence[pd.DataFrame]) -> Arrays:
        """Evaluate each predictor's basis on its one of `frames`."""
        arrays: Arrays = {}
        for (problem, names), frame in zip(self._predictors, frames, strict=True):
            basis = basis_arrays(problem.design, frame, dense=is_dense(names))
            arrays.update(zip(names, basis, strict=True))
        return arrays

    def arrays(self, table: pd.DataFrame) -> Arrays:
        """Return the rows' arrays for a table."""
        frames = [columns.select(table, predictor.problem.design.columns) for predictor in self._predictors]
        return self._bases(frames) | {name: container.read(table) for name, container in self.containers.items()}

    def _fitted_arrays_at(self, rows: np.ndarray) -> Arrays:
        frames = [predictor.problem.frame.iloc[rows] for predictor in self._predictors]
        return self._bases(frames) | {name: self.fitted[name][rows] for name in self.containers}

    def _sample_rows(self) -> list[np.ndarray]:
        """Draw a sample for each of `PROBE_SIZES`."""
        rng = np.random.default_rng(0)
        # A sample as long as the fitted rows would hide an array that keeps their length.
        sizes = [size + 1 if size == self.rows else size for size in PROBE_SIZES]
        return [rng.integers(self.rows, size=size) for size in sizes]

    def _reads_rows(self, tensor: TensorVariable, blockers: Sequence[Any] = ()) -> bool:
        return not set(self._row_inputs).isdisjoint(ancestors([tensor], blockers=blockers))

    def _summaries(self, probes: Sequence[Arrays]) -> list[Any]:
        """Return the outermost tensors that are computed from the rows, and have one shape on both `probes`."""
        from_rows = [
            node for node in ancestors([self.graph]) if isinstance(node, TensorVariable) and self._reads_rows(node)
        ]
        if not from_rows:
            return []
        measure = _as_written([tensor.shape for tensor in from_rows])
        first_shapes, second_shapes = (measure(probe) for probe in probes)
        lengths = [tensor for tensor in from_rows if of_pytensor.is_shape(tensor)]
        summaries = []
        for tensor, first, second in zip(from_rows, first_shapes, second_shapes, strict=True):
            if not np.array_equal(first, second):
                continue
            # A whole number that comes from lengths alone gives some tensor its shape, and must follow the rows.
            if tensor.dtype.startswith("float") or self._reads_rows(tensor, blockers=lengths):
                summaries.append(tensor)
        return [node for node in ancestors([self.graph], blockers=summaries) if node in summaries]

    def _holding(self, summaries: Sequence[TensorVariable]) -> Any:
        """Return the graph with these tensors computed from the fitted rows, whatever rows it is given."""
        constants = {variable: variable.type.make_constant(self.fitted[variable.name]) for variable in self._row_inputs}
        return _replaced(self.graph, {summary: _replaced(summary, constants) for summary in summaries})

    def _tied_to_fitted_rows(self, draw: Arrays) -> ValueError:
        """Word the error for a graph that cannot be evaluated on another number of rows."""
        by_row = [name for name in self.variables if self.rows in draw[name].shape]
        if by_row:
            way = f"the variable {listed(by_row)}"
            remedy = f"{REMEDY}; and give no variable a value for each row"
        else:
            way = "an array that is no pm.Data"
            remedy = REMEDY
        return ValueError(
            f"the quantile of {self.name!r} cannot be computed for new rows: the fitted rows enter terms of your "
            f"own through {way}. To mend that, {remedy}"
        )

    def on_any_rows(self, draw: Arrays) -> tuple[TensorVariable, bool]:
        """Return a graph for other rows, and whether it holds summaries, such as ``x.mean()``, at their fitted values.

        It is tried at `draw`: on a sample of the fitted rows, it must give what `graph` gives on all.
        """
        on_all_rows = _as_written([self.graph])(draw | self.fitted)[0]
        samples = self._sample_rows()
        probes = [draw | self._fitted_arrays_at(rows) for rows in samples]
        try:
            summaries = self._summaries(probes)
            graph = self._holding(summaries)
            on_sample = np.broadcast_to(_as_written([graph])(probes[0])[0], samples[0].shape)
        except (ValueError, IndexError, TypeError, AssertionError):
            raise self._tied_to_fitted_rows(draw) from None
        expected = np.broadcast_to(on_all_rows, self.rows)[samples[0]]
        rounding = 1e-7 * np.abs(on_all_rows).max()
        if not np.allclose(on_sample, expected, rtol=1e-6, atol=rounding, equal_nan=True):
            raise ValueError(
                f"the quantile of {self.name!r} cannot be computed for new rows: in your own terms, a row's value "
                "depends on other rows or on their order, as with a lag or a running sum. To mend that, compute such "
                f"a column in the table; then {REMEDY}"
            )
        return pt.as_tensor(graph), bool(summaries)
