"""The active set's shortcuts, against all rows."""

import numpy as np
import pytest

from pymc_staq.chains.active_set import ActiveSet
from pymc_staq.chains.chain import Chain
from pymc_staq.kernels.records import allocate
from pymc_staq.kernels.rejection import missed_loss
from pymc_staq.noise.scale import NoiseScale
from pymc_staq.pilot.result import PilotResult
from pymc_staq.pilot.runs import explore, is_large
from tests.helpers import assert_same_mean, curve_data, prepared, quick

TAU = 0.8


@pytest.fixture(scope="module")
def run():
    """Weights, a sandwich correction, dense columns, and a level with three rows."""
    rng = np.random.default_rng(0)
    n = 1500
    data = curve_data(n).assign(u=rng.integers(1, 4, n), g=np.where(np.arange(n) < 3, 9, np.arange(n) % 4))
    data = data.assign(v=rng.uniform(size=n))
    formula = "y ~ s(x, k=7) + lin(z) + lin(v) + fct(g) + te(x, z, k=4) + te(z, v, k=4)"
    problem = prepared(formula, data, weights="u")
    loadings = 0.02 * rng.normal(size=(problem.design.size, 2))
    target = PilotResult(0.5, loadings, scale=NoiseScale(0.5 + data.v.to_numpy())).target(problem, TAU, (1e-3, 1e-3))
    return explore(target, 150, rng, None, None)


@pytest.mark.parametrize("inflation", [1, 3, 30])
def test_swept_loss_and_missed_loss_sum_to_the_true_one(run, inflation):
    """Far from the centre, the check must turn from the closest rows to all."""
    target = run.target
    active_set = ActiveSet.around(target, run.raw, 1.5)
    rows = len(target.rows.y)
    assert len(active_set.active) < rows / 4
    assert len(active_set.inactive.closest.y) < rows - len(active_set.active)

    work = allocate(active_set.layout)
    mean = run.draws.beta.mean(axis=0)
    flipped = 0
    for beta in mean + inflation * (run.draws.beta[::10] - mean):
        residual = target.rows.y - target.packed.times(target.packed.seen(beta))
        loss = target.rows.loss_weight * residual * (TAU - (residual < 0))
        missed = missed_loss(active_set.layout, active_set.inactive, beta, work)
        linear = active_set.rows.rate - target.rows.rate - active_set.rows.linear_term @ beta
        assert loss[active_set.active].sum() + linear + missed == pytest.approx(loss.sum(), rel=1e-10)
        flipped += missed > 0
    assert flipped > 5
    assert active_set.rows.shape + active_set.rows.power.sum() == pytest.approx(1e-3 + target.rows.power.sum())


def test_narrow_active_set_agrees_with_the_full_sweep(run, rng, monkeypatch):
    monkeypatch.setattr("pymc_staq.chains.chain.PATIENCE", 1000)
    active_set = ActiveSet.around(run.target, run.raw, 1.6)
    chain = Chain(active_set, run.draws.state(-1), rng)
    narrow = chain.draw(4000)
    full = Chain(ActiveSet.whole(run.target), run.draws.state(-1), rng).draw(4000)
    assert chain.active_set is active_set
    assert chain.dropped > 1000

    pairs = [(narrow.beta, full.beta), (np.log(narrow.zeta2), np.log(full.zeta2)), (narrow.delta2, full.delta2)]
    for draws, reference in pairs:
        centre = reference.mean(axis=0)
        assert_same_mean(draws[None], reference[None])
        assert_same_mean(np.abs(draws - centre)[None], np.abs(reference - centre)[None])


def test_rare_level_keeps_its_rows(run):
    assert {0, 1, 2} <= set(ActiveSet.around(run.target, run.raw, 0.01).active)


def test_chain_that_wanders_off_takes_a_wider_active_set(run, rng, monkeypatch):
    monkeypatch.setattr("pymc_staq.chains.active_set.LEAST_ON_EACH_SIDE", 0)
    chain = Chain(ActiveSet.around(run.target, run.raw, 0.05), run.draws.state(-1), rng)
    draws = chain.draw(600)
    assert chain.active_set.width > 1
    assert len(draws.beta) == 600
    shift = (draws.beta.mean(axis=0) - run.draws.beta.mean(axis=0)) / run.draws.beta.std(axis=0)
    assert np.abs(shift).max() < 0.7


def test_large_table_is_approached_by_samples_and_fits_as_all_rows_do(monkeypatch):
    data = curve_data(8000)
    answers = []

    def recording_is_large(target):
        answers.append(is_large(target))
        return answers[-1]

    monkeypatch.setattr("pymc_staq.fitting.sweep_job.is_large", recording_is_large)
    options = {"draws": 400, "chains": 2, "learning_rate": 0.5, "borrow": False, "sweeps": 1}
    active = quick("y ~ s(x, k=8) + lin(z)", data, TAU, **options)
    monkeypatch.setattr("pymc_staq.chains.active_set.LARGEST_SHARE", 0.0)
    full = quick("y ~ s(x, k=8) + lin(z)", data, TAU, **options)
    assert answers == [True] * 4
    assert_same_mean(active.predict_draws(data[:10])[0].to_numpy(), full.predict_draws(data[:10])[0].to_numpy())
