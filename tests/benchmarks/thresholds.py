"""The figures of docs/thresholds.md, on simulated data.

python -m tests.benchmarks.thresholds {ties,rounding,tails,series,knots,groups} [--sets N]
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import signal as filters
from scipy import special, stats

import pymc_staq as staq
from tests.benchmarks.common import markdown

NINETEEN = np.arange(1, 20) / 20
NOISES = {"normal": stats.norm(), "t(4)": stats.t(4), "lognormal": stats.lognorm(0.6)}


def fit(formula, data, levels, draws=300, **options):
    defaults = {"tune": 40, "sweeps": 2, "chains": 1, "cores": 1, "random_seed": 1, "progressbar": False}
    return staq.fit(formula, data, levels, draws=draws, **defaults | options)


def table(rng, n):
    return pd.DataFrame(rng.uniform(size=(n, 2)), columns=["x", "z"])


def tied(kind, rng, n=2000):
    """A table, and the true P(y > t) for some thresholds."""
    data = table(rng, n)
    signal = np.sin(2 * np.pi * data.x) + 1.2 * (data.z - 0.5)
    if kind == "70% zeros":
        wet, amount = special.expit(signal - 0.95), stats.gamma(0.8, scale=5 * np.exp(0.3 * signal))
        y = (rng.uniform(size=n) < wet) * amount.rvs(random_state=rng)
        return data.assign(y=y), {t: wet * amount.sf(t) for t in (0, 2)}
    if kind.startswith("Poisson"):
        law = stats.poisson(2.5 + signal if "additive" in kind else np.exp(0.8 + 0.5 * signal))
        return data.assign(y=law.rvs(random_state=rng)), {t: law.sf(t) for t in (0, 2)}
    law = stats.lognorm(0.8, scale=np.exp(0.5 * signal))
    y = law.rvs(random_state=rng)
    return data.assign(y=np.where(y < 0.8, 0.4, y)), {0.4: law.sf(0.8), 2: law.sf(2)}


def ties(sets):
    """The mean absolute error of P(y > t), from 19 levels."""
    rows = []
    for kind in (
        "70% zeros",
        "detection limit",
        "Poisson, additive",
        "Poisson, log-linear",
        "Poisson, log-linear, sqrt(y)",
    ):
        for seed in range(sets or 4):
            data, truths = tied(kind, np.random.default_rng(seed))
            for choice in ("keep", "auto"):
                own = fit(f"{'sqrt(y)' if 'sqrt' in kind else 'y'} ~ s(x) + s(z)", data, NINETEEN, 60, ties=choice)
                for t, truth in truths.items():
                    rows.append(
                        (kind, t, choice, np.abs(own.exceedance(t, scale="response")["probability"] - truth).mean())
                    )
    return pd.DataFrame(rows, columns=["response", "t", "ties", "error"]).pivot_table(
        "error", ["response", "t"], "ties"
    )


def rounding(sets):
    """Readings rounded to a step, in units of the noise: the errors of the 0.9-quantile and of P(y > t)."""
    rows = []
    for step in (0.05, 0.15, 0.3, 1.0):
        for seed in range(sets or 6):
            rng = np.random.default_rng(seed)
            data = table(rng, 1000)
            signal = np.sin(2 * np.pi * data.x) + 1.2 * (data.z - 0.5)
            data["y"] = step * np.round((signal + rng.normal(size=1000)) / step)
            quantile, chance = step * np.round((signal + stats.norm.ppf(0.9)) / step), stats.norm.sf(step / 2 - signal)
            for choice in ("keep", "auto"):
                own = fit("y ~ s(x) + s(z)", data, [0.1, 0.3, 0.5, 0.7, 0.9], 100, ties=choice)
                errors = own.predict()[0.9] - quantile, own.exceedance(0)["probability"] - chance
                rows.append((step, choice, *(np.abs(error).mean() for error in errors), "spread" in repr(own)))
    return (
        pd.DataFrame(rows, columns=["step", "ties", "quantile", "P(y > 0)", "spread"]).groupby(["step", "ties"]).mean()
    )


def tails(sets):
    """From the levels 0.5 and 0.9, at each row's true threshold. A data set's ratio is its median row's."""
    rows = []
    for name, law in NOISES.items():
        for seed in range(sets or 30):
            rng = np.random.default_rng(seed)
            data = table(rng, 2000)
            signal, scale = np.sin(2 * np.pi * data.x) + data.z, 0.6 + 0.8 * data.z
            own = fit("y ~ s(x) + s(z)", data.assign(y=signal + scale * law.rvs(2000, random_state=rng)), [0.5, 0.9])
            for p in (0.2, 0.005, 0.001):
                found = own.exceedance(signal + scale * law.isf(p), extrapolate=True, prob=0.9)
                doublings = np.log2(found["probability"] / p)
                covered = ((found["lower"] <= p) & (p <= found["upper"])).mean()
                ends = (found[["lower", "upper"]] / p).median()
                rows.append((p, name, abs(doublings.median()) < 1, (doublings.abs() < 1).mean(), covered, *ends))
    names = ["p", "noise", "sets within 2×", "rows within 2×", "90% interval holds", "lower / p", "upper / p"]
    return pd.DataFrame(rows, columns=names).groupby(["p", "noise"], sort=False).mean().sort_index(ascending=False)


