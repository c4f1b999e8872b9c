"""The three samplers' posterior means on one posterior with κ ≠ 1, in Monte Carlo standard errors.

python -m tests.benchmarks.agreement [madrid.csv]
"""

import argparse
import itertools

import numpy as np
import pandas as pd

import pymc_staq as staq
from tests.benchmarks.common import load, markdown
from tests.helpers import mean_and_error, slab_draws

TAU = 0.9
RUNS = {
    "collapsed": {"draws": 2000},
    "gibbs": {"draws": 50_000, "tune": 2000},
    "nuts": {"draws": 800, "tune": 400, "chains": 2},
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("csv", nargs="?")
    formula, data = load(parser.parse_args().csv, k=9)
    estimates = {}
    for sampler, options in RUNS.items():
        fit = staq.fit(formula, data, TAU, sampler=sampler, random_seed=1, progressbar=False, **options)
        print(f"{sampler}, learning rate {fit.learning_rate[TAU]:.2f}: {repr(fit).splitlines()[-1]}", flush=True)
        draws = {name: fit.idata[TAU]["posterior"][name].to_numpy() for name in ("beta", "delta2")}
        estimates[sampler] = {
            name: mean_and_error(own) for name, own in (draws | {"inclusion": slab_draws(fit)}).items()
        }
    table = {}
    for first, second in itertools.combinations(RUNS, 2):
        row = table[f"{first} and {second}"] = {}
        for name in estimates[first]:
            (a, a_error), (b, b_error) = estimates[first][name], estimates[second][name]
            row[f"{name}, largest z"] = np.max(np.abs(a - b) / np.hypot(a_error, b_error))
        row["inclusion, largest difference"] = np.abs(a - b).max()
    print(markdown(pd.DataFrame(table).T.rename_axis("samplers"), 2))
