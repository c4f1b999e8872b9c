"""The main effect of a `by` variable. Centring takes it out of the curves, so it is added if the formula lacks it."""

import numpy as np
from scipy import linalg

from pymc_staq.formula.parsing import Argument, Call, Formula
from pymc_staq.terms.building import Training
from pymc_staq.terms.covariates import Factor
from pymc_staq.terms.plain import CollinearError, Plain, build_plain

_SPANNED = 1e-8
"""A standardised column is a combination of others if they leave less than this share of its sum of squares."""


def _lacking(formula: Formula) -> list[Argument]:
    """The `by` variables that no term of one covariate names."""
    present = {term[0].expression for term in formula.plain if len(term) == 1}
    present |= {call.arguments[0].expression for call in formula.calls if len(call.arguments) == 1 and not call.by}
    lacking = []
    for call in formula.calls:
        if call.by and call.by.expression not in present:
            lacking.append(call.by)
            present.add(call.by.expression)
    return lacking


def _is_spanned(by: Argument, plain: Plain, training: Training) -> bool:
    """Whether the plain terms hold all of this main effect, as the weekday holds the kind of day."""
    alone = build_plain([(by,)], training)
    wanted = alone.basis(alone.read(training.frame))
    present = plain.basis(plain.read(training.frame))
    products = (present.T @ wanted).toarray()
    explained = np.sum(products * linalg.lstsq((present.T @ present).toarray(), products)[0])
    return bool(explained > (1 - _SPANNED) * wanted.power(2).sum())


def _as_call(by: Argument, training: Training) -> Call:
    """The main effect as a term that is always in, but has a proper prior and takes rows without a value."""
    rows = training.frame.dropna(subset=by.expression.columns)
    covariate, _ = Training(rows, np.ones(len(rows)), training.paper, neighbours={}).covariate(by)
    kind = "fct" if isinstance(covariate, Factor) else "lin"
    return Call(kind=kind, text=f"{kind}({by.expression.label})", arguments=(by,), by=None, options={"select": False})


def plain_with_main_effects(formula: Formula, training: Training) -> tuple[Plain, list[Call]]:
    """The plain terms with the lacking main effects, and calls for those of them that cannot be plain terms.

    One cannot if it has gaps, or if the plain terms hold some of it. If they hold all of it, it is not added.
    """
    lacking = _lacking(formula)
    with_gaps = [by for by in lacking if training.frame[by.expression.columns].isna().any(axis=None)]
    lacking = [by for by in lacking if by not in with_gaps]
    calls = [_as_call(by, training) for by in with_gaps]
    terms = list(formula.plain)
    try:
        return build_plain([*terms, *((by,) for by in lacking)], training), calls
    except CollinearError:
        # If the user's own terms are collinear, this says so.
        plain = build_plain(terms, training)
    for by in lacking:
        try:
            plain = build_plain([*terms, (by,)], training)
            terms.append((by,))
        except CollinearError:
            if not _is_spanned(by, plain, training):
                calls.append(_as_call(by, training))
    return plain, calls
