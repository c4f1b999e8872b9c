"""Save a small fit of every kind of term, with its results, for later releases' tests to open.

Run it once under each PyMC version when the format version changes:

    python -m tests.benchmarks.keep_fit
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm

from pymc_staq.storage.fit_file import FORMAT_VERSION
from tests.helpers import EVERY_TERM, GRID, mixed_data, quick

SAVED = Path(__file__).parents[1] / "storage" / "saved"
TAU = 0.8


def keep(name, formula, data, **options):
    """Save a fit, and beside it the first rows with the results that a loaded copy must give."""
    path = SAVED / f"format{FORMAT_VERSION}_{name}.nc"
    if path.exists():
        raise SystemExit(f"{path} exists, and must stay as it is")
    fit = quick(formula, data, TAU, draws=10, chains=2, **options)
    fit.save(path)
    _, upper = fit.credible_band()
    inclusion = pd.Series(fit.inclusion().iloc[:, -1].to_numpy())
    expected = data.assign(predicted=fit.predict()[TAU], upper=upper[TAU], inclusion=inclusion)
    expected["noise_scale"] = fit.noise_scale()
    expected["z_score"] = fit.distribution(data).zscore(data.y)
    if "time" in options:
        expected.loc[:19, "forecast"] = fit.forecast(data[:20].assign(t=data.t + len(data))).ppf(TAU)
    expected[:20].to_csv(path.with_suffix(".csv"), index=False)


def main():
    data = mixed_data(80)
    version = f"pymc{pm.__version__[0]}"
    keep(version, EVERY_TERM, data, neighbours={"region": GRID})

    counts = data.assign(y=(data.y - data.y.min()).round(), t=data.y.rank(), u=1 + data.z, skewed=1 / data.z)
    formula = "y ~ s(x, k=6) + s(skewed, k=6) + re(id)"
    keep(f"{version}_options", formula, counts, time="t", cluster="g", sampling_weights="u", relative_to=0.5)

    series = mixed_data(300).assign(t=np.arange(300))
    noise = np.convolve(np.random.default_rng(0).normal(size=302), [0.8, 0.5, 0.3], "valid")
    series = series.assign(y=2 * series.x + np.exp(3 * series.z) * noise, v=series.v.mask(series.t % 7 == 0))
    formula = "y ~ s(x, k=6, shape='increasing') + s(z, k=6) + lin(v)"
    keep(f"{version}_series", formula, series, time="t", missing="indicator")

    peak = mixed_data(400).assign(site=np.arange(400) % 20)
    peak = peak.assign(y=peak.y + 10 * (abs(peak.x - 0.5) < 0.03) + 2 * np.sin(peak.site))
    keep(f"{version}_features", "y ~ s(x) + s(z, k=6) + re(site)", peak)


if __name__ == "__main__":
    main()
