"""Knots that follow the rows or the user, and bases that stay sound beside a far-out value."""

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import BSpline

import pymc_staq as staq
from pymc_staq.terms.bspline import bspline_basis, uneven_basis
from tests.helpers import curve_data, prepared, quick


def last_term(formula, data, **options):
    return prepared(f"y ~ {formula}", data, **options).design.terms[-1]


def skewed(n=400, seed=0):
    data = curve_data(n, seed)
    return data.assign(x=np.random.default_rng(seed + 1).lognormal(0, 1.2, n))


def test_uneven_basis_is_scipys_inside_and_its_tangent_outside():
    knots = np.array([0, 0.1, 0.15, 1, 4, 30])
    x = np.r_[np.linspace(-1, 2, 61), 29, 30, 40]
    spline = BSpline(np.r_[-0.3, -0.2, -0.1, knots, 56, 82, 108], np.eye(8), 3)
    edge = np.clip(x, 0, 30)
    expected = spline(edge) + (x - edge)[:, None] * spline(edge, 1)
    np.testing.assert_allclose(uneven_basis(x, knots).toarray(), expected, atol=1e-11)
    np.testing.assert_allclose(
        uneven_basis(x, np.linspace(0, 1, 7)).toarray(), bspline_basis(x, 9).toarray(), atol=1e-11
    )


@pytest.mark.parametrize("preset", [None, "paper"])
def test_listing_the_even_knots_gives_their_prior(preset):
    data = skewed()
    inner = np.linspace(data.x.min(), data.x.max(), 7)[1:-1].tolist()
    even_term = last_term("s(x, k=9, knots='even')", data, preset=preset)
    given_term = last_term(f"s(x, knots={inner})", data, preset=preset)
    even = even_term.design(even_term.read(data))
    given = given_term.design(given_term.read(data))
    np.testing.assert_allclose(even[:, 0], given[:, 0], atol=1e-12)
    np.testing.assert_allclose(even[:, 1:] @ even[:, 1:].T, given[:, 1:] @ given[:, 1:].T, atol=1e-9)


def test_blended_spline_has_a_straight_line_and_every_curve(rng):
    data = skewed().assign(u=rng.integers(1, 4, 400))
    term = last_term("s(x)", data, weights="u")
    design = term.design(term.read(data))
    beyond = np.array([-5.0, 500])
    centre = np.average(data.x, weights=data.u)
    np.testing.assert_allclose(design[:, 0], (data.x - centre) / np.ptp(data.x), atol=1e-12)
    np.testing.assert_allclose(term.design([beyond])[:, 0], (beyond - centre) / np.ptp(data.x))
    np.testing.assert_allclose(np.array([data.u, data.u * data.x]) @ design[:, 1:], 0, atol=1e-7)
    assert np.linalg.matrix_rank(np.c_[np.ones(20), term.transform]) == 20
    np.testing.assert_allclose(term.knots, last_term("s(x)", data.loc[data.index.repeat(data.u)]).knots)


def test_the_trend_in_the_coefficients_is_as_likely_as_the_smoothest_curve():
    data = skewed()
    trend = np.arange(20) - 9.5
    term = last_term("s(x)", data)
    differences = np.diff(np.eye(20), 2, axis=0)
    covariance = np.linalg.pinv(differences.T @ differences)
    covariance += np.linalg.eigvalsh(covariance).max() * np.outer(trend, trend) / (trend @ trend)
    basis = term.basis(term.read(data)).toarray()
    lines = np.c_[np.ones(len(data)), data.x]
    bent = basis - lines @ np.linalg.lstsq(lines, basis)[0]
    curves = term.design(term.read(data))[:, 1:]
    np.testing.assert_allclose(curves @ curves.T, bent @ covariance @ bent.T, atol=1e-6)


def test_which_covariates_get_blended_knots(rng):
    data = skewed()
    assert np.histogram(data.x, last_term("s(x)", data).knots)[0].max() < 0.15 * len(data)
    assert last_term("s(z)", data).knots is None
    assert last_term("s(x)", data, preset="paper").knots is None
    assert last_term("s(x, period=50)", data).knots is None
    assert [knots is None for knots in last_term("te(x, z)", data).knots] == [False, True]
    assert last_term("te(x, z, knots='even')", data).knots == (None, None)
    assert last_term("te(x, z, knots=['even', [0.5]])", data).k == (7, 5)
    rain = last_term("s(x)", data.assign(x=data.x.where(rng.uniform(size=400) < 0.3, 0))).knots
    assert np.histogram(data.x, rain)[0][0] > 10, "knots pile up on the dry days"


def test_each_level_of_by_has_its_own_knots():
    data = skewed().assign(g=np.resize(["a", "b"], 400))
    data["x"] = data.x.where(data.g == "a", data.x.max() * data.z)
    first, second = prepared("y ~ s(x, by=g)", data).design.terms[1:]
    assert np.median(first.knots) < data.x.max() / 5
    assert second.knots is None


