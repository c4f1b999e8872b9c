"""What borrowing from the median gains and risks, on simulated data with known quantiles.

    python -m tests.benchmarks.borrowing [STUDY ...] [--replicates 8]

Each fit is one chain. In a checkout of an earlier release, only the plain fit is run, as a baseline.
"""

import argparse
import inspect
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import pymc_staq as staq
from tests.benchmarks.common import LAWS, SIMULATED, markdown, real_parts, simulate, smooths

FORMULA = f"y ~ {smooths(SIMULATED[:8])}"
WAYS = {"default": {}, "borrow=False": {"borrow": False}, "relative_to=0.5": {"relative_to": 0.5}}
if "borrow" not in inspect.signature(staq.fit).parameters:
    WAYS = {"default": {}}


def fits(data, truth, tau, seed):
    for way, options in WAYS.items():
        short = {"draws": 400, "tune": 25, "sweeps": 2, "chains": 1, "cores": 1, "progressbar": False}
        fit = staq.fit(FORMULA, data, tau, random_seed=seed, **short, **options)
        lower, upper = (own[tau] for own in fit.credible_band())
        found = {"RMSE": np.sqrt(np.mean((fit.predict()[tau] - truth) ** 2)), "width": np.mean(upper - lower)}
        yield (
            {"fit": way, "coverage": np.mean((lower <= truth) & (truth <= upper))} | found,
            fit.inclusion()[tau] >= 0.5,
        )


def few_rows(seed):
    """400 rows at 0.97, under four laws of noise."""
    for law in LAWS:
        data, truth = simulate(400, law, np.random.default_rng([seed, list(LAWS).index(law), 13]))
        for scores, selected in fits(data, truth(0.97), 0.97, seed):
            real = selected.index.isin(
                real_parts(law, 0.97)[4:] if "relative" in scores["fit"] else real_parts(law, 0.97)
            )
            yield {"case": law} | scores | {"found": selected[real].mean(), "null": selected[~real].mean()}


def spreading(seed):
    """The case that should harm `relative_to`: 400 rows at 0.97, where every covariate changes the spread."""
    rng = np.random.default_rng([seed, 15])
    data, truth = simulate(400, "normal", rng)
    effects = (rng.normal(0, 0.7) * (data[x] - 0.5) + rng.normal(0, 0.15) * np.sin(6 * data[x]) for x in SIMULATED[:8])
    middle, spread = truth(0.5), np.exp(sum(effects))
    y = middle + spread * (data.y - middle)
    for scores, _ in fits(data.assign(y=y), middle + spread * stats.norm.ppf(0.97), 0.97, seed):
        yield {"case": "every spread changes"} | scores


def changing(seed):
    """1000 rows at 0.9. A curve in x3 moves the median but not the 0.9 quantile, or the other way round, or both
    in opposite ways. x0, x1 and x2 shift all quantiles alike."""
    rng, z = np.random.default_rng([seed, 14]), stats.norm.ppf(0.9)
    data, truth = simulate(1000, "normal", rng)
    curve, noise = 0.6 * np.cos(2 * np.pi * data.x3), data.y - truth(0.5)
    for case, middle, spread in (("vanishes", 1, -1), ("tail alone", 0, 1), ("opposite", 0.7, -1.4)):
        y = truth(0.5) + middle * curve + (1 + spread * curve / z) * noise
        for scores, selected in fits(data.assign(y=y), truth(0.9) + (middle + spread) * curve, 0.9, seed):
            shifts = selected[real_parts("normal", 0.9)].mean()
            yield {"case": case} | scores | {"x3 selected": selected["x3", "nonlinear"], "shifts selected": shifts}


if __name__ == "__main__":
    studies = {study.__name__: study for study in (few_rows, spreading, changing)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(studies))
    parser.add_argument("--replicates", type=int, default=8)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in arguments.studies:
        table = pd.DataFrame([row for seed in range(arguments.replicates) for row in studies[name](seed)])
        print(markdown(table.groupby(["case", "fit"], sort=False).mean()), end="\n\n")
        print(markdown(table.drop(columns="case").groupby("fit", sort=False).mean()), end="\n\n", flush=True)
