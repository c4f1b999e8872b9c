"""``te(x, z)``: the interaction of two covariates, without their main effects.

Each margin is a whitened P-spline, with the columns [line, curves] and no constant. The term's columns are all products
of a column of one margin with a column of the other, so x·z is among them. They make one part, with one ζ².
A margin may be cyclic. `grouped` has the terms in which a margin is a factor.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_staq.data import columns
from pymc_staq.formula import margins
from pymc_staq.formula.parsing import Argument, Call
from pymc_staq.support import limits
from pymc_staq.terms import grouped
from pymc_staq.terms.base import SURFACE_POINTS, Part, Term
from pymc_staq.terms.bspline import DEGREE, ROW_ENTRIES, spline_basis
from pymc_staq.terms.building import Training, centred, checked_period, read_options
from pymc_staq.terms.covariates import Covariate, Factor, Numeric, Values
from pymc_staq.terms.knots import PLACEMENTS, read_knots
from pymc_staq.terms.margin import Margin, Placement, build_margin

DEFAULT_FUNCTIONS = 7
"""For each margin. It is fewer than a curve has, since the two margins' sizes multiply."""


def _row_kronecker(left: sparse.csr_array, right: sparse.csr_array) -> sparse.csr_array:
    """The matrix whose row i is the Kronecker product of the rows i of two B-spline bases."""
    n_rows, right_width = right.shape
    entries = left.data.reshape(-1, ROW_ENTRIES, 1) * right.data.reshape(-1, 1, ROW_ENTRIES)
    indices = left.indices.reshape(-1, ROW_ENTRIES, 1) * right_width + right.indices.reshape(-1, 1, ROW_ENTRIES)
    row_starts = np.arange(0, entries.size + 1, ROW_ENTRIES**2)
    return sparse.csr_array((entries.ravel(), indices.ravel(), row_starts), shape=(n_rows, left.shape[1] * right_width))


@dataclass(frozen=True, kw_only=True, eq=False)
class Tensor(Term):
    """The row-wise Kronecker product of two margins' centred [linear, non-linear] columns.

    Attributes
    ----------
    k, knots, periods
        Each margin's number of B-splines, its knots and its period, as in `Spline`.
    """

    k: tuple[int, ...]
    knots: tuple[np.ndarray | None, ...] = (None, None)
    periods: tuple[float | None, ...] = (None, None)

    @property
    def _margins(self) -> tuple[Numeric, ...]:
        return cast(tuple[Numeric, ...], self.covariates)

    def complete_basis(self, values: Values) -> sparse.csr_array:
        margins = zip(self._margins, values, self.k, self.periods, self.knots, strict=True)
        return _row_kronecker(*(spline_basis(*margin) for margin in margins))

    @property
    def cycles(self) -> list[tuple[Covariate, float]]:
        pairs = zip(self.covariates, self.periods, strict=True)
        return [(covariate, period) for covariate, period in pairs if period is not None]

    def grid(self) -> Values:
        """Even steps over each range, or over one cycle of it."""
        axes = [
            np.linspace(covariate.lo, min(covariate.hi, covariate.lo + (period or np.inf)), SURFACE_POINTS)
            for covariate, period in zip(self._margins, self.periods, strict=True)
        ]
        return [axis.ravel() for axis in np.meshgrid(*axes, indexing="ij")]


class _Asked(NamedTuple):
    """What a call asks of one of its columns."""

    argument: Argument
    is_factor: bool
    period: float | None
    placement: Placement


def is_factor(argument: Argument, frame: pd.DataFrame) -> bool:
    """Whether ``te()`` takes this as a factor. A Boolean is one. Text is, unless it holds dates or mostly numbers."""
    if argument.as_factor or argument.expression.is_nested:
        return True
    return argument.expression.is_column and columns.holds_labels(frame[argument.expression.columns[0]].dropna())


def _periods(period: Any, are_factors: list[bool], text: str) -> list[float | None]:
    """The option ``period`` for each column. A single number will do if only one column is numeric."""
    if period is None:
        return [None, None]
    if not isinstance(period, list | tuple) and are_factors.count(False) == 1:
        return [None if factor else checked_period(period, text) for factor in are_factors]
    if not isinstance(period, list | tuple) or len(period) != 2:
        raise ValueError(f"in {text}, period needs an entry for each of the two columns, as in period=[360, None]")
    if any(factor and entry is not None for factor, entry in zip(are_factors, period, strict=True)):
        raise ValueError(f"in {text}, a factor has no period; write None for it, or I() round a column of numbers")
    return [checked_period(entry, text) for entry in period]


