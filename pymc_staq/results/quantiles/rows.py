"""The fitted quantiles on any rows, a few thousand rows at a time.

η, the quantile as fitted, is the terms' sparse *raw* bases, such as B-splines, times their raw coefficients. Those are
a linear map of the sampled, *whitened* β. *Pooled* draws are all chains' together. *Own terms* are PyMC terms that a
user added. To save memory, the basis is built for one *chunk* of rows at a time, and η's draws for one *block* of it.
"""

import math
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from pymc_staq.data import columns
from pymc_staq.posterior.state import Posterior
from pymc_staq.results.quantiles import gaps, intervals, negative, new_groups
from pymc_staq.support.cores import available_cores
from pymc_staq.support.messages import ModelWarning, warn
from pymc_staq.terms.base import Term
from pymc_staq.terms.covariates import Numeric, Values

CELLS = 1_000_000
"""The most numbers in one chunk of the basis, or in one block of the draws."""
ENTRIES_FOR_A_TERM = 16
"""The most non-zero entries that a term has in a row of its basis: the 4 × 4 cubic B-splines of a surface."""
OWN_TERMS_BLOCKS = 4
"""Each evaluation of a user's own terms goes through all the draws, so their blocks are this many times larger."""
SIFT_FROM = 100_000_000
"""From this many rows × draws on, a credible band's compiled loop pays."""
HOW_TO_HOLD = 'To hold a curve at its end instead, write s(..., extrapolation="constant")'


def _runs(start: int, stop: int, length: int) -> list[slice]:
    """Cut a range into runs of `length`, or of one if that is zero. The last may be shorter."""
    length = max(length, 1)
    return [slice(first, min(first + length, stop)) for first in range(start, stop, length)]


def _warn_of_extrapolation(terms: Sequence[Term], values_by_term: Sequence[Values]) -> None:
    """Warn once of all the covariates whose effects are continued well beyond their fitted range."""
    faults = {}
    for term, values in zip(terms, values_by_term, strict=True):
        for covariate, x in zip(term.covariates, values, strict=False):
            # `bounded` leaves out cyclic covariates, which are never extrapolated.
            if isinstance(covariate, Numeric) and covariate in term.bounded and covariate.is_extrapolated(x):
                count = covariate.outside(x)
                noun = "rows" if count > 1 else "row"
                faults[covariate.expression.label] = f"{count} {noun} outside {covariate.range_text}"
    if faults:
        listing = "; ".join(f"{label!r} has {fault}" for label, fault in faults.items())
        warn(ModelWarning(f"effects are continued linearly beyond the fitted range: {listing}. {HOW_TO_HOLD}"))


@dataclass(frozen=True, eq=False)
class _LevelDraws:
    """What all blocks of rows need of one level's draws."""

    tau: float
    coefficients: np.ndarray
    """The raw coefficients, as coefficient × pooled draw."""
    group_spreads: list[np.ndarray]
    """For each term with unseen groups, the pooled draws of the standard deviation between its groups."""

    @property
    def count(self) -> int:
        return self.coefficients.shape[1]


