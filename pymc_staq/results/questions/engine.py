"""From a question's draws to its table. Intervals, ``versus=`` and simultaneous bands are each computed here alone.

A *question* has many answers, such as one for each row or group, and gives their draws at any level, a block at a time.
Most are a matrix times the coefficients, which is a `LinearQuestion`.

References
----------
Krivobokova, T., Kneib, T. and Claeskens, G. (2010). Simultaneous confidence bands for penalized spline estimators.
Journal of the American Statistical Association 105, 852–863.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd

from pymc_staq.posterior.state import Posterior
from pymc_staq.results.quantiles.intervals import interval
from pymc_staq.results.questions.pairing import Pairing
from pymc_staq.support import checks
from pymc_staq.support.messages import listed

STATISTICS = ("mean", "lower", "upper")
ANSWERS_AT_ONCE = 250
"""This bounds the memory of a block's design, and of its draws."""

Blocks = Iterator[tuple[np.ndarray | slice, np.ndarray]]
"""Each block has its answers' positions, and their draws as answer × pooled draw. The draws may be overwritten."""


class Question(Protocol):
    """Answers that have draws."""

    @property
    def count(self) -> int:
        """The number of answers. One that is in no block is NaN."""

    def draws(self, tau: float) -> Blocks:
        """One level's draws. Every level has the same blocks."""


@dataclass(frozen=True, eq=False)
class LinearQuestion:
    """Answers that are a matrix times some coefficients."""

    count: int
    design: Callable[[slice], Any]
    """From a run of the answers to their rows of the matrix, dense or sparse."""
    coefficients: Callable[[float], np.ndarray]
    """From a level to its coefficient × pooled draw."""

    def draws(self, tau: float) -> Blocks:
        coefficients = self.coefficients(tau)
        for start in range(0, self.count, ANSWERS_AT_ONCE):
            run = slice(start, min(start + ANSWERS_AT_ONCE, self.count))
            yield run, self.design(run) @ coefficients


@dataclass(frozen=True, eq=False)
class Joined:
    """Several questions' answers, one after another."""

    questions: Sequence[Question]

    @property
    def count(self) -> int:
        return sum(question.count for question in self.questions)

    def draws(self, tau: float) -> Blocks:
        start = 0
        for question in self.questions:
            places = np.arange(start, start + question.count)
            for positions, draws in question.draws(tau):
                yield places[positions], draws
            start += question.count


def reference_level(posterior: Posterior, versus: Any) -> float | None:
    """Check a user's `versus`, which must be a fitted level or None."""
    if versus is None:
        return None
    level = checks.level(versus, "versus")
    if level not in posterior.quantiles:
        raise ValueError(
            f"versus: the level {level} was not fitted; this fit has {listed(posterior.quantiles, most=20)}, so add "
            "it to quantiles"
        )
    return level


def draws_by_level(posterior: Posterior, question: Question, versus: float | None) -> Iterator[Blocks]:
    """Each level's blocks of draws or, with `versus`, of its difference from that level."""
    if versus is None:
        return (question.draws(tau) for tau in posterior.quantiles)
    pairing = Pairing(posterior)

    def differences(tau: float) -> Blocks:
        for (positions, draws), (_, reference) in zip(question.draws(tau), question.draws(versus), strict=True):
            yield positions, pairing.difference(tau, draws, versus, reference)

    return (differences(tau) for tau in posterior.quantiles)


def mean_and_interval(draws: np.ndarray, prob: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean and the two ends of the equal-tailed interval for each row of `draws`, which is reordered."""
    # The mean comes first, so that its rounding does not depend on the order in which `interval` leaves the draws.
    mean = draws.mean(axis=1)
    lower, upper = interval(draws, prob)
    return mean, lower, upper


def _pointwise(blocks: Blocks, count: int, prob: float) -> np.ndarray:
    statistics = np.full((len(STATISTICS), count), np.nan)
    for positions, draws in blocks:
        statistics[:, positions] = mean_and_interval(draws, prob)
    return statistics


def _simultaneous(blocks: Blocks, count: int, prob: float) -> np.ndarray:
    """Stretch the pointwise band until a share `prob` of the draws lie within it at every point.

    As in Krivobokova et al. (2010), each side is stretched in proportion to its own width, so a skewed band stays
    skewed. The centre is the median, since the mean of a part that is mostly in the spike may lie outside its band.
    """
    mean, median, below, above = np.full((4, count), np.nan)
    stretch_needed: np.ndarray | float = 0.0
    for positions, draws in blocks:
        mean[positions] = draws.mean(axis=1)
        lower, middle, upper = np.quantile(draws, [(1 - prob) / 2, 0.5, (1 + prob) / 2], axis=1)
        median[positions] = middle
        below[positions] = middle - lower
        above[positions] = upper - middle

        deviation = draws - middle[:, None]
        width = np.where(deviation > 0, above[positions][:, None], below[positions][:, None])
        # A factor's first level is zero in every draw.
        in_widths = np.divide(np.abs(deviation), width, out=np.zeros_like(width), where=width > 0)
        stretch_needed = np.maximum(stretch_needed, in_widths.max(axis=0))
    stretch = max(float(np.quantile(stretch_needed, prob, method="higher")), 1.0)
    return np.array([mean, median - stretch * below, median + stretch * above])


def summarise(
    posterior: Posterior, question: Question, prob: float, *, versus: Any = None, simultaneous: bool = False
) -> np.ndarray:
    """The answers' posterior means and intervals, as level × (mean, lower, upper) × answer."""
    if checks.flag(simultaneous, "simultaneous") and versus is not None:
        raise ValueError(
            "simultaneous=True cannot go with versus: two levels' draws are paired point by point, so their "
            "differences are not whole curves"
        )
    band = _simultaneous if simultaneous else _pointwise
    levels = draws_by_level(posterior, question, reference_level(posterior, versus))
    return np.array([band(blocks, question.count, prob) for blocks in levels])


def column_name(label: str) -> str:
    """The name of a user's column in a long table, kept clear of the table's other columns."""
    return f"{label}_value" if label in ("tau", *STATISTICS) else label


def long_table(posterior: Posterior, asked: Mapping[str, Any], statistics: np.ndarray) -> pd.DataFrame:
    """Tabulate the result of `summarise`. `asked` has the columns that tell the answers apart."""
    labels = {column_name(name): column for name, column in asked.items()}
    tables = [
        pd.DataFrame({"tau": tau, **labels, **dict(zip(STATISTICS, of_level, strict=True))})
        for tau, of_level in zip(posterior.quantiles, statistics, strict=True)
    ]
    return pd.concat(tables, ignore_index=True)
