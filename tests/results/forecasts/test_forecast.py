"""`Fit.forecast`, against the laws that the rows were simulated from."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import stats

import pymc_staq as staq
from pymc_staq.cli import main
from pymc_staq.results.forecasts.forecast import noise_process
from pymc_staq.results.forecasts.readings import Readings
from pymc_staq.results.forecasts.spells import recent_mean
from tests.helpers import quick
from tests.noise.test_copula import series

pytestmark = pytest.mark.filterwarnings("ignore::pymc_staq.ModelWarning")

RHO = 0.8


def simulated(n, seed):
    rng = np.random.default_rng(seed)
    x = rng.uniform(size=n)
    noise = series(rng, n, RHO)
    return pd.DataFrame(
        {"t": pd.date_range("2020-01-01", periods=n, freq="h"), "x": x, "noise": noise, "y": 3 * x + noise}
    )


HOURS = simulated(5000, seed=0)
HOURS["x"] = HOURS.x.clip(0.01, 0.99)
PAST, FUTURE = HOURS[:3000], HOURS[3000:]


@pytest.fixture(scope="module")
def fit():
    return quick("y ~ x", PAST, [0.1, 0.5, 0.9], time="t")


@pytest.fixture(scope="module")
def panel():
    rng = np.random.default_rng(1)
    site, t = np.divmod(np.arange(4 * 700), 700)
    y = np.sqrt(0.8) * series(rng, 700, 0.5)[t] + np.sqrt(0.2) * series(rng, len(t), 0.7)
    data = pd.DataFrame({"site": np.array(list("abc$"))[site], "t": t, "x": t % 2, "y": y})
    return quick("y ~ x", data[data.t < 500], time="t", cluster="site"), data[data.t >= 500]


def take_out(fit, mechanism):
    posterior = fit._posterior
    posterior.cache["noise process"] = replace(noise_process(posterior), **{mechanism: None})


def spread(law):
    lower, upper = law.interval(2 * stats.norm.cdf(1) - 1)
    return (upper - lower).to_numpy() / 2


def test_scores_are_the_exact_normal_conditional(fit):
    history = FUTURE.iloc[[3, 4, 9]]
    rows = FUTURE.iloc[[12, 0, 6, 40]]
    known = pd.concat([PAST[-1500:], history])
    process = noise_process(fit._posterior).process
    seconds = (pd.concat([known, rows]).t - PAST.t[0]).dt.total_seconds().to_numpy()
    correlation = process.correlation(np.abs(seconds[:, None] - seconds))
    np.fill_diagonal(correlation, 1)
    weights = np.linalg.solve(correlation[:-4, :-4], correlation[:-4, -4:]).T
    mean = weights @ fit.distribution(known).zscore(known.y)
    sd = np.sqrt(1 - np.diag(weights @ correlation[:-4, -4:]))

    forecast = fit.forecast(rows, history)
    plain = fit.distribution(rows)
    np.testing.assert_allclose(plain.zscore(forecast.ppf(0.5)), mean, atol=2e-3)
    np.testing.assert_allclose(plain.zscore(forecast.ppf(stats.norm.cdf(1))) - mean, sd, rtol=0.03)


@pytest.mark.parametrize("steps", [1, 3])
def test_a_back_test_is_the_autoregression(fit, steps):
    forecast = fit.forecast(FUTURE, horizon=f"{steps}h")
    true_mean = (HOURS.y - HOURS.noise + RHO**steps * HOURS.noise.shift(steps))[3000:]
    assert (forecast.mean() - true_mean).std() < 0.1
    assert spread(forecast).mean() == pytest.approx(np.sqrt(1 - RHO ** (2 * steps)), rel=0.06)
    assert FUTURE.y.between(*forecast.interval()).mean() == pytest.approx(0.9, abs=0.025)


def test_far_ahead_it_is_the_plain_distribution(fit):
    rows = FUTURE[:5].assign(t=FUTURE.t[:5] + pd.Timedelta(days=30_000))
    np.testing.assert_allclose(fit.forecast(rows).cdf(2.0), fit.distribution(rows).cdf(2.0), atol=1e-9)


def test_a_later_reading_changes_no_earlier_forecast(fit):
    rows = FUTURE[:50]
    changed = rows.assign(y=rows.y.mask(rows.index == 3020, 9.0))
    before, after = (fit.forecast(table, horizon="3h").ppf(0.3) for table in (rows, changed))
    pd.testing.assert_series_equal(before.loc[:3022], after.loc[:3022], check_exact=True)
    assert after[3023] > before[3023] + 0.5
    pd.testing.assert_series_equal(fit.forecast(rows).ppf(0.3), fit.forecast(changed.drop(columns="y")).ppf(0.3))
    # Nor does a fitted row or one of the history, if it is too late.
    with_history = fit.forecast(rows[:10], history=changed[10:], horizon="3h").ppf(0.3)
    np.testing.assert_allclose(with_history, before[:10], atol=1e-12)


def test_a_tiny_horizon_still_hides_a_rows_own_reading(fit):
    tiny, usual = (fit.forecast(FUTURE[:9], horizon=horizon).ppf(0.3) for horizon in ("1ns", "1h"))
    np.testing.assert_allclose(tiny, usual, atol=1e-4)


def test_a_code_for_a_missing_reading_is_pointed_out(fit):
    with pytest.warns(UserWarning, match=r"history has readings .* such as -999999 \(1 of 2\)"):
        fit.forecast(FUTURE[2:3], history=FUTURE[:2].assign(y=[1, -999_999]))


def test_the_later_sources_reading_alone_counts(fit):
    first = FUTURE[:1]
    same = fit.forecast(first, history=PAST[-20:]).mean()
    np.testing.assert_allclose(same, fit.forecast(first).mean(), atol=1e-9)
    revised = PAST[-1:].assign(y=PAST.y.iloc[-1] + 1)
    moved = fit.forecast(first, history=revised).mean()
    assert (moved - same).item() == pytest.approx(RHO, abs=0.2)
    overruled = fit.forecast(pd.concat([PAST[-1:], first]), history=revised, horizon="1h").mean()
    assert overruled.iloc[1] == pytest.approx(same.item(), abs=1e-6)


def test_a_gap_is_filled_from_both_sides_in_any_order(fit):
    is_gap = FUTURE.index % 10 == 5
    rows = FUTURE[is_gap].sample(frac=1, random_state=0)
    forecast = fit.forecast(rows, history=FUTURE[~is_gap][::-1])
    assert spread(forecast).mean() == pytest.approx(np.sqrt((1 - RHO**2) / (1 + RHO**2)), rel=0.08)
    assert forecast.zscore(rows.y).std() == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("method", ["distribution", "forecast"])
def test_paths_have_the_correlation_and_the_margins(fit, method):
    rows = FUTURE[:40][::-1]
    law = getattr(fit, method)(rows)
    paths = law.rvs(4000, random_state=0)
    assert np.corrcoef(paths[:, 0], paths[:, 2])[0, 1] == pytest.approx(RHO**2, abs=0.06)
    np.testing.assert_allclose((paths <= law.ppf(0.8).to_numpy()).mean(axis=0), 0.8, atol=0.03)
    count = law.count_above(law.ppf(0.5)).iloc[0]
    assert count.upper - count.lower > 18  # Independent rows would give about 10.


def test_rows_without_times_are_drawn_as_independent_aloud(fit):
    with pytest.warns(UserWarning, match="drawn as independent"):
        paths = fit.distribution(FUTURE[["x"]][:2]).rvs(2000, random_state=0)
    assert abs(np.corrcoef(paths.T)[0, 1]) < 0.1


def test_other_stations_readings_count(panel):
    fit, new = panel
    is_hidden = new.site == "a"
    forecast = fit.forecast(new[is_hidden], history=new[~is_hidden])
    assert spread(forecast).mean() < 0.6
    assert forecast.zscore(new.y[is_hidden]).std() == pytest.approx(1, abs=0.2)
    unseen = fit.forecast(new[is_hidden].assign(site="z"), history=new[~is_hidden])
    np.testing.assert_allclose(unseen.mean()[20:], forecast.mean()[20:], atol=0.15)


@pytest.mark.filterwarnings("ignore::pymc_staq.DataWarning")
@pytest.mark.parametrize("formula", ["y ~ x", "y ~ x + re(g)"])
def test_a_new_clusters_readings_tell_its_level(rng, formula):
    g = np.arange(900) // 6
    data = pd.DataFrame({"g": g, "x": g % 2, "y": rng.normal(size=150)[g] + rng.normal(size=900)})
    fit = quick(formula, data, cluster="g")
    history = pd.DataFrame({"g": -1, "x": 0, "y": [1.0, 2.0, 1.5]})
    law = fit.forecast(pd.DataFrame({"g": [-1, -2], "x": 0}), history)
    np.testing.assert_allclose(law.mean(), [1.5 * 3 / 4, 0], atol=0.3)
    np.testing.assert_allclose(spread(law), np.sqrt([1.25, 2]), rtol=0.15)
    with pytest.raises(ValueError, match="horizon needs a fit with time="):
        fit.forecast(data, horizon=1)


def test_a_response_that_follows_its_covariate_slowly(rng):
    x = series(rng, 3000, 0.7).clip(-2, 2)
    y = pd.Series(2 * x).ewm(alpha=0.3).mean() + 0.3 * series(rng, 3000, 0.8)
    data = pd.DataFrame({"t": np.arange(3000), "x": x, "y": y})
    fit = quick("y ~ x", data[:2000], time="t")
    new = data[2000:]
    forecast = fit.forecast(new, horizon=1)
    assert new.y.between(*forecast.interval()).mean() == pytest.approx(0.9, abs=0.05)
    take_out(fit, "slow_response")
    assert forecast.crps(new.y).mean() < 0.85 * fit.forecast(new, horizon=1).crps(new.y).mean()


def test_a_forecast_widens_in_a_wild_spell(rng, fit):
    size = np.exp(0.6 * series(rng, 5000, 0.98))
    data = HOURS.assign(y=size * series(rng, 5000, 0.5))
    in_spells = quick("y ~ x", data[:2000], time="t")
    new = data[2000:]
    forecast = in_spells.forecast(new, horizon="1h")
    is_wild = size[2000:] > np.quantile(size, 0.8)
    is_inside = new.y.between(*forecast.interval())
    assert is_inside.mean() == pytest.approx(0.9, abs=0.03)

    changed = in_spells.forecast(new.assign(y=new.y.mask(new.index == 3000, 4.0)), horizon="1h")
    pd.testing.assert_series_equal(changed.ppf(0.9).loc[:3000], forecast.ppf(0.9).loc[:3000], check_exact=True)
    far = new[:1].assign(t=pd.Timestamp("2100"))
    np.testing.assert_allclose(in_spells.forecast(far).cdf(1.0), in_spells.distribution(far).cdf(1.0), atol=1e-9)

    take_out(in_spells, "spells")
    was_inside = new.y.between(*in_spells.forecast(new, horizon="1h").interval())
    assert is_inside[is_wild].mean() > was_inside[is_wild].mean() + 0.08
    assert not noise_process(fit._posterior).spells.coefficients.any()


@pytest.mark.filterwarnings("ignore::pymc_staq.DataWarning")
@pytest.mark.parametrize("fold", [6, 200])
def test_a_range_follows_a_spell_that_is_wilder_than_any_that_was_fitted(fit, fold):
    is_wild = (FUTURE.index >= 3500) & (FUTURE.index < 3750)
    rows = FUTURE.assign(y=FUTURE.y + (fold - 1) * is_wild * FUTURE.noise)
    lower, upper = fit.forecast(rows, horizon="1h").interval()
    assert rows.y.between(lower, upper).loc[3530:3749].mean() > 0.82
    true_width = 2 * stats.norm.ppf(0.95) * np.sqrt(1 - RHO**2)
    assert (upper - lower).loc[3600:3749].median() == pytest.approx(fold * true_width, rel=0.2)
    assert (upper - lower).loc[4200:].median() == pytest.approx(true_width, rel=0.1)


@pytest.mark.filterwarnings("ignore::pymc_staq.DataWarning")
def test_one_spike_makes_no_spell(fit):
    rows = FUTURE[:40]
    calm, spiked = (
        fit.forecast(table, horizon="1h") for table in (rows, rows.assign(y=rows.y.mask(rows.index == 3010, 1e6)))
    )
    assert (spread(spiked)[20:] < 1.5 * spread(calm)[20:]).all()


def test_recent_means_are_those_of_a_direct_sum(rng):
    def rows(count):
        unused = dict.fromkeys(["y", "score", "spread", "group_share", "effects"])
        return Readings(time=rng.integers(0, 60, count) / 2, cluster=rng.integers(0, 3, count), **unused)

    readings, targets, values = rows(50), rows(20), rng.normal(size=50)
    lags = targets.time[:, None] - readings.time
    weights = np.exp(-lags / 3) * (lags >= 1.5) * (targets.cluster[:, None] == readings.cluster)
    mean = recent_mean(readings, values, targets, memory=6, step=0.5, horizon=1.5)
    np.testing.assert_allclose(mean, weights @ values / np.maximum(weights.sum(axis=1), 1 / np.expm1(1 / 6)), atol=1e-5)


@pytest.mark.parametrize("response", ["log(size)", "I(-log(size))", "visits"])
def test_transformed_responses_and_counts_with_weights(response):
    data = HOURS.assign(
        size=np.exp(HOURS.y), visits=stats.poisson.ppf(stats.norm.cdf(HOURS.noise), 4), u=HOURS.index % 2 + 1
    )
    fit = quick(f"{response} ~ x", data[:1500], [0.2, 0.5, 0.8], time="t", weights="u")
    new = data[1500:]
    y = new["visits" if response == "visits" else "size"]
    forecast = fit.forecast(new, horizon="1h")
    assert forecast.crps(y).mean() < 0.72 * fit.distribution(new).crps(y).mean()
    assert forecast.zscore(y).std() == pytest.approx(1, abs=0.12)
    assert not noise_process(fit._posterior).spells.coefficients.any()


def test_missing_covariates_and_readings(fit):
    rows = FUTURE[:6].assign(x=[0.5, np.nan, 0.5, 0.5, 0.5, 0.5], y=[1, 1, np.nan, 1, 1, 1])
    assert fit.forecast(rows, horizon="1h").mean().isna().tolist() == [False, True, False, False, False, False]
    with pytest.warns(UserWarning, match="1 of the 5 readings in history lack a covariate"):
        fit.forecast(FUTURE[6:7], history=rows)
    assert fit.forecast(rows[:0], history=rows[:0]).mean().empty


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"data": FUTURE.drop(columns="t")}, "data must say when and where.*'t'"),
        ({"data": FUTURE.assign(t=FUTURE.t.mask(FUTURE.index == 3002))}, "'t' of data has no value in row 3002"),
        ({"data": FUTURE.assign(t=1)}, "holds numbers, but the fitted rows have times"),
        ({"data": FUTURE.assign(t=FUTURE.t.dt.tz_localize("UTC"))}, "times with a zone"),
        ({"data": FUTURE.drop(columns="y"), "horizon": "1h"}, "data must hold the response"),
        ({"history": FUTURE.drop(columns="t")}, "history must say when"),
        ({"history": FUTURE.drop(columns="y")}, "history must hold the response"),
        ({"history": FUTURE.drop(columns="x")}, "history: column 'x'"),
        ({"history": [1.0]}, "history: "),
        ({"horizon": 24}, "horizon must be a duration"),
        ({"horizon": "24"}, "horizon must be a duration"),
        ({"horizon": "soon"}, "horizon must be a duration"),
        ({"horizon": "0h"}, "horizon must be positive"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input(fit, arguments, message):
    with pytest.raises(ValueError, match=message):
        fit.forecast(**({"data": FUTURE} | arguments))


def test_what_cannot_be_forecast_is_refused(fit, panel):
    with pytest.raises(ValueError, match="no joint law"):
        fit.forecast(FUTURE[:3], horizon="1h").count_above(1.0)
    with pytest.raises(ValueError, match="horizon must be a number on the scale of 't'"):
        panel[0].forecast(panel[1], horizon="1h")
    with pytest.raises(ValueError, match="needs a fit with time= or cluster="):
        quick("y ~ x", PAST[:40], draws=10).forecast(FUTURE)


def test_the_fan_chart_shows_the_quantiles_and_the_readings(fit, panel):
    forecast = fit.forecast(FUTURE[:24])
    (ax,) = forecast.plot(threshold=4).axes
    lines = {line.get_label(): line.get_ydata() for line in ax.lines}
    np.testing.assert_allclose(lines["median"], forecast.ppf(0.5))
    np.testing.assert_allclose(lines["reading"], PAST.y[-30:])
    np.testing.assert_allclose(lines["reading, not used"], FUTURE.y[:24])
    assert list(lines["threshold"]) == [4, 4]

    figure = panel[0].forecast(panel[1], horizon=1).plot()
    figure.canvas.draw()
    assert [ax.get_title() for ax in figure.axes] == [f"site = {site}" for site in "$abc"]
    assert fit.distribution(FUTURE[["x"]][:5]).plot().axes[0].get_xlabel().startswith("row")
    pyplot.close("all")


def test_the_command_and_a_saved_fit_give_the_same_forecast(fit, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    fit.save("fit.nc")
    FUTURE[:20].to_csv("history.csv", index=False)
    rows = FUTURE[20:60].assign(day=["=a"] * 20 + ["b"] * 20)
    rows.to_csv("rows.csv", index=False)
    command = ["forecast", "fit.nc", "rows.csv", "--history", "history.csv", "--threshold", "2", "--out", "out.csv"]
    expected = fit.forecast(rows, FUTURE[:20])
    pd.testing.assert_series_equal(staq.load("fit.nc").forecast(rows, FUTURE[:20]).sf(2), expected.sf(2))

    assert main([*command, "--plot", "fan.png"]) == 0
    np.testing.assert_allclose(pd.read_csv("out.csv")[["q0.9", "probability"]].T, [expected.ppf(0.9), expected.sf(2)])
    assert (tmp_path / "fan.png").stat().st_size > 10_000
    assert main([*command, "--by", "day", "--allowed", "5"]) == 0
    counts = pd.read_csv("out.csv", index_col="day")
    assert counts.index.tolist() == ["'=a", "b"]
    np.testing.assert_allclose(counts, expected.count_above(2, by="day", allowed=5))
    assert main([*command, "--horizon", "2h"]) == 0
    np.testing.assert_allclose(pd.read_csv("out.csv").crps, fit.forecast(rows, FUTURE[:20], "2h").crps(rows.y))
    assert main([*command, "--horizon", "2"]) == 2
    assert "--horizon must be a duration" in capsys.readouterr().err
    assert main([*command, "--plot", "rows.csv"]) == 2
