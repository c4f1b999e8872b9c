"""The state of a fit, which every result is computed from."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from pymc_staq.internals import of_arviz
from pymc_staq.noise.scale import NoiseScale
from pymc_staq.pilot.result import PilotResult
from pymc_staq.posterior.convergence import NOT_MCMC, Convergence, are_chains, judge, of_draws, stacked
from pymc_staq.problem.prior import slab_probability
from pymc_staq.problem.problem import Problem
from pymc_staq.support import checks
from pymc_staq.support.messages import listed

Result = TypeVar("Result")


@dataclass(frozen=True, eq=False)
class Posterior:
    """Each level's draws, and all that is needed to read them. `Fit` wraps one, and a saved fit stores one.

    Draws are asked for by the model's symbol, such as "beta" or "zeta2", whatever the PyMC variables are called.
    "Pooled" draws are those of all chains, one chain after another.
    """

    problem: Problem
    idata: dict[float, Any]
    """Each level's ArviZ object, in increasing order of the levels."""
    learning_rate: dict[float, float]
    """Each level's κ."""
    sampler: str
    """One of `fit`'s samplers, or "custom" for a user's own model."""
    precision_prior: tuple[float, float]
    """The shape and rate of δ²'s gamma prior."""
    names: dict[str, list[str]]
    """For each symbol, the variables that hold it: one for each predictor. "gamma" is here only if inclusion
    cannot be computed from ζ², and "own" lists the user's variables that enter η."""
    observed: str
    """The name of the observed variable."""
    own_terms: dict[float, np.ndarray] = field(default_factory=dict)
    """Draws of η − Xβ on the fitted rows, as chain × draw × row, if the user's model made that non-zero."""
    relative_to: float | None = None
    """If set, the other levels' parts are departures from this level's fit."""
    pilots: dict[float, PilotResult] = field(default_factory=dict)
    """The pilot's result for each level, if there was more to it than κ."""
    with_sandwich: bool = False
    """Whether `draws` gives the coefficients that the likelihood uses: with the sandwich correction, and without a
    reference level's uncertainty."""
    own_terms_on: Callable[[float, pd.DataFrame], np.ndarray] | None = None
    """From a level and other rows to the draws of the user's terms there. This is code, and is not saved."""
    warnings: Sequence[str] | None = None
    """What `fit` warned of, for the report. None if that is not known: for a user's own model, or from an old file."""
    cores: int | None = None
    """The `cores` that `fit` was given, which its predictions keep to. This is not saved."""
    cache: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)
    """What has been computed from the draws. Other draws make another `Posterior`: see `following.py`."""

    @property
    def quantiles(self) -> tuple[float, ...]:
        """The fitted levels, in increasing order."""
        return tuple(self.idata)

    @property
    def row_count(self) -> int:
        """How many of the user's rows were fitted. Any further rows of the problem are pieces of weighted ties."""
        ties = self.problem.ties
        return len(self.problem.y) if ties is None else ties.rows

    def with_warnings(self, said: Sequence[Warning]) -> "Posterior":
        """The same fit, which records these warnings."""
        result = replace(self, warnings=tuple(dict.fromkeys(map(str, said))))
        result.cache.update(self.cache)
        return result

    def remembered(self, key: Hashable, compute: Callable[[], Result]) -> Result:
        """The result of `compute`, which is kept. The caller must not change it."""
        if key not in self.cache:
            self.cache[key] = compute()
        return self.cache[key]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"cache": {}}

    def level(self, tau: Any) -> float:
        """Check that a user's `tau` is a fitted level, and return it as the key that finds that level."""
        tau = checks.level(tau)
        if tau not in self.idata:
            raise ValueError(f"the level {tau} was not fitted; this fit has {listed(self.quantiles, most=20)}")
        return tau

    def pilot_at(self, tau: float) -> PilotResult:
        """The pilot's result for a level. If none was kept, it holds κ alone."""
        return self.pilots.get(tau) or PilotResult(self.learning_rate[tau])

    @property
    def noise_scale(self) -> NoiseScale | None:
        """The noise scale, which all levels share. None if it is constant."""
        return self.pilot_at(self.quantiles[0]).scale

    def chains_and_draws(self, tau: float) -> tuple[int, int]:
        """A level's number of chains, and of draws in each. After an interrupt they may differ between levels."""
        sizes = self.idata[tau]["posterior"].sizes
        return sizes["chain"], sizes["draw"]

    def draws(self, tau: float, symbol: str) -> np.ndarray:
        """A symbol's draws, as chain × draw × entry. β is whole, and in the design's basis, whatever was borrowed.

        They are kept, and so are read-only.
        """

        def read() -> np.ndarray:
            draws = stacked(self.idata[tau]["posterior"], self.names.get(symbol, []))
            if symbol == "beta":
                draws = self._made_monotone(self._whole_beta(tau, draws))
            draws.flags.writeable = False
            return draws

        return self.remembered((tau, symbol), read)

    def _made_monotone(self, beta: np.ndarray) -> np.ndarray:
        """Project the curves that have a ``shape``, in place. This comes last, since a sum need not stay monotone."""
        problem = self.problem
        for curve, place in problem.design.monotone_curves:
            beta[..., place] = curve.monotone(beta[..., place], problem.frame, problem.weights)
        return beta

    def _whole_beta(self, tau: float, beta: np.ndarray) -> np.ndarray:
        """Turn the sampled coefficients, which may be overwritten, into those of the design.

        Under dependence the likelihood uses β + Uz, where Uz is the sandwich correction. A level that borrowed from
        another was sampled in a stretched basis. Under `relative_to` it also inherits some of the reference level's
        error, which belongs in bands and effects but was no part of the likelihood.
        """
        pilot = self.pilot_at(tau)
        if self.with_sandwich and pilot.loadings is not None:
            z = stacked(self.idata[tau]["posterior"], self.names.get("shadow", ["shadow"]))
            # Any further rows of U belong to the user's own terms.
            beta += z @ pilot.loadings[: beta.shape[-1]].T

        borrowed = pilot.borrowed
        if borrowed is not None:
            beta = borrowed.stretched(self.problem, beta)
            if borrowed.inherited is not None and not self.with_sandwich:
                # The reference's draws are repeated as often as it takes.
                beta += np.resize(borrowed.inherited, beta.shape)
        return beta

    def pooled(self, tau: float, symbol: str) -> np.ndarray:
        """A symbol's draws, as pooled draw × entry."""
        draws = self.draws(tau, symbol)
        chains, length, entries = draws.shape
        return draws.reshape(chains * length, entries)

    def group_variances(self, tau: float) -> np.ndarray:
        """The variance of a coefficient that no row has informed, as pooled draw × part.

        It is ζ². For a part that is centred on another level's fit that is only the departure's, so the other's is
        added.
        """
        zeta2 = self.pooled(tau, "zeta2")
        borrowed = self.pilot_at(tau).borrowed
        if borrowed is None or borrowed.inherited_variance is None:
            return zeta2
        return zeta2 + borrowed.inherited_variance

    def slab_chances(self, tau: float) -> np.ndarray:
        """P(γ = 1 | ζ²) with ψ² and ω integrated out, as pooled draw × part.

        Where a user's model does not allow that, these are the draws of γ itself.
        """
        if "gamma" in self.names:
            return self.pooled(tau, "gamma")
        borrowed = self.pilot_at(tau).borrowed
        priors = self.problem.priors if borrowed is None else borrowed.priors
        prior_odds = priors.a0 / priors.b0
        return slab_probability(self.pooled(tau, "zeta2"), priors.a, priors.b, priors.r, prior_odds)

    def inclusion(self, tau: float) -> np.ndarray:
        """Each part's inclusion probability. Group effects that are centred on the median's are in if those are."""
        own = self.remembered((tau, "inclusion"), lambda: self.slab_chances(tau).mean(axis=0))
        borrowed = self.pilot_at(tau).borrowed
        if borrowed is None or borrowed.inherited_inclusion is None:
            return own
        return np.maximum(own, borrowed.inherited_inclusion)

    def diagnostics(self, tau: float) -> pd.DataFrame:
        """A level's table of R-hat and ESS."""
        group = self.idata[tau]["posterior"]
        return self.remembered((tau, "diagnostics"), lambda: of_draws(self.problem.design, group, self.names))

    @property
    def convergence(self) -> Convergence:
        """The verdict on all levels together."""
        if self.sampler == "custom" and not all(are_chains(of_arviz.groups(idata)) for idata in self.idata.values()):
            return NOT_MCMC
        divergences = 0
        for idata in self.idata.values():
            statistics = of_arviz.groups(idata).get("sample_stats")
            if statistics is not None and "diverging" in statistics:
                divergences += int(statistics["diverging"].sum())
        return judge({tau: self.diagnostics(tau) for tau in self.idata}, divergences, self.sampler)
