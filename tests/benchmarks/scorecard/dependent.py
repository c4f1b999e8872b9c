"""Simulated rows that depend on each other more strongly than the battery's do.

Each data set has 1200 rows, and eight smooths of 10 functions, of which four do nothing. Covariates and noise are
monotone transforms of AR(1) series, or share a cluster's effect. Four lines have the hourly covariates and other noise:
"uneven" grows fourfold along a covariate, "cycle" comes back every 24 rows, "spells" has a size that wanders, so that
its extremes cluster, and "long memory" adds four time scales.
"""

import numpy as np
import pandas as pd
from scipy import stats

from tests.benchmarks.common import LAWS, smooths
from tests.benchmarks.scorecard.battery import HELD_OUT, Case, autoregression

ROWS = 1200
CLUSTER_SIZE = 20
PANEL_DAYS = 300
COLUMNS = [f"x{j}" for j in range(8)]
IDLE = COLUMNS[4:]
LINES = {
    "daily": {"time": "t"},
    "hourly": {"time": "t"},
    "clusters": {"cluster": "site"},
    "panel": {"time": "t", "cluster": "site"},
    "independent": {"time": "t"},
    "survey": {"sampling_weights": "u"},
    "uneven": {"time": "t"},
    "cycle": {"time": "t"},
    "spells": {"time": "t"},
    "long memory": {"time": "t"},
}
"""The kinds of rows, and the arguments that describe them to `fit`."""
DAILY_COVARIATES = [0.5, 0.7, 0.3, 0.9, 0.8, 0.9, 0.95, 0.95]
AUTOCORRELATIONS = {
    "daily": [*DAILY_COVARIATES, 0.7],
    "hourly": [0.8, 0.9, 0.7, 0.95, 0.95, 0.97, 0.98, 0.98, 0.92],
    "panel": [*DAILY_COVARIATES, 0.6],
    "independent": [*DAILY_COVARIATES, 0.0],
    "survey": [0] * 9,
}
"""Those of the eight covariates, and then the noise's."""
CLUSTER_SHARES = [0.3, 0.5, 0, 0.8, 0.5, 0.8, 1, 1, 0.4]
"""The share of each covariate's variance, and then of the noise's, that lies between clusters."""


def series(rng, autocorrelation, n=ROWS):
    """Draw a stationary AR(1) series of variance 1."""
    return autoregression(rng, autocorrelation, n)


def clustered_columns(rng, site):
    columns = []
    for share in CLUSTER_SHARES:
        between = rng.normal(size=ROWS // CLUSTER_SIZE)[site]
        within = rng.normal(size=ROWS)
        columns.append(np.sqrt(share) * between + np.sqrt(1 - share) * within)
    return columns


def panel_columns(rng, time):
    """Draw columns that are half a series of each site, and half a series that all sites share."""
    local = []
    for autocorrelation in AUTOCORRELATIONS["panel"]:
        by_site = [series(rng, autocorrelation, PANEL_DAYS) for _ in range(ROWS // PANEL_DAYS)]
        local.append(np.concatenate(by_site))
    common = [series(rng, autocorrelation, PANEL_DAYS)[time] for autocorrelation in AUTOCORRELATIONS["panel"]]
    return np.sqrt(0.5) * (np.array(local) + np.array(common))


def noise_in_a_cycle(rng):
    """Draw normal noise of which half is a daily wave, whose size and phase drift over about four days."""
    angle = 2 * np.pi * np.arange(ROWS) / 24
    wave = series(rng, 0.99) * np.cos(angle) + series(rng, 0.99) * np.sin(angle)
    return np.sqrt(0.5) * (wave + series(rng, 0.8))


def noise_in_spells(rng):
    """Draw the normal scores of a fast series times a slow lognormal size."""
    noise = series(rng, 0.5) * np.exp(0.6 * series(rng, 0.98))
    sizes = np.exp(0.6 * stats.norm.ppf((np.arange(400) + 0.5) / 400))
    return stats.norm.ppf(stats.norm.cdf(noise[:, None] / sizes).mean(axis=1))


def latent(line, rng):
    """Return nine standard normal columns, of which the last is the noise, and each row's time and site."""
    row = np.arange(ROWS)
    if line == "panel":
        site, time = np.divmod(row, PANEL_DAYS)
        return panel_columns(rng, time), time, site
    site = row // CLUSTER_SIZE
    if line == "clusters":
        return clustered_columns(rng, site), row, site
    autocorrelations = AUTOCORRELATIONS.get(line, AUTOCORRELATIONS["hourly"])
    columns = [series(rng, autocorrelation) for autocorrelation in autocorrelations]
    if line == "cycle":
        columns[0] = np.sqrt(0.5) * columns[0] + np.cos(2 * np.pi * row / 24)
        columns[-1] = noise_in_a_cycle(rng)
    if line == "spells":
        columns[-1] = noise_in_spells(rng)
    if line == "long memory":
        columns[-1] = sum(series(rng, autocorrelation) for autocorrelation in (0.5, 0.9, 0.98, 0.995)) / 2
    return columns, row, site


def simulate(line, seed):
    """Return the rows in time order, and the function from a level to their true quantiles."""
    rng = np.random.default_rng([seed, list(LINES).index(line)])
    normal, time, site = latent(line, rng)
    uniform = stats.norm.cdf(normal)
    x = uniform[:-1]
    law = LAWS["gamma" if seed % 2 else "normal"]
    location = 3 * x[0] + 1.5 * np.sin(2 * np.pi * x[1]) + 10 * (x[2] - 0.5) ** 2 - 3 * x[3]
    scale = 0.4 + 1.2 * x[3] if line == "uneven" else 1.0
    data = pd.DataFrame(x.T, columns=COLUMNS).assign(
        t=time,
        site=site,
        y=location + scale * law.ppf(uniform[-1]),
        u=1000 * rng.lognormal(size=ROWS),
    )
    return data, lambda tau: location + scale * law.ppf(tau)


def dependent_case(line, seed):
    """At the level 0.9. The first rows, with fresh noise, stand for the held-out ones."""
    table, quantile = simulate(line, seed)
    rows = np.arange(ROWS + HELD_OUT) % ROWS
    noise_sd = (quantile(stats.norm.cdf(1)) - quantile(stats.norm.cdf(-1))) / 2
    return Case(
        kind=line,
        about=f"{ROWS} rows",
        table=table.iloc[rows].reset_index(drop=True),
        formula=f"y ~ {smooths(COLUMNS, k=10)}",
        tau=0.9,
        quantile=lambda level: quantile(level)[rows],
        noise_sd=noise_sd[rows],
        options=LINES[line],
        real=tuple(COLUMNS[:4]),
        idle=tuple(IDLE),
    )
