"""`Fit.distribution`, against true laws, its own draws and refits."""

from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_staq as staq
from pymc_staq.results.distribution import Distribution
from pymc_staq.results.laws.margins import Margins
from tests.helpers import quick

pytestmark = pytest.mark.filterwarnings("ignore::pymc_staq.DataWarning")

FIVE = [0.05, 0.25, 0.5, 0.75, 0.95]
SKEWED = stats.gamma(3)


def simulated(n, seed):
    """Simulate responses of every kind, which share one uniform number in each row."""
    rng = np.random.default_rng(seed)
    x, u = rng.uniform(size=(2, n))
    g = rng.integers(0, 40, n)
    z = stats.norm.ppf(u)
    return pd.DataFrame(
        {
            "x": x,
            "u": u,
            "g": g + 100 * seed,
            "y": 3 * x + (1 + x) * SKEWED.ppf(u),
            "size": np.exp(x + 0.5 * z),
            "visits": stats.poisson.ppf(u, 2 + 4 * x),
            "rain": np.maximum(x - 0.5 + z, 0),
            "grouped": x + z + rng.permutation(stats.norm.ppf((np.arange(40) + 0.5) / 40))[g],
        }
    )


CASES = {
    "five levels": ("y ~ x", FIVE, "y"),
    "one level": ("size ~ x", 0.9, "size"),
    "log": ("log(size) ~ x", [0.1, 0.5, 0.9], "size"),
    "falling": ("I(-log(size)) ~ x", [0.5, 0.9], "size"),
    "counts": ("visits ~ x", [0.1, 0.5, 0.9], "visits"),
    "falling root of counts": ("I(-sqrt(visits)) ~ x", [0.1, 0.5, 0.9], "visits"),
    "atom": ("rain ~ x", [0.5, 0.7, 0.9], "rain"),
    "new groups": ("grouped ~ x + re(g)", [0.1, 0.5, 0.9], "grouped"),
}
TIED = ["counts", "falling root of counts", "atom"]


@pytest.fixture(scope="module")
def fits():
    data = simulated(3000, seed=0)
    return {name: quick(formula, data, levels) for name, (formula, levels, _) in CASES.items()}


@pytest.fixture(scope="module")
def new():
    rows = simulated(4000, seed=1)
    return rows.assign(x=rows.x.clip(0.002, 0.998)).set_axis(rows.index[::-1] + 7)


@pytest.mark.parametrize("case", [case for case in CASES if case not in TIED])
def test_cdf_and_ppf_invert_each_other_far_into_both_tails(fits, new, case):
    law = fits[case].distribution(new[:30])
    levels = [1e-200, 1e-30, 1e-9, 1e-4, 0.03, 0.05, 0.4, 0.5, 0.9, 0.999, 1 - 1e-9]
    quantiles = [law.ppf(q) for q in levels]
    assert (np.diff(quantiles, axis=0) > 0).all()
    for q, quantile in zip(levels, quantiles, strict=True):
        np.testing.assert_allclose(law.cdf(quantile), q, rtol=1e-6)
        np.testing.assert_allclose(law.sf(quantile), 1 - q, rtol=1e-6)
        np.testing.assert_allclose(law.zscore(quantile), stats.norm.ppf(q), atol=1e-6)


@pytest.mark.parametrize("case", CASES)
def test_cdf_rises_from_zero_to_one(fits, new, case):
    law = fits[case].distribution(new[:5])
    far = np.geomspace(1e-3, 1e300, 25)
    values = np.sort(np.r_[-np.inf, -far, np.arange(-3, 12, 0.5), far, np.inf])
    cdf = np.array([law.cdf(y) for y in values])
    assert (np.diff(cdf, axis=0) >= 0).all()
    assert (cdf[0] == 0).all()
    assert (cdf[-1] == 1).all()


@pytest.mark.parametrize("case", CASES)
def test_new_rows_have_standard_normal_scores(fits, new, case, rng):
    law = fits[case].distribution(new)
    y = new[CASES[case][2]]
    below = law.cdf(y - 1e-3) if case in TIED else law.cdf(y)
    z = stats.norm.ppf(rng.uniform(below, law.cdf(y)))
    assert abs(z.mean()) < 0.06
    assert abs(z.std() - 1) < 0.06
    assert 0.004 < np.mean(z > 2.326) < 0.02
    assert 0.004 < np.mean(z < -2.326) < 0.02


