"""The three samplers have one posterior."""

import numpy as np
import pandas as pd
import pytest

import pymc_staq as staq
from tests.helpers import GRID, assert_same_mean, assert_same_posterior, curve_data, mixed_data, quick, slab_draws

# A mild spike keeps the seven steps mixing, so that their Monte Carlo error can be trusted.
OPTIONS = {"learning_rate": 0.5, "prior": staq.NBPSS(alpha=0.25, c=0.2), "neighbours": {"region": GRID[:12]}}
FORMULA = (
    "y ~ v + s(x, k=5) + s(day, period=7, k=4) + s(z, by=v, k=4) + fct(g) + re(year) + mrf(region) + te(x, z, k=4)"
    " + lin(z, select=False)"
)


@pytest.fixture(scope="module")
def data():
    data = mixed_data(120)
    return data.assign(v=data.v - 900, region=data.region % 6, u=np.tile([1, 2, 0, 3], 30))


@pytest.fixture(scope="module")
def collapsed(data):
    return quick(FORMULA, data, 0.75, weights="u", draws=3000, **OPTIONS)


@pytest.mark.parametrize(("sampler", "draws"), [("gibbs", 12_000), ("nuts", 1000)])
def test_sampler_agrees_with_the_collapsed_sweep(data, collapsed, sampler, draws):
    other = quick(FORMULA, data, 0.75, weights="u", sampler=sampler, draws=draws, tune=500, **OPTIONS)
    assert_same_posterior(other.idata[0.75], collapsed.idata[0.75])
    assert_same_mean(slab_draws(other), slab_draws(collapsed))
    labels = [list(fit.idata[0.75]["posterior"]["coefficient"].values) for fit in (other, collapsed)]
    assert labels[0] == labels[1]
    assert np.abs(other.predict() - collapsed.predict()).max().item() < 0.06


@pytest.mark.filterwarnings("ignore::pymc_staq.ModelWarning")
@pytest.mark.parametrize(("sampler", "draws"), [("gibbs", 8000), ("nuts", 1000)])
def test_samplers_agree_on_dependent_rows_and_a_borrowed_prior(sampler, draws):
    data = curve_data(150).assign(t=np.arange(150), z=np.sin(np.arange(150) / 9))
    data["y"] += 0.6 * np.sin(data.t / 4)
    options = {"time": "t", "relative_to": 0.5, "prior": OPTIONS["prior"]}
    formula = "y ~ s(x, k=5) + s(z, k=4)"
    collapsed = quick(formula, data, 0.75, draws=4000, **options)
    other = quick(formula, data, 0.75, sampler=sampler, draws=draws, tune=400, **options)
    assert collapsed.idata[0.75]["posterior"].sizes["direction"] > 1
    assert_same_posterior(other.idata[0.75], collapsed.idata[0.75], ("beta", "zeta2", "delta2", "shadow"))
    # The predictions' spreads agree too.
    collapsed_draws = collapsed.predict_draws(data[:5])[0].to_numpy()
    other_draws = other.predict_draws(data[:5])[0].to_numpy()
    centre = other_draws.mean(axis=1)
    assert_same_mean(np.abs(collapsed_draws - centre), np.abs(other_draws - centre))


@pytest.mark.filterwarnings("ignore::pymc_staq.ModelWarning")
def test_weights_act_as_repeated_rows(data):
    """A noise scale and borrowed shapes would differ between the two, by the pilot's Monte Carlo error."""
    options = {"draws": 3000, "noise_scale": "constant", "borrow": False, **OPTIONS}
    weighted = quick(FORMULA, data, 0.75, weights="u", **options)
    repeated = quick(FORMULA, data.loc[data.index.repeat(data.u)], 0.75, **options)
    np.testing.assert_allclose(repeated._posterior.problem.priors.b, weighted._posterior.problem.priors.b, rtol=1e-6)
    assert_same_posterior(repeated.idata[0.75], weighted.idata[0.75])
    assert repeated.loo(0.75).se == pytest.approx(weighted.loo(0.75).se, rel=0.03)


@pytest.mark.filterwarnings("ignore::pymc_staq.ModelWarning")
def test_weights_enter_the_learning_rate():
    data = mixed_data(600)
    data["u"] = np.where(data.x > 0.5, 4, 1)
    data["y"] = np.random.default_rng(0).normal(size=600) * np.where(data.x > 0.5, 1, 5)

    def learning_rate(rows, weights=None):
        return quick("y ~ 1", rows, 0.5, draws=5, weights=weights).learning_rate[0.5]

    weighted = learning_rate(data, weights="u")
    repeated = data.loc[data.index.repeat(data.u)]
    assert weighted == pytest.approx(learning_rate(repeated), rel=1e-9)
    assert weighted != pytest.approx(learning_rate(data), rel=0.02)


def test_inclusion_is_the_mean_of_gamma(collapsed):
    gamma = collapsed.idata[0.75]["posterior"]["gamma"].mean(["chain", "draw"]).to_series()
    assert gamma.pop("z:linear") == 1
    inclusion = pd.Series({":".join(key): value for key, value in collapsed.inclusion()[0.75].items()})
    pd.testing.assert_series_equal(inclusion, gamma, atol=0.03, check_names=False, check_index_type=False)


@pytest.mark.parametrize(("sampler", "draws"), [("gibbs", 8000), ("nuts", 1100)])
def test_samplers_agree_on_groups_cycles_shapes_and_gaps(sampler, draws):
    data = mixed_data(170).assign(id=np.arange(170) % 17)
    data = data.assign(y=data.y - 0.05 * data.v, z=data.z.mask(data.index % 9 == 0))
    formula = (
        "y ~ s(x, k=4, shape='decreasing') + lin(z) + s(day, period=7, k=4) + C(g) + C(year) + re(id)"
        " + te(z, id, k=4) + te(day, g, k=4) + te(g, C(year)) + te(day, z, k=4)"
    )
    options = {"learning_rate": 0.5, "prior": OPTIONS["prior"], "missing": "indicator"}
    collapsed = quick(formula, data, 0.5, draws=2000, sweeps=2, chains=2, **options)
    other = quick(formula, data, 0.5, sampler=sampler, draws=draws, tune=300, **options)
    assert_same_posterior(other.idata[0.5], collapsed.idata[0.5])
    assert np.abs(other.predict() - collapsed.predict()).max().item() < 0.06
