"""The posterior that a chain samples, and its draws, in the kernels' terms.

The kernels' coefficients differ from the model's β in three ways. The prior mean is subtracted, a banded field is held
as its regions' values (see `Packed`), and the coefficients z of the sandwich correction follow at the end.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pymc_staq.kernels.records import Layout, Likelihood, Priors, State
from pymc_staq.problem.packed import Packed
from pymc_staq.support import robust
from pymc_staq.support.loss import check_loss

VARIABLES_OF_A_PART = 4
"""ζ², γ, ψ² and ω."""
WILD_SHARE = 0.01
"""So many of the responses, at each end, are cut off for a least-squares start."""
START_RIDGE = 1e-3
"""That start's ridge, as a share of each column's sum of squares."""


class Draws(NamedTuple):
    """A chain's draws, with one row for each. `beta` has the kernels' coefficients, z included."""

    beta: np.ndarray
    delta2: np.ndarray
    zeta2: np.ndarray
    gamma: np.ndarray
    psi2: np.ndarray
    omega: np.ndarray

    @staticmethod
    def record_length(state: State) -> int:
        """How many numbers `record_draws` writes for each draw of such a state."""
        return len(state.beta) + 1 + VARIABLES_OF_A_PART * len(state.zeta2)

    @classmethod
    def of(cls, records: np.ndarray, parts: int) -> "Draws":
        """Split what `record_draws` wrote for a model with so many `parts`, without copying it."""
        zeta2_start = records.shape[-1] - VARIABLES_OF_A_PART * parts
        delta2_start = zeta2_start - 1
        hierarchy_starts = [zeta2_start + k * parts for k in range(VARIABLES_OF_A_PART)]
        return cls(*np.split(records, [delta2_start, *hierarchy_starts], axis=-1))

    def latest(self, count: int) -> "Draws":
        """The last `count` draws."""
        return Draws(*(values[-count:] for values in self))

    def state(self, index: int) -> State:
        """A copy of one draw, from which a chain can go on. It has no w."""
        return State(
            beta=self.beta[index].copy(),
            zeta2=self.zeta2[index].copy(),
            gamma=self.gamma[index].astype(np.int64),
            psi2=self.psi2[index].copy(),
            omega=self.omega[index].copy(),
            w=np.zeros(0),
            delta2=self.delta2[index].copy(),
        )


def _z_start(layout: Layout) -> int:
    """Where z starts among the kernels' coefficients, which is where the last term ends."""
    return int(layout.blocks[-1, 3])


def kernel_priors(packed: Packed, priors: Priors) -> Priors:
    """`priors` with a precision for each of the kernels' coefficients. z is standard normal."""
    layout = packed.layout
    precision = priors.precision
    if packed.field is not None:
        # A field has one more region than the model has coefficients for it.
        precision = np.insert(precision, layout.banded_start, 0.0)
    linearised_precision = np.zeros(_z_start(layout) - len(precision))
    z_precision = np.ones(layout.loadings.shape[1])
    return priors._replace(precision=np.concatenate([precision, linearised_precision, z_precision]))


def prior_mean_on_rows(packed: Packed, priors: Priors) -> np.ndarray:
    """X times β's prior mean, which is zero for any columns that `priors` does not cover."""
    padding = np.zeros(packed.size - len(priors.mean))
    return packed.times(np.concatenate([priors.mean, padding]))


