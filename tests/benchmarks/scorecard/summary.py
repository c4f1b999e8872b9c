"""The scorecard's tables: means by kind of data with their standard errors, and changes from another version."""

import numpy as np
import pandas as pd

from tests.benchmarks.common import markdown

KEYS = ["kind", "seed"]
RELATIVE = ("width", "RMSE", "loss", "seconds", "sf", "exceedance")
"""Changes in the figures whose names begin so are given in percent, as geometric means over the data sets."""
WORST = 6


def _figures(results):
    figures = results.set_index(KEYS).drop(columns=["about", "said"], errors="ignore").astype(float)
    return figures.fillna({"failed": 0})


def _by_kind(figures, write):
    """Tabulate `write(column, mean, standard error)` for each kind, and for all together."""
    groups = {kind: rows for kind, rows in figures.groupby("kind", sort=False)} | {"all": figures}
    lines = {
        kind: {"sets": len(rows)} | {column: write(column, rows[column].mean(), rows[column].sem()) for column in rows}
        for kind, rows in groups.items()
    }
    return markdown(pd.DataFrame.from_dict(lines, orient="index").rename_axis("kind"))


def _with_error(text, error):
    return "–" if "nan" in text else text if "nan" in error else f"{text} ({error})"


def means(results):
    return _by_kind(_figures(results), lambda _, mean, error: _with_error(f"{mean:.3f}", f"{error:.3f}"))


def changes(results, baseline):
    """Pair the data sets, so that a standard error is that of the change."""
    new, old = _figures(results).align(_figures(baseline), join="inner")
    relative = [column for column in new if column.startswith(RELATIVE)]
    change = new - old
    change[relative] = np.log(new[relative] / old[relative])

    def write(column, mean, error):
        if column in relative:
            return _with_error(f"{np.expm1(mean):+.1%}", f"{100 * error:.1f}")
        return _with_error(f"{mean:+.3f}", f"{error:.3f}")

    return _by_kind(change, write)


def worst(results, column):
    """The data sets that raised an error or are wrong in silence, and then those with the largest figure."""
    order = [name for name in ("failed", "silent", column) if name in results]
    shown = [name for name in [*KEYS, "about", "coverage", column, "silent", "said"] if name in results]
    count = max(WORST, int(results["silent"].sum()) if "silent" in results else 0)
    return markdown(results.sort_values(order, ascending=False)[shown].head(count).set_index("kind"))
