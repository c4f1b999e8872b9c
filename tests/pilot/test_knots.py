"""Adaptive knots, and chains that start apart, against the curves that the rows were simulated from."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_staq as staq
from pymc_staq.support.windows import highest_windows
from tests.helpers import assert_same_posterior, curve_data, quick
from tests.noise.test_copula import series

ADDED = "Knots were added"


def rows_with(curve, n=800, seed=0):
    data = curve_data(n, seed, noise=0).assign(g=np.arange(n) % 2)
    data["truth"] = curve(data)
    return data.assign(y=data.truth + np.random.default_rng(seed + 1).normal(size=n))


def step(data):
    return 10.0 * (data.x > 0.43)


def error(fit, data):
    return np.sqrt(np.mean((fit.predict(data)[0.5] - data.truth) ** 2))


def test_the_highest_window_is_that_of_a_direct_search(rng):
    x = np.sort(rng.integers(0, 40, 90)).astype(float)
    values, weights = rng.normal(size=90), rng.integers(1, 3, 90).astype(float)
    best = highest_windows(x, values, weights, weights, largest_share=0.25)[0]
    direct = []
    for start in np.unique(x):
        ends = [end for end in np.unique(x) if weights[(start <= x) & (x <= end)].sum() >= 4]
        inside = (start <= x) & (x <= min(ends, default=-1))
        direct.append(values[inside].sum() / np.sqrt(weights[inside].sum()) if ends else -np.inf)
    assert best.z == pytest.approx(max(direct))


@pytest.mark.parametrize(
    ("term", "curve"),
    [
        ("s(x{})", step),
        ("s(x{})", lambda data: -8 * np.exp(-(((data.x - 0.6) / 0.015) ** 2))),
        ("s(x, period=1{})", lambda data: 8.0 * (np.abs(data.x - 0.5) > 0.485)),
        ("s(x, shape='increasing'{})", step),
        ("s(x, by=C(g){})", lambda data: step(data) * data.g),
        ("s(x, by=z{})", lambda data: 2 * step(data) * data.z),
        ("s(day{})", step),
    ],
    ids=["step", "peak", "cycle", "monotone", "by a factor", "by a number", "dates"],
)
def test_a_sharp_feature_is_followed(term, curve):
    data = rows_with(curve)
    data["day"] = pd.Timestamp("2020") + pd.to_timedelta(1000 * data.x, unit="D")
    adaptive, fixed = (quick(f"y ~ {term.format(option)}", data) for option in ("", ", k=20"))
    assert ADDED in repr(adaptive) and ADDED not in repr(fixed)
    assert error(adaptive, data) < 0.75 * error(fixed, data)
    lower, upper = adaptive.credible_band()
    assert data.truth.between(lower[0.5], upper[0.5]).mean() > 0.8  # The scorecard calls less than this wrong.


def test_smooth_data_get_none_also_under_uneven_or_dependent_noise(rng):
    data = curve_data(1000, noise=0).assign(t=np.arange(1000))
    uneven = data.assign(y=data.y + np.exp(4 * data.z) * rng.exponential(size=1000) - np.exp(4 * data.z) * np.log(2))
    assert ADDED not in repr(quick("y ~ s(x) + s(z)", uneven, draws=20))
    dependent = data.assign(y=data.y + series(rng, 1000, 0.9))
    assert ADDED not in repr(quick("y ~ s(x) + s(t)", dependent, time="t", draws=20))
    assert ADDED in repr(quick("y ~ s(x) + s(t)", dependent, draws=20))


def test_a_correlated_covariate_gets_none():
    data = rows_with(step)
    data["near"] = data.x + 0.02 * np.random.default_rng(5).normal(size=len(data))
    assert f"{ADDED} where 'x' showed" in repr(quick("y ~ s(x) + s(near)", data, draws=20))


def test_which_calls_are_adaptive():
    data = rows_with(step, n=300)
    for option, is_adaptive in {"k=8, knots='adaptive'": True, "knots='blend'": False}.items():
        assert (ADDED in repr(quick(f"y ~ s(x, {option})", data, draws=10))) == is_adaptive
    assert ADDED not in repr(quick("y ~ s(x)", data, preset="paper", draws=10))
    assert ADDED in repr(quick("y ~ s(x, knots='adaptive')", data, preset="paper", draws=10))
    for formula in ("y ~ te(x, z, knots='adaptive')", "y ~ te(x, z, knots=['adaptive', 'even'])"):
        with pytest.raises(ValueError, match="only the knots of s"):
            quick(formula, data)
    with pytest.raises(ValueError, match=r"in noise_scale.*needs the pilot"):
        quick("y ~ x", data, noise_scale="s(x, knots='adaptive')")
    with pm.Model(), pytest.raises(ValueError, match="needs the pilot"):
        staq.predictor("y ~ s(x, knots='adaptive')", data)


def test_added_knots_go_with_weights_gaps_groups_models_and_saving(tmp_path):
    data = rows_with(step, n=400).assign(u=np.tile([1, 2], 200))
    gappy = data.assign(x=data.x.mask(data.index % 10 == 0))
    fit = quick("y ~ s(x)", gappy, [0.5, 0.9], weights="u", missing="indicator")
    assert ADDED in repr(fit) and error(fit, gappy.dropna()) < 0.5
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(staq.load(tmp_path / "fit.nc").predict(data), fit.predict(data))
    model = staq.build_model("y ~ s(x)", gappy, 0.9, weights="u", missing="indicator")
    assert model["beta"].type.shape == fit.idata[0.9]["posterior"]["beta"].shape[-1:]
    by_group = staq.fit_groups("y ~ s(x)", data, "g", draws=20, chains=1, progressbar=False)
    assert all(ADDED in repr(each) for each in by_group.values())


def test_the_seven_steps_agree_on_added_knots():
    data = rows_with(step, n=150)
    collapsed, gibbs = (
        quick("y ~ s(x, k=6, knots='adaptive')", data, sampler=name, draws=2500, tune=300)
        for name in ("collapsed", "gibbs")
    )
    assert ADDED in repr(gibbs)
    assert_same_posterior(gibbs.idata[0.5], collapsed.idata[0.5], names=("beta", "delta2"))


@pytest.mark.parametrize("term", ["s(month, period=12)", "s(month, period=12, k=12)"])
@pytest.mark.parametrize("height", [12, -30, 100])
def test_one_high_month_is_found_by_every_chain(term, height):
    month = np.arange(240) % 12
    data = pd.DataFrame({"month": month, "y": height * (month == 11) + np.random.default_rng(0).normal(size=240)})
    draws = quick(f"y ~ {term}", data, [0.5, 0.9], chains=4, draws=100).predict_draws(data[11:12])
    np.testing.assert_allclose(draws.mean("draw")[..., 0].T, [[height, height + 1.28]] * 4, atol=1.2)


def test_a_few_wild_responses_move_nothing():
    data = curve_data(600)
    wild = data.assign(y=data.y.mask(data.index % 200 == 7, 1e5))
    clean, fit = (quick("y ~ s(x) + s(z)", table, [0.5, 0.9], chains=2) for table in (data, wild))
    assert ADDED not in repr(fit)
    assert (fit.predict() - clean.predict()).abs().mean().max() < 0.05
