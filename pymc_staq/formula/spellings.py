"""Our spelling of what users of mgcv, lme4, brms, Bambi, patsy and gamlss will type.

Nothing here is accepted in a formula: these are the hints with which it is refused. In a hint, {0} stands for the first
argument that the user wrote, and {1} for the second.
"""

import ast
import re
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

from pymc_staq.support.spelling import assigned

DOT = "write s(.) for a smooth of each other column, and s(.) + te(.) for their interactions too"

_HINTS_BY_SYNONYMS = MappingProxyType(
    {
        "ti": "write te({0}, {1}), which is the interaction alone, beside s({0}) + s({1})",
        "t2": "write s({0}) + s({1}) + te({0}, {1})",
        "factor as.factor as_factor ordered as.ordered as.character T S c": (
            "write C({0}) for a factor that is always in, or fct({0}) for one that is selected"
        ),
        "relevel": "write C({0}), and put the reference level first in a Categorical",
        "offset": "subtract an offset from the response, as in I(y - {0}) ~ ...",
        "bs ns cr cs rcs pspline pb ps lo gp hsgp sx qss bbs smooth spline": "write s({0}) for a curve",
        "cc pbc": "write s({0}, period=...) for a cyclic curve, with the cycle's length",
        "poly": "write s({0}) for a curve, or {0} + I({0}**2) for a polynomial",
        "mo": "write fct({0}) for a factor; or if it is ordered, put its codes in s(codes, shape='increasing')",
        "pbm monotone monotonic": "write s({0}, shape='increasing') or 'decreasing'",
        "lag lead shift diff L Lag": (
            "add the shifted column to the data first. By time, that is "
            "data[{0!r}].shift(freq='1D') on an index of dates; within groups, on rows in order and without gaps, "
            "data.groupby(group)[{0!r}].shift()"
        ),
        "scale center standardize zscore": "write {0} alone: covariates are standardised for you",
        "as.numeric as.integer as.double": "write I({0})",
        "random gr": "write re({0}) for random intercepts",
        "car icar sar": "write mrf(region), and give its graph in {neighbours}",
        "ar ma arma": "name the column of times in {time}, for rows that are dependent",
        "weights": "name the column in {weights} or {sampling_weights}",
        "cluster": "name the column in {cluster}",
        "cbind mvbind Surv": "fit one numeric response at a time",
        "ifelse where binary B": "write a comparison such as I(x > 0), or add a column to the data",
        "Q": "put backticks round an odd name, as in `wind speed`",
        "ln": "write log({0})",
        "pow power": "write I({0}**{1})",
    }
)
"""Each key lists the functions that get the same hint."""
_FUNCTION_HINTS = MappingProxyType(
    {name: hint for synonyms, hint in _HINTS_BY_SYNONYMS.items() for name in synonyms.split()}
)

_BASIS_HINTS = MappingProxyType(
    {
        "re": "write re({0}) for random intercepts",
        "cc": "write s({0}, period=...) for a cyclic curve, with the cycle's length",
        "cp": "write s({0}, period=...) for a cyclic curve, with the cycle's length",
        "mpi": "write s({0}, shape='increasing')",
        "mpd": "write s({0}, shape='decreasing')",
        "mrf": "write mrf({0}), and give its graph in {neighbours}",
        "fs": "write s({0}) + re({1}) + te({0}, {1}) for a curve in each group",
        "sz": "write s({0}) + C({1}) + te({0}, C({1})) for a curve in each group",
    }
)
"""By the value of mgcv's ``bs=``."""

_OPTION_HINTS = MappingProxyType(
    {
        "df": "write k= for the number of functions",
        "n_splines": "write k= for the number of functions",
        "fx": "write select=False to keep a term in; its smoothness is always estimated",
        "sp": "leave it out, since smoothness is estimated",
        "m": "curves are cubic P-splines with a second-order penalty",
        "degree": "curves are cubic P-splines with a second-order penalty",
        "xt": "write mrf(region), and give its graph in {neighbours}",
    }
)

