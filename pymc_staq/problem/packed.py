"""A design as the kernels hold it, and the way between their coefficients and the model's.

The design is X = RT, with R the terms' sparse raw basis and T their whitening maps. Coefficients come in three forms:

- the model's, `beta`;
- the kernels', `x`, which are the same except that a banded field has its regions' values;
- the raw ones, `theta` = Tx, which multiply R.

The first two may be followed by the sandwich correction's z.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from pymc_staq.jit.simd import LANES
from pymc_staq.kernels.products import add_rows, add_scores
from pymc_staq.kernels.records import CHUNK, Basis, Layout, TermPlace, aligned
from pymc_staq.problem.field import Field

CELLS = 500_000
"""The most entries of X that `Packed.quadratic` holds at a time."""
RIDGE = 1e-10
"""The share of its diagonal that is added to a Gram matrix, for columns that are collinear or that no row informs."""
PAIRS_AT_ONCE = 16
"""So many pairs of slots are sorted together, within the processor's cache."""

_END = TermPlace._fields.index("hi")
_RAW_END = TermPlace._fields.index("raw_hi")


def take(basis: Basis, rows: np.ndarray) -> Basis:
    """Return a copy of some rows of a basis, aligned as the kernels want it."""
    values = aligned((len(basis.starts), len(rows), LANES))
    # In its default mode, `take` would fill a second array of this size first.
    np.take(basis.values, rows, axis=1, out=values, mode="clip")
    return Basis(starts=basis.starts.take(rows, axis=1), values=values, dense=basis.dense[rows])


def _runs(cells: np.ndarray) -> np.ndarray:
    """Return one chunk of `Layout.order`, from the cell that each pair of slots adds to, given as pair × row.

    The runs come in the order of their lengths, so that the processor can foresee where each one ends.
    """
    pairs, rows = cells.shape
    # A row's cell and its place in the chunk are sorted as one integer.
    sorted_cells, places = np.divmod(np.sort(cells * CHUNK + np.arange(rows)), CHUNK)
    ends_run = np.diff(sorted_cells, append=-1) != 0
    run_lengths = np.diff(np.flatnonzero(ends_run), prepend=-1)
    own_run_length = np.repeat(run_lengths.astype(np.uint16), run_lengths).reshape(pairs, rows)
    by_length = np.argsort(own_run_length, kind="stable")
    return np.take_along_axis(places + CHUNK * ends_run, by_length, axis=1)


def _pair_orders(starts: np.ndarray) -> np.ndarray:
    """Return `Layout.order`."""
    slots, rows = starts.shape
    width = int(starts.max(initial=0)) + 1
    left, right = np.tril_indices(slots)
    order = np.empty((len(left), rows), dtype=np.uint16)
    for first_row in range(0, rows, CHUNK):
        chunk = slice(first_row, first_row + CHUNK)
        chunk_starts = starts[:, chunk].astype(np.int64)
        # Runs that follow each other should add to the same four columns or to none of them. A processor stalls when
        # it reads a vector of which it has just written a part.
        column_ranks = (chunk_starts % LANES) * width + chunk_starts
        for first_pair in range(0, len(left), PAIRS_AT_ONCE):
            pairs = slice(first_pair, first_pair + PAIRS_AT_ONCE)
            order[pairs, chunk] = _runs(column_ranks[right[pairs]] * width + chunk_starts[left[pairs]])
    return order


