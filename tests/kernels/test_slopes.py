"""The collapsed move for slopes on its own, where later moves of the sweep cannot paper over an error."""

import numpy as np
import pandas as pd
from scipy import stats

from pymc_staq.chains.target import Target
from pymc_staq.kernels import gaussian, gram, slopes
from pymc_staq.kernels.records import allocate
from pymc_staq.problem.preparation import prepare
from pymc_staq.problem.prior import slab_probability
from tests.helpers import mean_and_error


def test_collapsed_slopes_match_quadrature(rng):
    """Given w the model is Gaussian. Either of two rivals explains the response, but one of them must."""
    x = rng.uniform(size=100)
    data = pd.DataFrame({"a": x + 0.02 * rng.normal(size=100), "b": x + 0.02 * rng.normal(size=100)})
    problem = prepare("y ~ lin(a) + lin(b)", data.assign(y=x + 0.4 * rng.normal(size=100)))
    target = Target.of(problem.packed, problem.priors, problem.y, problem.weights, 0.5, (1.0, 1.0))
    layout, priors, state = problem.packed.for_sweeps(), problem.priors, target.start(rng, in_slab=True)
    work, state.w[:], state.delta2[0] = allocate(layout), 1.0, 50.0
    gram.normal_equations(layout, target.rows, state, work)

    def in_spike(zeta2):
        spike = 1 - slab_probability(zeta2, priors.a, priors.b, priors.r, 1.0)
        return np.column_stack([spike, spike.prod(axis=1)])

    draws = []
    for _ in range(6000):
        gaussian.factorise(layout, priors, state, work)
        slopes.collapse_slopes(rng, layout, priors, state, work)
        draws.append(state.zeta2.copy())

    grid = np.exp(np.stack(np.meshgrid(*[np.linspace(-25, 9, 150)] * 2), axis=-1).reshape(-1, 2))
    variances = np.column_stack([np.full(len(grid), 1 / priors.precision[0]), grid])
    precision = np.tril(work.gram) + np.tril(work.gram, -1).T + np.eye(3) / variances[:, None]
    log_likelihood = np.linalg.inv(precision) @ work.h @ work.h - np.linalg.slogdet(precision)[1] - np.log(grid).sum(1)
    prior = grid * sum(stats.betaprime(0.5, 5, scale=2 * priors.b * r).pdf(grid) for r in (1, priors.r))
    expected = np.average(
        in_spike(grid), axis=0, weights=prior.prod(1) * np.exp((log_likelihood - log_likelihood.max()) / 2)
    )
    mean, error = mean_and_error(in_spike(np.array(draws))[None])
    assert (np.abs(mean - expected) < 4 * error).all(), (mean, expected)
