"""Forecasts: the rows' normal scores Φ⁻¹(F(y)) are a Gaussian process, which is conditioned on the known responses.

Those are the *readings*, and the rows to forecast are the *targets*. `Margins` holds each row's F, given its covariates
alone. A *wild spell* is a run of unusually large errors. `argument` names a table in messages.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from pymc_staq.data import columns
from pymc_staq.noise.copula import CopulaEstimator
from pymc_staq.noise.correlation import time_step
from pymc_staq.noise.process import Process
from pymc_staq.posterior.state import Posterior
from pymc_staq.problem.structure import Structure
from pymc_staq.results.forecasts import slow_response, spells
from pymc_staq.results.forecasts.conditioning import Conditional, Sites
from pymc_staq.results.forecasts.readings import Readings, Timeline, responses
from pymc_staq.results.forecasts.slow_response import SlowResponse
from pymc_staq.results.forecasts.spells import Spells
from pymc_staq.results.laws import paths
from pymc_staq.results.laws.margins import Margins
from pymc_staq.results.laws.noise_law import noise_law
from pymc_staq.support.levels import middle_level
from pymc_staq.support.messages import DataWarning, ModelWarning, listed, warn
from pymc_staq.support.spelling import assigned, spelled
from pymc_staq.support.threads import one_blas_thread

WILDEST_SCORE = 6.0
"""Outside a wild spell, a reading counts as no more unusual than this."""
FARTHEST_SCORE = 1e100
"""This keeps infinite scores out of the arithmetic."""
STRAIGHT_SDS = 3.0
"""A forecast's law has normal tails up to this many of its standard deviations from its mean: see `ScoreTable`."""
JUST_BEFORE = 0.01
"""One step ahead, a row knows the readings that are at least this share of the usual step earlier."""


class Known(NamedTuple):
    """What a forecast was given."""

    timeline: Timeline
    readings: Readings
    horizon: Any


def _as_readings(margins: Margins, timeline: Timeline, argument: str, y: np.ndarray | None = None) -> Readings:
    """The times, clusters, scores and effects of the rows that have all covariates. Without `y`, scores are NaN."""
    rows = margins.rows
    posterior = rows.posterior
    time, cluster = timeline.read(timeline.select(margins.table, argument).iloc[rows.complete], argument)
    y = np.full(len(time), np.nan) if y is None else y[rows.complete]

    unseen_terms = [posterior.problem.design.parts[groups.part].term for groups in rows.new_groups]
    names = [name for term in unseen_terms for covariate in term.covariates for name in covariate.expression.columns]
    # An unseen group's effect lasts through a cluster's rows only if its term reads the cluster's column.
    group_share = margins.group_share if posterior.problem.cluster in names else np.zeros(len(time))
    return Readings(
        time=time,
        cluster=cluster,
        y=y,
        # Tails that go on as normal ones, so that a wild reading's score keeps its size.
        score=np.clip(margins.straight_up_to(FARTHEST_SCORE).scores(y), -FARTHEST_SCORE, FARTHEST_SCORE),
        spread=margins.spread,
        group_share=group_share,
        # Each term's share of the central quantile, which `slow_response` follows from one reading to the next.
        effects=rows.term_effects(posterior.quantiles[middle_level(margins.law.rule.levels)]),
    )


@dataclass(frozen=True, eq=False)
class NoiseProcess:
    """What the fitted rows say about the dependence between normal scores."""

    readings: Readings
    """The fitted rows."""
    process: Process
    step: float | None
    """The usual time between a cluster's rows. None without times."""
    slow_response: SlowResponse | None = None
    spells: Spells | None = None

    @property
    def least_horizon(self) -> float:
        """The horizon under which a row knows all earlier readings, and none at its own time."""
        assert self.step is not None
        return JUST_BEFORE * self.step

    def one_step_ahead(self, readings: Readings) -> Conditional:
        """The law of each reading's score, given only the earlier readings."""
        columns = slow_response.filtered_columns(readings)
        return Conditional(self.process, readings.sites, columns, readings.sites, self.least_horizon)

    def moments(self, conditional: Conditional, targets: Readings) -> tuple[np.ndarray, np.ndarray]:
        """The mean and sd of the targets' scores, corrected for a response that follows its covariates slowly."""
        mean = conditional.mean[:, 0]  # Any further columns serve the slow response.
        # The process's variance is near 1, but not tied to it. A row that knows nothing must get the variance 1.
        total = self.process.variance
        variance = conditional.variance / (1 + (total - 1) * conditional.variance / total)  # Small ones hardly change.
        if self.slow_response is None:
            return mean, np.sqrt(variance)
        shift, kept = self.slow_response.correction(conditional, targets)
        return mean + shift, np.sqrt(variance * kept)

    def errors(self, readings: Readings) -> np.ndarray:
        """Each reading's standardised error, one step ahead."""
        mean, sd = self.moments(self.one_step_ahead(readings), readings)
        return (readings.score - mean) / sd


