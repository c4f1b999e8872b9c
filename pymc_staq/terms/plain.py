"""The intercept and the plain terms, such as ``x + C(g) + x:z``, which are always in.

formulaic chooses their full-rank coding. It knows the covariates only as v0, v1, ..., and a factor's levels only by
their positions, so no text of the user's reaches it. The columns are then standardised, so that one wide prior suits
them all.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from scipy import sparse

from pymc_staq.formula.parsing import Argument
from pymc_staq.formula.skeleton import placeholder
from pymc_staq.support import limits
from pymc_staq.support.messages import listed
from pymc_staq.terms.base import Part, Term
from pymc_staq.terms.building import Training
from pymc_staq.terms.covariates import Covariate, Factor, Values

INTERCEPT = "Intercept"

_SUM_OF_PRODUCTS = re.compile(r"1( \+ v\d+(:v\d+)*)*")
"""All that formulaic is allowed to evaluate. A saved fit's text could be anything."""
_CODED_PLACEHOLDER = re.compile(r"v(?P<covariate>\d+)(?:\[(?P<contrast>T\.)?(?P<level>\d+)\])?")
"""A factor in formulaic's name for a column: v0, v1[2], or v1[T.2] for a contrast with the first level."""
_DENSE_SHARE = 0.5
"""A column that is not zero on more than this share of the rows loses little sparsity by being centred."""
_SINGULAR = 1e-13
"""A correlation matrix's eigenvalue under this, for each of its columns, is a rounded zero."""
_LEAST_LOADING = 1e-4
"""A column with a smaller entry in that eigenvalue's vector has no part in the collinearity."""


def _formulaic_matrix(products: str, covariates: Sequence[Covariate], values: Values) -> Any:
    if not _SUM_OF_PRODUCTS.fullmatch(products):
        raise ValueError(f"{products[:80]!r} is not a sum of plain terms")
    table = {}
    for i, (covariate, column) in enumerate(zip(covariates, values, strict=True)):
        if isinstance(covariate, Factor):
            table[placeholder(i)] = pd.Categorical.from_codes(column, range(len(covariate.levels)))
        else:
            table[placeholder(i)] = column
    return formulaic.model_matrix(products, pd.DataFrame(table), output="sparse", na_action="ignore", context={})


def _model_matrix(
    products: str, covariates: Sequence[Covariate], values: Values, n_rows: int
) -> tuple[sparse.csr_array, list[str]]:
    """formulaic's full-rank columns, intercept first, and its names for them."""
    if products == "1" and not covariates:
        return sparse.csr_array(np.ones((n_rows, 1))), [INTERCEPT]
    matrix = _formulaic_matrix(products, covariates, values)
    return sparse.csr_array(matrix.tocsr(), dtype=float), list(matrix.model_spec.column_names)


def _check_width(terms: Sequence[Sequence[int]], covariates: Sequence[Covariate]) -> None:
    """Refuse terms with too many columns before those are made. Each term lists its covariates' positions."""
    # formulaic goes through every subset of a term's factors, so even one of a single level counts as two.
    widths = [max(len(covariate.levels), 2) if isinstance(covariate, Factor) else 1 for covariate in covariates]
    n_columns = sum(math.prod(widths[i] for i in term) for term in terms)
    limits.check_coefficients(n_columns, "the plain part of the formula")


def _standardise(matrix: sparse.csr_array, shift: np.ndarray, scale: np.ndarray) -> sparse.csr_array:
    """(matrix − shift) / scale, in which the columns with a shift of zero stay sparse."""
    shifts = sparse.csr_array(np.ones((matrix.shape[0], 1))) @ sparse.csr_array(shift[None, :])
    return sparse.csr_array((matrix - shifts) @ sparse.diags_array(1 / scale))


