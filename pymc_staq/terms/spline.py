"""``s(x)``: P-splines, also cyclic, and also varying with a number or a factor."""

import math
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from scipy import sparse

from pymc_staq.support import limits
from pymc_staq.support.messages import warn
from pymc_staq.terms.base import Covariate, Factor, Numeric, Part, Term, Training, Values, read_options
from pymc_staq.terms.bspline import bspline_basis, cyclic_transform, distinct_values, split_transform
from pymc_staq.terms.formula import Call

DEFAULT_FUNCTIONS, PAPER_FUNCTIONS = 20, 9


def _curve_basis(covariate: Numeric, x: np.ndarray, k: int, period: float | None) -> sparse.csr_array:
    return bspline_basis(covariate.scaled(x), k) if period is None else bspline_basis(x / period % 1, k + 3)


@dataclass(frozen=True, kw_only=True, eq=False)
class Spline(Term):
    """A curve in the first covariate, times the second if there is one (or its indicator for `level`)."""

    k: int
    period: float | None
    level: int | None

    @property
    def _x(self) -> Numeric:
        return cast(Numeric, self.covariates[0])

    @property
    def _by_unit(self) -> float:
        by = self.covariates[-1]
        return max(abs(by.lo), abs(by.hi)) if len(self.covariates) == 2 and isinstance(by, Numeric) else 1.0

    def basis(self, values: Values) -> sparse.csr_array:
        basis = _curve_basis(self._x, values[0], self.k, self.period)
        if len(values) == 2:
            basis.data *= np.repeat(values[1] / self._by_unit if self.level is None else values[1] == self.level, 4)
            basis.eliminate_zeros()
        return basis

    @property
    def shown(self) -> tuple[Covariate, ...]:
        return self.covariates[:1]

    @property
    def bounded(self) -> list[Numeric]:
        return [item for item in super().bounded if self.period is None or item is not self._x]

    def grid(self) -> Values:
        x = np.linspace(self._x.lo, min(self._x.hi, self._x.lo + (self.period or math.inf)), 101)
        return [x, np.full(len(x), 1 if self.level is None else self.level)][: len(self.covariates)]

    def slopes(self) -> dict[str, np.ndarray]:
        if self.period is not None:
            return {}
        return {f"{self.label} (linear)": np.eye(1, self.size)[0] / (self._x.hi - self._x.lo) / self._by_unit}


def _spline(
    label: str,
    covariates: tuple[Covariate, ...],
    x: np.ndarray,
    weights: np.ndarray,
    options: dict[str, Any],
    paper: bool,
    level: int | None = None,
) -> Spline:
    x, weights = x[weights > 0], weights[weights > 0]
    period, select = options["period"], options["select"]
    distinct = distinct_values(x if period is None else np.round(x / period % 1, 9) % 1)
    if distinct < 2:
        raise ValueError(f"{label!r} is constant over its rows, so it has no curve; take it out of the formula")
    k = options["k"] or min(PAPER_FUNCTIONS if paper else DEFAULT_FUNCTIONS, max(distinct, 4))
    basis = _curve_basis(cast(Numeric, covariates[0]), x, k, period)
    if period is not None:
        transform, parts = cyclic_transform(basis, weights), [Part("nonlinear", k - 1, select)]
    else:
        transform = split_transform(basis, weights, orthogonal=not paper)
        parts = [Part("linear", 1, select), Part("nonlinear", k - 2, select)]
        if distinct == 2:
            warn(f"{label!r} has only two distinct values, to five digits of its range, so it gets a linear part alone")
            transform, parts = transform[:, :1], parts[:1]
    return Spline(
        label=label,
        covariates=covariates,
        parts=tuple(parts),
        transform=transform,
        k=k,
        period=period,
        level=level,
    )


def build_splines(call: Call, training: Training) -> list[Term]:
    """One term, or one for each level of a factor `by`."""
    options = read_options(call, 1, k=None, period=None, by=None)
    period = options["period"]
    if period is not None and not (type(period) in (int, float) and 0 < period < 1e308):
        raise ValueError(f"in {call.text}, period must be a positive number")
    covariate, x = training.numeric(call.arguments[0])
    label, weights = covariate.expression.label, training.weights
    if call.by is None:
        return [_spline(label, (covariate,), x, weights, options, training.paper)]
    by, z = training.covariate(call.by)
    label = f"{label}:{by.expression.label}"
    if not isinstance(by, Factor):
        # Under these weights the product is orthogonal to z's main effect.
        return [_spline(label, (covariate, by), x, weights * (z / np.abs(z).max()) ** 2, options, training.paper)]
    limits.check_coefficients(len(by.levels) * ((options["k"] or 4) - 1), call.text)
    return [
        _spline(f"{label}[{level}]", (covariate, by), x, weights * (z == code), options, training.paper, code)
        for code, level in enumerate(by.levels)
    ]
