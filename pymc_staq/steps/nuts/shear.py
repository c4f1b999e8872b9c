"""The likelihood of a user's own variables θ, with w integrated out and β carried along.

A shear is a change of variables that shifts some coordinates by a function of the others, and so preserves volume.
Here β is shifted by a function of θ. Below, β includes the sandwich correction's z.

Let g(θ) be what θ adds to η, and Z the columns of β. While θ moves, β + M ZᵀC g(θ) stands still in place of β. C is
the rows' expected curvature (κδ²)² τ(1−τ) u, and M = (ZᵀCZ + β's prior precision)⁻¹. So β takes over whatever part of
a change in g it would take over in the posterior, the intercept's part above all. The Jacobian is 1 for any M and C
that stand still meanwhile, so they decide only how well θ mixes.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.linalg import lapack

from pymc_staq.steps.system import Point, System
from pymc_staq.support.loss import check_slope

MOST_COLUMNS = 400
"""M is inverted for each draw, so the largest parts are left out of it until it is no larger than this."""
DENSE_CELLS = 300_000
"""Up to this many entries, Z is multiplied faster as a dense matrix than by the kernels."""
DIAGONAL_INFLATION = 1 + 1e-9
"""Two predictors have two intercepts, which would leave M's inverse all but singular."""
NO_PART = -1
"""In place of a part's index, for a coefficient whose prior precision is fixed."""


class InputNames(NamedTuple):
    """The names under which the compiled density takes what a `Shear` computes for one response."""

    power: str
    """Σ κu."""
    loss: str
    """Σ κu ρτ(y − η)."""
    slope: str
    """The log-density's derivative in each row's g, with β following."""


