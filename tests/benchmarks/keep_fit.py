"""Save a small fit of every kind of term, with its results, for later releases' tests to open.

Run it once under each PyMC version when the format version changes:

    python -m tests.benchmarks.keep_fit
"""

from pathlib import Path

import pandas as pd
import pymc as pm

from pymc_staq.results.storage import FORMAT_VERSION
from tests.helpers import EVERY_TERM, GRID, mixed_data, quick

if __name__ == "__main__":
    path = Path(__file__).parents[1] / "results" / "saved" / f"format{FORMAT_VERSION}_pymc{pm.__version__[0]}.nc"
    if path.exists():
        raise SystemExit(f"{path} exists, and must stay as it is")
    data = mixed_data(80)
    fit = quick(EVERY_TERM, data, 0.8, neighbours={"region": GRID}, draws=10, chains=2)
    fit.save(path)
    expected = data.assign(predicted=fit.predict()[0.8], upper=fit.credible_band()[1][0.8])
    expected.assign(inclusion=pd.Series(fit.inclusion()[0.8].to_numpy()))[:20].to_csv(
        path.with_suffix(".csv"), index=False
    )
