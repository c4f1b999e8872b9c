"""`fit_groups`: one fit for each group of rows, where no group's fault costs another its result."""

from collections.abc import Hashable, Iterable, Iterator, Mapping
from concurrent.futures import Executor
from functools import partial
from typing import Any

import pandas as pd

from pymc_staq.data import columns
from pymc_staq.fitting.progress import watch
from pymc_staq.fitting.sampling import as_posterior, is_whole, sample
from pymc_staq.fitting.workers import Workers, hand_out
from pymc_staq.formula.parsing import parse_formula
from pymc_staq.posterior.state import Posterior
from pymc_staq.problem.noise_terms import noise_formula
from pymc_staq.problem.options import Options
from pymc_staq.problem.preparation import prepare
from pymc_staq.problem.problem import Problem
from pymc_staq.results.checks.few_rows import warn_of_thin_tails
from pymc_staq.results.checks.findings import warnings_after_sampling
from pymc_staq.results.fit import Fit
from pymc_staq.support.messages import DataWarning, StaqWarning, listed, recorded, suggestion, warn


class GroupFits(Mapping[Hashable, Fit]):
    """A mapping from each group to its `Fit`.

    Attributes
    ----------
    errors : dict
        The exception of each group that failed. Such a group is absent from the mapping.
    """

    def __init__(self, fits: dict[Hashable, Fit], errors: dict[Hashable, BaseException]) -> None:
        self._fits = fits
        self.errors = errors

    def __getitem__(self, group: Hashable) -> Fit:
        return self._fits[group]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def __repr__(self) -> str:
        failed = f"; failed: {listed(self.errors)}" if self.errors else ""
        return f"<fits of {len(self)} groups{failed}>"

    def inclusion(self) -> pd.DataFrame:
        """Every group's inclusion probabilities, indexed by ``(group, term, part)``."""
        tables = {group: fit.inclusion() for group, fit in self.items()}
        keys = [(group, *key) for group, table in tables.items() for key in table.index]
        index = pd.MultiIndex.from_tuples(keys, names=["group", "term", "part"])
        return pd.concat(tables.values()).set_axis(index) if tables else pd.DataFrame(index=index)


Errors = dict[Hashable, BaseException]


def _group_labels(formula: str, data: pd.DataFrame, by: str, options: Options) -> pd.Series:
    """Each row's group. A column that the whole table lacks is refused here, and not once for each group."""
    parsed = parse_formula(formula)
    if not isinstance(by, str):
        raise ValueError(f"by must be the name of one column, not {by!r}")
    noise_formula(parsed, data, options)
    labels = columns.select(data, [by, *parsed.response.columns, *parsed.covariate_columns, *options.named_columns])[by]
    if missing := labels.isna().sum():
        warn(DataWarning(f"dropped {missing} of {len(labels)} rows with missing values ({by}: {missing})"))
    return labels


def _warn_of_group(group: Hashable, warning: StaqWarning) -> None:
    warn(type(warning)(f"group {group!r}: {warning}"))


def _prepare_groups(
    formula: str, data: pd.DataFrame, by: str, options: Options
) -> tuple[dict[Hashable, Problem], Errors, dict[Hashable, list[StaqWarning]]]:
    """Each group's problem, or else its error; and its warnings, which are also passed on with the group's name."""
    problems = {}
    errors: Errors = {}
    said: dict[Hashable, list[StaqWarning]] = {}
    for group, rows in data.groupby(pd.Index(_group_labels(formula, data, by, options)), observed=True):
        with recorded(shown=False) as said[group]:
            try:
                problems[group] = prepare(formula, rows, options, reserved=[by])
                warn_of_thin_tails(problems[group], options.quantiles)
            except ValueError as error:
                errors[group] = error
    for group, notes in said.items():
        for note in notes:
            _warn_of_group(group, note)
    return problems, errors, said


def _sample_groups(
    problems: dict[Hashable, Problem], options: Options, workers: Workers, progressbar: bool
) -> tuple[dict[Hashable, Posterior], Errors]:
    """Each group's posterior, or else its error. A group that Ctrl-C cut short has `KeyboardInterrupt` for one."""
    # An executor's task has one core. Without an executor, one group at a time gets them all.
    workers_of_group = Workers(workers.cores if workers.executor is None else 1)
    tasks = {group: partial(sample, problem, options, workers_of_group) for group, problem in problems.items()}
    posteriors = {}
    errors: Errors = {}
    with watch(len(problems), " groups", progressbar) as progress:
        progress.describe("Sampling")
        for group, outcome in hand_out(tasks, workers.executor, progress):
            progress.advance(1)
            try:
                sampled = outcome.result()
            except Exception as error:
                errors[group] = error
                continue
            if is_whole(options, sampled):
                posteriors[group] = as_posterior(options, sampled, workers)
    for group in problems:
        if group not in posteriors and group not in errors:
            errors[group] = KeyboardInterrupt()
    return posteriors, errors


def fit_groups(
    formula: str,
    data: pd.DataFrame,
    by: str,
    quantiles: float | Iterable[float] = 0.5,
    *,
    executor: Executor | None = None,
    **options: Any,
) -> GroupFits:
    """Fit the same model to each group of rows, such as each station.

    Each group gets the result that `fit` gives for its rows with the same seed, wherever it ran. A group that
    fails, by bad data or a lost worker, costs no other its result. Ctrl-C keeps the groups that have finished.

    Parameters
    ----------
    formula, data, quantiles
        As for `fit`.
    by : str
        The column that names each row's group.
    executor : concurrent.futures.Executor, optional
        Runs one group in each task.
    **options
        Any other argument of `fit`.

    Returns
    -------
    Mapping
        From group to `Fit`. Its ``inclusion()`` is indexed by ``(group, term, part)``, and its dict ``errors``
        has the exception of each group that failed.
    """
    known = [*Options.names(), "cores", "progressbar"]
    for name in options:
        if name not in known:
            raise TypeError(f"fit_groups has no argument {name!r}; {suggestion(name, known)}")
    checked = Options.among(options | {"quantiles": quantiles})
    workers = Workers.checked(options.get("cores"), executor)

    problems, errors, said = _prepare_groups(formula, columns.as_frame(data), by, checked)
    posteriors, failures = _sample_groups(problems, checked, workers, bool(options.get("progressbar", True)))
    errors |= failures
    for group, posterior in posteriors.items():
        for warning in warnings_after_sampling(posterior):
            _warn_of_group(group, warning)
            said[group].append(warning)
    if errors:
        warn(
            DataWarning(
                f"no fit for the groups {listed(errors)}; see .errors (the first: {next(iter(errors.values()))!r})"
            )
        )
    fits = {group: Fit(posteriors[group].with_warnings(said[group])) for group in problems if group in posteriors}
    return GroupFits(fits, errors)
