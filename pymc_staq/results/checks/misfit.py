"""Where along a covariate the share of responses under a quantile is clearly and much off its level.

A response counts only if it lies more than a posterior standard deviation from the quantile. So nothing is found that
the bands already allow for, nor among rows that the fit follows closely, as it does in a small group.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from pymc_staq.results.checks.checked_rows import CheckedRows
from pymc_staq.results.checks.finding import Finding, columns_of, typed
from pymc_staq.support import limits
from pymc_staq.support.windows import highest_windows, least_z
from pymc_staq.terms.covariates import Covariate, Factor, is_present
from pymc_staq.terms.spline import Spline

MARGIN = 1.0
"""In posterior standard deviations."""
LEAST_SHIFT = 0.25
"""The share must also be off by as much as this many standard deviations would move it under normal noise."""
FEWEST_ROWS = 10
"""Fewer rows are too little to act on."""
LARGEST_SHARE = 0.5
"""The widest window holds this share of the rows."""
BINS = 20
"""What one covariate explains is taken out in so many bins of it, before the next is looked at."""

OtherFindings = Callable[[], list[Finding]]
"""Gives the findings among the terms, which take time to make."""


class _Region(NamedTuple):
    """Some rows, of which too many lie on one side of one level's quantile."""

    z: float
    rows: np.ndarray
    level: int


def _z_of_share(share: float, expected: float, rows: float) -> float:
    """The signed root of the binomial deviance, which unlike a plain z-score holds for a few rare events too."""
    share = min(share, 1.0)
    deviance = 2 * rows * (special.rel_entr(share, expected) + special.rel_entr(1 - share, 1 - expected))
    return float(np.sqrt(deviance)) if share > expected else 0.0


def _candidates(checked: CheckedRows, x: np.ndarray, order: np.ndarray, excess: np.ndarray) -> list[np.ndarray]:
    """The rows of the windows with the highest `excess`, or those of a factor's highest level. `order` sorts x."""
    values = (checked.weights * excess)[order]
    variances = checked.variance_weights[order]
    if x.dtype.kind == "f":
        windows = highest_windows(x[order], values, variances, checked.weights[order], LARGEST_SHARE)
        return [order[window.rows] for window in windows if window.z > 0]
    codes, level_of_row = np.unique(x[order], return_inverse=True)
    z = np.bincount(level_of_row, values) / np.sqrt(np.bincount(level_of_row, variances))
    return [np.flatnonzero(x == codes[z.argmax()])]


def _worst_region(
    checked: CheckedRows, x: np.ndarray, beyond: np.ndarray, expected: np.ndarray, scans: int
) -> _Region | None:
    """Scan one covariate. `beyond` is side × row × level, and `expected` is its share, as side × level."""
    present = np.flatnonzero(is_present([x]))
    if not len(present):
        return None
    order = present[np.argsort(x[present])]
    worst = None
    for (side, level), share_expected in np.ndenumerate(expected):
        events = beyond[side, :, level]
        for rows in _candidates(checked, x, order, events - share_expected):
            share = float(np.average(events[rows], weights=checked.weights[rows]))
            count = checked.weights[rows].sum() ** 2 / checked.variance_weights[rows].sum()
            z = _z_of_share(share, share_expected, count)
            needed = least_z(scans, len(rows) / len(x))
            if z < needed or count < FEWEST_ROWS or share < special.ndtr(special.ndtri(share_expected) + LEAST_SHIFT):
                continue
            z /= np.sqrt(checked.inflation(level, np.bincount(rows, minlength=len(x))))
            if z > needed and (worst is None or z > worst.z):
                worst = _Region(z, rows, level)
    return worst


