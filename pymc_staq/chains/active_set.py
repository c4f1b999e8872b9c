"""The active set: the rows near the quantile, which alone are swept.

A row's check loss is linear in β until its residual changes sign, and in a large table few residuals ever do. So the
inactive rows, those far from the quantile, enter the sweep as a single linear term. Portnoy and Koenker (1997) use the
same idea for linear programs. The rejection step (`kernels/rejection.py`) keeps the draws exact whatever is chosen
here, so the choice decides only the speed.

References
----------
Portnoy, S. and Koenker, R. (1997). The Gaussian hare and the Laplacian tortoise: computability of squared-error versus
absolute-error estimators. Statistical Science 12, 279-300.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from pymc_staq.chains.target import Target
from pymc_staq.kernels.records import Basis, InactiveRows, Layout, Likelihood, SignedRows
from pymc_staq.problem.packed import Packed, take

WIDTH = 3.0
"""A row is active if its residual is within this many posterior standard deviations of zero."""
SPREAD_DRAWS = 48
"""How many draws those standard deviations come from."""
LEAST_ON_EACH_SIDE = 4
"""Each level of a factor, and each interval of a spline, keeps so many active rows above and below the quantile."""
LARGEST_SHARE = 0.7
"""If more than this share of the rows would be active, too little is saved, and all rows are swept."""

MOST_DROPPED = 0.15
"""Dropping more than this for each draw kept costs more than a wider active set would."""
DROPPED_BY_CHANCE = 3
"""So many further draws may be dropped, lest chance alone widen the active set of a short run."""
WIDENING = 1.3
"""The factor by which tuning raises the width when too many draws were dropped."""

FARTHEST_SORTED = 6.0
"""Rows whose signs could flip within this distance get a sorted copy, so that most checks stop early.

`InactiveRows` defines a draw's distance and a row's flip distance.
"""
ROUNDING_MARGIN = 1 + 1e-9
"""Each flip distance is understated by this factor, so that rounding cannot hide a flipped sign."""
ROWS_AT_ONCE = 8192
"""So many rows stay in the processor's cache while all the draws pass over them."""


def choose_sides(basis: Basis, residual: np.ndarray, sd: np.ndarray, width: float) -> np.ndarray | None:
    """Choose the active set: the rows with |residual| < width · sd, and enough others to hold each coefficient.

    Parameters
    ----------
    basis : Basis
        The raw basis on all rows.
    residual, sd : ndarray
        The posterior mean and standard deviation of each row's residual.
    width : float

    Returns
    -------
    ndarray or None
        0 for an active row, and the residual's sign for an inactive one. None means that all rows should be swept.
    """
    distance = _in_units_of(sd, residual)
    active = distance < width
    if active.mean() > LARGEST_SHARE:
        return None
    _activate_both_sides(basis, active, above=residual > 0, distance=distance)
    if active.mean() > LARGEST_SHARE or not active.any():
        return None
    return np.where(active, 0.0, np.sign(residual))


def needs_widening(dropped: int, kept: int) -> bool:
    """Whether the rejection step dropped so many draws that tuning should multiply the width by `WIDENING`."""
    return dropped > MOST_DROPPED * kept + DROPPED_BY_CHANCE


def _in_units_of(unit: np.ndarray, residual: np.ndarray) -> np.ndarray:
    """|residual| / unit, which is finite even for a row whose fitted value cannot move."""
    with np.errstate(all="ignore"):
        return np.nan_to_num(np.abs(residual) / unit)


def _activate_both_sides(basis: Basis, active: np.ndarray, above: np.ndarray, distance: np.ndarray) -> None:
    """In each cell that has too few active rows, mark the nearest `LEAST_ON_EACH_SIDE` as `active`.

    A cell holds the rows that use the same basis functions of a term and lie on the same side of the quantile. Without
    active rows on both sides, a coefficient could follow the inactive rows' linear loss for ever.
    """
    bits = np.array([1, 2, 4, 8], dtype=np.uint8)
    patterns = 2 ** len(bits)
    for starts, values in zip(basis.starts, basis.values, strict=True):
        nonzero_pattern = (values != 0) @ bits
        functions_used = starts.astype(np.int64) * patterns + nonzero_pattern
        cell = functions_used * 2 + above

        is_short = np.bincount(cell, weights=active) < LEAST_ON_EACH_SIDE
        candidates = np.flatnonzero(is_short[cell])
        candidates = candidates[np.lexsort([distance[candidates], cell[candidates]])]
        sorted_cells = cell[candidates]
        rank_in_cell = np.arange(len(candidates)) - np.searchsorted(sorted_cells, sorted_cells)
        active[candidates[rank_in_cell < LEAST_ON_EACH_SIDE]] = True


