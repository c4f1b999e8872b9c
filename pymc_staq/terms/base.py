"""What every kind of term has in common."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_staq.support import limits
from pymc_staq.support.messages import listed
from pymc_staq.terms import columns
from pymc_staq.terms.columns import Level
from pymc_staq.terms.expression import Expression
from pymc_staq.terms.formula import Argument, Call

Values = Sequence[np.ndarray]
"""One array for each of a term's covariates, as `encode` gives it."""


@dataclass(frozen=True)
class Numeric:
    """A numeric covariate and its fitted range."""

    expression: Expression
    lo: float
    hi: float
    is_date: bool = False

    def encode(self, column: pd.Series) -> np.ndarray:
        if self.is_date != columns.is_date(column) and len(column):
            kind = "dates" if self.is_date else "numbers"
            raise ValueError(f"column {column.name!r} held {kind} when the model was fitted, but is now {column.dtype}")
        return columns.numbers(column)

    def decode(self, values: np.ndarray) -> Any:
        return columns.dates(values) if self.is_date else values

    def scaled(self, values: np.ndarray) -> np.ndarray:
        return (values - self.lo) / (self.hi - self.lo)

    def outside(self, values: np.ndarray) -> int:
        """How many values lie beyond the fitted range, by more than float32 rounding."""
        return int((np.abs(self.scaled(values) - 0.5) > 0.5 + 1e-6).sum())

    @property
    def range_text(self) -> str:
        return " to ".join(
            str(end) if self.is_date else f"{end:g}" for end in self.decode(np.array([self.lo, self.hi]))
        )


@dataclass(frozen=True)
class Factor:
    """A categorical covariate and its levels. If `open`, an unseen level gets the code −1 instead of an error."""

    expression: Expression
    levels: tuple[Level, ...]
    open: bool = False

    def encode(self, column: pd.Series) -> np.ndarray:
        codes = columns.codes(column, self.levels)
        if not self.open:
            columns.refuse_rows(column, codes < 0, "has an unseen level", f"the fit knows {listed(self.levels)}")
        return codes

    def decode(self, values: np.ndarray) -> Any:
        return [self.levels[code] for code in values]


Covariate = Numeric | Factor


@dataclass(frozen=True)
class Part:
    """A run of a term's whitened coefficients that share one ζ²."""

    name: str
    size: int
    selected: bool


@dataclass(frozen=True, kw_only=True, eq=False)
class Term(ABC):
    """An effect whose whitened design is ``basis(values) @ transform``.

    A term's fields are its whole state, and are what a saved fit stores.
    """

    label: str
    covariates: tuple[Covariate, ...]
    parts: tuple[Part, ...]
    transform: np.ndarray | None
    """From whitened to raw coefficients. None stands for the identity."""

    @abstractmethod
    def basis(self, values: Values) -> sparse.csr_array:
        """The sparse raw basis."""

    @property
    def size(self) -> int:
        return sum(part.size for part in self.parts)

    @property
    def coefficient_labels(self) -> list[str]:
        return [
            f"{self.label}:{part.name}" + (f"[{i}]" if part.size > 1 else "")
            for part in self.parts
            for i in range(part.size)
        ]

    @property
    def shown(self) -> tuple[Covariate, ...]:
        """The covariates that the effect is drawn against."""
        return self.covariates

    @property
    def bounded(self) -> list[Numeric]:
        """The covariates that are extrapolated outside their fitted range."""
        return [covariate for covariate in self.covariates if isinstance(covariate, Numeric)]

    @property
    def baseline(self) -> np.ndarray:
        """A row that is added to the design when the effect is reported; the intercept gives it back."""
        return np.zeros(self.size)

    def slopes(self) -> dict[str, np.ndarray]:
        """For the summary: linear combinations of the coefficients that are slopes in the user's units."""
        return {}

    def grid(self) -> Values:
        """The points at which the effect is reported."""
        points = 101 if len(self.covariates) == 1 else 31
        axes = [
            np.linspace(item.lo, item.hi, points) if isinstance(item, Numeric) else np.arange(len(item.levels))
            for item in self.covariates
        ]
        return [axis.ravel() for axis in np.meshgrid(*axes, indexing="ij")]

    def read(self, frame: pd.DataFrame) -> Values:
        return [covariate.encode(covariate.expression.evaluate(frame)) for covariate in self.covariates]

    def design(self, values: Values) -> Any:
        """The whitened design: dense, unless the transform is the identity."""
        basis = self.basis(values)
        return basis if self.transform is None else basis @ self.transform

    def dense_design(self, values: Values) -> np.ndarray:
        design = self.design(values)
        return design.toarray() if self.transform is None else design


