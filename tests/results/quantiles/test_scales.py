"""Undoing a monotone function on the formula's left."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from pymc_staq.formula.monotone import monotone
from pymc_staq.formula.parsing import parse_formula
from pymc_staq.results.quantiles import scales
from tests.helpers import curve_data, quick

LEVELS = [0.05, 0.5, 0.8, 0.95]


def function(text, values):
    return monotone(parse_formula(f"{text} ~ x").response, pd.DataFrame({"y": values, "x": 1.0}))


@pytest.mark.parametrize(
    ("text", "inverse"),
    [
        ("log(y)", np.exp),
        ("log10(y + 3)", lambda v: 10**v - 3),
        ("log1p(y)", np.expm1),
        ("sqrt(y)", lambda v: np.maximum(v, 0) ** 2),
        ("I(y**2)", lambda v: np.sqrt(np.maximum(v, 0))),
        ("I((y**0.5 - 1) / 0.5)", lambda v: np.maximum(v / 2 + 1, 0) ** 2),
        ("I(5 - y / 1000)", lambda v: 1000 * (5 - v)),
        ("I(-log(y))", lambda v: np.exp(-v)),
        ("log(y / (1 - y))", special.expit),
    ],
)
def test_inverse_is_the_known_one(text, inverse):
    values = np.append(np.linspace(-9, 9, 73), np.nan)
    np.testing.assert_allclose(function(text, [0.2, 0.3, 0.7]).inverse(values), inverse(values), rtol=1e-11, atol=1e-12)


def test_reciprocal_stays_on_its_branch():
    reciprocal = function("I(1 / y)", [0.5, 2])
    assert reciprocal.inverse(np.array([0.25, 1e9, -1])).tolist() == pytest.approx([4, 1e-9, np.inf])
    assert reciprocal(np.array([-1.0, 4])).tolist() == [np.inf, 0.25]


@pytest.mark.parametrize("text", ["abs(y)", "I(y**2)", "I(1 / y)", "I(y > 0)", "sin(y)", "I(y - x)"])
def test_other_functions_have_no_inverse(text):
    assert function(text, [-1.0, 2, 3]) is None


@pytest.fixture(scope="module")
def positive():
    data = curve_data(800)
    return data.assign(y=np.exp(data.y))


@pytest.fixture(scope="module")
def logged(positive):
    return quick("log(y) ~ s(x)", positive, LEVELS, draws=60)


def test_response_scale_undoes_the_logarithm(positive, logged):
    pd.testing.assert_frame_equal(logged.predict(scale="model"), logged.predict())
    pd.testing.assert_frame_equal(logged.predict(scale="response"), np.exp(logged.predict()))
    pd.testing.assert_frame_equal(logged.credible_band(scale="response")[1], np.exp(logged.credible_band()[1]))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        asked = logged.exceedance(3, scale="response", prob=0.9)
        pd.testing.assert_frame_equal(asked, logged.exceedance(np.log(3), scale="model", prob=0.9))
    with pytest.warns(UserWarning, match='value of log\\(y\\); pass scale="response"'):
        pd.testing.assert_frame_equal(asked, logged.exceedance(np.log(3), prob=0.9))
    for impossible in (0, -1):
        assert (logged.exceedance(impossible, scale="response")["bound"] == "at least").all()
        assert (logged.exceedance(impossible, scale="response", extrapolate=True)["probability"] == 1).all()


def test_prediction_interval_is_for_the_column_itself(positive, logged):
    lower, upper = logged.prediction_interval()
    assert positive.y.between(lower, upper).mean() == pytest.approx(0.9, abs=0.02)
    np.testing.assert_allclose(logged.prediction_interval(scale="model")[1], logged.predict()[0.95])
    with pytest.raises(ValueError, match=r"fit with quantiles=\[0.2, 0.8\], or ask for prob=0.9"):
        logged.prediction_interval(prob=0.6)


def test_decreasing_function_turns_the_levels_round(positive):
    fit = quick("I(-log(y)) ~ s(x)", positive, LEVELS, draws=60)
    predicted = fit.predict(scale="response")
    lower, upper = fit.credible_band(scale="response")
    assert predicted.columns.tolist() == [0.05, 0.2, 0.5, 0.95]
    np.testing.assert_allclose(predicted.ge(positive.y, axis=0).mean(), predicted.columns, atol=0.03)
    assert ((lower < predicted) & (predicted < upper)).all(axis=None)
    truth = stats.norm.sf(np.log(3), 2 * positive.x + np.cos(2 * np.pi * positive.x), 0.4)
    table = fit.exceedance(3, scale="response", extrapolate=True, prob=0.9)
    assert np.abs(table["probability"] - truth).mean() < 0.05
    assert table["probability"].between(table["lower"], table["upper"]).all()
    assert fit.exceedance(1e6, scale="response").iloc[0].tolist() == [pytest.approx(0.05), "at most"]


def test_scale_is_checked(positive, logged):
    with pytest.raises(ValueError, match="scale must be"):
        logged.predict(scale="log")
    offset = quick("I(y - z) ~ x", positive, draws=10)
    with pytest.raises(ValueError, match="several columns"):
        offset.predict(scale="response")
    plain = quick("y ~ x", positive, draws=10)
    pd.testing.assert_frame_equal(plain.predict(scale="response"), plain.predict())
    with pytest.raises(ValueError, match="not the formula's 'y'"):
        scales.choose(replace(plain._posterior.problem, y=np.log(positive.y.to_numpy())), "response")
