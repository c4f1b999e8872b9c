"""``s(x, shape=...)``."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import pymc_staq as staq
from pymc_staq.terms.shape import WIDENING, projected
from tests.helpers import mixed_data, prepared, quick

ROUNDING = 1e-9


@pytest.fixture(scope="module")
def data():
    """x rises and then dips, so that the constraint binds."""
    data = mixed_data(300).assign(t=np.arange(300))
    noise = np.random.default_rng(2).normal(size=300)
    return data.assign(y=np.sin(2.2 * data.x) * (1 + (data.g == "b")) + (0.1 + 0.3 * data.x) * noise)


def least_rise(fit, **held):
    """The smallest step of any draw along x, which goes beyond the fitted range."""
    with pytest.warns(UserWarning, match="beyond the fitted range"):
        draws = fit.predict_draws(fit.grid(x=np.linspace(-0.5, 1.5, 150), **held)).to_numpy()
    return np.diff(draws, axis=-1).min()


@pytest.mark.parametrize("unit", [1e-20, 1.0, 1e20])
def test_projection_is_the_constrained_least_squares_solution(rng, unit):
    draws = rng.normal(size=(6, 5))
    rises = rng.normal(size=(4, 5))
    columns = rng.normal(size=(30, 5))
    gram = columns.T @ columns
    widened = draws.mean(axis=0) + WIDENING * (draws - draws.mean(axis=0))
    for draw, result in zip(widened, projected(unit * draws, rises, gram), strict=True):
        nearest = optimize.minimize(
            lambda beta, draw=draw: (beta - draw) @ gram @ (beta - draw),
            np.zeros(5),
            constraints=optimize.LinearConstraint(rises, lb=0),
            tol=1e-12,
        )
        np.testing.assert_allclose(result / unit, nearest.x, atol=1e-3)


@pytest.mark.filterwarnings("ignore::pymc_staq.ModelWarning")
@pytest.mark.parametrize(
    ("options", "arguments"),
    [("", {}), (", by=g", {"relative_to": 0.5}), (", knots=[0.1, 0.2, 0.7]", {"time": "t"}), ("", {"preset": "paper"})],
)
def test_every_draw_of_every_level_rises_also_after_saving(data, options, arguments, tmp_path):
    fit = quick(f"y ~ C(g) + s(x, shape='increasing'{options})", data, [0.2, 0.5], draws=60, sweeps=1, **arguments)
    fit.save(tmp_path / "fit.nc")
    loaded = staq.load(tmp_path / "fit.nc")
    assert min(least_rise(loaded, g=level) for level in "abc") > -ROUNDING
    pd.testing.assert_frame_equal(loaded.predict(), fit.predict())
    effect = fit.effect("x:g[b]" if "by" in options else "x")
    assert effect.groupby("tau")[["mean", "lower", "upper"]].diff().min(axis=None) > -ROUNDING
    assert (data.y < fit.predict()[0.5]).mean() == pytest.approx(0.5, abs=0.07)


def test_free_curve_falls_and_decreasing_mirrors_increasing(data):
    assert least_rise(quick("y ~ s(x)", data, draws=60)) < -0.001
    rising = quick("y ~ s(x, shape='increasing')", data).predict()
    falling = quick("I(-y) ~ s(x, shape='decreasing')", data).predict()
    np.testing.assert_allclose(-falling, rising, atol=0.05)


def test_line_against_its_shape_is_flat(data):
    with pytest.warns(UserWarning, match="two distinct values"):
        fit = quick("y ~ s(x, shape='decreasing')", data.assign(x=data.x.round()), draws=50)
    assert np.ptp(fit.predict()[0.5]) < ROUNDING


def test_pymc_model_says_where_the_shape_holds(data):
    import pymc as pm

    with pytest.warns(UserWarning, match="imposed on the draws by Fit.from_model"):
        model = staq.build_model("y ~ s(x, shape='increasing', k=6)", data, 0.5)
    idata = pm.sample(
        40, tune=20, chains=1, model=model, random_seed=1, progressbar=False, compute_convergence_checks=False
    )
    assert least_rise(staq.Fit.from_model(model, idata)) > -ROUNDING


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("s(x, shape='convex')", "'increasing' or 'decreasing'"),
        ("s(x, shape=['increasing'])", "'increasing' or 'decreasing'"),
        ("s(x, shape='increasing', period=1)", "a cycle"),
        ("s(x, shape='increasing') + s(z) + te(z, log(x))", "could undo the shape"),
        ("s(x, shape='increasing') + C(g) + te(x, g)", "could undo the shape"),
    ],
)
def test_refusals(data, terms, message):
    with pytest.raises(ValueError, match=message):
        prepared(f"y ~ {terms}", data)


@pytest.mark.parametrize("other", ["s(x, by=g)", "x:z"])
def test_free_term_in_the_same_column_draws_a_warning(data, other):
    with pytest.warns(UserWarning, match="need not be increasing"):
        prepared(f"y ~ s(x, shape='increasing') + {other}", data)


def test_dot_gives_its_shape_to_a_column_of_two_values(data):
    with pytest.warns(UserWarning, match="two distinct values"):
        design = prepared("y ~ s(., shape='decreasing')", data[["y", "z"]].assign(high=data.x.round())).design
    assert [curve.label for curve, _ in design.monotone_curves] == ["z", "high"]


def test_noise_scale_refuses_a_shape(data):
    with pytest.raises(ValueError, match=r"in noise_scale.*cannot have a shape"):
        prepared("y ~ s(x)", data, noise_scale="s(x, shape='increasing')")
