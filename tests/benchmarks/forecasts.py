"""Forecasts beside boosted trees, and how good the ranges of counts are.

    python -m tests.benchmarks.forecasts real --london london.csv --madrid madrid.csv
    python -m tests.benchmarks.forecasts ranks [--replicates 100]
    python -m tests.benchmarks.forecasts counts --london london.csv
    python -m tests.benchmarks.forecasts scaling

Each fit is one short chain. The loss is the mean check loss over seven levels.
"""

import argparse
import time
import tracemalloc
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import pymc_staq as staq
from tests.benchmarks.common import ONE_CHAIN, markdown, smooths
from tests.benchmarks.scorecard.designs import simulated_series

FITTED = [0.05, 0.25, 0.5, 0.75, 0.95]
SCORED = np.array([0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95])
STEPS = (1, 3, 24)
MADRID = ["prec", "temp", "vel", "racha", "pres_max", "pres_min", "traffic_m30"]
POLLUTANTS = ("no2", "o3", "pm10", "co")


def fit(formula, data, levels=FITTED, time="date", **options):
    return staq.fit(
        formula, data, levels, time=time, draws=200, tune=20, sweeps=1, random_seed=0, **ONE_CHAIN, **options
    )


def with_calendar(data):
    dates = data.date.dt
    kind = dates.day_of_week.map({5: "Saturday", 6: "Sunday"}).fillna("working")
    return data.assign(hour=dates.hour, weekday=dates.day_of_week, day=dates.day_of_year, kind=kind)


def check_loss(y, quantiles):
    residual = y.to_numpy()[:, None] - quantiles
    return np.mean(residual * (SCORED - (residual < 0)))


def quantiles_of(distribution):
    return np.column_stack([distribution.ppf(level) for level in SCORED])


def boosted_trees(data, past, future, covariates, step, ahead):
    """Return LightGBM's quantiles, from the covariates and up to six of the readings that a forecast may know."""
    from lightgbm import LGBMRegressor

    features = data[covariates].copy()
    readings = data.set_index("date").no2
    for lag in {*range(ahead, ahead + 4), max(ahead, 7), max(ahead, 24)}:
        features[f"lag {lag}"] = readings.reindex(data.date - lag * step).to_numpy()
    options = {"n_estimators": 200, "learning_rate": 0.05, "num_leaves": 15, "n_jobs": 1, "verbose": -1}
    models = [LGBMRegressor(objective="quantile", alpha=level, **options) for level in SCORED]
    quantiles = [model.fit(features.loc[past.index], past.no2).predict(features.loc[future.index]) for model in models]
    return np.sort(np.column_stack(quantiles))


def real_series(arguments):
    """Yield a name, the rows, the first held-out date, the formula's right side, its covariates and the step."""
    madrid = with_calendar(pd.read_csv(arguments.madrid, parse_dates=["date"]))
    terms = f"C(weekday) + s(day, period=365.25) + {smooths(MADRID)}"
    yield "Madrid, 2019", madrid, "2019", terms, [*MADRID, "weekday", "day"], pd.Timedelta("1D")

    london = with_calendar(pd.read_csv(arguments.london, parse_dates=["date"]))
    london = london[london.date.between("2001", "2002-04", inclusive="left")]
    wind = "C(weekday) + s(ws) + s(wd, period=360)"
    for name, hours in {"one daily cycle": "", "a cycle for each kind of day": ", by=kind"}.items():
        terms = f"{wind} + s(hour, period=24{hours})"
        yield f"London, early 2002, {name}", london, "2002", terms, ["ws", "wd", "hour", "weekday"], pd.Timedelta("1h")


def real(arguments):
    rows = []
    trees = {}
    for name, data, cut, terms, covariates, step in real_series(arguments):
        complete = data.dropna(subset=["no2", *covariates])
        past, future = complete[complete.date < cut], complete[complete.date >= cut]
        fitted = fit(f"no2 ~ {terms}", past)
        alone = check_loss(future.no2, quantiles_of(fitted.distribution(future)))
        for ahead in STEPS:
            forecast = fitted.forecast(future, horizon=ahead * step)
            if (cut, ahead) not in trees:
                trees[cut, ahead] = check_loss(future.no2, boosted_trees(data, past, future, covariates, step, ahead))
            loss = check_loss(future.no2, quantiles_of(forecast))
            rows.append(
                {
                    "series": name,
                    "steps": ahead,
                    "loss": loss,
                    "over the fit alone": loss / alone,
                    "over the trees": loss / trees[cut, ahead],
                    "in the 90% range": future.no2.between(*forecast.interval()).mean(),
                }
            )
    print(markdown(pd.DataFrame(rows).set_index("series")))


