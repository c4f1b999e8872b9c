"""What a fit says about itself, as text and as HTML."""

from collections.abc import Iterable
from dataclasses import dataclass
from html import escape

import numpy as np
import pandas as pd

from pymc_staq.posterior.state import Posterior
from pymc_staq.results.checks.findings import findings
from pymc_staq.results.notes import notes
from pymc_staq.results.questions import estimates, importance
from pymc_staq.results.questions.estimates import SELECTED
from pymc_staq.support.spelling import spelled

MOST_ROWS = 60
"""The most rows of a table that are shown, which is also pandas' default."""
MOST_OFFERED = 24
"""How many of the parts that ``s(.)`` or ``te(.)`` made are listed in full."""
RUNNERS_UP = 5
"""How many of the parts that were not selected stay in a table that is cut."""
MOST_SIZE_COLUMNS = 3
"""Of more levels, the outer and middle ones have their sizes shown."""
MOST_ALWAYS_IN = 8
"""Of more always-in terms, the largest are listed."""

_SELECTED_STYLE = "font-weight: bold; background: rgba(0, 114, 178, 0.25)"


@dataclass(frozen=True)
class _Report:
    """What the text and the HTML both hold: one table, with some lines above and below it."""

    heading: list[str]
    caption: str
    table: pd.DataFrame
    is_inclusion: bool
    """Whether the table has inclusion probabilities. Otherwise it has the coefficients' means."""
    closing: list[str]
    sizes: pd.DataFrame | None = None
    """Text that stands beside the inclusion probabilities, with the table's index."""


def _heading(posterior: Posterior) -> list[str]:
    rates = ", ".join(f"{kappa:.2f} at {tau}" for tau, kappa in posterior.learning_rate.items())
    return [
        f"Additive quantile regression: {posterior.problem.formula}",
        f"{posterior.row_count:,} rows; {posterior.sampler} sampler; learning rate {rates}",
        *notes(posterior),
    ]


def _findings(posterior: Posterior) -> list[str]:
    found = findings(posterior)
    lines = [f"- {finding.kind}: {finding.text.rstrip('.')}." for finding in found]
    return ["Findings, the gravest first:", *lines] if found else []


def _rows_to_show(posterior: Posterior, inclusion: pd.DataFrame) -> int:
    """Show all of a short inclusion table, and of a long one the selected parts and a few more."""
    longest_in_full = MOST_OFFERED if estimates.offers_everything(posterior) else MOST_ROWS
    if len(inclusion) <= longest_in_full:
        return len(inclusion)
    selected = int((inclusion.max(axis=1) >= SELECTED).sum())
    return min(selected + RUNNERS_UP, MOST_ROWS)


def size_format(largest: float) -> str:
    """The format that gives the largest of some sizes three digits, and lines the others up under it."""
    if not 1e-4 <= largest < 1e7:
        return ".2e"
    return f",.{max(2 - int(np.floor(np.log10(largest))), 0)}f"


def _sizes(posterior: Posterior, shown: pd.Index, selectable: pd.Index) -> tuple[pd.DataFrame, str]:
    """Each term's size beside the first of its `shown` parts, and a sentence with those of the always-in terms."""
    table = importance.importance(posterior, prob=0.95).pivot(index="term", columns="tau", values="mean")
    count = len(table.columns)
    table = table.iloc[:, np.linspace(0, count - 1, min(count, MOST_SIZE_COLUMNS)).round().astype(int)]
    written = table.map(f"{{:{size_format(table.to_numpy().max())}}}".format)

    terms = shown.get_level_values("term")
    beside = written.loc[terms].set_axis(shown).set_axis([f"size {tau}" for tau in table.columns], axis=1)
    beside[terms.duplicated()] = ""

    largest_first = table.max(axis=1).sort_values(ascending=False).index
    always_in = largest_first.difference(selectable.get_level_values("term"), sort=False)
    entries = [f"{term} {' / '.join(written.loc[term])}" for term in always_in[:MOST_ALWAYS_IN]]
    if len(always_in) > MOST_ALWAYS_IN:
        entries.append(f"{spelled('importance()')} has {len(always_in) - MOST_ALWAYS_IN} more")
    sentence = "A term's size is the standard deviation of its effect over the rows."
    return beside, f"{sentence} Always in: {'; '.join(entries)}." if entries else sentence


