"""A large Markov random field in its regions' own values, where its precision is a narrow band."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph


@dataclass(frozen=True, eq=False)
class Field:
    """The values f = `transform` β of the regions in `order`. They satisfy `constraint` · f = 0, and βᵀβ = fᵀLf."""

    order: np.ndarray
    transform: np.ndarray
    inverse: np.ndarray
    laplacian: np.ndarray
    """L, as in `Layout.penalty`."""
    constraint: np.ndarray


def banded_field(transform: np.ndarray) -> Field | None:
    """The field that a whitening map came from, if its graph is connected and can be ordered into a narrow band.

    Such a map is UΛ^(−1/2), centred, for the Laplacian UΛUᵀ. So it holds the graph, which saved fits do not keep.
    """
    regions, shift = len(transform), transform.mean(axis=0)
    uncentred = transform - shift
    inverse = (uncentred / np.square(uncentred).sum(axis=0)).T
    laplacian = inverse.T @ inverse
    edges = np.abs(laplacian + 1) < 1e-6
    if np.abs(laplacian - (np.diag(edges.sum(axis=1)) - edges)).max() > 1e-6:
        return None
    order = csgraph.reverse_cuthill_mckee(sparse.csr_array(edges), symmetric_mode=True)
    edges = edges[np.ix_(order, order)]
    first, second = np.nonzero(np.triu(edges))
    if (width := (second - first).max() + 1) > regions // 2:
        return None
    band = np.zeros((regions, width))
    band[:, 0], band[first, second - first] = edges.sum(axis=1), -1.0
    return Field(order, transform[order], inverse[:, order], band, (1 / regions - shift @ inverse)[order])
