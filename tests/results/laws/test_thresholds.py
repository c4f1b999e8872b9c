"""Exceedance probabilities: interpolation, the tail's law, and their intervals."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from pymc_staq.results.laws import tail_law, thresholds
from tests.helpers import curve_data, quick


def test_interpolation_between_levels():
    quantiles = np.array([[1.0, 2.0, 4.0]] * 6 + [[3.0] * 3])
    limit = np.array([0, 1, 3, 4, 9, -np.inf, 3])
    probability = thresholds.interpolate(quantiles, np.array([0.1, 0.5, 0.9]), limit)
    np.testing.assert_allclose(probability, [0.9, 0.9, 0.3, 0.1, 0.1, 0.9, 0.1])


@pytest.mark.parametrize("law", [stats.norm(), stats.expon(), stats.gumbel_l(), stats.uniform()])
def test_logarithmic_interpolations_enclose_a_log_concave_law(law):
    levels = np.array([0.1, 0.5, 0.97])
    chances = np.linspace(0.04, 0.89, 30)
    quantiles = law.ppf([levels] * 30)
    lower = thresholds.interpolate(quantiles, levels, law.isf(chances), linear="log survival")
    upper = thresholds.interpolate(quantiles, levels, law.isf(chances), linear="log cdf")
    assert (lower - 1e-11 <= chances).all()
    assert (chances <= upper + 1e-11).all()


@pytest.mark.parametrize(("shape", "rows"), [(-0.3, 1500), (0.0, 1500), (0.4, 50_000)])
def test_tail_law_is_near_scipys_maximum_likelihood(rng, shape, rows):
    excess = stats.genpareto(shape, scale=7).rvs(rows, random_state=rng)
    law = tail_law.fit_tail(excess, np.ones(rows))
    reference = stats.genpareto(*stats.genpareto.fit(excess, floc=0))
    chances = np.array([0.5, 0.1, 0.01])
    np.testing.assert_allclose(law.survival(reference.isf(chances)), chances, rtol=0.08)
    spread = np.sqrt(np.cov(law.shape, aweights=law.mass, bias=True))
    assert spread == pytest.approx((1 + shape) / np.sqrt(rows), rel=0.2)


def test_tail_law_takes_weights_as_repeated_rows(rng):
    excess = rng.exponential(size=40)
    weights = rng.integers(1, 5, 40)
    z = np.array([1.0, 5])
    repeated = tail_law.fit_tail(np.repeat(excess, weights), np.ones(weights.sum()))
    np.testing.assert_allclose(tail_law.fit_tail(excess, 1.0 * weights).survival(z), repeated.survival(z))


@pytest.fixture(scope="module")
def fan():
    """A fit to t(5) noise that widens along x."""
    rng = np.random.default_rng(0)
    x = rng.uniform(size=4000)
    return quick("y ~ x", pd.DataFrame({"x": x, "y": 3 * x + (0.5 + x) * rng.standard_t(5, 4000)}), [0.1, 0.5, 0.9])


def test_bounds_and_bad_arguments(fan):
    rows = pd.DataFrame({"x": [0.5, 0.5, 0.5, np.nan]}, index=list("abcd"))
    table = fan.exceedance([-9, 1.5, 9, 0], rows, prob=0.9)
    assert list(table) == ["probability", "bound", "lower", "upper"]
    assert list(fan.exceedance(0)) == list(table)[:2]
    assert table["bound"].tolist() == ["at least", "", "at most", ""]
    assert table.loc["a", ["lower", "upper"]].tolist() == [0.9, 1]
    assert table.loc["c", "lower"] == 0
    assert fan.exceedance(9, rows, prob=0.9, extrapolate=True).loc["d"].drop("bound").isna().all()
    assert fan.exceedance(9, rows[:0], prob=0.9, extrapolate=True).empty
    for bad in (np.nan, "60", [1, 2], rows.x[::-1]):
        with pytest.raises(ValueError, match="threshold"):
            fan.exceedance(bad, rows)
    for name, bad in (("prob", 90), ("extrapolate", "yes")):
        with pytest.raises(ValueError, match=name):
            fan.exceedance(0, rows, **{name: bad})


def test_interval_ends_where_the_band_meets_the_threshold(fan):
    rows = pd.DataFrame({"x": [0.1, 0.9]})
    lower, upper = fan.credible_band(rows, 0.8)
    np.testing.assert_allclose(fan.exceedance(lower[0.5], rows, prob=0.8)["lower"], 0.5)
    np.testing.assert_allclose(fan.exceedance(upper[0.9], rows, prob=0.8, extrapolate=True)["upper"], 0.1, rtol=0.01)


@pytest.mark.parametrize("side", [1, -1])
def test_extrapolation_meets_the_truth_in_both_tails(fan, side):
    rows = pd.DataFrame({"x": [0.05, 0.5, 0.95]})
    table = fan.exceedance(
        3 * rows.x + side * (0.5 + rows.x) * stats.t(5).isf(0.005), rows, extrapolate=True, prob=0.95
    )
    assert (table.pop("bound") == "extrapolated").all()
    ends = np.sort(table if side > 0 else 1 - table, axis=1) / 0.005
    assert (ends[:, 0] < 1).all()
    assert (ends[:, 2] > 1).all()
    assert (ends[:, 2] < 4).all()
    np.testing.assert_allclose(np.log2(ends[:, 1]), 0, atol=1)


def test_probability_and_its_interval_are_continuous_and_never_rise(fan):
    limit = np.concatenate([[-1e300, -1e6], np.linspace(-15, 18, 6000), [1e6, 1e300]])
    table = fan.exceedance(limit, pd.DataFrame({"x": np.full(len(limit), 0.5)}), extrapolate=True, prob=0.9)
    steps = table.drop(columns="bound").diff().dropna()
    assert (steps <= 1e-12).all(axis=None)
    assert (steps > -0.004).all(axis=None)
    assert table["probability"].iloc[[0, -1]].tolist() == pytest.approx([1, 0])


def test_interval_holds_the_tail_laws_own_uncertainty(fan, monkeypatch):
    def ratio():
        table = fan.exceedance(8, pd.DataFrame({"x": [0.5]}), extrapolate=True, prob=0.9).iloc[0]
        return table["upper"] / table["lower"]

    whole = ratio()
    monkeypatch.setattr(tail_law.TailLaw, "survival_quantile", lambda law, z, level: law.survival(z))
    assert whole > 1.5 * ratio()


def test_extrapolation_is_refused_without_enough_to_go_on():
    data = curve_data(150)
    fit = quick("y ~ s(x)", data, [0.5, 0.95], draws=30)
    with pytest.raises(ValueError, match=r"\d lie above the fitted level 0.95, and a tail law needs 20"):
        fit.exceedance(9, extrapolate=True)
    assert (fit.exceedance(-1, extrapolate=True)["probability"] > 0.95).all()
    with pytest.raises(ValueError, match="needs two levels"):
        quick("y ~ s(x)", data, draws=10).exceedance(9, extrapolate=True)


@pytest.mark.parametrize("threshold", [-6, 9, 40])
def test_far_out_the_probability_is_the_distributions(fan, threshold):
    rows = pd.DataFrame({"x": [0.1, 0.9]})
    extrapolated = fan.exceedance(threshold, rows, extrapolate=True)["probability"]
    beyond = fan.distribution(rows).sf(threshold)
    np.testing.assert_allclose(np.minimum(extrapolated, 1 - extrapolated), np.minimum(beyond, 1 - beyond), rtol=0.01)


def test_extrapolation_does_without_the_columns_of_the_noise_scale():
    data = curve_data(1000, noise=0)
    data["y"] += (0.3 + data.z) * np.random.default_rng(1).normal(size=1000)
    fit = quick("y ~ s(x)", data, [0.5, 0.9], noise_scale="z")
    without, knowing = (
        fit.exceedance(data.y.quantile(0.99), rows, extrapolate=True)["probability"] for rows in (data[["x"]], data)
    )
    assert without.mean() == pytest.approx(knowing.mean(), rel=0.25)
    assert 0.005 < without.mean() < 0.02