_SYMBOL_HINTS = MappingProxyType(
    {
        "%": "write a/b for b within a, or I(a % b) for a remainder",
        "{": "write arithmetic inside I(), as in I(x**2)",
        "$": "name the column alone, without its table",
        "[": "name the column alone, with backticks if it is odd",
        "=": "write '~' between the response and the terms",
    }
)

_EXAMPLE_ARGUMENTS = ("x", "z")
_QUOTED_CHARACTERS = 60
"""A hint cuts the user's text short at this length."""


def _filled(hint: str, arguments: list[str]) -> str:
    """The hint with the user's arguments, and with examples for those that the user did not give."""
    examples = _EXAMPLE_ARGUMENTS[len(arguments) :]
    options = {name: assigned(name) for name in ("neighbours", "time", "weights", "sampling_weights", "cluster")}
    return hint.format(*arguments, *examples, **options)


def for_function(name: str, arguments: list[ast.expr]) -> str | None:
    """The hint for another package's function, if we know it."""
    if name not in _FUNCTION_HINTS:
        return None
    texts = [ast.unparse(argument)[:_QUOTED_CHARACTERS] for argument in arguments[:2]]
    return _filled(_FUNCTION_HINTS[name], texts)


def for_call(kind: str, arguments: list[str], options: Mapping[str, Any]) -> str | None:
    """The hint for one of our terms, if it has another package's options or arguments."""
    if "bs" in options:
        if options["bs"] == "re" and len(arguments) > 1:
            return _filled("write re({0}:{1}) for two factors, or te(x, group) for a slope in each group", arguments)
        hint = _BASIS_HINTS.get(str(options["bs"]), "leave out bs=, since every curve is a cubic P-spline")
        return _filled(hint, arguments)
    if kind == "s" and len(arguments) == 2:
        return _filled("write s({0}) + s({1}) + te({0}, {1}) for a surface", arguments)
    if kind == "re" and len(arguments) == 2:
        return _filled("write re({0}) + re({1}) for crossed groups, or re({0}/{1}) for nested ones", arguments)
    if kind == "te" and len(arguments) > 2:
        return "a surface has two columns, so write te() for each pair"
    return next((_filled(_OPTION_HINTS[name], []) for name in options if name in _OPTION_HINTS), None)


def _for_random_effect(before: str, after: str) -> str:
    """The hint for lme4's ``(1 + x | group)``, given the formula on either side of the bar."""
    # This drops the second bar of lme4's ||, the label of brms's |p|, and all from the closing bracket on.
    group = re.sub(r"^\|?(\w+\|)?|\).*", "", after, flags=re.DOTALL).strip()[:_QUOTED_CHARACTERS]
    _, _, in_brackets = before.rpartition("(")
    effects = [effect.strip() for effect in in_brackets.split("+")]
    slopes = [effect for effect in effects if effect not in ("0", "1", "")]
    hint = f"write re({group}) for random intercepts"
    if slopes:
        hint += f", and te({slopes[0][:_QUOTED_CHARACTERS]}, {group}) for a slope or curve in each group"
    return hint


def for_symbol(symbol: str, before: str, after: str) -> str:
    """The hint for a character that cannot stand between terms, given the formula on either side of it."""
    before = " ".join(before.split())
    after = " ".join(after.split())
    if symbol == "|" and "~" not in before:
        return (
            f"the response stands alone; name a column of weights in {assigned('weights')} or "
            f"{assigned('sampling_weights')}"
        )
    if symbol == "|":
        return _for_random_effect(before, after)
    if symbol == "." and after[:1].isdigit():
        return "a number cannot be part of a term; write arithmetic inside I()"
    if symbol == ".":
        return DOT
    return _SYMBOL_HINTS.get(symbol, "name each column, with backticks if it is odd")
