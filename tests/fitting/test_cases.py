"""Awkward data, and what must not matter."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import pymc_staq as staq
from pymc_staq.noise.learning_rate import density_and_rate
from tests.helpers import assert_same_mean, assert_same_posterior, curve_data, quick

DATA = curve_data()


def test_intercept_alone_is_the_sample_quantile():
    fit = quick("y ~ 1", DATA, [0.2, 0.9])
    for tau in fit.quantiles:
        row = fit.summary().loc[(tau, "Intercept")]
        assert row.lower < DATA.y.quantile(tau) < row.upper < row.lower + 0.6
    assert fit.inclusion().empty
    assert list(fit.inclusion().columns) == [0.2, 0.9]
    assert "Intercept" in repr(fit)
    assert fit.predict(pd.DataFrame(index=["a", "b"])).notna().all(axis=None)


def test_plain_terms_match_linear_programming(rng):
    data = pd.DataFrame({"income": rng.lognormal(6.8, 0.45, 400), "town": rng.choice(["a", "b", "c"], 400)})
    data["food"] = 80 + data.income * rng.normal(0.55, 0.08, 400) + 40 * (data.town == "c")
    fit = quick("food ~ income + C(town)", data, [0.25, 0.9], noise_scale="constant")  # As the rival has.
    for tau in fit.quantiles:
        expected = smf.quantreg("food ~ income + C(town)", data).fit(q=tau).params
        summary = fit.summary().loc[tau]
        assert set(summary.index) == set(expected.index)
        assert (np.abs(summary["mean"] - expected[summary.index]) < summary["sd"]).all()


def test_few_distinct_values_give_a_smaller_basis():
    data = DATA[:25].assign(x=np.arange(25) % 3)
    fit = quick("y ~ s(x)", data)
    assert fit.idata[0.5]["posterior"].sizes["coefficient"] == 4
    assert len(fit.inclusion()) == 2
    with pytest.warns(UserWarning, match="'x' has only two distinct values"):
        assert quick("y ~ s(x)", data.assign(x=data.x % 2)).inclusion().index.tolist() == [("x", "linear")]


def test_mostly_zero_covariate_converges_with_the_defaults(rng):
    rain = np.where(rng.random(500) < 0.8, 0, rng.exponential(5, 500))
    data = pd.DataFrame({"rain": rain, "y": -np.log1p(rain) + rng.normal(size=500)})
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        fit = staq.fit("y ~ s(rain)", data, 0.9, random_seed=0, progressbar=False)
    assert "has converged" in repr(fit)
    assert set(fit.idata[0.9]["posterior"].data_vars) == {"beta", "coef", "zeta2", "gamma", "psi2", "omega", "delta2"}
    assert fit.idata[0.9]["posterior"]["zeta2"].dims == ("chain", "draw", "part")
    assert fit.idata[0.9]["posterior"]["zeta2"].shape == (4, 1000, 2)


TIED = {
    "exact line": 3 * DATA.x + 1,
    "exact, far from zero": 3 * DATA.x + 1e9,
    "counts": np.round(DATA.y),
    "mostly zero": np.where(DATA.z < 0.85, 0, DATA.y),
    "binary": 1.0 * (DATA.y > 1),
}


@pytest.mark.parametrize("kind", TIED)
@pytest.mark.parametrize("sampler", ["collapsed", "gibbs"])
def test_ties_and_exact_fits_give_finite_draws(kind, sampler):
    data = DATA.assign(y=TIED[kind])
    fit = quick("y ~ s(x) + s(z)", data, 0.7, sampler=sampler, draws=100, tune=100 if sampler == "collapsed" else 400)
    assert all(np.isfinite(values).all() for values in fit.idata[0.7]["posterior"].data_vars.values())
    error = fit.predict()[0.7] - data.y
    assert np.abs(error).max() < (1e-3 if "exact" in kind else 2 * np.ptp(data.y))
    assert "exact" not in kind or "Knots were added" not in repr(fit)


def test_thin_tail_warns():
    with pytest.warns(UserWarning, match=r"too few rows lie beyond the level 0\.999"):
        quick("y ~ x", DATA[:200], 0.999, draws=10)


def test_missing_rows_are_dropped_with_one_warning():
    data = DATA.assign(x=DATA.x.mask(DATA.index < 3), y=DATA.y.mask(DATA.index == 9), z=np.nan)
    with pytest.warns(UserWarning) as caught:
        fit = quick("y ~ s(x)", data, draws=10)
    (dropped,) = [note for note in caught if "dropped" in str(note.message)]
    assert "4 of 300 rows" in str(dropped.message)
    assert "y: 1, x: 3" in str(dropped.message)
    assert dropped.filename.endswith("helpers.py")
    assert fit.predict().index.equals(data.dropna(subset=["x", "y"]).index)


def test_short_fit_warns_and_names_the_worst_parameter():
    with pytest.warns(UserWarning, match=r"not converged.*ESS is \d+, for \S+.* at level 0\.5.*raise sweeps or draws"):
        quick("y ~ s(x)", DATA, draws=30, chains=2)


@pytest.mark.parametrize("dtype", ["Float64", "Int64", "int16", "float32", "category", object, "index"])
def test_column_types_and_the_index_do_not_matter(dtype):
    plain = DATA.assign(x=np.round(DATA.x * 40), y=np.round(DATA.y * 8), flag=1.0 * (DATA.z > 0.5))
    if dtype == "index":
        data = plain.set_axis(np.arange(300)[::-1] // 3).astype({"flag": bool})
    else:
        data = plain.astype({"x": dtype, "y": dtype, "flag": "boolean"})
    before = data.copy()
    fit = quick("y ~ flag + s(x)", data, draws=10, tune=5, learning_rate=1)
    expected = quick("y ~ flag + s(x)", plain, draws=10, tune=5, learning_rate=1)
    np.testing.assert_array_equal(fit.predict(data), expected.predict(plain))
    assert fit.predict(data).index.equals(data.index)
    pd.testing.assert_frame_equal(data, before)


@pytest.fixture(scope="module")
def reference():
    return quick("y ~ s(x) + s(z)", DATA, 0.8, draws=1000)


@pytest.fixture(scope="module")
def unborrowed():
    """Borrowed shapes would differ between two orders of the rows, by the pilot's Monte Carlo error."""
    return quick("y ~ s(x) + s(z)", DATA, 0.8, draws=1000, borrow=False)


