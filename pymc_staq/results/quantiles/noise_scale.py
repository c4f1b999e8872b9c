"""The noise scale s(x) on any rows: how large the noise is at one row, as a ratio to the others."""

import numpy as np
import pandas as pd

from pymc_staq.data import columns
from pymc_staq.noise.scale import geometric_mean
from pymc_staq.posterior.state import Posterior

ROWS_AT_ONCE = 100_000


def noise_scale(posterior: Posterior, data: pd.DataFrame | None) -> pd.Series:
    """Each row's noise scale, with a geometric mean of 1 over the fitted rows. A row that lacks a covariate has NaN."""
    problem = posterior.problem
    scale = posterior.noise_scale  # None if it is constant. Its `design` holds the terms of log s.
    if data is None:
        values = np.ones(len(problem.y)) if scale is None else scale.values
        index = problem.frame.index[: posterior.row_count]  # Any further rows are pieces of weighted ties.
        return pd.Series(values[: len(index)] / geometric_mean(values, problem.weights), index, name="noise_scale")

    if scale is not None and scale.design is None:
        raise ValueError(
            "this fit's noise scale was given as a number for each fitted row, and its terms do not reproduce those "
            "numbers, so it is not known for other rows; call this without data"
        )
    design = problem.design if scale is None or scale.design is None else scale.design
    frame = columns.select(data, design.columns)
    complete = np.flatnonzero(design.is_complete(frame))
    values = np.full(len(frame), np.nan)
    if scale is None:
        values[complete] = 1.0
    else:
        for start in range(0, len(complete), ROWS_AT_ONCE):
            rows = complete[start : start + ROWS_AT_ONCE]
            values[rows] = scale.on(frame.iloc[rows])
        values /= geometric_mean(scale.values, problem.weights)
    return pd.Series(values, frame.index, name="noise_scale")
