"""The terms that a plot of effects is asked for, with their inclusion probabilities and their shapes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_staq.posterior.state import Posterior
from pymc_staq.results.plots import by_group, maps
from pymc_staq.results.questions import effect, estimates
from pymc_staq.results.questions.estimates import SELECTED
from pymc_staq.support.messages import ModelWarning, listed, suggestion, warn
from pymc_staq.terms.base import Term
from pymc_staq.terms.covariates import Factor
from pymc_staq.terms.design import PlacedPart


@dataclass(frozen=True, eq=False)
class PlottedTerm:
    """The parts that share a label, and whose sum is drawn as one effect."""

    posterior: Posterior
    parts: list[PlacedPart]
    inclusion: pd.DataFrame
    """The inclusion probabilities, as part × level. They are NaN where a part is always in."""
    outlines: list[maps.Outline]
    """Empty unless it is drawn as a map."""

    @property
    def term(self) -> Term:
        return effect.leading_term(self.parts)

    def probability(self, tau: float) -> float:
        """The inclusion probability of its likeliest part at this level.

        Under ``relative_to``, an effect that does not differ from the reference level's is there if the reference has
        it, and is taken to be there if that level was not asked for.
        """
        likeliest = float(self.inclusion[tau].fillna(1).max())
        reference = self.posterior.relative_to
        if reference is None or reference == tau:
            return likeliest
        at_reference = self.probability(reference) if reference in self.inclusion else SELECTED
        return max(likeliest, at_reference)

    @property
    def highest_probability(self) -> float:
        return max(self.probability(tau) for tau in self.posterior.quantiles)

    @property
    def is_selected_somewhere(self) -> bool:
        return self.highest_probability >= SELECTED

    def is_unselected_at(self, tau: float) -> bool:
        return self.probability(tau) < SELECTED

    def panels(self, overlay: bool) -> list[tuple[float, ...]]:
        """The levels that each of its panels shows. Maps and groups' curves cannot be overlaid."""
        levels = self.posterior.quantiles
        if overlay and not self.outlines and not by_group.applies(self.term):
            return [levels]
        return [(tau,) for tau in levels]


def selected_first(plotted_terms: Sequence[PlottedTerm]) -> list[PlottedTerm]:
    """The terms that some level selects, in their order, and then the others from the most probable down."""
    return sorted(plotted_terms, key=lambda plotted: -min(plotted.highest_probability, SELECTED))


def requested(posterior: Posterior, part: str, terms: Any, shapes: Any) -> list[PlottedTerm]:
    """The terms that the arguments of `Fit.plot_effects` ask for, in the order to draw them."""
    parts_by_label = _parts_by_label(posterior, part, terms)
    inclusion = estimates.inclusion(posterior)
    outlines_by_label = _outlines_by_label(posterior.problem.design.parts, shapes)
    return [
        PlottedTerm(
            posterior=posterior,
            parts=parts,
            inclusion=inclusion.reindex([placed.key for placed in parts]),
            outlines=outlines_by_label.get(label, []),
        )
        for label, parts in parts_by_label.items()
    ]


def _parts_by_label(posterior: Posterior, part: str, terms: Any) -> dict[str, list[PlacedPart]]:
    """The parts to draw of each named term or, if none is named, of each term that has such a part."""
    all_parts = posterior.problem.design.parts
    known = ["total", "linear", "nonlinear", *(placed.part.name for placed in all_parts)]
    if part not in known:
        raise ValueError(f"no term has a part {part!r}; {suggestion(part, dict.fromkeys(known))}")

    if terms is None:
        parts_by_label: dict[str, list[PlacedPart]] = {}
        for placed in all_parts:
            if part in ("total", placed.part.name):
                parts_by_label.setdefault(placed.term.label, []).append(placed)
        return parts_by_label

    is_single = isinstance(terms, str) or not np.iterable(terms)
    labels = [terms] if is_single else list(terms)
    if not labels:
        raise ValueError("terms is empty; name at least one, or leave it out")
    return {label: effect.parts_of(posterior, label, part) for label in labels}


def _outlines_by_label(parts: Sequence[PlacedPart], shapes: Any) -> dict[str, list[maps.Outline]]:
    """The shapes' outlines, under the label of each ``mrf()`` term that they are the regions of."""
    if shapes is None:
        return {}
    outlines = maps.outlines(shapes)
    fields = {placed.term.label: placed.term.shown[0] for placed in parts if placed.part.name == "spatial"}
    if not fields:
        raise ValueError("shapes are for an mrf() term, and the formula has none")

    outlines_by_label = {}
    for label, factor in fields.items():
        assert isinstance(factor, Factor)
        codes_with_shape = set(maps.region_codes(outlines, factor.levels)) - {-1}
        if not codes_with_shape:
            continue
        outlines_by_label[label] = outlines
        without_shape = [region for code, region in enumerate(factor.levels) if code not in codes_with_shape]
        if without_shape:
            warn(
                ModelWarning(f"the map of {label!r} leaves out the regions that shapes lacks: {listed(without_shape)}")
            )
    if not outlines_by_label:
        keys = dict.fromkeys(outline.region for outline in outlines)
        raise ValueError(f"no key of shapes ({listed(keys, 3)}) is a region of {listed(fields)}")
    return outlines_by_label
