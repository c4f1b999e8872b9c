"""What the report says. It is written for a reader who has not seen the package, and may not be a statistician."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pymc_staq import __version__
from pymc_staq.posterior.convergence import is_verdict
from pymc_staq.posterior.state import Posterior
from pymc_staq.results import printing
from pymc_staq.results.checks.finding import KINDS_OF_ROWS
from pymc_staq.results.checks.findings import findings as all_findings
from pymc_staq.results.notes import notes
from pymc_staq.results.plots import by_group, style
from pymc_staq.results.questions import engine, estimates, importance, score
from pymc_staq.results.questions.estimates import SELECTED
from pymc_staq.results.report.markup import Html, bullets, element, joined, paragraph, table
from pymc_staq.support import messages

MOST_LEVELS = 19
"""Of more levels, the tables show this many, evenly spaced."""
MOST_ROWS = 200
"""Of a table."""
OPEN_ROWS = 30
"""A longer table of inclusion probabilities or coefficients starts folded."""
NAMED_DRIVERS = 3


def _shown_levels(posterior: Posterior) -> list[float]:
    return [posterior.quantiles[position] for position in style.spaced(len(posterior.quantiles), MOST_LEVELS)]


def _folded_if_long(content: Html, rows: int, things: str) -> Html:
    """A table of at most `MOST_ROWS` of `rows` things, behind a line to click if it is long."""
    if rows <= OPEN_ROWS:
        return content
    count = f"all {rows:,}" if rows <= MOST_ROWS else f"the first {MOST_ROWS} of {rows:,}"
    return element("details", element("summary", f"Show {count} {things}"), content)


def model(posterior: Posterior) -> Html:
    """The formula, the levels and the rows."""
    problem = posterior.problem
    levels = posterior.quantiles
    rows = f"{posterior.row_count:,} rows were used"
    if problem.dropped_rows is None:
        rows += ". The fit does not record whether any were dropped."
    elif problem.dropped_rows:
        reason = "a missing value" + (" or a weight of zero" if problem.weights_column else "")
        verb = "was" if problem.dropped_rows == 1 else "were"
        rows += f", and {problem.dropped_rows:,} {verb} dropped for {reason}."
    else:
        rows += ", and none was dropped."
    facts = [rows]
    if problem.weights_column:
        facts.append(f"They are weighted by {problem.weights_column!r}.")
    if not problem.structure:
        facts.append("The rows are taken to be independent of each other.")
    if posterior.own_terms:
        facts.append("The model has terms of its author's own. They are in the checks, but not among the effects.")
    if len(levels) > MOST_LEVELS:
        facts.append(f"The tables show {MOST_LEVELS} of the {len(levels)} levels.")

    introduction = paragraph(
        f"This is an additive quantile regression of {problem.response}, at the",
        "level" if len(levels) == 1 else "levels",
        f"τ = {', '.join(map(str, levels))}.",
        f"The quantile at the level {levels[-1]} is the value that {problem.response} stays under in",
        f"{100 * levels[-1]:g}% of the cases with the same covariates. Each level has a model of its own, which adds",
        "up one effect for each term of this formula:",
    )
    return joined([introduction, element("pre", problem.formula), bullets([*facts, *notes(posterior)])])


def findings(posterior: Posterior, data: pd.DataFrame | None) -> Html:
    """What the fit's own checks found, on the fitted rows and on any held-out `data`."""
    found = all_findings(posterior)
    lines = [finding.text for finding in found]
    if data is not None:
        with messages.recorded(shown=False):  # The scores give these rows' warnings.
            on_others = [finding for finding in all_findings(posterior, data) if finding.kind in KINDS_OF_ROWS]
        lines += [f"on the held-out rows, {finding.text}" for finding in on_others]
    opening = "The gravest come first." if lines else "The fit's checks found nothing."
    sentences = [f"{line[0].upper()}{line[1:].rstrip('.')}." for line in lines]
    return joined(
        [element("h2", "Findings"), paragraph(opening), *(paragraph(each, class_="bad") for each in sentences)]
    )


def trust(posterior: Posterior, earlier_warnings: Sequence[str]) -> Html:
    """The verdict on convergence, and the warnings that are not among the findings."""
    convergence = posterior.convergence
    shown = tuple(finding.detail for finding in all_findings(posterior))
    said = dict.fromkeys([*earlier_warnings, *(posterior.warnings or ())])
    warnings = [message for message in said if not (is_verdict(message) or message.startswith(shown))]

    if posterior.warnings is None:
        opening = "This fit does not record the warnings from its making, so there may have been more than this shows."
    elif warnings:
        opening = "These were given as the fit was made. Read them before you rely on the results."
    else:
        opening = "The fit gave no warning but those findings." if shown else "The fit gave no warning."
    return joined(
        [
            element("h2", "Convergence and warnings"),
            paragraph(convergence.verdict, class_="good" if convergence.passed else "bad"),
            paragraph(
                "The results come from random draws. A fit has converged if its chains agree (R-hat is near 1)",
                "and are long enough (the ESS is the number of independent draws that they are worth). That says that",
                "the computation can be trusted, not that the model is right.",
            ),
            element("h3", "Warnings"),
            paragraph(opening),
            *(paragraph(message, class_="bad") for message in warnings),
        ]
    )


