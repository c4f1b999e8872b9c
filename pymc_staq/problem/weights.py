"""The two kinds of weights: frequencies, and sampling weights.

References
----------
Kish, L. (1965). Survey Sampling. Wiley.
"""

import numpy as np
import pandas as pd

from pymc_staq.data import columns
from pymc_staq.support.messages import DataWarning, warn
from pymc_staq.support.spelling import assigned

WHOLE = 1e-6
"""A frequency within this share of a whole number is one. That allows for single precision."""
BITS = 30
"""Sampling weights are rounded to this many, so that not even the last digits, and with them a seed's draws, depend
on their scale."""


def _non_negative(column: pd.Series) -> np.ndarray:
    u = columns.numbers(column)
    columns.refuse_rows(column, u < 0, "is negative", "weights must be zero or more")
    return u


def frequencies(column: pd.Series) -> np.ndarray:
    """Read frequency weights, and warn if they are not whole: they may be sampling weights by mistake."""
    u = _non_negative(column)
    fractional = np.abs(u - u.round()) > WHOLE * u
    if fractional.any():
        value = u[fractional][0]
        row = column.index[fractional][0]
        warn(
            DataWarning(
                f"the weights {column.name!r} are not whole numbers ({value:g} in row {row}), but count as "
                f"frequencies: the bands are those of {u.sum():,.0f} rows. Pass survey weights as "
                f"{assigned('sampling_weights')}"
            )
        )
    return u


def scaled_for_sampling(column: pd.Series) -> np.ndarray:
    """Read sampling weights, and scale them to sum to Kish's (1965) effective number of rows, (Σu)² / Σu²."""
    u = _non_negative(column)
    if not u.any():
        return u
    mantissa, exponent = np.frexp(u / u.max())
    u = np.ldexp(np.round(mantissa * 2**BITS), exponent - BITS)
    return u * (u.sum() / (u @ u))
