"""One term's effect, over its covariates' range or at chosen values."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_staq.data import columns
from pymc_staq.posterior.state import Posterior
from pymc_staq.results.quantiles.rows import HOW_TO_HOLD
from pymc_staq.results.questions import engine, grid
from pymc_staq.results.questions.engine import column_name
from pymc_staq.support.messages import ModelWarning, listed, suggestion, warn
from pymc_staq.support.spelling import spelled
from pymc_staq.terms.base import Term
from pymc_staq.terms.covariates import Covariate, Factor, Numeric
from pymc_staq.terms.design import PlacedPart

Points = dict[str, pd.Series]
"""Each covariate's values, by its label. All have one length."""


def parts_of(posterior: Posterior, term: str, part: str) -> list[PlacedPart]:
    """Find the parts that a user names by a term's label, and by a part's name or "total"."""
    all_parts = posterior.problem.design.parts
    term_parts = [placed for placed in all_parts if placed.term.label == term]
    if not term_parts:
        labels = dict.fromkeys(placed.term.label for placed in all_parts)
        elsewhere = f"plain terms are in {spelled('summary()')}, and plot_quantiles() shows terms of your own"
        raise ValueError(f"the fit has no effect {term!r} ({elsewhere}); {suggestion(term, labels)}")
    chosen = [placed for placed in term_parts if part in ("total", placed.part.name)]
    if not chosen:
        names = [placed.part.name for placed in term_parts]
        raise ValueError(f"{term!r} has no part {part!r}; {suggestion(part, ['total', *names])}")
    return chosen


def _precedence(term: Term) -> tuple[int, int, int]:
    """Rank a term by how well its grid would suit the other terms with its label. Higher is better.

    More covariates come first. Then comes a factor that refuses unseen levels, since it could not be evaluated on
    another term's grid, and then one that accepts them; of two alike, the one with fewer levels. Of numeric terms,
    one with a fitted range comes before a cyclic one.
    """
    covariate = term.shown[0]
    if not isinstance(covariate, Factor):
        return len(term.shown), 0, len(term.bounded)
    strictness = 1 if covariate.open else 2
    return len(term.shown), strictness, -len(covariate.levels)


def leading_term(parts: Sequence[PlacedPart]) -> Term:
    """Of the terms that share a label, such as ``mrf(g) + re(g)``, find the one whose grid suits all the others."""
    return max((placed.term for placed in parts), key=_precedence)


def _whole_range(term: Term) -> Points:
    """The term's grid, in the user's units and labels."""
    points = {}
    for covariate, encoded in zip(term.covariates, term.grid(), strict=True):
        label = covariate.expression.label
        points[label] = pd.Series(covariate.decode(encoded), name=label)
    return points


def _from_table(table: Any, covariate: Covariate) -> pd.Series:
    """Take the column with the covariate's label, as an effect's table has it, or else compute it from the data's."""
    expression = covariate.expression
    name = column_name(expression.label)
    if isinstance(table, pd.DataFrame) and name in table.columns:
        return columns.select(table, [name])[name]
    return expression.evaluate(columns.select(table, expression.columns))


def _values_by_covariate(term: Term, at: Any) -> Sequence[Any]:
    """The values of each shown covariate, whether `at` is a dict, a table, plain values or pairs."""
    labels = [covariate.expression.label for covariate in term.shown]
    if isinstance(at, Mapping):
        if set(at) != set(labels):
            raise ValueError(f"at must have the keys {listed(labels)}, not {listed(at) or 'none'}")
        crossed = grid.crossed({label: grid.as_column(at[label], label) for label in labels})
        return [crossed[label] for label in labels]
    if hasattr(at, "columns"):
        return [_from_table(at, covariate) for covariate in term.shown]
    if len(labels) == 1:
        return [at]

    if np.iterable(at):
        at = list(at)
    pairs = np.atleast_2d(np.array(at, dtype=object))
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise ValueError(f"at must hold pairs of {listed(labels)} for a surface, or be a dict of their values")
    return pairs.T.tolist()


def _checked_column(term: Term, covariate: Covariate, values: Any) -> pd.Series:
    """Make a column of a covariate's chosen values. Refuse unseen levels, and warn of values beyond the range."""
    label = covariate.expression.label
    is_date = isinstance(covariate, Numeric) and covariate.is_date
    column = grid.as_column(values, label, dates=is_date)
    encoded = covariate.encode(column)
    if isinstance(covariate, Factor):
        columns.refuse_rows(column, encoded < 0, "has an unseen level", f"the fit knows {listed(covariate.levels)}")
    elif covariate in term.bounded and covariate.is_extrapolated(encoded):
        warn(
            ModelWarning(
                f"the effect is continued linearly beyond the fitted range of {label!r}, {covariate.range_text}. "
                f"{HOW_TO_HOLD}"
            )
        )
    return column


