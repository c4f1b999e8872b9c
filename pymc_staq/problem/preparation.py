"""From a formula and a table to a `Problem`, with every check of the input."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pymc_staq.data import columns
from pymc_staq.formula.parsing import Formula
from pymc_staq.formula.wildcard import expand_formula
from pymc_staq.problem.design_priors import design_priors, settings_by_part, supports
from pymc_staq.problem.noise_terms import build_designs, noise_formula
from pymc_staq.problem.options import Options
from pymc_staq.problem.problem import Problem, structure_of
from pymc_staq.problem.ties import jitter_ties
from pymc_staq.problem.weights import frequencies, scaled_for_sampling
from pymc_staq.support import robust
from pymc_staq.support.messages import DataWarning, warn
from pymc_staq.support.spelling import assigned
from pymc_staq.support.threads import one_blas_thread
from pymc_staq.terms.building import Training

MANY_DROPPED = 0.1
"""If gaps in the selected terms cost a larger share of the rows, the warning says how to keep them."""
LARGEST_RESPONSE = 1e60
"""Beyond this size, or under its inverse, the squares and products in a sweep would overflow."""


def _complete_rows(frame: pd.DataFrame, always_needed: list[str], options: Options, drop: bool) -> pd.DataFrame:
    """The rows without a missing value. The others are dropped with a warning, or refused unless `drop`.

    Under ``missing="indicator"``, only the columns that are `always_needed` count.
    """
    is_needed = frame.columns.isin(always_needed)
    missing = frame.loc[:, is_needed].isna() if options.keeps_missing else frame.isna()
    incomplete = missing.any(axis=1).to_numpy()
    if not incomplete.any():
        return frame
    counts = ", ".join(f"{name}: {count}" for name, count in missing.sum().items() if count)
    if not drop:
        raise ValueError(f"the data have missing values ({counts}); drop those rows first, as in data.dropna()")
    could_keep = np.count_nonzero(incomplete & frame.loc[:, is_needed].notna().all(axis=1).to_numpy(bool))
    advice = (
        f"; {assigned('missing', 'indicator')} would keep {could_keep} of them"
        if could_keep > MANY_DROPPED * len(frame)
        else ""
    )
    if incomplete.all():
        raise ValueError(f"every row has a missing value ({counts}){advice}")
    warn(DataWarning(f"dropped {incomplete.sum()} of {len(frame)} rows with missing values ({counts}){advice}"))
    return frame[~incomplete]


def _weighted_rows(frame: pd.DataFrame, options: Options, drop: bool) -> tuple[pd.DataFrame, np.ndarray]:
    """The rows of positive weight, and their weights."""
    if options.weights is not None:
        column = frame[options.weights]
        weights = frequencies(column)
    elif options.sampling_weights is not None:
        column = frame[options.sampling_weights]
        weights = scaled_for_sampling(column)
    else:
        return frame, np.ones(len(frame))
    if not drop:
        columns.refuse_rows(column, weights == 0, "is zero", "drop those rows first")
    positive = weights > 0
    return frame[positive], weights[positive]


def _usable_rows(
    formula: Formula, noise: Formula | None, data: pd.DataFrame, options: Options, drop: bool
) -> tuple[pd.DataFrame, np.ndarray]:
    """The columns that the fit reads, on the rows that it can use; and those rows' weights."""
    if formula.response.label in formula.covariate_columns:
        raise ValueError(f"column {formula.response.label!r} is both the response and a covariate")
    noise_columns = [] if noise is None else noise.covariate_columns
    frame = columns.select(
        data, [*formula.response.columns, *formula.covariate_columns, *noise_columns, *options.named_columns]
    )
    always_needed = [*formula.response.columns, *formula.plain_columns, *options.named_columns]
    always_needed += [] if noise is None else noise.plain_columns
    frame, weights = _weighted_rows(_complete_rows(frame, always_needed, options, drop), options, drop)
    if len(frame) < 2:
        which = " with positive weights" if options.weights or options.sampling_weights else ""
        raise ValueError(f"the data have {len(frame)} usable rows{which}")
    return frame, weights


def _response(formula: Formula, frame: pd.DataFrame, weights: np.ndarray) -> np.ndarray:
    """The response's values, which must vary and be of a size that can be computed with."""
    label = formula.response.label
    y = np.array(columns.numbers(formula.response.evaluate(frame)))
    spread = robust.spread(y, weights)
    if spread == 0:
        raise ValueError(f"the response {label!r} is constant ({y[0]:g})")
    if not (spread > 1 / LARGEST_RESPONSE and np.abs(y).max() < LARGEST_RESPONSE):
        raise ValueError(f"the response {label!r} is beyond 1e±60 in size; change its units")
    return y


def prepare(
    formula: str,
    data: pd.DataFrame,
    options: Options,
    *,
    drop: bool = True,
    has_pilot: bool = True,
    reserved: Sequence[str] = (),
) -> Problem:
    """Check the table, build the design, jitter any heavy ties, and elicit the priors.

    Parameters
    ----------
    drop
        Whether rows with a missing value or a weight of zero may be left out. If not, they are refused.
    has_pilot
        Whether a pilot may still change the design.
    reserved
        Columns that a dot in the formula does not stand for, besides those that `options` name.
    """
    data = columns.as_frame(data)
    parsed = expand_formula(formula, data, [*options.named_columns, *reserved], keeps_missing=options.keeps_missing)
    noise = noise_formula(parsed, data, options)
    frame, weights = _usable_rows(parsed, noise, data, options, drop)
    y = _response(parsed, frame, weights)
    structure_of(frame, options.time, options.cluster)  # Refuses bad times before the design is built.
    surveyed = options.sampling_weights is not None
    dropped_rows = len(data) - len(frame)

    with one_blas_thread:
        training = Training(
            frame,
            weights,
            options.is_paper,
            options.neighbours or {},
            keeps_missing=options.keeps_missing,
            has_pilot=has_pilot,
        )
        design, noise_design = build_designs(parsed, noise, training)
        nbpss = tuple(settings_by_part(options.prior, design))
        support = supports(design, frame)
        ties = None
        if options.ties == "auto":
            ties, source_rows, y, weights = jitter_ties(y, weights, parsed.response, frame, frequencies=not surveyed)
            if ties is not None:
                frame = frame.iloc[source_rows]
        spread = robust.spread(y, weights)
        unit = 1.0 if options.is_paper else spread
        median = float(robust.quantile(y, 0.5, weights))
        priors = design_priors(design, support, nbpss, unit=unit, median=median, spread=spread)

    problem = Problem(
        formula=formula,
        response=parsed.response.label,
        frame=frame,
        y=y,
        weights=weights,
        design=design,
        priors=priors,
        spread=spread,
        unit=unit,
        ties=ties,
        nbpss=nbpss,
        time=options.time,
        cluster=options.cluster,
        surveyed=surveyed,
        weights_column=options.weights or options.sampling_weights,
        dropped_rows=dropped_rows,
        noise_design=noise_design,
    )
    problem.__dict__["support"] = support  # Fills the cached property, which would find the same again.
    return problem
