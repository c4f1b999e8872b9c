"""The held-out check loss of `held_out.py`, alone, to set one commit beside another.

PYTHONPATH=OLDER_CHECKOUT python tests/benchmarks/release_loss.py FOLDER > older.csv
python -m tests.benchmarks.release_loss FOLDER --beside older.csv
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.model_selection import KFold

import pymc_staq as staq
from tests.benchmarks.common import markdown, smooths
from tests.benchmarks.held_out import LEVELS, SETS, SPLITS


def loss(folder, name):
    response, numbers, factors = SETS[name]
    data = pd.read_csv(folder / f"{name}.csv")[[response, *numbers, *factors]].dropna().reset_index(drop=True)
    formula = f"{response} ~ {' + '.join([smooths(numbers), *(f'C({factor})' for factor in factors)])}"
    options = {"draws": 300, "tune": 50, "sweeps": 3, "chains": 1, "cores": 1, "random_seed": 1, "progressbar": False}
    errors = [
        data.loc[test, [response]].to_numpy()
        - staq.fit(formula, data.loc[train], LEVELS, **options).predict(data.loc[test]).to_numpy()
        for split in range(SPLITS.get(name, 1))
        for train, test in KFold(5, shuffle=True, random_state=split).split(data)
    ]
    error = np.concatenate(errors)
    return (error * (np.array(LEVELS) - (error < 0))).mean(axis=0)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--beside", type=Path)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    table = pd.DataFrame({name: loss(arguments.folder, name) for name in SETS}, index=LEVELS).T.rename_axis("data")
    if arguments.beside is None:
        print(table.to_csv())
    else:
        change = 100 * (table / pd.read_csv(arguments.beside, index_col=0).to_numpy() - 1)
        change["mean"] = change.mean(axis=1)
        change.loc["mean"] = change.mean()
        print("Change in the loss, %", markdown(change, 1), sep="\n\n")