@dataclass(frozen=True, eq=False)
class Packed:
    """A design in the kernels' arrays, and its products with vectors. Methods take one vector, or several as rows."""

    layout: Layout
    """Without the `order` that a sweep needs: see `for_sweeps`."""
    field: Field | None
    """The Markov random field that is the banded part, if there is one."""

    @property
    def _kernel_size(self) -> int:
        """The number of the kernels' coefficients, without z."""
        return int(self.layout.blocks[-1, _END])

    @property
    def size(self) -> int:
        """The number of the model's coefficients, without z. A field has one fewer than it has regions."""
        return self._kernel_size if self.field is None else self._kernel_size - 1

    @property
    def banded_columns(self) -> np.ndarray:
        """The model's coefficients that are in the banded part."""
        return self.layout.banded if self.field is None else self.layout.banded[:-1]

    def for_sweeps(self, rows: np.ndarray | None = None) -> Layout:
        """Return the complete layout of some rows, or of all."""
        basis = self.layout.basis if rows is None else take(self.layout.basis, rows)
        return self.layout._replace(basis=basis, order=_pair_orders(basis.starts))

    def subset(self, rows: np.ndarray) -> "Packed":
        """Return the design of some rows."""
        return replace(self, layout=self.layout._replace(basis=take(self.layout.basis, rows)))

    def _map_field(self, vectors: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        """Multiply the field's entries by the matrix, and keep those before and after them."""
        start = self.layout.banded_start
        end = start + len(matrix)
        return np.concatenate([vectors[..., :start], vectors[..., start:end] @ matrix, vectors[..., end:]], axis=-1)

    def inward(self, beta: np.ndarray) -> np.ndarray:
        """Return the model's coefficients as the kernels'."""
        return beta if self.field is None else self._map_field(beta, self.field.transform.T)

    def outward(self, x: np.ndarray) -> np.ndarray:
        """Return the kernels' coefficients as the model's."""
        return x if self.field is None else self._map_field(x, self.field.inverse.T)

    def _maps(self) -> Iterator[tuple[TermPlace, np.ndarray | None]]:
        """Yield each term's place and its block of T, with None for the identity."""
        for place in map(TermPlace._make, self.layout.blocks):
            if place.map_at < 0:
                yield place, None
                continue
            raw_size = place.raw_hi - place.raw_lo
            size = place.hi - place.lo
            flat = self.layout.maps[place.map_at : place.map_at + raw_size * size]
            yield place, flat.reshape(raw_size, size)

    def seen(self, x: np.ndarray) -> np.ndarray:
        """Return β + Uz, which the likelihood uses, from and in the kernels' coefficients."""
        size = self._kernel_size
        total = x[..., :size].copy()
        total[..., self.layout.loaded_rows] += x[..., size:] @ self.layout.loadings.T
        return total

    def raw(self, x: np.ndarray) -> np.ndarray:
        """Return θ = Tx, padded for the last window."""
        by_term = []
        for place, transform in self._maps():
            coefficients = x[..., place.lo : place.hi]
            by_term.append(coefficients if transform is None else coefficients @ transform.T)
        padding = np.zeros((*x.shape[:-1], LANES))
        return np.concatenate([*by_term, padding], axis=-1)

    def raw_times(self, theta: np.ndarray, basis: Basis | None = None) -> np.ndarray:
        """Return Rθ for one vector θ, on all rows or on those of `basis`."""
        if basis is None:
            basis = self.layout.basis
        dense_columns = self.layout.dense_columns
        scratch = np.empty(len(dense_columns))
        result = np.zeros(len(basis.dense))
        add_rows(basis, dense_columns, np.ascontiguousarray(theta), 0, scratch, result)
        return result

    def times(self, beta: np.ndarray) -> np.ndarray:
        """Return Xβ."""
        theta = self.raw(self.inward(beta))
        if theta.ndim == 1:
            return self.raw_times(theta)
        return np.array([self.raw_times(vector) for vector in theta])

    def kernel_scores(self, v: np.ndarray) -> np.ndarray:
        """Return the gradient of vᵀX(β + Uz) in the kernels' coefficients, z included."""
        layout = self.layout
        scratch = np.empty(len(layout.dense_columns))
        raw_scores = np.zeros((*v.shape[:-1], layout.blocks[-1, _RAW_END] + LANES))
        for vector, result in zip(np.atleast_2d(v), np.atleast_2d(raw_scores), strict=True):
            add_scores(layout.basis, layout.dense_columns, np.ascontiguousarray(vector), scratch, result)
        by_term = []
        for place, transform in self._maps():
            term_scores = raw_scores[..., place.raw_lo : place.raw_hi]
            by_term.append(term_scores if transform is None else term_scores @ transform)
        beta_scores = np.concatenate(by_term, axis=-1)
        z_scores = beta_scores[..., layout.loaded_rows] @ layout.loadings
        return np.concatenate([beta_scores, z_scores], axis=-1)

    def scores(self, v: np.ndarray) -> np.ndarray:
        """Return Xᵀv."""
        scores = self.kernel_scores(v)
        if self.field is not None:
            scores = self._map_field(scores, self.field.transform)
        return scores[..., : self.size]

    def _dense_columns(self, columns: np.ndarray) -> np.ndarray:
        """Return some columns of X, one in each row."""
        unit_vectors = (columns[:, None] == np.arange(self.size)).astype(float)
        return self.times(unit_vectors)

    def quadratic(self, middle: Callable[[np.ndarray], np.ndarray], columns: np.ndarray) -> np.ndarray:
        """Return XᵀMX for some columns, a few at a time. `middle` multiplies each row of its argument by M."""
        rows = len(self.layout.basis.dense)
        at_a_time = max(CELLS // rows, 1)
        if len(columns) <= at_a_time:
            dense = self._dense_columns(columns)
            return middle(dense) @ dense.T
        strips = []
        for start in range(0, len(columns), at_a_time):
            dense = self._dense_columns(columns[start : start + at_a_time])
            scores = self.scores(middle(dense))
            strips.append(scores[:, columns])
        return np.vstack(strips)

    def least_squares(
        self, values: np.ndarray, weights: np.ndarray, columns: np.ndarray, ridge: float = RIDGE
    ) -> np.ndarray:
        """Return the weighted least-squares coefficients of `values` on some columns, with zeros for the others."""
        gram = self.quadratic(lambda x: weights * x, columns)
        gram[np.diag_indices_from(gram)] += ridge * gram.diagonal() + RIDGE * gram.diagonal().mean()
        coefficients = np.zeros((*values.shape[:-1], self.size))
        coefficients[..., columns] = np.linalg.solve(gram, self.scores(weights * values)[..., columns].T).T
        return coefficients

    def reshaped(self, stretches: Mapping[int, np.ndarray]) -> "Packed":
        """Return the design with the maps of the terms at these positions multiplied by a square matrix each."""
        maps = []
        for index, (_, transform) in enumerate(self._maps()):
            if transform is None:
                continue
            stretched = transform @ stretches[index] if index in stretches else transform
            maps.append(stretched.ravel())
        return replace(self, layout=self.layout._replace(maps=np.concatenate(maps)))

    def with_sandwich(self, loadings: np.ndarray) -> "Packed":
        """Return the design with the sandwich correction's loadings U, given as the model's coefficients × z's."""
        kernel_loadings = self.inward(loadings.T).T
        loaded_rows = np.flatnonzero(kernel_loadings.any(axis=1))
        z_positions = self._kernel_size + np.arange(kernel_loadings.shape[1])
        # The slopes must stay last among the coupled coefficients.
        first_slope = len(self.layout.coupled) - len(self.layout.slopes)
        layout = self.layout._replace(
            loadings=np.ascontiguousarray(kernel_loadings[loaded_rows]),
            loaded_rows=loaded_rows.astype(np.uint32),
            coupled=np.insert(self.layout.coupled, first_slope, z_positions),
        )
        return replace(self, layout=layout)