@settings(max_examples=4)
@given(st.integers(-12, 12), st.integers(-12, 12), st.integers(-1000, 1000), st.integers(0, 99))
def test_units_and_row_order_do_not_matter(unborrowed, y_power, x_power, shift, seed):
    data = DATA.assign(y=(DATA.y + shift) * 10.0**y_power, x=(DATA.x + shift) * 10.0**x_power)
    shuffled = data.sample(frac=1, random_state=seed)
    fit = quick("y ~ s(x) + s(z)", shuffled, 0.8, draws=1000, borrow=False, random_seed=seed)
    assert fit.learning_rate[0.8] == pytest.approx(unborrowed.learning_rate[0.8], rel=0.1)
    in_first_units = fit.predict_draws(data[:8])[0].values / 10.0**y_power - shift
    assert_same_mean(in_first_units, unborrowed.predict_draws(DATA[:8])[0].values)
    assert np.abs(fit.inclusion() - unborrowed.inclusion()).max().item() < 0.06


def mean_band_width(fit):
    lower, upper = fit.credible_band()
    return (upper - lower).mean().item()


@pytest.mark.parametrize("size", [1e4, 1e30])
def test_wild_responses_move_neither_curve_nor_band(reference, size):
    order = (DATA.y - reference.predict()[0.8]).sort_values().index
    data = DATA.copy()
    data.loc[order[-2:], "y"] = size
    data.loc[order[0], "y"] = -size
    fit = quick("y ~ s(x) + s(z)", data, 0.8, draws=4000)
    expected = mean_band_width(reference)
    assert mean_band_width(fit) == pytest.approx(expected, rel=0.1)
    assert np.abs(fit.predict() - reference.predict()).max().item() < 0.1 * expected


@pytest.mark.parametrize("tau", [0.1, 0.5, 0.95])
def test_learning_rate_matches_its_closed_form(rng, tau):
    # For normal noise the mean check loss equals the density at the quantile.
    expected = stats.norm.pdf(stats.norm.ppf(tau)) ** 2 / (tau * (1 - tau))
    _, rate = density_and_rate(7 * rng.normal(size=400_000), np.ones(400_000), tau, 7)
    assert rate == pytest.approx(expected, rel=0.04)


def test_paper_preset_and_explicit_arguments():
    paper = quick("y ~ s(x) + s(z, k=6)", DATA, 0.9, preset="paper", draws=5)
    assert paper.learning_rate == {0.9: 1.0}
    assert paper.idata[0.9]["posterior"].sizes["coefficient"] == 1 + 8 + 5
    assert quick("y ~ s(x)", DATA, 0.9, preset="paper", learning_rate="auto", draws=5).learning_rate[0.9] < 0.7


def test_priors_by_term_and_by_part():
    prior = {"z": staq.NBPSS(a0=500), ("z", "nonlinear"): staq.NBPSS(b0=500)}
    inclusion = quick("y ~ s(x) + s(z)", DATA, prior=prior).inclusion()[0.5]
    assert inclusion["z", "linear"] > 0.9
    assert inclusion["z", "nonlinear"] < 0.02
    assert inclusion["x"].min() > 0.99


def test_levels_are_rounded_and_sorted():
    fit = quick("y ~ 1", DATA, [0.1 + 0.2, np.float32(0.1)], draws=5, learning_rate=1)
    assert fit.quantiles == list(fit.idata) == list(fit.models) == [0.1, 0.3]


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_covariates_of_any_size(unit):
    fit = quick("y ~ z + s(x)", DATA.assign(x=DATA.x * unit, z=DATA.z * unit))
    expected = quick("y ~ z + s(x)", DATA)
    assert_same_posterior(fit.idata[0.5], expected.idata[0.5])
