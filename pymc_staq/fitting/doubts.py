"""What a fit warns of, before the sampling and after it."""

from collections.abc import Iterable

from pymc_staq.noise.crowding import TOO_CROWDED, crowding
from pymc_staq.noise.scale import evened
from pymc_staq.posterior.state import Posterior
from pymc_staq.problem.problem import Problem
from pymc_staq.results.checks import dependence
from pymc_staq.results.quantiles import negative
from pymc_staq.results.quantiles.rows import PredictionRows
from pymc_staq.support.messages import listed, warn

FEWEST_BEYOND = 5
"""With fewer rows beyond a level, the data say next to nothing about it."""
ROWS_BEYOND_FOR_A_COEFFICIENT = 2
"""With more than this, a level cannot be crowded, and its residuals need not be looked at."""


def warn_of_thin_tails(problem: Problem, levels: Iterable[float]) -> None:
    """Warn of each level that has hardly any rows beyond it."""
    rows = problem.weights.sum()
    for tau in levels:
        beyond = round(rows * min(tau, 1 - tau), 6)
        if beyond < FEWEST_BEYOND:
            warn(
                f"too few rows lie beyond the level {tau}: about {beyond:.2g} of {rows:g}. Its fit rests on the "
                "working likelihood's shape more than on the data; use a less extreme level, or more rows"
            )


def _crowded_levels(posterior: Posterior) -> list[float]:
    """The levels whose draws fit the rows far worse than their mean does: see `noise/crowding.py`."""
    problem = posterior.problem
    rows = problem.weights.sum()
    if all(
        rows * min(tau, 1 - tau) > ROWS_BEYOND_FOR_A_COEFFICIENT * problem.design.size for tau in posterior.quantiles
    ):
        return []
    shape, rate = posterior.precision_prior
    crowded = []
    for tau, residual in zip(posterior.quantiles, dependence.residuals(posterior), strict=True):
        delta2 = float(posterior.draws(tau, "delta2").mean())
        power = posterior.learning_rate[tau] * problem.weights
        ratio = crowding(evened(residual, posterior.noise_scale), power, tau, delta2, (shape, rate * problem.unit))
        if ratio > TOO_CROWDED:
            crowded.append(tau)
    return crowded


def doubts(posterior: Posterior) -> list[str]:
    """What a finished fit has to warn of: too few rows, negative quantiles, dependent rows, unconverged chains."""
    messages = []
    if crowded := _crowded_levels(posterior):
        messages.append(
            f"too few rows remain for the formula's {posterior.problem.design.size:,} coefficients at the level "
            f"{listed(crowded)}: the fit there follows single rows, and a far quantile may lie too far out. Use fewer "
            "terms, a less extreme level, or more rows"
        )
    if negative.is_never_negative(posterior.problem):
        rows = PredictionRows(posterior, None, first=posterior.row_count)
        if about_sign := rows.about_negative_quantiles():
            messages.append(about_sign)
    if about_dependence := dependence.warning(posterior):
        messages.append(about_dependence)
    if not posterior.convergence.passed:
        messages.append(posterior.convergence.verdict)
    return messages
