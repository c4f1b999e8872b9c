"""PyMC's own functions, on a user's model and on a fit's."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_staq as staq
from tests.extending.test_own_models import SAMPLING
from tests.helpers import curve_data, quick

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore::pymc_staq.ConvergenceWarning")
TAU = 0.8


def fast():
    """A fresh dict each time, since PyMC 5 writes into it."""
    return {"progressbar": False, "compile_kwargs": {"mode": "FAST_COMPILE"}}


def laplace_data(n=300):
    rng = np.random.default_rng(5)
    data = curve_data(n)
    noise = rng.exponential(size=n) / TAU - rng.exponential(size=n) / (1 - TAU)
    return data.assign(y=2 * data.x + 3 * data.z + noise / 10)


DATA = laplace_data()


def closed_form(fit, y):
    """The asymmetric Laplace log-density of each row, at each draw."""
    delta2 = fit.idata[TAU]["posterior"]["delta2"].to_numpy()[..., None]
    residual = y - fit.predict_draws()[0].to_numpy()
    return np.log(TAU * (1 - TAU) * delta2) - delta2 * residual * (TAU - (residual < 0))


@pytest.fixture(scope="module")
def sampled():
    with pm.Model() as model:
        eta = staq.predictor("y ~ lin(x) + lin(z)", DATA)
        staq.ALDMixture("y", eta, TAU, pm.Data("observed", DATA.y), weights=pm.Data("u", np.ones(len(DATA))))
        return model, pm.sample(200, tune=50, **SAMPLING)


def test_log_likelihood_is_the_closed_form_with_or_without_w(sampled):
    model, idata = sampled
    expected = closed_form(staq.Fit.from_model(model, idata), DATA.y.to_numpy())
    without = idata.copy()
    del without["posterior"]["w"]
    assert "w" in idata["posterior"]
    for trace in (idata.copy(), without):
        np.testing.assert_allclose(
            pm.compute_log_likelihood(trace, model=model, **fast())["log_likelihood"]["y"], expected
        )
    assert "w" not in without["posterior"]


@pytest.mark.parametrize("sampler", ["collapsed", "nuts"])
def test_fits_own_model_gives_its_likelihood_times_kappa_and_its_predictive(sampler):
    fit = quick("y ~ lin(x) + z", DATA, TAU, learning_rate=0.5, sampler=sampler, draws=60, tune=80)
    model = fit.models[TAU]
    idata = fit.idata[TAU]
    by_pymc = pm.compute_log_likelihood(idata, model=model, extend_inferencedata=False, **fast())["y"]
    np.testing.assert_allclose(by_pymc, 0.5 * closed_form(fit, DATA.y.to_numpy()))
    y = pm.sample_posterior_predictive(idata, model=model, random_seed=0, **fast())["posterior_predictive"]["y"]
    noise = (y.to_numpy() - fit.predict_draws()[0].to_numpy()) * idata["posterior"]["delta2"].to_numpy()[..., None]
    law = stats.laplace_asymmetric(np.sqrt(TAU / (1 - TAU)), scale=(TAU * (1 - TAU)) ** -0.5)
    assert stats.kstest(noise.ravel(), law.cdf).pvalue > 1e-3


def test_predictive_check_passes_the_right_model_and_fails_one_without_a_covariate(sampled):
    with pm.Model() as wrong:
        staq.ALDMixture("y", staq.predictor("y ~ lin(x)", DATA), TAU, DATA.y)
        draws = pm.sample(200, tune=50, **SAMPLING)
    chances = []
    for model, idata in (sampled, (wrong, draws)):
        y = pm.sample_posterior_predictive(idata, model=model, random_seed=0, **fast())["posterior_predictive"]["y"][0]
        eta = staq.Fit.from_model(model, idata).predict_draws()[0, 0].to_numpy()
        assert abs(np.corrcoef((y.to_numpy() - eta).ravel(), (DATA.y.to_numpy() - eta).ravel())[0, 1]) < 0.02
        centred = (DATA.z - DATA.z.mean()).to_numpy()
        chances.append(np.mean(y.to_numpy() @ centred > DATA.y @ centred))
    right_chance, wrong_chance = chances
    assert 0.05 < right_chance < 0.95
    assert wrong_chance == 0


@pytest.mark.parametrize(
    "make", [lambda: staq.steps.Collapsed(), lambda: staq.steps.gibbs()], ids=["collapsed", "seven"]
)
def test_steps_follow_set_data_and_from_model_refuses_the_earlier_draws(sampled, make):
    model, idata = sampled
    with model.copy() as twin:
        step = make()
        pm.set_data({"observed": DATA.y + 7, "u": np.full(len(DATA), 25.0)})
        new = pm.sample(150, tune=300, step=step, **SAMPLING)
        intercept, earlier = (trace["posterior"]["beta"][..., 0] for trace in (new, idata))
        assert intercept.mean() - earlier.mean() == pytest.approx(7, abs=0.05)
        assert 0.1 < intercept.std() / earlier.std() < 0.35
        staq.Fit.from_model(twin, new)
        with pytest.raises(ValueError, match="'y' has other values"):
            staq.Fit.from_model(twin, idata)
        pm.set_data({"observed": DATA.y})
        with pytest.raises(ValueError, match="'u' has other values"):
            staq.Fit.from_model(twin, idata)
        pm.set_data({"u": np.zeros(len(DATA))})
        with pytest.raises(ValueError, match="weights of 'y' must stay"):
            staq.steps.Collapsed()
