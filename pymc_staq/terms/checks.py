"""Checks of a formula's terms as a whole: what cannot be told apart, and what was probably not meant."""

from collections import Counter
from collections.abc import Sequence

from pymc_staq.data.columns import numbers
from pymc_staq.data.sentinels import warn_of_sentinels
from pymc_staq.formula import margins
from pymc_staq.formula.parsing import Argument, Formula
from pymc_staq.support.messages import ModelWarning, suggestion, warn
from pymc_staq.support.spelling import spelled
from pymc_staq.terms.base import Term
from pymc_staq.terms.building import Training
from pymc_staq.terms.covariates import Numeric
from pymc_staq.terms.levels import Levels
from pymc_staq.terms.spline import Spline
from pymc_staq.terms.tensor import is_factor

_MOST_LISTED = 8


def check_terms(formula: Formula, terms: Sequence[Term], training: Training) -> None:
    """Refuse, or warn of, what no single one of the formula's `terms` can see."""
    _refuse_repeated_parts(terms)
    _refuse_unused_neighbours(terms, training)
    _check_shapes(formula)
    _warn_of_bare_surfaces(formula, training)
    _warn_of_factors_as_numbers(formula, training)
    _warn_of_sentinels(formula, terms, training)


def warn_of_free_shapes(terms: Sequence[Term]) -> None:
    """For a PyMC model that the user samples: its own draws are not projected, and only a `Fit` of them is."""
    if any(isinstance(term, Spline) and term.direction for term in terms):
        warn(
            ModelWarning(
                "shape= is imposed on the draws by Fit.from_model; in the PyMC model and its trace, the curve is free"
            )
        )


def _refuse_repeated_parts(terms: Sequence[Term]) -> None:
    """Refuse formulas such as ``s(x) + lin(x)``, whose two linear parts could not be told apart."""
    counts = Counter((term.label, part.name) for term in terms for part in term.parts)
    for (label, part_name), count in counts.items():
        if count > 1:
            raise ValueError(f"the formula gives the {part_name} part of {label!r} twice; keep one of the terms")
    groups = {term.label for term in terms if isinstance(term, Levels)}
    for term in terms:
        if len(term.shown) == 2 and term.parts and term.label in groups:
            raise ValueError(f"the formula gives {term.label!r} both as te() and as a factor; keep one of the terms")


def _refuse_unused_neighbours(terms: Sequence[Term], training: Training) -> None:
    fields = [term.label for term in terms for part in term.parts if part.name == "spatial"]
    for name in training.neighbours:
        if name not in fields:
            raise ValueError(
                f"{spelled('neighbours')} has {name!r}, but the formula has no mrf({name}); {suggestion(name, fields)}"
            )


def _folded_columns(*arguments: Argument) -> set[str]:
    return {name.casefold() for argument in arguments for name in argument.expression.columns}


def _check_shapes(formula: Formula) -> None:
    """A shape binds its own curve, and other terms in that column could undo it. A cycle beside a trend is meant to."""
    free = [call for call in formula.calls if not call.options.get("shape")]
    for shaped in formula.calls:
        shape = shaped.options.get("shape")
        if not shape:
            continue
        names = _folded_columns(shaped.arguments[0])
        label = shaped.arguments[0].label
        others = [
            ":".join(argument.label for argument in term) for term in formula.plain if names & _folded_columns(*term)
        ]
        for call in free:
            if names.isdisjoint(name.casefold() for name in call.columns):
                continue
            if call.kind == "te":
                raise ValueError(
                    f"{call.text} could undo the shape of {shaped.text}; leave one of them out, or write "
                    f"s({label}, by=g, shape={shape!r}) for a monotone curve in each group"
                )
            if not call.options.get("period"):
                others.append(call.text)
        if others:
            warn(
                ModelWarning(
                    f"the shape of {shaped.text} binds that curve alone; with {others[0]}, the quantile need "
                    f"not be {shape}"
                )
            )


def _te_arguments(formula: Formula) -> list[Argument]:
    return list(dict.fromkeys(argument for call in formula.calls if call.kind == "te" for argument in call.arguments))


def _warn_of_factors_as_numbers(formula: Formula, training: Training) -> None:
    """Warn of ``fct(site) + te(x, site)`` if the sites are coded as numbers: that is a smooth surface in the codes."""
    factors = {margins.key(argument) for argument in margins.named_factors(formula)}
    for argument in _te_arguments(formula):
        if margins.key(argument) in factors and not is_factor(argument, training.frame):
            name = argument.label
            warn(
                ModelWarning(
                    f"te() takes {name!r} as a number, and another term takes it as a factor; in te(), write C({name}) "
                    f"for its levels, or I({name}) for a smooth surface"
                )
            )


def _warn_of_bare_surfaces(formula: Formula, training: Training) -> None:
    """Warn of a surface whose columns have no main effects. In mgcv, te() holds them. Ours does not."""
    arguments_by_term = [*(call.arguments for call in formula.calls), *formula.plain]
    with_main_effect = _folded_columns(*(arguments[0] for arguments in arguments_by_term if len(arguments) == 1))
    with_main_effect |= _folded_columns(*(call.by for call in formula.calls if call.by))
    missing = []
    for argument in _te_arguments(formula):
        if not _folded_columns(argument) <= with_main_effect:
            kind = "fct" if is_factor(argument, training.frame) else "s"
            missing.append(f"{kind}({argument.expression.label})")
    if not missing:
        return
    advice = " + ".join(missing[:_MOST_LISTED])
    if len(missing) > _MOST_LISTED:
        advice += " + ..."
    warn(ModelWarning(f"te() is the interaction alone, and the formula lacks its main effects; add {advice}"))


def _warn_of_sentinels(formula: Formula, terms: Sequence[Term], training: Training) -> None:
    """Look for codes such as −999 in each column that the response or a numeric covariate reads as numbers."""
    expressions = [formula.response.fitted(training.frame, labels=False, local=True)]
    periods: dict[str, float] = {}
    for term in terms:
        expressions += [covariate.expression for covariate in term.covariates if isinstance(covariate, Numeric)]
        periods |= {covariate.expression.label: period for covariate, period in term.cycles}
    names = [record.name for expression in expressions for record in expression.seen if record.kind == "numbers"]
    for name in dict.fromkeys(names):
        warn_of_sentinels(name, numbers(training.frame[name].dropna()), period=periods.get(name))
