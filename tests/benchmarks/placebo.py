"""How often Madrid's fit selects covariates that cannot matter, with and without `time=`.

    python -m tests.benchmarks.placebo madrid.csv [--shifts 6]

Each placebo is a real covariate, shifted round by a year or more and run backwards. It keeps its persistence.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import pymc_staq as staq
from tests.benchmarks.common import MADRID, markdown, smooths

PLACEBOS = ["co", "o3", "temp", "pres_max", "vel"]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("csv")
    parser.add_argument("--shifts", type=int, default=6)
    arguments, rows = parser.parse_args(), []
    warnings.simplefilter("ignore")
    data = pd.read_csv(arguments.csv, parse_dates=["date"])
    for seed in range(arguments.shifts):
        shifts = np.random.default_rng(seed).integers(365, len(data) - 365, len(PLACEBOS))
        fake = {f"fake_{x}": np.roll(data[x].interpolate(), by)[::-1] for x, by in zip(PLACEBOS, shifts, strict=True)}
        formula = f"no2 ~ C(year) + {smooths([*MADRID, *fake])}"
        for time in (None, "date"):
            short = {"draws": 400, "tune": 25, "sweeps": 1, "chains": 1, "cores": 1, "progressbar": False}
            table = staq.fit(formula, data.assign(**fake), [0.5, 0.9], time=time, random_seed=seed, **short).inclusion()
            rows += [{"time": str(time)} | row for row in (table.loc[list(fake)] >= 0.5).to_dict("records")]
    print(markdown(pd.DataFrame(rows).groupby("time").mean()))
