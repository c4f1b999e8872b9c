"""A user's model on other rows, and its pilot."""

import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import signal

import pymc_staq as staq
from pymc_staq.internals import of_arviz
from pymc_staq.model.declared import declared_in
from tests.extending.test_own_models import SAMPLING
from tests.extending.test_pymc_functions import fast
from tests.helpers import curve_data, quick

FORMULA = "y ~ s(x, k=5)"


def response_of(model):
    _, responses = declared_in(model)
    return responses[0]


def daily(n=400):
    rng = np.random.default_rng(2)
    rain, noise = signal.lfilter([0.5], [1, -0.85], rng.normal(size=(2, n)))
    data = curve_data(n, noise=0).assign(rain=np.exp(rain), date=pd.date_range("2020-01-01", periods=n))
    return data.assign(y=data.y - 12 * (1 - np.exp(-data.rain)) + 0.5 * noise, site=rng.choice(list("cab"), n))


DATA = daily()
NEW = DATA[["x", "rain", "site"]][40:3:-1].assign(rain=np.linspace(0, 4, 37))


@pytest.fixture(scope="module")
def washout_model():
    with pm.Model(coords={"day": DATA.index}) as model:
        rain = pm.Data("rain", DATA.rain, dims="day")
        washout = pm.Normal("washout", 0, 10) * (1 - pt.exp(-pm.HalfNormal("decay", 1) * rain))
        eta = pm.Deterministic("quantile", staq.predictor(FORMULA, DATA) + washout)
        staq.ALDMixture("y", eta, 0.8, DATA.y, learning_rate="auto", time=DATA.date)
        idata = pm.sample(200, tune=150, **SAMPLING)
    return model, idata, staq.Fit.from_model(model, idata)


def test_pilot_includes_the_users_terms_and_widens_their_intervals(washout_model):
    _, idata, fit = washout_model
    known = quick(FORMULA, DATA.assign(y=DATA.y + 12 * (1 - np.exp(-DATA.rain))), 0.8, time="date", borrow=False)
    assert fit.learning_rate[0.8] == pytest.approx(known.learning_rate[0.8], rel=0.25)
    assert fit.dependence()["lag_one"].iloc[0] == pytest.approx(known.dependence()["lag_one"].iloc[0], abs=0.1)
    precision = fit.learning_rate[0.8] * float(idata["posterior"]["delta2"].mean())
    assert 0.3 < precision * 0.16 < 1.0  # The noise's density at its quantile; with the curve as noise it is 0.1.

    jacobian = np.column_stack([np.ones(len(DATA)), 1 - np.exp(-DATA.rain), DATA.rain * np.exp(-DATA.rain)])
    independent = np.sqrt(np.linalg.inv(jacobian.T @ jacobian)[1, 1] / 0.16) / precision
    assert idata["posterior"]["washout"].std() > 1.3 * independent


