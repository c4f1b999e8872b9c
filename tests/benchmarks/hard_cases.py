"""The cases in which a fit is most easily wrong in silence: high peaks, small groups, random slopes and placebos.

    python -m tests.benchmarks.hard_cases STUDY FOLDER [--sets N] [--rscript PATH]

The studies are peaks, groups, slopes, sleepstudy, placebos, mcycle and advice. The peers in sleepstudy and mcycle are
R's nlme and qgam.
"""

import argparse
import itertools
import re
import subprocess
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import pymc_staq as staq
from tests.benchmarks.common import MADRID, band_scores, markdown, smooths
from tests.benchmarks.scorecard import real
from tests.benchmarks.scorecard.sections import SHORT_CHAIN, check_loss


def fit(formula, data, levels, **options):
    warnings.simplefilter("ignore")
    return staq.fit(formula, data, levels, **(SHORT_CHAIN | options), cores=1, random_seed=1, progressbar=False)


def tabulate(measure, cases, by):
    """Measure the cases side by side, and give each group's means with their standard errors."""
    with ProcessPoolExecutor() as pool:
        rows = pd.DataFrame(itertools.chain(*pool.map(measure, *zip(*cases, strict=True))))
    groups = rows.groupby(by, sort=False)
    print(markdown(groups.mean().map("{:.3f}".format) + groups.sem().map(" ({:.3f})".format).replace(" (nan)", "")))


def one_peak(period, rows, height, seed):
    rng = np.random.default_rng([seed, period, rows])
    phase = np.arange(rows) % period
    is_peak = phase == period - 1
    data = pd.DataFrame({"t": phase, "y": height * is_peak + rng.normal(size=rows)})
    fitted = fit(f"y ~ s(t, period={period})", data, [0.5, 0.9], chains=4, draws=200)
    errors = fitted.predict(data[:period]) - np.add.outer(height * is_peak[:period], [0, stats.norm.ppf(0.9)])
    scores = {f"error at {tau}": abs(errors[tau].iloc[-1]) for tau in errors}
    return [{"period": period, "rows": rows, "height": height, **scores, "elsewhere": errors[:-1].abs().max(axis=None)}]


def peaks(arguments):
    """One month or one hour lies apart, by so many standard deviations of the noise."""
    sizes = [(12, 240), (24, 1200), (24, 50_000)]
    cases = itertools.product(sizes, [5, -5, 12, -30, 100], range(arguments.sets or 3))
    tabulate(one_peak, [(*size, height, seed) for size, height, seed in cases], ["period", "rows", "height"])


