"""``te(x, g)`` and ``te(g, h)``: how an effect differs between a factor's levels.

Each level gets a departure from the common effect. All levels' slopes share one ζ², and all their curves another, so
a small group borrows from the others. This is the random-curve model of Brumback and Rice (1998), in which the two
variances are subject to selection.

The levels of a factor that ``re`` names are a sample, so their departures are independent, and the main effect is their
population's. No two levels then share a coefficient, so that the sampler's work grows only in proportion to the levels.
The levels of any other factor are all that there are: their departures sum to zero, and the main effect is their
average.

References
----------
Brumback, B. A. and Rice, J. A. (1998). Smoothing spline models for the analysis of nested and crossed samples of
curves. Journal of the American Statistical Association 93, 961–976.
"""

from dataclasses import dataclass
from typing import cast

import numpy as np
from scipy import linalg, sparse

from pymc_staq.terms.base import Grouping, Part, Term
from pymc_staq.terms.bspline import curve_grid, spline_basis
from pymc_staq.terms.covariates import Covariate, Factor, Numeric, Values
from pymc_staq.terms.levels import one_hot
from pymc_staq.terms.margin import Margin

MOST_CONTRASTED = 300
"""Departures that sum to zero are dense columns. Past so many coefficients they are independent under any factor, and
their sum is near zero anyway."""
MOST_FUNCTIONS = 12
FEWEST_FUNCTIONS = 6
_FUNCTIONS_IN_ALL = 60


