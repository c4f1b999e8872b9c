"""``missing="indicator"``: a row that lacks x gets an effect of its own in place of x's.

Each selected term is built and centred on the rows that have its columns, and is zero on the others. An indicator for
each column with gaps then says how far those rows' quantile lies from that of a row with x's average effect. That
serves prediction, where values go on being missing as they did. It is no imputation, and the other effects are then no
longer adjusted for x on those rows (Jones, 1996).

References
----------
Jones, M. P. (1996). Indicator and stratification methods for missing explanatory variables in multiple linear
regression. Journal of the American Statistical Association 91, 222–230.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_staq.formula.expression import Expression
from pymc_staq.formula.parsing import Call
from pymc_staq.support.messages import listed
from pymc_staq.terms.base import Part, Term
from pymc_staq.terms.building import Training
from pymc_staq.terms.covariates import Covariate, Factor, Numeric, Values


@dataclass(frozen=True)
class IsMissing(Expression):
    """One where the column in `source` has no value, and zero elsewhere."""

    @property
    def is_column(self) -> bool:
        return False

    @property
    def label(self) -> str:
        return f"missing({super().label})"

    def evaluate(self, frame: pd.DataFrame) -> pd.Series:
        return frame[self.columns[0]].isna().astype(int).rename(self.label)


@dataclass(frozen=True, kw_only=True, eq=False)
class Indicator(Term):
    """The effect of lacking a column. It is not centred, so that it is zero on the rows that have it."""

    @property
    def column(self) -> str:
        return self.covariates[0].expression.columns[0]

    def complete_basis(self, values: Values) -> sparse.csr_array:
        return sparse.csr_array(values[0][:, None].astype(float))

    @property
    def shown(self) -> tuple[Covariate, ...]:
        """It is drawn as a factor. Its covariate is no `Factor`, or the column itself would be taken for one."""
        return (Factor(self.covariates[0].expression, levels=(0, 1)),)

    @property
    def bounded(self) -> list[Numeric]:
        return []

    def slopes(self) -> dict[str, np.ndarray]:
        return {self.label: np.ones(1)}

    def grid(self) -> Values:
        return [np.arange(2)]


def build_on_present_rows(build: Callable[[Call, Training], list[Term]], call: Call, training: Training) -> list[Term]:
    """Build a call's terms on the rows that have all of its columns, and let them take rows that do not."""
    names = call.columns
    is_present = training.frame[names].notna().all(axis=1).to_numpy(bool)
    if is_present.sum() < 2:
        raise ValueError(
            f"{call.text} has {is_present.sum()} rows with a value in {listed(names)}; take it out of the formula"
        )
    present = replace(
        training, frame=training.frame[is_present], weights=training.weights[is_present], all_rows=training.frame
    )
    return [
        replace(term, covariates=tuple(replace(covariate, optional=True) for covariate in term.covariates))
        for term in build(call, present)
    ]


def build_indicators(names: Iterable[str], frame: pd.DataFrame) -> list[Term]:
    """A selected indicator for each of these columns that has gaps."""
    indicators: list[Term] = []
    for name in names:
        if frame[name].hasnans:
            expression = IsMissing(f"`{name}`")
            indicator = Indicator(
                label=expression.label,
                covariates=(Numeric(expression, lo=0.0, hi=1.0),),
                parts=(Part("missing", size=1, selected=True),),
                transform=np.ones((1, 1)),
            )
            indicators.append(indicator)
    return indicators
