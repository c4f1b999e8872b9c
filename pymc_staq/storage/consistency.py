"""Whether the pieces of a loaded fit agree. The kernels check no bounds, so shapes that disagree must stop here."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_staq.data import columns
from pymc_staq.formula.parsing import parse_formula
from pymc_staq.posterior.state import Posterior
from pymc_staq.problem.problem import Problem
from pymc_staq.support import checks, limits
from pymc_staq.terms.base import Term
from pymc_staq.terms.covariates import Numeric
from pymc_staq.terms.design import Design
from pymc_staq.terms.plain import Plain

_FEWEST_SPLINE_FUNCTIONS = 4
"""A cubic B-spline basis has at least this many."""

_Comparison = tuple[Any, Any]
"""What the file holds, and what it should hold."""


def check_fit(posterior: Posterior) -> None:
    """Raise an error unless a prediction can safely be made from this fit."""
    problem = posterior.problem
    # The sizes come first, since the later checks build a row of each term's design.
    designs = _designs(posterior)
    for design in designs:
        for term in design.terms:
            _check_sizes(term)
    if any(len(set(names)) < len(names) for names in posterior.names.values()):
        raise ValueError("it names a variable twice")
    if not all(isinstance(message, str) for message in posterior.warnings or ()):
        raise ValueError("its warnings are not text")
    checks.levels(posterior.quantiles)
    parse_formula(problem.formula)

    comparisons = _data_and_prior_shapes(problem)
    for design in designs:
        comparisons += _design_shapes(design, problem.frame)
    names_its_columns = all(name in problem.frame for name in (problem.time, problem.cluster) if name is not None)
    # Reading the draws multiplies by the design's sizes, so those are checked first.
    if not (names_its_columns and _agree(comparisons) and _agree(_draw_shapes(posterior))):
        raise ValueError("the shapes of its arrays disagree")


def _agree(comparisons: list[_Comparison]) -> bool:
    return all(actual == expected for actual, expected in comparisons)


def _designs(posterior: Posterior) -> list[Design]:
    """The quantile's design, and the noise scale's if it has one of its own."""
    design = posterior.problem.design
    scale = posterior.noise_scale
    if scale is None or scale.design is None or scale.design is design:
        return [design]
    return [design, scale.design]


def _check_sizes(term: Term) -> None:
    """Check the numbers that decide how much memory a prediction takes, and which of it is read."""
    basis_sizes = np.ravel(getattr(term, "k", _FEWEST_SPLINE_FUNCTIONS))
    spans = [covariate.hi - covariate.lo for covariate in term.covariates if isinstance(covariate, Numeric)]
    spans += [period for _, period in term.cycles]

    is_in_range = (
        all(_FEWEST_SPLINE_FUNCTIONS <= k <= limits.SPLINE_FUNCTIONS for k in basis_sizes)
        and getattr(term, "direction", 0) in (-1, 0, 1)
        and all(part.size > 0 for part in term.parts)
        and all(0 < span < np.inf for span in spans)
    )
    if not is_in_range:
        raise ValueError("the shapes of its terms are out of range")
    if isinstance(term, Plain):
        term.check_width()


def _data_and_prior_shapes(problem: Problem) -> list[_Comparison]:
    """Each array needs an entry for each row, each part or each coefficient."""
    priors = problem.priors
    by_row = (problem.y, problem.weights)
    by_part = (priors.a, priors.b, priors.r, priors.a0, priors.b0, priors.selected)
    by_coefficient = (priors.mean, priors.precision)

    comparisons: list[_Comparison] = [(array.shape, (len(problem.frame),)) for array in by_row]
    comparisons += [(array.shape, (len(problem.design.parts),)) for array in by_part]
    comparisons += [(array.shape, (problem.design.size,)) for array in by_coefficient]
    return comparisons


def _design_shapes(design: Design, frame: pd.DataFrame) -> list[_Comparison]:
    """On the first fitted row, each term's design must have a column for each of its coefficients."""
    terms = design.terms
    first_row = columns.select(frame.iloc[:1], design.columns)
    # SciPy multiplies a sparse matrix without checking its indices.
    for term in terms:
        term.basis(term.read(first_row)).check_format()
    return [(term.design(term.read(first_row)).shape, (1, term.size)) for term in terms]


def _draw_shapes(posterior: Posterior) -> list[_Comparison]:
    """At each level, the draws and the pilot's result must suit the design."""
    problem = posterior.problem
    row_count = len(problem.frame)
    widths = {"beta": problem.design.size, "zeta2": len(problem.design.parts), "delta2": 1}

    comparisons: list[_Comparison] = [(draws.shape[2:], (row_count,)) for draws in posterior.own_terms.values()]
    for tau in posterior.quantiles:
        comparisons.append((posterior.pilot_at(tau).suits(problem), True))
        comparisons += [(posterior.draws(tau, symbol).shape[-1], width) for symbol, width in widths.items()]
    return comparisons
