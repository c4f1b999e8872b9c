"""The tables of a fit's parameters: inclusion probabilities and coefficients."""

import re
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from pymc_staq.posterior.convergence import diagnose
from pymc_staq.posterior.state import Posterior
from pymc_staq.problem.prior import SELECTED as SELECTED
from pymc_staq.results.questions import engine
from pymc_staq.support.spelling import spelled
from pymc_staq.terms.design import Design
from pymc_staq.terms.plain import INTERCEPT

_QUOTED_NAME = re.compile(r"`[^`]*`")
_DOT_AS_ARGUMENT = re.compile(r"\(\s*\.\s*[,)]")


def inclusion(posterior: Posterior) -> pd.DataFrame:
    """The posterior mean of P(γ = 1 | ζ²), by ``(term, part)`` and level, for the parts that are open to selection."""
    problem = posterior.problem
    index = pd.MultiIndex.from_tuples([placed.key for placed in problem.design.parts], names=["term", "part"])
    probabilities = {tau: posterior.inclusion(tau) for tau in posterior.quantiles}
    table = pd.DataFrame(probabilities, index=index)
    table = table[problem.priors.selected].rename_axis(columns="tau")
    return selected_first(table) if offers_everything(posterior) else table


def offers_everything(posterior: Posterior) -> bool:
    """Whether the formula has ``s(.)`` or ``te(.)``, so that the order of its terms is not the user's."""
    without_quoted_names = _QUOTED_NAME.sub("", posterior.problem.formula)
    return bool(_DOT_AS_ARGUMENT.search(without_quoted_names))


def selected_first(table: pd.DataFrame) -> pd.DataFrame:
    """Put first the parts that some level selects, in their order, and then the others from the most probable down."""
    # The cap makes all selected parts tie, and a stable sort leaves ties in their order.
    capped = np.minimum(table.max(axis=1).to_numpy(), SELECTED)
    return table.iloc[np.argsort(-capped, kind="stable")]


def shortened(table: pd.DataFrame, rows: int) -> tuple[pd.DataFrame, str]:
    """Cut the inclusion table to `rows`, keeping selected parts first, and give a sentence on the rest.

    A table that is short enough comes back as it is, with an empty sentence.
    """
    if len(table) <= rows:
        return table, ""
    table = selected_first(table)
    left_out = table.iloc[rows:].max(axis=1)
    selected = int((left_out >= SELECTED).sum())
    noun = "parts" if len(left_out) > 1 else "part"
    remark = f"{selected} of them selected" if selected else f"none above {left_out.max():.2f}"
    return table.iloc[:rows], f"{spelled('inclusion()')} has {len(left_out)} more {noun}, {remark}."


def is_relative(posterior: Posterior, tau: float) -> bool:
    """Whether this level's inclusion probabilities say what differs from another level's fit."""
    return posterior.relative_to not in (None, tau)


def level_heading(posterior: Posterior, tau: float) -> str:
    """The heading of a level's inclusion probabilities, such as "0.9" or "0.9 vs 0.5"."""
    return f"{tau} vs {posterior.relative_to}" if is_relative(posterior, tau) else str(tau)


def relative_note(posterior: Posterior) -> str:
    """Say how to read the inclusion probabilities if some are not the ordinary ones, and otherwise nothing."""
    if not any(is_relative(posterior, tau) for tau in posterior.quantiles):
        return ""
    reference = posterior.relative_to
    return (
        f"Under 'vs {reference}' is the probability that the part differs from the fit at {reference}, "
        "not that it has an effect. Effects and predictions are whole."
    )


def reported_combinations(design: Design) -> dict[str, np.ndarray]:
    """For each coefficient of the summary, the vector c for which cᵀβ is that coefficient in the data's units."""
    combinations: dict[str, np.ndarray] = {}
    for term, place in design.placed_terms():
        for label, weights in term.slopes().items():
            if label not in combinations:
                combinations[label] = np.zeros(design.size)
            combinations[label][place] = weights
        # The term's effect is reported with its baseline added, so the intercept gives that back.
        combinations[INTERCEPT][place] -= term.baseline
    return combinations


def coefficient_draws(posterior: Posterior, tau: float) -> xr.DataArray:
    """The draws of the coefficients of `summary`, by chain, draw and name."""
    combinations = reported_combinations(posterior.problem.design)
    matrix = sparse.csr_array(np.array(list(combinations.values())))
    draws = np.array([chain @ matrix.T for chain in posterior.draws(tau, "beta")])
    return xr.DataArray(draws, dims=["chain", "draw", "coef_name"], coords={"coef_name": list(combinations)})


def coefficients(posterior: Posterior) -> tuple[list[str], engine.LinearQuestion]:
    """The names of the always-in coefficients and the slopes, and the question of their values."""
    combinations = reported_combinations(posterior.problem.design)
    matrix = np.array(list(combinations.values()))
    question = engine.LinearQuestion(
        count=len(matrix), design=lambda run: matrix[run], coefficients=lambda tau: posterior.pooled(tau, "beta").T
    )
    return list(combinations), question


def _diagnostics(posterior: Posterior, labels: list[str], versus: float | None) -> dict[float, pd.DataFrame]:
    """Each level's R-hat and ESS. A difference between two levels has the worse of theirs."""
    tables = {tau: diagnose(coefficient_draws(posterior, tau).to_numpy(), labels, tail=True) for tau in posterior.idata}
    if versus is None:
        return tables
    reference = tables[versus]
    return {
        tau: np.minimum(table, reference).assign(r_hat=np.maximum(table["r_hat"], reference["r_hat"]))
        for tau, table in tables.items()
    }


def summary(posterior: Posterior, prob: float, versus: Any = None) -> pd.DataFrame:
    """Estimates and diagnostics of the always-in coefficients and the slopes, by ``(tau, coefficient)``."""
    versus = engine.reference_level(posterior, versus)
    labels, question = coefficients(posterior)
    diagnostics = _diagnostics(posterior, labels, versus)

    tables = {}
    for tau, blocks in zip(posterior.quantiles, engine.draws_by_level(posterior, question, versus), strict=True):
        draws = np.vstack([block for _, block in blocks])
        sd = draws.std(axis=1)  # Like the mean, it is taken before the draws are reordered.
        mean, lower, upper = engine.mean_and_interval(draws, prob)
        table = pd.DataFrame({"mean": mean, "sd": sd, "lower": lower, "upper": upper}, index=labels)
        tables[tau] = table.join(diagnostics[tau])
    return pd.concat(tables, names=["tau", "coefficient"])
