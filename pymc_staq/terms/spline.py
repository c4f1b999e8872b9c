"""``s(x)``: P-splines, also cyclic, and also varying with a number or a factor.

As in the paper, a curve has a linear and a non-linear part, which are selected separately. A cyclic curve has only the
second. `bspline` has the basis and the penalty of Eilers and Marx (1996) and Lang and Brezger (2004), with the full
references.
"""

from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_staq.formula.parsing import Call
from pymc_staq.support import limits, robust
from pymc_staq.support.messages import DataWarning, warn
from pymc_staq.terms.base import Part, Term
from pymc_staq.terms.bspline import DEGREE, ROW_ENTRIES, curve_grid, cyclic_transform, spline_basis, split_transform
from pymc_staq.terms.building import FEWEST_FUNCTIONS, Training, checked_period, read_options
from pymc_staq.terms.covariates import Covariate, Factor, Numeric, Values, is_present
from pymc_staq.terms.knots import count_distinct, given_knots, place_knots, read_knots
from pymc_staq.terms.shape import DIRECTIONS, projected

PAPER_FUNCTIONS = 9
DEFAULT_FUNCTIONS = 20
"""The paper's nine functions are too stiff for sharp features."""
_FAR_OUT = 1e3
"""A value of a numeric `by` is far out from this many times the median size on."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Spline(Term):
    """A curve in the first covariate, times the second (the `by` variable) if there is one.

    Attributes
    ----------
    k
        The number of B-splines.
    period
        The length of the cycle, or None if the curve is not cyclic.
    level
        If `by` is a factor, the code of the level that has this curve. On the other rows the term is zero.
    knots
        In the covariate's units, with both ends. None stands for even ones over its range, or over the period.
    direction
        1 if the curve must not fall, −1 if it must not rise, and otherwise 0. See `shape`.
    is_adaptive
        Whether the pilot may give it features.
    features
        The stretches of the covariate, or of the cycle's phase, that have knots of their own. See `features`.
    """

    k: int
    period: float | None
    level: int | None
    knots: np.ndarray | None = None
    direction: int = 0
    is_adaptive: bool = False
    features: tuple[tuple[float, float], ...] = ()

    @property
    def all_knots(self) -> np.ndarray:
        """The knots with both ends, also if they are even."""
        if self.knots is not None:
            return self.knots
        if self.period is not None:
            return np.linspace(0, self.period, self.k + 1)
        return np.linspace(self._covariate.lo, self._covariate.hi, self.k - DEGREE + 1)

    def _multiplier(self, by: np.ndarray) -> np.ndarray:
        return by / self._by_unit if self.level is None else by == self.level

    def positions(self, frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """Each row's covariate or phase, and what multiplies the curve there. That is zero in a row with a gap."""
        values = self.read(frame)
        x = values[0] if self.period is None else values[0] % self.period
        multiplier = 1.0 if len(values) == 1 else self._multiplier(values[1])
        return x, np.where(is_present(values), multiplier, 0.0)

    @property
    def _covariate(self) -> Numeric:
        return cast(Numeric, self.covariates[0])

    @property
    def _by_unit(self) -> float:
        """The largest fitted size of a numeric `by`. It is divided out, so that the prior does not depend on units."""
        by = self.covariates[-1]
        if len(self.covariates) == 2 and isinstance(by, Numeric):
            return max(abs(by.lo), abs(by.hi))
        return 1.0

    def complete_basis(self, values: Values) -> sparse.csr_array:
        basis = spline_basis(self._covariate, values[0], k=self.k, period=self.period, knots=self.knots)
        if len(values) == 2:
            basis.data *= np.repeat(self._multiplier(values[1]), ROW_ENTRIES)
            basis.eliminate_zeros()
        return basis

    @property
    def shown(self) -> tuple[Covariate, ...]:
        return self.covariates[:1]

    @property
    def cycles(self) -> list[tuple[Covariate, float]]:
        return [] if self.period is None else [(self.covariates[0], self.period)]

    def grid(self) -> Values:
        """Points over the range, or over one cycle of it, with `by` at one or at this curve's level."""
        x = curve_grid(self._covariate, self.period, self.knots)
        if len(self.covariates) == 1:
            return [x]
        return [x, np.full(len(x), 1 if self.level is None else self.level)]

    def monotone(self, draws: np.ndarray, frame: pd.DataFrame, weights: np.ndarray) -> np.ndarray:
        """The draws of its coefficients, each moved to the curve of its `direction` that is nearest on these rows."""
        assert self.transform is not None
        basis = self.basis(self.read(frame))
        gram = self.transform.T @ (basis.T @ (basis * weights[:, None])).toarray() @ self.transform
        return projected(draws, rises=self.direction * np.diff(self.transform, axis=0), gram=gram)

    def slopes(self) -> dict[str, np.ndarray]:
        if self.period is not None:
            return {}
        span = self._covariate.hi - self._covariate.lo
        combination = np.zeros(self.size)
        combination[0] = 1.0
        return {f"{self.label} (linear)": combination / span / self._by_unit}


