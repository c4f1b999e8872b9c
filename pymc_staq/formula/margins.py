"""What the columns of a ``te()`` take from the formula's other terms: a period, being held, or being a group."""

from dataclasses import replace
from typing import Any

from pymc_staq.formula.parsing import Argument, Call, Formula


def key(argument: Argument) -> str:
    """What two spellings of one covariate share: ``C(Site)`` and ``site`` have the same key."""
    return argument.expression.source.casefold()


def named_by(formula: Formula, *kinds: str) -> list[Argument]:
    """The covariate of each call of these kinds."""
    return [call.arguments[0] for call in formula.calls if call.kind in kinds and call.arguments]


def clamped(formula: Formula) -> frozenset[str]:
    """The `key` of each covariate that an ``s()`` holds constant beyond its range."""
    calls = [call for call in formula.calls if call.kind == "s" and call.options.get("extrapolation") == "constant"]
    return frozenset(key(argument) for call in calls for argument in call.arguments)


def named_factors(formula: Formula) -> list[Argument]:
    """The covariates that ``C``, ``fct`` and ``re`` name, each once."""
    plain = [argument for term in formula.plain for argument in term if argument.as_factor]
    by_key = {key(argument): argument for argument in [*plain, *named_by(formula, "fct", "re")]}
    return [replace(argument, as_factor=True) for argument in by_key.values()]


def _period_of(argument: Argument, formula: Formula) -> Any:
    """The period of the covariate's ``s()``, or None. Curves with a `by` count if it has no other, and they agree."""
    curves = [call for call in formula.calls if call.kind == "s" and key(argument) in map(key, call.arguments)]
    periods = [call.options.get("period") for call in [call for call in curves if not call.by] or curves]
    return periods[0] if periods and all(period == periods[0] for period in periods) else None


def completed(call: Call, formula: Formula) -> Call:
    """A ``te()`` whose ``re`` and ``mrf`` groups are factors, even if coded as numbers, and which has its periods."""
    groups = {key(argument) for argument in named_by(formula, "re", "mrf")}
    arguments = tuple(
        replace(argument, as_factor=True) if key(argument) in groups else argument for argument in call.arguments
    )
    periods = [_period_of(argument, formula) for argument in arguments]
    return replace(call, arguments=arguments, options={"period": periods} | call.options)