@dataclass(frozen=True)
class Training:
    """What terms are built from: complete rows of positive weight, and the preset's choices."""

    frame: pd.DataFrame
    weights: np.ndarray
    paper: bool
    neighbours: Mapping[str, Any]

    def numeric(self, argument: Argument) -> tuple[Numeric, np.ndarray]:
        if argument.as_factor:
            raise ValueError(f"{argument.label} is a factor, where a number is expected")
        column = argument.expression.evaluate(self.frame)
        values = columns.numbers(column)
        if values.min() == values.max():
            raise ValueError(f"column {argument.label!r} is constant ({values[0]:g}); take it out of the formula")
        return Numeric(argument.expression, float(values.min()), float(values.max()), columns.is_date(column)), values

    def factor(self, argument: Argument, *, open: bool = False) -> tuple[Factor, np.ndarray]:
        column = argument.expression.evaluate(self.frame)
        limits.check_coefficients(len(columns.factorize(column)[1]), f"the factor {column.name!r}")
        levels = columns.levels(column)
        if len(levels) < 2:
            raise ValueError(f"column {column.name!r} is constant ({levels[0]!r}); take it out of the formula")
        return Factor(argument.expression, levels, open), columns.codes(column, levels)

    def covariate(self, argument: Argument) -> tuple[Covariate, np.ndarray]:
        """A factor or a number, as the column's type and ``C()`` say."""
        if argument.as_factor or columns.is_factor(argument.expression.evaluate(self.frame)):
            return self.factor(argument)
        return self.numeric(argument)


def read_options(call: Call, arguments: int, **defaults: Any) -> dict[str, Any]:
    """Check a call's arguments, and fill in its options. Every kind takes ``select``."""
    defaults["select"] = True
    if len(call.arguments) != arguments:
        raise ValueError(f"{call.text} must name {arguments} column{'s' * (arguments > 1)}; options need their keyword")
    for name in [*call.options, *(["by"] if call.by else [])]:
        if name not in defaults:
            raise ValueError(f"{call.text} has no option {name!r}; it takes {listed(defaults)}")
    options = defaults | call.options
    if not isinstance(options["select"], bool):
        raise ValueError(f"in {call.text}, select must be True or False")
    k = options.get("k")
    if k is not None and not (type(k) is int and 4 <= k <= limits.SPLINE_FUNCTIONS):
        raise ValueError(f"in {call.text}, k must be a whole number from 4 to the limit of {limits.SPLINE_FUNCTIONS}")
    return options


def whitening(penalty: np.ndarray, nullity: int) -> np.ndarray:
    """U Λ^(−1/2) for the penalty U Λ Uᵀ without its null space, smoothest direction first."""
    values, vectors = np.linalg.eigh(penalty)
    vectors = vectors[:, nullity:] / np.sqrt(values[nullity:])
    # An eigenvector's sign is arbitrary; fixing it keeps coefficients comparable between machines.
    leading = np.argmax(np.abs(vectors) > 1e-6 * np.abs(vectors).max(axis=0), axis=0)
    return vectors * np.sign(vectors[leading, np.arange(len(leading))])


def centred(transform: np.ndarray, basis: sparse.csr_array, weights: np.ndarray) -> np.ndarray:
    """Give the design's columns a weighted mean of zero. The basis's rows must sum to one."""
    return transform - (weights @ basis) @ transform / weights.sum()
