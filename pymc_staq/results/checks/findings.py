"""All that a fit finds wrong with itself. See `Fit.check`."""

from functools import cached_property
from typing import Any

import pandas as pd

from pymc_staq.data import columns
from pymc_staq.posterior.state import Posterior
from pymc_staq.results.checks import dependence, few_rows
from pymc_staq.results.checks.checked_rows import CheckedRows
from pymc_staq.results.checks.finding import KINDS, Finding
from pymc_staq.results.checks.interactions import interactions
from pymc_staq.results.checks.misfit import misfits
from pymc_staq.results.checks.overlap import overlaps
from pymc_staq.results.checks.term_effects import term_effects
from pymc_staq.results.checks.transform import transforms
from pymc_staq.results.quantiles import negative
from pymc_staq.results.quantiles.rows import PredictionRows
from pymc_staq.support.messages import ModelWarning, StaqWarning, recorded
from pymc_staq.support.spelling import spelled
from pymc_staq.support.threads import one_blas_thread

COLUMNS = ["kind", "tau", "columns", "detail", "advice"]


def _negative(posterior: Posterior) -> list[Finding]:
    if not negative.is_never_negative(posterior.problem):
        return []
    fault = PredictionRows(posterior, None, fitted=slice(posterior.row_count)).negative_quantiles()
    if fault is None:
        return []
    return [Finding("negative", *fault, tau=posterior.quantiles[0], columns=(posterior.problem.response,))]


def _of_the_fit(posterior: Posterior) -> list[Finding]:
    """The findings that do not depend on which rows are checked, but for the thin tails."""

    def find() -> list[Finding]:
        findings = [*few_rows.crowded(posterior), *_negative(posterior), *dependence.findings(posterior)]
        convergence = posterior.convergence
        if not convergence.passed:
            findings.append(Finding("convergence", convergence.detail, convergence.advice))
        return findings

    return posterior.remembered("findings of the fit", find)


class _RowChecks:
    """The checks of some rows. `fit` needs only the misfits, so the other findings are made when they are asked for."""

    def __init__(self, checked: CheckedRows) -> None:
        self._checked = checked

    @cached_property
    def among_terms(self) -> list[Finding]:
        with one_blas_thread, recorded(shown=False):  # Reading the rows has given its warnings already.
            effects = term_effects(self._checked)
            return [*interactions(self._checked, effects), *transforms(self._checked, effects), *overlaps(effects)]

    @cached_property
    def misfits(self) -> list[Finding]:
        with recorded(shown=False):
            return misfits(self._checked, lambda: self.among_terms)


def _checks_of_fitted_rows(posterior: Posterior) -> _RowChecks:
    return posterior.remembered("checks", lambda: _RowChecks(CheckedRows.of(posterior, None)))


def findings(posterior: Posterior, data: Any = None) -> list[Finding]:
    """Every finding, the gravest first. `data` holds other rows to check on."""
    checks = (
        _checks_of_fitted_rows(posterior)
        if data is None
        else _RowChecks(CheckedRows.of(posterior, columns.as_frame(data)))
    )
    of_rows = checks.misfits + checks.among_terms
    thin_tails = few_rows.thin_tails(posterior.problem, posterior.quantiles)
    return sorted([*of_rows, *thin_tails, *_of_the_fit(posterior)], key=lambda finding: KINDS.index(finding.kind))


def table(posterior: Posterior, data: Any) -> pd.DataFrame:
    """The findings, with a row for each."""
    return pd.DataFrame(findings(posterior, data), columns=Finding._fields)[COLUMNS].astype({"tau": float})


def warnings_after_sampling(posterior: Posterior) -> list[StaqWarning]:
    """What `fit` warns of when it has finished. All misfits make one warning."""
    warnings = [finding.as_warning() for finding in _of_the_fit(posterior)]
    found = _checks_of_fitted_rows(posterior).misfits
    if found:
        more = f"; {spelled('check()')} has {len(found) - 1} more" if len(found) > 1 else ""
        warnings.insert(0, ModelWarning(found[0].text + more))
    return warnings
