"""``te(x, z)``: the interaction of two covariates, without their main effects."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pymc_staq.support import limits
from pymc_staq.terms.base import Numeric, Part, Term, Training, Values, centred, read_options
from pymc_staq.terms.bspline import bspline_basis, distinct_values, split_transform
from pymc_staq.terms.formula import Call

DEFAULT_FUNCTIONS = 7


def _row_kronecker(left: sparse.csr_array, right: sparse.csr_array) -> sparse.csr_array:
    rows, width = right.shape
    values = left.data.reshape(-1, 4, 1) * right.data.reshape(-1, 1, 4)
    indices = left.indices.reshape(-1, 4, 1) * width + right.indices.reshape(-1, 1, 4)
    pointers = np.arange(0, values.size + 1, 16)
    return sparse.csr_array((values.ravel(), indices.ravel(), pointers), shape=(rows, left.shape[1] * width))


@dataclass(frozen=True, kw_only=True, eq=False)
class Tensor(Term):
    """The row-wise Kronecker product of two margins' centred [linear, non-linear] columns."""

    k: tuple[int, ...]

    def basis(self, values: Values) -> sparse.csr_array:
        margins = zip(self.bounded, values, self.k, strict=True)
        return _row_kronecker(*(bspline_basis(covariate.scaled(x), k) for covariate, x, k in margins))


def _margin(
    covariate: Numeric, x: np.ndarray, k: int | None, weights: np.ndarray
) -> tuple[sparse.csr_array, np.ndarray]:
    distinct = distinct_values(x)
    basis = bspline_basis(covariate.scaled(x), k or min(DEFAULT_FUNCTIONS, max(distinct, 4)))
    transform = split_transform(basis, weights, orthogonal=True)
    if distinct == 2:
        return basis, transform[:, :1]
    # One ζ² covers all products, so the line and the curves get equal prior variance whatever k is.
    squares = weights @ (basis @ transform) ** 2
    transform[:, 1:] *= np.sqrt(squares[0] / squares[1:].sum())
    return basis, transform


def build_tensor(call: Call, training: Training) -> list[Term]:
    options = read_options(call, 2, k=None)
    if call.arguments[0] == call.arguments[1]:
        raise ValueError(f"{call.text} needs two different columns")
    limits.check_coefficients(((options["k"] or DEFAULT_FUNCTIONS) - 1) ** 2, call.text)
    (x, x_values), (z, z_values) = (training.numeric(argument) for argument in call.arguments)
    left, left_map = _margin(x, x_values, options["k"], training.weights)
    right, right_map = _margin(z, z_values, options["k"], training.weights)
    transform = centred(np.kron(left_map, right_map), _row_kronecker(left, right), training.weights)
    parts = (Part("interaction", transform.shape[1], options["select"]),)
    label, k = f"{x.expression.label}:{z.expression.label}", (left.shape[1], right.shape[1])
    return [Tensor(label=label, covariates=(x, z), parts=parts, transform=transform, k=k)]
