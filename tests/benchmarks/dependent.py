"""Coverage and selection on simulated rows that depend on each other.

    python -m tests.benchmarks.dependent [LINE ...] [--replicates 14] [--levels 0.9] [--first-seed 0] [--false-alarms]

Each data set has 1200 rows in random order, and eight smooths of 10 functions, of which four do nothing. Covariates
and noise are monotone transforms of AR(1) series, or share a cluster's effect. Each fit is one chain.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import signal, stats

import pymc_staq as staq
from tests.benchmarks.common import LAWS, markdown, smooths

ROWS, COLUMNS = 1200, [f"x{j}" for j in range(8)]
REAL = [("x0", "linear"), ("x1", "linear"), ("x1", "nonlinear"), ("x2", "nonlinear"), ("x3", "linear")]
LINES = {
    "daily": {"time": "t"},
    "hourly": {"time": "t"},
    "clusters": {"cluster": "site"},
    "panel": {"time": "t", "cluster": "site"},
    "independent": {"time": "t"},
    "survey": {"sampling_weights": "u"},
}


def series(rng, rho, n=ROWS):
    shocks = rng.normal(size=n) * np.r_[1, np.full(n - 1, np.sqrt(1 - rho**2))]
    return signal.lfilter([1], [1, -rho], shocks)


def latent(line, rng):
    """Nine standard normal columns, the last one the noise; and each row's time and site."""
    time, site = np.arange(ROWS), np.arange(ROWS) // 20
    daily = [0.5, 0.7, 0.3, 0.9, 0.8, 0.9, 0.95, 0.95]
    if line == "clusters":
        shares = [0.3, 0.5, 0, 0.8, 0.5, 0.8, 1, 1, 0.4]
        return (
            [np.sqrt(s) * rng.normal(size=60)[site] + np.sqrt(1 - s) * rng.normal(size=ROWS) for s in shares],
            time,
            site,
        )
    if line == "panel":
        time, site = time % 300, time // 300
        own = [np.concatenate([series(rng, rho, 300) for _ in range(4)]) for rho in [*daily, 0.6]]
        shared = [series(rng, rho, 300)[time] for rho in [*daily, 0.6]]
        return [np.sqrt(0.5) * (a + b) for a, b in zip(own, shared, strict=True)], time, site
    rhos = {"hourly": [0.8, 0.9, 0.7, 0.95, 0.95, 0.97, 0.98, 0.98, 0.92], "survey": [0] * 9}
    return [series(rng, rho) for rho in rhos.get(line, [*daily, 0.7 * (line == "daily")])], time, site


def simulate(line, seed):
    """The rows in time order, and their true quantiles."""
    rng = np.random.default_rng([seed, list(LINES).index(line)])
    normal, time, site = latent(line, rng)
    x, law = stats.norm.cdf(normal), LAWS[["normal", "gamma"][seed % 2]]
    middle = 3 * x[0] + 1.5 * np.sin(2 * np.pi * x[1]) + 10 * (x[2] - 0.5) ** 2 - 3 * x[3]
    data = pd.DataFrame(x[:8].T, columns=COLUMNS).assign(t=time, site=site, y=middle + law.ppf(x[8]))
    return data.assign(u=1000 * rng.lognormal(size=ROWS)), lambda tau: middle + law.ppf(tau)


def scores(data, truth, tau, seed, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        short = {"draws": 400, "tune": 20, "sweeps": 1, "chains": 1, "cores": 1, "progressbar": False}
        fit = staq.fit(f"y ~ {smooths(COLUMNS, 10)}", data, tau, random_seed=seed, **short, **options)
    (lower, upper), true, selected = fit.credible_band(), truth(tau)[data.index], fit.inclusion()[tau] >= 0.5
    return {
        "coverage": np.mean((lower[tau] <= true) & (true <= upper[tau])),
        "width": np.mean(upper[tau] - lower[tau]),
        "RMSE": np.sqrt(np.mean((fit.predict()[tau] - true) ** 2)),
        "false": selected[COLUMNS[4:]].mean(),
        "found": selected[REAL].mean(),
        "effective rows": fit.dependence()["effective_rows"].item(),
        "warned": any("independent" in str(note.message) for note in caught),
    }


def false_alarms(replicates):
    """How often independent noise sets off the warning, at three levels at once."""
    for order in ("t", "x2"):
        alarms = 0
        for seed in range(replicates):
            data = simulate("independent", seed)[0].sort_values(order)
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                short = {"draws": 50, "tune": 0, "sweeps": 1, "chains": 1, "cores": 1, "progressbar": False}
                staq.fit(f"y ~ {smooths(COLUMNS[:5], 8)}", data, [0.5, 0.9, 0.97], random_seed=seed, **short)
            alarms += any("time=" in str(note.message) for note in caught)
        print(f"sorted by {order}: {alarms} of {replicates} fits warn")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("lines", nargs="*", default=list(LINES))
    parser.add_argument("--replicates", type=int, default=14)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--levels", type=lambda text: [float(tau) for tau in text.split(",")], default=[0.9])
    parser.add_argument("--false-alarms", action="store_true")
    arguments, rows = parser.parse_args(), []
    if arguments.false_alarms:
        raise SystemExit(false_alarms(arguments.replicates))
    for line in arguments.lines:
        for seed in range(arguments.first_seed, arguments.first_seed + arguments.replicates):
            data, truth = simulate(line, seed)
            for tau in arguments.levels:
                told = scores(data.sample(frac=1, random_state=seed), truth, tau, seed, **LINES[line])
                ignored = scores(
                    data.assign(u=data.u.round()), truth, tau, seed, weights="u" if line == "survey" else None
                )
                del ignored["found"], ignored["effective rows"]
                rows.append({"τ": tau, "rows": line} | told | {f"untold: {key}": own for key, own in ignored.items()})
    print(
        markdown(pd.DataFrame(rows).groupby(["τ", "rows"], sort=False).mean().sort_index(level=0, sort_remaining=False))
    )
