"""``lin(x)``: a straight line that is subject to selection."""

from dataclasses import dataclass
from typing import cast

import numpy as np
from scipy import sparse

from pymc_staq.formula.parsing import Call
from pymc_staq.terms.base import Part, Term
from pymc_staq.terms.building import Training, read_options
from pymc_staq.terms.covariates import Numeric, Values


@dataclass(frozen=True, kw_only=True, eq=False)
class Linear(Term):
    """The covariate scaled to [0, 1], less its mean `centre`. The coefficient is the rise over the fitted range."""

    centre: float

    @property
    def _covariate(self) -> Numeric:
        return cast(Numeric, self.covariates[0])

    def complete_basis(self, values: Values) -> sparse.csr_array:
        column = self._covariate.scaled(values[0]) - self.centre
        return sparse.csr_array(column[:, None])

    def slopes(self) -> dict[str, np.ndarray]:
        span = self._covariate.hi - self._covariate.lo
        return {f"{self.label} (linear)": np.array([1 / span])}


def build_linear(call: Call, training: Training) -> list[Term]:
    """A line that is centred over the training rows, like the linear part of ``s(x)``."""
    options = read_options(call, n_arguments=1)
    covariate, x = training.numeric(call.arguments[0])
    term = Linear(
        label=covariate.expression.label,
        covariates=(covariate,),
        parts=(Part("linear", size=1, selected=options["select"]),),
        transform=np.ones((1, 1)),
        centre=float(np.average(covariate.scaled(x), weights=training.weights)),
    )
    return [term]
