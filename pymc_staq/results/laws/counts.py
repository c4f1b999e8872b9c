"""The number of rows above a threshold, from *paths*: joint draws of all rows, which are never held whole."""

import numpy as np
import pandas as pd
from scipy import sparse, special

from pymc_staq.results.laws.margins import Margins
from pymc_staq.results.laws.paths import ScoreLaw, score_paths

PATHS = 2000
"""With this many, a probability is good to 0.011 or better, as one standard error."""
SEED = 0
"""It is fixed, so that an answer repeats."""


def _drawn_counts(margins: Margins, scores: ScoreLaw, limit: np.ndarray, group: np.ndarray, groups: int) -> np.ndarray:
    """Count the rows whose normal score Φ⁻¹(F(y)) is above their `limit`, as group × path."""
    largest_group = np.bincount(group, minlength=1).max()
    counts = np.zeros((groups, PATHS), np.min_scalar_type(largest_group))
    for places, paths in score_paths(margins, scores, PATHS, np.random.default_rng(SEED)):
        present, member_of = np.unique(group[places], return_inverse=True)
        membership = sparse.csr_array((np.ones(len(places), counts.dtype), (member_of, np.arange(len(places)))))
        counts[present] += membership @ (paths > limit[places, None]).astype(counts.dtype)
    return counts


def count_above(
    margins: Margins,
    scores: ScoreLaw,
    threshold: np.ndarray,
    *,
    group: np.ndarray,
    labels: pd.Index,
    prob: float,
    allowed: float | None,
) -> pd.DataFrame:
    """Tabulate each group's count above `threshold`: its mean, its central `prob` range, and P(count > `allowed`).

    For each row that has all covariates, `threshold` is a value of the response, and `group` a position in `labels`.
    `margins` are the rows' own laws, and `scores` is the joint law of their normal scores.
    """
    _, limit = margins.score_range(threshold)  # Φ⁻¹(P(Y ≤ threshold))
    counts = _drawn_counts(margins, scores, limit, group, len(labels))
    lower, upper = np.quantile(counts, [(1 - prob) / 2, (1 + prob) / 2], axis=1, method="inverted_cdf")
    # The mean needs no paths: it is the sum of the rows' probabilities.
    chances = special.ndtr((scores.mean - limit) / scores.sd)
    table = {
        "mean": np.bincount(group, weights=chances, minlength=len(labels)),
        "lower": lower.astype(int),
        "upper": upper.astype(int),
    }
    if allowed is not None:
        table["probability"] = np.mean(counts > allowed, axis=1)
    return pd.DataFrame(table, index=labels)
