"""What a fit says about dependence between its rows: the table, and the warnings.

Dependence is measured on the signs of the residuals about their τ-quantile, since the check loss's gradient depends on
nothing else. A fit with `time` or `cluster` has corrected for it, and warns where that correction is itself unsure. A
fit without them warns if neighbouring rows look dependent.
"""

from dataclasses import asdict
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_staq.noise import correlation
from pymc_staq.noise.sandwich import MOST_LEVELS
from pymc_staq.pilot.result import Dependence
from pymc_staq.posterior.state import Posterior
from pymc_staq.problem.structure import Structure
from pymc_staq.results.checks.finding import Finding
from pymc_staq.results.quantiles.fitted_quantiles import observed
from pymc_staq.results.quantiles.rows import PredictionRows
from pymc_staq.support import robust
from pymc_staq.support.spelling import assigned, spelled
from pymc_staq.terms.covariates import Numeric
from pymc_staq.terms.missing import IsMissing

# With fewer independent rows in all, or beyond the level, or fewer clusters, the dependence is itself poorly measured.
FEWEST_ROWS = 80
FEWEST_BEYOND = 18
FEWEST_CLUSTERS = 20

# Unless signs are this clearly autocorrelated, and by this much, a fit without `time` or `cluster` does not warn.
LEAST_SCORE = 3.4
LEAST_CORRELATION = 0.05

FEWEST_ROWS_TO_TEST = 50
"""On fewer rows, a sign recurs too seldom for a normal score."""
MOST_OUT_OF_ORDER = 0.01
"""A column counts as sorted if at most this share of its steps go the other way."""
NEAR_LAGS = range(1, 3)
"""The distances, in rows, at which dependence shows."""
FAR_LAGS = range(8, 16)
"""The distances at which dependence has mostly faded, and the misfit of a smooth curve has not."""
FAR_BASELINE_NOISE = 1.12
"""A baseline from four times as many lags adds a quarter to the score's variance. This is √(1 + 1/4)."""


def _advice() -> str:
    return f"The bands may be too narrow, and inclusion probabilities too confident; see {spelled('dependence()')}"


def residuals(posterior: Posterior) -> np.ndarray:
    """The residuals as level × row, at the posterior mean and without the sandwich correction."""
    return posterior.remembered("residuals", lambda: posterior.problem.y - PredictionRows(posterior, None).means().T)


def order(posterior: Posterior) -> Structure:
    """The fit's times and clusters, or else the rows' order as their time."""
    problem = posterior.problem
    return problem.structure or Structure(time=np.arange(len(problem.y), dtype=float))


def _dependence_by_level(posterior: Posterior) -> list[Dependence]:
    """Take the pilot's estimates, or if it made none, estimate the dependence along the rows' order."""
    from_pilots = [pilot.dependence for pilot in posterior.pilots.values() if pilot.dependence]
    if from_pilots:
        return from_pilots

    weights = posterior.problem.weights
    structure = order(posterior)
    estimates = []
    for tau, residual in zip(posterior.quantiles, residuals(posterior), strict=True):
        signs = correlation.signs(residual, weights, tau)
        sign_correlation = correlation.estimate(structure, signs[None])
        estimates.append(Dependence.of(sign_correlation, weights, directions=0))
    return estimates


def table(posterior: Posterior) -> pd.DataFrame:
    """Tabulate each level's `Dependence`, with only the columns that apply to the rows. See `Fit.dependence`."""
    problem = posterior.problem
    structure = order(posterior)
    records = [asdict(dependence) for dependence in _dependence_by_level(posterior)]
    result = pd.DataFrame(records, index=pd.Index(posterior.quantiles, name="tau"))
    result.insert(0, "rows", problem.weights.sum())
    if structure.cluster is not None:
        result.insert(2, "clusters", structure.cluster.max() + 1)

    if structure.time is None:
        result = result.drop(columns=["lag_one", "step", "last_lag", "between_clusters"])
        return result.rename(columns={"same_time_or_cluster": "within_cluster"})

    if structure.has_clock:
        result["step"] = pd.to_timedelta(result["step"], unit="s")
    if structure.cluster is None:
        result = result.drop(columns="between_clusters")
    if result["same_time_or_cluster"].isna().all():
        return result.drop(columns="same_time_or_cluster")
    return result.rename(columns={"same_time_or_cluster": "same_time"})


def _is_sorted(values: np.ndarray) -> bool:
    """Whether the values nearly always rise, or nearly always fall."""
    steps = np.diff(values)
    return bool(min((steps < 0).mean(), (steps > 0).mean()) <= MOST_OUT_OF_ORDER)


def _is_sorted_by_a_covariate(posterior: Posterior) -> bool:
    problem = posterior.problem
    frame = problem.frame[: posterior.row_count]
    covariates = {covariate for term in problem.design.terms for covariate in term.covariates}
    return any(
        _is_sorted(covariate.read(frame.dropna(subset=covariate.expression.columns)))
        for covariate in covariates
        if isinstance(covariate, Numeric) and not isinstance(covariate.expression, IsMissing)
    )


class _Recurrence(NamedTuple):
    """How much more often than expected a sign recurs: as a normal score, and as the correlation that it implies."""

    score: float
    correlation: float


def _recurring_pairs(is_rare: np.ndarray, lags: range) -> float:
    """Count the pairs of rows at these lags that both have the rarer sign, scaled to n pairs at each near lag."""
    n = len(is_rare)
    total = sum((is_rare[lag:] & is_rare[:-lag]).sum() * n / (n - lag) for lag in lags)
    return total * len(NEAR_LAGS) / len(lags)