@dataclass(frozen=True, kw_only=True, eq=False)
class Plain(Term):
    """The intercept and the standardised always-in columns. It has no parts, since nothing in it is selected.

    Attributes
    ----------
    products
        The terms, with placeholders for the covariates, as in ``1 + v0 + v0:v1``.
    names
        The columns' names for the user.
    shift
        The mean of each dense column, and zero for the others. Those are centred by the transform, to stay sparse.
    scale
        Each column's standard deviation, and one for the intercept.
    """

    products: str
    names: tuple[str, ...]
    shift: np.ndarray
    scale: np.ndarray

    def check_width(self) -> None:
        """Refuse a loaded term that is too wide: its products could ask for any number of columns."""
        after_intercept = self.products.split("+")[1:]
        terms = [[int(index) for index in re.findall(r"v(\d+)", term)] for term in after_intercept]
        _check_width(terms, self.covariates)

    def read(self, frame: pd.DataFrame) -> Values:
        # An intercept by itself still needs to know the number of rows.
        return super().read(frame) or [np.zeros(len(frame))]

    def complete_basis(self, values: Values) -> sparse.csr_array:
        matrix, _ = _model_matrix(self.products, self.covariates, values, n_rows=len(values[0]))
        return _standardise(matrix, self.shift, self.scale)

    @property
    def size(self) -> int:
        return len(self.names)

    @property
    def coefficient_labels(self) -> list[str]:
        return list(self.names)

    def columns_by_term(self) -> list[tuple[str, slice, tuple[Covariate, ...]]]:
        """Each plain term but the intercept: its label, such as "C(g)" or "x:z", its columns, and its covariates."""
        if not self.covariates:
            return []
        one_row = _formulaic_matrix(self.products, self.covariates, [np.zeros(1, dtype=int)] * len(self.covariates))
        runs = []
        for term, run in list(one_row.model_spec.term_slices.items())[1:]:
            covariates = [self.covariates[int(index)] for index in re.findall(r"v(\d+)", str(term))]
            if run.stop > run.start:
                labels = [covariate.expression.label for covariate in covariates]
                written = [f"C({label})" if f"C({label})[" in self.names[run.stop - 1] else label for label in labels]
                runs.append((":".join(written), run, tuple(covariates)))
        return runs

    def with_parts(self) -> list["Plain"]:
        """The same columns in the same order, as the intercept and a term with a selected part for each plain term."""
        if self.size == 1:
            return [self]
        assert self.transform is not None
        parts = tuple(Part(label, run.stop - run.start, selected=True) for label, run, _ in self.columns_by_term())
        intercept = replace(
            self,
            covariates=(),
            transform=np.eye(1),
            products="1",
            names=self.names[:1],
            shift=self.shift[:1],
            scale=self.scale[:1],
        )
        return [intercept, replace(self, parts=parts, transform=self.transform[:, 1:], names=self.names[1:])]

    def slopes(self) -> dict[str, np.ndarray]:
        """The combinations that undo the standardisation, for the intercept too."""
        combinations = self.transform / self.scale[:, None]
        combinations[0] -= self.shift @ combinations
        return dict(zip(self.names, combinations, strict=True))


def _column_names(
    coded_names: Sequence[str], arguments: Sequence[Argument], covariates: Sequence[Covariate]
) -> list[str]:
    """formulaic's names with the user's labels and levels put back: v1[T.2] becomes, say, g[T.north]."""

    def spell_out(coded: re.Match[str]) -> str:
        index = int(coded["covariate"])
        covariate = covariates[index]
        label = arguments[index].label
        if isinstance(covariate, Factor):
            contrast = coded["contrast"] or ""
            level = covariate.levels[int(coded["level"])]
            return f"{label}[{contrast}{level}]"
        # A column may itself be called Intercept.
        return f"`{label}`" if label == INTERCEPT else label

    return [_CODED_PLACEHOLDER.sub(spell_out, name) for name in coded_names]


