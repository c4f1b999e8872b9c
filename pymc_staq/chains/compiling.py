"""Compiling the sweep before its first use, on two cores if there are two.

numba compiles under a lock, so a second process takes half of the kernels, and hands them over through numba's cache.
If it fails, or there is no cache, this process compiles them itself when it gets to them.
"""

import pickle
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from numba import typeof

from pymc_staq.chains.band import Band
from pymc_staq.chains.target import Target
from pymc_staq.kernels.compiler import is_cached
from pymc_staq.kernels.records import allocate
from pymc_staq.kernels.thinning import record_draws

_THEIRS = (
    "gram.normal_equations layout rows state work",
    "gaussian.factorise layout priors state work",
    "gaussian.draw_beta rng layout state work float",
    "shadow.integrate_shadow layout vector work",
    "shadow.restore_shadow layout vector work",
    "thinning.missed_loss layout far vector work",
)
_OURS = (
    "mixture.draw_w rng rows vector float vector vector",
    "mixture.draw_delta2_without_w rng rows vector vector",
    "hierarchy.redraw_hierarchy rng priors state int int",
    "hierarchy.draw_zeta2 rng layout priors state int int",
    "products.residuals layout vector vector work",
    "rescale.rescale_part rng layout priors rows state work int",
    "rescale.trade_slopes rng layout priors rows state work int",
    "collapse.collapse_part rng layout priors state work int",
)
_HELPER = """
import importlib, pickle, sys
sys.path[:] = pickle.load(sys.stdin.buffer)
for module, name, signature in pickle.load(sys.stdin.buffer):
    getattr(importlib.import_module(module), name).compile(signature)
"""


def calls(target: Target) -> list[list[tuple[str, str, tuple[Any, ...]]]]:
    """Each half's kernels: module, name and signature."""
    band, rng = Band.whole(target.subset(np.arange(2))), np.random.default_rng(0)
    examples = {"layout": band.layout, "priors": target.priors, "rows": band.rows, "far": band.far, "rng": rng}
    examples |= {"state": band.target.start(rng, in_slab=True), "work": allocate(band.layout)}
    kinds = {name: typeof(own) for name, own in (examples | {"vector": np.zeros(1), "float": 1.0, "int": 1}).items()}
    halves = [[line.replace(".", " ").split() for line in half] for half in (_THEIRS, _OURS)]
    return [
        [(f"pymc_staq.kernels.{m}", f, tuple(kinds[own] for own in rest)) for m, f, *rest in half] for half in halves
    ]


def compile_kernels(target: Callable[[], Target], cores: int, tick: Callable[[], None]) -> None:
    """`target` makes any target. `tick` is called between kernels."""
    is_python = Path(sys.executable or "").name.lower().startswith("python")
    if cores < 2 or not is_python or record_draws.signatures or is_cached(record_draws) is not False:
        return
    (theirs, ours), quiet = calls(target()), subprocess.DEVNULL
    with (
        suppress(OSError, subprocess.TimeoutExpired),
        subprocess.Popen(
            [sys.executable, "-P", "-c", _HELPER], stdin=subprocess.PIPE, stdout=quiet, stderr=quiet
        ) as helper,
    ):
        try:
            assert helper.stdin is not None
            helper.stdin.write(pickle.dumps(sys.path) + pickle.dumps(theirs))
            helper.stdin.close()
            for module, name, signature in ours:
                getattr(import_module(module), name).compile(signature)
                tick()
            helper.wait(60)
        finally:
            helper.kill()
