"""Models that PyMC users write, which must give a right answer or a warning."""

import warnings

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from pymc.model.transform import optimization

import pymc_staq as staq
from pymc_staq.internals import of_arviz
from pymc_staq.model.declared import declared_in
from tests.extending.test_own_models import SAMPLING, assigned
from tests.helpers import curve_data, quick

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
DATA = curve_data(80)
DATA["count"] = np.random.default_rng(1).poisson(np.exp(3 + DATA.x))
DATA["event"] = DATA["count"] > 30
DATA["amount"] = np.exp(DATA.y)


def standard(**options):
    with pm.Model() as model:
        staq.ALDMixture("y", staq.predictor("y ~ lin(x) + lin(z)", DATA, **options), 0.5, DATA.y)
    return model


@pytest.mark.parametrize("name", [name for name in dir(optimization) if name.startswith("freeze_")])
def test_a_frozen_model_names_the_cause_of_its_lost_steps(name):
    model = standard()
    assert set(assigned(model.copy()).values()) == {"Collapsed"}
    with pytest.warns(UserWarning, match=name):
        assigned(getattr(optimization, name)(model))


@pytest.mark.parametrize("rate", ["auto", 0.5])
@pytest.mark.parametrize("size", [{"shape": 80}, {"dims": "unit"}])
def test_tempering_a_latent_variable_for_each_row(rate, size):
    with pm.Model(coords={"unit": range(80)}):
        true = pm.Normal("true", **size)
        pm.Normal("measured", true, 0.3, observed=DATA.x)
        eta = staq.predictor("y ~ z", DATA) + pm.Normal("slope") * true
        with pytest.raises(UserWarning, match=r"'true'.*use learning_rate=1"):
            staq.ALDMixture("y", eta, 0.5, DATA.y, learning_rate=rate)
        staq.ALDMixture("y", eta, 0.5, DATA.y, learning_rate=1)


def test_tempering_group_effects_or_a_large_predictor_is_quiet():
    with pm.Model():
        eta = staq.predictor("y ~ s(x, k=30) + s(z, k=30)", DATA, marginal=True)
        staq.ALDMixture("y", eta + pm.Normal("group", shape=20)[np.arange(80) % 20], 0.5, DATA.y, learning_rate=0.5)


def test_a_covariate_that_pymc_imputes():
    known = DATA.z.mask(np.arange(80) < 5)
    with pm.Model() as model:
        with pytest.warns(pm.exceptions.ImputationWarning):
            z = pm.Normal("zo", 0.5, 0.3, observed=known)
        staq.ALDMixture("y", staq.predictor("y ~ x", DATA) + pm.Normal("slope") * z, 0.5, DATA.y)
        with warnings.catch_warnings(action="ignore"):
            idata = pm.sample(20, tune=20, **SAMPLING)
    fit = staq.Fit.from_model(model, idata)
    posterior = idata["posterior"]
    expected = posterior["slope"].to_numpy()[..., None] * posterior["zo"].to_numpy()
    np.testing.assert_allclose(fit._posterior.own_terms[0.5], expected)
    assert np.isfinite(fit.predict()).all(axis=None)


def test_no_verdict_on_one_chain_or_on_draws_that_are_not_chains():
    straight = DATA.assign(y=DATA.x + DATA.z)
    fit = quick("y ~ x", straight, draws=1000, chains=2, learning_rate=1)
    model = fit.models[0.5]
    groups = of_arviz.groups(fit.idata[0.5])

    def verdict(**changed):
        return repr(staq.Fit.from_model(model, of_arviz.from_groups(groups | changed)))

    assert "has converged" in verdict()
    assert "One chain alone gives no verdict" in verdict(posterior=groups["posterior"].isel(chain=[0]))
    assert "One chain alone gives no verdict" in repr(quick("y ~ x", straight, draws=2000, learning_rate=1))
    uncompiled = pytensor.config.change_flags(mode="FAST_COMPILE")
    with pm.Model() as marginal, warnings.catch_warnings(action="ignore"), uncompiled:
        staq.ALDMixture("y", staq.predictor("y ~ x", DATA, marginal=True), 0.5, DATA.y, marginal=True)
        approximate = pm.fit(5, progressbar=False, random_seed=1).sample(200)
    text = repr(staq.Fit.from_model(marginal, approximate))
    assert "not known to be Markov chains" in text and "converged" not in text


