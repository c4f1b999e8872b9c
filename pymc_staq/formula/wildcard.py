"""``s(.)`` and ``te(.)``: terms for the columns that nothing else uses."""

import math
from collections.abc import Iterable
from dataclasses import replace
from itertools import combinations, product
from typing import Any

import pandas as pd

from pymc_staq.data import columns, frames
from pymc_staq.formula import margins
from pymc_staq.formula.expression import Expression
from pymc_staq.formula.parsing import Argument, Call, Formula, parse_formula
from pymc_staq.support import limits
from pymc_staq.support.messages import DataWarning, listed, warn
from pymc_staq.support.spelling import assigned

SURFACE_FUNCTIONS = 4
"""The default k of ``te(.)``. It is the least there is, since the number of pairs grows with the columns' square."""
_MANY_LEVELS = 20
"""Text with more levels than this may be an identifier or a measurement, and not a factor."""
_LEAST_FILLED = 0.5
"""The dot leaves out a column that has a value in a smaller share of the rows, since the others would be dropped."""
_MOST_LISTED = 8
_TERM_KINDS = ("s", "lin", "fct")


# The columns that the dot stands for


def _kind_or_reason(column: pd.Series) -> str:
    """The kind of term that suits a column without missing values, or else the reason why none does."""
    _, levels = columns.factorize(column)
    n_levels = len(levels)
    if n_levels < 2 or columns.is_constant_but_for_rounding(column):
        return "constant"
    # Booleans that had gaps are stored as objects.
    if pd.api.types.infer_dtype(column) == "boolean" or columns.is_factor(column, codes_allowed=True):
        if n_levels == len(column) or n_levels > max(len(column) / 2, _MANY_LEVELS):
            return "nearly a level for each row"
        return "fct"
    return "s" if columns.distinct_values(columns.numbers(column)) > 2 else "lin"


def _may_be_measured(column: pd.Series) -> bool:
    """Whether text may be padded measurements, such as 00041, which look like codes but for their many levels."""
    if column.dtype.kind != "O" or isinstance(column.dtype, pd.CategoricalDtype) or column.nunique() <= _MANY_LEVELS:
        return False
    return bool(pd.to_numeric(column.astype(str), errors="coerce").notna().all())


def _used_columns(formula: Formula, reserved: list[str]) -> list[str]:
    """The columns that already have a job in the fit."""
    # A surface holds no main effects, so its columns still need theirs.
    without_surfaces = replace(formula, calls=tuple(call for call in formula.calls if call.kind != "te"))
    return [*formula.response.columns, *without_surfaces.covariate_columns, *reserved]


def _free_columns(formula: Formula, data: pd.DataFrame, used: list[str]) -> list[str]:
    """The columns that are neither used nor taken out with '-'."""
    removed = [name for atom in formula.removed if isinstance(atom, Argument) for name in atom.expression.columns]
    taken = set(frames.positions(data, [*used, *removed]).values())
    free = [str(header) for position, header in enumerate(data.columns) if position not in taken]
    unquotable = [name for name in free if "`" in name or not name]
    if unquotable:
        raise ValueError(
            f"'.' cannot stand for a column whose name is empty or has a backtick; rename {listed(unquotable)}"
        )
    if len(free) > limits.FORMULA_TERMS:
        raise ValueError(f"'.' stands for {len(free):,} columns, and the limit is {limits.FORMULA_TERMS} terms")
    return free


def _warn_of_left_out(reasons: dict[str, str]) -> None:
    entries = [f"{name!r} ({reason})" for name, reason in reasons.items()]
    listing = ", ".join(entries[:_MOST_LISTED])
    if len(entries) > _MOST_LISTED:
        listing += f" and {len(entries) - _MOST_LISTED} more"
    warn(DataWarning(f"'.' leaves out {listing}; to say so yourself, end the formula with '- name' for each"))


