"""Whole analyses of real data with the defaults: wall time, convergence and calibration.

    python -m tests.benchmarks.real_data FOLDER [madrid] [paper] [munich] [zambia]

docs/validation.md lists the files that FOLDER must hold.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import pymc_staq as staq
from tests.benchmarks.common import MADRID, smooths


def timed(formula, data, levels, **options):
    began = time.perf_counter()
    fit = staq.fit(formula, data, levels, random_seed=1, progressbar=False, **options)
    print(f"{time.perf_counter() - began:.1f} s for {len(fit.quantiles)} levels. {repr(fit).splitlines()[-1]}")
    return fit


def madrid(folder):
    data = staq.read_table(folder / "madrid.csv")
    fit = timed(f"no2 ~ C(year) + {smooths(MADRID)}", data, [0.6, 0.8, 0.9])
    print(
        "share under each quantile:",
        fit.predict().ge(data.no2.loc[fit.predict().index], axis=0).mean().round(3).to_dict(),
    )


def paper(folder):
    data = staq.read_table(folder / "madrid.csv").dropna()
    data["no2"] = (data.no2 - data.no2.mean()) / data.no2.std()
    fit = timed(f"no2 ~ C(year) + {smooths(MADRID)}", data, 0.9, preset="paper")
    print(fit.inclusion()[0.9].unstack("term")[MADRID].round(2).to_string())


def regions(folder, name, graph, formula, levels):
    data, pairs = (staq.read_table(folder / f"{own}.csv") for own in (name, f"{graph}_neighbours"))
    fit = timed(formula, data, levels, neighbours={"district": pairs})
    empty = np.setdiff1d(pairs.to_numpy(), data.district)
    predicted = fit.predict(pd.concat([data[:1]] * len(empty)).assign(district=empty))
    print(
        fit.inclusion().round(2),
        f"{len(empty)} districts without rows:",
        predicted.agg(["count", "min", "max"]),
        sep="\n",
    )


def munich(folder):
    regions(folder, "munich_rent", "munich", "rentsqm ~ s(area) + s(yearc) + fct(location) + mrf(district)", [0.5])


def zambia(folder):
    formula = "stunting ~ s(agechild) + s(mbmi) + fct(meducation) + mrf(district) + re(district)"
    regions(folder, "zambia", "zambia", formula, [0.05, 0.2, 0.5])


if __name__ == "__main__":
    studies = {study.__name__: study for study in (madrid, paper, munich, zambia)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("studies", nargs="*", default=list(studies))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    staq.fit("y ~ 1", pd.DataFrame({"y": range(20)}), draws=1, progressbar=False)  # Compiles the kernels.
    for name in arguments.studies:
        print(f"\n## {name}", flush=True)
        studies[name](arguments.folder)