def _point_count(points: Points) -> int:
    return len(next(iter(points.values())))


def _chosen_points(term: Term, at: Any) -> Points:
    """The points that the user's `at` asks for."""
    chosen = {}
    for covariate, values in zip(term.shown, _values_by_covariate(term, at), strict=True):
        chosen[covariate.expression.label] = _checked_column(term, covariate, values)

    # A `by` variable stays where the whole range has it: at one, or at the curve's own level.
    first_row_repeated = np.zeros(_point_count(chosen), dtype=int)
    held = {
        label: column.iloc[first_row_repeated].reset_index(drop=True) for label, column in _whole_range(term).items()
    }
    return held | chosen


def _design(parts: Sequence[PlacedPart], points: Points, rows: slice) -> np.ndarray:
    """The parts' whitened designs at a run of the points, side by side, with each term's baseline added."""
    designs = []
    for placed in parts:
        term = placed.term
        encoded = [covariate.encode(points[covariate.expression.label].iloc[rows]) for covariate in term.covariates]
        term_design = term.dense_design(encoded) + term.baseline
        designs.append(term_design[:, placed.local])
    return np.hstack(designs)


def _question(posterior: Posterior, parts: Sequence[PlacedPart], points: Points) -> engine.LinearQuestion:
    """The parts' sum at the points."""
    positions = np.concatenate([np.arange(placed.columns.start, placed.columns.stop) for placed in parts])

    @lru_cache(maxsize=1)  # A curve is one block, which then serves every level.
    def design(start: int, stop: int) -> np.ndarray:
        return _design(parts, points, slice(start, stop))

    return engine.LinearQuestion(
        count=_point_count(points),
        design=lambda run: design(run.start, run.stop),
        coefficients=lambda tau: posterior.pooled(tau, "beta")[:, positions].T,
    )


def _shown_columns(term: Term, points: Points) -> Points:
    return {covariate.expression.label: points[covariate.expression.label] for covariate in term.shown}


def effect(
    posterior: Posterior,
    term: str,
    part: str,
    prob: float,
    at: Any = None,
    *,
    versus: Any = None,
    simultaneous: bool = False,
) -> pd.DataFrame:
    """The posterior mean and credible band of a term, or of one part of it. See `Fit.effect`."""
    parts = parts_of(posterior, term, part)
    leading = leading_term(parts)
    points = _whole_range(leading) if at is None else _chosen_points(leading, at)
    questions = [_question(posterior, parts, points)]
    if simultaneous and at is not None:
        # The band holds the whole curve, however few of its points are asked for.
        questions.append(_question(posterior, parts, _whole_range(leading)))

    def summarise() -> np.ndarray:
        return engine.summarise(posterior, engine.Joined(questions), prob, versus=versus, simultaneous=simultaneous)

    is_plain = at is None and versus is None and simultaneous is False
    statistics = posterior.remembered((prob, *(placed.key for placed in parts)), summarise) if is_plain else summarise()
    return engine.long_table(posterior, _shown_columns(leading, points), statistics[..., : _point_count(points)])


def effect_draws(posterior: Posterior, term: str, part: str, at: Any) -> xr.DataArray:
    """Every draw of a term, or of one part of it, as level × chain × draw × point. See `Fit.effect_draws`."""
    parts = parts_of(posterior, term, part)
    leading = leading_term(parts)
    points = _whole_range(leading) if at is None else _chosen_points(leading, at)
    question = _question(posterior, parts, points)

    levels = posterior.quantiles
    # After an interrupt the levels may have different numbers of chains or draws; the gaps stay NaN.
    most_chains, most_draws = np.max([posterior.chains_and_draws(tau) for tau in levels], axis=0)
    result = np.full((len(levels), most_chains, most_draws, question.count), np.nan)
    for level_result, tau in zip(result, levels, strict=True):
        chains, draws = posterior.chains_and_draws(tau)
        for run, block in question.draws(tau):
            level_result[:chains, :draws, run] = block.T.reshape(chains, draws, -1)

    coords: dict[str, Any] = {"tau": list(levels), "chain": np.arange(most_chains), "draw": np.arange(most_draws)}
    covariates = {
        f"{label}_value" if label in (*coords, "point", "effect") else label: pd.Index(column.array)
        for label, column in _shown_columns(leading, points).items()
    }
    dim = next(iter(covariates)) if len(covariates) == 1 else "point"
    dims = [*coords, dim]
    coords |= {name: (dim, values) for name, values in covariates.items()}
    return xr.DataArray(result, coords=coords, dims=dims, name="effect")
