"""The fitted quantiles on any rows, a few thousand rows at a time."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_staq.results.estimates import interval
from pymc_staq.results.posterior import Posterior
from pymc_staq.support.messages import warn
from pymc_staq.terms import columns
from pymc_staq.terms.base import Numeric

CELLS = 4_000_000
"""The most numbers in one chunk of the design, or of the draws."""


class Rows:
    """Rows to predict for, checked and encoded. Those with a missing covariate are left out of `complete`."""

    def __init__(self, posterior: Posterior, data: pd.DataFrame | None) -> None:
        self.posterior, problem = posterior, posterior.problem
        if data is not None and posterior.own_terms:
            raise ValueError(
                "this fit's quantile holds terms of your own, which are not known for new data; "
                "call this without data for the fitted rows, or add your terms to effect()"
            )
        terms = problem.design.terms
        frame = columns.select(problem.frame if data is None else data, problem.design.columns)
        usable = ~frame.isna().any(axis=1).to_numpy(bool)
        self.index, self.complete, frame = frame.index, np.flatnonzero(usable), frame[usable]
        self._values = [term.read(frame) for term in terms]

        outside = {}
        for term, values in zip(terms, self._values, strict=True):
            for covariate, x in zip(term.covariates, values, strict=False):
                if isinstance(covariate, Numeric) and covariate in term.bounded and (count := covariate.outside(x)):
                    outside[covariate.expression.label] = (
                        f"{count} row{'s' * (count > 1)} outside {covariate.range_text}"
                    )
        if outside:
            which = "; ".join(f"{label!r} has {text}" for label, text in outside.items())
            warn(f"effects are continued linearly beyond the fitted range: {which}")

    def _designs(self, width: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Row positions and their whitened design, in chunks of at most `CELLS` / `width` rows."""
        design = self.posterior.problem.design
        outer, inner = max(CELLS // design.size, 1), max(CELLS // width, 1)
        for lo in range(0, len(self.complete), outer):
            chunks = ([x[lo : lo + outer] for x in values] for values in self._values)
            matrix = np.hstack([term.dense_design(own) for term, own in zip(design.terms, chunks, strict=True)])
            for first in range(0, len(matrix), inner):
                yield self.complete[lo : lo + outer][first : first + inner], matrix[first : first + inner]

    def means(self) -> np.ndarray:
        """The posterior mean for each row and level, not sorted."""
        posterior = self.posterior
        beta = np.transpose([posterior.pooled(tau, "beta").mean(axis=0) for tau in posterior.quantiles])
        result = np.full((len(self.index), beta.shape[1]), np.nan)
        for rows, design in self._designs(beta.shape[1]):
            result[rows] = design @ beta
        if posterior.own_terms:
            result += np.transpose([posterior.own_terms[tau].mean(axis=(0, 1)) for tau in posterior.quantiles])
        return result

    def draws(self, tau: float) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Row positions, and η as row × pooled draw."""
        beta, own = self.posterior.pooled(tau, "beta").T, self.posterior.own_terms.get(tau)
        for rows, design in self._designs(beta.shape[1]):
            yield (
                rows,
                design @ beta if own is None else design @ beta + own[..., rows].reshape(-1, len(rows)).T,
            )

    def all_draws(self, tau: float) -> np.ndarray:
        """η as chain × draw × row."""
        shape = self.posterior.draws(tau, "delta2").shape[:2]
        result = np.full((shape[0] * shape[1], len(self.index)), np.nan)
        for rows, draws in self.draws(tau):
            result[:, rows] = draws.T
        return result.reshape(*shape, len(self.index))

    def table(self, values: np.ndarray) -> pd.DataFrame:
        """Label rows and levels. Sorting each row is the rearrangement that keeps quantiles from crossing."""
        values.sort(axis=1)
        return pd.DataFrame(values, index=self.index, columns=pd.Index(self.posterior.quantiles, name="tau"))


def predict(rows: Rows) -> pd.DataFrame:
    return rows.table(rows.means())


def credible_band(rows: Rows, prob: float) -> tuple[pd.DataFrame, pd.DataFrame]:
    lower, upper = np.full((2, len(rows.index), len(rows.posterior.quantiles)), np.nan)
    for column, tau in enumerate(rows.posterior.quantiles):
        for positions, draws in rows.draws(tau):
            lower[positions, column], upper[positions, column] = interval(draws, prob)
    return rows.table(lower), rows.table(upper)


def predict_draws(rows: Rows) -> xr.DataArray:
    levels, index = rows.posterior.quantiles, rows.index.to_flat_index()
    # After an interrupt the levels may have different numbers of chains or draws; the gaps stay NaN.
    chains, draws = np.max([rows.posterior.draws(tau, "delta2").shape[:2] for tau in levels], axis=0)
    result = np.full((len(levels), chains, draws, len(index)), np.nan)
    for out, tau in zip(result, levels, strict=True):
        own = rows.all_draws(tau)
        out[: own.shape[0], : own.shape[1]] = own
    coords = {
        "tau": list(levels),
        "chain": np.arange(chains),
        "draw": np.arange(draws),
        "row": index.to_numpy(),
    }
    return xr.DataArray(result, coords=coords, dims=list(coords), name="eta")


def exceedance(predicted: pd.DataFrame, threshold: Any) -> pd.DataFrame:
    """1 − F(threshold), with F linear between the sorted predicted quantiles."""
    if isinstance(threshold, pd.Series) and not threshold.index.equals(predicted.index):
        raise ValueError("threshold is a Series whose index is not the data's; align it, or pass an array")
    limit = np.asarray(threshold)
    if limit.dtype.kind not in "iuf" or limit.shape not in ((), (len(predicted),)) or not np.isfinite(limit).all():
        raise ValueError(f"threshold must be a finite number, or one for each of the {len(predicted)} rows")
    quantiles, levels, rows = (
        predicted.to_numpy(),
        predicted.columns.to_numpy(float),
        np.arange(len(predicted)),
    )
    passed = (quantiles <= limit[..., None]).sum(axis=1)
    below, above = np.maximum(passed - 1, 0), np.minimum(passed, len(levels) - 1)
    gap = quantiles[rows, above] - quantiles[rows, below]
    share = (limit - quantiles[rows, below]) / np.where(gap > 0, gap, np.inf)
    probability = np.round(1 - (levels[below] + share * (levels[above] - levels[below])), 12)
    bound = np.select([limit > quantiles[:, -1], limit < quantiles[:, 0]], ["at most", "at least"], "")
    return pd.DataFrame({"probability": probability, "bound": bound}, index=predicted.index)
