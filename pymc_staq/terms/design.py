"""All of a formula's terms, side by side: the columns of X in η = Xβ."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_staq.formula import margins
from pymc_staq.formula.parsing import Call, Formula
from pymc_staq.support import limits
from pymc_staq.terms.base import Part, Term
from pymc_staq.terms.building import Training
from pymc_staq.terms.checks import check_terms
from pymc_staq.terms.levels import build_factor, build_random
from pymc_staq.terms.linear import build_linear
from pymc_staq.terms.main_effects import plain_with_main_effects
from pymc_staq.terms.missing import Indicator, build_indicators, build_on_present_rows
from pymc_staq.terms.spatial import build_field
from pymc_staq.terms.spline import Spline, build_splines
from pymc_staq.terms.tensor import build_tensor

_ROWS_AT_ONCE = 50_000

_BUILDERS = MappingProxyType(
    {
        "s": build_splines,
        "lin": build_linear,
        "fct": build_factor,
        "re": build_random,
        "mrf": build_field,
        "te": build_tensor,
    }
)
"""For each kind of call, the function that makes its list of terms from the training rows."""


class PlacedPart(NamedTuple):
    """A part, with its coefficients' place within its term (`local`) and within β (`columns`)."""

    term: Term
    part: Part
    local: slice
    columns: slice

    @property
    def key(self) -> tuple[str, str]:
        """The term's label and the part's name, which no other part of the design shares."""
        return self.term.label, self.part.name


@dataclass(frozen=True)
class Design:
    """The terms in the order of β. The first holds the intercept and the plain terms, and has no parts."""

    terms: tuple[Term, ...]

    @property
    def size(self) -> int:
        """The length of β."""
        return sum(term.size for term in self.terms)

    @property
    def columns(self) -> list[str]:
        """The data's columns that the terms read, with repeats."""
        return [name for term in self.terms for covariate in term.covariates for name in covariate.expression.columns]

    @property
    def optional_columns(self) -> list[str]:
        """The columns that a row may lack, and still get a quantile. There are none unless ``missing="indicator"``."""
        covariates = [
            covariate for term in self.terms if not isinstance(term, Indicator) for covariate in term.covariates
        ]
        required = {name for covariate in covariates if not covariate.optional for name in covariate.expression.columns}
        return [name for name in dict.fromkeys(self.columns) if name not in required]

    @property
    def indicated_columns(self) -> list[str]:
        """The optional columns that some fitted rows lacked, so that their lack has an effect of its own."""
        return [term.column for term in self.terms if isinstance(term, Indicator)]

    @property
    def monotone_curves(self) -> list[tuple[Spline, slice]]:
        """The curves that have a ``shape``, each with its coefficients' place within β."""
        return [(term, place) for term, place in self.placed_terms() if isinstance(term, Spline) and term.direction]

    def is_complete(self, frame: pd.DataFrame) -> np.ndarray:
        """Whether each row has a value in all of the table's columns, the optional ones aside."""
        return frame.drop(columns=self.optional_columns, errors="ignore").notna().all(axis=1).to_numpy(bool)

    def gram(self, frame: pd.DataFrame, weights: np.ndarray) -> sparse.csr_array:
        """XᵀWX on a table's rows. It is sparse where terms have an effect for each of many groups."""
        raw_gram = 0
        for start in range(0, len(frame), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            basis = sparse.hstack([term.basis(term.read(frame.iloc[rows])) for term in self.terms], format="csr")
            raw_gram = raw_gram + basis.T @ (sparse.diags_array(weights[rows]) @ basis)
        maps = [sparse.eye_array(term.size) if term.transform is None else term.transform for term in self.terms]
        transform = sparse.csr_array(sparse.block_diag(maps))
        return transform.T @ raw_gram @ transform

    def placed_terms(self) -> Iterator[tuple[Term, slice]]:
        """Each term, with its coefficients' place within β."""
        start = 0
        for term in self.terms:
            yield term, slice(start, start + term.size)
            start += term.size

    @property
    def parts(self) -> list[PlacedPart]:
        """Every term's parts, in the order of ζ²."""
        placed = []
        for term, term_columns in self.placed_terms():
            start = 0
            for part in term.parts:
                stop = start + part.size
                columns = slice(term_columns.start + start, term_columns.start + stop)
                placed.append(PlacedPart(term, part, local=slice(start, stop), columns=columns))
                start = stop
        return placed

    @property
    def coefficient_labels(self) -> list[str]:
        return [label for term in self.terms for label in term.coefficient_labels]

    @property
    def part_labels(self) -> list[str]:
        return [":".join(placed.key) for placed in self.parts]


def build_design(formula: Formula, training: Training) -> Design:
    """Build a formula's terms on the training rows, and check them as a whole."""
    for atom in formula.removed:
        if isinstance(atom, Call):
            raise ValueError(f"only plain terms can be taken out of a formula with '-', so delete {atom.text} instead")

    training = replace(training, random_groups=frozenset(map(margins.key, margins.named_by(formula, "re"))))
    training = replace(training, clamped=margins.clamped(formula))
    formula = replace(
        formula, calls=tuple(margins.completed(call, formula) if call.kind == "te" else call for call in formula.calls)
    )
    terms: list[Term] = []
    for call in formula.calls:
        terms += _build_call(call, training)
        # After each call, so that a formula far over the limit is refused before it has filled the memory.
        limits.check_coefficients(sum(term.size for term in terms), f"the formula, up to {call.text},")
    plain, main_effects = plain_with_main_effects(formula, training)
    for call in main_effects:
        terms += _build_call(call, training)
    if training.keeps_missing:
        terms += build_indicators(formula.covariate_columns, training.frame)
    design = Design((plain, *terms))
    limits.check_coefficients(design.size, "the formula")
    check_terms(formula, design.terms, training)
    return design


def _build_call(call: Call, training: Training) -> list[Term]:
    build = _BUILDERS[call.kind]
    training = replace(training, period=call.options.get("period"))
    return build_on_present_rows(build, call, training) if training.keeps_missing else build(call, training)
