"""`Fit.distribution` on held-out rows: its z-scores, its check loss from few levels, and its ranges for counts.

python -m tests.benchmarks.distribution scores
python -m tests.benchmarks.distribution nhanes --data nhanes.csv
python -m tests.benchmarks.distribution counts
python -m tests.benchmarks.distribution memory
python -m tests.benchmarks.distribution trend --data london.csv
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import pymc_staq as staq
from tests.benchmarks import forecasts
from tests.benchmarks.common import ONE_CHAIN, markdown
from tests.benchmarks.scorecard.designs import simulated_series

FIVE = [0.05, 0.25, 0.5, 0.75, 0.95]
NINETEEN = np.arange(1, 20) / 20
SCORED_LEVELS = np.arange(1, 100) / 100
LAWS = {
    "uniform": stats.uniform(-2, 4),
    "normal": stats.norm(),
    "t(3)": stats.t(3),
    "lognormal": stats.lognorm(0.8),
    "uneven": stats.norm(),
}
"""The laws of the noise. Under "uneven", its scale grows eightfold along x3."""
FORMULA = "y ~ s(x0) + s(x1) + s(x2) + s(x3)"
FOLDS = 5
LEGAL_LIMIT = 104.6
"""The hourly limit for NO₂, in ppb."""


def simulate(n, law, rng):
    data = pd.DataFrame(rng.uniform(size=(n, 4)), columns=["x0", "x1", "x2", "x3"])
    signal = 1.5 * data.x0 + np.sin(2 * np.pi * data.x1) + 6 * (data.x2 - 0.5) ** 2
    scale = 0.3 * 8**data.x3 if law == "uneven" else 1.0
    return data.assign(y=signal + scale * LAWS[law].rvs(n, random_state=rng))


def fitted(formula, data, levels):
    return staq.fit(formula, data, levels, draws=300, random_seed=1, **ONE_CHAIN)


def check_loss(law, y):
    """Return the mean check loss over the rows and over 99 levels."""
    residuals = np.array([y - law.ppf(tau) for tau in SCORED_LEVELS]).T
    return np.mean(residuals * (SCORED_LEVELS - (residuals < 0)))


def held_out(formula, response, training, test):
    """Return the z-scores from five levels and from one, and the check losses from those and from nineteen."""
    five, one, nineteen = (fitted(formula, training, levels).distribution(test) for levels in (FIVE, 0.5, NINETEEN))
    y = test[response]
    losses = np.array([check_loss(law, y) for law in (five, one, nineteen)])
    return five.zscore(y), one.zscore(y), losses


def summarised(z, z_from_one, losses):
    return {
        "mean": z.mean(),
        "sd": z.std(),
        "% under 0.01": 100 * np.mean(z < stats.norm.ppf(0.01)),
        "% over 0.99": 100 * np.mean(z > stats.norm.ppf(0.99)),
        "loss, 5 over 19": losses[0] / losses[2],
        "sd, 1 level": z_from_one.std(),
        "loss, 1 over 19": losses[1] / losses[2],
    }


def with_errors(records, by):
    """Return each column's mean over the data sets, with its standard error."""
    groups = pd.DataFrame(records).groupby(by, sort=False)
    return groups.mean().map("{:.3f}".format) + " ± " + groups.sem().map("{:.3f}".format)


def scores(arguments):
    records = []
    for number, law in enumerate(LAWS):
        for replicate in range(arguments.replicates):
            rng = np.random.default_rng([number, replicate])
            result = held_out(FORMULA, "y", simulate(arguments.rows, law, rng), simulate(10_000, law, rng))
            records.append({"noise": law} | summarised(*result))
    return with_errors(records, "noise")


def nhanes(arguments):
    """Each row is held out once."""
    data = pd.read_csv(arguments.data).dropna()
    fold = np.random.default_rng(0).permutation(len(data)) % FOLDS
    table = {}
    for left, response in (("Height", "Height"), ("BMI", "BMI"), ("log(BMI)", "BMI")):
        formula = f"{left} ~ s(AgeMonths, by=Gender)"
        results = [held_out(formula, response, data[fold != k], data[fold == k]) for k in range(FOLDS)]
        z, z_from_one, losses = zip(*results, strict=True)
        table[left] = summarised(pd.concat(z), pd.concat(z_from_one), np.sum(losses, axis=0))
    return pd.DataFrame(table).T.rename_axis("response")


def counts(arguments):
    """How often a 90% range holds the count, among four times as many new rows as were fitted."""
    records = []
    for replicate in range(10 * arguments.replicates):
        rng = np.random.default_rng(replicate)
        training = simulate(arguments.rows // 2, "uneven", rng)
        test = simulate(4 * len(training), "uneven", rng)
        law = fitted(FORMULA, training, FIVE).distribution(test)
        for threshold in (1.5, 4, 6):
            count = np.sum(test.y > threshold)
            table = law.count_above(threshold).iloc[0]
            chances = law.sf(threshold)
            sd_if_known = np.sqrt(np.sum(chances * (1 - chances)))
            records.append(
                {
                    "threshold": threshold,
                    "share above": count / len(test),
                    "held": table["lower"] <= count <= table["upper"],
                    "held, without the fit's error": abs(count - table["mean"]) <= 1.645 * sd_if_known,
                }
            )
    return with_errors(records, "threshold")


def memory(arguments):
    """Score a fifth year of days under the plain distribution, if the noise has a long memory."""
    records = []
    for seed in range(5 * arguments.replicates):
        data = simulated_series("long memory", np.random.default_rng(seed), 5 * 365)
        past, future = data[:-365], data[-365:]
        law = forecasts.fit("y ~ s(x, k=8)", past, [0.5, 0.9], time="t").distribution(future)
        records.append({"noise": "long memory", "in the 90% range": future.y.between(*law.interval()).mean()})
    return with_errors(records, "noise")


def trend(arguments):
    """Count London's hours above the limit in 2004, from the three years before, with the trend running on or held."""
    hours = pd.read_csv(arguments.data, parse_dates=["date"]).dropna(subset=["no2", "ws", "wd"])
    hours = hours.assign(hour=hours.date.dt.hour, weekday=hours.date.dt.dayofweek)
    past = hours[hours.date.dt.year.between(2001, 2003)]
    future = hours[hours.date.dt.year == 2004]
    terms = "C(weekday) + s(ws, k=8) + s(wd, period=360, k=12) + s(hour, period=24, k=12)"
    table = {}
    for term in ("s(date, k=8)", 's(date, k=8, extrapolation="constant")'):
        fit = staq.fit(f"no2 ~ {terms} + {term}", past, [0.5, 0.9], time="date", draws=200, random_seed=1, **ONE_CHAIN)
        table[f"`{term}`"] = fit.forecast(future).count_above(LEGAL_LIMIT).loc["all"]
    return pd.DataFrame(table).T.assign(seen=np.sum(future.no2 > LEGAL_LIMIT)).rename_axis("trend")


def main():
    studies = {study.__name__: study for study in (scores, nhanes, counts, memory, trend)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--data", help="the path of nhanes.csv or london.csv")
    parser.add_argument("--rows", type=int, default=1000)
    parser.add_argument("--replicates", type=int, default=8)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    print(markdown(studies[arguments.study](arguments)))


if __name__ == "__main__":
    main()