@dataclass(frozen=True, eq=False)
class Target:
    """The posterior at one quantile level: its design, its priors and its likelihood."""

    packed: Packed
    priors: Priors
    rows: Likelihood

    @classmethod
    def of(
        cls,
        packed: Packed,
        priors: Priors,
        y: np.ndarray,
        power: np.ndarray,
        tau: float,
        gamma: tuple[float, float],
        scale: np.ndarray | None = None,
    ) -> "Target":
        """Put a model in the kernels' terms.

        Parameters
        ----------
        packed : Packed
        priors : Priors
            For the model's coefficients.
        y : ndarray
        power : ndarray
            Each row's κu.
        tau : float
        gamma : tuple of float
            The shape and rate of δ²'s gamma prior.
        scale : ndarray, optional
            Each row's noise scale, if it varies.
        """
        shape, rate = gamma
        centred = y - prior_mean_on_rows(packed, priors)
        priors = kernel_priors(packed, priors)
        no_linear_term = np.zeros(len(priors.precision))
        loss_weight = power if scale is None else power / scale
        rows = Likelihood(
            y=centred, power=power, loss_weight=loss_weight, tau=tau, shape=shape, rate=rate, linear_term=no_linear_term
        )
        return cls(packed, priors, rows)

    def subset(self, rows: np.ndarray) -> "Target":
        """The posterior given only the rows at these positions."""
        likelihood = self.rows._replace(
            y=self.rows.y[rows], power=self.rows.power[rows], loss_weight=self.rows.loss_weight[rows]
        )
        return replace(self, packed=self.packed.subset(rows), rows=likelihood)

    def beta(self, draws: Draws | State) -> np.ndarray:
        """The model's β."""
        return self.packed.outward(draws.beta)[..., : len(self.priors.mean)] + self.priors.mean

    def shadow(self, draws: Draws | State) -> np.ndarray:
        """The sandwich correction's z, which is the model's variable ``shadow``."""
        return draws.beta[..., _z_start(self.packed.layout) :]

    def start(self, rng: np.random.Generator, *, in_slab: bool) -> State:
        """A dispersed start, with every part in the slab or every selected part in the spike.

        ζ² is within a factor e of r(γ)ψ², and the intercept is near the response's τ-quantile. w and δ² have the size
        that residuals around that intercept would give them.
        """
        priors = self.priors
        y = self.rows.y
        tau = self.rows.tau

        gamma = (in_slab | ~priors.selected).astype(np.int64)
        psi2 = priors.b / priors.a
        zeta2 = np.where(gamma, 1.0, priors.r) * psi2 * np.exp(rng.uniform(-1, 1, len(gamma)))

        spread = robust.spread(y, self.rows.power) or 1.0
        beta = self.packed.inward(rng.normal(0.0, self._start_sd(zeta2, spread)))
        beta[0] += robust.quantile(y, tau, self.rows.power)

        w = tau * (1 - tau) * (np.abs(y - beta[0]) + spread)
        omega = np.full(len(gamma), 0.5)
        return State(beta=beta, zeta2=zeta2, gamma=gamma, psi2=psi2, omega=omega, w=w, delta2=np.array([1 / w.mean()]))

    def fitted_start(self, rng: np.random.Generator) -> State:
        """A start at the least-squares fit, with each ζ² at least the size of its coefficients.

        A chain from a flat curve may take a high peak for outliers, and stay there. This one starts on the peak. The
        wildest responses are cut off first, so that it does not start on those.
        """
        packed = self.packed
        rows = self.rows
        y = np.clip(rows.y, *robust.quantile(rows.y, [WILD_SHARE, 1 - WILD_SHARE], rows.power))
        columns = np.delete(np.arange(len(self.priors.mean)), packed.banded_columns)
        beta = packed.least_squares(y, rows.loss_weight, columns, ridge=START_RIDGE)
        residual = rows.y - packed.times(beta)
        shift = robust.quantile(residual, rows.tau, rows.power)
        beta[0] += shift

        state = self.start(rng, in_slab=True)
        state.beta[: _z_start(packed.layout)] = packed.inward(beta)
        sizes = [np.mean(state.beta[first:end] ** 2) for first, end, _ in packed.layout.parts]
        w = rows.tau * (1 - rows.tau) * (np.abs(residual - shift) + (robust.spread(residual, rows.power) or 1.0))
        return state._replace(zeta2=np.maximum(state.zeta2, sizes), w=w, delta2=np.array([1 / w.mean()]))

    def start_of_chain(self, chain: int, rng: np.random.Generator) -> State:
        """Odd chains start from the least-squares fit, and even ones from a flat curve, in the slab or the spike."""
        if chain % 2:
            return self.fitted_start(rng)
        return self.start(rng, in_slab=chain % 4 == 0)

    def losses(self, draws: Draws) -> np.ndarray:
        """Each draw's check loss, summed over the rows with their loss weights."""
        raw = self.packed.raw(self.packed.seen(draws.beta))
        rows = self.rows
        return np.array([rows.loss_weight @ check_loss(rows.y - self.packed.raw_times(each), rows.tau) for each in raw])

    def _start_sd(self, zeta2: np.ndarray, spread: float) -> np.ndarray:
        """The standard deviations of the start's β and z.

        They are the prior's, except that always-in coefficients, whose prior is vague, get half the response's spread.
        """
        layout = self.packed.layout
        sd = np.where(self.priors.precision > 0, 0.5 * spread, 0.0)
        sd[_z_start(layout) :] = 1.0
        for (first, end, _), variance in zip(layout.parts, zeta2, strict=True):
            sd[first:end] = np.sqrt(variance)
        if self.packed.field is not None:
            sd = np.delete(sd, layout.banded_start)
        return sd
