"""One level's rounds: run the model briefly, estimate κ and the sandwich correction from its residuals, and repeat.

The learning rate κ is the likelihood's power. It aims at κδ² = f / (τ(1−τ)), where δ² is the likelihood's precision and
f the noise's density at its τ-quantile. The sandwich correction adds Uz to the coefficients, with z standard normal and
the *loadings* U, to widen the posterior for dependent rows. `evened` divides by the rows' noise scale.
A level that has *borrowed* shapes from the median samples S⁻¹β, where the matrix S stretches its prior towards them.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from pymc_staq.noise import sandwich
from pymc_staq.noise.copula import Copula
from pymc_staq.noise.crowding import CROWDED, aim_and_loss, crowding
from pymc_staq.noise.learning_rate import density_and_rate
from pymc_staq.noise.scale import NoiseScale, evened
from pymc_staq.pilot.result import Borrowed, Dependence, PilotResult
from pymc_staq.pilot.trial import Subject, Trial, pilot_generator
from pymc_staq.problem.packed import Packed

FULL_RUN = 200
SHORT_RUN = 48
"""The numbers of draws in a level's last run, and in those before it."""
SHORT_RUNS_FOR_DEPENDENCE = 2
"""A run without the sandwich correction absorbs part of the noise, and hides it. So it takes more runs to find."""
MOST_CROWDED_RUNS = 12  # The most runs in which `_uncrowded` raises κ.
CLOSE_ENOUGH = 0.1
"""The runs that raise κ end when κδ² falls short of its aim by less than this share."""
NEGLIGIBLE_WEIGHT = 1e-9  # The share of its weight that a censored row keeps.


class Settled(NamedTuple):
    """What a level's rounds have learnt, and the last run that they learnt it from."""

    result: PilotResult
    trial: Trial
    copula: Copula | None
    """The model of the dependence between rows, if they have times or clusters."""

    def with_borrowed(self, borrowed: Borrowed) -> "Settled":
        return self._replace(result=replace(self.result, borrowed=borrowed))


def _uncensored_weights(subject: Subject, trial: Trial) -> np.ndarray:
    """The rows' weights, but next to none for a censored row, whose residual is zero whatever its noise."""
    return subject.weights * np.where(trial.is_censored, NEGLIGIBLE_WEIGHT, 1.0)


def _learning_rate(subject: Subject, residual: np.ndarray, weights: np.ndarray, tau: float) -> float:
    """The user's κ, or else the estimate from `residual` under `weights` that leave censored rows out.

    δ² is about the total weight over the total check loss. Censored rows add weight but no loss, so they divide δ² by
    the uncensored share of the weight. Multiplying κ by that share keeps κδ² at its aim.
    """
    if subject.given_learning_rate is not None:
        return subject.given_learning_rate
    _, learning_rate = density_and_rate(residual, weights, tau, subject.spread)
    return learning_rate * weights.sum() / subject.weights.sum()


def learn_copula(subject: Subject, trial: Trial, scale: NoiseScale | None) -> Copula | None:
    """Estimate how the rows' noise depends on each other, if they have times or clusters."""
    if not subject.structure:
        return None
    residuals = trial.residual_draws if scale is None else trial.residual_draws / scale.values
    return subject.copula_estimator.estimate(residuals, _uncensored_weights(subject, trial))