def _fitted_values(
    packed: Packed, centre: np.ndarray, deviations: np.ndarray, scale: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's fitted value, that value's standard deviation, and its largest change at a distance of 1.

    Parameters
    ----------
    packed : Packed
    centre, scale : ndarray
        The mean and standard deviation of each raw coefficient.
    deviations : ndarray
        Some draws of the raw coefficients less `centre`, one in each row.
    """
    basis = packed.layout.basis
    fitted, sd, largest_change = np.zeros((3, len(basis.dense)))
    for first in range(0, len(fitted), ROWS_AT_ONCE):
        rows = slice(first, first + ROWS_AT_ONCE)
        chunk = Basis(basis.starts[:, rows].copy(), basis.values[:, rows].copy(), basis.dense[rows])
        fitted[rows] = packed.raw_times(centre, chunk)

        squares = sum(packed.raw_times(deviation, chunk) ** 2 for deviation in deviations)
        sd[rows] = np.sqrt(squares / len(deviations))

        absolute_chunk = Basis(chunk.starts, np.abs(chunk.values), np.abs(chunk.dense))
        largest_change[rows] = packed.raw_times(scale, absolute_chunk)
    return fitted, sd, largest_change


@dataclass(frozen=True, eq=False)
class ActiveSet:
    """What a sweep reads in place of all of `target`'s rows."""

    target: Target
    layout: Layout
    """The design on the active rows."""
    rows: Likelihood
    """The active rows' likelihood, with the inactive rows' linear loss folded in."""
    inactive: InactiveRows
    """What the rejection step checks."""
    active: np.ndarray | None = None
    """The positions of the rows that are swept; None for all."""
    raw_draws: np.ndarray | None = None
    """The draws that the set was chosen from, which `widened` needs again."""
    width: float = np.inf

    @classmethod
    def whole(cls, target: Target) -> "ActiveSet":
        """Sweep every row, so that no draw is dropped."""
        empty = np.zeros(0)
        no_rows = SignedRows(basis=take(target.packed.layout.basis, np.arange(0)), y=empty, signed_weight=empty)
        inactive = InactiveRows(centre=empty, scale=empty, flip_distance=empty, closest=no_rows, all_rows=no_rows)
        return cls(target=target, layout=target.packed.for_sweeps(), rows=target.rows, inactive=inactive)

    @classmethod
    def around(cls, target: Target, raw_draws: np.ndarray, width: float = WIDTH) -> "ActiveSet":
        """The active set for a posterior like these draws of the raw coefficients, one draw in each row."""
        centre = raw_draws.mean(axis=0)
        scale = np.maximum(raw_draws.std(axis=0), 1e-300)  # The rejection step divides by it.
        stride = math.ceil(len(raw_draws) / SPREAD_DRAWS)
        fitted, sd, largest_change = _fitted_values(target.packed, centre, raw_draws[::stride] - centre, scale)
        residual = target.rows.y - fitted

        side = choose_sides(target.packed.layout.basis, residual, sd, width)
        if side is None:
            return cls.whole(target)
        active_set = cls.of_sides(target, side)

        flip_distance = _in_units_of(largest_change * ROUNDING_MARGIN, residual)
        closest = np.flatnonzero((side != 0) & (flip_distance < FARTHEST_SORTED))
        closest = closest[np.argsort(flip_distance[closest], kind="stable")]
        all_rows = active_set.inactive.all_rows
        inactive = InactiveRows(
            centre=centre,
            scale=scale,
            flip_distance=np.append(flip_distance[closest], FARTHEST_SORTED),
            closest=SignedRows(
                basis=take(all_rows.basis, closest),
                y=all_rows.y[closest],
                signed_weight=all_rows.signed_weight[closest],
            ),
            all_rows=all_rows,
        )
        return replace(active_set, inactive=inactive, raw_draws=raw_draws, width=width)

    @classmethod
    def of_sides(cls, target: Target, side: np.ndarray) -> "ActiveSet":
        """Sweep the rows whose `side` is 0, and take the others' residuals to have that sign.

        No row's flip distance is known, so the rejection step checks them all.
        """
        active = np.flatnonzero(side == 0)
        all_rows = SignedRows(
            basis=target.packed.layout.basis, y=target.rows.y, signed_weight=side * target.rows.loss_weight
        )
        empty = np.zeros(0)
        without_linear_loss = cls(
            target=target,
            layout=target.packed.for_sweeps(active),
            rows=target.rows,
            inactive=InactiveRows(
                centre=empty, scale=empty, flip_distance=np.zeros(1), closest=all_rows, all_rows=all_rows
            ),
            active=active,
        )
        return without_linear_loss.following(target)

    def sides(self) -> np.ndarray:
        """0 for each active row, and the sign that is assumed for each inactive row's residual."""
        if self.active is None:
            return np.zeros(len(self.target.rows.y))
        return np.sign(self.inactive.all_rows.signed_weight)

    def following(self, target: Target) -> "ActiveSet":
        """The same active rows, for a target that differs in its responses alone.

        An inactive row with the loss weight c has the loss g (y − η), with the slope g = cτ above the quantile and
        g = −c(1 − τ) below it. So Σ g y joins the rate of δ²'s prior, Σ κu joins its shape, and Xᵀg is the linear term.
        """
        if self.active is None:
            return replace(self, target=target, rows=target.rows)
        all_rows = target.rows
        signed = self.inactive.all_rows._replace(y=all_rows.y)
        slope = signed.signed_weight * np.where(signed.signed_weight > 0, all_rows.tau, 1 - all_rows.tau)
        active_rows = Likelihood(
            y=all_rows.y[self.active],
            power=all_rows.power[self.active],
            loss_weight=all_rows.loss_weight[self.active],
            tau=all_rows.tau,
            shape=all_rows.shape + (all_rows.power * (signed.signed_weight != 0)).sum(),
            rate=all_rows.rate + slope @ all_rows.y,
            linear_term=target.packed.kernel_scores(slope),
        )
        # The flip distances were those of the earlier responses. One of zero has every row checked.
        inactive = self.inactive._replace(flip_distance=np.zeros(1), all_rows=signed)
        return replace(self, target=target, rows=active_rows, inactive=inactive)

    def widened(self, factor: float) -> "ActiveSet":
        """The active set for `factor` times the width, or all rows if there are no draws to choose it from."""
        if self.raw_draws is None:
            return ActiveSet.whole(self.target)
        return ActiveSet.around(self.target, self.raw_draws, self.width * factor)
