"""What every kind of term has in common.

In the paper (sections 3.2 and 3.3) an effect is f = Bβ, and β has a normal prior with the precision K / ζ², under a
constraint that removes K's null space. Here each term is whitened instead. With K = UΛUᵀ without that null space, the
design is B U Λ^(−1/2), and its coefficients have the prior covariance ζ² I. The raw basis B is sparse, so it is kept
apart from the dense `transform` that follows it.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_staq.terms.covariates import Covariate, Factor, Numeric, Values, is_present

CURVE_POINTS = 101
"""The number of points at which a curve is reported."""
SURFACE_POINTS = 31
"""The same for each axis of a surface."""


@dataclass(frozen=True)
class Part:
    """A run of a term's whitened coefficients that share one ζ².

    Attributes
    ----------
    name
        What it is within its term, such as "linear" or "nonlinear".
    size
        Its number of coefficients.
    selected
        Whether it is subject to selection. ``select=False`` keeps it in the slab.
    """

    name: str
    size: int
    selected: bool


class Grouping(NamedTuple):
    """For each of a term's coefficients, the `codes` of the one level of `factor` on whose rows it acts."""

    factor: Factor
    codes: np.ndarray


@dataclass(frozen=True, kw_only=True, eq=False)
class Term(ABC):
    """An effect whose whitened design is ``basis(values) @ transform``.

    A term's fields are its whole state, and are what a saved fit stores.

    Attributes
    ----------
    label
        Its name in tables and plots.
    covariates
        What it is a function of.
    parts
        Its runs of whitened coefficients, in order.
    transform
        The matrix from whitened to raw coefficients. None stands for the identity.
    """

    label: str
    covariates: tuple[Covariate, ...]
    parts: tuple[Part, ...]
    transform: np.ndarray | None

    def read(self, frame: pd.DataFrame) -> Values:
        """The covariates' values for a table's rows."""
        return [covariate.read(frame) for covariate in self.covariates]

    @abstractmethod
    def complete_basis(self, values: Values) -> sparse.csr_array:
        """The sparse raw basis, for values of which none is missing."""

    def basis(self, values: Values) -> sparse.csr_array:
        """The sparse raw basis. It is zero in a row that lacks an optional covariate."""
        if not any(covariate.optional for covariate in self.covariates):
            return self.complete_basis(values)
        present = is_present(values)
        basis = self.complete_basis([x[present] for x in values])
        row_starts = basis.indptr[np.concatenate([[0], np.cumsum(present)])]
        return sparse.csr_array((basis.data, basis.indices, row_starts), shape=(len(present), basis.shape[1]))

    def new_group_designs(self, values: Values) -> list[np.ndarray]:
        """For each part, the columns that multiply the coefficients of a group that an open factor never saw."""
        raise NotImplementedError

    @property
    def has_random_groups(self) -> bool:
        """Whether it has an effect for each level of a factor that ``re`` names, whose levels are a sample."""
        return any(isinstance(covariate, Factor) and covariate.open for covariate in self.shown)

    @property
    def grouping(self) -> Grouping | None:
        """How its coefficients fall into groups that share no row, if they do and it has no transform."""
        return None

    def design(self, values: Values) -> Any:
        """The whitened design: dense, unless the transform is the identity."""
        basis = self.basis(values)
        return basis if self.transform is None else basis @ self.transform

    def dense_design(self, values: Values) -> np.ndarray:
        """The whitened design, always as a dense array."""
        design = self.design(values)
        return design.toarray() if self.transform is None else design

    @property
    def size(self) -> int:
        """The number of whitened coefficients."""
        return sum(part.size for part in self.parts)

    @property
    def coefficient_labels(self) -> list[str]:
        """Names such as "x:linear" and "x:nonlinear[0]"."""
        labels = []
        for part in self.parts:
            stem = f"{self.label}:{part.name}"
            if part.size == 1:
                labels.append(stem)
            else:
                labels.extend(f"{stem}[{i}]" for i in range(part.size))
        return labels

    @property
    def shown(self) -> tuple[Covariate, ...]:
        """The covariates that the effect is drawn against."""
        return self.covariates

    @property
    def cycles(self) -> list[tuple[Covariate, float]]:
        """The covariates in which it is cyclic, each with its period."""
        return []

    @property
    def bounded(self) -> list[Numeric]:
        """The covariates that are extrapolated outside their fitted range. A cycle never is."""
        cyclic = {id(covariate) for covariate, _ in self.cycles}
        return [
            covariate for covariate in self.covariates if isinstance(covariate, Numeric) and id(covariate) not in cyclic
        ]

    @property
    def baseline(self) -> np.ndarray:
        """A row that is added to the design when the effect is reported; the intercept gives it back."""
        return np.zeros(self.size)

    def slopes(self) -> dict[str, np.ndarray]:
        """For the summary: linear combinations of the coefficients that are slopes in the user's units."""
        return {}

    def grid(self) -> Values:
        """The points at which the effect is reported: every level, or even steps over the fitted range."""
        n_points = CURVE_POINTS if len(self.covariates) == 1 else SURFACE_POINTS
        axes: list[np.ndarray] = []
        for covariate in self.covariates:
            if isinstance(covariate, Numeric):
                axes.append(np.linspace(covariate.lo, covariate.hi, n_points))
            else:
                axes.append(np.arange(len(covariate.levels)))
        return [axis.ravel() for axis in np.meshgrid(*axes, indexing="ij")]