def _largest_terms(posterior: Posterior, sizes: pd.DataFrame, inclusion: pd.DataFrame, tau: float) -> str:
    """A sentence on the largest of the terms that are selected, or always in, at one level."""
    ranked = sizes[tau].sort_values(ascending=False)
    if not estimates.is_relative(posterior, tau):
        highest = inclusion[tau].groupby(level="term").max()
        ranked = ranked.drop(highest.index[highest < SELECTED])
    number = printing.size_format(sizes.to_numpy().max())
    named = [f"{term} ({size:{number}})" for term, size in ranked.iloc[:NAMED_DRIVERS].items()]
    if not named:
        return f"At τ = {tau}, no term is selected."
    if len(named) == 1:
        return f"At τ = {tau}, the largest is {named[0]}."
    return f"At τ = {tau}, the largest are {', '.join(named[:-1])} and {named[-1]}."


def _sizes_table(sizes: pd.DataFrame) -> Html:
    largest = sizes.to_numpy().max()
    number = printing.size_format(largest)

    def cell(size: float) -> Html:
        return element("td", f"{size:{number}}", class_="bar", style=f"--share: {size / (largest or 1):.0%}")

    rows = [([term], [cell(size) for size in row]) for term, row in sizes.iloc[:MOST_ROWS].iterrows()]
    rest = f"The {len(sizes) - MOST_ROWS:,} smallest terms are left out." if len(sizes) > MOST_ROWS else ""
    return joined([table(["term"], [style.level_label(tau) for tau in sizes.columns], rows), paragraph(rest)])


def _inclusion_table(posterior: Posterior, inclusion: pd.DataFrame) -> Html:
    def cell(probability: float) -> Html:
        return element("td", f"{probability:.2f}", class_="selected" if probability >= SELECTED else "")

    headings = [f"τ = {estimates.level_heading(posterior, tau)}" for tau in inclusion.columns]
    shown, _ = estimates.shortened(inclusion, MOST_ROWS)
    rows = [(key, [cell(probability) for probability in row]) for key, row in shown.iterrows()]
    return _folded_if_long(table(["term", "part"], headings, rows), len(inclusion), "parts")


def drivers(posterior: Posterior) -> Html:
    """The terms' sizes, largest first, and their inclusion probabilities."""
    levels = _shown_levels(posterior)
    heading = element("h2", "What drives each level")
    sizes = importance.importance(posterior, style.PROBABILITY).pivot(index="term", columns="tau", values="mean")
    if sizes.empty:
        return joined([heading, paragraph("The formula has no term but the intercept.")])
    sizes = sizes.loc[sizes.mean(axis=1).sort_values(ascending=False).index, levels]
    inclusion = estimates.inclusion(posterior)[levels]

    pieces = [
        heading,
        paragraph(
            "A term's size is how much it moves the quantile from row to row: the standard deviation of its effect,",
            f"in the units of {posterior.problem.response}. Covariates that go together can share an effect, or cancel",
            "each other. None of this shows what causes what.",
        ),
        bullets(_largest_terms(posterior, sizes, inclusion, tau) for tau in levels),
        _sizes_table(sizes),
    ]
    if not inclusion.empty:
        pieces += [
            element("h3", "Which effects are there"),
            paragraph(
                "Each number is the probability that a part of a term is large enough to matter. From 0.5 it counts as",
                "selected, and is in bold. Near 0.5, the data cannot tell. A curve has a linear part, which is its",
                "straight-line trend, and a nonlinear part, which is its bends.",
                estimates.relative_note(posterior),
            ),
            _inclusion_table(posterior, inclusion),
        ]
    return joined(pieces)