def test_a_dip_among_small_values_is_found_and_saved(tmp_path):
    data = skewed(800)
    data["y"] = 0.2 * data.x - 2.6 * np.exp(-(((data.x - 0.5) / 0.2) ** 2)) + curve_data(800).z - 0.5
    at = pd.DataFrame({"x": [0.5, 3], "z": 0.5})
    fit = quick("y ~ s(x) + te(x, z)", data, draws=50)
    np.testing.assert_allclose(fit.predict(at)[0.5], [-2.5, 0.6], atol=0.3)
    assert quick("y ~ s(x, knots='even')", data, draws=50).predict(at)[0.5][0] > -1.8
    assert np.ptp(fit.effect("x").query("x < 1.5")["mean"]) > 2.3
    linear = fit.effect("x", "linear")
    np.testing.assert_allclose(
        np.diff(linear["mean"]) / np.diff(linear.x), fit.summary().loc[0.5, "mean"]["x (linear)"]
    )
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(staq.load(tmp_path / "fit.nc").predict(at), fit.predict(at))


@pytest.mark.parametrize("knots", ["[0.1, 0.2, 1.5]", "'blend'"])
def test_cyclic_spline_on_uneven_knots_joins_smoothly(knots):
    term = last_term(f"s(x, period=40, knots={knots})", skewed())
    step = 1e-5
    values = term.design([np.array([-2 * step, -step, 0, step, 2 * step, 80 + step])])
    assert term.knots is not None
    np.testing.assert_allclose(values[3], values[5], atol=1e-9)
    np.testing.assert_allclose((values[2] - values[1]) / step, (values[3] - values[2]) / step, atol=1e-3)
    assert np.abs(values[3] - values[2]).max() / step > 1e-2


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
def test_knots_may_be_dates(zone):
    data = curve_data(100).assign(day=pd.date_range("2020-01-01", periods=100, tz=zone))
    np.testing.assert_allclose(
        np.diff(last_term("s(day, knots=['2020-02-01', '2020-01-11'])", data).knots), [10, 21, 68]
    )
    with pytest.raises(ValueError, match="must be dates"):
        last_term("s(day, knots=[5])", data)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("s(x, knots=5)", "k sets their number"),
        ("s(x, knots='quantile')", "'even', 'blend' or a list"),
        ("s(x, knots=[0.5, 2])", "knot 2 is not strictly inside"),
        ("s(x, knots=[0.5, 0.5])", "twice"),
        ("s(x, knots=['a'])", "must be numbers"),
        ("s(x, k=9, knots=[0.5])", "5 functions, but k is 9"),
        ("s(x, period=1, knots=[0.5])", "2 functions"),
        ("te(x, z, knots=[0.3, 0.5])", "each of the two columns"),
    ],
)
def test_bad_knots_are_refused(formula, message):
    with pytest.raises(ValueError, match=message):
        last_term(formula, curve_data(50))


FAR = [1e3, -1e4, 1e5, -1e5, 1e6, -1e7, 1e9, 1e12, -1e12]
FAR_FORMULAS = ["s(x{0}) + s(z) + te(x, z{0})", "s(x, by=g{0})", "s(x, by=z{0})", "s(z, by=x{0})"]
FAR_CHOICES = [("", None), (", knots='even'", None), ("", "paper")]


def far_data(far, seed):
    data = curve_data(300, seed).assign(g=np.resize(["a", "b"], 300))
    return data.assign(x=data.x.mask(data.index == 0, far))


@pytest.mark.filterwarnings("ignore::pymc_staq.DataWarning")
@pytest.mark.parametrize(("option", "preset"), FAR_CHOICES)
@pytest.mark.parametrize("formula", FAR_FORMULAS)
def test_rounding_error_stays_under_the_priors_precision_beside_a_far_out_value(formula, option, preset):
    """XᵀX from the raw basis, as the sampler forms it, against that of the design itself."""
    for seed, far in enumerate(FAR):
        data = far_data(far, seed)
        for term in prepared(f"y ~ {formula.format(option)}", data, preset=preset).design.terms[1:]:
            basis = term.basis(term.read(data))
            design = basis @ term.transform
            gram = term.transform.T @ (basis.T @ basis) @ term.transform
            parts = (slice(0, 1), slice(1, None)) if len(term.parts) == 2 else (slice(None),)
            for part in parts:
                exact = design[:, part].T @ design[:, part]
                error = np.abs(gram[part, part] - exact).max() / np.abs(exact).max()
                assert error < (1e-4 if len(exact) == 1 else 1e-8), (far, term.label)


@pytest.mark.filterwarnings("ignore::pymc_staq.DataWarning")
@pytest.mark.parametrize(("option", "preset"), FAR_CHOICES)
def test_one_far_out_value_gives_a_fit(option, preset):
    for seed, far in enumerate([1e5, -1e5, 1e12]):
        data = far_data(far, seed)
        formula = f"y ~ s(x{option}) + s(z) + te(x, z{option})"
        fitted = quick(formula, data, preset=preset, draws=30, sweeps=2, random_seed=seed).predict()[0.5]
        assert np.mean(data.y < fitted) == pytest.approx(0.5, abs=0.06)
        if not option and not preset:
            assert np.std((fitted - 2 * data.x - np.cos(2 * np.pi * data.x))[1:]) < 0.12
