"""What the pilot knows of a response, and what it needs of a short run, whichever sampler makes it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from pymc_staq.noise.copula import CopulaEstimator
from pymc_staq.pilot.result import PilotResult
from pymc_staq.problem.options import level_key
from pymc_staq.problem.packed import Packed
from pymc_staq.problem.problem import Problem
from pymc_staq.problem.structure import Structure

MOST_RESIDUAL_DRAWS = 24
MOST_RESIDUALS = 4_000_000
"""Caps on the draws whose residuals are kept, and on draws × rows. A large table needs only a few draws."""


def kept_draws(length: int, rows: int) -> np.ndarray:
    """The positions, in a run of `length` draws, of those whose residuals are kept."""
    count = np.clip(MOST_RESIDUALS // rows, 2, MOST_RESIDUAL_DRAWS)
    return np.linspace(0, length - 1, count).astype(int)


def pilot_generator(tau: float, stream: int) -> np.random.Generator:
    """A pilot's random numbers, fixed by its level and not by the user's seed. Each use has its own `stream`."""
    return np.random.default_rng([level_key(tau), stream])


@dataclass(frozen=True, eq=False, kw_only=True)
class Trial:
    """A short run. Its residuals are y − Xβ, without the random effect for dependence (the sandwich correction)."""

    residual: np.ndarray
    """At the posterior mean. These are smaller and less correlated than the noise, since the mean has fitted some."""
    residual_draws: np.ndarray
    """Draw × row: the residuals of single draws, which are about as large and as correlated as the noise."""
    delta2: float
    """The harmonic mean of δ², the likelihood's precision."""
    beta: np.ndarray
    """The draws, in the design's coefficients."""
    zeta2: np.ndarray  # Draw × part: the prior variance of each part's coefficients.
    columns: Packed
    """The columns for which the sandwich correction is computed: the design's, and then any `linearised` terms."""
    linearised: np.ndarray | None = None
    """Row × column: the derivatives of the user's own terms in their variables."""
    is_censored: np.ndarray | bool = False
    """Whether each row's residual is exactly zero, as under a user's max(η, limit)."""
    run: Any = None
    """The sampler's own record, from which its next run goes on."""


class Sampler(Protocol):
    """Makes a short run: by the compiled sweep, or by PyMC's steps where the user has added terms."""

    def __call__(
        self, tau: float, so_far: PilotResult, length: int, rng: np.random.Generator, earlier: Trial | None
    ) -> Trial:
        """Draw `length` times under the result `so_far`. An `earlier` trial at this level saves the burn-in."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Subject:
    """The response that a pilot is run for, and how to sample its model."""

    y: np.ndarray
    weights: np.ndarray
    spread: float
    """The response's robust spread: its interquartile range over 1.349."""
    structure: Structure  # Each row's time and cluster. It is false if there are neither.
    precision_prior: tuple[float, float]
    """The shape and rate of the gamma prior of the likelihood's precision δ², in the response's units."""
    given_learning_rate: float | None
    """The power of the likelihood that the user gave, or None if it is to be estimated."""
    sample: Sampler
    problem: Problem | None = None
    """The formula's terms, from which a noise scale and borrowed shapes are made. None if there is no one formula."""
    with_problem: Callable[[Problem], "Subject"] | None = None
    """Makes the subject anew for a problem with more knots."""

    @cached_property
    def copula_estimator(self) -> CopulaEstimator:
        return CopulaEstimator(self.structure)
