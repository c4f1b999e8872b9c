"""Geweke's (2004) test for the sweep's shortcuts: sandwich correction, active set, dense columns and banded field.

Parameters come from the prior, and rows from the asymmetric Laplace law, both written out in NumPy. A right sampler,
alternated with fresh rows, keeps that joint law. Independent short chains give differences with a mean of zero.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

import pymc_staq as staq
from pymc_staq.chains.active_set import ActiveSet
from pymc_staq.chains.chain import Chain
from pymc_staq.kernels.records import State
from pymc_staq.noise.scale import NoiseScale
from pymc_staq.pilot.result import Borrowed, PilotResult
from tests.helpers import lattice, prepared

TAU = 0.75
SHAPE = 6.0


class Case(NamedTuple):
    formula: str
    rows: int
    rate: float
    """Of δ²'s prior."""
    chains: int
    directions: int = 0
    """The length of the sandwich correction's variable, ``shadow``."""
    inactive_rows: int = 0


CURVE = "y ~ s(x, k=6) + lin(near_x) + fct(g)"
SURFACES = "y ~ te(x, z, k=4) + te(z, near_x, k=4) + s(x, k=4) + lin(z) + lin(near_x) + re(h)"
CASES = {
    "shadow": Case(CURVE + " + re(h)", rows=24, rate=1.5, chains=3000, directions=3),
    "active set": Case(CURVE, rows=36, rate=3.0, chains=2000, directions=2, inactive_rows=6),
    "dense columns": Case(SURFACES, rows=24, rate=1.5, chains=1500),
    "banded field": Case("y ~ lin(x) + mrf(cell)", rows=72, rate=30.0, chains=1500),
}


def problem_and_pilot(rng, formula, n, directions):
    x = rng.uniform(size=n)
    data = pd.DataFrame({"y": rng.normal(size=n), "x": x, "near_x": x + 0.1 * rng.normal(size=n)})
    row = np.arange(n)
    data = data.assign(z=rng.normal(size=n), g=row % 3, h=row % 4, cell=row, u=row % 3 + 1)
    graph = {"cell": lattice(9)} if "mrf" in formula else None
    prior = staq.NBPSS(c=0.5, alpha=0.15, a=4, a0=2, b0=3)
    problem = prepared(formula, data, prior=prior, weights="u", neighbours=graph)
    if not directions:
        return problem, PilotResult(0.5)
    # With a noise scale, borrowed shapes, and a prior that is not centred at zero.
    scale = NoiseScale(0.3 + x)
    size = problem.design.size
    priors = problem.priors
    priors = priors._replace(mean=np.where(priors.precision > 0, priors.mean, rng.normal(size=size)))
    direction = rng.normal(size=problem.design.parts[1].part.size)
    borrowed = Borrowed(priors, (1,), (np.eye(len(direction)) + np.outer(direction, direction) / len(direction),))
    return problem, PilotResult(0.5, 1.5 * rng.normal(size=(size, directions)), borrowed=borrowed, scale=scale)


def from_prior(rng, problem, directions, rate):
    priors = problem.priors
    omega = rng.beta(priors.a0, priors.b0)
    psi2 = priors.b / rng.gamma(priors.a)
    gamma = (rng.random(len(omega)) < omega).astype(np.int64)
    zeta2 = rng.gamma(0.5, 2 * np.where(gamma, 1, priors.r) * psi2)
    part_sizes = [placed.part.size for placed in problem.design.parts]
    variance = np.concatenate([1 / priors.precision[:1], np.repeat(zeta2, part_sizes), np.ones(directions)])
    beta = rng.normal(0, np.sqrt(variance))
    return State(beta, zeta2, gamma, psi2, omega, np.zeros(0), rng.gamma(SHAPE, 1 / rate, 1))


def statistics(state, residual, problem, x, loss_weight):
    beta = state.beta
    size = problem.design.size
    z = beta[size:]
    squares = np.array([np.mean(beta[placed.columns] ** 2) for placed in problem.design.parts]) / state.zeta2
    scaled = residual * loss_weight * state.delta2
    loss = scaled * (TAU - (scaled < 0))
    log_zeta2 = np.log(state.zeta2 / problem.priors.b)
    return np.r_[
        log_zeta2,
        log_zeta2**2,
        state.gamma,
        np.tanh(squares),
        np.tanh(np.log(squares) ** 2),
        np.log(state.delta2),
        loss.mean(),
        np.mean(scaled < 0),
        np.mean(np.tanh(scaled) * np.tanh(x[:, 1:size] @ beta[1:size])),
        np.mean(np.tanh(scaled) * np.tanh(x[:, size:] @ z)),
        np.mean(np.tanh(x[:, 1:size] @ beta[1:size]) * np.tanh(x[:, size:] @ z)),
        z,
        z**2,
        np.tanh(loss.max() / 5),
    ]


@pytest.mark.parametrize("case", CASES)
def test_shortcut_keeps_the_joint_distribution(rng, monkeypatch, case):
    monkeypatch.setattr("pymc_staq.chains.chain.PATIENCE", 1000)
    formula, n, rate, chains, directions, inactive_rows = CASES[case]
    problem, pilot = problem_and_pilot(rng, formula, n, directions)
    target = pilot.target(problem, TAU, (SHAPE, rate / problem.unit))
    problem = pilot.problem(problem)
    loss_weight = target.rows.loss_weight
    x = np.hstack([term.dense_design(term.read(problem.frame)) for term in problem.design.terms])
    if pilot.loadings is not None:
        x = np.hstack([x, x @ pilot.loadings])
    whole = ActiveSet.whole(target)
    effects = x[:, 1:]
    smoother = effects @ np.linalg.solve(effects.T @ effects + 0.1 * np.eye(effects.shape[1]), effects.T)

    def active_set_for(y):
        """The inactive rows are those that a crude fit puts farthest out, so their signs often flip."""
        new_target = replace(target, rows=target.rows._replace(y=y))
        if not inactive_rows:
            return whole.following(new_target)
        residual = y - y.mean() - smoother @ (y - y.mean())
        residual -= np.quantile(residual, TAU)
        rank = np.argsort(np.argsort(-np.abs(residual)))
        return ActiveSet.of_sides(new_target, np.sign(residual) * (rank < inactive_rows))

    def responses(state):
        noise = rng.standard_exponential(n) / TAU - rng.standard_exponential(n) / (1 - TAU)
        return x @ state.beta + noise / (loss_weight * state.delta2)

    sweeps = 1 if inactive_rows else 2
    changes = []
    dropped = 0
    widened = 0
    for _ in range(chains):
        state = from_prior(rng, problem, directions, rate)
        y = responses(state)
        before = statistics(state, y - x @ state.beta, problem, x, loss_weight)
        for iteration in range(4):
            if iteration:
                y = responses(state)
            active_set = active_set_for(y)
            chain = Chain(active_set, state._replace(beta=target.packed.inward(state.beta)), rng)
            state = chain.draw(1, sweeps).state(0)
            state = state._replace(beta=target.packed.outward(state.beta))
            dropped += chain.dropped
            widened += chain.active_set is not active_set
        changes.append(statistics(state, y - x @ state.beta, problem, x, loss_weight) - before)

    scores = np.mean(changes, axis=0) / (np.std(changes, axis=0) + 1e-12) * np.sqrt(chains)
    assert np.abs(scores).max() < 4, scores.round(1)
    assert (dropped > chains) == bool(inactive_rows), dropped
    assert widened < 0.04 * chains, widened