def _recurrence(is_rare: np.ndarray, allow_for_misfit: bool) -> _Recurrence:
    """Test whether the rarer sign recurs within two rows more often than chance allows.

    If a share p of n independent rows have that sign, the count C of such pairs has the mean E = 2np². The score is
    2(√C − √E) / (1 − p), where the square root steadies a small count's variance. The correlation is
    (C − E) / (2np(1 − p)).

    Parameters
    ----------
    is_rare : ndarray of bool
        Whether each row's residual has the rarer sign.
    allow_for_misfit : bool
        Along a covariate, misfit makes signs recur too, but as much ten rows on. If this is set, E is at least the
        count at that distance.
    """
    share = is_rare.mean()
    pairs = len(NEAR_LAGS) * len(is_rare)
    count = _recurring_pairs(is_rare, NEAR_LAGS)
    expected = pairs * share**2
    if allow_for_misfit:
        expected = max(expected, _recurring_pairs(is_rare, FAR_LAGS))

    score = 2 * (np.sqrt(count) - np.sqrt(expected)) / (1 - share)
    if allow_for_misfit:
        score /= FAR_BASELINE_NOISE
    return _Recurrence(score=score, correlation=(count - expected) / (pairs * share * (1 - share)))


def _ignored_dependence(posterior: Posterior) -> Finding | None:
    """For a fit without `time` or `cluster`, say so if neighbouring rows are clearly dependent at some level."""
    n = posterior.row_count
    # In rows that are sorted by the response, signs run together however independent the rows are.
    if n < FEWEST_ROWS_TO_TEST or _is_sorted(observed(posterior)[:n]):
        return None

    allow_for_misfit = _is_sorted_by_a_covariate(posterior)
    clear_correlations = {}
    for tau, residual in zip(posterior.quantiles, residuals(posterior)[:, :n], strict=True):
        under = residual <= robust.quantile(residual, tau, np.ones(n))
        if not 0 < under.mean() < 1:
            continue
        is_rare = under if tau < 0.5 else ~under
        recurrence = _recurrence(is_rare, allow_for_misfit)
        if recurrence.score > LEAST_SCORE and recurrence.correlation > LEAST_CORRELATION:
            clear_correlations[tau] = recurrence.correlation
    if not clear_correlations:
        return None

    worst = max(clear_correlations, key=lambda tau: clear_correlations[tau])
    detail = (
        f"neighbouring rows are not independent: at the level {worst}, their residuals' signs have a correlation of "
        f"{clear_correlations[worst]:.2f}. The bands are then too narrow, and idle covariates get selected"
    )
    advice = (
        f"Name the column that orders the rows with {assigned('time')}, or the one that groups them with "
        f"{assigned('cluster')}; see {spelled('plot_residuals()')}"
    )
    return Finding("dependence", detail, advice, worst)


def _uncorrected_term(posterior: Posterior, tau: float) -> str | None:
    """The label of the large term that the sandwich correction leaves out, if there is one."""
    loadings = posterior.pilot_at(tau).loadings
    if loadings is None:
        return None
    for placed in posterior.problem.design.parts:
        if placed.part.size > MOST_LEVELS and not loadings[placed.columns].any():
            return placed.term.label
    return None


def _weak_correction(posterior: Posterior, structure: Structure) -> Finding | None:
    """For a fit with `time` or `cluster`, say so if the sandwich correction rests on too little, or misses a term."""
    problem = posterior.problem
    names = tuple(name for name in (problem.time, problem.cluster) if name is not None)
    if structure.time is None and structure.cluster is not None:
        clusters = structure.cluster.max() + 1
        if clusters < FEWEST_CLUSTERS:
            detail = f"{clusters} clusters are too few to measure the dependence within them"
            return Finding("dependence", detail, _advice(), columns=names)

    for tau, (rows, effective) in table(posterior)[["rows", "effective_rows"]].iterrows():
        dependence_matters = effective < rows / 2
        if not dependence_matters:
            continue
        beyond = effective * min(tau, 1 - tau)
        if effective < FEWEST_ROWS or beyond < FEWEST_BEYOND:
            detail = (
                f"too few independent rows: at the level {tau}, the {rows:,.0f} rows are worth about {effective:.0f} "
                f"independent ones, with {beyond:.0f} beyond the level"
            )
            return Finding("dependence", detail, _advice(), tau, names)
        if structure.time is not None and (term := _uncorrected_term(posterior, tau)):
            detail = (
                f"{term!r} has more than {MOST_LEVELS} levels, so its own effects do not allow for dependence in time: "
                "their bands are too narrow, and it may be selected falsely"
            )
            return Finding("dependence", detail, "The other effects do allow for it, so rely on those", tau, names)
    return None


def findings(posterior: Posterior) -> list[Finding]:
    """Why the bands may not be trusted, if dependence gives a reason."""
    structure = posterior.problem.structure

    def find() -> Finding | None:
        return _weak_correction(posterior, structure) if structure else _ignored_dependence(posterior)

    finding = posterior.remembered("dependence", find)
    return [] if finding is None else [finding]


def assumed(posterior: Posterior) -> Structure:
    """What other checks allow for: the fit's times and clusters, or the rows' order if that shows dependence."""
    return order(posterior) if posterior.problem.structure or findings(posterior) else Structure()