@pytest.mark.parametrize("case", CASES)
def test_the_draws_have_the_law_of_cdf(fits, new, case):
    law = fits[case].distribution(new[:3])
    draws = law.rvs(20_000, random_state=0)
    assert draws.shape == (20_000, 3)
    for q in (0.01, 0.2, 0.5, 0.9, 0.99):
        quantile = law.ppf(q)
        expected = law.cdf(quantile)
        error = np.sqrt(expected * (1 - expected) / len(draws))
        assert (np.abs((draws <= quantile.to_numpy()).mean(axis=0) - expected) < 4 * error).all()
    np.testing.assert_allclose(draws.mean(axis=0), law.mean(), atol=0.04 * draws.std())


@pytest.mark.parametrize("case", TIED)
def test_ties_are_jumps(fits, new, case):
    rows = new[:200]
    law = fits[case].distribution(rows)
    y = rows[CASES[case][2]]
    np.testing.assert_allclose(law.ppf(law.cdf(y)), y, atol=1e-6)
    assert (law.ppf(law.cdf(0) + 1e-6) > 0).all()
    assert (law.cdf(-0.01) == 0).all()
    assert (law.ppf(0) == 0).all()
    np.testing.assert_allclose(law.zscore(0), stats.norm.ppf(law.cdf(0) / 2))
    draws = law.rvs(200, random_state=0)
    assert draws.min() == 0
    assert case == "atom" or (draws == draws.round()).all()


@pytest.mark.parametrize("case", ["counts", "falling root of counts"])
def test_counts_stay_whole_far_beyond_the_fitted_ones(fits, new, case):
    law = fits[case].distribution(new[:50])
    far = law.ppf(1 - 1e-15)
    assert far.max() > simulated(3000, seed=0).visits.max() + 20
    assert (far == far.round()).all()
    assert law.sf(far + 0.9).equals(law.sf(far))
    assert (law.sf(far) < law.sf(far - 0.1)).all()


def test_quantiles_between_and_beyond_the_levels_are_the_true_ones(fits, new):
    rows = new[:300]
    law = fits["five levels"].distribution(rows)
    for q in (0.01, 0.12, 0.6, 0.88, 0.99):
        reached = SKEWED.cdf((law.ppf(q) - 3 * rows.x) / (1 + rows.x))
        assert abs(reached.mean() - q) < 3 * np.sqrt(q * (1 - q) / 3000)
    np.testing.assert_allclose(law.mean(), 3 * rows.x + 3 * (1 + rows.x), atol=4 * 2 * rows.y.std() / np.sqrt(3000))


def test_the_fitted_levels_lie_in_their_credible_bands(mixed_fit):
    law = mixed_fit.distribution()
    lower, upper = mixed_fit.credible_band()
    for tau in mixed_fit.quantiles:
        assert law.ppf(tau).between(lower[tau], upper[tau]).mean() > 0.99


def test_crps_is_that_of_the_draws(fits, new):
    rows = new[:4]
    law = fits["log"].distribution(rows)
    first, second = np.split(law.rvs(40_000, random_state=0), 2)
    expected = np.abs(first - rows["size"].to_numpy()).mean(axis=0) - np.abs(first - second).mean(axis=0) / 2
    np.testing.assert_allclose(law.crps(rows["size"]), expected, rtol=0.04)


def test_one_level_takes_its_spread_from_the_noise_scale(rng):
    x = rng.uniform(size=2000)
    fit = quick("y ~ lin(x)", pd.DataFrame({"x": x, "y": 8**x * rng.normal(size=2000)}))
    lower, upper = fit.distribution(pd.DataFrame({"x": [0.1, 0.9]})).interval()
    np.testing.assert_allclose(upper - lower, 2 * 1.645 * 8 ** np.array([0.1, 0.9]), rtol=0.15)


def test_a_fit_with_few_rows_for_each_coefficient_is_not_too_sure(rng):
    """Its own residuals are a tenth smaller than the noise, and new rows' errors a tenth larger."""
    g = np.repeat(np.arange(300), 4)
    effects = 3 * rng.normal(size=300)
    old, new = (pd.DataFrame({"g": g, "y": effects[g] + rng.normal(size=len(g))}) for _ in range(2))
    z = quick("y ~ re(g)", old).distribution(new).zscore(new.y)
    assert z.std() == pytest.approx(1, abs=0.08)


