"""Borrowed shapes, departures from another level, and the number of sweeps."""

import numpy as np
import pandas as pd
import pytest

import pymc_staq as staq
from pymc_staq.fitting import sampling
from pymc_staq.pilot.borrowing import borrow_curves
from tests.helpers import curve_data, mixed_data, prepared, quick

FAN = curve_data(900, noise=0)
FAN["y"] += (0.1 + FAN.z) * np.random.default_rng(1).normal(size=900)


def test_prior_covariance_leans_towards_the_medians_shape(rng):
    problem = prepared("y ~ s(x, k=6) + s(z, k=5) + te(x, z, k=4) + re(id)", mixed_data(100))
    draws = rng.normal(size=(50, problem.design.size)) + rng.normal(size=problem.design.size)
    borrowed = borrow_curves(problem, draws, shift=0 * draws[:1], favours_median=True)
    stretch = borrowed.stretched(problem, np.eye(problem.design.size))
    for j, placed in enumerate(problem.design.parts):
        part_draws = draws[:, placed.columns]
        mean = part_draws.mean(axis=0)
        shaped = placed.part.name in ("nonlinear", "interaction")
        expected = np.eye(placed.part.size) + shaped * 10 * np.outer(mean, mean) / np.mean(part_draws**2)
        np.testing.assert_allclose((stretch @ stretch.T)[placed.columns, placed.columns], expected, atol=1e-12)
        assert (borrowed.priors.b[j] < problem.priors.b[j]) == shaped
    np.testing.assert_allclose(borrowed.unstretched(problem, stretch), np.eye(len(stretch)), atol=1e-12)


@pytest.mark.parametrize("options", [{}, {"relative_to": 0.5}, {"relative_to": 0.3}], ids=str)
def test_level_does_not_depend_on_the_others(options):
    alone = quick("y ~ s(x)", FAN[:200], 0.9, draws=20, **options)
    among = quick("y ~ s(x)", FAN[:200], [0.3, 0.5, 0.9], draws=20, **options)
    np.testing.assert_array_equal(alone.predict_draws().sel(tau=0.9), among.predict_draws().sel(tau=0.9))


def test_median_and_paper_borrow_nothing():
    for options in ({"quantiles": 0.5}, {"quantiles": 0.9, "preset": "paper"}):
        default = quick("y ~ s(x)", FAN[:200], draws=20, **options)
        plain = quick("y ~ s(x)", FAN[:200], draws=20, borrow=False, **options)
        pd.testing.assert_frame_equal(default.predict(), plain.predict())


def test_relative_fit_selects_what_differs_and_predicts_the_whole(tmp_path):
    fit = quick("y ~ s(x) + s(z)", FAN, [0.5, 0.9], relative_to=0.5, draws=600)
    selected = fit.inclusion() >= 0.5
    assert selected[0.5].tolist() == [True, True, False, False]
    assert selected[0.9].tolist() == [False, False, True, False]
    truth = 2 * FAN.x + np.cos(2 * np.pi * FAN.x) + (0.1 + FAN.z) * 1.2816
    (lower, upper), effect = fit.credible_band(), fit.effect("x").query("tau == 0.9")
    assert ((lower[0.9] < truth) & (truth < upper[0.9])).mean() > 0.9 and np.ptp(effect["mean"]) > 2.5
    fit.save(tmp_path / "fit.nc")
    loaded = staq.load(tmp_path / "fit.nc")
    assert repr(loaded) == repr(fit) and loaded.credible_band()[1].equals(upper)


def test_departure_inherits_only_what_its_rows_leave_open():
    """A line that the level's own rows pin down needs none of the median's variance; one in the spike needs all."""
    fit = quick(
        "y ~ lin(x) + lin(z)",
        FAN.assign(y=FAN.y - np.cos(2 * np.pi * FAN.x)),
        [0.5, 0.95],
        relative_to=0.5,
        prior={"x": staq.NBPSS(c=0.001)},
        draws=1000,
    )
    posterior = fit._posterior
    share = posterior.pilots[0.95].borrowed.inherited.std(axis=0) / posterior.pooled(0.5, "beta").std(axis=0)
    assert share[1] == pytest.approx(1, abs=0.2) and share[2] < 0.2


def test_hard_fit_gets_more_sweeps_and_explicit_ones_win(monkeypatch):
    def sweeps(fit):
        return [idata["posterior"].attrs["sweeps"] for idata in fit.idata.values()]

    data = curve_data(400)
    easy, hard = sweeps(quick("y ~ s(x) + s(z)", data, [0.5, 0.995], draws=20))
    assert easy == 1 < hard and sweeps(quick("y ~ s(x)", data, 0.99, draws=20, sweeps=1)) == [1]
    # A pilot that is too hopeful costs a second run, and no warning.
    for_chains = sampling.for_chains
    monkeypatch.setattr(sampling, "for_chains", lambda *arguments: for_chains(*arguments)._replace(sweeps=1))
    fit = quick("y ~ s(x)", data, 0.99, draws=500, chains=4)
    assert sweeps(fit)[0] > 1 and "has converged" in repr(fit) and fit.idata[0.99]["posterior"].sizes["draw"] == 500


@pytest.mark.parametrize("options", [{"borrow": "yes"}, {"relative_to": 50}, {"relative_to": True}], ids=str)
def test_bad_argument(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        quick("y ~ s(x)", FAN, **options)
