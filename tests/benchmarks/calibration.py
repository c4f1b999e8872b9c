"""Simulation-based calibration (Talts et al. 2018) of the whole model under the collapsed sweep.

    python -m tests.benchmarks.calibration [--replicates 500] [--out ranks.png]

Parameters and data come from the PyMC model's prior. If the sampler is right, each true value's rank among its
posterior draws is uniform.
"""

import argparse

import numpy as np
import pandas as pd
import pymc as pm
from matplotlib import pyplot
from scipy import stats

import pymc_staq as staq
from pymc_staq.steps.system import conversions

ROWS, DRAWS, BINS = 60, 99, 10


def quantities(draw, model):
    named = {"delta2": draw["delta2"], "w[0]": draw["w"][0], "psi2[0]": draw["psi2"][0], "omega[0]": draw["omega"][0]}
    named |= {f"zeta2[{part}]": value for part, value in zip(model.coords["part"], draw["zeta2"], strict=True)}
    coefficients = list(zip(model.coords["coefficient"], draw["beta"], strict=True))
    return named | {f"beta[{name}]": value for name, value in coefficients if "[" not in name or name.endswith("[0]")}


def ranks(replicates):
    rng = np.random.default_rng(0)
    x = rng.uniform(size=ROWS)
    data = pd.DataFrame(
        {"y": rng.normal(size=ROWS), "x": x, "z": x + 0.2 * rng.normal(size=ROWS), "g": np.arange(ROWS) % 6}
    )
    with pm.Model() as model:
        # `data.y` fixes the priors' scale, which therefore does not follow the simulated responses.
        eta = staq.predictor("y ~ s(x, k=8) + lin(z) + re(g)", data)
        staq.ALDMixture("y", eta, 0.9, pm.Data("observed", data.y.to_numpy()), precision_prior=(10, 1))
    prior = dict(zip(model.basic_RVs, pm.draw(model.basic_RVs, replicates, random_seed=rng), strict=True))
    first, rows = model.initial_point(), []
    for i in range(replicates):
        pm.set_data({"observed": prior[model["y"]][i]}, model=model)
        step, point, draws = staq.steps.Collapsed(model=model, sweeps=15, rng=rng), first, []
        for _ in range(30 + DRAWS):
            point, _ = step.step(point)
            draw = {rv.name: conversions(model, rv)[1](point[model.rvs_to_values[rv].name]) for rv in model.free_RVs}
            draws.append(quantities(draw, model))
        truth = pd.Series(quantities({rv.name: values[i] for rv, values in prior.items()}, model))
        rows.append((pd.DataFrame(draws[-DRAWS:]).astype(float) < truth).sum())
    return pd.DataFrame(rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=500)
    parser.add_argument("--out", default="ranks.png")
    arguments = parser.parse_args()
    table = ranks(arguments.replicates)
    figure, axes = pyplot.subplots(-(-table.shape[1] // 5), 5, figsize=(11, 5.5), sharey=True, layout="constrained")
    for ax, (name, own) in zip(axes.flat, table.items(), strict=False):
        ax.axhspan(*stats.binom.interval(0.99, len(own), 1 / BINS), color="0.85", zorder=0)
        counts = ax.hist(own, np.linspace(-0.5, DRAWS + 0.5, BINS + 1), color="#0072B2", rwidth=0.85)[0]
        ax.set_title(f"{name}\np = {stats.chisquare(counts).pvalue:.2f}", fontsize=9)
        print(f"{name}: p = {stats.chisquare(counts).pvalue:.3f}")
    for ax in axes.flat[table.shape[1] :]:
        ax.remove()
    figure.suptitle("Rank of the true value among 99 posterior draws (grey: 99% limits for a bar)")
    figure.savefig(arguments.out, dpi=80)
