"""The noise scale: its estimate, its use by the samplers, and how it goes with the other options."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_staq as staq
from pymc_staq.results.checks.likelihood import log_likelihood
from pymc_staq.sklearn import QuantileRegressor
from tests.helpers import GRID, assert_same_posterior, curve_data, mixed_data, quick

FORMULA = "y ~ s(x, k=8) + s(z, k=8)"


def true_scale(data):
    return 0.05 * 20**data.z


def fan_data(n=800, seed=0):
    """Simulate a median that follows x, and noise that grows twentyfold along z."""
    data = curve_data(n, seed, noise=0.0)
    noise = np.random.default_rng(seed + 100).normal(size=n)
    return data.assign(median=data.y, y=data.y + true_scale(data) * noise)


def log_error(estimated, truth):
    return np.std(np.log(estimated / truth))


@pytest.fixture(scope="module")
def data():
    return fan_data()


@pytest.fixture(scope="module")
def fit(data):
    return quick(FORMULA, data, [0.5, 0.9], draws=400)


def test_scale_is_near_the_true_one_on_fitted_and_new_rows(fit, data):
    scale = fit.noise_scale()
    assert scale.index.equals(data.index)
    assert np.log(scale).mean() == pytest.approx(0, abs=1e-12)
    assert log_error(scale, true_scale(data)) < 0.15
    np.testing.assert_allclose(fit.noise_scale(data), scale)
    new = fan_data(300, seed=5)
    assert log_error(fit.noise_scale(new), true_scale(new)) < 0.15


def test_scale_is_held_beyond_the_rows_and_missing_without_a_covariate(fit):
    scale = fit.noise_scale(pd.DataFrame({"x": 0.5, "z": [50.0, np.nan]}, index=["far", "gap"]))
    assert scale["far"] == pytest.approx(fit.noise_scale().max())
    assert np.isnan(scale["gap"])


def test_printed_fit_gives_the_fold_and_the_terms(fit):
    low, high = np.quantile(fit.noise_scale(), [0.05, 0.95], method="inverted_cdf")
    assert f"varies {high / low:.1f}-fold from calm rows to noisy ones, with 'z'." in repr(fit)


def test_bands_follow_the_noise_and_the_spread_is_selected_only_in_the_tail(fit, data):
    lower, upper = fit.credible_band()
    width = (upper - lower)[0.9]
    assert width[data.z > 0.8].mean() > 2.5 * width[data.z < 0.2].mean()
    truth = data["median"] + stats.norm.ppf(0.9) * true_scale(data)
    assert ((lower[0.9] < truth) & (truth < upper[0.9]))[data.z > 0.8].mean() > 0.9
    inclusion = fit.inclusion().loc["z"].max()
    assert inclusion[0.5] < 0.5 < inclusion[0.9]


def test_even_noise_gives_the_draws_of_a_constant_scale():
    data = curve_data(400)
    auto = quick(FORMULA, data, 0.9)
    constant = quick(FORMULA, data, 0.9, noise_scale="constant")
    assert (auto.noise_scale() == 1).all()
    assert "noise scale" not in repr(auto)
    pd.testing.assert_frame_equal(auto.predict(), constant.predict(), check_exact=True)


def test_paper_preset_has_a_constant_scale_unless_asked(data):
    assert (quick(FORMULA, data, preset="paper").noise_scale() == 1).all()
    asked = quick(FORMULA, data, preset="paper", noise_scale="auto")
    assert log_error(asked.noise_scale(), true_scale(data)) < 0.15


def test_plain_terms_are_selected_for_the_scale(rng):
    table = pd.DataFrame({"g": rng.choice(list("abc"), 900), "h": rng.choice(list("uvw"), 900)})
    truth = table.g.map({"a": 1.0, "b": 1.0, "c": 4.0})
    fit = quick("y ~ C(g) + C(h)", table.assign(y=truth * rng.normal(size=900)))
    assert "with 'C(g)'." in repr(fit)
    assert log_error(fit.noise_scale(table), truth) < 0.12


def test_own_right_hand_side_may_read_other_columns(data, tmp_path):
    fit = quick("y ~ s(x, k=8)", data, 0.9, noise_scale="z")
    assert log_error(fit.noise_scale(), true_scale(data)) < 0.1
    assert fit.predict(data[["x"]]).notna().all().all()
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_series_equal(staq.load(tmp_path / "fit.nc").noise_scale(data[["z"]]), fit.noise_scale(data))


def test_graph_of_neighbours_may_serve_the_scale_alone():
    data = mixed_data(600)
    data["y"] = np.random.default_rng(0).normal(size=600) * (1 + data.region % 5)
    fit = quick("y ~ lin(x)", data, noise_scale="mrf(region)", neighbours={"region": GRID})
    assert log_error(fit.noise_scale(), 1 + data.region % 5) < 0.25


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ("const", "in noise_scale.*'const'"),
        ("s(y)", "in noise_scale.*the response"),
        ("s(z", "in noise_scale"),
        ("", "noise_scale must be"),
        (np.ones(800), "ALDMixture takes a number for each row"),
        (True, "noise_scale must be"),
    ],
)
def test_bad_noise_scale_is_refused(data, value, message):
    with pytest.raises(ValueError, match=message):
        quick(FORMULA, data, noise_scale=value)
    with pytest.raises(ValueError, match=message):
        staq.fit_groups(FORMULA, data.assign(g=data.index % 2), by="g", noise_scale=value)


def test_saved_fit_keeps_the_scale_and_its_model(fit, data, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = staq.load(tmp_path / "fit.nc")
    assert repr(loaded) == repr(fit)
    pd.testing.assert_series_equal(loaded.noise_scale(data[:9]), fit.noise_scale(data[:9]))
    pd.testing.assert_frame_equal(loaded.predict(data[:9]), fit.predict(data[:9]))


def test_weights_act_as_repeated_rows_in_the_scale():
    data = fan_data(400).assign(u=np.tile([1, 3], 200))
    weighted = quick(FORMULA, data, weights="u").noise_scale()
    repeated = quick(FORMULA, data.loc[data.index.repeat(data.u)]).noise_scale(data)
    assert np.average(np.log(weighted), weights=data.u) == pytest.approx(0, abs=1e-12)
    assert np.abs(np.log(weighted / repeated)).mean() < 0.06


def test_large_table_gives_a_sample_of_its_rows(monkeypatch):
    monkeypatch.setattr("pymc_staq.pilot.scale.MOST_ROWS", 700)
    data = fan_data(2500).sort_values("z")
    assert log_error(quick(FORMULA, data, 0.9).noise_scale(), true_scale(data)) < 0.15


def test_regressor_passes_the_option_on(data):
    options = {"draws": 50, "chains": 1, "random_state": 0, "noise_scale": "lin(z)"}
    regressor = QuantileRegressor("s(x, k=8)", **options).fit(data[["x", "z"]], data.y)
    assert log_error(regressor.fit_.noise_scale(), true_scale(data)) < 0.1


def test_sandwich_is_that_of_the_rows_divided_by_their_scale(rng):
    """One coefficient under a known scale: the variance of a weighted median with equicorrelated clusters."""
    clusters, size, correlation = 400, 6, 0.5
    cluster = np.repeat(np.arange(clusters), size)
    scale = np.tile([0.1, 0.1, 1, 1, 1, 10], clusters)
    noise = np.sqrt(correlation) * rng.normal(size=clusters)[cluster] + np.sqrt(0.5) * rng.normal(size=len(scale))
    table = pd.DataFrame({"y": scale * noise})
    with pm.Model() as model:
        eta = staq.predictor("y ~ 1", table)
        staq.ALDMixture("y", eta, 0.5, table.y, learning_rate="auto", cluster=cluster, noise_scale=scale)
        idata = pm.sample(2000, tune=100, chains=1, random_seed=1, progressbar=False, compute_convergence_checks=False)
    inverse = 1 / scale[:size]
    sign_correlation = 2 / np.pi * np.arcsin(correlation)
    meat = (1 - sign_correlation) * np.sum(inverse**2) + sign_correlation * inverse.sum() ** 2
    expected = np.sqrt(meat / clusters) / np.sum(inverse**2) * 0.5 / stats.norm.pdf(0)
    draws = staq.Fit.from_model(model, idata).predict_draws(table[:1])
    assert float(draws.std()) == pytest.approx(expected, rel=0.15)


@pytest.mark.parametrize(("sampler", "draws"), [("gibbs", 6000), ("nuts", 700)])
def test_samplers_agree_under_a_varying_scale(sampler, draws):
    data = fan_data(150)
    options = {"noise_scale": "z", "prior": staq.NBPSS(alpha=0.25, c=0.2)}
    formula = "y ~ s(x, k=5) + s(z, k=4)"
    collapsed = quick(formula, data, 0.75, draws=3000, **options)
    other = quick(formula, data, 0.75, sampler=sampler, draws=draws, tune=400, **options)
    assert collapsed.noise_scale().max() > 3
    assert_same_posterior(other.idata[0.75], collapsed.idata[0.75])


def test_log_likelihood_has_the_scale_and_loo_does_not(fit, data):
    draw = fit.predict_draws().sel(tau=0.9)[0, 0].to_numpy()
    precision = float(fit.idata[0.9]["posterior"]["delta2"][0, 0]) / fit.noise_scale()
    law = stats.laplace_asymmetric(np.sqrt(0.9 / 0.1), loc=draw, scale=1 / (precision * np.sqrt(0.09)))
    np.testing.assert_allclose(log_likelihood(fit._posterior, 0.9)[0, 0], law.logpdf(data.y))

    def total(result):
        return result.elpd if hasattr(result, "elpd") else result.elpd_loo

    # Scored with its scale, the fit would gain about 0.35 for each row.
    constant = quick(FORMULA, data, 0.9, draws=400, noise_scale="constant")
    assert abs(total(fit.loo(0.9)) - total(constant.loo(0.9))) < 0.03 * len(data)


def test_plot_of_residuals_has_a_panel_for_the_scale(fit):
    panel = fit.plot_residuals().axes[2]
    scales, spreads = panel.lines[1].get_data()
    assert log_error(np.array(spreads), np.array(scales)) < 0.25
    figure, two = plt.subplots(1, 2)
    assert fit.plot_residuals(ax=two) is figure
    plt.close("all")


def own_model(data, noise_scale):
    with pm.Model() as model:
        eta = staq.predictor(FORMULA, data)
        scale = noise_scale() if callable(noise_scale) else noise_scale
        staq.ALDMixture("y", eta, 0.5, data.y, learning_rate="auto", noise_scale=scale)
    return model


def sampled(model):
    with model:
        idata = pm.sample(150, tune=50, chains=1, random_seed=1, progressbar=False, compute_convergence_checks=False)
    return staq.Fit.from_model(model, idata)


def test_own_model_takes_a_fits_scale_in_any_unit(fit, data):
    extended = sampled(own_model(data, 7 * fit.noise_scale(data)))
    assert extended.learning_rate[0.5] == pytest.approx(fit.learning_rate[0.5], rel=0.1)
    assert np.abs(extended.predict()[0.5] - fit.predict()[0.5]).mean() < 0.01
    np.testing.assert_allclose(extended.noise_scale(), fit.noise_scale())
    assert log_error(extended.noise_scale(data[:50]), fit.noise_scale(data[:50])) < 0.02


def test_scale_that_the_terms_do_not_reproduce_is_unknown_on_other_rows(data, rng, tmp_path):
    extended = sampled(own_model(data, rng.uniform(1, 3, len(data))))
    extended.save(tmp_path / "extended.nc")
    with pytest.raises(ValueError, match="not known for other rows"):
        staq.load(tmp_path / "extended.nc").noise_scale(data)


@pytest.mark.parametrize(
    ("scale", "message"),
    [(np.ones(5), "has 5"), (np.r_[1.0, 0.0, np.ones(798)], "0 at position 1"), ("auto", "a number for each row")],
)
def test_own_model_refuses_a_bad_scale(data, scale, message):
    with pytest.raises(ValueError, match=f"noise_scale.*{message}"):
        own_model(data, scale)


def test_set_data_gives_new_rows_their_scale(fit, data):
    model = staq.build_model(FORMULA, data, 0.5)
    new = pd.DataFrame({"x": 0.5, "z": [0.1, 0.9]})
    staq.set_data(new, model)
    point = {model["beta"]: np.zeros(model["beta"].type.shape), model["delta2"]: np.float64(1)}
    draws = pm.draw(pm.do(model, point)["y"], 4000, random_seed=1)
    np.testing.assert_allclose(np.abs(draws).mean(axis=0), 2 * fit.noise_scale(new), rtol=0.08)


def test_set_data_names_a_scale_container_that_the_table_lacks(data):
    model = own_model(data, lambda: pm.Data("spread", true_scale(data)))
    with pytest.raises(ValueError, match="noise_scale of 'y' reads 'spread'"):
        staq.set_data(data[:3], model)
    staq.set_data(data[:3].assign(spread=2.0), model)
    assert model["spread"].get_value().tolist() == [2, 2, 2]


def test_scale_is_weakened_where_the_effects_multiply(fit, tmp_path):
    rng = np.random.default_rng(0)
    x, z = rng.uniform(size=(2, 4000))
    data = pd.DataFrame({"x": x, "z": z, "y": np.exp(2.5 * x + 2.5 * z + 0.3 * rng.normal(size=4000))})
    old, new = data[:1500], data[1500:]
    auto, constant = (quick(FORMULA, old, noise_scale=choice) for choice in ("auto", "constant"))
    assert "Rows are weighted by its power 0." in repr(auto)
    assert "weighted by" not in repr(fit)
    assert auto.score(new).check_loss.item() < 1.015 * constant.score(new).check_loss.item()

    def noisy_over_calm(each):
        lower, upper = each.credible_band()
        by_fifth = (upper - lower)[0.5].groupby(pd.qcut(auto.noise_scale(), 5, labels=False)).mean()
        return by_fifth[4] / by_fifth[0]

    assert noisy_over_calm(auto) > 1.2 * noisy_over_calm(constant)
    auto.save(tmp_path / "fit.nc")
    assert repr(staq.load(tmp_path / "fit.nc")) == repr(auto)