LINKED = {
    "poisson": ("count", lambda eta: pm.Poisson("out", pt.exp(eta), observed=DATA["count"])),
    "negative binomial": (
        "count",
        lambda eta: pm.NegativeBinomial("out", mu=pt.exp(eta), alpha=5, observed=DATA["count"]),
    ),
    "logit": ("event", lambda eta: pm.Bernoulli("out", logit_p=eta, observed=DATA["event"])),
    "probit": ("event", lambda eta: pm.Bernoulli("out", pm.math.invprobit(eta), observed=DATA["event"])),
    "log-normal": ("amount", lambda eta: pm.LogNormal("out", eta, 1, observed=DATA["amount"])),
    "spread": ("y", lambda eta: pm.Normal("out", 0, pt.exp(eta), observed=DATA["y"])),
    "quantile": ("amount", lambda eta: staq.ALDMixture("out", pt.exp(eta), 0.5, DATA["amount"], marginal=True)),
}
UNLINKED = {
    "log on the left": ("log(amount)", LINKED["log-normal"][1]),
    "identity": ("count", lambda eta: pm.Normal("out", eta, pt.exp(pm.Normal("s")), observed=DATA["count"])),
    "censored": ("count", lambda eta: staq.ALDMixture("out", pt.maximum(eta, 20), 0.5, DATA["count"], marginal=True)),
}


def under(likelihood, **options):
    response, declare = likelihood
    with pm.Model() as model:
        declare(staq.predictor(f"{response} ~ lin(x) + lin(z)", DATA, marginal=True, **options))
    return model


@pytest.mark.parametrize("name", LINKED)
def test_the_default_unit_under_a_link_is_warned_of(name):
    with pytest.warns(UserWarning, match="link function.*unit=1"):
        assigned(under(LINKED[name]))
    assigned(under(LINKED[name], unit=1))


@pytest.mark.parametrize("name", UNLINKED)
def test_the_default_unit_without_a_link_is_quiet(name):
    assigned(under(UNLINKED[name]))


@pytest.mark.parametrize("marginal", [False, True])
def test_with_a_unit_the_prior_owes_nothing_to_the_response(marginal):
    densities = []
    for response in ("y", "count"):
        with pm.Model() as model:
            staq.predictor(f"{response} ~ z + s(x, k=5)", DATA, unit=2, marginal=marginal)
        intercept = pm.draw(model["beta"], 400, random_seed=1, mode="FAST_COMPILE")[:, 0]
        assert intercept.std() == pytest.approx(2000, rel=0.15)
        densities.append((*declared_in(model)[0][0].problem.priors, intercept))
    for first, second in zip(*densities, strict=True):
        np.testing.assert_array_equal(first, second)


def test_the_responses_spread_as_the_unit_gives_the_default_selection_prior():
    default = declared_in(standard())[0][0].problem
    given = declared_in(standard(unit=default.spread))[0][0].problem
    np.testing.assert_allclose(given.priors.b, default.priors.b)
    assert given.priors.mean[0] == 0 != default.priors.mean[0]


@pytest.mark.parametrize("unit", [0, -1, np.inf, np.nan, "1", True])
def test_a_wrong_unit(unit):
    with pytest.raises(ValueError, match="unit must be"):
        standard(unit=unit)


def test_inclusion_is_a_fits_own():
    model = standard()
    with warnings.catch_warnings(action="ignore"):
        idata = pm.sample(50, tune=10, model=model, **SAMPLING)
    expected = staq.Fit.from_model(model, idata).inclusion()[0.5]
    assert staq.inclusion(model, idata).to_dict() == pytest.approx(expected.to_dict())


def test_inclusion_of_several_predictors_and_of_chains_that_disagree(rng):
    with pm.Model() as model:
        mean = staq.predictor("y ~ lin(x)", DATA, marginal=True)
        log_spread = staq.predictor("y ~ lin(x)", DATA, name="spread", marginal=True, unit=1)
        pm.Normal("y", mean, pt.exp(log_spread), observed=DATA.y)
    dims = ("chain", "draw", "part")
    jitter = rng.uniform(1, 2, (2, 50, 1))
    draws = xr.Dataset({"zeta2": (dims, 100 * jitter), "spread_zeta2": (dims, jitter * [[[1e-12]], [[100]]])})
    idata = of_arviz.from_groups({"posterior": draws})
    assert staq.inclusion(model, idata, name="")["x", "linear"] > 0.99
    with pytest.warns(UserWarning, match="chains disagree"):
        assert staq.inclusion(model, idata, name="spread")["x", "linear"] == pytest.approx(0.5, abs=0.05)
    with pytest.raises(ValueError, match="choose one with name="):
        staq.inclusion(model, idata)


def test_inclusion_under_a_log_link_finds_the_real_effect():
    model = under(LINKED["poisson"], unit=1)
    with warnings.catch_warnings(action="ignore"):
        idata = pm.sample(200, tune=200, model=model, nuts_sampler="pymc", **SAMPLING)
    found = staq.inclusion(model, idata)
    assert found["x", "linear"] > 0.9 and found["z", "linear"] < 0.5
