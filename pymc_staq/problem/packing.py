"""Packing terms into the arrays that the kernels read. `kernels.records.Layout` describes them."""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_staq.kernels.records import LARGEST_COLLAPSED, Basis, Layout, TermPlace
from pymc_staq.problem.field import Field, banded_field
from pymc_staq.problem.packed import Packed
from pymc_staq.problem.slots import Slots, slots_needed
from pymc_staq.terms.base import Term

SAMPLE_ROWS = 5000
"""The layout is chosen on evenly spaced rows, at most this many, so that all terms' bases are never held at once."""
FULL = 0.9
"""A raw basis is no sparser than the whitened one if it has more than this share of as many non-zeros."""
MANY_SLOTS = 10
"""Terms whose raw basis is no sparser than the whitened one become dense columns, if together they fill this many."""
STRONG_CORRELATION = 0.7
"""From here on, either of two columns explains half of the other's variance."""
LEAST_GAP = 1e-4
"""1 − |correlation| counts as at least this, so that two equal columns still have a finite direction."""


class _Groups(NamedTuple):
    """The group of each of a piece's coefficients. Pieces with the same `key` divide the rows into the same groups."""

    key: Hashable
    codes: np.ndarray


class _Piece(NamedTuple):
    """Some columns of the design: `basis` times `transform`, or the basis itself if that is None."""

    basis: sparse.csr_array
    transform: np.ndarray | None
    part_sizes: tuple[int, ...] = ()
    spatial: bool = False
    groups: _Groups | None = None

    @classmethod
    def of(cls, term: Term, frame: pd.DataFrame, step: int) -> "_Piece":
        grouping = term.grouping
        return cls(
            basis=term.basis(term.read(frame[::step])),
            # Two predictors may have columns of one name that differ, so the table is in the key.
            groups=None
            if grouping is None
            else _Groups((id(frame), grouping.factor.expression, grouping.factor.levels), grouping.codes),
            transform=term.transform,
            part_sizes=tuple(part.size for part in term.parts),
            spatial=any(part.name == "spatial" for part in term.parts),
        )

    @property
    def size(self) -> int:
        """The number of its coefficients."""
        return self.basis.shape[1] if self.transform is None else self.transform.shape[1]

    def in_regions_values(self, field: Field) -> "_Piece":
        """Return a spatial piece with the values of its field's regions for its coefficients."""
        regions = len(field.order)
        groups = _Groups(key=None, codes=np.arange(regions))
        return _Piece(basis=self.basis[:, field.order], transform=None, part_sizes=(regions,), groups=groups)


def _pieces(
    terms: Sequence[tuple[Term, pd.DataFrame]], linearised: sparse.csr_array | None, step: int
) -> Iterator[_Piece]:
    """Evaluate the terms, and then the linearised columns, one at a time on every `step`th row."""
    for term, frame in terms:
        yield _Piece.of(term, frame, step)
    if linearised is not None:
        yield _Piece(basis=linearised[::step], transform=np.eye(linearised.shape[1]))


def _dense_pieces(samples: Sequence[_Piece]) -> set[int]:
    """Return the positions of the pieces that become dense columns."""
    full = {index for index, piece in enumerate(samples) if piece.basis.nnz > FULL * piece.size * piece.basis.shape[0]}
    slots = sum(slots_needed(samples[index].basis) for index in full)
    return full if slots >= MANY_SLOTS else set()


class _Banded(NamedTuple):
    """The positions of the banded part's pieces, and its field if it is one."""

    pieces: list[int]
    field: Field | None = None


def _banded_pieces(samples: Sequence[_Piece]) -> _Banded:
    """Choose the banded part: the largest set of coefficients with a banded precision.

    That is a large field, or else all the pieces by one factor that need no whitening, such as its random intercepts.
    """
    by_factor: dict[Hashable, list[int]] = {}
    for index, piece in enumerate(samples):
        if piece.groups is not None:
            by_factor.setdefault(piece.groups.key, []).append(index)
        elif piece.spatial and piece.size > LARGEST_COLLAPSED:
            by_factor[index] = [index]
    for pieces in sorted(by_factor.values(), key=lambda pieces: -sum(samples[index].size for index in pieces)):
        transform = samples[pieces[0]].transform
        if transform is None:
            return _Banded(pieces)
        if (field := banded_field(transform)) is not None:
            return _Banded(pieces, field)
    return _Banded([])


