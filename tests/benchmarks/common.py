"""What the studies share: simulated data with known quantiles, and the Madrid formula."""

import numpy as np
import pandas as pd
from scipy import stats

MADRID = ["co", "o3", "prec", "temp", "vel", "racha", "pres_max", "pres_min", "traffic_m30"]
SIMULATED = [f"x{j}" for j in range(9)]
LAWS = {"normal": stats.norm(), "fan": stats.norm(), "t(3)": stats.t(3), "gamma": stats.gamma(2, scale=0.7)}


def smooths(columns, k=None):
    return " + ".join(f"s({column})" if k is None else f"s({column}, k={k})" for column in columns)


def simulate(n, law, rng, correlation=0.0, dense=False):
    """Nine uniform covariates (a Gaussian copula), three with effects. Returns the table and its true quantiles.

    If `dense`, the other six get a weak random line and curve each, so that no part is exactly null.
    """
    normal = np.sqrt(correlation) * rng.normal(size=(n, 1)) + np.sqrt(1 - correlation) * rng.normal(size=(n, 9))
    x = stats.norm.cdf(normal)
    signal = 1.5 * x[:, 0] + np.sin(2 * np.pi * x[:, 1]) + 6 * (x[:, 2] - 0.5) ** 2
    for j in range(3, 9) if dense else ():
        signal += rng.normal(0, 0.5) * x[:, j] + rng.normal(0, 0.25) * np.sin(rng.uniform(3, 10) * x[:, j] + j)
    scale = 0.4 + 1.2 * x[:, 3] if law == "fan" else 1.0
    data = pd.DataFrame(x, columns=SIMULATED).assign(y=signal + scale * LAWS[law].rvs(n, random_state=rng))
    return data, lambda tau: signal + scale * LAWS[law].ppf(tau)


def real_parts(law, tau):
    parts = [("x0", "linear"), ("x1", "linear"), ("x1", "nonlinear"), ("x2", "nonlinear")]
    return parts + [("x3", "linear")] * (law == "fan" and tau != 0.5)


def load(path, k=None, rows=1250):
    """The Madrid table at `path` with its formula, or simulated data if there is no path."""
    if path is None:
        return f"y ~ {smooths(SIMULATED, k)}", simulate(rows, "fan", np.random.default_rng(0), 0.3)[0]
    return f"no2 ~ C(year) + {smooths(MADRID, k)}", pd.read_csv(path).dropna()


def markdown(table, digits=3):
    """A table, ready for the docs."""
    table = table.reset_index().round(digits)
    rows = [table.columns, ["---"] * table.shape[1], *table.astype(object).to_numpy()]
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in rows)