def _without_excess_along(x: np.ndarray, region: _Region, beyond: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Take out what a covariate explains, so that those which are correlated with it are not blamed too."""
    bins = np.nan_to_num(pd.Series(x).rank(pct=True).to_numpy() * BINS).astype(int) if x.dtype.kind == "f" else x.copy()
    bins[region.rows] = bins.max() + 1
    result = beyond.copy()
    for side in range(len(beyond)):
        means = pd.DataFrame(beyond[side]).groupby(bins).transform("mean").to_numpy()
        result[side] -= np.maximum(means - expected[side], 0)
    return result


def _advice(checked: CheckedRows, covariate: Covariate, other_findings: OtherFindings) -> str:
    """What to type. If the covariate's effect is free already, the cause is sought among the other findings."""
    name = typed(covariate.expression)
    label = covariate.expression.label
    terms = checked.posterior.problem.design.terms
    curve = next((term for term in terms if isinstance(term, Spline) and term.shown[0].expression.label == label), None)
    cycle = "" if curve is None or curve.period is None else f", period={curve.period:g}"
    if curve is None and not isinstance(covariate, Factor):
        return f"Its effect is not straight: write s({name}) in place of a line"
    if curve is not None and curve.direction:
        return f"If its effect need not be monotone, write s({name}) without a shape"
    if curve is not None and not curve.is_adaptive and checked.posterior.sampler != "custom":
        return f'Its curve is too stiff: write s({name}{cycle}, knots="adaptive")'

    others = other_findings()
    causes = [finding for finding in others if finding.kind == "transform"]
    causes += [
        each for each in others if each.kind == "interaction" and set(covariate.expression.columns) & set(each.columns)
    ]
    if causes:
        return causes[0].advice
    if curve is None:
        return f"Write C({name}) for a free effect of each level, or add an interaction with {name}"
    functions = min(2 * curve.k, limits.SPLINE_FUNCTIONS)
    return f"Write s({name}{cycle}, k={functions}) for a freer curve, or add an interaction with {name}"


def _place(checked: CheckedRows, covariate: Covariate, values: np.ndarray) -> str:
    """Say where the rows with these values are."""
    label = covariate.expression.label
    if isinstance(covariate, Factor):
        return f"{label!r} is {covariate.levels[values[0]]!r}" if values[0] >= 0 else f"{label!r} is a new group"
    terms = checked.posterior.problem.design.terms
    is_phase = any(covariate in dict(term.cycles) for term in terms)
    ends = np.array([values.min(), values.max()])
    if covariate.is_date and not is_phase:
        lo, hi = (str(time.floor("min")).removesuffix(" 00:00:00") for time in covariate.decode(ends))
    else:
        lo, hi = (f"{end:.4g}" for end in ends)
    subject = f"the phase of {label!r}" if covariate.is_date and is_phase else repr(label)
    return f"{subject} is {lo}" if lo == hi else f"{subject} is from {lo} to {hi}"


def _detail(checked: CheckedRows, region: _Region, place: str) -> str:
    tau = checked.posterior.quantiles[region.level]
    weights = checked.weights[region.rows]
    under, over = (np.average(side[region.rows, region.level], weights=weights) for side in checked.sides(0.0))
    share = f"{under:.0%} lie under" if under > tau else f"{over:.0%} lie over"
    expected = tau if under > tau else 1 - tau
    return f"the fit is off where {place}: of {weights.sum():,.0f} rows, {share} the {tau} quantile, not {expected:.0%}"


def _along(checked: CheckedRows, covariate: Covariate, region: _Region, other_findings: OtherFindings) -> Finding:
    detail = _detail(checked, region, _place(checked, covariate, checked.covariates[covariate][region.rows]))
    advice = _advice(checked, covariate, other_findings)
    return Finding(
        "misfit", detail, advice, checked.posterior.quantiles[region.level], columns_of(covariate.expression)
    )


def misfits(checked: CheckedRows, other_findings: OtherFindings) -> list[Finding]:
    """A finding for each covariate along which the fit is off, at its worst level, and the clearest first."""
    levels = np.array(checked.posterior.quantiles)
    expected = np.array([levels, 1 - levels])
    beyond = np.array(checked.sides(MARGIN), dtype=float)
    suspects = checked.covariates
    scans = max(len(suspects), 1) * len(levels)
    findings = []
    while suspects:
        regions = {covariate: _worst_region(checked, x, beyond, expected, scans) for covariate, x in suspects.items()}
        found = {covariate: region for covariate, region in regions.items() if region is not None}
        if not found:
            break
        covariate = max(found, key=lambda each: found[each].z)
        region = found.pop(covariate)
        findings.append(_along(checked, covariate, region, other_findings))
        beyond = _without_excess_along(suspects[covariate], region, beyond, expected)
        suspects = {other: suspects[other] for other in found}
    return findings
