"""How often the 95% bands cover the true quantile, and how well parts are selected, on simulated data.

    python -m tests.benchmarks.coverage [--replicates 20] [--no-paper] [--out results.csv]

The first setting gets all the replicates, and the others a third as many. Each fit is one short chain.
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd

import pymc_staq as staq
from tests.benchmarks.common import LAWS, SIMULATED, markdown, real_parts, simulate, smooths

LEVELS = [0.1, 0.5, 0.75, 0.9, 0.97]
SETTINGS = {
    "n 1000": (1000, 0.0, False),
    "n 1000, correlated": (1000, 0.6, False),
    "n 300": (300, 0.0, False),
    "n 300, correlated": (300, 0.6, False),
    "n 1000, dense": (1000, 0.0, True),
}


def replicate(task):
    setting, law, seed, presets = task
    warnings.simplefilter("ignore")
    n, correlation, dense = SETTINGS[setting]
    rng = np.random.default_rng([seed, list(SETTINGS).index(setting), list(LAWS).index(law)])
    data, truth = simulate(n, law, rng, correlation, dense)
    unit, rows = data.y.std(), []  # The paper's c is in raw units, so it gets a standardised response.
    options = {"draws": 300, "tune": 25, "sweeps": 2, "chains": 1, "cores": 1, "progressbar": False}
    for preset in presets:
        fit = staq.fit(
            f"y ~ {smooths(SIMULATED)}",
            data.assign(y=data.y / unit),
            LEVELS,
            preset=preset,
            random_seed=seed,
            **options,
        )
        selected, draws = fit.inclusion() >= 0.5, fit.predict_draws() * unit
        for tau in LEVELS:
            # Each level's own band, before the sorting across levels that `credible_band` adds.
            own, real = draws.sel(tau=tau).to_numpy()[0], selected.index.isin(real_parts(law, tau))
            lower, upper = np.quantile(own, [0.025, 0.975], axis=0)
            rows.append(
                {"setting": setting, "law": law, "tau": tau, "preset": preset or "default"}
                | {"coverage": np.mean((lower <= truth(tau)) & (truth(tau) <= upper)), "width": np.mean(upper - lower)}
                | {"RMSE": np.sqrt(np.mean((own.mean(axis=0) - truth(tau)) ** 2)), "found": selected[tau][real].mean()}
                | {"null": np.nan if dense else selected[tau][~real].mean()}
            )
    return rows


def beside_paper(table):
    if "paper" not in table.index:
        return table.loc["default"]
    return table.loc["default"].join(table.loc["paper"][["coverage", "found", "null"]].add_prefix("paper: "))


def report(results):
    first = results[results.setting == next(iter(SETTINGS))].drop(columns="setting")
    cells = first.groupby(["preset", "law", "tau"], sort=False)
    print(markdown(beside_paper(cells.mean().assign(**{"coverage's s.e.": cells["coverage"].sem()}))), end="\n\n")

    by_law = results.groupby(["preset", "setting", "tau", "law"], sort=False).mean().reset_index()
    by_law["levels"] = np.where(by_law.tau > 0.9, "0.97", "0.1 to 0.9")
    summary = by_law.groupby(["preset", "setting", "levels"], sort=False).agg(
        coverage=("coverage", "mean"), lowest=("coverage", "min"), found=("found", "mean"), null=("null", "mean")
    )
    print(markdown(beside_paper(summary)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=20)
    parser.add_argument("--out")
    parser.add_argument("--no-paper", action="store_true")
    parser.add_argument("--workers", type=int)
    arguments = parser.parse_args()
    counts = {setting: max(arguments.replicates // (3 if i else 1), 1) for i, setting in enumerate(SETTINGS)}
    presets = [None] if arguments.no_paper else [None, "paper"]
    tasks = [
        (setting, law, seed, presets) for setting, count in counts.items() for law in LAWS for seed in range(count)
    ]
    with ProcessPoolExecutor(arguments.workers) as pool:
        results = pd.DataFrame([row for rows in pool.map(replicate, tasks) for row in rows])
    if arguments.out:
        results.to_csv(arguments.out, index=False)
    report(results)
