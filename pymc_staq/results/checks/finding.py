"""One thing that is wrong with a fit, and what to do about it."""

import keyword
import re
from typing import NamedTuple

import numpy as np

from pymc_staq.formula.expression import Expression
from pymc_staq.support.messages import ConvergenceWarning, ModelWarning, StaqWarning

KINDS = ("convergence", "misfit", "few_rows", "dependence", "interaction", "transform", "negative", "overlap")
"""From the gravest."""
KINDS_OF_ROWS = ("misfit", "interaction", "transform")
"""Those that are found on the rows that are checked. The others concern the fit itself."""


class Finding(NamedTuple):
    """A row of `Fit.check`."""

    kind: str
    detail: str
    """Where, and how much. It has no full stop."""
    advice: str
    """A sentence, with the change to type."""
    tau: float = np.nan
    columns: tuple[str, ...] = ()

    @property
    def text(self) -> str:
        return f"{self.detail}. {self.advice}"

    def as_warning(self) -> StaqWarning:
        return ConvergenceWarning(self.text) if self.kind == "convergence" else ModelWarning(self.text)


def typed(expression: Expression) -> str:
    """An expression as it is written in a formula, with backticks only round the names that need them."""

    def name(quoted: re.Match[str]) -> str:
        return quoted[1] if quoted[1].isidentifier() and not keyword.iskeyword(quoted[1]) else quoted[0]

    if expression.is_nested:
        return ":".join(typed(Expression(f"`{column}`")) for column in expression.columns)
    return re.sub(r"`([^`]*)`", name, expression.source)


def columns_of(*expressions: Expression) -> tuple[str, ...]:
    """The data's columns that some expressions read, each once."""
    return tuple(dict.fromkeys(name for expression in expressions for name in expression.columns))