def _placements(options: dict[str, Any], defaults: list[str], are_factors: list[bool], text: str) -> list[Placement]:
    """The option ``knots`` for each column. One word serves both, and so does one list beside a factor."""
    knots = read_knots(options, defaults[0], text)
    if not isinstance(knots, list):
        return [read_knots(options, default, text) for default in defaults]
    if len(knots) == 2 and all(isinstance(entry, list | tuple) or entry in PLACEMENTS for entry in knots):
        return [entry if isinstance(entry, str) else list(entry) for entry in knots]
    if any(are_factors):
        return [knots, knots]
    raise ValueError(f"in {text}, knots needs an entry for each of the two columns, as in knots=[[1, 2], 'even']")


def _most_columns(placement: Placement, k: int) -> int:
    """The size that a margin may have: its B-splines, less one for the constant."""
    if isinstance(placement, list):
        n_intervals = len(placement) + 1
        return n_intervals + DEGREE - 1
    return k - 1


def _margin(asked: _Asked, training: Training, *, k: int | None, most: int, text: str) -> tuple[Numeric, Margin]:
    covariate, x = replace(training, period=asked.period).numeric(asked.argument)
    covariate = replace(covariate, is_clamped=margins.key(asked.argument) in training.clamped)
    margin = build_margin(
        covariate, x, training.weights, k=k, most=most, placement=asked.placement, period=asked.period, text=text
    )
    return covariate, margin


def _factor(asked: _Asked, training: Training) -> Factor:
    factor, _ = training.factor(asked.argument, open=margins.key(asked.argument) in training.random_groups)
    return factor


def _surface(pair: list[_Asked], training: Training, *, k: int | None, select: bool, text: str) -> Tensor:
    """A surface that is centred over the training rows."""
    limits.check_coefficients(math.prod(_most_columns(asked.placement, k or DEFAULT_FUNCTIONS) for asked in pair), text)
    x_covariate, x_margin = _margin(pair[0], training, k=k, most=DEFAULT_FUNCTIONS, text=text)
    z_covariate, z_margin = _margin(pair[1], training, k=k, most=DEFAULT_FUNCTIONS, text=text)
    # Products of centred columns are not centred themselves, if x and z are dependent.
    basis = _row_kronecker(x_margin.basis, z_margin.basis)
    transform = centred(np.kron(x_margin.transform, z_margin.transform), basis, training.weights)
    return Tensor(
        label=f"{x_covariate.expression.label}:{z_covariate.expression.label}",
        covariates=(x_covariate, z_covariate),
        parts=(Part("interaction", size=transform.shape[1], selected=select),),
        transform=transform,
        k=(x_margin.k, z_margin.k),
        knots=(x_margin.knots, z_margin.knots),
        periods=(pair[0].period, pair[1].period),
    )


def _group_curves(pair: list[_Asked], training: Training, *, k: int | None, select: bool, text: str) -> Term:
    number, group = sorted(pair, key=lambda asked: asked.is_factor)
    factor = _factor(group, training)
    most = grouped.default_functions(len(factor.levels))
    covariate, margin = _margin(number, training, k=k, most=most, text=text)
    limits.check_coefficients((len(factor.levels) - 1) * margin.transform.shape[1], text)
    return grouped.group_curves(covariate, factor, margin, period=number.period, select=select)


def build_tensor(call: Call, training: Training) -> list[Term]:
    """The interaction of two numbers, of a number and a factor, or of two factors."""
    options = read_options(call, n_arguments=2, k=None, knots=None, period=None)
    text = call.text
    if call.arguments[0].expression == call.arguments[1].expression:
        raise ValueError(f"{text} needs two different columns")
    are_factors = [is_factor(argument, training.frame) for argument in call.arguments]
    periods = _periods(options["period"], are_factors, text)
    defaults = ["even" if training.paper or period else "blend" for period in periods]
    placements = _placements(options, defaults, are_factors, text)
    pair = [_Asked(*entries) for entries in zip(call.arguments, are_factors, periods, placements, strict=True)]

    if not all(are_factors):
        build = _group_curves if any(are_factors) else _surface
        return [build(pair, training, k=options["k"], select=options["select"], text=text)]
    if options["k"] is not None or options["knots"] is not None:
        raise ValueError(f"{text} has two factors, so it takes neither k nor knots")
    first, second = (_factor(asked, training) for asked in pair)
    limits.check_coefficients(len(first.levels) * len(second.levels), text)
    return [grouped.cells(first, second, select=options["select"])]
