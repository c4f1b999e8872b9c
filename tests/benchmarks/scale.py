"""The time of a sweep and the memory of a whole fit, as the rows grow. Simulated data, nine smooths.

python -m tests.benchmarks.scale [ROWS ...]
"""

import argparse
import multiprocessing
import resource
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import pandas as pd

import pymc_staq as staq
from tests.benchmarks.common import load, markdown


def peak():
    return round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)


def measure(rows):
    warnings.simplefilter("ignore")
    formula, data = load(None, rows=rows)
    # The two pilot runs would be most of a million rows' time, and need no more memory than a chain.
    rate = "auto" if rows <= 100_000 else 0.4
    began = time.perf_counter()
    fit = staq.fit(formula, data, 0.9, draws=5, tune=5, chains=2, learning_rate=rate, random_seed=1, progressbar=False)
    result = {"short fit, s": time.perf_counter() - began, "peak MB": peak()}
    model, sweeps, seconds = fit.models[0.9], max(300_000 // rows, 2), []
    step, point = staq.steps.Collapsed(model=model, sweeps=sweeps, rng=1), model.initial_point()
    for _ in range(15):
        began = time.perf_counter()
        point, _ = step.step(point)
        seconds.append((time.perf_counter() - began) / sweeps)
    return {"ms for a sweep": 1000 * pd.Series(seconds).median()} | result


def predict(rows):
    warnings.simplefilter("ignore")
    fit, (_, new) = staq.fit(*load(None), 0.9, random_seed=1, progressbar=False), load(None, rows=rows)
    for method in (fit.predict, fit.credible_band):
        began = time.perf_counter()
        method(new)
        print(f"{method.__name__} for {rows:,} new rows: {time.perf_counter() - began:.0f} s, peak {peak()} MB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", type=int, default=[1000, 10_000, 100_000, 1_000_000])
    sizes = parser.parse_args().rows
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        table = pd.DataFrame(list(pool.map(measure, sizes)), index=pd.Index(sizes, name="rows"))
        print(markdown(table, 2), flush=True)
        pool.submit(predict, sizes[-1]).result()
