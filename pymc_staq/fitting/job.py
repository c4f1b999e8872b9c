"""One call of ``pm.sample``: the unit of work that runs in a thread, a process or on a cluster."""

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.backends import NDArray

from pymc_staq import steps
from pymc_staq.fitting.settings import Settings
from pymc_staq.fitting.starts import start
from pymc_staq.model.standard import standard_model
from pymc_staq.problem.preparation import Problem
from pymc_staq.results import arviz_versions
from pymc_staq.steps.system import conversions
from pymc_staq.support.threads import Shared, one_blas_thread

Groups = dict[str, xr.Dataset]


@contextmanager
def _errors_only() -> Iterator[None]:
    logger = logging.getLogger("pymc")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)


_quiet = Shared(_errors_only)
_pytensor = threading.Lock()


class _Turn:
    """A hold on PyTensor, which is not thread-safe. A job lets go between its first draw and its last."""

    held = False

    def hold(self, wanted: bool) -> None:
        if wanted != self.held:
            _pytensor.acquire() if wanted else _pytensor.release()
            self.held = wanted


def _plain_trace(model: pm.Model, recorded: list[Any]) -> NDArray:
    """A trace that undoes the transforms in NumPy, so that no PyTensor function is compiled for it."""
    names = [value.name for value in model.value_vars]
    sources = [(names.index(model.rvs_to_values[rv].name), conversions(model, rv)[1]) for rv in recorded]
    return NDArray(
        model=model,
        vars=recorded,
        fn=lambda *point: [from_point(point[index]) for index, from_point in sources],
        var_shapes={rv.name: rv.type.shape for rv in recorded},
        var_dtypes={rv.name: rv.dtype for rv in recorded},
    )


@dataclass(frozen=True)
class Job:
    """Some chains at one level."""

    problem: Problem
    settings: Settings
    tau: float
    learning_rate: float
    chains: range

    @property
    def iterations(self) -> int:
        return len(self.chains) * (self.settings.tune + self.settings.draws)

    def _arguments(self) -> dict[str, Any]:
        settings, nuts = self.settings, self.settings.sampler == "nuts"
        model = standard_model(self.problem, self.tau, self.learning_rate, settings.precision_prior, marginal=nuts)
        starts = [
            start(self.problem, self.tau, settings.generator(self.tau, chain, 0), in_slab=chain % 2 == 0)
            for chain in self.chains
        ]
        free = [rv.name for rv in model.free_RVs]
        initvals = [
            {name: np.reshape(value, model[name].type.shape) for name, value in own._asdict().items() if name in free}
            for own in starts
        ]
        arguments = {"model": model, "initvals": initvals}
        if nuts:
            recorded = [name for name in ("beta", "zeta2", "delta2") if name in model.named_vars]
            return arguments | {"var_names": recorded, "nuts_sampler": "pymc", "target_accept": 0.9}
        if settings.sampler == "gibbs":
            return arguments | {
                "step": steps.gibbs(model),
                "var_names": [name for name in free if name != "w"],
            }
        trace = _plain_trace(model, [rv for rv in model.free_RVs if rv.name != "w"])
        return arguments | {"step": steps.Collapsed(model=model, sweeps=settings.sweeps), "trace": trace}

    def run(self, cores: int = 1, tick: Callable[[], None] | None = None) -> Groups | None:
        """Sample. `tick` is called for each draw, and may raise `KeyboardInterrupt` to keep the draws so far.

        Returns None if that left no draw after tuning.
        """
        turn, done, most = _Turn(), 0, 0

        def callback(trace: Any, draw: Any) -> None:
            nonlocal done, most
            done, most = done + 1, max(most, len(trace))
            turn.hold(done == self.iterations)
            try:
                if tick is not None:
                    tick()
            except KeyboardInterrupt:
                turn.hold(True)
                raise

        try:
            turn.hold(True)
            with _quiet, one_blas_thread:
                idata = pm.sample(
                    self.settings.draws,
                    tune=self.settings.tune,
                    chains=len(self.chains),
                    cores=cores,
                    random_seed=self.settings.generator(self.tau, self.chains[0], 1),
                    progressbar=False,
                    compute_convergence_checks=False,
                    blas_cores=None,
                    callback=callback,
                    **self._arguments(),
                )
        except ValueError as error:
            if most <= self.settings.tune and "Not enough samples" in str(error):
                return None
            raise
        finally:
            turn.hold(False)
        return arviz_versions.groups(idata) if most > self.settings.tune else None
