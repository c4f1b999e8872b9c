"""One chain of the collapsed sweep: a unit of work that runs in a thread, a process or on a cluster.

It runs the kernel that `steps.Collapsed` runs, many draws a call, and so builds no PyMC model.
"""

import time
from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np
import xarray as xr

from pymc_staq import __version__
from pymc_staq.chains.active_set import SPREAD_DRAWS, ActiveSet
from pymc_staq.chains.chain import Chain, Tick
from pymc_staq.chains.target import Draws, Target
from pymc_staq.pilot.runs import Run, is_large
from pymc_staq.pilot.sweeps import LevelPilot
from pymc_staq.problem.options import Options
from pymc_staq.problem.problem import Problem
from pymc_staq.support.threads import one_blas_thread

Groups = dict[str, xr.Dataset]
"""ArviZ's groups, by their names."""

SWEEPS_OVER_ALL_ROWS = 20
"""The active set does not suit a dispersed start, so a chain first makes this many sweeps over all rows."""
FAR_WORSE = 5.0
"""So many standard deviations of the pilot's check loss above its mean, a chain has stuck."""
TUNING_STAGES = 3
"""After each of these, the active set is widened if too many draws were rejected."""


def _fits_far_worse(target: Target, draws: Draws, run: Run) -> bool:
    """Whether a new chain has stuck below the pilot's fit, as on a flat curve that takes a peak for outliers.

    It then goes on from the pilot. One that has found a better fit stays there, and the verdict shows it.
    """
    of_pilot = run.target.losses(run.draws.latest(SPREAD_DRAWS)) / run.target.rows.power.sum()
    of_chain = target.losses(draws.latest(1)).item() / target.rows.power.sum()
    return bool(of_chain > of_pilot.mean() + FAR_WORSE * of_pilot.std())


@dataclass(frozen=True, kw_only=True)
class SweepJob:
    """One chain at one level. A further `attempt` has another stream of random numbers."""

    problem: Problem
    options: Options
    tau: float
    pilot: LevelPilot
    chain: int
    attempt: int = 0

    @property
    def iterations(self) -> int:
        return self.options.tune + self.options.draws

    def _started_chain(self, target: Target) -> Chain:
        """The chain at its own start, or at a draw of the pilot if it sticks there or the table is large."""
        run = self.pilot.run
        assert run is not None
        rng = self.options.generator(self.tau, self.chain, stream=1 + self.attempt)
        if is_large(target):
            # The coefficients start a little farther out than a draw of the pilot.
            picked = rng.choice(len(run.draws.beta), 3, replace=False)
            first, second, third = (run.state(target, index) for index in picked)
            return Chain(run.active_set(target), first._replace(beta=first.beta + (second.beta - third.beta) / 2), rng)
        state = target.start_of_chain(self.chain, rng)
        first_draws = Chain(ActiveSet.whole(target), state, rng).draw(SWEEPS_OVER_ALL_ROWS)
        if _fits_far_worse(target, first_draws, run):
            return Chain(run.active_set(target), run.state(target, int(rng.integers(run.length))), rng)
        return Chain(run.active_set(target), first_draws.state(-1), rng)

    def _posterior_group(self, target: Target, draws: Draws, seconds: float) -> xr.Dataset:
        """The draws, under the names and dimensions that the PyMC model gives them."""
        design = self.problem.design
        coordinates = {"chain": [0], "draw": np.arange(len(draws.beta)), "coefficient": design.coefficient_labels}
        variables = {}

        def add(name: str, values: np.ndarray, *dims: str) -> None:
            variables[name] = ("chain", "draw", *dims), np.array(values[None])

        if design.parts:
            coordinates["part"] = design.part_labels
            add("omega", draws.omega, "part")
            add("gamma", draws.gamma.astype(np.int64), "part")
            add("psi2", draws.psi2, "part")
            add("zeta2", draws.zeta2, "part")
        add("beta", target.beta(draws), "coefficient")
        add("delta2", draws.delta2[:, 0])
        shadow = target.shadow(draws)
        if shadow.size:
            coordinates["direction"] = np.arange(shadow.shape[1])
            add("shadow", shadow, "direction")
        attributes = {
            "created_at": datetime.now(UTC).isoformat(),
            "inference_library": "pymc-staq",
            "inference_library_version": __version__,
            "sampling_time": seconds,
            "tuning_steps": self.options.tune,
            "sweeps": self.pilot.sweeps,
        }
        return xr.Dataset(variables, coords=coordinates, attrs=attributes)

    def run(self, cores: int = 1, tick: Tick | None = None) -> Groups | None:
        """Sample. If `tick` raises `KeyboardInterrupt`, return the draws so far, or None if there are none.

        One chain has no use for `cores`, which the other kind of job takes.
        """
        began = time.perf_counter()
        with one_blas_thread:
            target = self.pilot.result.target(self.problem, self.tau, self.options.precision_prior)
            chain = self._started_chain(target)
            stage_ends = np.linspace(0, self.options.tune, TUNING_STAGES + 1).astype(int)
            for count in np.diff(stage_ends):
                chain.tune(count, self.pilot.sweeps, tick)
            draws = chain.draw(self.options.draws, self.pilot.sweeps, tick)
            if not len(draws.beta):
                return None
            posterior = self._posterior_group(target, draws, seconds=time.perf_counter() - began)
        y = self.problem.y
        observed = xr.Dataset({self.problem.observed: ("row", y)}, coords={"row": np.arange(len(y))})
        return {"posterior": posterior, "observed_data": observed}