class Shear:
    """One system's share of θ's density. For each draw, call `begin`, then `evaluate` at will, and then `end`.

    Parameters
    ----------
    system : System
        Its coefficients are those that may follow θ.
    moving : sequence of str
        The names of θ's entries in a point.
    label : str
        Sets this shear's `inputs` apart from those of the density's other shears.

    Attributes
    ----------
    curvature : ndarray
        Each response's C / (κu), which is κ (δ²)² τ(1−τ). It is empty before the first draw.
    """

    def __init__(self, system: System, moving: Sequence[str], label: str) -> None:
        self.system = system
        self.curvature = np.zeros(0)
        self.inputs = [
            InputNames(power=f"{label} power {k}", loss=f"{label} loss {k}", slope=f"{label} slope {k}")
            for k in range(len(system.responses))
        ]
        self._delta2_bindings = [binding for binding in system.bindings if binding.role == "delta2"]
        self._moves_delta2 = any(binding.name in moving for binding in self._delta2_bindings)
        self._written = {binding.variable for binding in system.bindings if binding.role in ("beta", "shadow", "w")}

        part, fixed_precision, follows = _describe_coefficients(system)
        _leave_out_largest_parts(follows, part)
        self._size = len(follows)
        self._followers = np.flatnonzero(follows)
        self._part = part[follows]
        self._fixed_precision = fixed_precision[follows]

        self._dense_columns: np.ndarray | None = None
        count = len(self._followers)
        if count * len(system.y) <= DENSE_CELLS:
            self._dense_columns = np.reshape([self._times(unit) for unit in np.eye(count)], (count, len(system.y)))
        self._grams = self._gram_matrices()

    def begin(self, point: Point, tuning: bool) -> None:
        """Fix C and M, and the β and residuals from which the move starts."""
        system = self.system
        system.read(point)
        # M may not depend on a δ² that moves with θ, so then it keeps the value that tuning left.
        if tuning or not self._moves_delta2 or not len(self.curvature):
            factors = [
                response.block.pilot.learning_rate * response.tau * (1 - response.tau) for response in system.responses
            ]
            self.curvature = np.array(factors) * system.state.delta2**2
        self._row_curvature = system.loss_weight / system.scale * np.repeat(self.curvature, system.row_counts)

        in_part = self._part != NO_PART
        self._prior_precision = self._fixed_precision.copy()
        self._prior_precision[in_part] = 1 / system.state.zeta2[self._part[in_part]]

        precision = np.tensordot(self.curvature, self._grams, 1) + np.diag(self._prior_precision)
        precision[np.diag_indices_from(precision)] *= DIAGONAL_INFLATION
        self._covariance = _inverse_or_zero(precision)
        self._start_beta = system.coefficients()[self._followers]
        self._start_residual = system.residual()

    def total_powers(self) -> dict[str, Any]:
        """Each response's Σ κu, under its input's name."""
        return {inputs.power: rows.power.sum() for inputs, rows in zip(self.inputs, self.system.rows, strict=True)}

    def evaluate(self, point: Point) -> float:
        """Return β's log prior for the θ in `point`, and put each response's loss and slope in `point`.

        With β held still, the slope in g is s = κuδ² (τ − 1[y < η]) / scale. Since β changes by −M ZᵀC times the
        change in g, the whole slope is s − C Z M (Zᵀs − Dβ), where D is β's prior precision.
        """
        system = self.system
        beta_change, residual = self._follow(point)
        beta = self._start_beta + beta_change

        slope = system.loss_weight * check_slope(residual, system.tau)
        for inputs, place, delta2 in zip(self.inputs, system.places, self._delta2_bindings, strict=True):
            point[inputs.loss] = slope[place] @ residual[place]
            slope[place] *= delta2.from_point(point[delta2.name])

        precision_times_beta = self._prior_precision * beta
        gradient_in_beta = self._scores(slope) - precision_times_beta
        slope -= self._row_curvature * self._times(self._covariance @ gradient_in_beta)
        for inputs, place in zip(self.inputs, system.places, strict=True):
            point[inputs.slope] = slope[place]
        return -0.5 * (precision_times_beta @ beta)

    def end(self, rng: Generator, point: Point) -> None:
        """Move β with the new θ in `point`, and draw w again, so that any step may follow."""
        system = self.system
        beta_change, residual = self._follow(point)
        system.state.beta[:] += system.packed.inward(self._padded(beta_change))
        system.state.delta2[:] = [delta2.from_point(point[delta2.name]) for delta2 in self._delta2_bindings]
        system.draw_w(rng, residual)
        system.write(point, self._written)

    def _follow(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        """The change −M ZᵀC Δg in β that goes with θ at `point`, and the residuals there."""
        g_change = self.system.own_terms_at(point) - self.system.offsets
        beta_change = -(self._covariance @ self._scores(self._row_curvature * g_change))
        return beta_change, self._start_residual - g_change - self._times(beta_change)

    def _gram_matrices(self) -> np.ndarray:
        """Zᵀ diag(κu / scale²) Z on each response's rows. ZᵀCZ is their sum, weighted by `curvature`."""
        system = self.system
        units = np.eye(len(self._followers))
        grams = np.zeros((len(system.places), *units.shape))
        for gram, place in zip(grams, system.places, strict=True):
            weights = np.zeros(len(system.y))
            weights[place] = system.loss_weight[place] / system.scale[place]
            for row, unit in zip(gram, units, strict=True):
                row[:] = self._scores(weights * self._times(unit))
        return grams

    def _padded(self, beta: np.ndarray) -> np.ndarray:
        """From the coefficients that follow θ to all the system's, with zeros for the others."""
        padded = np.zeros(self._size)
        padded[self._followers] = beta
        return padded

    def _times(self, beta: np.ndarray) -> np.ndarray:
        """Zβ."""
        if self._dense_columns is None:
            return self.system.columns.times(self._padded(beta))
        return beta @ self._dense_columns

    def _scores(self, by_row: np.ndarray) -> np.ndarray:
        """Zᵀ times a vector with an entry for each row."""
        if self._dense_columns is None:
            return self.system.columns.scores(by_row)[self._followers]
        return self._dense_columns @ by_row


def _describe_coefficients(system: System) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each coefficient: its part or `NO_PART`, its prior precision in the latter case, and whether it can move.

    Those of linearised columns cannot.
    """
    size = len(system.coefficients())
    part = np.full(size, NO_PART)
    fixed_precision = np.ones(size)
    can_move = np.zeros(size, dtype=bool)
    can_move[system.packed.size :] = True

    start = 0
    part_index = 0
    for predictor in system.predictors:
        design = predictor.problem.design
        place = slice(start, start + design.size)
        fixed_precision[place] = predictor.problem.priors.precision
        can_move[place] = True
        for placed in design.parts:
            part[place][placed.columns] = part_index
            part_index += 1
        start = place.stop
    return part, fixed_precision, can_move


def _leave_out_largest_parts(follows: np.ndarray, part: np.ndarray) -> None:
    """Clear whole parts in `follows`, the largest first, until at most `MOST_COLUMNS` coefficients are left."""
    part_sizes = np.bincount(part[part != NO_PART])
    for index in np.argsort(-part_sizes, kind="stable"):
        if follows.sum() > MOST_COLUMNS:
            follows[part == index] = False


def _inverse_or_zero(matrix: np.ndarray) -> np.ndarray:
    """The inverse of a positive-definite matrix. If rounding has spoilt that, zero, which leaves β where it is."""
    if matrix.size:
        factor, failed = lapack.dpotrf(matrix)
        if not failed:
            upper_triangle, _ = lapack.dpotri(factor)
            if np.isfinite(upper_triangle).all():
                return upper_triangle + np.triu(upper_triangle, 1).T
    return np.zeros_like(matrix)
