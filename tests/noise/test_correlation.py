"""R and U, against sums over every pair of rows."""

import numpy as np
import pytest
from scipy import signal

from pymc_staq.noise import correlation
from pymc_staq.noise.sandwich import LEAST_EXCESS, loadings
from pymc_staq.noise.scale import NoiseScale
from pymc_staq.problem.structure import Structure
from tests.helpers import curve_data, prepared

N = 240


def case(rng, kind):
    """Shuffled rows with gaps, a very long gap, shared times, and clusters of any size."""
    ticks = rng.integers(0, 60, N)
    cluster = np.r_[rng.integers(0, 3, N - 2), 3, 4]
    psi = signal.lfilter([1], [1, -0.7], rng.normal(size=60))[ticks] + 0.5 * rng.normal(size=5)[cluster]
    time = 3600.0 * (ticks + 10**9 * (ticks > 40))
    structure = Structure(None if kind == "cluster" else time, None if kind == "time" else cluster)
    return structure, (psi - psi.mean()) / psi.std()


def matrix(found):
    return np.array([found.excess(unit_vector) for unit_vector in np.eye(N)])


@pytest.mark.parametrize("kind", ["time", "cluster", "panel"])
def test_correlations_are_those_of_all_pairs(rng, kind):
    structure, psi = case(rng, kind)
    found = correlation.estimate(structure, psi[None])
    assert max(line.size for line, _ in found.layers) < 5000 and (kind == "cluster" or found.step == 3600)
    lag = np.zeros((N, N)) if kind == "cluster" else np.abs(structure.time[:, None] - structure.time) / 3600
    same = np.ones((N, N), bool) if kind == "time" else structure.cluster[:, None] == structure.cluster
    excess, products = matrix(found), np.outer(psi, psi)
    kinds = [(found.within, same & ~np.eye(N, dtype=bool)), *[(found.between, ~same)] * (kind == "panel")]
    for lagged, pairs in kinds:
        for k in range(min(3, len(lagged.pairs))):
            chosen = pairs & (lag == k)
            assert lagged.pairs[k] == chosen.sum() / 2
            assert lagged.correlation[k] == pytest.approx(products[chosen].mean())
            np.testing.assert_allclose(excess[chosen], lagged.correlation[k], atol=1e-12)
    np.testing.assert_allclose(excess[(lag > found.last_lag) | np.eye(N, dtype=bool)], 0, atol=1e-12)
    assert excess.min() > -1e-12


def test_bursts_on_a_fine_clock_take_few_cells(rng):
    time = np.repeat(np.arange(400) * 86400.0, 5) + np.tile(np.arange(5) * 1e-9, 400)
    psi = np.repeat(signal.lfilter([1], [1, -0.8], rng.normal(size=400)), 5)
    found = correlation.estimate(Structure(time), (psi / psi.std())[None])
    assert found.layers[0][0].size <= correlation.CELLS_FOR_A_ROW * 2000 + 100_000
    # Five equal readings a day, and a correlation of 0.8 from day to day: about 45 rows count as one.
    assert 25 < 1 + found.excess(np.ones(2000)).mean() < 70


def test_loadings_give_the_sandwich(rng):
    structure, psi = case(rng, "panel")
    problem = prepared(
        "y ~ s(x, k=6) + re(g)", curve_data(N).assign(g=structure.cluster, u=np.arange(N) % 3 + 1), weights="u"
    )
    found, u, tau, density = correlation.estimate(structure, psi[None]), problem.weights, 0.8, 0.3
    x = np.hstack([term.dense_design(term.read(problem.frame)) for term in problem.design.terms])
    rooted = np.sqrt(u)[:, None] * x
    hat = rooted @ np.linalg.pinv(rooted)
    values, vectors = np.linalg.eigh(hat @ (np.sqrt(np.outer(u, u)) * matrix(found)) @ hat)
    expected = (vectors * np.where(values > LEAST_EXCESS, values, 0)) @ vectors.T * tau * (1 - tau) / density**2
    seen = rooted @ loadings(problem.packed, u, None, found, tau) / density
    assert seen.shape[1] > 2
    np.testing.assert_allclose(seen @ seen.T, expected, atol=1e-8)


def test_loadings_make_up_for_a_weakened_scale(rng):
    """Against the sandwich covariance of a quantile regression whose weights are only a power of the right ones."""
    problem = prepared("y ~ x", curve_data(400))
    x = problem.design.terms[0].dense_design(problem.design.terms[0].read(problem.frame))
    scale = NoiseScale(np.exp(3 * problem.frame.x.to_numpy()), power=0.3)
    weight, density = 1 / scale.in_likelihood, 1 / scale.values
    bread = np.linalg.inv(x.T @ (x * (weight * density)[:, None]))
    sandwich = 0.25 * bread @ (x.T @ (x * weight[:, None] ** 2)) @ bread
    mean_density = np.mean(density / weight)
    posterior = 0.25 / mean_density * bread
    added = loadings(problem.packed, problem.weights, scale, None, 0.5) / mean_density
    noisiest = x[problem.frame.x.argmax()]
    assert noisiest @ posterior @ noisiest < 0.7 * noisiest @ sandwich @ noisiest
    assert noisiest @ (posterior + added @ added.T) @ noisiest == pytest.approx(
        noisiest @ sandwich @ noisiest, rel=0.02
    )


def test_a_column_that_vanishes_on_the_rows_gets_no_loading(rng):
    """A curve in three values has a direction that is zero at all of them, but for rounding."""
    data = curve_data(N).assign(few=np.arange(N) % 3)
    structure, psi = case(rng, "panel")
    problem = prepared("y ~ s(few)", data)
    found = correlation.estimate(structure, psi[None])
    assert np.abs(loadings(problem.packed, problem.weights, None, found, 0.5)).max() < 100
