"""What each command does."""

import os
import sys
import zipfile
from argparse import Namespace
from pathlib import Path
from typing import Any

import pandas as pd

import pymc_staq as staq
from pymc_staq.cli import forecasts, simulate
from pymc_staq.cli.arguments import FIT_OPTIONS, READING_OPTIONS
from pymc_staq.cli.folder import write_folder
from pymc_staq.cli.predictions import prediction_table
from pymc_staq.cli.writing import write_csv
from pymc_staq.data import frames
from pymc_staq.formula.parsing import parse_formula
from pymc_staq.results.questions import estimates
from pymc_staq.support import messages
from pymc_staq.support.atomic import staged
from pymc_staq.tables.reading import read_with_zones


def fit(arguments: Namespace) -> None:
    """Run ``staq fit``: fit a formula to a file, write the folder of results, and print the fit's overview."""
    _check_writable(arguments.out)
    with messages.recorded() as said:
        options = _fit_options(arguments)
        data = _read_data(arguments)
        holdout = _read_holdout(arguments)
    result = staq.fit(arguments.formula, data, arguments.quantiles, progressbar=not arguments.quiet, **options)
    what_was_written = write_folder(result, arguments.out, holdout=holdout, earlier_warnings=list(map(str, said)))
    print(f"{result!r}\n\n{what_was_written}")


def predict(arguments: Namespace) -> None:
    """Run ``staq predict``: write a saved fit's predictions for the rows of a file."""
    out = arguments.out
    if out is not None and out.resolve() in (arguments.fit.resolve(), arguments.data.resolve()):
        raise ValueError(f"--out {out} would overwrite an input")
    if arguments.threshold is None and (arguments.extrapolate or arguments.prob):
        raise ValueError("--extrapolate and --prob go with --threshold; for the quantiles' bands, use --credible-band")
    table = prediction_table(staq.load(arguments.fit), _read_data(arguments), arguments)
    _write_table(table, out)


def forecast(arguments: Namespace) -> None:
    """Run ``staq forecast``: write a saved fit's forecasts for the rows of a file, or the count above a threshold."""
    forecasts.check_flags(arguments)
    data = _read_data(arguments)
    history = None if arguments.history is None else _read_data(arguments, arguments.history)
    distribution = forecasts.distribution(staq.load(arguments.fit), data, history, arguments.horizon)
    table = forecasts.table(distribution, data, arguments)
    if arguments.plot is not None:
        forecasts.write_chart(distribution, data, arguments)
    _write_table(table, arguments.out)


def _write_table(table: pd.DataFrame, out: Path | None) -> None:
    if out is None:
        write_csv(table, sys.stdout)
        return
    target = out.resolve()
    with staged(target.parent) as scratch:
        write_csv(table, scratch / target.name)
    print(f"Wrote {len(table):,} rows to {out}")


def demo(arguments: Namespace) -> None:
    """Run ``staq demo``: fit simulated data, and print the selection beside the truth."""
    if arguments.out is not None:
        _check_writable(arguments.out)
    data = simulate.air_quality()
    print(f"Fitting {len(data)} days of simulated air quality. The first run also compiles the sampler.", flush=True)
    result = staq.fit(simulate.FORMULA, data, [0.6, 0.8, 0.9], time="date", draws=500, tune=50, random_seed=1)
    _print_selection_beside_truth(result.inclusion())
    verdict = repr(result).splitlines()[-1]
    print(verdict)
    if arguments.out is None:
        print("With --out DIR, the demo also writes its data, its plots and a report.")
    else:
        print(write_folder(result, arguments.out, data=data))