def _checked_ranges(matrix: sparse.csr_array, names: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Each column's lowest and highest value. Columns that cannot be standardised are refused."""
    lowest = matrix.min(axis=0).toarray().ravel()
    highest = matrix.max(axis=0).toarray().ravel()
    constant = [names[i] for i in range(1, len(names)) if lowest[i] == highest[i]]
    if constant:
        raise ValueError(f"the always-in columns {listed(constant)} are constant; take them out of the formula")
    overflowing = [names[i] for i in np.flatnonzero(~np.isfinite(highest - lowest))]
    if overflowing:
        raise ValueError(f"the always-in columns {listed(overflowing)} overflow; change their units")
    return lowest, highest


class CollinearError(ValueError):
    """Some always-in columns are combinations of the others."""


def _refuse_collinear(correlation: np.ndarray, names: Sequence[str]) -> None:
    eigenvalues, eigenvectors = np.linalg.eigh(correlation)
    if len(eigenvalues) > 0 and eigenvalues[0] < _SINGULAR * len(eigenvalues):
        loadings = eigenvectors[:, 0]
        involved = [name for name, loading in zip(names, loadings, strict=True) if abs(loading) > _LEAST_LOADING]
        raise CollinearError(f"the always-in columns {listed(involved)} are collinear; take one out of the formula")


def _standardisation(
    matrix: sparse.csr_array, names: list[str], weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The shift, scale and transform that give each column but the intercept a weighted mean 0 and variance 1."""
    lowest, highest = _checked_ranges(matrix, names)
    row_shares = weights / weights.sum()
    mean = row_shares @ matrix
    mean[0] = 0.0  # The intercept stays a column of ones.
    is_dense = row_shares @ (matrix != 0) > _DENSE_SHARE
    shift = np.where(is_dense, mean, 0.0)

    # In units of each column's size, so that no square overflows or underflows.
    size = np.maximum(highest - shift, shift - lowest)
    shifted = _standardise(matrix, shift, size)
    remaining_mean = (mean - shift) / size
    second_moments = (shifted.T @ (sparse.diags_array(row_shares) @ shifted)).toarray()
    covariance = second_moments - np.outer(remaining_mean, remaining_mean)
    del second_moments  # With a large factor, each of these matrices is large.
    sd = np.sqrt(np.diag(covariance))
    _refuse_collinear((covariance / np.outer(sd, sd))[1:, 1:], names[1:])

    # A sparse column is centred by taking a multiple of the intercept from it.
    transform = np.eye(len(names))
    transform[0] -= remaining_mean / sd
    return shift, size * sd, transform


def build_plain(terms: Sequence[tuple[Argument, ...]], training: Training) -> Plain:
    """The one term that holds the intercept and all of `terms`, each of which is a product of arguments."""
    arguments = list(dict.fromkeys(argument for term in terms for argument in term))
    covariates = []
    values = []
    for argument in arguments:
        covariate, column = training.covariate(argument)
        covariates.append(covariate)
        values.append(column)

    indices_by_term = [[arguments.index(argument) for argument in term] for term in terms]
    _check_width(indices_by_term, covariates)
    summands = [":".join(placeholder(i) for i in indices) for indices in indices_by_term]
    products = " + ".join(["1", *summands])

    n_rows = len(training.frame)
    matrix, coded_names = _model_matrix(products, covariates, values, n_rows)
    names = _column_names(coded_names, arguments, covariates)
    if len(names) > n_rows:
        raise ValueError(
            f"the formula has {len(names):,} always-in columns, with the intercept, but the data have only "
            f"{n_rows:,} rows; write lin(x) for x and fct(g) for a factor, which are selected"
        )
    shift, scale, transform = _standardisation(matrix, names, training.weights)
    return Plain(
        label=INTERCEPT,
        covariates=tuple(covariates),
        parts=(),
        transform=transform,
        products=products,
        names=tuple(names),
        shift=shift,
        scale=scale,
    )
