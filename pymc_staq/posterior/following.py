"""Following a user's changes to a fit's ArviZ objects, such as thinning them, or dropping a chain."""

import zlib
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_staq.internals import of_arviz
from pymc_staq.posterior.convergence import stacked
from pymc_staq.posterior.state import Posterior
from pymc_staq.support.messages import listed

OwnTerms = Callable[[float, pd.DataFrame], np.ndarray]


def _require_draws(tau: float, idata: Any, variables: list[str]) -> Any:
    """Return a level's group ``posterior``, unless it lacks something that the answers read."""
    is_arviz = hasattr(idata, "groups")
    group = of_arviz.groups(idata).get("posterior") if is_arviz else None
    if group is None:
        raise ValueError(f"idata[{tau}] must be an ArviZ object with the group 'posterior', as it was")
    if lacking := [name for name in variables if name not in group]:
        raise ValueError(f"idata[{tau}] has lost {listed(lacking)}, which the fit's answers are computed from")
    if not (group.sizes.get("chain") and group.sizes.get("draw")):
        raise ValueError(f"idata[{tau}] must keep some chains and some draws; select with a list, as in chain=[0]")
    return group


def _fingerprint(idata: Mapping[float, Any], names: Mapping[str, list[str]]) -> Hashable:
    """What tells these objects and their draws from others."""
    variables = [name for of_symbol in names.values() for name in of_symbol]
    marks: list[Hashable] = []
    for tau, of_level in idata.items():
        group = _require_draws(tau, of_level, variables)
        arrays = [np.ascontiguousarray(group.variables[name].values) for name in variables]
        marks += [tau, id(of_level), *((array.shape, zlib.crc32(array.data)) for array in arrays)]
    return tuple(marks)


def _draw_keys(posterior: Posterior, tau: float) -> np.ndarray:
    """A number for each chain and draw, by which it is known under any labels. No two continuous draws are equal."""
    names = [*posterior.names["beta"], *posterior.names.get("delta2", [])]
    values = stacked(posterior.idata[tau]["posterior"], names)
    return values[..., 0] + 1j * values[..., -1]


def _at(positions: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """Take chain × draw × row at `positions` among the pooled draws, which are chain × draw."""
    return draws.reshape(-1, draws.shape[-1])[positions]


@dataclass(frozen=True)
class _KeptOwnTerms:
    """The user's own terms on other rows, at the draws that are left."""

    evaluate: OwnTerms
    positions: dict[float, np.ndarray]

    def __call__(self, tau: float, rows: pd.DataFrame) -> np.ndarray:
        return _at(self.positions[tau], self.evaluate(tau, rows))


class Following:
    """A fit as it was made, and the ArviZ objects that its user may change or replace."""

    def __init__(self, posterior: Posterior) -> None:
        self.idata = dict(posterior.idata)
        self._latest = posterior
        self._fingerprint = _fingerprint(self.idata, posterior.names)
        # Draws that the user has dropped must not be kept alive.
        self._as_made = replace(posterior, idata={})
        self._keys = {tau: _draw_keys(posterior, tau).ravel() for tau in posterior.own_terms}

    def posterior(self) -> Posterior:
        """The fit with the draws that are there now."""
        fitted = self._as_made.learning_rate
        if not self.idata or not set(self.idata) <= set(fitted):
            raise ValueError(f"idata must hold some of the fitted levels, and no others: {listed(fitted, most=20)}")
        fingerprint = _fingerprint(self.idata, self._as_made.names)
        if fingerprint != self._fingerprint:
            self._latest = self._with_present_draws()
            self._fingerprint = fingerprint
        return self._latest

    def _positions(self, posterior: Posterior, tau: float) -> np.ndarray:
        """Where each present draw was among the pooled draws of the fit as it was made."""
        keys = _draw_keys(posterior, tau)
        order = np.argsort(self._keys[tau])
        positions = order[np.searchsorted(self._keys[tau][order], keys).clip(max=len(order) - 1)]
        if (self._keys[tau][positions] != keys).any():
            raise ValueError(
                f"idata[{tau}] has new draws, at which your own terms are not known; pass it to Fit.from_model"
            )
        return positions

    def _with_present_draws(self) -> Posterior:
        made = self._as_made
        levels = sorted(self.idata)
        posterior = replace(
            made,
            idata={tau: self.idata[tau] for tau in levels},
            learning_rate={tau: made.learning_rate[tau] for tau in levels},
            pilots={tau: made.pilots[tau] for tau in levels if tau in made.pilots},
        )
        if not made.own_terms:
            return posterior
        positions = {tau: self._positions(posterior, tau) for tau in levels}
        return replace(
            posterior,
            own_terms={tau: _at(positions[tau], made.own_terms[tau]) for tau in levels},
            own_terms_on=None if made.own_terms_on is None else _KeptOwnTerms(made.own_terms_on, positions),
        )