def small_groups(size, seed):
    rng = np.random.default_rng([seed, size])
    g = np.arange(600) % (600 // size)
    x = rng.uniform(size=len(g))
    median = np.sin(2 * np.pi * x) + (1 + seed % 2) * rng.normal(size=len(g))[g]
    data = pd.DataFrame({"x": x, "g": g, "y": median + rng.normal(size=len(g))})
    rows = []
    for name, options in {"default": {}, "relative_to=0.5": {"relative_to": 0.5}}.items():
        fitted = fit("y ~ s(x) + re(g)", data, [0.1, 0.9], **options)
        for tau in (0.1, 0.9):
            scores = band_scores(fitted, tau, median + stats.norm.ppf(tau))
            rows.append(
                {"rows in a group": size, "fit": name, **scores, "inclusion": fitted.inclusion()[tau]["g"].item()}
            )
    return rows


def groups(arguments):
    """600 rows in small groups, whose effects are one or two times the noise, at the levels 0.1 and 0.9."""
    tabulate(small_groups, list(itertools.product([3, 6], range(arguments.sets or 12))), ["rows in a group", "fit"])


def random_slopes(count, seed):
    rng = np.random.default_rng([seed, count])
    g, x = np.divmod(np.arange(10 * count), 10)
    intercepts, slopes = rng.normal(size=(2, count))
    y = intercepts[g] + (0.5 + 0.25 * slopes[g]) * x + rng.normal(size=len(g))
    slope = fit("y ~ x + re(g) + te(x, g)", pd.DataFrame({"g": g, "x": x, "y": y}), 0.5).summary().loc[0.5, "x"]
    return [{"groups": count, "holds": slope.lower < 0.5 < slope.upper, "sd × √groups": slope.sd * np.sqrt(count)}]


def slopes(arguments):
    """The population's slope is 0.5, and the groups' slopes have a standard deviation of 0.25."""
    tabulate(random_slopes, list(itertools.product([6, 10, 16, 17, 40], range(arguments.sets or 100))), "groups")


def in_r(arguments, program, **tables):
    """Run a program in a folder that holds the tables as CSV, and return what it prints."""
    with tempfile.TemporaryDirectory() as folder:
        for name, table in tables.items():
            table.to_csv(Path(folder, f"{name}.csv"), index=False)
        return subprocess.run(
            [arguments.rscript, "-e", program], cwd=folder, capture_output=True, text=True, check=True
        ).stdout


def sleepstudy(arguments):
    data = real.read("lme4/sleepstudy", arguments.folder)
    fitted = fit("Reaction ~ Days + re(Subject) + te(Days, Subject)", data, [0.1, 0.5, 0.9], chains=4, draws=1000)
    print(fitted.summary().loc[0.5].round(2))
    lower, upper = fitted.distribution(pd.DataFrame({"Days": [0, 9], "Subject": 0})).interval()
    print("A new subject's 90% range on the days 0 and 9:", (upper - lower).round(1).tolist())
    program = (
        "m <- nlme::lme(Reaction ~ Days, read.csv('d.csv'), ~ Days | Subject); summary(m)$tTable; nlme::VarCorr(m)"
    )
    print(in_r(arguments, program, d=data))


def placebo_parts(name, folder, seed):
    """Add real covariates again, shifted far and run backwards. They keep their persistence, and cannot matter."""
    rng = np.random.default_rng(seed)
    if name == "Madrid":
        data = real.read("madrid.csv", folder)
        window, terms, sources = slice(None), f"C(year) + {smooths(MADRID)}", ["co", "o3", "temp", "pres_max", "vel"]
    else:
        data = real.read("london.csv", folder)
        hours = int(name.split()[1])
        start = rng.integers(len(data) - hours)
        window, terms, sources = slice(start, start + hours), real.WIND, ["ws", "o3", "pm10", "co"]
    shifts = rng.integers(len(data) // 4, 3 * len(data) // 4, len(sources))
    fakes = {
        f"fake_{x}": np.roll(data[x].bfill().ffill(), shift)[::-1] for x, shift in zip(sources, shifts, strict=True)
    }
    rows = data.assign(**fakes)[window]
    if rows.no2.count() < len(rows) / 2:
        return []
    selected = (
        fit(f"no2 ~ {terms} + {smooths(fakes)}", rows, [0.5, 0.9], time="date").inclusion().loc[list(fakes)] >= 0.5
    )
    return [{"rows": name, **selected.mean().add_prefix("selected at ")}]


def placebos(arguments):
    names = ["Madrid", "London, 720 hours", "London, 2000 hours", "London, 8760 hours"]
    tabulate(placebo_parts, list(itertools.product(names, [arguments.folder], range(arguments.sets or 10))), "rows")


def mcycle(arguments):
    """The held-out check loss at three levels, over five folds, beside qgam's adaptive smooth."""
    data = real.read("mcycle.csv", arguments.folder)
    levels = np.array([0.1, 0.5, 0.9])
    program = """d <- read.csv('d.csv')
    for (k in 0:4) {
      capture.output(m <- qgam::mqgam(accel ~ s(times, k = 20, bs = 'ad'), d[d$fold != k, ], qu = c(0.1, 0.5, 0.9)))
      cat(sapply(c(0.1, 0.5, 0.9), function(q) qgam::qdo(m, q, predict, newdata = d[d$fold == k, ])), '\\n') }"""
    losses = []
    for split in range(arguments.sets or 10):
        data["fold"] = np.random.default_rng(split).permutation(len(data)) % 5
        for fold, line in enumerate(in_r(arguments, program, d=data).splitlines()):
            new = data[data.fold == fold]
            ours = fit("accel ~ s(times)", data[data.fold != fold], levels).predict(new).to_numpy()
            theirs = np.array(line.split(), float).reshape(3, -1).T
            losses.append([check_loss(new[["accel"]].to_numpy() - each, levels) for each in (ours, theirs)])
    by_split = np.reshape(losses, (-1, 5, 2)).mean(axis=1)
    ratios = by_split[:, 0] / by_split[:, 1]
    print(f"ours, qgam: {by_split.mean(axis=0).round(3)}; ratio {ratios.mean():.3f} ({stats.sem(ratios):.3f})")


def advised(formula, finding):
    """The formula with the change that a finding's advice gives first."""
    left, _, right = formula.partition(" ~ ")
    term = re.search(r"\b(log1p|log|te|s|C)\((?:[^()]|\([^()]*\))*\)", finding.advice)[0]
    if term.startswith("log"):
        return f"{term} ~ {right}"
    kept = right.split(" + ")
    if finding.kind == "misfit":
        kept = [each for each in kept if not re.search(rf"\b{re.escape(finding.columns[0])}\b", each)]
    return f"{left} ~ {' + '.join([*kept, term])}"


def advice_on(name, folder):
    levels = np.array([0.1, 0.5, 0.9])
    formula, table = real.real_table(name, folder, np.random.default_rng(0))
    new, old = table[::3], table.drop(table.index[::3])
    first = fit(formula, old, levels)

    response = new.eval(formula.partition(" ~ ")[0]).to_numpy()[:, None]

    def loss(changed):
        fitted = first if changed == formula else fit(changed, old, levels)
        predicted = fitted.predict(new, scale="response" if changed.startswith("log") else "model")
        return check_loss(response - predicted.to_numpy(), levels)

    findings = first.check().query("kind in ['misfit', 'interaction', 'transform']").groupby("kind").head(1)
    return [
        {
            "kind": finding.kind,
            "table": name,
            "loss after the advice": loss(advised(formula, finding)) / loss(formula),
        }
        for finding in findings.itertuples()
    ]


def advice(arguments):
    """Follow the first finding of each kind on two thirds of each real table, and score the other third."""
    tabulate(advice_on, [(name, arguments.folder) for name in real.TABLES], ["kind", "table"])


def main():
    studies = {study.__name__: study for study in (peaks, groups, slopes, sleepstudy, placebos, mcycle, advice)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--sets", type=int)
    parser.add_argument("--rscript", default="Rscript")
    arguments = parser.parse_args()
    studies[arguments.study](arguments)


if __name__ == "__main__":
    main()
