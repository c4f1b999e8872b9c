"""Jittering a response's ties, and mapping predictions back."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pymc_staq as staq
from pymc_staq.results.quantiles import fitted_quantiles
from pymc_staq.results.quantiles.rows import PredictionRows
from tests.helpers import prepared, quick

LEVELS = [0.05, 0.25, 0.5, 0.75, 0.95]


def problem(y, left="y", **options):
    data = pd.DataFrame({"y": y, "x": np.linspace(0, 1, len(y)), "u": options.pop("u", 1)})
    return prepared(f"{left} ~ x", data, **{"ties": "auto", "weights": "u"} | options)


TIED = {
    "counts": lambda rng: rng.poisson(3, 900),
    "rare counts": lambda rng: rng.poisson(0.05, 900),
    "long-tailed counts": lambda rng: rng.negative_binomial(0.4, 0.02, 900),
    "binary": lambda rng: rng.integers(0, 2, 900),
    "grades": lambda rng: rng.choice([1, 2, 5, 10, 50], 900),
    "tenths": lambda rng: np.round(rng.normal(0, 0.3, 900), 1).astype("float32"),
    "zeros": lambda rng: np.maximum(rng.normal(-0.5, 1, 900), 0),
    "a few zeros": lambda rng: np.maximum(rng.normal(1.6, 1, 900), 0),
    "half the limit": lambda rng: np.where((y := rng.lognormal(size=900)) < 0.6, 0.3, y),
    "both ends": lambda rng: np.clip(rng.normal(size=900), -1, 0.5),
    "in the middle": lambda rng: rng.normal(size=900) * (rng.uniform(size=900) < 0.6),
}


@pytest.mark.parametrize("kind", TIED)
def test_jittering_loses_nothing(rng, kind):
    y = TIED[kind](rng).astype(float)
    jittered = problem(y)
    ties = jittered.ties
    limits = np.concatenate([np.unique(y), rng.uniform(y.min() - 1, y.max() + 1, 200)])
    assert np.unique(jittered.y, return_counts=True)[1].max() == 1
    np.testing.assert_allclose(ties.restore(jittered.y), y, rtol=0, atol=1e-12)
    np.testing.assert_array_equal(jittered.y[:, None] > ties.threshold(limits), y[:, None] > limits)
    np.testing.assert_array_equal(jittered.y[:, None] < ties.threshold(limits, below=True), y[:, None] < limits)
    restored = ties.restore(np.linspace(-100, 300, 40_001))
    assert (np.diff(restored) >= 0).all()
    assert restored.min() >= 0 or y.min() < 0


def test_light_ties_are_left_alone(rng):
    for y in (np.round(rng.normal(44, 15, 1400)), np.round(rng.normal(size=40), 1), np.repeat(rng.normal(size=100), 3)):
        assert problem(y).ties is None
        assert (problem(y).y == y).all()
    counts = rng.poisson(3, 200)
    assert problem(counts, ties="keep").ties is None
    assert problem(counts, ties=None, preset="paper").ties is None
    assert problem(counts, preset="paper").ties is not None
    with pytest.raises(ValueError, match="ties must be"):
        problem(counts, ties=True)


@pytest.mark.parametrize("kind", ["zeros", "half the limit", "in the middle"])
def test_an_atom_gets_its_neighbours_density(rng, kind):
    jittered = problem(TIED[kind](rng))
    lower = jittered.ties.lower[0]
    upper = jittered.ties.upper[0]
    beside = np.mean((jittered.y > upper) & (jittered.y < upper + 0.3)) / 0.3
    assert jittered.ties.share / (upper - lower) == pytest.approx(beside, rel=0.35)


def test_jittering_takes_weights_as_repeated_rows_whatever_the_formula(rng):
    data = pd.DataFrame({"y": rng.poisson(2, 60), "x": rng.uniform(size=60), "u": rng.integers(1, 4, 60)})
    plain = prepared("y ~ x", data, ties="auto").y
    np.testing.assert_array_equal(prepared("y ~ u", data, ties="auto").y, plain)
    weighted = prepared("y ~ x", data, ties="auto", weights="u")
    repeated = prepared("y ~ x", data.loc[data.index.repeat(data.u)].reset_index(), ties="auto")
    assert sorted(zip(weighted.frame.x, weighted.y, strict=True)) == sorted(
        zip(repeated.frame.x, repeated.y, strict=True)
    )


def test_table_of_frequencies():
    table = pd.MultiIndex.from_product([[1.5, 4.0], range(14)], names=["mean", "y"]).to_frame(index=False)
    table["u"] = np.round(3e4 * stats.poisson.pmf(table.y, table["mean"]))
    table = table[table.u > 0]
    fit = quick("y ~ C(mean)", table, [0.2, 0.3, 0.7, 0.8, 0.85], weights="u", draws=20, tune=20, sweeps=2)
    assert fit.predict().index.equals(table.index)
    assert f"{len(table)} rows" in repr(fit)
    np.testing.assert_array_equal(fit.predict()[0.7], stats.poisson.ppf(0.7, table["mean"]))
    np.testing.assert_allclose(fit.exceedance(2)["probability"], stats.poisson.sf(2, table["mean"]), atol=0.02)


def test_dry_days(rng, tmp_path):
    x = rng.uniform(size=1500)
    wet = special.expit(3 * x - 2.5)
    data = pd.DataFrame({"x": x, "y": (rng.uniform(size=1500) < wet) * rng.exponential(4, 1500)})
    fit = quick("y ~ s(x)", data, [0.3, 0.5, 0.7, 0.8, 0.95], draws=60, sweeps=2)
    assert "ties were spread at 0" in repr(fit)
    assert np.abs(fit.exceedance(0)["probability"] - wet).mean() < 0.04
    assert fit.predict().min(axis=None) == fit.credible_band()[0].min(axis=None) == fit.predict_draws().min() == 0
    assert (fit.exceedance(-1, extrapolate=True)["probability"] == 1).all()
    for y in (None, data.y.to_numpy()):
        shares = fitted_quantiles.shares_under(PredictionRows(fit._posterior, None), y)
        np.testing.assert_allclose(shares.mean(axis=0), fit.quantiles, atol=0.02)
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(staq.load(tmp_path / "fit.nc").exceedance(0, prob=0.9), fit.exceedance(0, prob=0.9))


@pytest.mark.parametrize("left", ["y", "log1p(y)", "I(-sqrt(y))"])
def test_counts(rng, left):
    x = rng.uniform(size=1500)
    law = stats.poisson(np.exp(0.3 + x))
    fit = quick(f"{left} ~ x", pd.DataFrame({"x": x, "y": law.rvs(random_state=rng)}), LEVELS, draws=40, sweeps=2)
    predicted = fit.predict(scale="response")
    exceedance = fit.exceedance(2, scale="response")
    assert (predicted == predicted.round()).all(axis=None)
    assert np.mean(predicted[0.75] == law.ppf(0.75)) > 0.8
    assert np.abs(exceedance["probability"] - law.sf(2)).mean() < 0.03
    pd.testing.assert_frame_equal(exceedance, fit.exceedance(2.9, scale="response"))