def ranks(arguments):
    """Rank the counts of a fifth year of days among those drawn from the four years before."""
    rows = []
    month = np.arange(365) * 12 // 365
    for seed in range(arguments.replicates or 100):
        rng = np.random.default_rng(seed)
        data = simulated_series("long memory", rng, 5 * 365)
        past, future = data[:-365], data[-365:]
        limit = past.y.quantile(0.8)
        paths = fit("y ~ s(x, k=8)", past, [0.5, 0.9], time="t").forecast(future).rvs(400, random_state=rng) > limit
        seen = (future.y > limit).to_numpy()
        for period, days in [("year", month >= 0), *(("month", month == each) for each in range(12))]:
            drawn, count = paths[:, days].sum(axis=1), seen[days].sum()
            rank = ((drawn < count).sum() + rng.uniform() * ((drawn == count).sum() + 1)) / (len(drawn) + 1)
            rows.append({"period": period, "seed": seed, "rank": rank})
    for period, table in pd.DataFrame(rows).groupby("period"):
        inside = table["rank"].between(0.05, 0.95).groupby(table.seed).mean()
        fifths = np.histogram(table["rank"], 5, (0, 1))[0] / len(table)
        # A series' months depend on each other, so the test takes one from each.
        one_each = table.groupby("seed").sample(1, random_state=0)["rank"]
        print(
            f"{period}s: {inside.mean():.3f} ± {inside.sem():.3f} in the middle 90%; by fifths {fifths.round(3)}; "
            f"Kolmogorov-Smirnov p = {stats.kstest(one_each, 'uniform').pvalue:.2f}"
        )


def daily_means(path):
    hours = pd.read_csv(path, parse_dates=["date"])
    angle = np.radians(hours.wd)
    days = hours.assign(east=np.sin(angle), north=np.cos(angle)).resample("D", on="date").mean().reset_index()
    return with_calendar(days.assign(wd=np.degrees(np.arctan2(days.east, days.north)) % 360, month=days.date.dt.month))


def counts(arguments):
    """Count the days over each pollutant's 0.8 quantile, in each year from the years before it."""
    days = daily_means(arguments.london)
    rows = []
    for pollutant in POLLUTANTS:
        complete = days.dropna(subset=[pollutant, "ws", "wd"])
        for year in range(2001, 2005):
            past, future = complete[complete.date.dt.year < year], complete[complete.date.dt.year == year]
            limit = past[pollutant].quantile(0.8)
            formula = f"{pollutant} ~ C(weekday) + s(ws) + s(wd, period=360) + s(day, period=365.25)"
            forecast = fit(formula, past).forecast(future)
            is_over = future[pollutant] > limit
            months = forecast.count_above(limit, by="month")
            whole = forecast.count_above(limit).iloc[0]
            held = is_over.groupby(future.month).sum().between(months.lower, months.upper)
            rows.append(
                {"pollutant": pollutant, "months": held.mean(), "years": whole.lower <= is_over.sum() <= whole.upper}
            )
    table = pd.DataFrame(rows).set_index("pollutant").astype(float)
    print(markdown(table.groupby("pollutant", sort=False).mean()))
    print(f"months {table.months.mean():.3f} ± {table.months.sem():.3f}; years {table.years.sum():.0f} of {len(table)}")


def scaling(_arguments):
    """Time a back-test and a count, on ten times the rows."""
    data = simulated_series("autoregression", np.random.default_rng(0), 505_000)
    fitted = fit("y ~ s(x, k=8)", data[:5000], time="t")
    jobs = {
        "back-test": (lambda rows: fitted.forecast(rows, horizon=1).interval(), (5000, 50_000, 500_000)),
        "count": (lambda rows: fitted.forecast(rows).count_above(1.5), (876, 8760)),
    }
    for name, (job, sizes) in jobs.items():
        job(data[5000:5010])
        for size in sizes:
            rows = data[5000 : 5000 + size]
            start = time.process_time()
            job(rows)
            seconds = time.process_time() - start
            tracemalloc.start()
            job(rows)
            print(f"{name} of {size:,} rows: {seconds:.2f} s, {tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB")
            tracemalloc.stop()


def main():
    studies = {study.__name__: study for study in (real, ranks, counts, scaling)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--london")
    parser.add_argument("--madrid")
    parser.add_argument("--replicates", type=int)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    studies[arguments.study](arguments)


if __name__ == "__main__":
    main()
