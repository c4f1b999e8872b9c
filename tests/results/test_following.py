"""Every answer uses the draws that are in `idata`, after a user has thinned or trimmed them."""

import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_staq as staq
from tests.helpers import curve_data, quick

DATA = curve_data(300).assign(t=np.arange(300))


def answers(fit):
    return {
        "effect": fit.effect("x")["upper"],
        "inclusion": fit.inclusion(),
        "importance": fit.importance()["mean"],
        "band": fit.credible_band()[0],
        "sf": fit.distribution().sf(2.0),
        "forecast": fit.forecast(DATA[:5].assign(t=300)).ppf(0.9),
    }


def test_answers_and_the_verdict_follow_the_draws(tmp_path):
    fit = quick("y ~ s(x, shape='increasing') + s(z)", DATA, [0.5, 0.9], time="t", chains=4, draws=1000)
    before = answers(fit)
    assert "has converged" in repr(fit)
    whole = dict(fit.idata)
    for tau in fit.quantiles:
        fit.idata[tau] = fit.idata[tau].sel(chain=[1, 3], draw=slice(100, None, 20))
    assert fit.predict_draws().shape[:3] == (2, 2, 45)
    assert "has not converged" in repr(fit)
    assert "convergence" in fit.check().kind.tolist()

    # A loaded copy has never seen the other draws.
    fit.save(tmp_path / "thinned.nc")
    afresh = answers(staq.load(tmp_path / "thinned.nc"))
    for name, answer in answers(fit).items():
        np.testing.assert_allclose(answer, afresh[name], err_msg=name)
        assert not np.allclose(answer, before[name], rtol=1e-6), name

    fit.idata.update(whole)
    np.testing.assert_array_equal(answers(pickle.loads(pickle.dumps(fit)))["sf"], before["sf"])


def test_a_change_in_place_and_a_dropped_level_count_too():
    fit = quick("y ~ x", DATA, [0.5, 0.9], draws=20)
    before = fit.predict()
    fit.idata[0.9]["posterior"]["beta"].values[..., 0] += 1
    np.testing.assert_allclose(fit.predict()[0.9], before[0.9] + 1)
    del fit.idata[0.9]
    pd.testing.assert_frame_equal(fit.predict(), before[[0.5]])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda idata: idata.sel(chain=0), "some chains and some draws"),
        (lambda idata: idata.sel(draw=slice(99, None)), "some chains and some draws"),
        (lambda idata: None, "must be an ArviZ object"),
    ],
)
def test_what_is_no_longer_a_fit_is_refused(change, message):
    fit = quick("y ~ x", DATA, draws=20)
    fit.idata[0.5] = change(fit.idata[0.5])
    with pytest.raises(ValueError, match=rf"idata\[0.5\].*{message}"):
        fit.predict()


def test_own_terms_follow_the_draws():
    with pm.Model() as model:
        eta = staq.predictor("y ~ x", DATA) + pm.Normal("slope") * pm.Data("z", DATA.z)
        staq.ALDMixture("y", eta, 0.5, DATA.y)
        idata = pm.sample(
            40, tune=20, chains=2, cores=1, random_seed=1, progressbar=False, compute_convergence_checks=False
        )
    fit = staq.Fit.from_model(model, idata)
    whole = fit.predict_draws(DATA[:4])
    fit.idata[0.5] = fit.idata[0.5].sel(chain=[1], draw=slice(5, None, 7))
    for rows in (DATA[:4], None):
        np.testing.assert_allclose(fit.predict_draws(rows)[..., :4], whole[:, 1:, 5::7])
