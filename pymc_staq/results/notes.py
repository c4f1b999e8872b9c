"""Sentences on how a fit treated its rows, for its printed form and its report."""

from pymc_staq.posterior.state import Posterior
from pymc_staq.support.messages import listed
from pymc_staq.terms.spline import Spline

_MOST_COUNTED = 12
"""A note gives the gaps of at most this many columns."""


def notes(posterior: Posterior) -> list[str]:
    """Sentences for the report on how the rows were treated."""
    problem = posterior.problem
    notes = []
    if scale_note := _scale_note(posterior):
        notes.append(scale_note)
    if dependence_note := _dependence_note(posterior):
        notes.append(dependence_note)
    if knots_note := _knots_note(posterior):
        notes.append(knots_note)
    if problem.surveyed:
        notes.append(f"Under their sampling weights the rows are worth {problem.weights.sum():,.0f} equal ones.")
    if missing_note := _missing_note(posterior):
        notes.append(missing_note)
    if problem.ties:
        notes.append(problem.ties.note)
    return notes


def _scale_note(posterior: Posterior) -> str | None:
    """Say how many fold the noise scale varies, and with what."""
    scale = posterior.noise_scale
    if scale is None:
        return None
    source = f"with {listed(scale.terms)}" if scale.terms else "as it was given"
    fold = scale.fold(posterior.problem.weights)
    note = f"The noise scale varies {fold:.1f}-fold from calm rows to noisy ones, {source}."
    if scale.power < 1:
        note += f" Rows are weighted by its power {scale.power:.1f} alone, since more would fit the noisy ones worse."
    return note


def _knots_note(posterior: Posterior) -> str | None:
    """Name the curves that the pilot gave more knots."""
    labels = [term.label for term in posterior.problem.design.terms if isinstance(term, Spline) and term.features]
    return f"Knots were added where {listed(labels)} showed a step or a sharp bend." if labels else None


def _missing_note(posterior: Posterior) -> str | None:
    """Count the rows that were kept by ``missing="indicator"``."""
    gaps = posterior.problem.frame.iloc[: posterior.row_count][posterior.problem.design.indicated_columns].isna()
    if gaps.empty:
        return None
    counts = [f"{name}: {count:,}" for name, count in gaps.sum().items()]
    listing = ", ".join(counts[:_MOST_COUNTED]) + (", ..." if len(counts) > _MOST_COUNTED else "")
    return f"{gaps.any(axis=1).sum():,} rows have missing values, which get effects of their own ({listing})."


def _dependence_note(posterior: Posterior) -> str | None:
    """Say how many independent rows the rows are worth, if the fit was made with `time` or `cluster`."""
    effective_rows = [
        f"{pilot.dependence.effective_rows:,.0f} at {tau}"
        for tau, pilot in posterior.pilots.items()
        if pilot.dependence
    ]
    if not effective_rows:
        return None
    ways = []
    if posterior.problem.time:
        ways.append(f"along {posterior.problem.time!r}")
    if posterior.problem.cluster:
        ways.append(f"within {posterior.problem.cluster!r}")
    worth = ", ".join(effective_rows)
    return f"Rows may be dependent {' and '.join(ways)}; as independent rows they are worth {worth}."
