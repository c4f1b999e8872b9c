"""R-hat, effective sample sizes (ESS), and the verdict on a fit.

The diagnostics are the rank-normalised ones of Vehtari et al. (2021), and the limits are those that they recommend for
four chains.

References
----------
Vehtari, A., Gelman, A., Simpson, D., Carpenter, B. and Bürkner, P.-C. (2021). Rank-normalization, folding, and
localization: an improved R-hat for assessing convergence of MCMC. Bayesian Analysis 16, 667–718.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_staq.chains.diagnostics import rhat_and_ess, tail_ess
from pymc_staq.support.spelling import assigned, spelled
from pymc_staq.terms.design import Design

LARGEST_RHAT = 1.01
LEAST_ESS = 400
FEWEST_DRAWS = 4
"""Each chain is split in two, and each half needs two draws to have a variance."""


class Convergence(NamedTuple):
    """Whether no diagnostic has failed, and the sentences that tell the user if the fit has converged."""

    passed: bool
    detail: str
    advice: str = ""

    @property
    def verdict(self) -> str:
        return f"{self.detail}. {self.advice}".rstrip()


def diagnose(draws: np.ndarray, labels: Sequence[str], *, tail: bool = False) -> pd.DataFrame:
    """Tabulate each parameter's R-hat and ESS.

    Parameters
    ----------
    draws : ndarray
        Chain × draw × parameter.
    labels : sequence of str
        The parameters' names, which become the index.
    tail : bool
        Whether to add the tail ESS.

    Returns
    -------
    DataFrame
        The columns ``r_hat``, ``ess_bulk`` and perhaps ``ess_tail``. They are NaN where there are too few chains or
        draws.
    """
    columns = ["r_hat", "ess_bulk"]
    if tail:
        columns.append("ess_tail")
    table = pd.DataFrame(np.nan, index=list(labels), columns=columns)

    chains, length = draws.shape[:2]
    if length < FEWEST_DRAWS:
        return table
    rhat, ess = rhat_and_ess(draws.astype(float, copy=False))
    table["ess_bulk"] = ess
    if chains > 1:
        table["r_hat"] = rhat
    if tail:
        table["ess_tail"] = tail_ess(draws)
    return table


def stacked(posterior: Any, names: Sequence[str]) -> np.ndarray:
    """Flatten some variables of an ArviZ group, and join them into a new array of chain × draw × entry."""
    chains = posterior.sizes["chain"]
    draws = posterior.sizes["draw"]
    # The empty array gives the result its shape if there are no names.
    arrays = [np.empty((chains, draws, 0))]
    for name in names:
        values = posterior[name].transpose("chain", "draw", ...).to_numpy()
        arrays.append(values.reshape(chains, draws, -1))
    return np.concatenate(arrays, axis=-1)


def of_draws(design: Design, posterior: Any, names: Mapping[str, Sequence[str]] | None = None) -> pd.DataFrame:
    """Diagnose the parameters that the verdict rests on: β, log ζ², δ² and the user's variables that enter η.

    Parameters
    ----------
    design : Design
    posterior : Dataset or DataTree
        One level's ArviZ group ``posterior``.
    names : mapping, optional
        The variables that hold each symbol, as in `Posterior.names`. By default they are named like the symbols.
    """
    if not names:
        names = {symbol: [symbol] for symbol in ("beta", "zeta2", "delta2") if symbol in posterior}
    user_variables = names.get("own", [])

    draws = [
        stacked(posterior, names.get("beta", [])),
        np.log(stacked(posterior, names.get("zeta2", []))),
        stacked(posterior, names.get("delta2", [])),
        stacked(posterior, user_variables),
    ]
    labels = [f"beta[{label}]" for label in design.coefficient_labels]
    labels += [f"log zeta2[{label}]" for label in design.part_labels]
    labels.append("delta2")
    for name in user_variables:
        entries = posterior[name][0, 0].size
        labels += [name] * entries
    return diagnose(np.concatenate(draws, axis=-1), labels)


def passes(table: pd.DataFrame) -> bool:
    """Whether every parameter in a table from `diagnose` meets both limits.

    A missing ESS fails. A missing R-hat does not, so that a single chain can pass.
    """
    enough_samples = (table["ess_bulk"] >= LEAST_ESS).all()
    chains_disagree = (table["r_hat"] > LARGEST_RHAT).any()
    return bool(enough_samples and not chains_disagree)


def _worst_figures(table: pd.DataFrame) -> str:
    """Name the least ESS and the largest R-hat of a table that is indexed by level and parameter."""
    ess = table["ess_bulk"].fillna(0)
    tau, parameter = ess.idxmin()
    about_ess = f"the least bulk ESS is {ess.min():.0f}, for {parameter} at level {tau}"

    rhat = table["r_hat"].dropna()
    if rhat.empty:
        return f"{about_ess}; R-hat needs at least two chains of four draws"
    tau, parameter = rhat.idxmax()
    return f"{about_ess}; the largest R-hat is {rhat.max():.3f}, for {parameter} at level {tau}"


NOT_MCMC = Convergence(
    passed=False,
    detail="There is no verdict on convergence, since these draws are not known to be Markov chains",
    advice="R-hat and ESS cannot tell how far draws from pm.fit or pm.sample_smc are from the posterior.",
)


def are_chains(groups: Mapping[str, Any]) -> bool:
    """Whether ArviZ's groups bear a mark of MCMC. Independent draws from any law would pass R-hat and ESS."""
    statistics = list(groups["sample_stats"].data_vars) if "sample_stats" in groups else []
    if "log_marginal_likelihood" in statistics:
        return False
    attributes = groups["posterior"].attrs
    return bool(statistics) or "tuning_steps" in attributes or "staq" in str(attributes.get("inference_library"))


def _advice(sampler: str) -> str:
    draws = spelled("draws")
    collapsed = assigned("sampler", "collapsed")
    return {
        "collapsed": f"raise {spelled('sweeps')} or {draws}",
        "gibbs": f"raise {draws}, or use {collapsed}, which mixes much faster",
        "nuts": f"raise {draws} and {spelled('tune')}, or use {collapsed}",
        "custom": "raise draws, and target_accept if NUTS diverged",
    }[sampler]


def is_verdict(message: str) -> bool:
    """Whether a recorded warning is a verdict, which holds only for the draws of its time."""
    return message.startswith(("The fit has not converged", "One chain alone gives no verdict"))


def judge(tables: Mapping[float, pd.DataFrame], divergences: int, sampler: str) -> Convergence:
    """Judge a fit by its worst parameter over all levels, given each level's table from `of_draws`."""
    table = pd.concat(tables)
    figures = _worst_figures(table)
    if divergences:
        figures += f"; NUTS diverged {divergences} times"
    has_passed = passes(table) and not divergences
    if table["r_hat"].isna().all() and (has_passed or sampler == "custom"):
        return Convergence(
            passed=has_passed,
            detail=f"One chain alone gives no verdict on convergence: {figures}",
            advice="" if has_passed else "Run several.",
        )
    if has_passed:
        return Convergence(passed=True, detail=f"The fit has converged: {figures}")
    advice = f"To reach an ESS of {LEAST_ESS} and an R-hat of {LARGEST_RHAT}, {_advice(sampler)}."
    return Convergence(passed=False, detail=f"The fit has not converged: {figures}", advice=advice)
