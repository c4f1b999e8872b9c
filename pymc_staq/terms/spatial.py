"""``mrf(g)``: an intrinsic Gaussian Markov random field on a graph of neighbouring regions.

The penalty is the graph's Laplacian, so the prior density is proportional to exp(−Σ (fᵣ − fₛ)² / (2ζ²)), with the sum
over the pairs of neighbours. Given the others, a region is normal round its neighbours' mean, with the variance ζ²
over their number (Rue and Held, 2005, chapter 3).

References
----------
Rue, H. and Held, L. (2005). Gaussian Markov Random Fields: Theory and Applications. Chapman & Hall/CRC.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph

from pymc_staq.data import columns
from pymc_staq.data.columns import Level
from pymc_staq.formula.parsing import Call
from pymc_staq.support import limits
from pymc_staq.support.messages import DataWarning, listed, warn
from pymc_staq.support.spelling import assigned
from pymc_staq.terms.base import Part, Term
from pymc_staq.terms.building import Training, centred, read_options, whitening
from pymc_staq.terms.covariates import Factor
from pymc_staq.terms.levels import Levels, one_hot


def _as_levels(column: pd.Series) -> pd.Series:
    """Each cell as a level, or None if it is missing."""
    row_codes, occurring = columns.factorize(column)
    # A missing value has the code −1, and so reads the last entry.
    by_code = np.array([*occurring, None], dtype=object)
    return pd.Series(by_code[row_codes], dtype=object)


def _respelled(ends: pd.Series, observed: tuple[Level, ...]) -> pd.Series:
    """Regions as the data spell them: the graph's file may have 3 where the data's has "003"."""
    codes = columns.codes(ends, observed)
    return ends.where(codes < 0, np.array(observed, dtype=object)[codes])


def _read_edges(table: Any, label: str) -> tuple[pd.Series, pd.Series]:
    """Both ends of each edge. A region beside an empty cell is paired with itself: an island."""
    try:
        is_polars_or_arrow = hasattr(table, "schema")
        frame = columns.as_frame(table) if is_polars_or_arrow else pd.DataFrame(table)
        pairs = frame.dropna(how="all")
    except (TypeError, ValueError):
        pairs = pd.DataFrame()
    if pairs.shape[1] != 2 or pairs.empty:
        raise ValueError(f"neighbours[{label!r}] must be a table with two columns and a row for each pair")
    left = _as_levels(pairs.iloc[:, 0])
    right = _as_levels(pairs.iloc[:, 1])
    return left.where(left.notna(), right), right.where(right.notna(), left)


def _all_regions(left: pd.Series, right: pd.Series, observed: tuple[Level, ...], label: str) -> tuple[Level, ...]:
    """The regions of the graph and of the data. Those that only the data have become islands, with a warning."""
    in_graph = columns.levels(pd.concat([left, right]))
    graph_names = {str(region) for region in in_graph}
    absent = [region for region in observed if str(region) not in graph_names]
    if len(absent) == len(observed):
        raise ValueError(f"no region of {label!r} ({listed(absent, 3)}) is in its neighbours ({listed(in_graph, 3)})")
    if absent:
        warn(
            DataWarning(
                f"{label!r} has regions that its neighbours table lacks; they are fitted as islands: {listed(absent)}"
            )
        )
    return columns.sort_levels([*in_graph, *observed])


def _adjacency(left: pd.Series, right: pd.Series, regions: tuple[Level, ...]) -> sparse.csr_array:
    """The symmetric matrix with a one for each pair of neighbours, even if it is listed twice or one way only."""
    left_codes = columns.codes(left, regions)
    right_codes = columns.codes(right, regions)
    is_edge = left_codes != right_codes
    edges = sparse.csr_array((is_edge, (left_codes, right_codes)), shape=(len(regions), len(regions)))
    return ((edges + edges.T) > 0).astype(float)


def _field_transform(adjacency: sparse.csr_array) -> np.ndarray:
    """The whitened intrinsic field, and a level for each connected component of the graph but the largest.

    The penalty says nothing about a component's level. The intercept holds the largest one's. Each other level gets a
    proper prior with a typical region's variance: the geometric mean over the regions that have neighbours.
    """
    n_components, component = csgraph.connected_components(adjacency, directed=False)
    sizes = np.bincount(component)
    further_components = np.delete(np.arange(n_components), np.argmax(sizes))
    membership = component[:, None] == further_components
    all_are_islands = n_components == len(component)
    if all_are_islands:
        return membership.astype(float)

    field = whitening(csgraph.laplacian(adjacency).toarray(), nullity=n_components)
    has_neighbours = sizes[component] > 1
    prior_sds = np.linalg.norm(field[has_neighbours], axis=1)
    typical_sd = np.exp(np.mean(np.log(prior_sds)))
    return np.hstack([field, typical_sd * membership])


def build_field(call: Call, training: Training) -> list[Term]:
    """A field that is centred over the training rows. It covers the graph's regions that have no rows too."""
    options = read_options(call, n_arguments=1)
    observed, _ = training.factor(call.arguments[0])
    label = observed.expression.label
    if label not in training.neighbours:
        raise ValueError(f"{call.text} needs its graph: pass {assigned('neighbours')}{{{label!r}: pairs}}")

    left, right = _read_edges(training.neighbours[label], label)
    left = _respelled(left, observed.levels)
    right = _respelled(right, observed.levels)
    regions = _all_regions(left, right, observed.levels, label)
    limits.check_coefficients(len(regions), call.text)

    factor = Factor(observed.expression, regions)
    adjacency = _adjacency(left, right, regions)
    basis = one_hot(factor.read(training.frame), len(regions))
    transform = centred(_field_transform(adjacency), basis, training.weights)
    part = Part("spatial", size=transform.shape[1], selected=options["select"])
    return [Levels(label=label, covariates=(factor,), parts=(part,), transform=transform)]
