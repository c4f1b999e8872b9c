"""How often a contrast's 95% interval holds the true difference, for each kind of question.

python -m tests.benchmarks.contrasts [--replicates N]
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import pymc_staq as staq
from tests.benchmarks.common import markdown

FORMULA = "y ~ s(curve) + s(line) + s(fan) + s(idle) + fct(g) + re(site) + te(curve, line, k=4)"
LAWS = [stats.norm(), stats.t(4), stats.gamma(2, scale=0.7)]
NUMBERS = ["curve", "line", "fan", "idle"]


def draw(n, rng):
    rows = pd.DataFrame(rng.uniform(size=(n, 4)), columns=NUMBERS)
    return rows.assign(g=rng.integers(0, 3, n), site=rng.integers(0, 15, n))


def response(rows, sites, noise):
    """With the noise's τ-quantile for `noise`, this is the true quantile."""
    signal = np.sin(2 * np.pi * rows.curve) + rows.line + 3 * (rows.curve - 0.5) * (rows.line - 0.5)
    return (signal + 0.4 * rows.g + sites[rows.site] + (0.4 + 0.8 * rows.fan) * noise).to_numpy()


def replicate(seed, rows=1000):
    rng, law = np.random.default_rng(seed), LAWS[seed % len(LAWS)]
    sites, data = rng.normal(0, 0.5, 15), draw(rows, rng)
    data["y"] = response(data, sites, law.rvs(rows, random_state=rng))
    short = {"draws": 400, "tune": 50, "sweeps": 2, "chains": 1, "cores": 1, "progressbar": False}
    fit = staq.fit(FORMULA, data, [0.1, 0.5, 0.9], random_seed=seed, **short)
    b, other = draw(200, rng), draw(200, rng)
    for change, a in ({name: b.assign(**{name: other[name]}) for name in b} | {"all": other}).items():
        differ = (a != b).any(axis=1)
        for tau, table in fit.contrast(a[differ], b[differ]).groupby("tau"):
            truth = (response(a, sites, law.ppf(tau)) - response(b, sites, law.ppf(tau)))[differ]
            yield change, tau, seed, ((table.lower <= truth) & (truth <= table.upper)).mean()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=45)
    warnings.simplefilter("ignore", UserWarning)
    results = [row for seed in range(parser.parse_args().replicates) for row in replicate(seed)]
    table = pd.DataFrame(results, columns=["what changes", "τ", "seed", "coverage"])
    print(markdown(table.pivot_table("coverage", "what changes", "τ", sort=False)))
    by_seed = table[table["what changes"] != "idle"].groupby("seed").coverage.mean()
    print(f"Without idle: {by_seed.mean():.3f}, with a standard error of {by_seed.sem():.3f}")
