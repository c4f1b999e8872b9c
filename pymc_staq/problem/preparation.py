"""A formula, its rows and its priors, checked and ready for any quantile level."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymc_staq.kernels.records import Layout, Priors
from pymc_staq.problem.packing import pack
from pymc_staq.problem.prior import NBPSS, elicit
from pymc_staq.support import checks, robust
from pymc_staq.support.messages import listed, warn
from pymc_staq.support.threads import one_blas_thread
from pymc_staq.terms import columns
from pymc_staq.terms.base import Term, Training, Values
from pymc_staq.terms.design import Design, build_design
from pymc_staq.terms.formula import parse_formula

PriorArgument = NBPSS | Mapping[str | tuple[str, str], NBPSS] | None

WIDE = 1000.0
"""The prior standard deviation of a standardised always-in coefficient, in robust spreads of the response."""


@dataclass(frozen=True, eq=False)
class Problem:
    """What all of a fit's quantiles and chains share."""

    formula: str
    response: str
    frame: pd.DataFrame
    """The formula's columns, on the rows that are used."""
    y: np.ndarray
    weights: np.ndarray
    design: Design
    priors: Priors
    spread: float
    unit: float
    """The size of one unit of c and of the precision prior's rate: `spread`, or 1 under the paper's preset."""

    @cached_property
    def layout(self) -> Layout:
        return pack((term, self.frame) for term in self.design.terms)

    def release_layout(self) -> None:
        """Free the largest arrays. They are built again if a model needs them."""
        self.__dict__.pop("layout", None)


def joined_priors(problems: Sequence[Problem]) -> Priors:
    """The priors of several predictors, in the order of their joined coefficients and parts."""
    return Priors(*(np.concatenate(arrays) for arrays in zip(*(own.priors for own in problems), strict=True)))


def _support(term: Term, frame: pd.DataFrame) -> Values:
    """The distinct observed points, thinned to a few hundred for continuous covariates."""
    points = pd.DataFrame(dict(enumerate(term.read(frame)))).drop_duplicates()
    values = [points[column].to_numpy() for column in points]
    order = np.lexsort(values[::-1])
    if len(values) > 1:
        order = order[np.diff(term.basis(values).indptr)[order] > 0]
    if values[0].dtype.kind == "f" and len(order) > 256:
        extremes = [order[pick(column[order])] for column in values for pick in (np.argmin, np.argmax)]
        order = np.r_[order[np.linspace(0, len(order) - 1, 256).astype(int)], extremes]
    return [column[order] for column in values]


def _settings(prior: PriorArgument, design: Design) -> list[NBPSS]:
    keys = [placed.key for placed in design.parts]
    if prior is None or isinstance(prior, NBPSS):
        return [prior or NBPSS()] * len(keys)
    if not isinstance(prior, Mapping) or not all(isinstance(value, NBPSS) for value in prior.values()):
        raise ValueError("prior must be an NBPSS, or a dict of them by term or by (term, part)")
    for key in prior:
        if key not in keys and key not in [term for term, _ in keys]:
            raise ValueError(f"prior names {key!r}, which the formula lacks; its parts are {listed(keys, 20)}")
    return [prior.get(key) or prior.get(key[0]) or NBPSS() for key in keys]


def _priors(
    prior: PriorArgument, design: Design, frame: pd.DataFrame, unit: float, median: float, spread: float
) -> Priors:
    settings = _settings(prior, design)
    designs = {term: term.design(_support(term, frame)) for term in design.terms if term.parts}
    constants = []
    for own, placed in zip(settings, design.parts, strict=True):
        b, r = elicit(own, designs[placed.term][:, placed.local], unit)
        constants.append((own.a, b, r, own.a0, own.b0))
    a, scale, ratio, a0, b0 = np.array(constants, dtype=float).reshape(-1, 5).T.copy()
    mean, precision = np.zeros((2, design.size))
    mean[0], precision[: design.terms[0].size] = median, (WIDE * spread) ** -2
    selected = np.array([placed.part.selected for placed in design.parts], dtype=bool)
    return Priors(a, scale, ratio, a0, b0, selected, mean, precision)


def _complete_rows(frame: pd.DataFrame, drop: bool) -> pd.DataFrame:
    missing = frame.isna()
    incomplete = missing.any(axis=1).to_numpy()
    if not incomplete.any():
        return frame
    counts = ", ".join(f"{name}: {count}" for name, count in missing.sum().items() if count)
    if not drop:
        raise ValueError(f"the data have missing values ({counts}); drop those rows first, as in data.dropna()")
    if incomplete.all():
        raise ValueError(f"every row has a missing value ({counts})")
    warn(f"dropped {incomplete.sum()} of {len(frame)} rows with missing values ({counts})")
    return frame[~incomplete]


def prepare(
    formula: str,
    data: pd.DataFrame,
    *,
    preset: str | None = None,
    prior: PriorArgument = None,
    weights: str | None = None,
    neighbours: Mapping[str, Any] | None = None,
    drop: bool = True,
) -> Problem:
    """Check the input, build the design and elicit the priors. Unless `drop`, no row may be left out."""
    parsed, paper = parse_formula(formula), checks.is_paper(preset)
    if not isinstance(weights, str | None):
        raise ValueError(f"weights must be the name of a column, not {type(weights).__name__}")
    if not isinstance(neighbours, Mapping | None):
        raise ValueError("neighbours must be a dict from each mrf column's name to its table of pairs")
    if parsed.response.label in parsed.covariate_columns:
        raise ValueError(f"column {parsed.response.label!r} is both the response and a covariate")
    names = [*parsed.response.columns, *parsed.covariate_columns, *([] if weights is None else [weights])]
    frame = _complete_rows(columns.select(data, names), drop)
    u = np.ones(len(frame))
    if weights is not None:
        u = columns.numbers(frame[weights])
        columns.refuse_rows(frame[weights], u < 0, "is negative", "weights must be zero or more")
        if not drop:
            columns.refuse_rows(frame[weights], u == 0, "is zero", "drop those rows first")
        frame, u = frame[u > 0], u[u > 0]
    if len(frame) < 2:
        raise ValueError(f"the data have {len(frame)} usable rows" + (" with positive weights" if weights else ""))

    y = np.array(columns.numbers(parsed.response.evaluate(frame)))
    spread = robust.spread(y, u)
    if spread == 0:
        raise ValueError(f"the response {parsed.response.label!r} is constant ({y[0]:g})")
    if not (spread > 1e-60 and np.abs(y).max() < 1e60):
        raise ValueError(f"the response {parsed.response.label!r} is beyond 1e±60 in size; change its units")
    unit = 1.0 if paper else spread
    with one_blas_thread:
        design = build_design(parsed, Training(frame, u, paper, neighbours or {}))
        priors = _priors(prior, design, frame, unit, float(robust.quantile(y, 0.5, u)), spread)
    return Problem(formula, parsed.response.label, frame, y, u, design, priors, spread, unit)
