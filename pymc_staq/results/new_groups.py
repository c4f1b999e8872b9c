"""The effects of groups that ``re`` never saw: drawn from the law of the groups that it did."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from pymc_staq.results.posterior import Posterior
from pymc_staq.terms import columns
from pymc_staq.terms.base import Term, Values

STREAMS = 2**20


@dataclass(frozen=True, eq=False)
class NewGroups:
    """One ``re`` term's unseen groups among some rows."""

    posterior: Posterior
    part: int
    stream: np.ndarray
    """For each row, a number that its group's name decides; −1 if the group was fitted."""

    @cached_property
    def _normals(self) -> np.ndarray:
        most = max(self.posterior.draws(tau, "delta2").size for tau in self.posterior.quantiles)
        return np.random.default_rng(0).standard_normal(STREAMS + most)

    def spread(self, tau: float) -> np.ndarray:
        """The standard deviation between groups, for each pooled draw."""
        return np.sqrt(self.posterior.group_variances(tau)[:, self.part])

    def add(self, draws: np.ndarray, rows: slice, spread: np.ndarray) -> None:
        """Add the effects to `draws`, which is row × draw. A group's depend on its name alone, whatever the rows."""
        stream = self.stream[rows]
        new = np.flatnonzero(stream >= 0)
        draws[new] += sliding_window_view(self._normals, len(spread))[stream[new]] * spread


def _streams(term: Term, frame: pd.DataFrame) -> np.ndarray:
    names = np.full(len(frame), term.label, dtype=object)
    for covariate in term.covariates:
        codes, distinct = columns.factorize(covariate.expression.evaluate(frame))
        names += np.array([f"\n{value}" for value in distinct], dtype=object)[codes]
    return (pd.util.hash_array(names) % STREAMS).astype(np.int64)


def find(posterior: Posterior, frame: pd.DataFrame, values: list[Values]) -> list[NewGroups]:
    """The terms for which `frame`, which they encode as `values`, has unseen groups."""
    design, found = posterior.problem.design, []
    for part, placed in enumerate(design.parts):
        if placed.part.name == "random":
            unseen = np.diff(placed.term.basis(values[design.terms.index(placed.term)]).indptr) == 0
            if unseen.any():
                stream = np.full(len(frame), -1)
                stream[unseen] = _streams(placed.term, frame[unseen])
                found.append(NewGroups(posterior, part, stream))
    return found