def series(sets):
    """As `tails` with normal noise, on days whose noise has an autocorrelation of 0.7."""
    rows = []
    for seed in range(sets or 30):
        rng = np.random.default_rng(seed)
        data, noise = table(rng, 2000), filters.lfilter([np.sqrt(1 - 0.7**2)], [1, -0.7], rng.normal(size=2100))[100:]
        signal = np.sin(2 * np.pi * data.x) + data.z
        for time in (None, "day"):
            own = fit("y ~ s(x) + s(z)", data.assign(y=signal + noise, day=np.arange(2000)), [0.5, 0.9], time=time)
            found = own.exceedance(signal + stats.norm.isf(0.005), extrapolate=True, prob=0.9)
            covered = ((found["lower"] <= 0.005) & (found["upper"] >= 0.005)).mean()
            rows.append((str(time), abs(np.log2(found["probability"].median() / 0.005)) < 1, covered))
    return pd.DataFrame(rows, columns=["time", "sets within 2×", "90% interval holds"]).groupby("time").mean()


def knots(sets):
    """The RMSE of the median over the fitted rows."""
    cases = {
        "Pareto(1.2), sin(2 log x)": (stats.pareto(1.2), lambda x: np.sin(2 * np.log(x))),
        "Pareto(1.2), log x": (stats.pareto(1.2), np.log),
        "lognormal, a dip at 0.5": (stats.lognorm(1), lambda x: -2.6 * np.exp(-(((x - 0.5) / 0.25) ** 2))),
        "exponential, sin x": (stats.expon(), np.sin),
        "normal, x² / 2": (stats.norm(), lambda x: x**2 / 2),
    }
    rows = []
    for name, (law, curve) in cases.items():
        for seed in range(sets or 10):
            rng = np.random.default_rng(seed)
            x = law.rvs(1000, random_state=rng)
            data = pd.DataFrame({"x": x, "y": curve(x) + 0.5 * rng.normal(size=1000)})
            for kind in ("even", "blend"):
                fitted = fit(f"y ~ s(x, knots='{kind}')", data, 0.5).predict()[0.5]
                rows.append((name, kind, np.sqrt(np.mean((fitted - curve(x)) ** 2))))
    return pd.DataFrame(rows, columns=["case", "knots", "rmse"]).pivot_table("rmse", "case", "knots", sort=False)


def groups(sets):
    """The share of new groups' true quantiles in the 95% band, and of their responses in the 80% interval."""
    rows, levels = [], [0.1, 0.5, 0.9]
    for count, size, between in ((30, 20, 1.0), (8, 60, 1.0), (100, 5, 1.0), (30, 20, 0.3)):
        for seed in range(sets or 12):
            rng = np.random.default_rng(seed)
            data = table(rng, count * size + 300).assign(
                g=np.r_[np.arange(count * size) % count, 1000 + np.arange(300)]
            )
            centre = np.sin(2 * np.pi * data.x) + between * rng.normal(size=1300)[data.g]
            data["y"], new = centre + rng.normal(size=len(data)), data.g >= 1000
            own = fit("y ~ s(x) + re(g)", data[~new], levels, 500)
            (lower, upper), (low, high) = own.credible_band(data[new]), own.prediction_interval(data[new], 0.8)
            held = [(centre[new] + stats.norm.ppf(tau)).between(lower[tau], upper[tau]).mean() for tau in levels[1:]]
            rows.append((f"{count} of {size} rows", between, *held, data.y[new].between(low, high).mean()))
    names = ["groups", "their sd", "τ = 0.5", "τ = 0.9", "80% interval"]
    return pd.DataFrame(rows, columns=names).groupby(names[:2], sort=False).mean()


if __name__ == "__main__":
    studies = {study.__name__: study for study in (ties, rounding, tails, series, knots, groups)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--sets", type=int, help="simulated data sets for each line")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    print(markdown(studies[arguments.study](arguments.sets)))
