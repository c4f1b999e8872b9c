"""Telling two of PyMC's functions that nothing depends on w.

`pm.compute_log_likelihood` asks the trace for every free variable, even one that the result is free of, and a fit's
trace has no w. `pm.sample_posterior_predictive` warns that it keeps a w which it never reads. PyMC has no hook for
either, so each is wrapped. No result changes, and a model without our w passes straight through.
"""

from collections.abc import Callable
from functools import wraps
from importlib import import_module
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.traversal import ancestors

from pymc_staq.model.laws import MixingRV


def _is_w(variable: Any) -> bool:
    return variable.owner is not None and isinstance(variable.owner.op, MixingRV)


def _without_w_in_trace(compute: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(compute)
    def wrapper(idata: Any, **options: Any) -> Any:
        model = pm.modelcontext(options.get("model"))
        absent = [rv for rv in model.free_RVs if _is_w(rv) and rv.name not in idata["posterior"]]
        wanted = options.get("kind", "likelihood") == "likelihood"
        if not (absent and wanted) or set(absent).intersection(ancestors(model.observed_RVs)):
            return compute(idata, **options)
        posterior, dims = idata["posterior"], options.get("sample_dims", ("chain", "draw"))
        posterior = posterior.to_dataset() if isinstance(posterior, xr.DataTree) else posterior
        empty = np.empty((*(posterior.sizes[dim] for dim in dims), 0))
        posterior = posterior.assign({rv.name: ((*dims, "__no_rows__"), empty) for rv in absent})
        result = compute({"posterior": posterior}, **options | {"extend_inferencedata": False})
        if not options.get("extend_inferencedata", True):
            return result
        idata["log_likelihood"] = result
        return idata

    return wrapper


def _silent_about_w(warn: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(warn)
    def wrapper(**options: Any) -> Any:
        if "auto_frozen" in options:
            options["auto_frozen"] = [rv for rv in options["auto_frozen"] if not _is_w(rv)]
        return warn(**options)

    return wrapper


def register() -> None:
    for place, name, wrap in (
        ("pymc.stats.log_density", "compute_log_density", _without_w_in_trace),
        ("pymc.sampling.forward", "_maybe_warn_implicit_freeze", _silent_about_w),
    ):
        module = import_module(place)
        if hasattr(module, name):
            setattr(module, name, wrap(getattr(module, name)))
