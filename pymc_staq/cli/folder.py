"""The folder of files that ``staq fit`` writes."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from pymc_staq.cli.writing import write_csv
from pymc_staq.posterior.state import Posterior
from pymc_staq.results import report
from pymc_staq.results.plots import selection, sheets, style
from pymc_staq.results.questions import effect, estimates
from pymc_staq.support.atomic import staged

if TYPE_CHECKING:
    from pymc_staq import Fit

_EFFECT_COLUMNS = ["term", "part", "tau", "value", "value2", "mean", "lower", "upper"]
_PNG_EFFORT = 1
"""zlib's level. The default makes somewhat smaller files, and takes much longer."""


def write_folder(
    fit: "Fit",
    folder: Path,
    *,
    data: pd.DataFrame | None = None,
    holdout: pd.DataFrame | None = None,
    earlier_warnings: Sequence[str] = (),
) -> str:
    """Write the fit, its report, tables and plots, and any `data`: every file, or none. Return what to tell the user.

    The report's checks are on `holdout`, if there is one. `earlier_warnings` are those from reading the files.
    """
    posterior = fit._posterior
    contents = report.Report.of(posterior, holdout)
    left_out = _unselected_surfaces(posterior)
    tables = {
        "inclusion": estimates.inclusion(posterior).reset_index(),
        "summary": fit.summary().reset_index(),
        "effects": _effects_table(posterior, left_out),
        "dependence": fit.dependence().reset_index(),
    }
    if data is not None:
        tables["data"] = data

    folder.mkdir(parents=True, exist_ok=True)
    with staged(folder) as scratch:
        fit.save(scratch / "fit.nc")
        (scratch / "report.html").write_bytes(contents.page(earlier_warnings))
        for name, table in tables.items():
            write_csv(table, scratch / f"{name}.csv")
        for name, sheet in _pictures(contents):
            sheet.image.save(scratch / f"{name}.png", compress_level=_PNG_EFFORT)
        file_names = sorted(path.name for path in scratch.iterdir())

    lines = []
    if holdout is not None:
        lines += ["On the held-out rows:", contents.scores.to_string(index=False, float_format="{:.4g}".format), ""]
    lines.append(f"Wrote to {folder}: {', '.join(file_names)}")
    if left_out:
        lines.append(f"effects.csv leaves out {len(left_out)} surfaces that no level selects.")
    lines.append("Start with report.html, which holds no rows of data. fit.nc holds the fitted rows: share it as such.")
    return "\n".join(lines)


def _unselected_surfaces(posterior: Posterior) -> set[str]:
    """Return the surfaces of ``te(.)`` that no level selects. At a thousand rows each, they would swamp the table."""
    if not estimates.offers_everything(posterior):
        return set()
    highest_inclusion = estimates.inclusion(posterior).max(axis=1)
    unselected = highest_inclusion.index[highest_inclusion < estimates.SELECTED]
    return {term for term, part in unselected if part == "interaction"}


def _effects_table(posterior: Posterior, left_out: set[str]) -> pd.DataFrame:
    """Put every term's total and parts in one long table. ``value2`` is a surface's second covariate."""
    # The inclusion table would miss the terms with select=False.
    parts_by_term: dict[str, list[str]] = {}
    for placed in posterior.problem.design.parts:
        if placed.term.label not in left_out:
            term, part = placed.key
            parts_by_term.setdefault(term, []).append(part)

    tables = []
    for term, parts in parts_by_term.items():
        tables.append(_effect_rows(posterior, term, "total"))
        if len(parts) > 1:
            tables.extend(_effect_rows(posterior, term, part) for part in parts)
    table = pd.concat(tables) if tables else pd.DataFrame()
    return table.reindex(columns=_EFFECT_COLUMNS)


def _effect_rows(posterior: Posterior, term: str, part: str) -> pd.DataFrame:
    """Return one effect, under the names that all terms share."""
    table = effect.effect(posterior, term, part, style.PROBABILITY)
    covariates = table.columns[1:-3]  # They stand between tau and the three columns mean, lower and upper.
    table = table.rename(columns=dict(zip(covariates, ["value", "value2"], strict=False)))
    # The column will hold numbers, dates and labels, of which none may be converted to suit another.
    return table.astype({"value": object}).assign(term=term, part=part)


def _pictures(contents: report.Report) -> Iterator[tuple[str, sheets.Sheet]]:
    """Yield the report's pictures, and then draw the others, one at a time."""
    posterior = contents.posterior
    yield from contents.pictures.items()
    for part in ("linear", "nonlinear"):
        yield f"effects_{part}", report.draw_effects(posterior, part)
    yield "inclusion", sheets.render(lambda: selection.plot_inclusion(posterior, ax=None))
