"""More coefficients than the rows near a quantile can hold."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_staq as staq
from pymc_staq.noise.crowding import crowding, typical_precision
from tests.helpers import quick


def wide_fit(rows, columns, tau, seed):
    """Return the fit's mean error in standard deviations of the noise, and its warnings."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, columns))
    median = x[:, :3] @ [2, -1.5, 1]
    data = pd.DataFrame(x).add_prefix("x").assign(y=median + rng.normal(size=rows))
    formula = "y ~ " + " + ".join(f"lin(x{j})" for j in range(columns))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = quick(formula, data, tau, sweeps=1)
    error = np.mean(fit.predict()[tau] - median) - stats.norm.ppf(tau)
    return error, [str(warning.message) for warning in caught]


@pytest.mark.parametrize(("rows", "tau", "seed"), [(80, 0.9, 0), (80, 0.1, 1), (200, 0.97, 0)])
def test_far_quantile_does_not_drift_among_a_hundred_slopes(rows, tau, seed):
    error, _ = wide_fit(rows, 100, tau, seed)
    assert abs(error) < 0.8


def test_fit_warns_only_where_too_few_rows_remain():
    _, crowded = wide_fit(40, 100, 0.8, seed=0)
    assert any("too few rows remain" in message for message in crowded)
    _, roomy = wide_fit(200, 30, 0.9, seed=0)
    assert not any("too few rows remain" in message for message in roomy)


def test_a_negligible_term_of_ones_own_changes_nothing():
    """22 plain terms crowd 130 rows at 0.05. A user's own model must get the same repair as `fit`."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(130, 22))).add_prefix("x")
    data["y"] = data.x0 + rng.normal(size=130)
    formula = "y ~ " + " + ".join(data.columns[:-1])
    with pm.Model() as model:
        eta = staq.predictor(formula, data) + pm.Normal("tiny", 0, 1e-3) * data.x0.to_numpy() ** 2
        staq.ALDMixture("y", eta, 0.05, data.y, learning_rate="auto")
        idata = pm.sample(400, tune=100, chains=1, random_seed=1, progressbar=False, compute_convergence_checks=False)
    extended = staq.Fit.from_model(model, idata).predict()[0.05]
    plain = quick(formula, data, 0.05, draws=1000).predict()[0.05]
    assert abs(extended.mean() - plain.mean()) < 0.2
    assert abs(np.mean(plain - data.x0) - stats.norm.ppf(0.05)) < 0.6


def test_a_collapse_late_in_a_run_counts_as_crowding(rng):
    """Half of the draws have the precision that suits the residuals, and the others a thousandth of it."""
    residual = rng.normal(size=100)
    suitable = 1 / np.mean(np.abs(residual - np.median(residual)) / 2)
    for draws, is_crowded in [([suitable, suitable], False), ([suitable, suitable / 1000], True)]:
        ratio = crowding(residual, np.ones(100), 0.5, typical_precision(np.array(draws)), (0, 0))
        assert (ratio > 100) == is_crowded and ratio > 0.99
