"""The log-likelihood, predictive draws and LOO, against ArviZ, PyMC and refits."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from matplotlib import pyplot
from scipy import special, stats

from tests.helpers import curve_data, quick

DATA = curve_data(200)


def elpd(result):
    return float(result.elpd if hasattr(result, "elpd") else result.elpd_loo)


@pytest.fixture(scope="module")
def fit():
    fit = quick("y ~ s(x, k=8)", DATA, 0.8, chains=2, draws=400, learning_rate=1)
    fit.compute_log_likelihood()
    fit.sample_posterior_predictive(random_seed=0)
    return fit


def test_log_likelihood_is_the_asymmetric_laplace(fit):
    idata = fit.idata[0.8]
    b = idata["posterior"]["delta2"].to_numpy()[1, 5] * np.sqrt(0.16)
    law = pm.AsymmetricLaplace.dist(mu=fit.predict_draws().to_numpy()[0, 1, 5], q=np.float64(0.8), b=b)
    expected = pm.logp(law, DATA.y.to_numpy()).eval(mode="FAST_COMPILE")
    np.testing.assert_allclose(idata["log_likelihood"]["y"][1, 5], expected)


def test_predictive_draws_are_asymmetric_laplace(fit):
    idata = fit.idata[0.8]
    noise = (idata["posterior_predictive"]["y"] - fit.predict_draws()[0]) * idata["posterior"]["delta2"]
    assert stats.kstest(noise.to_numpy().ravel(), stats.laplace_asymmetric(2.0, scale=2.5).cdf).pvalue > 1e-3


def test_arviz_takes_the_fit(fit):
    idata = fit.idata[0.8]
    assert "zeta2[x:nonlinear]" in az.summary(idata).index
    for plot in (az.plot_trace, az.plot_rank):
        assert plot(idata, var_names=["delta2", "zeta2"]) is not None
    if az.__version__ < "1":
        assert az.plot_ppc(idata, num_pp_samples=5) is not None
    else:
        assert az.plot_ppc_dist(idata, num_samples=5) is not None
    pyplot.close("all")


def test_loo_is_arvizs_at_a_learning_rate_of_one(fit):
    corrected = fit.loo(0.8)
    plain = az.loo(fit.idata[0.8])
    assert isinstance(corrected, type(plain))
    assert "elpd_loo" in str(corrected)
    assert elpd(corrected) == pytest.approx(elpd(plain), abs=0.1)
    assert corrected.se == pytest.approx(plain.se, rel=0.01)
    with pytest.raises(ValueError, match=r"level 0\.5 was not fitted"):
        fit.loo(0.5)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("option", ["cluster", "time"])
def test_copies_of_a_row_do_not_shrink_loos_standard_error(option):
    """Four copies of each score have four times the standard error of their sum, where independent ones have twice."""
    copies = DATA.loc[DATA.index.repeat(4)].reset_index(names="cluster").assign(time=np.arange(800))
    once = quick("y ~ x", DATA, learning_rate=1).loo(0.5).se
    assert quick("y ~ x", copies, learning_rate=1).loo(0.5).se / once == pytest.approx(2, rel=0.1)
    assert quick("y ~ x", copies, learning_rate=1, **{option: option}).loo(0.5).se / once == pytest.approx(4, rel=0.2)


def test_loo_feeds_compare(fit):
    table = az.compare({"line": quick("y ~ x", DATA, 0.8, chains=2, draws=400).loo(0.8), "curve": fit.loo(0.8)})
    assert table.index.tolist() == ["curve", "line"]


@pytest.mark.filterwarnings("ignore::pymc_staq.ModelWarning")
def test_loo_agrees_with_refits_where_plain_loo_does_not():
    data = curve_data(30)
    tau = 0.7
    options = {"learning_rate": 0.35, "draws": 1500, "sweeps": 1, "precision_prior": (1, 0.1)}
    refits = 0.0
    for row in data.index:
        without = quick("y ~ x + z", data.drop(row), tau, random_seed=row, **options)
        delta2 = without.idata[tau]["posterior"]["delta2"].to_numpy().ravel()
        residual = data.y[row] - without.predict_draws(data.loc[[row]]).to_numpy().ravel()
        density = np.log(tau * (1 - tau) * delta2) - delta2 * residual * (tau - (residual < 0))
        refits += special.logsumexp(density) - np.log(len(density))
    fit = quick("y ~ x + z", data, tau, **options | {"sweeps": 5, "chains": 2})
    fit.compute_log_likelihood()
    assert elpd(fit.loo(tau)) == pytest.approx(refits, abs=0.7)
    assert elpd(az.loo(fit.idata[tau])) < refits - 4
