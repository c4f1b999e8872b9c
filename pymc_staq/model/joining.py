"""The one `Problem` that a response of a user's model amounts to."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

from pymc_staq.model.declared import Response
from pymc_staq.problem.problem import Problem, joined_priors
from pymc_staq.terms.design import Design


def _same_values(first: pd.Series, second: pd.Series) -> bool:
    """Whether two columns are equal row by row, whatever their indexes."""
    return pd.Series(first.array).equals(pd.Series(second.array))


def _add_column(frame: pd.DataFrame, column: pd.Series, argument: str) -> str:
    """Put the column in the frame and return its name there, which gains a suffix if other values have it."""
    name = str(column.name)
    while name in frame and not _same_values(frame[name], column):
        name += f" ({argument})"
    frame[name] = column.array
    return name


def with_structure(problem: Problem, time: pd.Series | None, cluster: pd.Series | None) -> Problem:
    """Return the problem with these as its time and cluster columns. None leaves the problem's as it is."""
    frame = problem.frame.copy()
    time_name = problem.time if time is None else _add_column(frame, time, "time")
    cluster_name = problem.cluster if cluster is None else _add_column(frame, cluster, "cluster")
    return replace(problem, frame=frame, time=time_name, cluster=cluster_name)


def _joined_design(problems: Sequence[Problem], response_name: str | None) -> Design:
    """Put the predictors' terms side by side. Results are labelled by term and part, so none may occur twice."""
    design = Design(tuple(term for problem in problems for term in problem.design.terms))
    for (term, part), count in Counter(placed.key for placed in design.parts).items():
        if count > 1:
            raise ValueError(f"two predictors of {response_name!r} have a {part} part of {term!r}")
    return design


def _joined_frame(problems: Sequence[Problem], rows: int, response_name: str | None) -> pd.DataFrame:
    """Gather the predictors' columns in one table."""
    frame = problems[0].frame.copy()
    for problem in problems:
        if len(problem.frame) != rows:
            raise ValueError(f"a predictor of {response_name!r} has other rows than the response")
        for label, column in problem.frame.items():
            if label not in frame:
                frame[label] = column.array
            elif not _same_values(column, frame[label]):
                raise ValueError(f"two predictors of {response_name!r} read different columns called {label!r}")
    return frame


def joined_problem(response: Response) -> Problem:
    """Return the problem that has the terms of all the response's predictors, and its present observations."""
    problems = [predictor.problem for predictor in response.predictors]
    y, weights = response.values()
    name = response.observed.name
    joined = replace(
        problems[0],
        design=_joined_design(problems, name),
        frame=_joined_frame(problems, len(y), name),
        y=y,
        weights=weights,
        priors=joined_priors(problems),
        nbpss=tuple(settings for problem in problems for settings in problem.nbpss),
    )
    return with_structure(joined, response.block.time, response.block.cluster)
