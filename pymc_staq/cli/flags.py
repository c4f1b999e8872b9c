"""The command line's words for the arguments and methods that messages name."""

from types import MappingProxyType

from pymc_staq.cli.arguments import FIT_OPTIONS, READING_OPTIONS

_PREDICTION_OPTIONS = ("scale", "extrapolate", "threshold", "prob", "horizon", "history", "allowed")
# What a message says of `prior` is about NBPSS objects and dicts of them, which the flag does not take.
_ARGUMENTS = {"quantiles", *FIT_OPTIONS, *READING_OPTIONS, *_PREDICTION_OPTIONS} - {"prior"}

WORDS = MappingProxyType(
    {
        **{name: f"--{name.replace('_', '-')}" for name in _ARGUMENTS},
        "random_seed": "--seed",
        "read_table's na_values": "--na-values",
        "plot_residuals()": "residuals.png",
        "check()": "report.html",
        "importance()": "report.html",
        "inclusion()": "inclusion.csv",
        "summary()": "summary.csv",
        "dependence()": "dependence.csv",
    }
)
