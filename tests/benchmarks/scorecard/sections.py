"""The scorecard's sections. Each measures one data set through the public interface, so that any version can run it."""

import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from tests.benchmarks.scorecard import battery, dependent, designs, real

SHORT_CHAIN = {"chains": 1, "draws": 500, "tune": 40, "sweeps": 2}
LEAST_COVERAGE = 0.8
MOST_FAR_MISSES = 0.02
"""A fit is wrong if its band holds the truth in fewer of the rows, or misses it by over a noise sd in more of them."""
SCORED_LEVELS = np.array([0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95])
TAIL_LEVELS = ([0.5, 0.9], [0.1, 0.5, 0.9], [0.05, 0.25, 0.5, 0.75, 0.95])
FOLDS = 3


class Setting(NamedTuple):
    """What all data sets of a run share."""

    folder: object
    options: dict
    full: bool
    """Whether fits have their default chains. Otherwise each has one short chain, which is never warned of."""


def _fit(setting, formula, table, levels, seed, **options):
    """Return a fit, its CPU seconds, and what it warned of."""
    import pymc_staq as staq

    options |= ({} if setting.full else SHORT_CHAIN) | setting.options
    began = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = staq.fit(formula, table, levels, cores=1, random_seed=seed, progressbar=False, **options)
    said = [str(warning.message) for warning in caught if issubclass(warning.category, UserWarning)]
    if not setting.full:
        said = [message for message in said if "bulk ESS" not in message]
    return fit, time.process_time() - began, said


def check_loss(residual, tau):
    return float(np.mean(residual * (tau - (residual < 0))))


def _selections(fit, case):
    selected = fit.inclusion()[case.tau] >= 0.5
    terms = selected.index.get_level_values("term")
    return {
        "false": float(selected[terms.isin(case.idle)].sum()) if case.idle else np.nan,
        "missed": float(np.mean([not selected[term].any() for term in case.real])) if case.real else np.nan,
    }


