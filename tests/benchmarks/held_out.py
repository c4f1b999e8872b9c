"""Five-fold held-out check loss on real data, beside linear quantile regression and boosted trees.

    python -m tests.benchmarks.held_out FOLDER

docs/validation.md lists the files that FOLDER must hold.
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.metrics import mean_pinball_loss
from sklearn.model_selection import KFold
from threadpoolctl import threadpool_limits

import pymc_staq as staq
from tests.benchmarks.common import MADRID, markdown, smooths

LEVELS = [0.1, 0.5, 0.9]
SETS = {
    "madrid": ("no2", MADRID, ["year"]),
    "munich_rent": ("rentsqm", ["area", "yearc"], ["location", "bath", "kitchen", "cheating"]),
    "zambia": ("stunting", ["agechild", "mbmi"], ["memployment", "meducation", "urban", "gender"]),
    "mcycle": ("accel", ["times"], []),
    "engel": ("foodexp", ["income"], []),
}
SPLITS = {"mcycle": 10, "engel": 10}  # With so few rows, one split into folds decides several percent.


def losses(path, split):
    warnings.simplefilter("ignore")
    response, numbers, factors = SETS[path.stem]
    data = pd.read_csv(path)[[response, *numbers, *factors]].dropna().reset_index(drop=True)
    formula = f"{response} ~ {' + '.join([smooths(numbers), *(f'C({factor})' for factor in factors)])}"
    x, y = pd.get_dummies(data.drop(columns=response), columns=factors, drop_first=True, dtype=float), data[response]
    x = sm.add_constant((x - x.mean()) / x.std())
    predicted = {name: np.empty((len(data), len(LEVELS))) for name in ("pymc-staq", "QuantReg", "trees")}
    for train, test in KFold(5, shuffle=True, random_state=split).split(data):
        fit = staq.fit(
            formula, data.loc[train], LEVELS, draws=300, tune=50, chains=1, cores=1, random_seed=1, progressbar=False
        )
        predicted["pymc-staq"][test] = fit.predict(data.loc[test])
        for i, tau in enumerate(LEVELS):
            predicted["QuantReg"][test, i] = (
                sm.QuantReg(y[train], x.loc[train]).fit(tau, max_iter=5000).predict(x.loc[test])
            )
            trees = HistGradientBoostingRegressor(loss="quantile", quantile=tau, random_state=0)
            predicted["trees"][test, i] = trees.fit(x.loc[train], y[train]).predict(x.loc[test])
    return {
        (path.stem, tau, split): {name: mean_pinball_loss(y, own[:, i], alpha=tau) for name, own in predicted.items()}
        for i, tau in enumerate(LEVELS)
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    tasks = [(folder / f"{name}.csv", split) for name in SETS for split in range(SPLITS.get(name, 1))]
    with ProcessPoolExecutor(initializer=threadpool_limits, initargs=(1,)) as pool:
        results = pool.map(losses, *zip(*tasks, strict=True))
        splits = pd.DataFrame({key: row for rows in results for key, row in rows.items()}).T
    splits = splits.rename_axis(["data", "τ", "split"])
    table = splits.groupby(["data", "τ"], sort=False).mean()
    ratios = {f"over {name}": table["pymc-staq"] / table[name] for name in ("QuantReg", "trees")}
    ratios["over QuantReg, worst split"] = (splits["pymc-staq"] / splits["QuantReg"]).groupby(["data", "τ"]).max()
    print(markdown(table[["pymc-staq"]].assign(**ratios)))
