"""One call of ``pm.sample``, with the seven steps or NUTS: a unit of work that runs here or on a cluster."""

import logging
import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor

from pymc_staq import steps
from pymc_staq.chains.chain import Tick
from pymc_staq.extending.standard import standard_model
from pymc_staq.fitting.sweep_job import Groups
from pymc_staq.internals import of_arviz, of_pymc
from pymc_staq.pilot.result import PilotResult
from pymc_staq.problem.options import Options
from pymc_staq.problem.problem import Problem
from pymc_staq.support.threads import Shared, one_blas_thread

TARGET_ACCEPT = 0.9
"""Above PyMC's 0.8, for smaller steps: the check loss has a kink at each row."""
START_STREAM = 0
SAMPLING_STREAM = 1
"""A chain's start and its draws take their random numbers from different streams."""


@contextmanager
def _log_errors_only() -> Iterator[None]:
    logger = logging.getLogger("pymc")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)


_quiet_pymc = Shared(_log_errors_only)
_double_precision = Shared(lambda: pytensor.config.change_flags(floatX="float64"))
_pytensor_lock = threading.Lock()


class _IgnoreCtrlC:
    """Unpickled in a chain's own process, it makes that process ignore Ctrl-C.

    A terminal sends Ctrl-C to them all. Unless they were forked they lack our handler, so they would exit at once,
    and PyMC would fail on their closed pipes and lose the draws. It stops them itself when the callback tells it to.
    """

    def __reduce__(self) -> tuple[Any, ...]:
        return _ignore_ctrl_c, (os.getpid(),)


def _ignore_ctrl_c(parent_id: int) -> None:
    if os.getpid() != parent_id:
        signal.signal(signal.SIGINT, signal.SIG_IGN)


class _Monitor:
    """Follows one call of ``pm.sample``: it reports the draws, and holds the lock on PyTensor when that is needed.

    PyTensor is not thread-safe, and PyMC uses it before the first draw and after the last. In between, the lock is
    released, so that other threads' jobs can compile.

    Parameters
    ----------
    iterations : int
        The number of draws in all chains, with the tuning draws.
    tick : callable or None
    """

    def __init__(self, iterations: int, tick: Tick | None) -> None:
        self.longest_chain = 0
        self._remaining = iterations
        self._tick = tick
        self._holds_lock = False

    def lock_pytensor(self) -> None:
        if not self._holds_lock:
            _pytensor_lock.acquire()
            self._holds_lock = True

    def unlock_pytensor(self) -> None:
        if self._holds_lock:
            _pytensor_lock.release()
            self._holds_lock = False

    def after_draw(self, trace: Any, draw: Any) -> None:
        """The callback for ``pm.sample``."""
        self._remaining -= 1
        self.longest_chain = max(self.longest_chain, len(trace))
        if self._remaining == 0:
            self.lock_pytensor()
        else:
            self.unlock_pytensor()
        try:
            if self._tick is not None:
                self._tick(1)
        except KeyboardInterrupt:
            self.lock_pytensor()
            raise

    def was_told_to_stop(self) -> bool:
        try:
            if self._tick is not None:
                self._tick(0)
        except KeyboardInterrupt:
            return True
        return False


@dataclass(frozen=True)
class PyMCJob:
    """All chains at one quantile level."""

    problem: Problem
    options: Options
    tau: float
    pilot: PilotResult
    chains: range

    @property
    def iterations(self) -> int:
        """The number of draws in all chains, with the tuning draws."""
        return len(self.chains) * (self.options.tune + self.options.draws)

    def run(self, cores: int = 1, tick: Tick | None = None) -> Groups | None:
        """Sample. `tick` is called for each draw, and may raise `KeyboardInterrupt` to keep the draws so far.

        Returns None if that left no draw after tuning.
        """
        monitor = _Monitor(self.iterations, tick)
        try:
            monitor.lock_pytensor()
            with _quiet_pymc, one_blas_thread, _double_precision:
                idata = self._sample(cores, monitor)
        except ValueError as error:
            if monitor.longest_chain <= self.options.tune and of_pymc.is_empty_trace_error(error):
                return None
            raise
        except (EOFError, ConnectionError):
            if monitor.was_told_to_stop():  # Ctrl-C ended the chains' processes while they were still starting.
                return None
            raise
        finally:
            monitor.unlock_pytensor()
        if monitor.longest_chain <= self.options.tune:
            return None
        return of_arviz.groups(idata)

    def _sample(self, cores: int, monitor: _Monitor) -> Any:
        options = self.options
        uses_nuts = options.sampler == "nuts"
        model = standard_model(self.problem, self.tau, self.pilot, options.precision_prior, marginal=uses_nuts)
        of_pymc.send_with_steps(model, _IgnoreCtrlC())
        starts = self._starts(model)

        free_names = [rv.name for rv in model.free_RVs]
        sampler_options: dict[str, Any]
        if uses_nuts:
            recorded = ["beta", *free_names]  # PyMC's own functions need each free variable.
            sampler_options = {"nuts_sampler": "pymc", "target_accept": TARGET_ACCEPT}
        else:
            recorded = [name for name in free_names if name != "w"]
            sampler_options = {"step": steps.gibbs(model)}

        return pm.sample(
            options.draws,
            tune=options.tune,
            chains=len(self.chains),
            cores=cores,
            random_seed=options.generator(self.tau, self.chains[0], SAMPLING_STREAM),
            progressbar=False,
            compute_convergence_checks=False,
            blas_cores=None,
            callback=monitor.after_draw,
            model=model,
            initvals=starts,
            var_names=recorded,
            **sampler_options,
        )

    def _starts(self, model: pm.Model) -> list[Any]:
        """Dispersed initial values for each chain. Odd ones start from the least-squares fit, as the sweep's do."""
        target = self.pilot.target(self.problem, self.tau, self.options.precision_prior)
        starts = []
        for chain in self.chains:
            rng = self.options.generator(self.tau, chain, START_STREAM)
            state = target.start_of_chain(chain, rng)
            values: dict[str, np.ndarray] = state._asdict()
            values["beta"] = target.beta(state)
            values["shadow"] = target.shadow(state)
            values["delta2"] = state.delta2[0]
            starts.append({rv.name: values[rv.name] for rv in model.free_RVs if rv.name in values})
        return starts