def default_functions(n_levels: int) -> int:
    """The B-splines of each level's curve. The more levels share the rows, the less detail each can show."""
    return int(np.clip(_FUNCTIONS_IN_ALL // n_levels, FEWEST_FUNCTIONS, MOST_FUNCTIONS))


def _contrasts(factor: Factor) -> np.ndarray:
    """Orthonormal columns that sum to zero over the levels, so that the prior treats all levels alike."""
    return linalg.helmert(len(factor.levels)).T


def _by_level(block: sparse.csr_array, codes: np.ndarray, n_levels: int) -> sparse.csr_array:
    """Move each row of `block` to its level's own run of columns. A code of −1 gives an empty row."""
    n_rows, width = block.shape
    level_of_entry = np.repeat(codes, np.diff(block.indptr))
    entries = np.where(level_of_entry < 0, 0.0, block.data)
    indices = block.indices + width * np.maximum(level_of_entry, 0)
    moved = sparse.csr_array((entries, indices, block.indptr.copy()), shape=(n_rows, n_levels * width))
    moved.eliminate_zeros()
    return moved


@dataclass(frozen=True, kw_only=True, eq=False)
class GroupCurves(Term):
    """Each level's departure from the common curve in x. The covariates are x and then the factor.

    With a `transform`, the raw coefficients are each level's B-spline coefficients. Without one, they are the whitened
    ones: each level's slope, and then each level's curves.

    Attributes
    ----------
    k, period, knots
        As in `Spline`.
    margin
        The map from one level's whitened coefficients to its B-spline coefficients.
    """

    k: int
    period: float | None
    knots: np.ndarray | None
    margin: np.ndarray

    @property
    def _factor(self) -> Factor:
        return cast(Factor, self.covariates[1])

    @property
    def _runs(self) -> list[slice]:
        """Each part's columns of `margin`."""
        return [
            slice(None) if self.period else slice(1, None) if part.name == "nonlinear" else slice(1)
            for part in self.parts
        ]

    def _splines(self, x: np.ndarray) -> sparse.csr_array:
        return spline_basis(cast(Numeric, self.covariates[0]), x, k=self.k, period=self.period, knots=self.knots)

    def complete_basis(self, values: Values) -> sparse.csr_array:
        x, codes = values
        n_levels = len(self._factor.levels)
        if self.transform is not None:
            return _by_level(self._splines(x), codes, n_levels)
        whitened = self._splines(x) @ self.margin
        by_part = [_by_level(sparse.csr_array(whitened[:, run]), codes, n_levels) for run in self._runs]
        return sparse.hstack(by_part, format="csr")

    def new_group_designs(self, values: Values) -> list[np.ndarray]:
        whitened = self._splines(values[0]) @ self.margin
        if self.transform is not None:
            # In a fit of the formats 2 and 3, the departures may be from the fitted levels' mean, itself a sample's.
            whitened *= np.sqrt(1 + 1 / len(self._factor.levels))
        return [whitened[:, run] for run in self._runs]

    @property
    def grouping(self) -> Grouping | None:
        if self.transform is not None:
            return None
        codes = np.arange(len(self._factor.levels))
        return Grouping(self._factor, np.concatenate([codes.repeat(part.size // len(codes)) for part in self.parts]))

    @property
    def cycles(self) -> list[tuple[Covariate, float]]:
        return [] if self.period is None else [(self.covariates[0], self.period)]

    def grid(self) -> Values:
        """One level's curve after another."""
        x = curve_grid(cast(Numeric, self.covariates[0]), self.period, self.knots)
        codes = np.arange(len(self._factor.levels))
        return [np.tile(x, len(codes)), codes.repeat(len(x))]


def group_curves(
    covariate: Numeric, factor: Factor, margin: Margin, *, period: float | None, select: bool
) -> GroupCurves:
    """The product of a numeric margin with a factor."""
    by_part = {"nonlinear": margin.transform}
    if period is None:
        by_part = {"linear": margin.transform[:, :1], "nonlinear": margin.transform[:, 1:]}
    by_part = {name: columns for name, columns in by_part.items() if columns.size}

    n_free = len(factor.levels)
    transform = None
    if not factor.open and n_free * margin.transform.shape[1] <= MOST_CONTRASTED:
        n_free -= 1
        transform = np.hstack([np.kron(_contrasts(factor), columns) for columns in by_part.values()])
    return GroupCurves(
        label=f"{covariate.expression.label}:{factor.expression.label}",
        covariates=(covariate, factor),
        parts=tuple(Part(name, size=n_free * columns.shape[1], selected=select) for name, columns in by_part.items()),
        transform=transform,
        k=margin.k,
        period=period,
        knots=margin.knots,
        margin=margin.transform,
    )


@dataclass(frozen=True, kw_only=True, eq=False)
class Cells(Term):
    """An effect for each pair of two factors' levels, beyond their main effects. The second factor varies fastest."""

    @property
    def _factors(self) -> tuple[Factor, Factor]:
        return cast(tuple[Factor, Factor], self.covariates)

    def complete_basis(self, values: Values) -> sparse.csr_array:
        first, second = (len(factor.levels) for factor in self._factors)
        is_known = (values[0] >= 0) & (values[1] >= 0)
        return one_hot(np.where(is_known, values[0] * second + values[1], -1), first * second)

    def new_group_designs(self, values: Values) -> list[np.ndarray]:
        return [np.ones((len(values[0]), 1))]

    @property
    def grouping(self) -> Grouping | None:
        """By the factor with more levels, which is the more likely to have other terms by level too."""
        if self.transform is not None:
            return None
        larger = int(np.argmax([len(factor.levels) for factor in self._factors]))
        return Grouping(self._factors[larger], self.grid()[larger])


def cells(first: Factor, second: Factor, *, select: bool) -> Cells:
    """The product of two factors. Unless one is a sample, the effects sum to zero over the levels of each."""
    size = len(first.levels) * len(second.levels)
    transform = None
    if not (first.open or second.open) and size <= MOST_CONTRASTED:
        transform = np.kron(_contrasts(first), _contrasts(second))
        size = transform.shape[1]
    return Cells(
        label=f"{first.expression.label}:{second.expression.label}",
        covariates=(first, second),
        parts=(Part("interaction", size=size, selected=select),),
        transform=transform,
    )