def _correlated_pairs(columns: Mapping[int, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return `Layout.correlated_pairs` and `Layout.pair_directions`, from each slope's column by its part.

    Each slope is paired with the one that it is most correlated with, if strongly. Any fixed choice would be valid.
    For standardised columns with the correlation ρ, the direction is (1, −sign ρ) / √(2(1 − |ρ|)).
    """
    parts = [part for part, column in columns.items() if column.std() > 0]
    directions = {}
    if len(parts) > 1:
        correlation = np.corrcoef([columns[part] for part in parts]) - np.eye(len(parts))
        for slope, partner in enumerate(np.abs(correlation).argmax(axis=1)):
            rho = correlation[slope, partner]
            if abs(rho) > STRONG_CORRELATION:
                first, second = sorted([parts[slope], parts[partner]])
                length = np.sqrt(2 * max(1 - abs(rho), LEAST_GAP))
                first_change = 1 / (length * columns[first].std())
                second_change = -np.sign(rho) / (length * columns[second].std())
                directions[first, second] = (first_change, second_change)
    pairs = np.array(list(directions), dtype=np.int64).reshape(-1, 2)
    return pairs, np.array(list(directions.values())).reshape(-1, 2)


class _Packer:
    """The arrays of a `Layout`, filled piece by piece. `dense_size` is the number of dense columns to come."""

    def __init__(self, rows: int, dense_size: int) -> None:
        self._slots = Slots(rows)
        self._dense = np.empty((rows, dense_size))
        self._dense_columns: list[int] = []
        self._places: list[TermPlace] = []
        self._maps: list[np.ndarray] = []
        self._parts: list[tuple[int, int, int]] = []
        self._slope_columns: dict[int, np.ndarray] = {}
        self._banded_codes: list[np.ndarray] = []
        self._size = 0
        self._raw_size = 0

    def note_slope(self, sample: _Piece) -> None:
        """If the piece to be added next begins with a part of one coefficient, keep a sample of that column."""
        if sample.part_sizes[:1] == (1,) and sample.transform is not None:
            self._slope_columns[len(self._parts)] = sample.basis @ sample.transform[:, 0]

    def add_sparse(self, piece: _Piece, *, banded: bool) -> None:
        """Add a piece with its raw basis in slots."""
        if banded and piece.groups is not None:
            self._banded_codes.append(piece.groups.codes)
        slots = self._slots.add(piece.basis, first_column=self._raw_size)
        diagonal = np.diff(piece.basis.indptr).max() <= 1
        self._place(
            piece,
            raw_size=piece.basis.shape[1],
            transform=piece.transform,
            slots=slots,
            diagonal=diagonal,
            banded=banded,
        )

    def add_dense(self, piece: _Piece) -> None:
        """Add a piece with its whitened columns as its raw basis."""
        dense_at = len(self._dense_columns)
        self._dense[:, dense_at : dense_at + piece.size] = piece.basis @ piece.transform
        self._dense_columns += range(self._raw_size, self._raw_size + piece.size)
        self._place(piece, raw_size=piece.size, transform=np.eye(piece.size), dense_at=dense_at)

    def _place(
        self,
        piece: _Piece,
        *,
        raw_size: int,
        transform: np.ndarray | None,
        slots: tuple[int, int] = (0, 0),
        diagonal: bool = False,
        dense_at: int = -1,
        banded: bool = False,
    ) -> None:
        """Record the piece's parts, its map and its place, after those of the pieces before it."""
        start = self._size
        for part_size in piece.part_sizes:
            self._parts.append((start, start + part_size, len(self._places)))
            start += part_size
        map_at = -1
        if transform is not None:
            map_at = sum(len(flat) for flat in self._maps)
            self._maps.append(transform.ravel())
        slot_lo, slot_hi = slots
        place = TermPlace(
            raw_lo=self._raw_size,
            raw_hi=self._raw_size + raw_size,
            lo=self._size,
            hi=self._size + piece.size,
            slot_lo=slot_lo,
            slot_hi=slot_hi,
            map_at=map_at,
            diagonal=int(diagonal),
            dense_at=dense_at,
            banded=int(banded),
        )
        self._places.append(place)
        self._raw_size = place.raw_hi
        self._size = place.hi

    def _banded(self) -> tuple[np.ndarray, np.ndarray, int]:
        """Return `Layout.banded`, `Layout.banded_raw` and `Layout.group_size`. Within a group, the columns increase."""
        places = [place for place in self._places if place.banded]
        if not places:
            return np.zeros(0, dtype=np.int64), np.zeros(0, dtype=np.int64), 1
        codes = np.concatenate(self._banded_codes)
        by_group = np.argsort(codes, kind="stable")
        whitened = np.concatenate([np.arange(place.lo, place.hi) for place in places])
        raw = np.concatenate([np.arange(place.raw_lo, place.raw_hi) for place in places])
        return whitened[by_group], raw[by_group], int(np.count_nonzero(codes == 0))

    def _coupled(self, banded: np.ndarray, drawn_end: int) -> np.ndarray:
        """Return `Layout.coupled`: the coefficients before `drawn_end` but the banded part's, with the slopes last."""
        drawn = np.setdiff1d(np.arange(drawn_end), banded)
        slopes = np.array([self._parts[part][0] for part in self._slope_columns], dtype=np.int64)
        return np.concatenate([np.setdiff1d(drawn, slopes), slopes]).astype(np.uint32)

    def layout(self, terms: int, field: Field | None) -> Layout:
        """Return the layout, once. The pieces after the first `terms` are linearised terms."""
        banded, banded_raw, group_size = self._banded()
        identity = np.tile(np.eye(1, group_size), (len(banded), 1))
        correlated_pairs, pair_directions = _correlated_pairs(self._slope_columns)
        starts, values = self._slots.stacked()
        return Layout(
            basis=Basis(starts=starts, values=values, dense=self._dense),
            dense_columns=np.array(self._dense_columns, dtype=np.uint32),
            order=np.zeros((0, 0), dtype=np.uint16),
            blocks=np.array(self._places, dtype=np.int64),
            maps=np.concatenate(self._maps),
            parts=np.array(self._parts, dtype=np.int64).reshape(-1, 3),
            coupled=self._coupled(banded, drawn_end=self._places[terms - 1].hi),
            slopes=np.array(list(self._slope_columns), dtype=np.int64),
            correlated_pairs=correlated_pairs,
            pair_directions=pair_directions,
            banded=banded,
            banded_raw=banded_raw,
            banded_start=int(banded[0]) if len(banded) else 0,
            group_size=group_size,
            penalty=identity if field is None else field.laplacian,
            constraint=np.zeros(0) if field is None else field.constraint,
            loadings=np.zeros((0, 0)),
            loaded_rows=np.zeros(0, dtype=np.uint32),
        )


def pack(terms: Iterable[tuple[Term, pd.DataFrame]], linearised: sparse.csr_array | None = None) -> Packed:
    """Lay out terms, each evaluated on its table.

    `linearised` are further columns whose coefficients stay at zero. Only the sandwich correction reaches the
    likelihood through them.
    """
    terms = list(terms)
    _, first_frame = terms[0]
    rows = len(first_frame)
    sample_step = rows // SAMPLE_ROWS + 1
    samples = list(_pieces(terms, linearised, sample_step))
    dense = _dense_pieces(samples)
    banded, field = _banded_pieces(samples)

    packer = _Packer(rows, dense_size=sum(samples[index].size for index in dense))
    pieces = samples if sample_step == 1 else _pieces(terms, linearised, step=1)
    for index, piece in enumerate(pieces):
        packer.note_slope(samples[index])
        if index in banded and field is not None:
            piece = piece.in_regions_values(field)
        if index in dense:
            packer.add_dense(piece)
        else:
            packer.add_sparse(piece, banded=index in banded)
    return Packed(packer.layout(len(terms), field), field)
