"""What the fitted rows say about the law of a new row's response.

A fit lies closer to its own rows than to new ones. So each fitted row is scored against the quantiles that the other
rows alone would give, by importance sampling (Gelfand et al. 1992). Those scores hold the fit's error once, as a new
row's will. A score here is a *raw* one: the response, standardised by the line through its row's quantiles.

References
----------
Gelfand, A. E., Dey, D. K. and Chang, H. (1992). Model determination using predictive distributions with implementation
via sampling-based methods. Bayesian Statistics 4, 147–167.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from pymc_staq.formula.monotone import Monotone
from pymc_staq.noise.scale import evened, geometric_mean
from pymc_staq.posterior.state import Posterior
from pymc_staq.problem.problem import Problem
from pymc_staq.results.laws.raw_scores import LineRule
from pymc_staq.results.laws.score_table import ScoreTable, estimate_table
from pymc_staq.results.quantiles import scales
from pymc_staq.results.quantiles.rows import PredictionRows, ThinnedDraws
from pymc_staq.support.loss import check_loss

DRAWS_IN_ALL = 500
FEWEST_DRAWS = 100
"""The levels share `DRAWS_IN_ALL` draws for their variances, but each gets at least this many."""


@dataclass(frozen=True, eq=False)
class NoiseLaw:
    """All that a distribution needs of the fitted rows. It is estimated once for a fit."""

    posterior: Posterior
    function: Monotone | None
    """The function on the formula's left, if it is to be undone."""
    is_whole: bool
    """Whether the response is a whole number whose ties were jittered, as a count is."""
    rule: LineRule
    table: ScoreTable
    """The rule gives a row's map from its response to a raw score, and the table that score's distribution."""
    mean_draws: np.ndarray
    """Level × thinned draw: the fitted rows' mean quantile."""
    independent_share: float
    """The effective number of rows, over their number."""


def thinned_draws(rows: PredictionRows, *, unseen_groups: bool) -> ThinnedDraws:
    """The draws from which a distribution takes the fit's uncertainty."""
    count = max(DRAWS_IN_ALL // len(rows.posterior.quantiles), FEWEST_DRAWS)
    return rows.thinned(count, unseen_groups=unseen_groups)


def left_out(rows: PredictionRows) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Take each fitted row out of the posterior of its own quantiles.

    The row's likelihood is exp(−κ δ² ρτ(y − η) / s), with the learning rate κ, the precision δ², the check loss ρτ and
    the noise scale s. So the draws of its quantile η get the inverse of that as weights.

    Returns
    -------
    quantiles, variances : ndarray
        Row × level: the posterior mean and variance without the row.
    mean_draws : ndarray
        Level × thinned draw: the rows' mean quantile.
    """
    posterior = rows.posterior
    problem = posterior.problem
    levels = np.array(posterior.quantiles)[:, None]
    precision = [posterior.learning_rate[tau] * posterior.pooled(tau, "delta2").mean() for tau in posterior.quantiles]
    # κ δ² / s as row × level, times the weight that leaves with one observation. `evened` divides by s.
    rate = np.outer(evened(problem.weight_of_one_observation, posterior.noise_scale), precision)

    quantiles = rows.means()
    variances = np.empty_like(quantiles)
    totals = []
    for block, eta in thinned_draws(rows, unseen_groups=False).blocks():
        totals.append(np.tensordot(problem.weights[block], eta, axes=1))
        residual = problem.y[block, None, None] - eta
        importance = special.softmax(rate[block, :, None] * check_loss(residual, levels), axis=2)
        eta -= eta.mean(axis=2, keepdims=True)
        shift = np.vecdot(importance, eta)
        quantiles[block] += shift
        # Leaving a row out cannot add to what is known, though a few heavy weights may make it seem so.
        variances[block] = np.maximum(np.vecdot(importance, eta**2) - shift**2, np.mean(eta**2, axis=2))
    return quantiles, variances, np.sum(totals, axis=0) / problem.weights.sum()


def _independent_share(posterior: Posterior) -> float:
    """The effective number of rows over their number, averaged over the levels. It is 1 for independent rows."""
    rows = posterior.problem.weights.sum()
    dependences = [posterior.pilot_at(tau).dependence for tau in posterior.quantiles]
    return float(np.mean([min(found.effective_rows / rows, 1) if found else 1 for found in dependences]))


def _is_whole(problem: Problem, function: Monotone | None) -> bool:
    """Whether ties were jittered, and all responses are whole numbers once that and `function` are undone."""
    if problem.ties is None:
        return False
    observed = problem.ties.restore(problem.y) if function is None else function.observed  # The column's own values.
    return np.allclose(observed, observed.round(), rtol=1e-12, atol=0)


def noise_law(posterior: Posterior) -> NoiseLaw:
    """The fit's law, which is estimated when it is first needed."""
    return posterior.remembered("noise law", lambda: _estimate(posterior))


def _estimate(posterior: Posterior) -> NoiseLaw:
    """Score the fitted rows, each as if it were new, and estimate the law of those scores."""
    problem = posterior.problem
    levels = np.array(posterior.quantiles)
    rows = PredictionRows(posterior, data=None)
    scale = np.ones(len(problem.y)) if posterior.noise_scale is None else posterior.noise_scale.values
    quantiles, variances, mean_draws = left_out(rows)
    scale = scale / geometric_mean(scale, problem.weights)

    rule = LineRule.estimate(problem, levels, quantiles, variances, scale)
    raw = rule.lines(quantiles, variances, scale).raw_score(problem.y)
    function = scales.function(problem)
    independent_share = _independent_share(posterior)
    table = estimate_table(
        raw, problem.weights, levels=levels, independent_share=independent_share, transformed=function is not None
    )
    return NoiseLaw(
        posterior=posterior,
        function=function,
        is_whole=_is_whole(problem, function),
        rule=rule,
        table=table,
        mean_draws=mean_draws,
        independent_share=independent_share,
    )
