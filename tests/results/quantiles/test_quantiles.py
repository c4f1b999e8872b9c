"""Predictions, credible bands and draws, on fitted rows, new rows and unseen groups."""

import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

from pymc_staq import Fit
from pymc_staq.results.quantiles import intervals
from pymc_staq.results.quantiles import rows as prediction_rows
from pymc_staq.support.cores import available_cores
from tests.helpers import curve_data, quick


def test_a_row_gets_one_value_however_it_is_asked_for(mixed, mixed_fit, monkeypatch):
    expected = mixed_fit.predict()
    band = mixed_fit.credible_band()
    monkeypatch.setattr(prediction_rows, "CELLS", 3000)
    for rows in (mixed, mixed[7:8], mixed.sample(frac=1, random_state=0), mixed.drop(columns="y"), mixed[:0]):
        pd.testing.assert_frame_equal(mixed_fit.predict(rows), expected.loc[rows.index])
    pd.testing.assert_frame_equal(mixed_fit.credible_band(mixed[::-1])[1], band[1][::-1])
    pd.testing.assert_frame_equal(
        mixed_fit.predict(mixed.astype({"year": float, "id": str, "g": "category"})), expected
    )


def test_share_under_each_quantile_is_its_level(mixed, mixed_fit):
    np.testing.assert_allclose(mixed_fit.predict().ge(mixed.y, axis=0).mean(), [0.1, 0.5, 0.9], atol=0.04)


def test_draws_give_the_prediction_and_the_band(mixed, mixed_fit):
    draws = mixed_fit.predict_draws(mixed[10:15])
    assert draws.sizes == {"tau": 3, "chain": 2, "draw": 200, "row": 5}
    assert list(draws.row) == [10, 11, 12, 13, 14]
    np.testing.assert_allclose(draws.mean(["chain", "draw"]).T, mixed_fit.predict(mixed[10:15]))
    expected = draws.quantile([0.1, 0.9], ["chain", "draw"]).transpose("quantile", "row", "tau")
    np.testing.assert_allclose(mixed_fit.credible_band(mixed[10:15], prob=0.8), expected)


def test_missing_covariate_gives_nan(mixed, mixed_fit):
    rows = mixed[:3].assign(x=[0.5, np.nan, 0.5], g=["a", "a", None])
    for table in (mixed_fit.predict(rows), *mixed_fit.credible_band(rows), mixed_fit.exceedance(47, rows)):
        assert table.iloc[:, 0].isna().tolist() == [False, True, True]
    assert mixed_fit.predict(rows.assign(x=np.nan)).isna().all(axis=None)


def test_extrapolation_is_linear_and_warns_once():
    data = curve_data()
    fit = quick("y ~ s(x) + s(z)", data)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        line = fit.predict(pd.DataFrame({"x": data.x.max() + np.array([-1e-6, 0, 1, 2]), "z": 0.5}))[0.5]
    assert len(caught) == 1
    assert "'x' has 2 rows outside" in str(caught[0].message)
    assert "'z'" not in str(caught[0].message)
    np.testing.assert_allclose(np.diff(line) / [1e-6, 1, 1], line[3] - line[2], rtol=1e-3)


def test_unseen_levels(mixed, mixed_fit):
    for column, level in (("g", "d"), ("year", 2030), ("region", 99)):
        with pytest.raises(ValueError, match=f"'{column}' has an unseen level in row 0 .*{level}"):
            mixed_fit.predict(mixed[:1].assign(**{column: level}))
    row = mixed[:1]
    effect = mixed_fit.effect("id").query("id == @row.id[0]")["mean"].to_numpy()
    np.testing.assert_allclose(mixed_fit.predict(row.assign(id=999)), mixed_fit.predict(row) - effect)


def test_close_levels_never_cross():
    data = curve_data(40)
    fit = quick("y ~ s(x)", data, [0.5, 0.501, 0.502], draws=20)
    assert (fit.predict_draws().mean(["chain", "draw"]).diff("tau") < 0).any()
    for table in (fit.predict(), *fit.credible_band()):
        assert (np.diff(table) >= 0).all()


def test_summary_and_effects_add_up_to_the_prediction(mixed):
    fit = quick("y ~ v + C(year) + s(x) + fct(g)", mixed, draws=20)
    mean = fit.summary().loc[0.5, "mean"]
    curve = fit.effect("x")
    expected = (
        mean["Intercept"] + 901 * mean["v"] + mean["C(year)[T.2018]"] + curve["mean"] + fit.effect("g")["mean"][1]
    )
    np.testing.assert_allclose(fit.predict(curve[["x"]].assign(v=901, year=2018, g="b"))[0.5], expected)
    linear = fit.effect("x", "linear")
    np.testing.assert_allclose(linear["mean"] + fit.effect("x", "nonlinear")["mean"], curve["mean"], atol=1e-12)
    np.testing.assert_allclose(np.diff(linear["mean"]) / np.diff(linear["x"]), mean["x (linear)"])


def test_effect_tables(mixed_fit):
    assert list(mixed_fit.effect("x:z").columns) == ["tau", "x", "z", "mean", "lower", "upper"]
    spatial, random, total = (mixed_fit.effect("region", part) for part in ("spatial", "random", "total"))
    assert (len(spatial), len(random), len(total)) == (75, 72, 75)
    both = pd.concat([spatial, random]).groupby(["tau", "region"])["mean"].sum()
    np.testing.assert_allclose(total["mean"], both)
    with pytest.raises(ValueError, match="did you mean 'region'"):
        mixed_fit.effect("regoin")
    with pytest.raises(ValueError, match="no part 'nonlinear'"):
        mixed_fit.effect("z", "nonlinear")
    with pytest.raises(ValueError, match="prob"):
        mixed_fit.effect("z", prob=95)