def _mostly_empty(frame: pd.DataFrame, free: list[str], formula: Formula) -> dict[str, str]:
    """The free columns that would cost most of the rows that the other terms could use, each with that reason."""
    usable = frame.drop(columns=free).notna().all(axis=1).to_numpy(bool)
    counts = frame.loc[usable, free].notna().sum()
    # Without other terms, the fullest column sets the standard, so that one is always left.
    most = usable.sum() if any(not call.is_wildcard for call in formula.calls) or formula.plain else counts.max()
    return {
        name: f"{1 - counts[name] / usable.sum():.0%} empty; {assigned('missing', 'indicator')} would keep it"
        for name in free
        if counts[name] < _LEAST_FILLED * most
    }


def _term_kinds(formula: Formula, data: pd.DataFrame, reserved: list[str], keeps_missing: bool) -> dict[str, str]:
    """The kind of term for each column that the dot stands for. Columns that suit none are left out, with a warning."""
    used = _used_columns(formula, reserved)
    free = _free_columns(formula, data, used)
    frame = columns.select(data, [*used, *free])
    empty = {} if keeps_missing else _mostly_empty(frame, free, formula)
    empty |= {name: "empty" for name in free if frame[name].isna().all()}
    # A column may vary only on rows that the fit will drop.
    required = [*formula.response.columns, *formula.plain_columns, *reserved] if keeps_missing else None
    complete = frame.drop(columns=list(empty)).dropna(subset=required)
    rows = complete if len(complete) > 1 else frame

    kinds = {}
    left_out = {}
    for name in free:
        verdict = empty.get(name) or _kind_or_reason(rows[name].dropna())
        if verdict in _TERM_KINDS:
            kinds[name] = verdict
        else:
            left_out[name] = verdict

    if left_out and len(rows) > 1:
        _warn_of_left_out(left_out)
    doubtful = [name for name, kind in kinds.items() if kind == "fct" and _may_be_measured(rows[name].dropna())]
    if doubtful:
        warn(
            DataWarning(
                f"'.' takes {listed(doubtful)} as factors, since their numbers are text; or write s() or fct() for each"
            )
        )
    return kinds


# The terms that are written for them


def _column(name: str, *, as_factor: bool = False) -> Argument:
    return Argument(Expression(f"`{name}`"), as_factor=as_factor)


def _only_select(options: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if name == "select"}


def _call(kind: str, arguments: tuple[Argument, ...], by: Argument | None, options: dict[str, Any]) -> Call:
    labels = ", ".join(argument.expression.label for argument in arguments)
    return Call(kind=kind, text=f"{kind}({labels})", arguments=arguments, by=by, options=options)


def _main_effects(wildcard: Call, kinds: dict[str, str]) -> list[Call]:
    """Write out ``s(.)``. Curves get all of its options, and lines and factors only ``select``."""
    calls = []
    for name, kind in kinds.items():
        # lin() takes neither by= nor shape=, and on two values s() gives the same line.
        if kind == "s" or (kind == "lin" and (wildcard.by or wildcard.options.get("shape"))):
            calls.append(_call("s", (_column(name),), by=wildcard.by, options=wildcard.options))
        else:
            calls.append(_call(kind, (_column(name),), by=None, options=_only_select(wildcard.options)))
    return calls


def _positions(arguments: Iterable[Argument], data: pd.DataFrame) -> set[int]:
    """The positions of the columns that the arguments read. Unlike names, positions have only one spelling."""
    names = [name for argument in arguments for name in argument.expression.columns]
    return set(frames.positions(data, names).values())


def _written_pairs(formula: Formula, data: pd.DataFrame, *, factors: bool) -> list[set[int]]:
    """The columns of each ``te()`` in the formula. With `factors`, also of any other term that joins two columns."""
    joined = [call.arguments for call in formula.calls if call.kind == "te"]
    if factors:
        joined += [term for term in formula.plain if len(term) > 1]
        for call in formula.calls:
            if call.kind != "te" and not call.is_wildcard:
                joined.append((*call.arguments, call.by) if call.by else call.arguments)
    return [_positions(arguments, data) for arguments in joined]


