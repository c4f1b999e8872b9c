"""`time=`, `cluster=` and `sampling_weights=`, as a user meets them."""

import warnings

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import signal, stats

import pymc_staq as staq
from tests.helpers import EVERY_TERM, GRID, curve_data, mixed_data, quick

pytestmark = pytest.mark.filterwarnings("ignore::pymc_staq.ModelWarning")


def series(n, autocorrelation, seed=0):
    """Simulate an AR(1) response of variance 1, and a slow and a fast covariate that do nothing."""
    rng = np.random.default_rng(seed)
    noise = signal.lfilter([1], [1, -autocorrelation], rng.normal(size=n))
    t = np.arange(n)
    y = noise * np.sqrt(1 - autocorrelation**2)
    return pd.DataFrame({"y": y, "slow": np.sin(t / 40), "fast": rng.normal(size=n), "t": t})


DAYS = series(600, 0.7)


def sd(fit):
    return fit.summary()["sd"].droplevel("tau")


def messages(*arguments, **options):
    """Return the text of a short fit's warnings, but for the one on convergence."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        quick(*arguments, **options)
    return [str(warning.message) for warning in caught if "converged" not in str(warning.message)]


def test_only_persistent_directions_widen_and_by_the_closed_form():
    data = series(6000, 0.7)
    fit = quick("y ~ slow + fast", data.sample(frac=1, random_state=0), time="t", draws=1500)
    # The signs of a Gaussian pair have the correlation 2 arcsin(ρ) / π.
    inflation = 1 + 4 / np.pi * np.arcsin(0.7 ** np.arange(1, 99)).sum()
    independent = 0.5 / stats.norm.pdf(0) / np.sqrt(6000) / np.array([1, data.slow.std(), 1])
    np.testing.assert_allclose(sd(fit), independent * np.sqrt([inflation, inflation, 1]), rtol=0.15)
    row = fit.dependence().loc[0.5]
    assert row.effective_rows == pytest.approx(6000 / inflation, rel=0.15)
    assert row.lag_one == pytest.approx(2 / np.pi * np.arcsin(0.7), abs=0.03)


def test_clusters_of_copies_count_once():
    sites = [f"s{i}" for i in range(150)]
    ratios = []
    for seed in range(10):  # Each fit estimates a density, so one ratio is off by a tenth or so.
        once = curve_data(150, seed).assign(site=sites)
        once["y"] -= np.cos(2 * np.pi * once.x)
        copies = quick("y ~ x", pd.concat([once] * 6), cluster="site", draws=1000)
        ratios.append(sd(copies) / sd(quick("y ~ x", once, draws=1000)))
        counts = copies.dependence().loc[0.5, ["clusters", "effective_rows"]]
        assert counts.tolist() == pytest.approx([150, 150], rel=0.02)
    np.testing.assert_allclose(np.mean(ratios, axis=0), 1, atol=0.1)


HOURS = pd.date_range("2021-10-20", periods=600, freq="h", tz="Europe/Madrid")
CLOCKS = {
    "zoned, over a clock change": HOURS,
    "naive": HOURS.tz_convert(None),
    "text": HOURS.map(pd.Timestamp.isoformat),
    "periods": pd.period_range("1990-01", periods=600, freq="D"),
    "nanoseconds": 1_600_000_000_000_000_000 + np.arange(600),
    "years": 1990 + np.arange(600) / 365.25,
    "durations": pd.to_timedelta(np.arange(600), unit="m"),
}


@pytest.mark.parametrize("kind", CLOCKS)
def test_any_clock_gives_the_same_fit(kind):
    fit = quick("y ~ slow", DAYS.assign(t=CLOCKS[kind]), time="t", draws=10)
    expected = quick("y ~ slow", DAYS, time="t", draws=10)
    pd.testing.assert_frame_equal(fit.dependence().drop(columns="step"), expected.dependence().drop(columns="step"))
    pd.testing.assert_frame_equal(fit.predict(), expected.predict())
    pyplot.close(fit.plot_residuals())


def test_rows_without_a_time_are_dropped_aloud_and_new_rows_need_none():
    with pytest.warns(UserWarning, match=r"dropped 2 of 600 rows.*t: 2"):
        fit = quick("y ~ slow", DAYS.assign(t=HOURS.where(DAYS.t > 1)), time="t", draws=10)
    assert fit.predict(DAYS[["slow"]]).notna().all(axis=None)
    assert fit.dependence()["step"].item() == pd.Timedelta("1h")


@pytest.mark.parametrize("options", [{"time": "day"}, {"cluster": "id"}, {"time": "day", "cluster": "site"}], ids=str)
def test_every_term_with_weights_and_saving(tmp_path, options):
    site = np.arange(300) % 4
    site[-1] = 9  # A cluster of one row.
    data = mixed_data(300).assign(site=site, u=np.arange(300) % 3)
    data["y"] += np.sin(data.day) + 0.5 * np.sin(data.id * 3) * (data.x - 0.5)
    fit = quick(EVERY_TERM, data, 0.8, neighbours={"region": GRID}, weights="u", draws=30, **options)
    fit.save(tmp_path / "fit.nc")
    loaded = staq.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.dependence(), fit.dependence())
    assert repr(loaded) == repr(fit)
    assert "Rows may be dependent" in repr(fit)
    has_scale = loaded.noise_scale().nunique() > 1
    assert len(loaded.plot_residuals().axes) == (3 if has_scale else 2)
    pyplot.close("all")


@pytest.mark.filterwarnings("ignore::pymc_staq.ModelWarning")
def test_likelihood_uses_the_sandwich_correction_and_predictions_do_not():
    fit = quick("y ~ slow", DAYS, 0.7, time="t", draws=300)
    posterior = fit.idata[0.7]["posterior"]
    loadings = fit._posterior.pilots[0.7].loadings
    x = np.column_stack([np.ones(600), (DAYS.slow - DAYS.slow.mean()) / DAYS.slow.std(ddof=0)])
    beta, z, delta2 = (posterior[name].to_numpy()[0] for name in ("beta", "shadow", "delta2"))
    np.testing.assert_allclose(fit.predict_draws()[0, 0], beta @ x.T, atol=1e-9)
    fit.compute_log_likelihood()
    residual = DAYS.y.to_numpy() - (beta + z @ loadings.T) @ x.T
    expected = np.log(0.21 * delta2[:, None]) - delta2[:, None] * residual * (0.7 - (residual < 0))
    np.testing.assert_allclose(fit.idata[0.7]["log_likelihood"]["y"][0], expected, atol=1e-9)
    fit.sample_posterior_predictive(1)
    assert np.isfinite(fit.loo(0.7).se)
    assert "shadow" in fit.models[0.7].named_vars
    assert "shadow" in staq.build_model("y ~ slow", DAYS, 0.7, time="t").named_vars


def test_fit_without_time_warns_once():
    (message,) = messages("y ~ s(slow)", DAYS, [0.5, 0.9])
    assert "time=" in message
    assert not messages("y ~ s(slow)", series(600, 0), [0.5, 0.9])
    assert not messages("y ~ s(slow)", DAYS, 0.5, time="t")
    # A trend in the model does not hide it.
    assert "time=" in messages("y ~ s(t)", DAYS)[0]


@pytest.mark.parametrize(("formula", "by"), [("y ~ s(x)", "x"), ("y ~ x", "x"), ("y ~ s(x)", "y")])
def test_sorted_rows_do_not_set_the_warning_off(formula, by):
    said = messages(formula, curve_data(2000).sort_values(by), [0.5, 0.9], draws=50)
    assert [message[:14] for message in said] == (["the fit is off"] if formula == "y ~ x" else [])


def test_few_independent_rows_or_clusters_warn():
    assert "too few independent rows" in messages("y ~ fast", series(600, 0.95), time="t")[0]
    assert "6 clusters are too few" in messages("y ~ fast", DAYS.assign(g=DAYS.t // 100), cluster="g")[0]


def test_large_random_term_keeps_its_fast_path_and_says_what_it_lacks():
    data = series(3200, 0.7).assign(g=np.arange(3200) // 10)
    data = data.assign(t=data.t % 10 + data.g % 2 * 10, y=data.y + np.sin(data.g) / 10)
    options = {"time": "t", "cluster": "g", "draws": 10, "prior": staq.NBPSS(b0=1e6, c=1e-4)}
    assert "'g' has more than 300 levels" in messages("y ~ slow + re(g)", data, **options)[0]


def test_scale_of_sampling_weights_does_not_matter(rng):
    data = curve_data().assign(u=rng.lognormal(size=300))
    fit = quick("y ~ s(x)", data, sampling_weights="u")
    scaled = quick("y ~ s(x)", data.assign(u=1000 * data.u), sampling_weights="u")
    np.testing.assert_array_equal(fit.predict_draws(), scaled.predict_draws())
    assert fit.dependence()["rows"].item() == pytest.approx(data.u.sum() ** 2 / (data.u**2).sum())
    assert "sampling_weights=" in messages("y ~ x", data.assign(u=1000 * data.u), weights="u", draws=10)[0]


def test_groups_take_the_same_arguments():
    data = pd.concat([DAYS.assign(g="a"), series(600, 0.7, 1).assign(g="b")]).assign(u=1.5)
    options = {"time": "t", "sampling_weights": "u", "relative_to": 0.5, "draws": 10, "chains": 1, "random_seed": 1}
    fits = staq.fit_groups("y ~ s(slow)", data, "g", 0.8, progressbar=False, tune=40, **options)
    assert fits["b"].predict().equals(quick("y ~ s(slow)", data[data.g == "b"], 0.8, **options).predict())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time": "dya"}, "'dya' is not in the data"),
        ({"time": DAYS.t}, "time must be the name of a column"),
        ({"time": "word"}, "'word' has text in row 0"),
        ({"time": "one"}, "'one' has one value"),
        ({"cluster": "one"}, "'one' has one value"),
        ({"time": "t", "cluster": "t"}, "both name 't'"),
        ({"weights": "one", "sampling_weights": "one"}, "not both"),
        ({"sampling_weights": "y"}, "'y' is negative"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        quick("y ~ slow", DAYS.assign(word="noon", one=1), **options)