def test_without_own_terms_the_pilot_is_that_of_fit():
    with pm.Model() as model:
        staq.ALDMixture("y", staq.predictor(FORMULA, DATA), 0.8, DATA.y, learning_rate="auto", cluster=DATA.index // 10)
    pilot = response_of(model).block.pilot
    expected = quick(FORMULA, DATA.assign(week=DATA.index // 10), 0.8, cluster="week", borrow=False)._posterior.pilots
    assert pilot.learning_rate == pytest.approx(expected[0.8].learning_rate)
    np.testing.assert_allclose(pilot.loadings, expected[0.8].loadings)


@pytest.mark.filterwarnings("ignore::pymc_staq.ModelWarning")
def test_likelihood_uses_the_sandwich_correction_also_after_saving(washout_model, tmp_path):
    model, idata, fit = washout_model
    fit.save(tmp_path / "fit.nc")
    loaded = staq.load(tmp_path / "fit.nc")
    loaded.compute_log_likelihood()
    by_pymc = pm.compute_log_likelihood(idata, model=model, extend_inferencedata=False, **fast())["y"]
    np.testing.assert_allclose(by_pymc, fit.learning_rate[0.8] * loaded.idata[0.8]["log_likelihood"]["y"], atol=1e-9)
    np.testing.assert_allclose(loaded.predict_draws()[0], idata["posterior"]["quantile"])
    pd.testing.assert_frame_equal(loaded.dependence(), fit.dependence())
    assert loaded.plot_residuals().axes
    assert np.isfinite(loaded.loo(0.8).se)
    with pytest.raises(ValueError, match="terms of your own"):
        loaded.predict(NEW)


@pytest.mark.filterwarnings("error::UserWarning")
def test_fit_and_pymc_predict_new_rows_alike(washout_model):
    model, idata, fit = washout_model
    washout, decay = (idata["posterior"][name].to_numpy()[..., None] for name in ("washout", "decay"))
    dry = idata["posterior"]["quantile"].to_numpy() - washout * (1 - np.exp(-decay * DATA.rain.to_numpy()))
    expected = dry[..., NEW.index] + washout * (1 - np.exp(-decay * NEW.rain.to_numpy()))
    np.testing.assert_allclose(pickle.loads(pickle.dumps(fit)).predict_draws(NEW)[0], expected)
    np.testing.assert_allclose(fit.credible_band(NEW, 0.8)[1][0.8], np.quantile(expected[0], 0.9, axis=0))
    gaps = NEW.assign(rain=NEW.rain.mask(NEW.index == 7))
    for table in (fit.predict(gaps), *fit.credible_band(gaps)):
        assert table[0.8].isna().to_dict() == {row: row == 7 for row in NEW.index}

    with model:
        staq.set_data(NEW)
        drawn = pm.sample_posterior_predictive(
            idata, var_names=["quantile", "y"], predictions=True, random_seed=0, **fast()
        )
        np.testing.assert_allclose(drawn["predictions"]["quantile"], expected)
        assert np.mean(drawn["predictions"]["y"].to_numpy() < expected) == pytest.approx(0.8, abs=0.02)
        z = idata["posterior"]["shadow"][0, 0]
        assert not response_of(model).shift.eval({model["shadow"]: z}, mode="FAST_COMPILE").any()
        for attempt in (staq.steps.Collapsed, lambda: staq.Fit.from_model(model, idata)):
            with pytest.raises(ValueError, match="original table"):
                attempt()
        np.testing.assert_allclose(fit.predict(NEW)[0.8], expected.mean(axis=(0, 1)))
        with pytest.raises(ValueError, match="'rain' has a missing value in row 7"):
            staq.set_data(gaps)
        with pytest.raises(ValueError, match=r"pm.Data\('rain'\), which has the name of no column"):
            staq.set_data(DATA[["x"]][:9])
        staq.set_data(DATA)
    pd.testing.assert_frame_equal(staq.Fit.from_model(model, idata).predict(), fit.predict())


def with_term(make, link=lambda eta: eta, marginal=False):
    """A model, and a fit of made-up draws."""
    with pm.Model() as model:
        eta = link(staq.predictor(FORMULA, DATA, marginal=marginal)) + make(pm.Normal("a", shape=3))
        staq.ALDMixture("y", eta, 0.5, DATA.y)
    rng = np.random.default_rng(0)
    draws = {name: rng.uniform(size=(1, 5, size)) for name, size in {"a": 3, "beta": 5, "zeta2": 2}.items()}
    posterior = {name: (("chain", "draw", f"{name}_"), values) for name, values in draws.items()}
    posterior["delta2"] = (("chain", "draw"), np.ones((1, 5)))
    return model, staq.Fit.from_model(model, of_arviz.from_groups({"posterior": xr.Dataset(posterior)}))


def rain():
    return pm.Data("rain", DATA.rain)


def centred(a):
    term = pt.exp(-a[0] * rain())
    return (term - term.mean()) / term.std() + pt.zeros(term.shape[0])


@pytest.mark.parametrize(
    "options",
    [
        {"make": centred},
        {"make": lambda a: a[pm.Data("site", pd.factorize(DATA.site)[0])]},
        {"make": lambda a: a[0], "link": pt.tanh, "marginal": True},
    ],
    ids=["summaries", "codes", "link"],
)
def test_a_rows_prediction_does_not_depend_on_the_other_rows(options):
    _, fit = with_term(**options)
    for rows in ([3], [9, 2, 200]):
        np.testing.assert_allclose(fit.predict(DATA.iloc[rows]), fit.predict().iloc[rows])


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda a: a[0] * DATA.rain.to_numpy(), "an array that is no pm.Data"),
        (lambda a: a[0] * rain().cumsum(), "depends on other rows"),
        (lambda a: a[0] * pm.Data("rain", DATA.rain / 10), "other values than the column"),
        (lambda a: a[0] * pm.Data("wet", DATA.rain), "name of no column"),
        (lambda a: pm.Data("rain", DATA[["rain", "x"]]) @ a[:2], "not one column"),
    ],
)
def test_rows_that_enter_in_another_way_are_refused_with_the_remedy(make, reason):
    model, fit = with_term(make)
    for attempt in (fit.predict, lambda table: staq.set_data(table, model)):
        with pytest.raises(ValueError, match=reason):
            attempt(DATA[::-1])


def test_set_data_refuses_a_summary_that_pymc_would_take_again():
    with pytest.raises(ValueError, match="summary of the rows"):
        staq.set_data(NEW, with_term(centred)[0])
