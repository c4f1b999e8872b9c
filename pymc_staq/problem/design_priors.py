"""The priors of a whole design: each part's elicited NBPSS prior, and the always-in coefficients' normal ones."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from pymc_staq.kernels.records import Priors
from pymc_staq.problem.prior import NBPSS, elicit
from pymc_staq.support.messages import listed
from pymc_staq.terms.base import Term
from pymc_staq.terms.covariates import Values, is_present
from pymc_staq.terms.design import Design

PriorArgument = NBPSS | Mapping[str | tuple[str, str], NBPSS] | None

WIDE = 1000.0
"""The prior standard deviation of a standardised always-in coefficient, in robust spreads of the response."""
SUPPORT_POINTS = 256
"""A smooth effect's supremum is taken over this many points of a continuous covariate, and over its extremes."""


def _support(term: Term, frame: pd.DataFrame) -> Values:
    """Return the term's distinct observed points, thinned to a few hundred for continuous covariates."""
    observed = term.read(frame)
    points = pd.DataFrame(dict(enumerate(observed)))[is_present(observed)].drop_duplicates()
    values = [points[column].to_numpy() for column in points]
    kept = np.lexsort(values[::-1])
    if len(values) > 1:
        # A term of several columns may be zero at some points, as a curve `by` a factor is at the other levels.
        non_zeros = np.diff(term.basis(values).indptr)
        kept = kept[non_zeros[kept] > 0]
    if values[0].dtype.kind == "f" and len(kept) > SUPPORT_POINTS:
        evenly_spaced = kept[np.linspace(0, len(kept) - 1, SUPPORT_POINTS).astype(int)]
        extremes = []
        for column in values:
            extremes += [kept[np.argmin(column[kept])], kept[np.argmax(column[kept])]]
        kept = np.concatenate([evenly_spaced, extremes])
    return [column[kept] for column in values]


def supports(design: Design, frame: pd.DataFrame) -> dict[int, Values]:
    """Return the points over which an effect's supremum is taken, for each term with parts, by its position."""
    return {index: _support(term, frame) for index, term in enumerate(design.terms) if term.parts}


def settings_by_part(prior: PriorArgument, design: Design) -> list[NBPSS]:
    """Check the argument ``prior``, and return each part's settings. An entry for a part overrules its term's."""
    part_keys = [placed.key for placed in design.parts]
    if prior is None or isinstance(prior, NBPSS):
        return [prior or NBPSS()] * len(part_keys)
    if not isinstance(prior, Mapping) or not all(isinstance(value, NBPSS) for value in prior.values()):
        raise ValueError("prior must be an NBPSS, or a dict of them by term or by (term, part)")
    term_keys = [term for term, _ in part_keys]
    for key in prior:
        if key not in part_keys and key not in term_keys:
            raise ValueError(f"prior names {key!r}, which the formula lacks; its parts are {listed(part_keys, 20)}")
    return [prior.get((term, part)) or prior.get(term) or NBPSS() for term, part in part_keys]


def elicited(
    design: Design, support: Mapping[int, Values], settings: Sequence[NBPSS], unit: float, parts: Iterable[int]
) -> np.ndarray:
    """Elicit b and r for some parts, and return them as two rows.

    Parameters
    ----------
    support
        As `supports` gives it.
    settings
        Those of all the design's parts.
    unit
        The size of one unit of c.
    parts
        The positions of the parts that are wanted.
    """
    placed_parts = design.parts
    pairs = []
    for position in parts:
        placed = placed_parts[position]
        points = support[design.terms.index(placed.term)]
        part_design = placed.term.design(points)[:, placed.local]
        pairs.append(elicit(settings[position], part_design, unit))
    return np.reshape(pairs, (-1, 2)).T.copy()


def design_priors(
    design: Design, support: Mapping[int, Values], settings: Sequence[NBPSS], unit: float, median: float, spread: float
) -> Priors:
    """Return the constants of all the design's priors.

    The always-in coefficients are normal, with a standard deviation of `WIDE` times the response's robust `spread`.
    The intercept is centred at the response's `median`, and the others at zero. See `elicited` for the other arguments.
    """
    b, r = elicited(design, support, settings, unit, parts=range(len(settings)))
    mean = np.zeros(design.size)
    mean[0] = median
    always_in = design.terms[0].size
    precision = np.zeros(design.size)
    precision[:always_in] = (WIDE * spread) ** -2
    return Priors(
        a=np.array([prior.a for prior in settings], dtype=float),
        b=b,
        r=r,
        a0=np.array([prior.a0 for prior in settings], dtype=float),
        b0=np.array([prior.b0 for prior in settings], dtype=float),
        selected=np.array([placed.part.selected for placed in design.parts], dtype=bool),
        mean=mean,
        precision=precision,
    )