def _known_truth(setting, case, seed):
    """Score a band on the fitted rows, and the expected loss on the held-out ones, over that of the truth."""
    tau = case.tau
    fitted = slice(case.rows)
    fit, seconds, said = _fit(setting, case.formula, case.table[fitted], tau, seed, **case.options)
    all_truth = case.quantile(tau)
    truth = all_truth[fitted]
    sd = case.noise_sd[fitted]
    unit = np.sqrt(np.mean(sd**2))
    estimate = fit.predict(case.table)[tau].to_numpy()
    lower, upper = (end[tau].to_numpy() for end in fit.credible_band())

    miss = np.maximum(lower - truth, truth - upper) / sd
    is_covered = miss <= 1e-9
    is_wrong = is_covered.mean() < LEAST_COVERAGE or np.mean(miss > 1) > MOST_FAR_MISSES
    noisiest = np.lexsort([case.table["x3" if "x3" in case.table else "x1"][fitted], sd])[-case.rows // 5 :]
    responses = np.array([case.quantile(level)[case.rows :] for level in (np.arange(200) + 0.5) / 200])
    least_loss = check_loss(responses - all_truth[case.rows :], tau)
    of_misfit = [message for message in said if message.startswith("the fit is off")]
    return {
        "about": f"τ = {tau}, {case.about}",
        "coverage": is_covered.mean(),
        "noisiest": is_covered[noisiest].mean(),
        "width": np.mean(upper - lower) / unit,
        "RMSE": np.sqrt(np.mean((estimate[fitted] - truth) ** 2)) / unit,
        "loss": check_loss(responses - estimate[case.rows :], tau) / least_loss,
        **_selections(fit, case),
        "wrong": is_wrong,
        "silent": is_wrong and not said,
        "false alarm": np.nan if is_wrong else bool(of_misfit),
        "other warning": len(said) > len(of_misfit),
        "seconds": seconds,
        "said": " | ".join(message[:100] for message in said),
    }


def of_battery(setting, _kind, seed):
    return _known_truth(setting, battery.random_case(seed), seed)


def of_uneven(setting, line, seed):
    return _known_truth(setting, designs.uneven_case(line, seed), seed)


def of_dependent(setting, line, seed):
    return _known_truth(setting, dependent.dependent_case(line, seed), seed)


def of_crowded(setting, line, seed):
    return _known_truth(setting, designs.crowded_case(line, seed), seed)


def _probabilities(fit, case, threshold):
    new = case.table[case.rows :]
    threshold = np.exp(threshold) if case.formula.startswith("log") else threshold
    by_exceedance = fit.exceedance(threshold, new, scale="response", extrapolate=True)["probability"]
    return np.clip([fit.distribution(new).sf(threshold), by_exceedance], 1e-6, 1 - 1e-6)


def of_tails(setting, kind, seed):
    """The errors of held-out rows' probabilities: in log odds far in the tail, and absolute for common thresholds."""
    case = designs.traffic_case(seed) if kind == "traffic" else battery.random_case(seed)
    levels = TAIL_LEVELS[0 if kind == "traffic" else seed // len(battery.MIX) % len(TAIL_LEVELS)]
    fit, seconds, _ = _fit(setting, case.formula, case.table[: case.rows], levels, seed, **case.options)
    scores = {"about": f"levels {levels}, {case.about}", "seconds": seconds}
    grid = special.ndtr(np.linspace(-5, 5, 401))
    quantiles = np.array([case.quantile(level)[case.rows :] for level in grid])
    far, common = [], []
    try:
        for truth in (0.03, 0.01, 0.003):
            estimates = _probabilities(fit, case, case.quantile(1 - truth)[case.rows :])
            far.append(np.abs(special.logit(estimates) - special.logit(truth)).mean(axis=1))
        for threshold in np.quantile(case.quantile(np.resize(np.arange(0.5, 19) / 19, len(case.table))), [0.7, 0.9]):
            truth = [1 - np.interp(threshold, of_row, grid) for of_row in quantiles.T]
            common.append(np.abs(_probabilities(fit, case, threshold) - truth).mean(axis=1))
    except ValueError:  # Too few rows lie beyond the outer level.
        return scores
    names = ["sf, far", "exceedance, far", "sf, common", "exceedance, common"]
    return scores | dict(zip(names, [*np.mean(far, axis=0), *np.mean(common, axis=0)], strict=True))


def of_tables(setting, name, seed):
    """The held-out check loss at three levels, each over that of the plain quantile."""
    levels = [0.1, 0.5, 0.9]
    formula, table = real.real_table(name, setting.folder, np.random.default_rng(seed // FOLDS))
    is_held_out = np.arange(len(table)) % FOLDS == seed % FOLDS
    fit, seconds, said = _fit(setting, formula, table[~is_held_out], levels, seed)
    score = fit.score(table[is_held_out])
    return {
        "loss": np.mean(1 - score["skill"]),
        "off level": np.mean(np.abs(score["share_under"] - levels)),
        "misfit": any(message.startswith("the fit is off") for message in said),
        "seconds": seconds,
        "said": " | ".join(message[:100] for message in said),
    }


def _back_test(setting, series, seed, scored=slice(None)):
    is_past = series.table[series.options["time"]] < series.cut
    fit, seconds, _ = _fit(setting, series.formula, series.table[is_past], TAIL_LEVELS[2], seed, **series.options)
    future = series.table[~is_past]
    y = future[series.formula.partition(" ~")[0].removeprefix("log(").removesuffix(")")].to_numpy()[scored]
    scores = {}
    for steps in (1, 7):
        forecast = fit.forecast(future, horizon=steps * series.step)
        quantiles = np.column_stack([forecast.ppf(level) for level in SCORED_LEVELS])[scored]
        scores[f"loss, {steps} ahead"] = check_loss(y[:, None] - quantiles, SCORED_LEVELS)
        scores[f"in range, {steps} ahead"] = np.mean((quantiles[:, 0] <= y) & (y <= quantiles[:, -1]))
    return scores | {"seconds": seconds}


def of_real_series(setting, name, seed):
    return _back_test(setting, real.SERIES[name](setting.folder), seed)


def of_simulated_series(setting, line, seed):
    table = designs.simulated_series(line, np.random.default_rng([seed, designs.SERIES.index(line)]))
    cut = 120 if line == "short" else np.ceil(table.t.max() / 2)
    series = real.Series(table, "y ~ s(x, k=8)", cut, 1, {"time": "t", "cluster": "site"})
    if line != "sixfold":
        return _back_test(setting, series, seed)
    spell = designs.SIXFOLD
    return _back_test(setting, series, seed, scored=slice(int(spell.start + 30 - cut), int(spell.stop - cut)))


class Section(NamedTuple):
    measure: Callable
    cases: Callable
    """From a range of rounds to its data sets, each as a kind and a seed."""
    worst_by: str


def _of_mix(rounds, without=()):
    seeds = range(rounds.start * len(battery.MIX), rounds.stop * len(battery.MIX))
    return [(battery.kind_of(seed), seed) for seed in seeds if battery.kind_of(seed) not in without]


def _each(names, seeds):
    return [(name, seed) for seed in seeds for name in names]


def _cases_of_tails(rounds):
    """Ties make the probability of passing a quantile differ from its level, and many smooths are slow."""
    return _of_mix(_scaled(rounds, 0.5), without=("counts", "zeros", "many")) + _each(["traffic"], _scaled(rounds, 2))


def _scaled(rounds, factor):
    first = int(rounds.start * factor)
    return range(first, first + max(int(len(rounds) * factor), 1))


SECTIONS = {
    "battery": Section(of_battery, _of_mix, "RMSE"),
    "uneven": Section(of_uneven, lambda rounds: _each(designs.SCALES, _scaled(rounds, 3)), "RMSE"),
    "dependent": Section(of_dependent, lambda rounds: _each(dependent.LINES, rounds), "RMSE"),
    "crowded": Section(of_crowded, lambda rounds: _each(designs.CROWDS, _scaled(rounds, 2)), "RMSE"),
    "tails": Section(of_tails, _cases_of_tails, "sf, far"),
    "tables": Section(of_tables, lambda rounds: _each(real.TABLES, _scaled(rounds, 0.5)), "loss"),
    "series": Section(of_real_series, lambda rounds: _each(real.SERIES, [rounds.start]), "seconds"),
    "spells": Section(of_simulated_series, lambda rounds: _each(designs.SERIES, _scaled(rounds, 0.5)), "seconds"),
}
