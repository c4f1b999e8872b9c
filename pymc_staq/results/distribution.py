"""`Distribution`, the public face of the response's law at some rows."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from pymc_staq.data import columns
from pymc_staq.results.forecasts.forecast import Known
from pymc_staq.results.laws import counts, paths
from pymc_staq.results.laws.margins import Margins, middle_of_jump, quadrature
from pymc_staq.results.plots import fan
from pymc_staq.results.quantiles.rows import CELLS
from pymc_staq.support import checks
from pymc_staq.support.loss import check_loss
from pymc_staq.support.messages import DataWarning, warn
from pymc_staq.support.spelling import spelled

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_DRAWN_VALUES = 500_000_000
"""The most numbers that `rvs` returns, which take 4 GB."""

_ROUNDING = 1e-9
"""At a tie, a normal score this little past a jump's top still belongs to the jump."""


class Distribution:
    """The response's distribution at each of some rows, with the fit's own uncertainty.

    It comes from `Fit.distribution` or `Fit.forecast`. All values are on the response's own scale: after
    ``log(y) ~ ...`` they are values of y. An argument is one number, or one for each row. A result is a Series on the
    rows' index, with NaN where a covariate or the argument is missing.
    """

    def __init__(self, _margins: Margins, _scores: paths.ScoreLaw | None = None, _known: Known | None = None) -> None:
        self._known = _known
        self._margins = _margins
        self._scores = paths.Independent(len(_margins.places)) if _scores is None else _scores
        self._mean = self._scores.mean
        self._sd = self._scores.sd
        self._index = _margins.rows.index
        self._complete = _margins.rows.complete

    def __repr__(self) -> str:
        lower, upper = self.interval()
        table = pd.DataFrame({"5%": lower, "median": self.ppf(0.5), "95%": upper})
        rows = "1 row" if len(table) == 1 else f"{len(table):,} rows"
        return f"The distribution of {self._response} at {rows}\n{table.to_string(max_rows=10)}"

    def cdf(self, y: Any) -> pd.Series:
        """The probability P(Y ≤ y).

        Parameters
        ----------
        y : float or array-like
            One value of the response, or one for each row.
        """
        _, at_most = self._score_range(y)
        return self._series(special.ndtr(at_most), "cdf")

    def sf(self, y: Any) -> pd.Series:
        """The probability P(Y > y). Far in the upper tail it is more precise than 1 − `cdf`.

        Parameters
        ----------
        y : float or array-like
            One value of the response, or one for each row.
        """
        _, at_most = self._score_range(y)
        return self._series(special.ndtr(-at_most), "sf")

    def zscore(self, y: Any) -> pd.Series:
        """The standard normal value that is as unusual as y: Φ⁻¹ of `cdf`, or at a tie of the middle of its jump.

        Parameters
        ----------
        y : float or array-like
            One value of the response, or one for each row.
        """
        return self._series(middle_of_jump(*self._score_range(y)), "zscore")

    def ppf(self, q: Any) -> pd.Series:
        """The quantile: the least value at which `cdf` reaches q.

        Parameters
        ----------
        q : float or array-like
            One level from 0 to 1, or one for each row. It need not have been fitted.
        """
        q = self._for_each_row(q, "q")
        is_outside = (q < 0) | (q > 1)
        if is_outside.any():
            raise ValueError(f"q must be from 0 to 1, not {q[is_outside][0]:g}")
        if self._margins.rows.ties is None:
            standard = special.ndtri(q)
        else:
            standard = special.ndtri(np.where(q < 1, np.nextafter(q, 0), q)) - _ROUNDING
        return self._series(self._values(standard[:, None], self._margins.places)[:, 0], "ppf")

    def interval(self, confidence: Any = 0.9) -> tuple[pd.Series, pd.Series]:
        """The equal-tailed interval for the response. With ties it holds at least `confidence`.

        Parameters
        ----------
        confidence : float
            The interval's probability.

        Returns
        -------
        lower, upper : Series
        """
        if not checks.is_number(confidence) or not 0 < confidence < 1:
            raise ValueError(f"confidence must be strictly between 0 and 1, not {confidence!r}")
        return self.ppf((1 - confidence) / 2).rename("lower"), self.ppf((1 + confidence) / 2).rename("upper")

    def mean(self) -> pd.Series:
        """The mean of the quantiles over the levels 0.001 to 0.999. A heavy tail need have no other mean."""
        _, weights = quadrature()
        means = np.empty(len(self._complete))
        for places, quantiles in self._at_quadrature():
            means[places] = quantiles @ weights
        return self._series(means, "mean")

    def crps(self, y: Any) -> pd.Series:
        """The continuous ranked probability score, in the response's units. Less is better.

        It is twice the mean check loss of the quantiles, here over the levels 0.001 to 0.999.

        Parameters
        ----------
        y : float or array-like
            The observed response: one value, or one for each row.
        """
        y = self._for_each_row(y, "y")
        levels, weights = quadrature()
        scores = np.empty(len(y))
        for places, quantiles in self._at_quadrature():
            residual = y[places, None] - quantiles
            scores[places] = 2 * check_loss(residual, levels) @ weights
        return self._series(scores, "crps")

    def rvs(self, size: int = 1000, random_state: Any = None) -> np.ndarray:
        """Draw the responses of all rows together. Within a draw they share the fit's error, and a new group's effect.

        After a fit with `time` or `cluster`, a draw is a path that has the noise's correlation.

        Parameters
        ----------
        size : int
            The number of draws.
        random_state : int or Generator, optional
            Anything that ``np.random.default_rng`` takes.

        Returns
        -------
        ndarray
            Draw × row. Each column has the law that `cdf` gives.
        """
        size = checks.count(size, "size")
        if size * len(self._index) > MOST_DRAWN_VALUES:
            raise ValueError(
                f"size={size:,} draws of {len(self._index):,} rows are more than {MOST_DRAWN_VALUES:,} numbers; "
                "ask for fewer, or use count_above, which holds none of them"
            )
        rng = np.random.default_rng(random_state)
        draws = np.full((size, len(self._index)), np.nan)
        for start in range(0, size, paths.MOST_PATHS):
            batch = draws[start : start + paths.MOST_PATHS]
            for places, scores in paths.score_paths(self._margins, self._scores, len(batch), rng):
                batch[:, self._complete[places]] = self._margins.values(scores, places).T
        return draws

    def count_above(self, threshold: Any, by: Any = None, prob: float = 0.9, allowed: Any = None) -> pd.DataFrame:
        """The number of rows whose response is above `threshold`, from 2,000 joint draws with a fixed seed.

        Parameters
        ----------
        threshold : float or array-like
            One value of the response, or one for each row.
        by : str, optional
            A column of the rows. Each of its values gets a count of its own.
        prob : float
            The probability of the range, which is for the count itself and not for its mean.
        allowed : int, optional
            Also give the probability that the count is more than this.

        Returns
        -------
        DataFrame
            ``mean``, ``lower`` and ``upper``, and with `allowed` the ``probability``. It is indexed by `by`, and
            otherwise has one row. Rows with a missing covariate are left out, with a warning.
        """
        threshold = self._for_each_row(threshold, "threshold")
        if np.isnan(threshold).any():
            row = self._index[self._complete[np.isnan(threshold)][0]]
            raise ValueError(f"{spelled('threshold')} is missing in row {row}; every row that is counted needs one")
        prob = checks.probability(prob)
        if allowed is not None and not (checks.is_number(allowed) and allowed >= 0):
            raise ValueError(f"{spelled('allowed')} must be a number of rows, zero or more, not {allowed!r}")
        group, labels = self._groups(by)
        if left_out := len(self._index) - len(self._complete):
            warn(DataWarning(f"{left_out:,} of the {len(self._index):,} rows lack a covariate, and are not counted"))
        return counts.count_above(
            self._margins,
            self._scores,
            threshold,
            group=group[self._complete],
            labels=labels,
            prob=prob,
            allowed=allowed,
        )

    def plot(self, threshold: Any = None, ax: Any = None) -> "Figure":
        """Draw a fan chart: the median and the 50%, 90% and 98% intervals along time, with the readings.

        A panel of data gets a chart for each of its first 12 clusters. Rows without times are drawn in their order.

        Parameters
        ----------
        threshold : float or array-like, optional
            A limit to mark: one value of the response, or one for each row.
        ax : Axes or sequence of Axes, optional
            Where to draw, with one for each cluster. By default a new figure is made.
        """
        return fan.plot(
            self._margins,
            {q: self.ppf(q).to_numpy()[self._complete] for q in fan.LEVELS},
            response=self._response,
            known=self._known,
            threshold=self._for_each_row(np.nan if threshold is None else threshold, "threshold"),
            ax=ax,
        )

    @property
    def _response(self) -> str:
        """The name of what this is the distribution of."""
        law = self._margins.law
        return law.posterior.problem.response if law.function is None else law.function.expression.columns[0]

    def _column(self, name: str) -> pd.Series:
        """A column of the rows. Of the fitted rows, only those that the fit uses are kept."""
        table = self._margins.table
        column = columns.select(table, [name])[name]
        if not column.index.equals(self._index):
            raise ValueError("the table's rows have changed since this distribution was made; make it again")
        return column

    def _groups(self, by: Any) -> tuple[np.ndarray, pd.Index]:
        """Each row's position among the sorted values of the column `by`, and those. A missing value is one of them."""
        if by is None:
            return np.zeros(len(self._index), int), pd.Index(["all"])
        if not isinstance(by, str):
            raise ValueError(f"by must be the name of a column, not {type(by).__name__}")
        group, labels = self._column(by).factorize(sort=True, use_na_sentinel=False)
        return group, pd.Index(labels, name=by)

    def _for_each_row(self, argument: Any, name: str) -> np.ndarray:
        """Check an argument, and give each complete row its own number."""
        expected = f"{name} must be a number, or one for each of the {len(self._index):,} rows"
        if isinstance(argument, pd.Series):
            if not argument.index.equals(self._index):
                raise ValueError(f"{name} is a Series whose index is not the data's; align it, or pass an array")
            if pd.api.types.is_numeric_dtype(argument):
                argument = argument.to_numpy(float, na_value=np.nan)
        values = np.asarray(argument)
        if values.dtype.kind not in "iuf":
            raise ValueError(f"{expected}, not {type(argument).__name__} of {values.dtype}")
        if values.shape not in ((), (len(self._index),)):
            raise ValueError(f"{expected}, but it has the shape {values.shape}")
        return np.broadcast_to(values.astype(float), len(self._index))[self._complete]

    def _series(self, values: np.ndarray, name: str) -> pd.Series:
        """Put the complete rows' results on the index of all rows."""
        result = np.full(len(self._index), np.nan)
        result[self._complete] = values
        return pd.Series(result, self._index, name=name)

    def _score_range(self, y: Any) -> tuple[np.ndarray, np.ndarray]:
        """Φ⁻¹ of P(Y < y) and of P(Y ≤ y), given what is known of the rows' scores."""
        below, at_most = self._margins.score_range(self._for_each_row(y, "y"))
        return (below - self._mean) / self._sd, (at_most - self._mean) / self._sd

    def _values(self, standard: np.ndarray, places: np.ndarray) -> np.ndarray:
        """The quantiles at the levels Φ(`standard`), which broadcast to row × level, for the rows at `places`."""
        scores = self._mean[places, None] + self._sd[places, None] * standard
        return self._margins.values(scores, places)

    def _at_quadrature(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Go through the rows in blocks. Each gives its places, and its quantiles at the levels of `quadrature`."""
        levels, _ = quadrature()
        length = CELLS // len(levels)
        for start in range(0, len(self._complete), length):
            places = self._margins.places[start : start + length]
            yield places, self._values(special.ndtri(levels), places)