def _estimator(
    subject: Subject, tau: float, copula: Copula | None, scale: NoiseScale | None, borrowed: Borrowed | None
) -> Callable[[Trial], PilotResult]:
    """Return the function that takes a level's κ and sandwich correction from a trial's residuals."""
    correlation = None if copula is None else copula.signs(tau)

    @cache
    def unit_loadings(columns: Packed) -> np.ndarray:
        """U for the density f = 1, in the coefficients that the level samples. It is cached, as only f changes."""
        loadings = sandwich.loadings(columns, subject.weights, scale, correlation, tau)
        if borrowed is None:
            return loadings
        assert subject.problem is not None
        return borrowed.unstretched(subject.problem, loadings.T).T  # S⁻¹U

    def estimate(trial: Trial) -> PilotResult:
        weights = _uncensored_weights(subject, trial)
        learning_rate = _learning_rate(subject, evened(trial.residual, scale), weights, tau)
        result = PilotResult(learning_rate, borrowed=borrowed, scale=scale)
        if not sandwich.is_needed(scale, correlation):
            return result
        # The posterior mean's residuals are too small, and overstate f. That cancels in κ, which is proportional to
        # f times their loss, but not in U, which is proportional to 1/f. So here f comes from single draws' residuals.
        draws = evened(trial.residual_draws, scale)
        density = np.mean([density_and_rate(draw, weights, tau, subject.spread)[0] for draw in draws])
        loadings = unit_loadings(trial.columns) / density
        if correlation is not None:
            result = replace(result, dependence=Dependence.of(correlation, weights, directions=loadings.shape[1]))
        # U also has rows for a user's own terms. Their columns of the design, `linearised`, must be kept with it.
        return replace(result, loadings=loadings, linearised=trial.linearised) if loadings.size else result

    return estimate


def settle_afresh(subject: Subject, tau: float, scale: NoiseScale | None = None, length: int = FULL_RUN) -> Settled:
    """Fit a level from scratch. The first κ takes the response as the residual, and each run improves on it."""
    rng = pilot_generator(tau, stream=0)
    result = PilotResult(_learning_rate(subject, evened(subject.y, scale), subject.weights, tau), scale=scale)
    short_runs = SHORT_RUNS_FOR_DEPENDENCE if subject.structure else 1
    trial = None
    for run_length in [*[SHORT_RUN] * short_runs, length]:
        trial = subject.sample(tau, result, run_length, rng, trial)
        copula = learn_copula(subject, trial, scale)
        result = _estimator(subject, tau, copula, scale, borrowed=None)(trial)
    assert trial is not None
    return Settled(result, trial, copula)


def _uncrowded(subject: Subject, tau: float, median: Trial, used: PilotResult, trial: Trial) -> tuple[float, Trial]:
    """Raise κ until κδ² is f / (τ(1−τ)), and return it with the last run. `trial` was made under the result `used`.

    This is Newton's method: κδ² grows by one over the mean check loss for each unit of κ. The loss and f come from the
    `median`'s residuals, since too many free coefficients have let this level's fit drift outward.
    """
    rng = pilot_generator(tau, stream=3)
    aim, loss = aim_and_loss(evened(median.residual, used.scale), subject.weights, tau, subject.spread)
    for _ in range(MOST_CROWDED_RUNS):
        shortfall = aim - used.learning_rate * trial.delta2
        used = replace(used, learning_rate=used.learning_rate + max(shortfall, 0) * loss)
        if shortfall < CLOSE_ENOUGH * aim:
            break
        trial = subject.sample(tau, used, FULL_RUN, rng, trial)
    return used.learning_rate, trial


def settle_from(
    subject: Subject, tau: float, median: Settled, scale: NoiseScale | None, borrowed: Borrowed | None = None
) -> Settled:
    """Fit a level, with the `median`'s copula, and a first κ and sandwich correction from the median's residuals."""
    estimate = _estimator(subject, tau, median.copula, scale, borrowed)
    used = estimate(median.trial)
    is_median_again = tau == 0.5 and borrowed is None  # Only then can the median's run save the burn-in.
    trial = subject.sample(
        tau, used, FULL_RUN, pilot_generator(tau, stream=1), median.trial if is_median_again else None
    )

    # Too many free coefficients for the rows make the draws' loss far exceed their mean's, and δ² collapses.
    row_powers = used.learning_rate * subject.weights
    loss_ratio = crowding(evened(trial.residual, scale), row_powers, tau, trial.delta2, subject.precision_prior)
    # The median cannot drift, and a κ that the user gave stays.
    if loss_ratio < CROWDED or tau == 0.5 or subject.given_learning_rate is not None:
        return Settled(estimate(trial), trial, median.copula)
    learning_rate, trial = _uncrowded(subject, tau, median.trial, used, trial)
    return Settled(replace(estimate(trial), learning_rate=learning_rate), trial, median.copula)