class PredictionRows:
    """Rows to predict for, checked and encoded.

    The methods give the model's η. If ties were jittered, `restore` takes that back to the response's values.
    If `data` is None, the rows are those of the problem's `y` and `weights` that `fitted` selects.

    Attributes
    ----------
    index : Index
        The labels of all the rows.
    complete : ndarray
        The positions of the rows that have every covariate. The others give NaN. Chunks and blocks are slices of this.
    new_groups : list of NewGroups
        One for each ``re`` term that has unseen groups among the rows.
    ties : Ties or None
        How the response's ties were jittered.
    """

    def __init__(
        self, posterior: Posterior, data: pd.DataFrame | None, fitted: slice | np.ndarray = slice(None)
    ) -> None:
        if data is not None and posterior.own_terms and posterior.own_terms_on is None:
            raise ValueError(
                "this fit's quantile holds terms of your own, which are not known for new data; "
                "call this without data for the fitted rows, or add your terms to effect()"
            )
        problem = posterior.problem
        self.posterior = posterior
        self.ties = problem.ties
        self.data = data
        self._fitted = fitted
        self._bands: dict[float, np.ndarray] = {}

        source = problem.frame.iloc[fitted] if data is None else data
        frame = columns.select(source, problem.design.columns)
        is_complete = problem.design.is_complete(frame)
        self.index = frame.index
        self.complete = np.flatnonzero(is_complete)

        frame = frame[is_complete]
        if data is not None:
            gaps.warn_of_rare_gaps(posterior, frame)
        self._values_by_term = [term.read(frame) for term in problem.design.terms]
        self.new_groups = new_groups.find(posterior, frame, self._values_by_term)
        _warn_of_extrapolation(problem.design.terms, self._values_by_term)

    @classmethod
    def asked(cls, posterior: Posterior, data: pd.DataFrame | None) -> "PredictionRows":
        """A user's rows, checked for negative quantiles. None means the fitted ones, without jittering's extra rows."""
        rows = cls(posterior, data, fitted=slice(posterior.row_count))
        if negative.is_never_negative(posterior.problem) and (fault := rows.negative_quantiles()):
            warn(ModelWarning(". ".join(fault)))
        return rows

    def negative_quantiles(self) -> tuple[str, str] | None:
        """A sentence that counts the rows with a negative quantile, and one of advice. None if there is no fault."""
        return negative.fault(self.posterior, self.restore(self._means[self.complete]))

    def restore(self, eta: np.ndarray) -> np.ndarray:
        """Map values of a response whose ties were jittered back to those that it can take. Otherwise `eta` itself."""
        return eta if self.ties is None else self.ties.restore(eta)

    def means(self) -> np.ndarray:
        """The posterior mean of η, as row × level and not sorted. An unseen group has the effect zero."""
        return self._means.copy()

    def term_effects(self, tau: float) -> np.ndarray:
        """Each term's posterior mean effect, as complete row × term. A user's own terms are left out."""
        design = self.posterior.problem.design
        beta = self.posterior.pooled(tau, "beta").mean(axis=0)
        by_term = [
            beta[place] if term.transform is None else term.transform @ beta[place]
            for term, place in design.placed_terms()
        ]
        coefficients = linalg.block_diag(*by_term).T  # Raw coefficient × term, zero outside the term's own.
        effects = np.empty((len(self.complete), len(by_term)))
        for chunk in self._chunks():
            effects[chunk] = self._basis(chunk) @ coefficients
        return effects

    def draws(self, tau: float) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Go through the complete rows in blocks. Each gives its rows' positions, and η as row × pooled draw."""
        level = self._level_draws(tau)
        # Every level has the same blocks, also if an interrupt left them different numbers of draws.
        most_draws = max(math.prod(self.posterior.chains_and_draws(other)) for other in self.posterior.quantiles)
        for chunk in self._chunks():
            for block, basis in self._blocks(chunk, most_draws):
                yield self.complete[block], self._eta(level, block, basis)

    def thinned(self, count: int, *, unseen_groups: bool) -> "ThinnedDraws":
        """At most `count` evenly spaced draws of each level, with or without the effects of unseen groups."""
        return ThinnedDraws(self, count, unseen_groups)

    def all_draws(self, tau: float) -> np.ndarray:
        """Every draw of η at once, as chain × draw × row."""
        chains, draws = self.posterior.chains_and_draws(tau)
        result = np.full((chains * draws, len(self.index)), np.nan)
        for positions, eta in self.draws(tau):
            result[:, positions] = eta.T
        return result.reshape(chains, draws, len(self.index))

    def band(self, prob: float) -> np.ndarray:
        """The pointwise equal-tailed credible band of η, as (lower, upper) × row × level and not sorted."""
        if prob not in self._bands:
            levels = self.posterior.quantiles
            ends = np.full((2, len(self.index), len(levels)), np.nan)
            for column, tau in enumerate(levels):
                self._fill_band(tau, prob, out=ends[..., column])
            self._bands[prob] = ends
        return self._bands[prob].copy()

    def combined_basis(self, matrix: sparse.csc_array) -> sparse.csr_array:
        """`matrix` times the complete rows' raw basis. Times `coefficients`, that gives weighted sums of their Xβ."""
        return sparse.csr_array(sum(matrix[:, chunk] @ self._basis(chunk) for chunk in self._chunks()))

    def coefficients(self, tau: float) -> np.ndarray:
        """What the raw basis is multiplied by, as coefficient × pooled draw."""
        return self._level_draws(tau).coefficients

    def _raw_coefficients(self, beta: np.ndarray) -> np.ndarray:
        """Map each column of whitened coefficients to the coefficients of the sparse bases."""
        by_term = [
            beta[place] if term.transform is None else term.transform @ beta[place]
            for term, place in self.posterior.problem.design.placed_terms()
        ]
        return np.vstack(by_term)

    def _basis(self, chunk: slice | np.ndarray) -> sparse.csr_array:
        """All the terms' sparse bases on a chunk, side by side."""
        bases = [
            term.basis([x[chunk] for x in values])
            for term, values in zip(self.posterior.problem.design.terms, self._values_by_term, strict=True)
        ]
        return sparse.hstack(bases, format="csr")

    def _chunks(self) -> list[slice]:
        """Runs of the complete rows whose sparse basis has at most about `CELLS` entries."""
        terms = self.posterior.problem.design.terms
        # The first term holds the always-in columns, which are dense.
        entries_in_a_row = terms[0].size + ENTRIES_FOR_A_TERM * len(terms)
        return _runs(0, len(self.complete), CELLS // entries_in_a_row)

    def _block_length(self, draws: int) -> int:
        """How many rows a block may have, if each has this many draws."""
        cells = OWN_TERMS_BLOCKS * CELLS if self.posterior.own_terms else CELLS
        return cells // draws

    def _blocks(self, chunk: slice, draws: int) -> Iterator[tuple[slice, sparse.csr_array]]:
        """Runs of a chunk's rows that have about `CELLS` draws between them, each with its basis."""
        basis = self._basis(chunk)
        for block in _runs(chunk.start, chunk.stop, self._block_length(draws)):
            yield block, basis[block.start - chunk.start : block.stop - chunk.start]

    def _own_terms(self, tau: float, positions: np.ndarray) -> np.ndarray:
        """The user's own terms at some rows, as row × pooled draw."""
        evaluate = self.posterior.own_terms_on  # It computes them on new data, if that can be done.
        if self.data is None or evaluate is None:
            of_fitted_rows = self.posterior.own_terms[tau]
            among_fitted = np.arange(of_fitted_rows.shape[-1])[self._fitted][positions]
            draws = of_fitted_rows[..., among_fitted]
        else:
            draws = evaluate(tau, self.data.iloc[positions])
        return draws.reshape(-1, len(positions)).T

    @cached_property
    def _means(self) -> np.ndarray:
        """What `means` copies, so it must not be changed."""
        posterior = self.posterior
        levels = posterior.quantiles
        # Xβ is linear in β, so its mean needs only β's.
        mean_beta = np.transpose([posterior.pooled(tau, "beta").mean(axis=0) for tau in levels])
        coefficients = self._raw_coefficients(mean_beta)
        means = np.full((len(self.index), len(levels)), np.nan)
        for chunk in self._chunks():
            means[self.complete[chunk]] = self._basis(chunk) @ coefficients

        if posterior.own_terms:
            for column, tau in enumerate(levels):
                chains, draws = posterior.chains_and_draws(tau)
                for block in _runs(0, len(self.complete), self._block_length(chains * draws)):
                    positions = self.complete[block]
                    means[positions, column] += self._own_terms(tau, positions).mean(axis=1)
        return means

    def _level_draws(self, tau: float) -> _LevelDraws:
        coefficients = self._raw_coefficients(self.posterior.pooled(tau, "beta").T)
        return _LevelDraws(
            tau=tau,
            coefficients=np.ascontiguousarray(coefficients),
            group_spreads=[groups.spread(tau) for groups in self.new_groups],
        )

    def _eta(self, level: _LevelDraws, block: slice, basis: sparse.csr_array) -> np.ndarray:
        """A block's η as row × pooled draw: Xβ, the effects of unseen groups, and the user's own terms."""
        eta = basis @ level.coefficients
        for groups, spread in zip(self.new_groups, level.group_spreads, strict=True):
            groups.add_effects(eta, block, spread)
        if self.posterior.own_terms:
            eta += self._own_terms(level.tau, self.complete[block])
        return eta

    def _threads(self) -> int:
        if self.posterior.own_terms:
            return 1  # They are evaluated by PyTensor, which is not thread-safe.
        return self.posterior.cores or available_cores()

    def _fill_band(self, tau: float, prob: float, out: np.ndarray) -> None:
        """Write one level's credible band into `out`, which is (lower, upper) × row. The chunks run in threads."""
        level = self._level_draws(tau)
        # The compiled loop knows only Xβ, so it serves neither a user's own terms nor a block with unseen groups.
        sift = None
        if len(self.complete) * level.count >= SIFT_FROM and not self.posterior.own_terms:
            sift = intervals.sifter(level.coefficients, prob)

        def fill(chunk: slice) -> None:
            for block, basis in self._blocks(chunk, level.count):
                if sift is None or any(groups.is_unseen(block).any() for groups in self.new_groups):
                    ends = intervals.interval(self._eta(level, block, basis), prob)
                else:
                    ends = sift(basis)
                out[:, self.complete[block]] = ends

        with ThreadPoolExecutor(self._threads()) as pool:
            # Reading the results raises any error that a thread met.
            list(pool.map(fill, self._chunks()))


class ThinnedDraws:
    """A few of each level's draws of η, for any of the complete rows. That is enough for their variances."""

    def __init__(self, rows: PredictionRows, count: int, unseen_groups: bool) -> None:
        self._rows = rows
        self._new_groups = rows.new_groups if unseen_groups else []
        self._levels = [rows._level_draws(tau) for tau in rows.posterior.quantiles]
        self._count = min(count, *(level.count for level in self._levels))
        self.kept = [np.arange(self._count) * level.count // self._count for level in self._levels]
        """For each level, which of its pooled draws are used."""
        by_level = [level.coefficients[:, kept] for level, kept in zip(self._levels, self.kept, strict=True)]
        self._coefficients = np.ascontiguousarray(np.hstack(by_level))

    def blocks(self, places: np.ndarray | None = None) -> Iterator[tuple[slice, np.ndarray]]:
        """Go through `places` among the complete rows, by default all. Give each run, and η as row × level × draw."""
        rows = self._rows
        if places is None:
            places = np.arange(len(rows.complete))
        # A run's length is set by the most numbers that a row needs: its draws, or its dense columns.
        widest = max(self._coefficients.shape[1], rows.posterior.problem.design.terms[0].size)
        if rows.posterior.own_terms:
            widest = max(widest, *(level.count for level in self._levels))
        for run in _runs(0, len(places), rows._block_length(widest)):
            yield run, self._eta(places[run])

    def _eta(self, places: np.ndarray) -> np.ndarray:
        """η at `places` among the complete rows, as row × level × kept draw."""
        rows = self._rows
        eta = (rows._basis(places) @ self._coefficients).reshape(len(places), len(self._levels), self._count)
        for column, (level, kept) in enumerate(zip(self._levels, self.kept, strict=True)):
            # Not strict: `_new_groups` is empty if their effects are left out.
            for groups, spread in zip(self._new_groups, level.group_spreads, strict=False):
                groups.add_effects(eta[:, column], places, spread[kept])
            if rows.posterior.own_terms:
                eta[:, column] += rows._own_terms(level.tau, rows.complete[places])[:, kept]
        return eta
