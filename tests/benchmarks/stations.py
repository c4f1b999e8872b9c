"""Twenty simulated stations and one of bad data, in one process and on a local Dask cluster that loses a worker.

python -m tests.benchmarks.stations
"""

import logging
import threading
import time
import warnings

import numpy as np
import pandas as pd
from distributed import Client, LocalCluster

import pymc_staq as staq
from pymc_staq.cli import simulate

if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    data = pd.concat([simulate.air_quality(730, seed).assign(station=seed) for seed in range(21)])
    data.loc[data.station == 20, "wind"] = 0.0

    def run(executor):
        began, options = time.perf_counter(), {"draws": 300, "tune": 50, "chains": 2, "progressbar": False}
        fits = staq.fit_groups(simulate.FORMULA, data, "station", 0.9, executor=executor, random_seed=1, **options)
        print(f"{len(fits)} fits in {time.perf_counter() - began:.0f} s; errors: {fits.errors}")
        return np.array([fit.idata[0.9]["posterior"]["beta"] for fit in fits.values()])

    here = run(None)
    options = {
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
        "silence_logs": logging.CRITICAL,
    }
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        worker = cluster.workers[0].process.process
        threading.Timer(12, client.sync, [worker.kill]).start()
        there = run(client.get_executor())
        print(f"the killed worker's exit code: {worker.exitcode}; identical draws: {np.array_equal(here, there)}")
