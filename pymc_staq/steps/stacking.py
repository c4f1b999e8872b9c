"""The design of a group of responses that share predictors, with one response's rows under another's.

A design may end in linearised columns. Their β stays zero, and they serve only to carry the sandwich correction to the
rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from pymc_staq.kernels.records import Priors
from pymc_staq.model.declared import PredictorBlock, ResponseBlock
from pymc_staq.problem.packed import Packed
from pymc_staq.problem.packing import pack
from pymc_staq.problem.problem import joined_priors
from pymc_staq.terms.base import Grouping, Part


class Columns(NamedTuple):
    """The design X and the loadings U. The likelihood uses X(β + Uz), where z is the sandwich correction."""

    packed: Packed
    loadings: np.ndarray

    def times(self, coefficients: np.ndarray) -> np.ndarray:
        """X(β + Uz), for `coefficients` that hold β and then z."""
        beta = coefficients[: self.packed.size]
        z = coefficients[self.packed.size :]
        return self.packed.times(beta + self.loadings @ z)

    def scores(self, by_row: np.ndarray) -> np.ndarray:
        """The transpose of `times`: Xᵀv and then UᵀXᵀv, for a vector v with an entry for each row."""
        scores = self.packed.scores(by_row)
        return np.concatenate([scores, scores @ self.loadings])


def columns_of(
    predictors: Sequence[PredictorBlock], responses: Sequence[ResponseBlock], corrected: Sequence[ResponseBlock]
) -> Columns:
    """The predictors' columns on the responses' rows, with the sandwich corrections of the `corrected` responses."""
    if len(responses) == 1 and corrected and predictors and set(predictors) == set(corrected[0].predictors):
        packed, loadings = _correction_through_predictors(predictors, corrected[0])
    else:
        packed, loadings = _corrections_as_linearised_columns(predictors, responses, corrected)
    if loadings.size:
        packed = packed.with_sandwich(loadings)
    return Columns(packed, loadings)


def priors_of(predictors: Sequence[PredictorBlock]) -> Priors:
    """The predictors' priors, one after another. With no predictor, that of `packed_on`'s idle coefficient."""
    if predictors:
        return joined_priors([predictor.problem for predictor in predictors])
    no_parts = np.zeros(0)
    return Priors(
        a=no_parts,
        b=no_parts,
        r=no_parts,
        a0=no_parts,
        b0=no_parts,
        selected=np.zeros(0, dtype=bool),
        mean=np.zeros(1),
        precision=np.ones(1),
    )


def packed_on(predictors: Sequence[PredictorBlock], rows: int, linearised: np.ndarray | None) -> Packed:
    """The design of predictors that have the same `rows` rows, followed by the `linearised` columns.

    The kernels need a design, so with no predictor there is one idle coefficient, on a column of zeros.
    """
    if len(predictors) == 1 and linearised is None:
        return predictors[0].problem.packed
    terms: list[tuple[Any, pd.DataFrame]] = []
    for predictor in predictors:
        terms += [(term, predictor.problem.frame) for term in predictor.problem.design.terms]
    if not terms:
        idle_term = _EvaluatedTerm(matrix=sparse.csr_array((rows, 1)), transform=np.eye(1))
        terms.append((idle_term, pd.DataFrame(index=range(rows))))
    return pack(terms, _sparse(linearised))


@dataclass(frozen=True, eq=False)
class _EvaluatedTerm:
    """Stands in for a term whose raw basis is known on every row. Its covariate is the row's position."""

    matrix: sparse.csr_array
    transform: np.ndarray | None
    parts: tuple[Part, ...] = ()
    grouping: Grouping | None = None

    def read(self, frame: pd.DataFrame) -> np.ndarray:
        return frame.index.to_numpy()

    def basis(self, rows: np.ndarray) -> sparse.csr_array:
        return self.matrix[rows]


def _sparse(linearised: np.ndarray | None) -> sparse.csr_array | None:
    return None if linearised is None else sparse.csr_array(linearised)


def _stacked(
    predictors: Sequence[PredictorBlock], responses: Sequence[ResponseBlock], linearised: np.ndarray | None
) -> Packed:
    """The design on all the responses' rows. A predictor's columns are zero on those of a response that lacks it."""
    rows = sum(response.rows for response in responses)
    terms: list[tuple[Any, pd.DataFrame]] = []
    for predictor in predictors:
        # A table for each predictor, or `pack` would take two predictors' factors of one name for the same.
        frame = pd.DataFrame(index=range(rows))
        for term in predictor.problem.design.terms:
            basis = term.basis(term.read(predictor.problem.frame))
            pieces = [
                basis if predictor in response.predictors else sparse.csr_array((response.rows, basis.shape[1]))
                for response in responses
            ]
            stacked_term = _EvaluatedTerm(
                sparse.vstack(pieces, format="csr"), term.transform, term.parts, term.grouping
            )
            terms.append((stacked_term, frame))
    if not terms:
        return packed_on([], rows, linearised)
    return pack(terms, _sparse(linearised))


def _correction_through_predictors(
    predictors: Sequence[PredictorBlock], response: ResponseBlock
) -> tuple[Packed, np.ndarray]:
    """X and U for a single response with all its predictors. U's rows only need the order of `predictors`."""
    *by_predictor, on_linearised = response.loadings()
    in_order = [by_predictor[response.predictors.index(predictor)] for predictor in predictors]
    return packed_on(predictors, response.rows, response.pilot.linearised), np.vstack([*in_order, on_linearised])


def _corrections_as_linearised_columns(
    predictors: Sequence[PredictorBlock], responses: Sequence[ResponseBlock], corrected: Sequence[ResponseBlock]
) -> tuple[Packed, np.ndarray]:
    """X and U, with a linearised column for each entry of z.

    A correction must reach its own response's rows alone, so here it cannot go by way of the predictors' columns.
    """
    linearised = None
    directions = 0
    if corrected:
        by_response = [
            _correction_on_rows(response) if response in corrected else np.zeros((response.rows, 0))
            for response in responses
        ]
        linearised = linalg.block_diag(*by_response)
        directions = linearised.shape[1]

    if len(responses) > 1:
        packed = _stacked(predictors, responses, linearised)
    else:
        rows = responses[0].rows if responses else len(predictors[0].problem.y)
        packed = packed_on(predictors, rows, linearised)

    loadings = np.zeros((packed.size, directions))
    loadings[packed.size - directions :] = np.eye(directions)
    return packed, loadings


def _correction_on_rows(response: ResponseBlock) -> np.ndarray:
    """The response's XU, as row × entry of z."""
    *by_predictor, on_linearised = response.loadings()
    linearised = response.pilot.linearised
    total = np.zeros((response.rows, on_linearised.shape[1])) if linearised is None else linearised @ on_linearised
    for predictor, loadings in zip(response.predictors, by_predictor, strict=True):
        total += np.transpose([predictor.problem.packed.times(column) for column in loadings.T])
    return total
