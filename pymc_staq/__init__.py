"""Bayesian additive quantile regression with effect selection, on PyMC."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pymc_staq import steps
    from pymc_staq.extending.inclusion import inclusion
    from pymc_staq.extending.mixture import ALDMixture
    from pymc_staq.extending.new_rows import set_data
    from pymc_staq.extending.predictor import predictor
    from pymc_staq.fitting.api import build_model, fit
    from pymc_staq.fitting.groups import fit_groups
    from pymc_staq.problem.prior import NBPSS
    from pymc_staq.results.fit import Fit, load
    from pymc_staq.support.messages import ConvergenceWarning, DataWarning, ModelWarning, StaqWarning
    from pymc_staq.tables import read_table

__version__ = "0.4.0"
__all__ = [
    "NBPSS",
    "ALDMixture",
    "ConvergenceWarning",
    "DataWarning",
    "Fit",
    "ModelWarning",
    "StaqWarning",
    "build_model",
    "fit",
    "fit_groups",
    "inclusion",
    "load",
    "predictor",
    "read_table",
    "set_data",
    "steps",
]

_DEFINING_MODULES = {
    "ALDMixture": "pymc_staq.extending.mixture",
    "ConvergenceWarning": "pymc_staq.support.messages",
    "DataWarning": "pymc_staq.support.messages",
    "ModelWarning": "pymc_staq.support.messages",
    "StaqWarning": "pymc_staq.support.messages",
    "Fit": "pymc_staq.results.fit",
    "NBPSS": "pymc_staq.problem.prior",
    "build_model": "pymc_staq.fitting.api",
    "fit": "pymc_staq.fitting.api",
    "fit_groups": "pymc_staq.fitting.groups",
    "inclusion": "pymc_staq.extending.inclusion",
    "load": "pymc_staq.results.fit",
    "predictor": "pymc_staq.extending.predictor",
    "read_table": "pymc_staq.tables",
    "set_data": "pymc_staq.extending.new_rows",
}


def __getattr__(name: str) -> Any:
    """Import on first use: PyMC takes seconds to import, and ``staq --help`` has no need of it."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if name == "steps":
        return _import_module("pymc_staq.steps")
    module = _import_module(_DEFINING_MODULES[name])
    return getattr(module, name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
