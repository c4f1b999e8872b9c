"""The one `Problem` that a response of a user's model amounts to."""

from collections import Counter
from dataclasses import replace

import pandas as pd

from pymc_staq.model.declared import Response
from pymc_staq.problem.preparation import Problem, joined_priors
from pymc_staq.terms.design import Design


def _same(first: pd.Series, second: pd.Series) -> bool:
    return pd.Series(first.array).equals(pd.Series(second.array))


def with_structure(problem: Problem, time: pd.Series | None, cluster: pd.Series | None) -> Problem:
    """With these as columns of its frame, under their own names unless other values have those."""
    frame, names = problem.frame.copy(), {"time": problem.time, "cluster": problem.cluster}
    for argument, column in (("time", time), ("cluster", cluster)):
        if column is not None:
            name = str(column.name)
            while name in frame and not _same(frame[name], column):
                name += f" ({argument})"
            frame[name], names[argument] = column.array, name
    return replace(problem, frame=frame, time=names["time"], cluster=names["cluster"])


def joined_problem(response: Response) -> Problem:
    problems, (y, weights), name = (
        [own.problem for own in response.predictors],
        response.values(),
        response.observed.name,
    )
    design, frame = Design(tuple(term for own in problems for term in own.design.terms)), problems[0].frame.copy()
    for (term, part), count in Counter(placed.key for placed in design.parts).items():
        if count > 1:
            raise ValueError(f"two predictors of {name!r} have a {part} part of {term!r}")
    for own in problems:
        if len(own.frame) != len(y):
            raise ValueError(f"a predictor of {name!r} has other rows than the response")
        for label, column in own.frame.items():
            if label not in frame:
                frame[label] = column.array
            elif not _same(column, frame[label]):
                raise ValueError(f"two predictors of {name!r} read different columns called {label!r}")
    settings = tuple(part for own in problems for part in own.nbpss)
    joined = replace(
        problems[0], frame=frame, y=y, weights=weights, design=design, priors=joined_priors(problems), nbpss=settings
    )
    return with_structure(joined, response.block.time, response.block.cluster)