def _report(posterior: Posterior) -> _Report:
    """Report the inclusion probabilities, or the coefficients if the formula has nothing to select."""
    heading = _heading(posterior)
    inclusion = estimates.inclusion(posterior)
    verdict = posterior.convergence.verdict
    if inclusion.empty:
        means = estimates.summary(posterior, prob=0.95)["mean"].unstack("tau", sort=False)
        return _Report(heading=heading, caption="Coefficients", table=means, is_inclusion=False, closing=[verdict])

    table, note_on_rest = estimates.shortened(inclusion, _rows_to_show(posterior, inclusion))
    sizes, note_on_sizes = _sizes(posterior, table.index, inclusion.index)
    closing = [note_on_rest, note_on_sizes, estimates.relative_note(posterior), verdict]
    return _Report(
        heading=heading,
        caption="Inclusion probabilities (* selected)",
        table=table.rename(columns=lambda tau: estimates.level_heading(posterior, tau)),
        is_inclusion=True,
        closing=[line for line in closing if line],
        sizes=sizes,
    )


def _marked(probability: float) -> str:
    """An inclusion probability, with a star if it selects its part, or else a space that keeps the column aligned."""
    mark = "*" if probability >= SELECTED else " "
    return f"{probability:.2f}{mark}"


def text(posterior: Posterior) -> str:
    """The report as plain text."""
    report = _report(posterior)
    table = report.table.map(_marked) if report.is_inclusion else report.table
    if report.sizes is not None:
        table = pd.concat([table, report.sizes], axis=1).rename_axis(columns="tau")
    found = _findings(posterior)
    blocks = [report.heading, found, [f"{report.caption}:", table.to_string(max_rows=MOST_ROWS)], report.closing]
    return "\n\n".join("\n".join(lines) for lines in blocks if lines)


def _escaped(value: object) -> str:
    """Text that stays text, and is read neither as HTML nor as mathematics.

    Notebooks look for a pair of $ or \\( within one element, so each of these gets an element to itself.
    """
    return "".join(f"<span>{char}</span>" if char in "$\\" else char for char in escape(str(value)))


def _paragraph(lines: Iterable[str]) -> str:
    content = "<br>".join(_escaped(line) for line in lines)
    return f"<p>{content}</p>"


def _label_cells(labels: Iterable[object]) -> str:
    return "".join(f"<th>{_escaped(label)}</th>" for label in labels)


def _value_cell(value: float, is_inclusion: bool) -> str:
    if not is_inclusion:
        return f"<td>{value:.4g}</td>"
    style = f' style="{_SELECTED_STYLE}"' if value >= SELECTED else ""
    return f"<td{style}>{_marked(value).strip()}</td>"


def _html_table(report: _Report) -> str:
    table = report.table.iloc[:MOST_ROWS]
    level_names = [f"τ = {tau}" for tau in table.columns]
    sizes = pd.DataFrame(index=table.index) if report.sizes is None else report.sizes
    head = _label_cells([*table.index.names, *level_names, *sizes.columns])
    body = ""
    for row, (labels, values) in enumerate(zip(table.index.to_frame().to_numpy(), table.to_numpy(), strict=True)):
        value_cells = "".join(_value_cell(value, report.is_inclusion) for value in values)
        value_cells += "".join(f"<td>{size}</td>" for size in sizes.iloc[row])
        body += f"<tr>{_label_cells(labels)}{value_cells}</tr>"
    return f"<table><caption>{report.caption}</caption><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"


def html(posterior: Posterior) -> str:
    """The report as HTML, for a notebook."""
    report = _report(posterior)
    closing = report.closing
    # Only a table of coefficients can still be too long: the inclusion table has been cut already.
    if len(report.table) > MOST_ROWS:
        closing = [f"{spelled('summary()')} has {len(report.table) - MOST_ROWS} more.", *closing]
    opening = "".join(_paragraph(lines) for lines in (report.heading, _findings(posterior)) if lines)
    content = opening + _html_table(report) + _paragraph(closing)
    return f'<div class="tex2jax_ignore mathjax_ignore">{content}</div>'
