"""Compiled functions of a point. Compiling takes seconds, so the trial runs and all of a response's steps share them."""

import threading
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pymc.pytensorf import compile as compile_graph
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant, equal_computations
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor import TensorVariable


def free_inputs(outputs: Sequence[TensorVariable]) -> list[Any]:
    found = [own for own in graph_inputs(outputs) if not isinstance(own, Constant | SharedVariable)]
    return sorted(found, key=lambda own: str(own.name))


class Evaluator:
    """Takes each input from a point by its name."""

    def __init__(self, outputs: Sequence[TensorVariable], options: Mapping[str, Any]) -> None:
        inputs = free_inputs(outputs)
        self._function = compile_graph(inputs, list(outputs), on_unused_input="ignore", **options)
        self._function.trust_input = True
        self.inputs: dict[str, str] = {own.name: own.dtype for own in inputs}
        self._lock = threading.Lock()  # A compiled function keeps its arguments in storage of its own.

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _lock=threading.Lock())

    def __call__(self, point: Mapping[str, Any]) -> list[np.ndarray]:
        with self._lock:
            return self._function(*[np.asarray(point[name], dtype, order="C") for name, dtype in self.inputs.items()])


class Compiler:
    """Remembers what it has compiled. A pickled one starts afresh."""

    def __init__(self) -> None:
        self._known: list[tuple[Any, list[TensorVariable], Evaluator]] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return Compiler, ()

    def __call__(self, outputs: Sequence[TensorVariable], options: Mapping[str, Any] | None = None) -> Evaluator:
        options, inputs = {key: own for key, own in (options or {}).items() if own is not None}, free_inputs(outputs)
        key = options, len(outputs), [(own.name, own.type) for own in inputs]
        for earlier, graph, evaluator in self._known:
            if earlier == key and equal_computations(list(outputs), list(graph), inputs, free_inputs(graph)):
                return evaluator
        self._known.append((key, list(outputs), Evaluator(outputs, options)))
        return self._known[-1][-1]
