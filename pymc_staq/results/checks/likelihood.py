"""The asymmetric Laplace likelihood of a fit, with w integrated out, for ArviZ's checks.

References
----------
Vehtari, A., Gelman, A. and Gabry, J. (2017). Practical Bayesian model evaluation using leave-one-out cross-validation
and WAIC. Statistics and Computing 27, 1413–1432.

Yu, K. and Moyeed, R. A. (2001). Bayesian quantile regression. Statistics & Probability Letters 54, 437–447.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from pymc_staq.internals import of_arviz
from pymc_staq.noise import correlation
from pymc_staq.posterior.convergence import diagnose
from pymc_staq.posterior.state import Posterior
from pymc_staq.problem.problem import Problem
from pymc_staq.results.quantiles.rows import PredictionRows
from pymc_staq.support.loss import check_loss
from pymc_staq.support.messages import ModelWarning, warn


def _labelled(posterior: Posterior, tau: float, values: np.ndarray) -> xr.DataArray:
    """Give an array of chain × draw × row the observed variable's name, and the coordinates of the level's `idata`.

    The coordinate ``label`` has the rows' labels in the user's table.
    """
    idata = posterior.idata[tau]
    observed = idata["observed_data"][posterior.observed]
    coords = {dim: idata["posterior"][dim].to_numpy() for dim in ("chain", "draw")}
    coords |= {dim: observed[dim].to_numpy() for dim in observed.dims}
    array = xr.DataArray(values, coords=coords, dims=list(coords), name=posterior.observed)
    labels = posterior.problem.frame.index.to_flat_index()
    # The dimension counts positions, as the PyMC model's does.
    name = "row_label" if "label" in (array.name, *array.dims) else "label"
    return array.assign_coords({name: (array.dims[-1], labels.to_numpy())})


def _location(posterior: Posterior, tau: float) -> np.ndarray:
    """The location that the likelihood uses, as chain × draw × row. It is η with the sandwich correction."""
    eta = PredictionRows(replace(posterior, with_sandwich=True), None).all_draws(tau)
    pilot = posterior.pilot_at(tau)
    if pilot.loadings is not None and pilot.linearised is not None:
        # The rest of the correction reaches the rows through the user's own terms, linearised.
        own_term_loadings = pilot.loadings[posterior.problem.design.size :]
        eta += posterior.draws(tau, "shadow") @ (pilot.linearised @ own_term_loadings).T
    return eta


def _precision(posterior: Posterior, tau: float) -> np.ndarray:
    """δ²/s for the noise scale s, as chain × draw × row. A constant scale gives one column."""
    delta2 = posterior.draws(tau, "delta2")
    scale = posterior.noise_scale
    return delta2 if scale is None else delta2 / scale.in_likelihood


def _check_losses(posterior: Posterior, tau: float) -> np.ndarray:
    """ρτ(y − η) as chain × draw × row, for the check loss ρτ(e) = e (τ − 1[e < 0])."""
    return check_loss(posterior.problem.y - _location(posterior, tau), tau)


def _log_density(tau: float, precision: np.ndarray, losses: np.ndarray) -> np.ndarray:
    return np.log(tau * (1 - tau) * precision) - precision * losses


def log_likelihood(posterior: Posterior, tau: float) -> xr.DataArray:
    """The log-density log[τ(1−τ) δ²/s] − (δ²/s) ρτ(y − η) for each draw and row (Yu and Moyeed 2001).

    The density is one observation's, without κ or weights.
    """
    return _labelled(posterior, tau, _log_density(tau, _precision(posterior, tau), _check_losses(posterior, tau)))


def _one_precision(posterior: Posterior, tau: float, losses: np.ndarray) -> np.ndarray:
    """The draws of δ² as a constant scale would have them: δ² is about one over the mean of loss / s."""
    delta2 = posterior.draws(tau, "delta2")
    scale = posterior.noise_scale
    if scale is None:
        return delta2
    by_row = posterior.problem.weights * losses.mean(axis=(0, 1))
    return delta2 * np.sum(by_row / scale.in_likelihood) / np.sum(by_row)


def predictive(posterior: Posterior, tau: float, rng: np.random.Generator) -> xr.DataArray:
    """Draw asymmetric Laplace responses, as η + (E₁ / τ − E₂ / (1 − τ)) s/δ² with standard exponential E₁ and E₂."""
    eta = _location(posterior, tau)
    noise = rng.standard_exponential(eta.shape) / tau
    noise -= rng.standard_exponential(eta.shape) / (1 - tau)
    return _labelled(posterior, tau, eta + noise / _precision(posterior, tau))


def _relative_efficiency(posterior: Posterior, tau: float, draws: int) -> float:
    """The median bulk ESS of β's entries over the number of draws, and at most 1."""
    table = diagnose(posterior.draws(tau, "beta"), posterior.problem.design.coefficient_labels)
    ess = table["ess_bulk"].fillna(draws).median()
    return min(ess / draws, 1.0)


