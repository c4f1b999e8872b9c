"""The terms that a user writes for the noise scale, as in ``noise_scale="s(traffic) + C(site)"``."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import pandas as pd

from pymc_staq.data import columns
from pymc_staq.formula.parsing import Formula
from pymc_staq.formula.wildcard import expand_formula
from pymc_staq.problem.options import Options
from pymc_staq.support.spelling import spelled
from pymc_staq.terms.building import Training
from pymc_staq.terms.design import Design, build_design


@contextmanager
def _naming_the_argument() -> Iterator[None]:
    """Errors about these terms must not be taken for errors in the formula."""
    try:
        yield
    except ValueError as error:
        raise ValueError(
            f'in {spelled("noise_scale")}, which is "auto", "constant" or a right-hand side: {error}'
        ) from None


def noise_formula(formula: Formula, data: pd.DataFrame, options: Options) -> Formula | None:
    """Parse the noise scale's right-hand side, if the user wrote one. It gets the `formula`'s response."""
    if options.noise_terms is None:
        return None
    response_columns = formula.response.columns
    with _naming_the_argument():
        text = "noise_scale ~ " + options.noise_terms.strip().removeprefix("~")
        noise = expand_formula(
            text, data, [*options.named_columns, *response_columns], keeps_missing=options.keeps_missing
        )
        columns.select(data.iloc[:0], noise.covariate_columns)
        if formula.response.label in noise.covariate_columns:
            raise ValueError(f"column {formula.response.label!r} is the response, which the scale cannot depend on")
        for call in noise.calls:
            if call.options.get("shape"):
                raise ValueError(f"the scale's curves are free, so {call.text} cannot have a shape; leave it out")
    return replace(noise, response=formula.response)


def _fields(formula: Formula) -> set[str]:
    return {call.arguments[0].label for call in formula.calls if call.kind == "mrf"}


def build_designs(formula: Formula, noise: Formula | None, training: Training) -> tuple[Design, Design | None]:
    """The designs of the quantile and of the `noise` scale. A graph of neighbours may serve either one, or both."""
    if noise is None:
        return build_design(formula, training), None
    graphs = training.neighbours
    of_noise_alone = _fields(noise) - _fields(formula)
    for_quantile = {name: graph for name, graph in graphs.items() if name not in of_noise_alone}
    for_noise = {name: graph for name, graph in graphs.items() if name in _fields(noise)}
    design = build_design(formula, replace(training, neighbours=for_quantile))
    with _naming_the_argument():
        return design, build_design(noise, replace(training, neighbours=for_noise, has_pilot=False))
