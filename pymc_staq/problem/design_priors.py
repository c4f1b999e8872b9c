"""The priors of a whole design."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from pymc_staq.kernels.records import Priors
from pymc_staq.problem.prior import NBPSS, elicit
from pymc_staq.support.messages import listed
from pymc_staq.terms.base import Term, Values
from pymc_staq.terms.design import Design

PriorArgument = NBPSS | Mapping[str | tuple[str, str], NBPSS] | None

WIDE = 1000.0
"""The prior standard deviation of a standardised always-in coefficient, in robust spreads of the response."""


def _support(term: Term, frame: pd.DataFrame) -> Values:
    """The distinct observed points, thinned to a few hundred for continuous covariates."""
    points = pd.DataFrame(dict(enumerate(term.read(frame)))).drop_duplicates()
    values = [points[column].to_numpy() for column in points]
    order = np.lexsort(values[::-1])
    if len(values) > 1:
        order = order[np.diff(term.basis(values).indptr)[order] > 0]
    if values[0].dtype.kind == "f" and len(order) > 256:
        extremes = [order[pick(column[order])] for column in values for pick in (np.argmin, np.argmax)]
        order = np.r_[order[np.linspace(0, len(order) - 1, 256).astype(int)], extremes]
    return [column[order] for column in values]


def supports(design: Design, frame: pd.DataFrame) -> dict[int, Values]:
    """For each term with parts, by its position: the points over which "everywhere" is taken."""
    return {index: _support(term, frame) for index, term in enumerate(design.terms) if term.parts}


def settings_by_part(prior: PriorArgument, design: Design) -> list[NBPSS]:
    keys = [placed.key for placed in design.parts]
    if prior is None or isinstance(prior, NBPSS):
        return [prior or NBPSS()] * len(keys)
    if not isinstance(prior, Mapping) or not all(isinstance(value, NBPSS) for value in prior.values()):
        raise ValueError("prior must be an NBPSS, or a dict of them by term or by (term, part)")
    for key in prior:
        if key not in keys and key not in [term for term, _ in keys]:
            raise ValueError(f"prior names {key!r}, which the formula lacks; its parts are {listed(keys, 20)}")
    return [prior.get(key) or prior.get(key[0]) or NBPSS() for key in keys]


def elicited(
    design: Design, support: Mapping[int, Values], settings: Sequence[NBPSS], unit: float, parts: Iterable[int]
) -> np.ndarray:
    """b and r of the parts at these positions, as two rows."""
    placed, found = design.parts, []
    for j in parts:
        term = placed[j].term
        found.append(elicit(settings[j], term.design(support[design.terms.index(term)])[:, placed[j].local], unit))
    return np.reshape(found, (-1, 2)).T.copy()


def design_priors(
    design: Design, support: Mapping[int, Values], settings: Sequence[NBPSS], unit: float, median: float, spread: float
) -> Priors:
    a, a0, b0 = np.array([(own.a, own.a0, own.b0) for own in settings], dtype=float).reshape(-1, 3).T.copy()
    b, r = elicited(design, support, settings, unit, range(len(settings)))
    mean, precision = np.zeros((2, design.size))
    mean[0], precision[: design.terms[0].size] = median, (WIDE * spread) ** -2
    selected = np.array([placed.part.selected for placed in design.parts], dtype=bool)
    return Priors(a, b, r, a0, b0, selected, mean, precision)