def test_exceedance_matches_the_true_probability(rng):
    data = pd.DataFrame({"x": rng.uniform(size=3000)})
    fit = quick("y ~ x", data.assign(y=2 * data.x + rng.normal(size=3000)), [0.1, 0.3, 0.5, 0.7, 0.9], draws=40)
    np.testing.assert_allclose(fit.exceedance(1.0)["probability"], stats.norm.sf(1 - 2 * data.x), atol=0.05)


def test_prediction_holds_no_rows_by_draws_array(monkeypatch):
    fit = quick("y ~ s(x)", curve_data())
    rows = pd.DataFrame({"x": np.linspace(0.1, 0.9, 100_000)})
    monkeypatch.setattr(prediction_rows, "CELLS", 50_000)
    tracemalloc.start()
    fit.predict(rows)
    fit.credible_band(rows)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 100_000 * 20 * 8  # Less than the dense design, which is a tenth of the draws.


@pytest.mark.parametrize("cores", [1, 3, None])
def test_bands_use_as_many_threads_as_the_fit_had_cores(mixed, mixed_fit, monkeypatch, cores):
    pool_sizes = []

    def recording_pool(threads):
        pool_sizes.append(threads)
        return ThreadPoolExecutor(threads)

    monkeypatch.setattr(prediction_rows, "ThreadPoolExecutor", recording_pool)
    Fit(replace(mixed_fit._posterior, cores=cores)).credible_band(mixed[:5])
    assert set(pool_sizes) == {cores or available_cores()}


@pytest.mark.parametrize("draws", [1, 2, 3, 4, 5, 41, 2000])
@pytest.mark.parametrize("prob", [1e-9, 0.5, 0.95, 1 - 1e-16])
def test_partial_sort_gives_numpys_quantiles(rng, draws, prob):
    values = rng.normal(size=(7, draws))
    # These rows mislead the sample that says where the tails begin.
    values[0, :: intervals.STRIDE] *= 1e-3
    values[1, :: intervals.STRIDE] *= 1e3
    values[2] = 1.0
    values[3] = values[3].round()
    expected = np.quantile(values, [(1 - prob) / 2, (1 + prob) / 2], axis=1)
    np.testing.assert_allclose(intervals.sifter(values, prob)(sparse.eye_array(7, format="csr")), expected, atol=1e-12)
    np.testing.assert_allclose(intervals.interval(values, prob), expected, atol=1e-12)


def test_band_on_many_rows_is_that_of_the_dense_design(mixed, mixed_fit, monkeypatch):
    posterior = mixed_fit._posterior
    design = np.hstack([term.dense_design(term.read(mixed)) for term in posterior.problem.design.terms])
    expected = [
        np.quantile(posterior.pooled(tau, "beta") @ design.T, [0.025, 0.975], axis=0) for tau in (0.1, 0.5, 0.9)
    ]
    monkeypatch.setattr(prediction_rows, "SIFT_FROM", 0)
    monkeypatch.setattr(prediction_rows, "CELLS", 20_000)
    np.testing.assert_allclose(mixed_fit.credible_band(), np.sort(np.stack(expected, axis=-1)), rtol=1e-12)


@pytest.mark.filterwarnings("ignore::pymc_staq.DataWarning")
def test_unseen_groups_get_the_spread_between_groups(rng):
    data = pd.DataFrame({"g": np.arange(1200) % 60, "x": rng.uniform(size=1200)})
    effects = stats.norm.ppf((np.arange(60) + 0.5) / 60, scale=2)
    fit = quick(
        "y ~ x + re(g)", data.assign(y=effects[data.g] + rng.normal(size=1200)), [0.1, 0.9], draws=600, sweeps=2
    )
    rows = pd.DataFrame({"g": [100, 100, 101, 3], "x": 0.5})
    draws = fit.predict_draws(rows).sel(tau=0.9, chain=0).to_numpy().T
    np.testing.assert_array_equal(draws[0], draws[1])
    np.testing.assert_array_equal(fit.predict_draws(rows[2:3]).sel(tau=0.9, chain=0, row=2), draws[2])
    assert abs(np.corrcoef(draws[1], draws[2])[0, 1]) < 0.15
    assert draws[3].std() < 0.6
    lower, upper = fit.credible_band(rows)
    np.testing.assert_allclose([lower[0.9][0], upper[0.9][0]], stats.norm.interval(0.95, 1.28, 2), atol=0.7)
    width = fit.exceedance(effects[[30, 30, 30, 3]], rows, prob=0.9).eval("upper - lower")
    assert width[0] == 1
    assert width[3] < 0.7
    np.testing.assert_allclose(
        fit.prediction_interval(rows, 0.8)[1][0], stats.norm.ppf(0.9, scale=np.sqrt(5)), atol=0.3
    )


@pytest.mark.filterwarnings("ignore::pymc_staq.DataWarning")
def test_small_groups_keep_their_spread_at_an_outer_level(rng):
    data = pd.DataFrame({"g": np.arange(800) % 200})
    data["y"] = stats.norm.ppf((data.g + 0.5) / 200) + rng.normal(size=800)
    fit = quick("y ~ re(g)", data, 0.95, draws=400, sweeps=2)
    assert fit.predict_draws(pd.DataFrame({"g": [-1]})).std() == pytest.approx(1, abs=0.15)
