"""Simulations of one fixed design each, for what the battery meets too seldom: uneven noise, few rows, forecasts."""

import numpy as np
import pandas as pd
from scipy import stats

from tests.benchmarks.scorecard.battery import HELD_OUT, Case, autoregression

SCALES = {
    "eightfold": lambda x, median: 0.2 + 1.4 * x,
    "fiftyfold": lambda x, median: 0.07 * 50**x,
    "burst": lambda x, median: 0.4 * (1 + 6 * np.exp(-(((x - 0.6) / 0.06) ** 2))),
    "with the median": lambda x, median: 0.2 + 0.3 * (median + 1),
}
NOISES = [stats.norm(), stats.norm(), stats.t(5, scale=0.85), stats.gamma(4, scale=0.5)]
CROWDS = {
    "22 plain on 130": ("x{}", 22, 130, 0.05),
    "100 lines on 200": ("lin(x{})", 100, 200, 0.97),
    "120 lines on 90": ("lin(x{})", 120, 90, 0.9),
    "8 smooths on 400": ("s(x{})", 8, 400, 0.97),
}
"""Many coefficients for the rows beyond a level: each term, their number, the rows and the level."""
SERIES = (
    "calm",
    "long memory",
    "skewed and uneven",
    "gaps",
    "uneven times",
    "panel",
    "wild spells",
    "sixfold",
    "short",
)
SIXFOLD = slice(2000, 2250)
"""The steps in which the noise of the series "sixfold" is six times as large."""


def uneven_case(line, seed):
    """Five smooths on 1,000 rows, at the level 0.9. Three move the median, x3 may move the spread, and x4 is idle."""
    rng = np.random.default_rng([seed, list(SCALES).index(line)])
    x = rng.uniform(size=(5, 1000 + HELD_OUT))
    median = 1.5 * x[0] + np.sin(2 * np.pi * x[1]) + 6 * (x[2] - 0.5) ** 2
    scale = SCALES[line](x[3], median)
    law = NOISES[seed % len(NOISES)]

    def quantile(level):
        return median + scale * (law.ppf(level) - law.median())

    table = pd.DataFrame(x.T).add_prefix("x").assign(y=quantile(rng.uniform(size=len(median))))
    formula = "y ~ s(x0) + s(x1) + s(x2) + s(x3) + s(x4)"
    return Case(
        line, "1000 rows", table, formula, 0.9, quantile, scale * law.std(), real=("x0", "x1", "x2"), idle=("x4",)
    )


def crowded_case(line, seed):
    """Three of the covariates have effects: straight ones, or waves under smooths."""
    term, count, rows, tau = CROWDS[line]
    rng = np.random.default_rng([seed, list(CROWDS).index(line)])
    x = rng.normal(size=(rows + HELD_OUT, count))
    median = (np.sin(2 * x[:, :3]) if term.startswith("s") else x[:, :3]) @ [2, -1.5, 1]
    law = NOISES[seed % len(NOISES)]
    table = pd.DataFrame(x).add_prefix("x").assign(y=median + law.rvs(len(x), random_state=rng))
    formula = "y ~ " + " + ".join(term.format(j) for j in range(count))
    return Case(
        line, f"{rows} rows", table, formula, tau, lambda level: median + law.ppf(level), np.full(len(x), law.std())
    )


def traffic_case(seed):
    """The README's example: 800 days whose noise lingers, and grows sixfold with the traffic."""
    rng = np.random.default_rng(seed)
    n = 800 + HELD_OUT
    table = pd.DataFrame(rng.uniform(size=(n, 3)), columns=["temp", "traffic", "idle"]).assign(t=np.arange(n))
    median = 40 + 10 * np.cos(6 * table.temp.to_numpy())
    scale = 2 + 10 * table.traffic.to_numpy()
    table["y"] = median + scale * np.convolve(rng.normal(size=n + 1), [0.8, 0.6], "valid")

    def quantile(level):
        return median + scale * stats.norm.ppf(level)

    return Case("traffic", "800 rows", table, "y ~ s(temp) + s(traffic) + s(idle)", 0.9, quantile, scale, {"time": "t"})


def long_memory(rng, n):
    """Draw fractional Gaussian noise with the Hurst exponent 0.85, which is no finite sum of our kernels."""
    lags = np.arange(n + 1.0)
    covariance = (np.abs(lags - 1) ** 1.7 - 2 * lags**1.7 + (lags + 1) ** 1.7) / 2
    spectrum = np.fft.fft(np.r_[covariance, covariance[-2:0:-1]]).real
    shocks = rng.normal(size=2 * n) + 1j * rng.normal(size=2 * n)
    return np.fft.fft(np.sqrt(spectrum / (2 * n)) * shocks).real[:n]


def simulated_series(line, rng, n=3000):
    """Return rows whose times run from 0 to n, or in a panel of four sites to n / 4."""
    t = np.arange(n, dtype=float)
    site = np.zeros(n, int)
    noise = long_memory(rng, n) if line == "long memory" else autoregression(rng, 0.8, n)
    if line == "uneven times":
        ticks = np.sort(rng.choice(20 * n, n, replace=False))
        t = ticks / 20
        noise = np.sqrt(0.9) * autoregression(rng, 0.8**0.05, 20 * n)[ticks] + np.sqrt(0.1) * rng.normal(size=n)
    if line == "panel":
        site, t = np.divmod(np.arange(n), n // 4)
        noise = (autoregression(rng, 0.9, n // 4)[t] + autoregression(rng, 0.6, n)) / np.sqrt(2)
    if line == "wild spells":
        noise = noise * np.exp(0.6 * autoregression(rng, 0.98, n))
    if line == "sixfold":
        noise[SIXFOLD] *= 6
    x = stats.norm.cdf(autoregression(rng, 0.7, n))
    if line == "skewed and uneven":
        noise = (0.4 + 1.2 * x) * stats.gamma(2, scale=0.7).ppf(stats.norm.cdf(noise))
    data = pd.DataFrame({"t": t, "site": site, "x": x, "y": np.sin(2 * np.pi * x) + noise})
    return data[rng.uniform(size=n) > 0.3] if line == "gaps" else data
