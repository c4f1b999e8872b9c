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
"""Draws × rows. A large table needs few draws, and has no room for many."""


def kept_draws(length: int, rows: int) -> np.ndarray:
    """The positions, in a run of `length` draws, of those whose residuals are kept."""
    count = np.clip(MOST_RESIDUALS // rows, 2, MOST_RESIDUAL_DRAWS)
    return np.linspace(0, length - 1, count).astype(int)


def pilot_generator(tau: float, stream: int) -> np.random.Generator:
    """A pilot's random numbers, which depend on its level and not on the user's seed."""
    return np.random.default_rng([level_key(tau), stream])


@dataclass(frozen=True, eq=False, kw_only=True)
class Trial:
    """A short run. Its residuals leave the sandwich correction out."""

    residual: np.ndarray
    """At the posterior mean. These are smaller and less correlated than the noise, since the mean has fitted some."""
    residual_draws: np.ndarray
    """Draw × row. These are not."""
    delta2: float
    """The mean of δ²."""
    beta: np.ndarray
    """The draws, in the design's coefficients."""
    zeta2: np.ndarray
    columns: Packed
    """The design, and then any `linearised` terms. The sandwich correction reaches the rows through these."""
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
    """The response's robust spread."""
    structure: Structure
    precision_prior: tuple[float, float]
    """The shape and rate of δ²'s gamma prior, in the response's units."""
    given_learning_rate: float | None
    """The user's κ, or None if it is to be estimated."""
    sample: Sampler
    problem: Problem | None = None
    """The formula's terms, from which a noise scale and borrowed shapes are made. None if there is no one formula."""
    with_problem: Callable[[Problem], "Subject"] | None = None
    """Makes the subject anew for a problem with more knots."""

    @cached_property
    def copula_estimator(self) -> CopulaEstimator:
        return CopulaEstimator(self.structure)
