"""The table and the chart that ``staq forecast`` writes."""

from argparse import Namespace
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pymc_staq.cli.predictions import beside_input, on_fitted_clock, read_threshold
from pymc_staq.data import columns
from pymc_staq.results.distribution import Distribution
from pymc_staq.results.forecasts.readings import responses
from pymc_staq.support import checks
from pymc_staq.support.atomic import staged
from pymc_staq.support.spelling import spelled

if TYPE_CHECKING:
    from pymc_staq import Fit

USUAL_LEVELS = (0.05, 0.5, 0.95)
PICTURE_SUFFIXES = (".png", ".pdf", ".svg")


def _counts(arguments: Namespace) -> bool:
    return arguments.count or arguments.by is not None or arguments.allowed is not None


def check_flags(arguments: Namespace) -> None:
    """Refuse flags that do not go together, before any file is read."""
    taken = [path.resolve() for path in (arguments.fit, arguments.data, arguments.history) if path is not None]
    for flag, path in {"--out": arguments.out, "--plot": arguments.plot}.items():
        if path is not None:
            if path.resolve() in taken:
                raise ValueError(f"{flag} {path} would overwrite an input or another output")
            taken.append(path.resolve())
    if arguments.plot is not None and arguments.plot.suffix.lower() not in PICTURE_SUFFIXES:
        raise ValueError(f"--plot {arguments.plot} must end in .png, .pdf or .svg")
    if not _counts(arguments):
        if arguments.prob:
            raise ValueError("--prob goes with --count; for a row's own range, use --prediction-interval")
    elif arguments.threshold is None:
        raise ValueError("--count, --by and --allowed need --threshold")
    elif arguments.quantiles or arguments.prediction_interval:
        raise ValueError("--quantiles and --prediction-interval are for the rows, which a count does not write")


def distribution(fit: "Fit", data: pd.DataFrame, history: pd.DataFrame | None, horizon: str | None) -> Distribution:
    """Return the forecast. A horizon that reads as a number is one."""
    problem = fit._posterior.problem
    times = None if problem.time is None else columns.times(problem.frame[problem.time])
    without_zone = [str(problem.time)] if times is not None and times.dt.tz is None else []
    if history is not None:
        try:
            history = on_fitted_clock(fit, history, without_zone)
        except ValueError as error:
            raise ValueError(f"{spelled('history')}: {error}") from None
    length: str | float | None = horizon
    with suppress(ValueError):
        length = None if horizon is None else float(horizon)
    return fit.forecast(on_fitted_clock(fit, data, without_zone), history, length)


def _threshold(data: pd.DataFrame, arguments: Namespace) -> np.ndarray | None:
    """Each row's threshold, or NaN where it has none."""
    if arguments.threshold is None:
        return None
    threshold, has_threshold = read_threshold(arguments.threshold, data)
    return np.where(has_threshold, threshold, np.nan)


def table(forecast: Distribution, data: pd.DataFrame, arguments: Namespace) -> pd.DataFrame:
    """Return each input row followed by its forecast, or else the counts."""
    threshold = _threshold(data, arguments)
    if _counts(arguments):
        counts = forecast.count_above(threshold, arguments.by, arguments.prob or 0.9, arguments.allowed)
        if arguments.by is None:
            return counts
        return beside_input(counts.index.to_frame(index=False), counts.reset_index(drop=True))

    margins = forecast._margins
    levels = checks.levels(arguments.quantiles or sorted({*margins.law.posterior.quantiles, *USUAL_LEVELS}))
    answers = {f"q{level}": forecast.ppf(level) for level in levels}
    answers["mean"] = forecast.mean()
    if arguments.prediction_interval:
        answers["interval_lower"], answers["interval_upper"] = forecast.interval(arguments.prediction_interval)
    if threshold is not None:
        answers["probability"] = forecast.sf(threshold)
    if arguments.horizon is not None:
        y = responses(margins.law, margins.table, "data")
        answers["zscore"] = forecast.zscore(y)
        answers["crps"] = forecast.crps(y)
    return beside_input(data, pd.DataFrame(answers))


def write_chart(forecast: Distribution, data: pd.DataFrame, arguments: Namespace) -> None:
    """Draw the fan chart into the file that ``--plot`` names."""
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    figure = forecast.plot(_threshold(data, arguments))
    target = arguments.plot.resolve()
    with staged(target.parent) as scratch:
        figure.savefig(scratch / target.name, dpi=150)
    pyplot.close(figure)