def _standard_error(problem: Problem, linearised_out: np.ndarray) -> float:
    """The standard error of Σ uᵢ·linearised_outᵢ. A frequency u counts u terms, and a survey weight scales one.

    Under `time` or `cluster`, the scores' own correlation R adds s² uᵀ(R − I)u, where s² is their variance.
    """
    weights = problem.weights
    deviations = linearised_out - np.average(linearised_out, weights=weights)
    variance_weights = weights**2 if problem.surveyed else weights
    variance = variance_weights @ deviations**2
    spread = np.sqrt(np.mean(deviations**2))
    if problem.structure and spread > 0:
        between_rows = correlation.estimate(problem.structure, deviations[None] / spread)
        variance += max(spread**2 * weights @ between_rows.excess(weights), 0.0)
    return float(np.sqrt(variance))


def loo(posterior: Posterior, tau: float) -> Any:
    """Leave-one-out cross-validation by Pareto-smoothed importance sampling (Vehtari et al. 2017), corrected for κ.

    Leaving an observation out removes its likelihood to the power κ, so the importance ratios are p(yᵢ | θ)^(−κ).
    With the smoothed and normalised weights wₛ of the draws θₛ, the row's score is log Σₛ wₛ p(yᵢ | θₛ).

    The score takes p with a constant noise scale, so that it ranks formulas by their quantiles alone. The scale was
    estimated from all rows, and would otherwise reward a formula for fitting the noise's size.
    """
    problem = posterior.problem
    losses = _check_losses(posterior, tau)
    log_density = _labelled(posterior, tau, _log_density(tau, _precision(posterior, tau), losses))
    draws = log_density.sizes["chain"] * log_density.sizes["draw"]

    power = posterior.learning_rate[tau] * problem.weight_of_one_observation
    efficiency = _relative_efficiency(posterior, tau, draws)
    log_weights, pareto_k = of_arviz.smoothed_log_weights(log_density * power, efficiency)
    log_weights = log_weights.transpose(*log_density.dims)

    scored = _log_density(tau, _one_precision(posterior, tau, losses), losses)
    linearised_out = special.logsumexp(log_weights.to_numpy() + scored, axis=(0, 1))
    in_sample = special.logsumexp(scored, axis=(0, 1)) - np.log(draws)
    labelled_rows = log_density.isel(chain=0, draw=0, drop=True)
    result = of_arviz.loo_result(
        pointwise=labelled_rows.copy(data=problem.weights * linearised_out),
        pareto_k=labelled_rows.copy(data=np.asarray(pareto_k)).rename(pareto_k.name),
        se=_standard_error(problem, linearised_out),
        parameters=float(problem.weights @ (in_sample - linearised_out)),
        draws=draws,
    )
    if result.warning:
        count = int((pareto_k > result.good_k).sum())
        warn(
            ModelWarning(
                f"LOO is unreliable for {count} influential rows at level {tau}: Pareto k is above {result.good_k:.2f}"
            )
        )
    return result