def _print_selection_beside_truth(inclusion: pd.DataFrame) -> None:
    """Print the demo's inclusion probabilities, and count the right and the wrong selections."""

    def starred(probability: float) -> str:
        star = "*" if probability >= estimates.SELECTED else " "
        return f"{probability:.2f}{star}"

    is_real = inclusion.index.isin(simulate.REAL_PARTS)
    table = inclusion.map(starred)
    table["truth"] = ["real" if real else "none" for real in is_real]
    print(f"\n{simulate.FORMULA}\n\nInclusion probabilities (* selected):\n{table.to_string()}\n")

    is_selected = inclusion.to_numpy() >= estimates.SELECTED
    among_real = is_selected[is_real]
    among_null = is_selected[~is_real]
    print(
        f"Selected: {among_real.sum()} of {among_real.size} real effects, "
        f"and {among_null.sum()} of {among_null.size} that are not there."
    )
    print("Traffic only widens the spread, so its effect grows with the level and is slight at 0.6.")


def _check_writable(folder: Path) -> None:
    """Refuse a folder that cannot be made or written to, before the sampling and not after it."""
    nearest_existing = next(path for path in (folder, *folder.resolve().parents) if path.exists())
    if not nearest_existing.is_dir() or not os.access(nearest_existing, os.W_OK):
        raise ValueError(f"--out: {str(nearest_existing)!r} is not a folder that can be written to")


def _read_data(arguments: Namespace, path: Path | None = None) -> pd.DataFrame:
    """Read DATA or another `path`, with its rows numbered from 1 so that errors count them as people do."""
    options = {name: getattr(arguments, name) for name in READING_OPTIONS}
    data = read_with_zones(path or arguments.data, **options)
    return data.set_axis(pd.RangeIndex(1, len(data) + 1))


def _read_holdout(arguments: Namespace) -> pd.DataFrame | None:
    """Read the rows of ``--holdout``. A column that they lack is refused now, and not after the sampling."""
    if arguments.holdout is None:
        return None
    formula = parse_formula(arguments.formula)
    try:
        holdout = _read_data(arguments, arguments.holdout)
        frames.positions(holdout, [*formula.response.columns, *formula.covariate_columns])
    except ValueError as error:
        raise ValueError(f"--holdout: {error}") from None
    return holdout


def _fit_options(arguments: Namespace) -> dict[str, Any]:
    """Turn the flags that were given into keyword arguments of `pymc_staq.fit`."""
    values = {name: getattr(arguments, name) for name in FIT_OPTIONS}
    options = {name: value for name, value in values.items() if value is not None}
    if "prior" in options:
        options["prior"] = staq.NBPSS(**options["prior"])
    options["neighbours"] = _read_neighbours(arguments)
    return options


def _read_neighbours(arguments: Namespace) -> dict[str, pd.DataFrame]:
    """Read the table of neighbouring regions for each ``mrf`` term's column."""
    mrf_calls = [call for call in parse_formula(arguments.formula).calls if call.kind == "mrf"]
    region_columns = [argument.expression.label for call in mrf_calls for argument in call.arguments]
    graphs = {}
    for text in arguments.neighbours:
        column, path = _column_and_path(text, region_columns)
        graphs[column] = _read_graph(path, arguments)
    for column in region_columns:
        if column not in graphs:
            raise ValueError(f"mrf({column}) needs its graph: pass --neighbours {column}=FILE")
    return graphs


def _column_and_path(text: str, region_columns: list[str]) -> tuple[str, str]:
    """Split ``COLUMN=FILE``. With a single ``mrf`` term, any other text is the path of its graph."""
    column, _, path = text.partition("=")
    if column in region_columns and path:
        return column, path
    if len(region_columns) != 1:
        raise ValueError(
            f"--neighbours {text}: the formula has {len(region_columns)} mrf terms; write COLUMN=FILE for each"
        )
    return region_columns[0], text


def _read_graph(path: str, arguments: Namespace) -> pd.DataFrame:
    """Read an `mrf` term's table of neighbours.

    Flags such as ``--encoding`` describe the main data file, so they are tried on this one only if the defaults fail.
    """
    try:
        return staq.read_table(path)
    except ValueError:
        sheet = arguments.sheet if zipfile.is_zipfile(path) else None
        return staq.read_table(path, encoding=arguments.encoding, decimal=arguments.decimal, sheet=sheet)
