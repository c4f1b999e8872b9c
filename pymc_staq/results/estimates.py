"""The tables of a fit: inclusion probabilities, coefficients and effects."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pymc_staq.results.convergence import diagnose
from pymc_staq.results.posterior import Posterior
from pymc_staq.support.messages import suggestion
from pymc_staq.terms import columns
from pymc_staq.terms.base import Factor, Term
from pymc_staq.terms.design import PlacedPart
from pymc_staq.terms.plain import INTERCEPT

_STATISTICS = ("tau", "mean", "lower", "upper")


def interval(draws: np.ndarray, prob: float) -> tuple[np.ndarray, np.ndarray]:
    """The equal-tailed interval of each row of `draws`, which is sorted in place (faster than `np.quantile`)."""
    draws.sort(axis=-1)
    last = draws.shape[-1] - 1

    def at(level: float) -> np.ndarray:
        index, share = divmod(level * last, 1)
        below, above = draws[..., int(index)], draws[..., min(int(index) + 1, last)]
        return below + share * (above - below)

    return at((1 - prob) / 2), at((1 + prob) / 2)


def inclusion(posterior: Posterior) -> pd.DataFrame:
    priors, keys = posterior.problem.priors, [placed.key for placed in posterior.problem.design.parts]
    index = pd.MultiIndex.from_tuples(keys, names=["term", "part"])
    table = pd.DataFrame({tau: posterior.slab_chances(tau).mean(axis=0) for tau in posterior.quantiles}, index=index)
    return table[priors.selected].rename_axis(columns="tau")


def summary(posterior: Posterior, prob: float) -> pd.DataFrame:
    design, rows = posterior.problem.design, dict[str, np.ndarray]()
    for term, place in design.placed_terms():
        for label, row in term.slopes().items():
            rows.setdefault(label, np.zeros(design.size))[place] = row
        rows[INTERCEPT][place] -= term.baseline
    tables = {}
    for tau in posterior.quantiles:
        draws = posterior.draws(tau, "beta") @ np.transpose(list(rows.values()))
        pooled = np.concatenate(list(draws)).T
        lower, upper = interval(pooled, prob)
        estimates = {"mean": pooled.mean(axis=1), "sd": pooled.std(axis=1), "lower": lower, "upper": upper}
        tables[tau] = pd.DataFrame(estimates, index=list(rows)).join(diagnose(draws, list(rows), tail=True))
    return pd.concat(tables, names=["tau", "coefficient"])


def parts_of(posterior: Posterior, term: str, part: str) -> list[PlacedPart]:
    parts = posterior.problem.design.parts
    own = [placed for placed in parts if placed.term.label == term]
    if not own:
        known = dict.fromkeys(placed.term.label for placed in parts)
        raise ValueError(f"the fit has no effect {term!r} (plain terms are in summary()); {suggestion(term, known)}")
    chosen = [placed for placed in own if part in ("total", placed.part.name)]
    if not chosen:
        raise ValueError(f"{term!r} has no part {part!r}; {suggestion(part, ['total', *(p.part.name for p in own)])}")
    return chosen


def leading_term(parts: Sequence[PlacedPart]) -> Term:
    """Of the terms that share a label, such as ``mrf(g) + re(g)``, the one whose grid suits all the others."""

    def rank(term: Term) -> tuple[int, int, float]:
        first = term.shown[0]
        if isinstance(first, Factor):
            return len(term.shown), 1 if first.open else 2, -len(first.levels)
        return len(term.shown), 0, len(term.bounded)

    return max((placed.term for placed in parts), key=rank)


def column_name(label: str) -> str:
    """A covariate's column in an effect's table, kept clear of the table's own."""
    return f"{label}_value" if label in _STATISTICS else label


def effect(posterior: Posterior, term: str, part: str, prob: float) -> pd.DataFrame:
    parts = parts_of(posterior, term, part)
    lead = leading_term(parts)
    grid = {
        covariate.expression.label: pd.Series(covariate.decode(values), name=covariate.expression.label)
        for covariate, values in zip(lead.covariates, lead.grid(), strict=True)
    }
    designs = []
    for placed in parts:
        values = [
            own.encode(grid[own.expression.label])
            if isinstance(own, Factor)
            else columns.numbers(grid[own.expression.label])
            for own in placed.term.covariates
        ]
        designs.append((placed.term.dense_design(values) + placed.term.baseline)[:, placed.local])
    design, shown = np.hstack(designs), [covariate.expression.label for covariate in lead.shown]
    tables = []
    for tau in posterior.quantiles:
        beta = posterior.pooled(tau, "beta")
        draws = design @ np.hstack([beta[:, placed.columns] for placed in parts]).T
        lower, upper = interval(draws, prob)
        where = {column_name(label): grid[label] for label in shown}
        tables.append(pd.DataFrame({"tau": tau, **where, "mean": draws.mean(axis=1), "lower": lower, "upper": upper}))
    return pd.concat(tables, ignore_index=True)