def _can_interact(argument: Argument, factor: Argument, data: pd.DataFrame) -> bool:
    """Whether `argument` varies within some level of `factor`. The season does not within a month."""
    rows = columns.select(data, [*argument.expression.columns, *factor.expression.columns]).dropna()
    values, _ = columns.factorize(argument.expression.evaluate(rows))
    codes, levels = columns.factorize(factor.expression.evaluate(rows))
    return len(levels) > 1 and len(pd.unique(values * len(levels) + codes)) > len(levels)


def _surfaces(wildcard: Call, kinds: dict[str, str], formula: Formula, data: pd.DataFrame) -> list[Call]:
    """Write out ``te(.)``: a term for each pair of numeric columns that has none yet, and perhaps of factors too."""
    options = dict(wildcard.options)
    with_factors = options.pop("factors", False)
    if not isinstance(with_factors, bool):
        raise ValueError(f"in {wildcard.text}, factors must be True or False")
    numeric = [_column(name) for name, kind in kinds.items() if kind != "fct"]
    factors = []
    if with_factors:
        factors = [_column(name, as_factor=True) for name, kind in kinds.items() if kind == "fct"]
        factors += margins.named_factors(formula)

    n_columns = len(numeric) + len(factors)
    n_pairs = math.comb(n_columns, 2)
    if n_pairs > limits.FORMULA_TERMS:
        raise ValueError(
            f"{wildcard.text} stands for {n_pairs:,} pairs of {n_columns} columns, and the limit is "
            f"{limits.FORMULA_TERMS} terms; pass fewer columns, or name the pairs"
        )
    named = {argument.label for argument in margins.named_by(formula, "s", "lin")}
    if n_pairs == 0 and len(named) + n_columns > 1:
        warn(
            DataWarning(
                f"{wildcard.text} adds nothing, since '.' leaves out the columns that other terms name; write te(a, b)"
            )
        )

    offered = [(pair, {"k": SURFACE_FUNCTIONS} | options) for pair in combinations(numeric, 2)]
    offered += [(pair, options) for pair in product(numeric, factors) if _can_interact(*pair, data)]
    offered += [
        (pair, _only_select(options))
        for pair in combinations(factors, 2)
        if _can_interact(pair[0], pair[1], data) and _can_interact(pair[1], pair[0], data)
    ]
    written = _written_pairs(formula, data, factors=with_factors)
    return [
        _call("te", pair, by=wildcard.by, options=pair_options)
        for pair, pair_options in offered
        if _positions(pair, data) not in written
    ]


def expand_formula(
    text: str, data: Any, reserved: Iterable[str | None] = (), *, keeps_missing: bool = False
) -> Formula:
    """Parse a formula, with ``s(.)`` and ``te(.)`` written out.

    Parameters
    ----------
    text
        The formula.
    data
        The table whose columns the dot stands for. It is not read if the formula has no dot.
    reserved
        The columns that the fit's other arguments use, such as the weights. A None among them is ignored.
    keeps_missing
        Whether rows that lack a selected term's column will be kept.
    """
    formula = parse_formula(text)
    if not any(call.is_wildcard for call in formula.calls):
        return formula
    data = columns.as_frame(data)
    kinds = _term_kinds(formula, data, [name for name in reserved if isinstance(name, str)], keeps_missing)

    calls: list[Call] = []
    for call in formula.calls:
        if not call.is_wildcard:
            calls.append(call)
        elif call.kind == "s":
            calls += _main_effects(call, kinds)
        else:
            calls += _surfaces(call, kinds, formula, data)

    n_terms = len(calls) + len(formula.plain)
    if n_terms > limits.FORMULA_TERMS:
        raise ValueError(f"the formula expands to {n_terms} terms, and the limit is {limits.FORMULA_TERMS}")
    if n_terms == 0 and len(data) > 1:
        raise ValueError("the data have no column left for '.' to stand for; for a constant alone, write 'y ~ 1'")
    return replace(formula, calls=tuple(calls))
