"""``fct(g)`` and ``re(g)``: effects with one value for each level."""

from dataclasses import dataclass
from typing import cast

import numpy as np
from scipy import sparse

from pymc_staq.formula.parsing import Call
from pymc_staq.terms.base import Grouping, Part, Term
from pymc_staq.terms.building import Training, centred, read_options
from pymc_staq.terms.covariates import Factor, Values


def one_hot(codes: np.ndarray, n_levels: int) -> sparse.csr_array:
    """An indicator column for each level. A code of −1 gives an empty row."""
    is_known = codes >= 0
    row_starts = np.concatenate([[0], np.cumsum(is_known)])
    return sparse.csr_array((np.ones(is_known.sum()), codes[is_known], row_starts), shape=(len(codes), n_levels))


@dataclass(frozen=True, kw_only=True, eq=False)
class Levels(Term):
    """An effect whose raw coefficients are its levels' values: a factor, random intercepts or a field.

    Attributes
    ----------
    centre
        What centring took out of each row of a factor's coding. It is added back when the effect is reported, so that
        the coding's constraint holds there.
    """

    centre: np.ndarray | None = None

    def complete_basis(self, values: Values) -> sparse.csr_array:
        factor = cast(Factor, self.covariates[0])
        return one_hot(values[0], len(factor.levels))

    def new_group_designs(self, values: Values) -> list[np.ndarray]:
        return [np.ones((len(values[0]), 1))]

    @property
    def grouping(self) -> Grouping | None:
        return Grouping(cast(Factor, self.covariates[0]), np.arange(self.size)) if self.transform is None else None

    @property
    def baseline(self) -> np.ndarray:
        return super().baseline if self.centre is None else self.centre


def build_factor(call: Call, training: Training) -> list[Term]:
    """A factor whose contrasts are selected together.

    Dummy coding compares with the first level; under effect coding the levels' effects sum to zero.
    """
    options = read_options(call, n_arguments=1, coding="dummy")
    if options["coding"] not in ("dummy", "effect"):
        raise ValueError(f"in {call.text}, coding must be 'dummy' or 'effect'")
    factor, codes = training.factor(call.arguments[0])
    n_levels = len(factor.levels)
    if n_levels == training.weights.sum() == len(codes):
        raise ValueError(f"in {call.text}, each of the {n_levels:,} rows has a level of its own; is it an identifier?")

    coding = np.eye(n_levels)[:, 1:]
    if options["coding"] == "effect":
        coding[0] = -1
    transform = centred(coding, one_hot(codes, n_levels), training.weights)
    term = Levels(
        label=factor.expression.label,
        covariates=(factor,),
        parts=(Part("levels", size=n_levels - 1, selected=options["select"]),),
        transform=transform,
        centre=coding[0] - transform[0],
    )
    return [term]


def build_random(call: Call, training: Training) -> list[Term]:
    """Independent Normal(0, ζ²) intercepts. They are not centred, so that zero is the effect of an unseen level."""
    options = read_options(call, n_arguments=1)
    factor, _ = training.factor(call.arguments[0], open=True)
    part = Part("random", size=len(factor.levels), selected=options["select"])
    return [Levels(label=factor.expression.label, covariates=(factor,), parts=(part,), transform=None)]
