"""Group effects at outer levels, and random slopes."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_staq as staq
from tests.helpers import quick

pytestmark = pytest.mark.filterwarnings("ignore::pymc_staq.DataWarning")
Z = stats.norm.ppf(0.9)


def grouped(size, between, rng, groups=150):
    g = np.arange(size * groups) % groups
    median = between * rng.normal(size=groups)[g]
    return pd.DataFrame({"g": g, "median": median, "y": median + rng.normal(size=len(g))})


def test_small_groups_keep_their_effects_at_an_outer_level(rng, tmp_path):
    data = grouped(4, 2.0, rng)
    fit, unborrowed = (quick("y ~ re(g)", data, 0.9, draws=400, borrow=borrow) for borrow in (True, False))
    truth = data["median"] + Z
    lower, upper = fit.credible_band()
    assert truth.between(lower[0.9], upper[0.9]).mean() > 0.92
    errors = [np.sqrt(np.mean((each.predict()[0.9] - truth) ** 2)) for each in (fit, unborrowed)]
    assert errors[0] < 0.6 and errors[0] < 0.8 * errors[1]
    assert fit.inclusion().to_numpy().item() > 0.99
    lower, upper = fit.credible_band(pd.DataFrame({"g": [-1]}))
    assert (upper - lower).to_numpy().item() == pytest.approx(2 * 1.96 * 2.0, rel=0.2)
    fit.save(tmp_path / "fit.nc")
    assert repr(staq.load(tmp_path / "fit.nc")) == repr(fit)


def test_inclusion_says_whether_groups_differ_at_that_level(rng):
    alike = grouped(10, 0.0, rng)
    assert (quick("y ~ re(g)", alike, [0.5, 0.9]).inclusion() < 0.5).all(axis=None)
    scale = np.linspace(0.3, 3, 12)[np.arange(3600) % 12]
    noise = rng.normal(size=3600)
    for y, selected in [(scale * noise, [False, True]), (scale * (noise - Z), [True, False])]:
        fit = quick("y ~ re(g)", pd.DataFrame({"g": scale, "y": y}), [0.5, 0.9], draws=400)
        assert (fit.inclusion().iloc[0] > 0.5).tolist() == selected


def with_slopes(groups, rng, correlation=0.0):
    g, x = np.divmod(np.arange(20 * groups), 20)
    x = (x - 9.5) / 9.5
    intercepts, own = rng.normal(size=(2, groups))
    slopes = correlation * intercepts + np.sqrt(1 - correlation**2) * own
    return pd.DataFrame({"g": g, "x": x, "y": intercepts[g] + slopes[g] * x + 0.3 * rng.normal(size=len(g))}), slopes


@pytest.mark.parametrize("groups", [8, 16, 17])
def test_the_main_slope_is_the_populations_under_re_and_the_groups_own_otherwise(rng, groups):
    data, slopes = with_slopes(groups, rng)
    sampled, fixed = (
        quick(f"y ~ x + {terms}", data).summary().loc[0.5, "x"] for terms in ("re(g) + te(x, g)", "C(g) + te(x, C(g))")
    )
    assert sampled.sd == pytest.approx(slopes.std(ddof=1) / np.sqrt(groups), rel=0.3)
    assert fixed.sd < 0.08 and fixed["mean"] == pytest.approx(slopes.mean(), abs=0.15)


@pytest.mark.parametrize("correlation", [-0.8, 0.8])
def test_a_new_groups_range_has_the_correlation_of_slopes_and_intercepts(rng, correlation):
    data, _ = with_slopes(80, rng, correlation)
    new = pd.DataFrame({"g": -1, "x": [-1.0, 1.0]})
    fit = quick("y ~ x + re(g) + te(x, g, k=4)", data)
    true_sd = np.sqrt(2 + 2 * correlation * new.x + 0.3**2)
    lower, upper = fit.distribution(new).interval()
    np.testing.assert_allclose((upper - lower) / 2 / stats.norm.ppf(0.95), true_sd, rtol=0.25)
    np.testing.assert_allclose(fit.predict_draws(new)[0, 0].std("draw"), np.sqrt(true_sd**2 - 0.09), rtol=0.3)
