"""The sparse shortcuts, against dense NumPy."""

import numpy as np
import pytest

from pymc_staq.fitting.starts import start
from pymc_staq.kernels import gaussian, gram, products
from pymc_staq.kernels.records import CHUNK, Rows, allocate
from pymc_staq.problem.preparation import prepare
from tests.helpers import EVERY_TERM, GRID, mixed_data

FORMULAS = [
    EVERY_TERM,
    "y ~ 1",
    "y ~ re(id)",
    "y ~ lin(x) + lin(z)",
    "y ~ C(id)*x + s(x, by=z) + fct(g, coding='effect')",
]


@pytest.mark.parametrize("n", [203, 2 * CHUNK + 1])
@pytest.mark.parametrize("formula", FORMULAS)
def test_products_and_the_conditional_mean_match_dense_algebra(rng, formula, n):
    problem = prepare(formula, mixed_data(n), neighbours={"region": GRID} if "mrf" in formula else None)
    layout, priors, tau = problem.layout, problem.priors, 0.8
    x = np.hstack([term.dense_design(term.read(problem.frame)) for term in problem.design.terms])
    state, work = start(problem, tau, rng, in_slab=True), allocate(layout)
    rows = Rows(problem.y, rng.uniform(0.2, 3, n), tau, 1.0, 1.0)
    weights = rows.power * state.delta2 * tau * (1 - tau) / (2 * state.w)
    h = x.T @ (weights * (problem.y - (1 - 2 * tau) / (tau * (1 - tau)) * state.w))

    for _ in range(2):  # The second round meets used scratch memory.
        products.residuals(layout, problem.y, state.beta, work)
        np.testing.assert_allclose(work.residual, problem.y - x @ state.beta, atol=1e-9)
        gram.normal_equations(layout, rows, state, work)
        np.testing.assert_allclose(np.tril(work.gram), np.tril(x.T * weights @ x), atol=1e-8)
        np.testing.assert_allclose(work.h, h, atol=1e-7)

        precision = priors.precision.copy()
        for placed, zeta2 in zip(problem.design.parts, state.zeta2, strict=True):
            precision[placed.columns] = 1 / zeta2
        mean = np.linalg.solve(x.T * weights @ x + np.diag(precision), h)
        before = state.beta.copy()
        gaussian.factorise(layout, priors, state, work)
        gaussian.draw_beta(rng, layout, state, work, -1.0)  # A pure reflection through the mean.
        np.testing.assert_allclose((before + state.beta) / 2, mean, atol=1e-7)
