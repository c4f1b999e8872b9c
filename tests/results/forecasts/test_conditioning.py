"""The Kalman recursions, against the normal law's conditional by dense matrices."""

import numpy as np
import pytest

from pymc_staq.noise.process import Component, Process
from pymc_staq.results.forecasts import conditioning
from pymc_staq.results.forecasts.conditioning import Conditional, Sites

OWN = (Component(3.0, variance=0.3), Component(20.0, 7.0, variance=0.2), Component(np.inf, variance=0.1))
SHARED = (Component(0.0, shared=True, variance=0.1), Component(9.0, 24.0, shared=True, variance=0.4))
PROCESSES = {"white": Process(), "clusters apart": Process(OWN, 0.1), "panel": Process(OWN + SHARED, 0.05)}


def sites(rng, count, clusters=3):
    """Rows in any order, at uneven times that some share. The last cluster has a lasting effect."""
    cluster = rng.integers(0, clusters, count)
    return Sites(rng.integers(0, 80, count) / 2, cluster, 0.3 * (cluster == clusters - 1))


def covariance(process, rows):
    lags = np.abs(rows.time[:, None] - rows.time)
    same = rows.cluster[:, None] == rows.cluster
    correlation = np.where(same, process.correlation(lags), process.correlation(lags, same_cluster=False))
    np.fill_diagonal(correlation, 1)
    rest = np.sqrt(np.outer(1 - rows.lasting, 1 - rows.lasting))
    return process.variance * (rest * correlation + same * rows.lasting)


def exact(matrix, values, known, wanted):
    weights = np.linalg.solve(matrix[np.ix_(known, known)], matrix[np.ix_(known, wanted)]).T
    return weights @ values[known], matrix[np.ix_(wanted, wanted)] - weights @ matrix[np.ix_(known, wanted)]


def drawn(law, size, rng):
    paths = np.full((len(law.variance), size), np.nan)
    for targets, chunk in law.deviations(size, rng):
        paths[targets] = chunk
    return paths


@pytest.mark.parametrize("name", PROCESSES)
@pytest.mark.parametrize("readings", [0, 50])
def test_means_variances_and_paths_are_the_exact_conditional(rng, name, readings):
    rows = sites(rng, readings + 30)
    known, wanted = np.split(np.arange(readings + 30), [readings])
    values = rng.normal(size=(readings, 2))
    mean, joint = exact(covariance(PROCESSES[name], rows), values, known, wanted)

    law = Conditional(PROCESSES[name], rows.take(known), values, rows.take(wanted))
    np.testing.assert_allclose(law.mean, mean, atol=1e-9)
    np.testing.assert_allclose(law.variance, joint.diagonal(), atol=1e-9)
    np.testing.assert_allclose(np.cov(drawn(law, 60_000, rng)), joint, atol=0.025 * joint.max())


@pytest.mark.parametrize("name", PROCESSES)
def test_under_a_horizon_each_target_knows_just_the_readings_that_are_early_enough(rng, name):
    rows = sites(rng, 90)
    known, wanted = np.split(np.arange(90), [60])
    values = rng.normal(size=(60, 1))
    matrix = covariance(PROCESSES[name], rows)
    law = Conditional(PROCESSES[name], rows.take(known), values, rows.take(wanted), horizon=1.5)
    for place, target in enumerate(wanted):
        mean, variance = exact(matrix, values, known[rows.time[known] <= rows.time[target] - 1.5], [target])
        assert law.mean[place] == pytest.approx(mean[0], abs=1e-9)
        assert law.variance[place] == pytest.approx(variance.item(), abs=1e-9)


@pytest.mark.parametrize("horizon", [None, 1.0])
def test_two_stages_are_near_the_exact_law_of_a_wide_panel(rng, monkeypatch, horizon):
    process = PROCESSES["panel"]
    time, cluster = np.divmod(np.arange(30 * 25), 30)
    rows = Sites(time.astype(float), cluster, np.zeros(len(time)))
    values = np.linalg.cholesky(covariance(process, rows)) @ rng.normal(size=(len(time), 1))
    is_known = (rng.uniform(size=len(time)) < 0.9) & (time < 23)
    arguments = (process, rows.take(is_known), values[is_known], rows.take(~is_known), horizon)
    whole = Conditional(*arguments)
    monkeypatch.setattr(conditioning, "MOST_STATES", 10)
    staged = Conditional(*arguments)

    assert 0 < np.mean((staged.mean - whole.mean)[:, 0] ** 2 / whole.variance) < 0.03
    np.testing.assert_allclose(staged.variance, whole.variance, rtol=0.12)
    if horizon is None:
        difference = np.corrcoef(drawn(staged, 10_000, rng)) - np.corrcoef(drawn(whole, 10_000, rng))
        assert np.sqrt(np.mean(difference**2)) < 1 / 30
