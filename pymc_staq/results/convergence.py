"""R-hat, effective sample sizes, and the verdict on a fit."""

import warnings
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr

LARGEST_RHAT, LEAST_ESS = 1.01, 400

_ADVICE = {
    "collapsed": "raise sweeps or draws",
    "gibbs": "raise draws, or use sampler='collapsed', which mixes much faster",
    "nuts": "raise draws and tune, or use sampler='collapsed'",
    "custom": "raise draws, and target_accept if NUTS diverged",
}


def diagnose(draws: np.ndarray, labels: Sequence[str], *, tail: bool = False) -> pd.DataFrame:
    """R-hat and ESS for each of the last axis's parameters; NaN where there are too few chains or draws."""
    dataset, (chains, length, _) = xr.Dataset({"x": (("chain", "draw", "parameter"), draws)}), draws.shape
    table = pd.DataFrame(np.nan, index=list(labels), columns=["r_hat", "ess_bulk", *["ess_tail"] * tail])
    if length >= 4:
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            if chains > 1:
                table["r_hat"] = az.rhat(dataset)["x"].to_numpy()
            # ArviZ takes draws that span less than 1e-15 for a constant, whatever their units.
            dataset = dataset / dataset.std(["chain", "draw"])
            table["ess_bulk"] = az.ess(dataset, method="bulk")["x"].to_numpy()
            if tail:
                table["ess_tail"] = az.ess(dataset, method="tail", prob=(0.05, 0.95))["x"].to_numpy()
    return table


class Convergence(NamedTuple):
    passed: bool
    verdict: str


def judge(tables: Mapping[float, pd.DataFrame], divergences: int, sampler: str) -> Convergence:
    """Judge a fit by its worst parameter over all levels."""
    table = pd.concat(tables)
    ess, rhat = table["ess_bulk"].fillna(0), table["r_hat"].dropna()

    def where(key: tuple[float, str]) -> str:
        return f"{key[1]} at level {key[0]}"

    figures = f"the least bulk ESS is {ess.min():.0f}, for {where(ess.idxmin())}"
    if len(rhat):
        figures += f"; the largest R-hat is {rhat.max():.3f}, for {where(rhat.idxmax())}"
    else:
        figures += "; R-hat needs at least two chains of four draws"
    if divergences:
        figures += f"; NUTS diverged {divergences} times"
    if ess.min() >= LEAST_ESS and not (rhat > LARGEST_RHAT).any() and not divergences:
        return Convergence(True, f"The fit has converged: {figures}.")
    advice = f"To reach an ESS of {LEAST_ESS} and an R-hat of {LARGEST_RHAT}, {_ADVICE[sampler]}."
    return Convergence(False, f"The fit has not converged: {figures}. {advice}")
