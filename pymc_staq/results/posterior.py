"""The state of a fit, which every result is computed from."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from pymc_staq.problem.preparation import Problem
from pymc_staq.problem.prior import slab_probability
from pymc_staq.results import arviz_versions
from pymc_staq.results.convergence import Convergence, diagnose, judge
from pymc_staq.support import checks
from pymc_staq.support.messages import listed


@dataclass(frozen=True, eq=False)
class Posterior:
    problem: Problem
    idata: dict[float, Any]
    learning_rate: dict[float, float]
    sampler: str
    """One of `fit`'s samplers, or "custom" for a user's own model."""
    precision_prior: tuple[float, float]
    names: dict[str, list[str]]
    """For each symbol, the variables that hold it: one for each predictor. "gamma" is here only if inclusion
    cannot be computed from ζ², and "own" lists the user's variables that enter η."""
    observed: str
    own_terms: dict[float, np.ndarray] = field(default_factory=dict)
    """Draws of η − Xβ on the fitted rows, if the user's model made that non-zero."""
    relative_to: float | None = None
    """If set, the other levels' parts are departures from this level's fit."""

    @property
    def notes(self) -> list[str]:
        """Sentences for the report on how the rows were treated."""
        return []

    @property
    def quantiles(self) -> tuple[float, ...]:
        return tuple(self.idata)

    def level(self, tau: Any) -> float:
        tau = checks.level(tau)
        if tau not in self.idata:
            raise ValueError(f"the level {tau} was not fitted; this fit has {listed(self.quantiles, 20)}")
        return tau

    def draws(self, tau: float, symbol: str) -> np.ndarray:
        """An array of chain × draw × entry."""
        posterior = self.idata[tau]["posterior"]
        arrays = [posterior[name].transpose("chain", "draw", ...).to_numpy() for name in self.names.get(symbol, [])]
        empty = np.empty((posterior.sizes["chain"], posterior.sizes["draw"], 0))
        return np.concatenate([empty, *(array.reshape(*empty.shape[:2], -1) for array in arrays)], axis=-1)

    def pooled(self, tau: float, symbol: str) -> np.ndarray:
        """An array of all chains' draws × entry."""
        return np.concatenate(list(self.draws(tau, symbol)))

    def slab_chances(self, tau: float) -> np.ndarray:
        """P(γ = 1) given each draw, as pooled draw × part."""
        if "gamma" in self.names:
            return self.pooled(tau, "gamma")
        priors = self.problem.priors
        return slab_probability(self.pooled(tau, "zeta2"), priors.a, priors.b, priors.r, priors.a0 / priors.b0)

    @cached_property
    def convergence(self) -> Convergence:
        design, tables, divergences = self.problem.design, {}, 0
        labels = [f"beta[{label}]" for label in design.coefficient_labels]
        labels += [f"log zeta2[{label}]" for label in design.part_labels] + ["delta2"]
        for tau, idata in self.idata.items():
            arrays = [self.draws(tau, "beta"), np.log(self.draws(tau, "zeta2")), self.draws(tau, "delta2")]
            own = [name for name in self.names.get("own", []) for _ in range(idata["posterior"][name][0, 0].size)]
            tables[tau] = diagnose(np.concatenate([*arrays, self.draws(tau, "own")], axis=-1), labels + own)
            statistics = arviz_versions.groups(idata).get("sample_stats")
            if statistics is not None and "diverging" in statistics:
                divergences += int(statistics["diverging"].sum())
        return judge(tables, divergences, self.sampler)