@dataclass(frozen=True, kw_only=True, eq=False)
class _Options:
    """A call's checked options. `knots` is "even", "blend", or the user's knots with both ends."""

    k: int | None
    period: float | None
    knots: str | np.ndarray
    select: bool
    paper: bool
    direction: int
    is_adaptive: bool


def centring_weights(weights: np.ndarray, multiplier: np.ndarray) -> np.ndarray:
    """The weights under which a centred curve, times `multiplier`, is orthogonal to the main effect of `by`."""
    # To be so with one far-out value of `by`, the curve would have to vanish in that row to more digits than there are.
    size = np.abs(multiplier)
    size = np.minimum(size, _FAR_OUT * robust.quantile(size, 0.5, weights))
    return weights * size**2


def _warn_of_two_values(label: str, x: np.ndarray, knots: np.ndarray | None) -> None:
    message = f"{label!r} has only two distinct values, to five digits of its range, so it gets a linear part alone"
    if knots is None and len(np.unique(x)) > 2:
        message += "; knots='blend' would tell more apart"
    warn(DataWarning(message))


def whitened(curve: Spline, basis: sparse.csr_array, weights: np.ndarray, *, orthogonal: bool) -> Spline:
    """The curve with the transform and the parts that suit its knots, given its `basis` on the rows.

    Its parts stay subject to selection, or not. See `split_transform` for `orthogonal`.
    """
    selected = curve.parts[0].selected
    if curve.period is not None:
        part = Part("nonlinear", size=curve.k - 1, selected=selected)
        return replace(curve, transform=cyclic_transform(basis, weights), parts=(part,))
    span = curve._covariate.hi - curve._covariate.lo
    transform = split_transform(basis, weights, orthogonal=orthogonal, knots=curve.knots, span=span)
    parts = (Part("linear", size=1, selected=selected), Part("nonlinear", transform.shape[1] - 1, selected))
    return replace(curve, transform=transform, parts=parts)


def _build_curve(
    label: str,
    covariates: tuple[Covariate, ...],
    x: np.ndarray,
    weights: np.ndarray,
    options: _Options,
    *,
    multiplier: np.ndarray,
    level: int | None = None,
) -> Spline:
    """One curve, built on the rows where it is not multiplied by zero.

    Parameters
    ----------
    label, covariates, level
        The fields of the `Spline`.
    x, weights
        The first covariate's values and the weights, on all training rows.
    options
        The call's options.
    multiplier
        What the curve is multiplied by in each row, which is at most one in size.
    """
    covariate = cast(Numeric, covariates[0])
    is_used = weights * multiplier**2 > 0
    x = x[is_used]
    weights = weights[is_used]
    multiplier = multiplier[is_used]

    n_distinct = count_distinct(x, weights, options.knots, options.period)
    if n_distinct < 2:
        raise ValueError(f"{label!r} is constant over its rows, so it has no curve; take it out of the formula")
    most = PAPER_FUNCTIONS if options.paper else DEFAULT_FUNCTIONS
    k, knots = place_knots(
        options.knots, covariate, x, weights, k=options.k, most=most, n_distinct=n_distinct, period=options.period
    )
    line = Part("linear", size=1, selected=options.select)
    curve = Spline(
        label=label,
        covariates=covariates,
        parts=(line,),
        transform=None,
        k=k,
        period=options.period,
        level=level,
        knots=knots,
        direction=options.direction,
        is_adaptive=options.is_adaptive,
    )
    basis = spline_basis(covariate, x, k=k, period=options.period, knots=knots)
    # A monotone curve is centred over the rows under any preset, so that projecting it keeps its level.
    orthogonal = not options.paper or options.direction != 0
    curve = whitened(curve, basis, centring_weights(weights, multiplier), orthogonal=orthogonal)
    assert curve.transform is not None
    if options.period is None and (n_distinct == 2 or curve.size == 1):
        _warn_of_two_values(label, x, knots)
        return replace(curve, parts=(line,), transform=curve.transform[:, :1])
    return curve


