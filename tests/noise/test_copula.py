"""The model of the correlation in time, against simulated processes, dense matrices and counted pairs."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

from pymc_staq.noise import copula
from pymc_staq.noise.copula import Copula, CopulaEstimator
from pymc_staq.noise.grid import Grid
from pymc_staq.noise.process import Component, Process
from pymc_staq.noise.whittle import Whittle
from pymc_staq.problem.structure import Structure
from tests.benchmarks.common import smooths
from tests.benchmarks.scorecard import dependent
from tests.helpers import quick


def series(rng, n, autocorrelation):
    shocks = rng.normal(size=n)
    shocks[1:] *= np.sqrt(1 - autocorrelation**2)
    return signal.lfilter([1], [1, -autocorrelation], shocks)


def learnt(values, time, cluster=None):
    return CopulaEstimator(Structure(time - time.min() + 0.0, cluster)).estimate(values[None], np.ones(len(values)))


@pytest.mark.parametrize("shared", [False, True])
def test_the_expected_periodogram_is_that_of_centred_values(rng, shared):
    time = np.arange(70.0) % 40
    cluster = rng.integers(0, 3, 70)
    whittle = Whittle(Grid.of(Structure(time, cluster)))
    component = Component(15.0, period=7.0, shared=shared)
    covariance = component.covariance(np.abs(time[:, None] - time)) * (shared | (cluster[:, None] == cluster))
    values, vectors = np.linalg.eigh(covariance)
    root = (vectors * np.sqrt(np.maximum(values, 0))).T
    # A periodogram is quadratic, so its expectation is the sum of those of a square root's rows.
    exact = 70 * whittle._periodogram(whittle._lag_sums(root - root.mean(axis=1, keepdims=True)))
    np.testing.assert_allclose(whittle._expected(component), exact, atol=1e-8)


@pytest.mark.parametrize("rows", ["even", "gaps", "uneven", "a very long gap"])
def test_it_finds_an_autoregression_with_a_nugget(rng, rows):
    ticks = np.arange(0, 80_000, 10)
    if rows == "gaps":
        ticks = ticks[rng.uniform(size=len(ticks)) < 0.7]
    if rows == "uneven":
        ticks = np.sort(rng.choice(80_000, 8000, replace=False))
    values = np.sqrt(0.8) * series(rng, 80_000, 0.8**0.1)[ticks] + np.sqrt(0.2) * rng.normal(size=len(ticks))
    time = ticks / 10 + 1e9 * (ticks > 30_000) * (rows == "a very long gap")
    lags = np.array([1.0, 2, 5, 20])
    model = learnt(values, time)
    np.testing.assert_allclose(model.scores.stretched(model.grid.width).correlation(lags), 0.8 * 0.8**lags, atol=0.05)


def test_it_finds_a_daily_cycle_at_any_step(rng):
    time = 600.0 * np.arange(20_000)
    angle = 2 * np.pi * time / 86_400
    wave = series(rng, 20_000, 0.998) * np.cos(angle) + series(rng, 20_000, 0.998) * np.sin(angle)
    values = (wave + rng.normal(size=20_000)) / np.sqrt(2)
    process = Whittle(Grid.of(Structure(time, has_clock=True))).fit(values[None]).stretched(600)
    np.testing.assert_allclose(process.correlation(np.array([43_200, 86_400])), [-0.43, 0.37], atol=0.1)


def test_it_parts_what_a_panel_shares_from_what_it_does_not(rng):
    cluster, time = np.divmod(np.arange(5 * 2000), 2000)
    values = np.sqrt(0.6) * series(rng, 2000, 0.8)[time] + np.sqrt(0.4) * series(rng, 10_000, 0.3)
    process = learnt(values, time, cluster).scores
    lags = np.arange(3.0)
    np.testing.assert_allclose(process.correlation(lags, same_cluster=False), 0.6 * 0.8**lags, atol=0.05)
    np.testing.assert_allclose(process.correlation(lags), 0.6 * 0.8**lags + 0.4 * 0.3**lags, atol=0.05)


def test_clusters_without_times_have_the_correlation_of_their_signs(rng):
    cluster = np.arange(6000) // 6
    values = rng.normal(size=1000)[cluster] + rng.normal(size=6000)
    model = CopulaEstimator(Structure(cluster=cluster)).estimate(values[None], np.ones(6000))
    for tau in (0.5, 0.9):
        counted = np.corrcoef((values < np.quantile(values, tau)).reshape(-1, 6).T)[np.triu_indices(6, 1)].mean()
        assert model.signs(tau).within.correlation[0] == pytest.approx(counted, abs=0.03)


def test_white_noise_gets_no_correlation(rng):
    models = [learnt(rng.normal(size=500), np.arange(500)) for _ in range(20)]
    assert sum(bool(model.scores.components or model.sizes.components) for model in models) <= 2


@pytest.mark.parametrize("tau", [0.03, 0.5, 0.9])
def test_signs_have_the_correlation_of_a_normal_pair(tau):
    correlations = np.array([-0.6, 0.0, 0.3, 0.95])
    both = [stats.multivariate_normal(cov=[[1, r], [r, 1]]).cdf([stats.norm.ppf(tau)] * 2) for r in correlations]
    expected = (np.array(both) - tau**2) / (tau * (1 - tau))
    np.testing.assert_allclose(copula.sign_correlation(correlations, np.zeros(4), tau), expected, atol=1e-3)


def test_extremes_that_cluster_count_at_far_levels_alone(rng):
    values = rng.normal(size=20_000) * np.exp(0.7 * series(rng, 20_000, 0.95))
    model = learnt(values, np.arange(20_000))
    is_high = values > np.quantile(values, 0.9)
    counted = np.mean([np.corrcoef(is_high[lag:], is_high[:-lag])[0, 1] for lag in (1, 2, 3)])
    assert counted > 0.07
    assert model.signs(0.9).within.correlation[1] == pytest.approx(counted, rel=0.35)
    assert abs(model.signs(0.5).within.correlation[1]) < 0.02


def test_r_is_the_models_correlation_for_every_pair(rng):
    time = rng.integers(0, 60, 150).astype(float)
    cluster = rng.integers(0, 3, 150)
    scores = Process((Component(4.0, variance=0.5), Component(30.0, 7.0, shared=True, variance=0.4)), 0.1)
    model = Copula(Grid.of(Structure(time - time.min(), cluster)), scores, sizes=Process())
    lags = np.abs(time[:, None] - time)
    same = cluster[:, None] == cluster
    of_scores = np.where(same, model.scores.correlation(lags), model.scores.correlation(lags, same_cluster=False))
    expected = 2 / np.pi * np.arcsin(of_scores) * (1 - np.eye(150))
    found = model.signs(0.5)
    np.testing.assert_allclose([found.excess(row) for row in np.eye(150)], expected, atol=0.01)


@pytest.mark.filterwarnings("ignore::pymc_staq.ModelWarning")
def test_effective_rows_change_smoothly_and_do_not_depend_on_the_other_levels(rng):
    data = pd.DataFrame({"t": np.arange(800), "x": rng.normal(size=800), "y": series(rng, 800, 0.8)})
    options = {"time": "t", "draws": 10, "sweeps": 1}
    effective = quick("y ~ x", data, [0.5, 0.8, 0.9, 0.91, 0.92, 0.97], **options).dependence().effective_rows
    assert effective.is_monotonic_increasing
    assert effective[0.91] == pytest.approx((effective[0.9] + effective[0.92]) / 2, rel=0.01)
    assert quick("y ~ x", data, 0.9, **options).dependence().effective_rows[0.9] == effective[0.9]


@pytest.mark.filterwarnings("ignore::pymc_staq.ModelWarning")
@pytest.mark.parametrize(("line", "varies"), [("hourly", False), ("uneven", True)])
def test_slow_covariates_get_a_noise_scale_only_if_there_is_one(line, varies):
    data, _ = dependent.simulate(line, seed=3)
    fit = quick(f"y ~ {smooths(dependent.COLUMNS, k=10)}", data, time="t", draws=10)
    assert (fit.noise_scale().std() > 0.1) == varies