def _tamed(readings: Readings, step: float | None) -> Readings:
    """The readings, with scores clipped at `WILDEST_SCORE`, or more in a wild spell, so that no outlier dominates."""
    if step is None:
        return replace(readings, score=np.clip(readings.score, -WILDEST_SCORE, WILDEST_SCORE))
    return replace(readings, score=spells.tamed(readings, readings.score, WILDEST_SCORE, step))


def _with_ties_spread_out(margins: Margins, readings: Readings) -> np.ndarray:
    """The readings' scores, with each tie at a random place within its jump of F, as a new row's will be."""
    below, at_most = margins.score_range(readings.y)
    shares = np.random.default_rng(0).uniform(special.ndtr(below), special.ndtr(np.maximum(at_most, below)))
    spread_out = np.clip(special.ndtri(shares), -WILDEST_SCORE, WILDEST_SCORE)
    return np.where(below < at_most, spread_out, readings.score)


def _estimate_process(posterior: Posterior) -> NoiseProcess:
    """Fit the process to the fitted rows' scores. With times, then fit the slow response and the wild spells."""
    problem = posterior.problem
    margins = Margins.of(posterior, data=None)
    if margins.law.function is None and problem.ties is None:
        y = problem.y  # A user's own model may have been given other values than the formula's.
    else:
        y = responses(margins.law, margins.table, "the fitted rows")
    readings = _as_readings(margins, Timeline(problem), "the fitted rows", y)
    step = None if problem.time is None else time_step(readings.time, readings.cluster)
    readings = _tamed(readings, step)

    time = None if step is None else readings.time
    cluster = None if problem.structure.cluster is None else readings.cluster
    with one_blas_thread:
        estimator = CopulaEstimator(Structure(time, cluster, problem.structure.has_clock))
        process = estimator.process(_with_ties_spread_out(margins, readings)[None])  # It takes draw × row.
    # The estimator counts time in steps of its grid.
    noise = NoiseProcess(readings, process.stretched(estimator.grid.width), step)
    if step is None:
        return noise
    noise = replace(
        noise, slow_response=slow_response.estimate(noise.process, readings, noise.one_step_ahead(readings))
    )
    has_ties = problem.ties is not None
    return replace(noise, spells=spells.estimate(readings, noise.errors(readings), step, noise.least_horizon, has_ties))


def noise_process(posterior: Posterior) -> NoiseProcess:
    """The fit's process, which is estimated when it is first needed."""
    return posterior.remembered("noise process", lambda: _estimate_process(posterior))


@dataclass(frozen=True, eq=False)
class _Conditioned:
    """The scores of rows, given some readings."""

    mean: np.ndarray
    sd: np.ndarray
    conditional: Conditional | None
    """None under a horizon, where the rows know different readings and so have no joint law."""

    def deviations(self, size: int, rng: np.random.Generator) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        if self.conditional is None:
            raise ValueError(
                f"under {assigned('horizon')} each row knows other readings, so the rows have no joint law; for "
                "paths and counts, call forecast without it"
            )
        for places, deviations in self.conditional.deviations(size, rng):
            yield places, deviations / np.sqrt(self.conditional.variance[places, None])


@dataclass(frozen=True)
class _Correlated(paths.Independent):
    """The scores of rows that depend on each other, and of which no reading is known."""

    margins: Margins

    def deviations(self, size: int, rng: np.random.Generator) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Chunks of some rows' positions, with their scores as row × path, from the process given no readings."""
        posterior = self.margins.law.posterior
        timeline = Timeline(posterior.problem)
        table = self.margins.table
        if not timeline.is_in(table):
            warn(
                ModelWarning(
                    f"the fit's rows depend on each other by {listed(timeline.columns)}, but these rows do not say "
                    "when or where they are; they are drawn as independent, so sums and counts vary too little"
                )
            )
            return super().deviations(size, rng)
        time, cluster = timeline.read(timeline.select(table, "data").iloc[self.margins.rows.complete], "data")
        targets = Sites(time, cluster, lasting=np.zeros(self.rows))  # A new group's effect is in the fit's error.
        no_readings = targets.take(np.arange(0))
        no_scores = np.zeros((0, 1))
        conditional = Conditional(noise_process(posterior).process, no_readings, no_scores, targets)
        return _Conditioned(self.mean, self.sd, conditional).deviations(size, rng)


