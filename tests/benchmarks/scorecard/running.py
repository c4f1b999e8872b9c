"""Running one version on the scorecard's data sets, in processes that import that version."""

import json
import multiprocessing
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from tests.benchmarks.scorecard import mechanisms
from tests.benchmarks.scorecard.sections import SECTIONS, Setting

ROOT = Path(__file__).parents[3]


class Version(NamedTuple):
    """A clone of the project, the mechanisms that are taken out of it, and options for `fit`."""

    name: str
    clone: Path = ROOT
    without: tuple = ()
    options: str = "{}"


def _start_worker(version):
    """Import the version, and fit once, so that no timing holds the compiling."""
    sys.path.insert(0, str(version.clone.resolve()))
    warnings.simplefilter("ignore")
    import pymc_staq as staq

    assert Path(staq.__file__).is_relative_to(version.clone.resolve())
    for name in version.without:
        mechanisms.take_out(name)
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(50, 2)), columns=["x", "y"])
    staq.fit("y ~ s(x)", table, draws=10, chains=1, cores=1, progressbar=False)


def _measure(section, setting, kind, seed):
    try:
        scores = SECTIONS[section].measure(setting, kind, seed)
    except (FloatingPointError, np.linalg.LinAlgError) as error:
        scores = {"failed": True, "said": str(error)}
    return {"kind": kind, "seed": seed} | {name: np.asarray(value).item() for name, value in scores.items()}


def results_of(version, arguments):
    """Measure each section. What the folder `--keep` holds of this version is read, and the rest is added to it."""
    setting = Setting(arguments.folder, json.loads(version.options), arguments.full)
    rounds = range(arguments.first, arguments.first + arguments.rounds)
    context = multiprocessing.get_context("spawn")
    results = {}
    with ProcessPoolExecutor(mp_context=context, initializer=_start_worker, initargs=(version,)) as pool:
        for section in arguments.sections:
            cases = [case for case in SECTIONS[section].cases(rounds) if case[0] in (arguments.kinds or case)]
            path = arguments.keep and arguments.keep / f"{version.name}{'.full' * arguments.full}.{section}.jsonl"
            lines = path.read_text("utf-8").splitlines() if path and path.exists() else []
            known = {(row["kind"], row["seed"]): row for row in map(json.loads, lines)}
            jobs = {case: pool.submit(_measure, section, setting, *case) for case in cases if case not in known}
            for case, job in jobs.items():
                known[case] = job.result()
                if path:
                    with path.open("a", encoding="utf-8") as file:
                        print(json.dumps(known[case]), file=file)
            if cases:
                results[section] = pd.DataFrame([known[case] for case in cases])
    return results
