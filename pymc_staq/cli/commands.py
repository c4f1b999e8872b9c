"""What each command does."""

import os
import sys
from argparse import Namespace
from pathlib import Path

import pandas as pd

import pymc_staq as staq
from pymc_staq.cli import simulate
from pymc_staq.cli.report import write_report
from pymc_staq.cli.writing import write_csv
from pymc_staq.support.atomic import staged
from pymc_staq.terms.formula import parse_formula


def _read(arguments: Namespace) -> pd.DataFrame:
    options = {name: getattr(arguments, name) for name in ("encoding", "decimal", "dayfirst", "sheet")}
    data = staq.read_table(arguments.data, **options)
    # Errors then count rows as people do.
    return data.set_axis(pd.RangeIndex(1, len(data) + 1))


def _check_writable(folder: Path) -> None:
    """Fail before the sampling, not after it."""
    existing = next(path for path in (folder, *folder.resolve().parents) if path.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise ValueError(f"--out: {str(existing)!r} is not a folder that can be written to")


def _neighbours(given: list[str], formula: str) -> dict[str, pd.DataFrame]:
    calls = parse_formula(formula).calls
    fields = [argument.expression.label for call in calls if call.kind == "mrf" for argument in call.arguments]
    tables = {}
    for text in given:
        column, _, path = text.partition("=")
        if column not in fields or not path:
            if len(fields) != 1:
                raise ValueError(
                    f"--neighbours {text}: the formula has {len(fields)} mrf terms; write COLUMN=FILE for each"
                )
            column, path = fields[0], text
        tables[column] = staq.read_table(path)
    for column in fields:
        if column not in tables:
            raise ValueError(f"mrf({column}) needs its graph: pass --neighbours {column}=FILE")
    return tables


def fit(arguments: Namespace) -> None:
    _check_writable(arguments.out)
    neighbours, data = _neighbours(arguments.neighbours, arguments.formula), _read(arguments)
    result = staq.fit(
        arguments.formula,
        data,
        arguments.quantiles,
        draws=arguments.draws,
        chains=arguments.chains,
        random_seed=arguments.seed,
        preset=arguments.preset,
        weights=arguments.weights,
        neighbours=neighbours,
        progressbar=not arguments.quiet,
    )
    written = write_report(result, arguments.out)
    print(f"{result!r}\n\n{written}")


def predict(arguments: Namespace) -> None:
    out = arguments.out
    if out is not None and out.resolve() in (arguments.fit.resolve(), arguments.data.resolve()):
        raise ValueError(f"--out {out} would overwrite an input")
    data, result = _read(arguments), staq.load(arguments.fit)
    table = result.predict(data).rename(columns=lambda tau: f"q{tau}")
    if arguments.threshold is not None:
        table = table.join(result.exceedance(arguments.threshold, data))
    while data.columns.isin(table.columns).any():
        data = data.rename(columns={name: f"{name}_input" for name in table.columns})
    table = pd.concat([data, table], axis=1)
    if out is None:
        write_csv(table, sys.stdout)
        return
    with staged(out.resolve().parent) as scratch:
        write_csv(table, scratch / out.resolve().name)
    print(f"Wrote {len(table):,} rows to {out}")


def demo(arguments: Namespace) -> None:
    if arguments.out is not None:
        _check_writable(arguments.out)
    data = simulate.air_quality()
    print(
        f"Fitting {len(data)} days of simulated air quality. The first run also compiles the sampler.",
        flush=True,
    )
    result = staq.fit(simulate.FORMULA, data, [0.6, 0.8, 0.9], draws=500, tune=100, random_seed=1)
    table = result.inclusion()
    shown = table.map(lambda value: f"{value:.2f}{'*' if value >= 0.5 else ' '}")
    real, selected = table.index.isin(simulate.REAL_PARTS), table.to_numpy() >= 0.5
    shown["truth"] = ["real" if own else "none" for own in real]
    print(f"\n{simulate.FORMULA}\n\nInclusion probabilities (* selected):\n{shown.to_string()}\n")
    found, false = selected[real], selected[~real]
    print(
        f"Selected: {found.sum()} of {found.size} real effects, and {false.sum()} of {false.size} that are not there."
    )
    print("Traffic only widens the spread, so its effect grows with the level and is slight at 0.6.")
    print(repr(result).splitlines()[-1])
    if arguments.out is not None:
        print(write_report(result, arguments.out, data))
