"""The command line's arguments."""

import argparse
from pathlib import Path
from typing import NoReturn

from pymc_staq import __version__

_FORMULAS = """\
terms of a formula:
  x  C(g)  a:b  log(x)   always in
  s(x, k=20)             a curve; its linear and non-linear parts are selected separately
  s(x, period=365.25)    a cyclic curve          s(x, by=z)  a curve that varies with z
  lin(x)                 a straight line         te(x, z)    an interaction surface
  fct(g)                 a factor                re(g)       random intercepts
  mrf(g)                 regions; needs --neighbours

example:
  staq fit air.csv 'no2 ~ C(year) + s(o3) + s(temp)' --quantiles 0.6,0.8,0.9 --out results
"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"staq: error: {' '.join(message.split())} (see '{self.prog} --help')\n")


def _levels(text: str) -> list[float]:
    try:
        return [float(level) for level in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected levels such as 0.6,0.8,0.9, not {text!r}") from None


def _add_reading(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading DATA (needed only if an error asks for one)")
    group.add_argument("--encoding", metavar="NAME", help="the text encoding, such as cp1250")
    group.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: '.' or ','")
    group.add_argument("--dayfirst", action=argparse.BooleanOptionalAction, help="whether 01/02/2024 is in February")
    group.add_argument("--sheet", metavar="NAME", help="the sheet of an xlsx file")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="staq", description="Bayesian additive quantile regression with effect selection.")
    parser.add_argument("--version", action="version", version=f"pymc-staq {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    about = "fit simulated air quality data, and show what was selected beside the truth"
    demo = commands.add_parser("demo", help=about, description=about)
    demo.add_argument("--out", type=Path, metavar="DIR", help="also write the data, tables, plots and fit.nc here")

    about = "fit a formula to a table, and write tables, plots and fit.nc"
    fit = commands.add_parser(
        "fit",
        help=about,
        description=about,
        epilog=_FORMULAS,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    fit.add_argument("data", type=Path, metavar="DATA", help="a CSV, TSV or xlsx file")
    fit.add_argument("formula", metavar="FORMULA", help="such as 'no2 ~ C(year) + s(o3)'")
    fit.add_argument(
        "--quantiles",
        type=_levels,
        default=[0.5],
        metavar="LEVELS",
        help="such as 0.6,0.8,0.9 (default: 0.5)",
    )
    fit.add_argument("--out", type=Path, default=Path("staq-output"), metavar="DIR", help="(default: %(default)s)")
    fit.add_argument("--seed", type=int, metavar="N", help="makes the fit repeatable")
    fit.add_argument("--draws", type=int, default=1000, metavar="N", help="draws in each chain (default: %(default)s)")
    fit.add_argument("--chains", type=int, default=4, metavar="N", help="(default: %(default)s)")
    fit.add_argument("--preset", choices=["paper"], help="the paper's model, without the default's corrections")
    fit.add_argument("--weights", metavar="COLUMN", help="a column of frequency weights")
    fit.add_argument(
        "--neighbours",
        action="append",
        default=[],
        metavar="[COLUMN=]FILE",
        help="a two-column table of neighbouring regions for mrf(COLUMN); repeat it for several mrf terms",
    )
    fit.add_argument("--quiet", action="store_true", help="show no progress bar")
    _add_reading(fit)

    about = "predict a saved fit's quantiles for each row of a table, as CSV"
    predict = commands.add_parser("predict", help=about, description=about)
    predict.add_argument("fit", type=Path, metavar="FIT", help="a fit.nc file")
    predict.add_argument("data", type=Path, metavar="DATA", help="a CSV, TSV or xlsx file with the covariates")
    predict.add_argument("--threshold", type=float, metavar="X", help="add the probability that the response exceeds X")
    predict.add_argument("--out", type=Path, metavar="FILE", help="(default: standard output)")
    _add_reading(predict)
    return parser
