"""What a fit of an older format lacks, worked out from what it holds."""

import datetime as dt
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pymc_staq.data import columns
from pymc_staq.pilot.result import Borrowed, PilotResult
from pymc_staq.problem.problem import Problem
from pymc_staq.terms.covariates import Covariate, Factor, Numeric

_SECONDS_IN_A_DAY = 86400


def from_version_1(problem: Problem) -> Problem:
    """Give each covariate its record of the fitted columns, which format 1 did not keep."""
    frame = _with_fitted_zones(problem)
    terms = []
    for term in problem.design.terms:
        covariates = tuple(_with_seen_columns(covariate, frame) for covariate in term.covariates)
        terms.append(replace(term, covariates=covariates))
    return replace(problem, frame=frame, design=replace(problem.design, terms=tuple(terms)))


def _with_seen_columns(covariate: Covariate, frame: pd.DataFrame) -> Covariate:
    """The covariate as fitted to `frame`. In format 1, zoned times always counted by their own clock."""
    expression = covariate.expression.fitted(frame, labels=isinstance(covariate, Factor), local=True)
    seen = tuple(replace(column, local=True) for column in expression.seen)
    return replace(covariate, expression=replace(expression, seen=seen))


def _with_fitted_zones(problem: Problem) -> pd.DataFrame:
    """The fitted rows, with each column of zoned times in the zone that it was fitted in.

    Format 1 kept a fixed offset by its name alone, so such a column may have been read back in another zone.
    """
    frame = columns.select(problem.frame, problem.frame.columns)
    for term in problem.design.terms:
        for covariate in term.covariates:
            name = covariate.expression.columns[0]
            if not isinstance(covariate, Numeric) or not covariate.is_date or frame[name].dt.tz is None:
                continue
            if not _has_fitted_range(frame[name], covariate):
                frame[name] = frame[name].dt.tz_convert(_fitted_offset(frame[name], covariate)).array
    return frame


def _has_fitted_range(times: pd.Series, covariate: Numeric) -> bool:
    """Whether the times, by their present clock, span the covariate's fitted range to within a second."""
    days = columns.numbers(times)
    error_in_days = max(abs(days.min() - covariate.lo), abs(days.max() - covariate.hi))
    return bool(error_in_days * _SECONDS_IN_A_DAY < 1)


def _fitted_offset(times: pd.Series, covariate: Numeric) -> dt.timezone:
    """The fixed offset from UTC under which the times span the fitted range, which was counted by that clock."""
    utc_days = columns.numbers(times.dt.tz_convert("UTC"))
    fitted_range = np.array([covariate.lo, covariate.hi])
    utc_range = np.array([utc_days.min(), utc_days.max()])
    offset_at_start, offset_at_end = np.round(_SECONDS_IN_A_DAY * (fitted_range - utc_range))
    if offset_at_start != offset_at_end:
        raise ValueError(f"it does not name the time zone of {times.name!r}")
    return dt.timezone(dt.timedelta(seconds=offset_at_start))


@dataclass(frozen=True, eq=False, kw_only=True)
class BorrowedByVectors(Borrowed):
    """A level's prior in formats 2 and 3, in which S could also be I + vvᵀ within a part, for its run v of `shapes`."""

    shapes: np.ndarray


def with_roots(pilot: PilotResult, problem: Problem) -> PilotResult:
    """Write each of the older formats' I + vvᵀ as a matrix."""
    old = pilot.borrowed
    if not isinstance(old, BorrowedByVectors):
        return pilot
    if old.shapes.shape != (problem.design.size,):
        raise ValueError("the shapes of its arrays disagree")
    roots = dict(zip(old.rooted_parts, old.roots, strict=True))
    for index, placed in enumerate(problem.design.parts):
        v = old.shapes[placed.columns]
        if v.any():
            roots[index] = np.eye(len(v)) + np.outer(v, v)
    borrowed = Borrowed(old.priors, tuple(roots), tuple(roots.values()), old.inherited, old.inherited_variance)
    return replace(pilot, borrowed=borrowed)