def _direction(shape: Any, period: float | None, text: str) -> int:
    if shape is None:
        return 0
    if not isinstance(shape, str) or shape not in DIRECTIONS:
        raise ValueError(f"in {text}, shape must be 'increasing' or 'decreasing'")
    if period is not None:
        raise ValueError(f"in {text}, a cycle ends where it began, so it cannot be {shape}; leave out period or shape")
    return DIRECTIONS[shape]


def _is_clamped(extrapolation: Any, period: float | None, text: str) -> bool:
    """Check the option ``extrapolation``, and say whether the curve keeps its end's value beyond the fitted range."""
    if extrapolation not in ("linear", "constant"):
        raise ValueError(f'in {text}, extrapolation must be "linear" or "constant", not {extrapolation!r}')
    if extrapolation == "constant" and period is not None:
        raise ValueError(f"in {text}, a cycle repeats and has no end to be held at; leave out extrapolation")
    return extrapolation == "constant"


def _is_adaptive(given: dict[str, Any], training: Training, text: str) -> bool:
    """Whether the call asks for adaptive knots, or gets them by default."""
    if given["knots"] != "adaptive":
        return training.has_pilot and not training.paper and given["knots"] is None and given["k"] is None
    if not training.has_pilot:
        raise ValueError(
            f"in {text}, knots='adaptive' needs the pilot of fit or build_model, which finds them for the formula's "
            "own curves; here, give a list of knots or a larger k"
        )
    return True


def build_splines(call: Call, training: Training) -> list[Term]:
    """The terms of ``s()``: one, or one for each level of a factor `by`."""
    given = read_options(
        call, n_arguments=1, k=None, period=None, by=None, knots=None, shape=None, extrapolation="linear"
    )
    k = given["k"]
    period = checked_period(given["period"], call.text)
    covariate, x = training.numeric(call.arguments[0])
    covariate = replace(covariate, is_clamped=_is_clamped(given["extrapolation"], period, call.text))
    is_adaptive = _is_adaptive(given, training, call.text)
    if is_adaptive:
        given["knots"] = None
    knots = read_knots(given, default="even" if training.paper or period else "blend", text=call.text)
    options = _Options(
        k=k,
        period=period,
        knots=given_knots(knots, covariate, k=k, period=period, text=call.text) if isinstance(knots, list) else knots,
        select=given["select"],
        paper=training.paper,
        direction=_direction(given["shape"], period, call.text),
        is_adaptive=is_adaptive,
    )

    label = covariate.expression.label
    weights = training.weights
    if call.by is None:
        return [_build_curve(label, (covariate,), x, weights, options, multiplier=np.ones(len(x)))]

    by, by_values = training.covariate(call.by)
    label = f"{label}:{by.expression.label}"
    covariates = (covariate, by)
    if not isinstance(by, Factor):
        return [_build_curve(label, covariates, x, weights, options, multiplier=by_values / np.abs(by_values).max())]

    # A rough count from below, so that far too many levels are refused before a curve is built for each.
    coefficients_per_level = len(knots) if isinstance(knots, list) else (k or FEWEST_FUNCTIONS) - 1
    limits.check_coefficients(len(by.levels) * coefficients_per_level, call.text)
    curves: list[Term] = []
    for code, level in enumerate(by.levels):
        in_level = (by_values == code).astype(float)
        if not in_level.any():
            continue  # All of the level's rows lack x.
        curves.append(
            _build_curve(f"{label}[{level}]", covariates, x, weights, options, multiplier=in_level, level=code)
        )
    return curves