def plain_scores(margins: Margins) -> paths.ScoreLaw:
    """The scores' joint law given no readings: standard normal, and correlated if the fit has times or clusters."""
    rows = len(margins.places)
    return _Correlated(rows, margins) if margins.law.posterior.problem.structure and rows else paths.Independent(rows)


def _updated(readings: Readings, rows: Readings, step: float | None, argument: str) -> Readings:
    """Add the `rows` that have a response, unclipped. Warn of extreme ones, which may be codes for missing values."""
    later = rows.take(~np.isnan(rows.y))
    readings = readings.updated(later, by_time=step is not None)
    tamed = _tamed(readings, step)
    is_later = np.arange(len(readings.y)) >= len(readings.y) - len(later.y)  # `updated` puts them last.
    wild = readings.y[is_later & (tamed.score != readings.score)]
    if len(wild):
        warn(
            DataWarning(
                f"{argument} has readings that the fit takes for next to impossible, such as {wild[0]:g} "
                f"({len(wild):,} of {len(later.y):,}); forecasts near them are unreliable, "
                "so set any faulty ones to NaN"
            )
        )
    return readings


def _history(posterior: Posterior, timeline: Timeline, history: pd.DataFrame) -> Readings:
    """The readings in a user's history. Rows without a response are dropped before their covariates are read."""
    try:
        history = columns.as_frame(history)
    except ValueError as error:
        raise ValueError(f"{spelled('history')}: {error}") from None
    timeline.select(history, "history")
    y = responses(noise_law(posterior), history, "history")
    is_read = ~np.isnan(y)
    if not is_read.any():
        return noise_process(posterior).readings.take(np.arange(0))
    try:
        margins = Margins.of(posterior, history[is_read])
    except ValueError as error:
        raise ValueError(f"{spelled('history')}: {error}") from None
    if unused := is_read.sum() - len(margins.places):
        warn(DataWarning(f"{unused:,} of the {is_read.sum():,} readings in history lack a covariate, and are not used"))
    return _as_readings(margins, timeline, "history", y[is_read])


def forecast(
    posterior: Posterior, data: pd.DataFrame | None, history: pd.DataFrame | None, horizon: Any
) -> tuple[Margins, paths.ScoreLaw, Known]:
    """The rows' own laws, their scores' law given the readings, and those readings. See `Fit.forecast`."""
    problem = posterior.problem
    if not problem.structure:
        raise ValueError(
            f"a forecast needs a fit with {assigned('time')} or {assigned('cluster')}, which say how readings "
            "bear on other rows; for rows given only their covariates, use distribution"
        )
    timeline = Timeline(problem)
    lead = None if horizon is None else timeline.horizon(horizon)
    noise = noise_process(posterior)

    margins = Margins.of(posterior, data)
    reads_data = lead is not None and data is not None
    y = responses(margins.law, margins.table, "with a horizon, data") if reads_data else None
    targets = _as_readings(margins, timeline, "data", y)
    readings = noise.readings
    if history is not None:
        readings = _updated(readings, _history(posterior, timeline, history), noise.step, "history")
    readings = _tamed(_updated(readings, targets, noise.step, "data"), noise.step)
    known = Known(timeline, readings, horizon)
    if not len(margins.places):
        return margins, paths.Independent(0), known

    # Without a reading, an unseen group's effect is all in the fit's error, and must not tie its rows together twice.
    # Under a horizon no paths are drawn, so it cannot.
    is_informed = np.isin(targets.cluster, readings.cluster) | (lead is not None)
    conditional = Conditional(
        noise.process,
        readings.sites,
        readings.score[:, None] if noise.slow_response is None else slow_response.filtered_columns(readings),
        targets.sites._replace(lasting=targets.group_share * is_informed),
        lead,
    )
    mean, sd = noise.moments(conditional, targets)
    if noise.spells is not None:
        sd = sd * noise.spells.factor(readings, noise.errors(readings), targets, lead or noise.least_horizon)
    margins = margins.straight_up_to(np.abs(mean) + STRAIGHT_SDS * sd)
    return margins, _Conditioned(mean, sd, conditional if lead is None else None), known