def test_a_frequency_counts_as_so_many_rows():
    data = simulated(1500, seed=2)
    data["times"] = np.where(data.u > 0.5, 3, 1)
    rows = pd.DataFrame({"x": [0.5]})
    weighted = quick("y ~ x", data, 0.5, weights="times").distribution(rows)
    repeated = quick("y ~ x", data.loc[data.index.repeat(data.times)], 0.5).distribution(rows)
    for q in (0.02, 0.3, 0.98):
        assert weighted.ppf(q).item() == pytest.approx(repeated.ppf(q).item(), rel=0.04)


@pytest.mark.parametrize(
    "path", sorted((Path(__file__).parents[2] / "storage" / "saved").glob("*pymc6*.nc")), ids=lambda path: path.stem
)
def test_a_fit_saved_by_an_earlier_release_has_a_distribution(path):
    fit = staq.load(path)
    law = fit.distribution()
    lower, upper = fit.credible_band(scale="response")
    for tau in lower:
        assert law.ppf(tau).between(lower[tau], upper[tau]).mean() > 0.9
    assert np.isfinite(law.rvs(20, random_state=0)).all()


def test_a_model_of_your_own_has_a_distribution(rng):
    old, new = (pd.DataFrame(rng.uniform(size=(800, 2)), columns=["x", "z"]) for _ in range(2))
    old["y"] = old.x + 4 * old.z + rng.normal(size=800)
    with pm.Model() as model:
        eta = staq.predictor("y ~ x", old)
        eta += pm.Normal("slope", 0, 10) * pm.Data("z", old.z)
        staq.ALDMixture("y", eta, 0.8, old.y)
        idata = pm.sample(150, tune=100, chains=1, random_seed=1, progressbar=False, compute_convergence_checks=False)
    law = staq.Fit.from_model(model, idata).distribution(new)
    z = law.zscore(new.x + 4 * new.z + rng.normal(size=800))
    assert abs(z.mean()) < 0.15
    assert z.std() == pytest.approx(1, abs=0.1)
    assert np.corrcoef(law.rvs(50, random_state=0).mean(axis=0), new.x + 4 * new.z)[0, 1] > 0.95


@pytest.mark.parametrize("rows", [8, 40, 120])
def test_a_small_table_has_a_sound_distribution(rows):
    data = simulated(rows, seed=3)
    law = quick("y ~ x", data, [0.4, 0.6]).distribution(data[:3])
    quantiles = np.array([law.ppf(q) for q in (1e-9, 0.01, 0.3, 0.5, 0.7, 0.99, 1 - 1e-9)])
    assert np.isfinite(quantiles).all()
    assert (np.diff(quantiles, axis=0) > 0).all()
    np.testing.assert_allclose(law.cdf(quantiles[-2]), 0.99)


def test_draws_after_a_logarithm_stay_near_the_data(rng):
    y = np.exp(0.5 * rng.standard_t(4, size=2000))
    law = quick("log(y) ~ x", pd.DataFrame({"x": rng.uniform(size=2000), "y": y})).distribution()
    draws = law.rvs(200, random_state=0)
    assert draws.min() > 0
    assert draws.max() < 30 * y.max()


class Shifted:
    """Scores that are known to be high, and that move as one. They come last row first."""

    mean = np.array([1.0, 2.0])
    sd = np.array([0.5, 0.25])

    def deviations(self, size, rng):
        shared = rng.standard_normal((1, size))
        yield np.array([1]), shared
        yield np.array([0]), shared


def test_what_is_known_of_the_scores_moves_the_law(fits, new):
    fit = fits["five levels"]
    plain = fit.distribution(new[:2])
    known = Distribution(Margins.of(fit._posterior, new[:2]), Shifted())
    np.testing.assert_allclose(known.ppf(stats.norm.cdf(1)), plain.ppf(stats.norm.cdf([1.5, 2.25])))
    np.testing.assert_allclose(known.zscore(9), (plain.zscore(9) - Shifted.mean) / Shifted.sd)
    draws = known.rvs(4000, random_state=0)
    np.testing.assert_allclose(np.median(draws, axis=0), known.ppf(0.5), rtol=0.02)
    assert stats.spearmanr(draws).statistic > 0.99
    count = known.count_above(known.ppf(0.5), allowed=1).iloc[0]
    assert count["mean"] == pytest.approx(1)
    assert count["probability"] == pytest.approx(0.5, abs=0.05)