def effects(posterior: Posterior, picture: Html) -> Html:
    parts = posterior.problem.design.parts
    if not parts:
        return Html()
    has_colours = any(
        (len(placed.term.shown) == 2 and not by_group.applies(placed.term)) or placed.part.name == "spatial"
        for placed in parts
    )
    about_colours = (
        "On a surface or a map, colours or labelled lines give the effect, and hatching marks where it is clearly not "
        "zero."
    )
    about_pairs = (
        "A panel with a curve for each group, or a tile for each pair of levels, shows only how those depart from the "
        "terms' own effects. A dot on a tile marks a clear departure."
    )
    explanation = paragraph(
        "Each panel shows how the quantile changes with one term while the others stay as they are. Compare heights",
        "within a panel. At each point, the band holds the true effect with a probability of 95%. A grey or dashed",
        "curve is not selected. The ticks along the bottom show where the data lie, and the numbers above a panel",
        "are the probabilities of its parts.",
        about_colours if has_colours else "",
        about_pairs if any(by_group.applies(placed.term) for placed in parts) else "",
    )
    return joined([element("h2", "The effects"), explanation, picture])


def _number(value: float) -> str:
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e9 else f"{value:.3g}"


def coefficients(posterior: Posterior) -> Html:
    """The always-in coefficients and the slopes, with their intervals."""
    names, question = estimates.coefficients(posterior)
    levels = _shown_levels(posterior)
    statistics = engine.summarise(posterior, question, style.PROBABILITY)[np.isin(posterior.quantiles, levels)]

    def cell(mean: float, lower: float, upper: float) -> Html:
        return element("td", _number(mean), element("small", f"{_number(lower)} to {_number(upper)}"))

    rows = [([name], [cell(*ends) for ends in statistics[..., row]]) for row, name in enumerate(names[:MOST_ROWS])]
    explanation = paragraph(
        f"Each is the change in the quantile of {posterior.problem.response} for one more unit of a covariate, with",
        "its 95% interval below it. A name such as g[T.b] compares the level b of g with its first level. A name with",
        "(linear) is a curve's straight-line trend, without its bends.",
    )
    content = table(["coefficient"], [style.level_label(tau) for tau in levels], rows)
    return joined([element("h2", "Coefficients"), explanation, _folded_if_long(content, len(names), "coefficients")])


def _which_rows(posterior: Posterior, data: pd.DataFrame | None, count: int) -> Html:
    """Say whether the checks are on fitted or on held-out rows. Rows that were passed may be fitted ones too."""
    flattering = "A model looks better on those than it will on new rows."
    if data is None:
        return paragraph(f"These checks are on the {count:,} fitted rows.", flattering, class_="good")
    with messages.recorded(shown=False):
        repeated = score.count_fitted_rows(posterior, data)
    if repeated:
        return paragraph(
            f"These checks are on {count:,} rows that were given for the purpose, but {repeated:,} of them are the",
            "same as fitted rows.",
            flattering,
            class_="bad" if repeated > count / 20 else "good",
        )
    return paragraph(f"These checks are on {count:,} held-out rows, given apart from the fit.", class_="good")


def scores(posterior: Posterior, data: pd.DataFrame | None, figures: pd.DataFrame, warnings: Sequence[str]) -> Html:
    """The opening of the checks: their rows, and the result of `score` on them."""
    rows = []
    for line in figures[figures["tau"].isin(_shown_levels(posterior))].itertuples():
        texts = [f"{line.share_under:.3f}", f"{line.skill:.2f}", _number(line.check_loss)]
        rows.append(([line.tau], [element("td", text) for text in texts]))
    return joined(
        [
            element("h2", "Checks"),
            _which_rows(posterior, data, int(figures["rows"].iloc[0])),
            *(paragraph(message, class_="bad") for message in warnings),
            paragraph(
                "The share of rows under each quantile should be close to its level. The check loss is the usual",
                "measure of a quantile's error. The skill says how much of it the covariates remove: at 0 they do no",
                "better than one number for all rows, and 1 would be perfect.",
            ),
            table(["level τ"], ["share under", "skill", "check loss"], rows),
        ]
    )


def calibration(picture: Html) -> Html:
    explanation = paragraph(
        "That share should also be right along each covariate, so the dots should stay within the shaded limits.",
        "About one in twenty falls outside by chance. A run of them shows where the model is too high or too low.",
    )
    return joined([element("h3", "Are the quantiles right everywhere?"), explanation, picture])


def residuals(posterior: Posterior, picture: Html) -> Html:
    if posterior.problem.structure:
        consequence = "The fit allows for such dependence."
    else:
        consequence = "The fit assumes that there is none. If there is, its bands are too narrow."
    explanation = paragraph(
        "This check is always on the fitted rows. The first panel shows whether rows that are near each other fall on",
        "the same side of the quantile more often than chance allows, which is the grey range.",
        consequence,
        "The second shows whether the share under each quantile stays near its dashed line.",
        "In the third, the dots should follow the line if the model has the noise's size right."
        if posterior.noise_scale is not None
        else "",
    )
    return joined([element("h3", "Do the rows depend on each other?"), explanation, picture])


def closing() -> Html:
    return element("footer", f"Written by pymc-staq {__version__}. This page holds summaries, and no rows of data.")
