"""A fit as one HTML page that can be sent.

`sections` has what the page says, and `markup` how it is written. All text goes through `markup`, which escapes it.
"""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from pymc_staq.data import columns
from pymc_staq.posterior.state import Posterior
from pymc_staq.results.plots import calibration, effects, residuals, sheets
from pymc_staq.results.questions import score
from pymc_staq.results.report import markup, sections
from pymc_staq.support import messages
from pymc_staq.support.atomic import staged

MOST_PANELS_APART = 9
"""If the terms would need more panels than this, the levels share one. A plot's time goes by its panels."""
MOST_PANELS_WITH_A_SURFACE = 30
"""Overlaid surfaces are only contour lines, so more is spent on keeping those apart."""
MOST_BYTES = 4_500_000
_SHRINKING = 0.7
"""While the page is too large, its pictures' sides are cut to this share."""
_SMALLEST_SCALE = 0.2


def draw_effects(posterior: Posterior, part: str = "total", labels: Any = None, shapes: Any = None) -> sheets.Sheet:
    """The effects, as the report and the command line draw them."""
    terms = {placed.term.label: placed.term for placed in posterior.problem.design.parts}
    has_surface = any(len(term.shown) == 2 for term in terms.values())
    most_panels = MOST_PANELS_WITH_A_SURFACE if has_surface else MOST_PANELS_APART
    overlay = len(terms) * len(posterior.quantiles) > most_panels
    return sheets.render(lambda: effects.plot_effects(posterior, part, None, overlay, labels, shapes, ax=None))


@dataclass(frozen=True, eq=False)
class Report:
    """All that the page shows and that takes time to make. The command line writes the same pictures to files."""

    posterior: Posterior
    data: pd.DataFrame | None
    """The rows of the checks, unless those are the fitted ones."""
    scores: pd.DataFrame
    check_warnings: list[str]
    pictures: dict[str, sheets.Sheet]

    @classmethod
    def of(cls, posterior: Posterior, data: Any = None, *, labels: Any = None, shapes: Any = None) -> "Report":
        data = None if data is None else columns.as_frame(data)
        with messages.recorded() as said:
            scores = score.score(posterior, data, by=None)
        with messages.recorded(shown=False):  # It would say the same of the same rows.
            calibration_sheet = sheets.render(lambda: calibration.plot_calibration(posterior, data, ax=None))
        pictures = {
            "effects": draw_effects(posterior, labels=labels, shapes=shapes),
            "calibration": calibration_sheet,
            "residuals": sheets.render(lambda: residuals.plot_residuals(posterior, ax=None)),
        }
        return cls(
            posterior=posterior, data=data, scores=scores, check_warnings=list(map(str, said)), pictures=pictures
        )

    def page(self, earlier_warnings: Sequence[str] = ()) -> bytes:
        """The HTML file's content. `earlier_warnings` are from before the fit, such as from reading its table."""
        posterior = self.posterior
        opening = [
            sections.model(posterior),
            sections.findings(posterior, self.data),
            sections.trust(posterior, earlier_warnings),
            sections.drivers(posterior),
        ]
        coefficients = sections.coefficients(posterior)
        scores = sections.scores(posterior, self.data, self.scores, self.check_warnings)
        scale = 1.0
        while True:
            pictures = {name: markup.picture(sheet, scale) for name, sheet in self.pictures.items()}
            body = [
                *opening,
                sections.effects(posterior, pictures["effects"]),
                coefficients,
                scores,
                sections.calibration(pictures["calibration"]),
                sections.residuals(posterior, pictures["residuals"]),
                sections.closing(),
            ]
            content = markup.page(f"Quantiles of {posterior.problem.response}", body)
            scale *= _SHRINKING
            if len(content) <= MOST_BYTES or scale < _SMALLEST_SCALE:
                return content


def write(posterior: Posterior, path: str | os.PathLike[str], data: Any, *, labels: Any, shapes: Any) -> None:
    """Write the page beside `path` and then rename it. See `Fit.report`."""
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path must name the file to write, such as 'report.html', not {type(path).__name__}")
    target = Path(path).resolve()
    with staged(target.parent) as scratch:
        (scratch / target.name).write_bytes(Report.of(posterior, data, labels=labels, shapes=shapes).page())
