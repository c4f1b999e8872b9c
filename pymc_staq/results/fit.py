"""`Fit`, the public face of a fit's results."""

import os
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_staq.posterior.following import Following
from pymc_staq.posterior.state import Posterior
from pymc_staq.results import printing, report
from pymc_staq.results.checks import dependence, findings, likelihood, trace
from pymc_staq.results.distribution import Distribution
from pymc_staq.results.forecasts import forecast
from pymc_staq.results.laws import thresholds
from pymc_staq.results.laws.margins import Margins
from pymc_staq.results.plots import calibration, centiles, effects, levels, residuals, selection, surfaces
from pymc_staq.results.quantiles import fitted_quantiles, noise_scale
from pymc_staq.results.quantiles.rows import PredictionRows
from pymc_staq.results.questions import average, contrast, effect, estimates, grid, importance, score, slope
from pymc_staq.storage import fit_file
from pymc_staq.support import checks

if TYPE_CHECKING:
    import pymc as pm
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Fit:
    """The fitted models of one or several quantile levels.

    A `Fit` comes from `fit`, `load` or `Fit.from_model`. Wherever a method takes `data`, None means the rows that
    were fitted, and a row with a missing covariate gives NaN.
    """

    def __init__(self, _posterior: Posterior) -> None:
        trace.add_coefficients(_posterior)
        self._following = Following(_posterior)

    @property
    def _posterior(self) -> Posterior:
        return self._following.posterior()

    @classmethod
    def from_model(cls, model: "pm.Model", idata: Any, response: str | None = None) -> "Fit":
        """Make a fit from your own model, built with `predictor` and `ALDMixture`, and its draws.

        Parameters
        ----------
        model : pm.Model
            The model that was sampled.
        idata : InferenceData or DataTree
            What ``pm.sample`` returned.
        response : str, optional
            The name of one `ALDMixture`, if the model has several.

        Returns
        -------
        Fit
            A fit of one level, whose quantiles include your own terms.
        """
        from pymc_staq.extending import from_model  # It imports PyMC, which a fit can do without.

        posterior, model = from_model.from_model(model, idata, response)
        fit = cls(posterior)
        fit.models = dict.fromkeys(posterior.quantiles, model)
        return fit

    def __getstate__(self) -> dict[str, Any]:
        """Leave the cached PyMC models out of a pickle."""
        return {"_posterior": self._posterior}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._following = Following(state["_posterior"])

    def __repr__(self) -> str:
        return printing.text(self._posterior)

    def _repr_html_(self) -> str:
        return printing.html(self._posterior)

    @property
    def quantiles(self) -> list[float]:
        """The fitted levels, in increasing order."""
        return list(self._posterior.quantiles)

    @property
    def idata(self) -> dict[float, Any]:
        """Each level's ArviZ object. ``coef`` has the coefficients of `summary`, while ``beta`` is whitened.

        You may thin or trim one, as in ``fit.idata[0.9] = fit.idata[0.9].sel(draw=slice(200, None))``. Every answer,
        and the verdict, then uses the draws that are left.
        """
        return self._following.idata

    @property
    def learning_rate(self) -> dict[float, float]:
        """Each level's learning rate κ, the power of its likelihood."""
        return dict(self._posterior.learning_rate)

    @cached_property
    def models(self) -> dict[float, "pm.Model"]:
        """Each level's `pm.Model`, which is built when it is first asked for."""
        from pymc_staq.extending.standard import standard_model  # It imports PyMC, which a fit can do without.

        posterior = self._posterior
        if posterior.sampler == "custom":
            raise ValueError("a model of your own is code, which a saved fit does not hold; build it again")
        return {
            tau: standard_model(
                problem=posterior.problem,
                tau=tau,
                pilot=posterior.pilot_at(tau),
                precision_prior=posterior.precision_prior,
                marginal=posterior.sampler == "nuts",
            )
            for tau in posterior.quantiles
        }

    def check(self, data: pd.DataFrame | None = None) -> pd.DataFrame:
        """Where the fit is off, why, and what to type. It works from the residuals, and never samples.

        Parameters
        ----------
        data : DataFrame, optional
            Other rows to check on, with the response. By default the fitted ones.

        Returns
        -------
        DataFrame
            A row for each finding, the gravest first, and none for a sound fit. The columns are ``kind``, ``tau``
            (NaN for all levels), ``columns`` (a tuple), ``detail`` and ``advice``. The kinds are "convergence",
            "misfit", "few_rows", "dependence", "interaction", "transform", "negative" and "overlap".
        """
        return findings.table(self._posterior, data)

    def noise_scale(self, data: pd.DataFrame | None = None) -> pd.Series:
        """How large the noise is at each row, beside the other rows.

        Parameters
        ----------
        data : DataFrame, optional

        Returns
        -------
        Series
            Each row's scale, with a geometric mean of 1 over the fitted rows. It is 1 everywhere if the noise is even,
            and never leaves the range that it has on the fitted rows.
        """
        return noise_scale.noise_scale(self._posterior, data)

    def inclusion(self) -> pd.DataFrame:
        """Posterior inclusion probabilities. A part is selected at 0.5 or more.

        Each is the mean of P(γ = 1 | ζ²), which is less noisy than the mean of γ. Under `relative_to`, the other
        levels' columns give the probability that a part *differs* from the reference level's.

        Returns
        -------
        DataFrame
            A row for each ``(term, part)``, and a column for each level. Parts come in the formula's order, but after
            ``s(.)`` or ``te(.)`` the selected ones come first.
        """
        return estimates.inclusion(self._posterior)

    def summary(self, prob: float = 0.95, *, versus: float | None = None) -> pd.DataFrame:
        """Always-in coefficients and the slopes of linear parts, in the data's units.

        A quantile is the intercept, plus the plain terms, plus each term's `effect`.

        Parameters
        ----------
        prob : float
            The probability of the equal-tailed interval.
        versus : float, optional
            A fitted level. Each level's answer is then given minus that level's, which itself gets zeros.

        Returns
        -------
        DataFrame
            A row for each ``(tau, coefficient)``. The columns are ``mean``, ``sd``, ``lower``, ``upper``, ``r_hat``,
            ``ess_bulk`` and ``ess_tail``.
        """
        return estimates.summary(self._posterior, checks.probability(prob), versus)

    def effect(
        self,
        term: str,
        part: str = "total",
        prob: float = 0.95,
        *,
        at: Any = None,
        versus: float | None = None,
        simultaneous: bool = False,
    ) -> pd.DataFrame:
        """A term's effect over its covariate's range or levels, with a credible band.

        Parameters
        ----------
        term : str
            A label of `inclusion`, such as ``"o3"`` or ``"x:z"``.
        part : str
            One of its parts, or ``"total"`` for their sum.
        prob : float
            The band's probability.
        at : array-like, dict or table, optional
            Values or levels of the covariate, on the scale of the term's label: for ``s(log(x))``, logarithms. A
            surface takes pairs, or a dict of two lists, which are crossed. A table gives a point in each row.
        versus : float, optional
            A fitted level. Each level's answer is then given minus that level's, which itself gets zeros.
        simultaneous : bool
            Widen the band until it holds the whole curve with probability `prob`, and not just each point of it. This
            cannot go with `versus`.

        Returns
        -------
        DataFrame
            Long, with the columns ``tau``, the covariate (two for ``te``), ``mean``, ``lower`` and ``upper``.
        """
        prob = checks.probability(prob)
        return effect.effect(self._posterior, term, part, prob, at, versus=versus, simultaneous=simultaneous)

    def effect_draws(self, term: str, part: str = "total", at: Any = None) -> xr.DataArray:
        """Every draw of a term's effect, for ArviZ or for questions of your own, such as where a curve peaks.

        The levels' chains are independent, so do not subtract one level's draws from another's: use `versus`.

        Parameters
        ----------
        term, part, at
            As in `effect`.

        Returns
        -------
        DataArray
            The dims are ``tau``, ``chain``, ``draw`` and the covariate. A surface has the dim ``point`` instead, along
            which both covariates are coordinates.
        """
        return effect.effect_draws(self._posterior, term, part, at)

    def importance(self, prob: float = 0.95) -> pd.DataFrame:
        """How large each term is: the standard deviation of its effect over the fitted rows.

        Parameters
        ----------
        prob : float
            The interval's probability. A standard deviation is never negative, so an interval above zero does not show
            that the term has an effect; `inclusion` says that.

        Returns
        -------
        DataFrame
            Long, with the columns ``tau``, ``term``, ``mean``, ``lower`` and ``upper``, in the units of the formula's
            left side. Plain terms are there too.
        """
        return importance.importance(self._posterior, checks.probability(prob))

    def grid(self, /, **values: Any) -> pd.DataFrame:
        """Rows to ask about: every combination of `values`, with the last one varying fastest.

        Parameters
        ----------
        **values
            Each keyword is a column, with one value or several. Pass an odd name as ``**{"wind speed": [1, 2]}``.

        Returns
        -------
        DataFrame
            A row for each combination. The other covariates are at their median over the fitted rows, or at their most
            common level.
        """
        return grid.grid(self._posterior, values)

    def contrast(
        self,
        a: pd.DataFrame,
        b: pd.DataFrame,
        prob: float = 0.95,
        *,
        average: bool = False,
        by: str | None = None,
        versus: float | None = None,
    ) -> pd.DataFrame:
        """The quantile at `a`'s rows minus that at `b`'s, on the scale of the formula's response.

        Parameters
        ----------
        a, b : DataFrame
            Their rows are paired by position. A table of one row is repeated.
        prob : float
            The interval's probability.
        average : bool
            Give the mean over the pairs, with weights as in `average`.
        by : str, optional
            Give that mean within each level of this column, which is taken from `a` if it is there.
        versus : float, optional
            A fitted level. Each level's answer is then given minus that level's, which itself gets zeros.

        Returns
        -------
        DataFrame
            Long, with the columns ``tau``, ``row`` (the index label in `a`, or in `b` if `a` was repeated),
            ``mean``, ``lower`` and ``upper``. Each level is its own model's, without `predict`'s sorting. An
            average has no ``row``, but the column `by` if there is one.
        """
        return contrast.contrast(self._posterior, a, b, checks.probability(prob), average=average, by=by, versus=versus)

    def average(
        self,
        data: pd.DataFrame | None = None,
        prob: float = 0.95,
        by: str | None = None,
        at: Mapping[str, Any] | None = None,
        *,
        versus: float | None = None,
    ) -> pd.DataFrame:
        """The mean of the rows' quantiles, on the scale of the formula's left side.

        It is not the quantile of all the rows together, which also holds the differences between them.

        Parameters
        ----------
        data : DataFrame, optional
            The rows to average over. By default the fitted ones, with their weights. Other rows are weighted by the
            fit's column of weights if they have it. Incomplete ones are left out, with a warning.
        prob : float
            The interval's probability. It holds the fit's uncertainty, and takes the rows as given.
        by : str, optional
            Average within each level of this column.
        at : dict, optional
            From a covariate's column to one value or several. The column is first set in every row, to each value in
            turn. Several columns are crossed. ``at={"date": days}`` gives a trend with the rest averaged out.
        versus : float, optional
            A fitted level. Each level's answer is then given minus that level's, which itself gets zeros.

        Returns
        -------
        DataFrame
            Long, with the columns ``tau``, those of `at` and `by`, ``mean``, ``lower`` and ``upper``.
        """
        return average.average(self._posterior, data, checks.probability(prob), by=by, at=at, versus=versus)

    def slope(
        self,
        x: str,
        data: pd.DataFrame | None = None,
        prob: float = 0.95,
        average: bool = False,
        by: str | None = None,
        *,
        versus: float | None = None,
    ) -> pd.DataFrame:
        """The quantile's derivative in one column, through every term that reads it.

        Parameters
        ----------
        x : str
            A numeric column of the data, so ``"x"`` also for ``s(log(x))``. A slope in a date is for a day.
        data : DataFrame, optional
            The rows at which to take it. By default the fitted ones.
        prob : float
            The interval's probability.
        average : bool
            Give the mean over the rows, with weights as in `average`.
        by : str, optional
            Give that mean within each level of this column.
        versus : float, optional
            A fitted level. Each level's answer is then given minus that level's, which itself gets zeros.

        Returns
        -------
        DataFrame
            Long, with the columns ``tau``, ``row``, ``mean``, ``lower`` and ``upper``, on the scale of the formula's
            left side. An average has no ``row``, but the column `by` if there is one. Where ties were jittered, it is
            the jittered response's slope.
        """
        return slope.slope(self._posterior, x, data, checks.probability(prob), average=average, by=by, versus=versus)

    def score(self, data: pd.DataFrame | None, by: str | None = None) -> pd.DataFrame:
        """How well `predict` does on some rows, on the scale of the formula's left side.

        Parameters
        ----------
        data : DataFrame or None
            Rows with the response too, best held out from the fit. None stands for the fitted rows, which flatter it.
            They are weighted as in `average`.
        by : str, optional
            Score each level of this column apart.

        Returns
        -------
        DataFrame
            The columns ``tau``, `by`, the number of ``rows``, their mean ``check_loss``, the ``skill`` and the
            ``share_under`` the quantile, which should be near τ. The skill is 1 minus the loss over that of the fitted
            rows' plain quantile: 0 is no better than that, and 1 is perfect.
        """
        return score.score(self._posterior, data, by)

    def dependence(self) -> pd.DataFrame:
        """The effective number of rows, and what was estimated about their dependence.

        The correlations are those of the residuals' signs. Without `time` or `cluster`, the rows' order is their time.

        Returns
        -------
        DataFrame
            A row for each level. ``effective_rows`` is how many independent rows would pin down an intercept as well
            as the ``rows`` do, and ``directions`` is the size of the sandwich correction. Where they apply, there are
            also the number of ``clusters``; the correlations ``lag_one``, ``same_time``, ``within_cluster`` and
            ``between_clusters``; the time ``step`` between lags; and the ``last_lag`` that counts.
        """
        return dependence.table(self._posterior)

    def predict(self, data: pd.DataFrame | None = None, *, scale: str | None = None) -> pd.DataFrame:
        """Each row's posterior mean quantiles, sorted so that they never cross.

        Parameters
        ----------
        data : DataFrame, optional
            The rows to predict for. By default the fitted ones.
        scale : {"model", "response"}, optional
            ``"response"`` undoes a monotone function on the formula's left, such as ``log(y)``. Undoing a decreasing
            function turns the level τ into 1 − τ. The default is ``"model"``.

        Returns
        -------
        DataFrame
            The rows' index, and a column for each level. Where ties were jittered, the quantiles are values that the
            response can take.
        """
        return fitted_quantiles.predict(PredictionRows.asked(self._posterior, data), scale)

    def credible_band(
        self, data: pd.DataFrame | None = None, prob: float = 0.95, *, scale: str | None = None
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """A pointwise, equal-tailed credible band for each quantile. It is not an interval for y.

        For a group that ``re`` never saw, it includes the spread between groups.

        Parameters
        ----------
        data : DataFrame, optional
            The rows to predict for. By default the fitted ones.
        prob : float
            The band's probability.
        scale : {"model", "response"}, optional
            As in `predict`.

        Returns
        -------
        lower, upper : DataFrame
            Each is shaped and sorted like `predict`.
        """
        prob = checks.probability(prob)
        return fitted_quantiles.credible_band(PredictionRows.asked(self._posterior, data), prob, scale)

    def prediction_interval(
        self, data: pd.DataFrame | None = None, prob: float = 0.9, *, scale: str | None = None
    ) -> tuple[pd.Series, pd.Series]:
        """An interval for the response itself: its quantiles at (1 − `prob`) / 2 and (1 + `prob`) / 2.

        For a group that ``re`` never saw, the spread between groups is added.

        Parameters
        ----------
        data : DataFrame, optional
            The rows to predict for. By default the fitted ones.
        prob : float
            The interval's probability. Both of its levels must have been fitted.
        scale : {"model", "response"}, optional
            A monotone function on the formula's left, such as ``log(y)``, is undone unless this is ``"model"``.

        Returns
        -------
        lower, upper : Series
            Each has the rows' index.
        """
        prob = checks.probability(prob)
        return fitted_quantiles.prediction_interval(PredictionRows.asked(self._posterior, data), prob, scale)

    def predict_draws(self, data: pd.DataFrame | None = None) -> xr.DataArray:
        """Every draw of each row's quantile.

        A group that ``re`` never saw gets an effect in each draw, which its rows share.

        Parameters
        ----------
        data : DataFrame, optional
            The rows to predict for. By default the fitted ones.

        Returns
        -------
        DataArray
            The dims are ``tau``, ``chain``, ``draw`` and ``row``. The quantiles are not sorted, so they may cross.
        """
        return fitted_quantiles.predict_draws(PredictionRows.asked(self._posterior, data))

    def exceedance(
        self,
        threshold: Any,
        data: pd.DataFrame | None = None,
        *,
        scale: str | None = None,
        extrapolate: bool = False,
        prob: float | None = None,
    ) -> pd.DataFrame:
        """The probability that the response is above `threshold`, interpolated between the fitted levels.

        Parameters
        ----------
        threshold : float or array-like
            One number, or one for each row.
        data : DataFrame, optional
            The rows to predict for. By default the fitted ones.
        scale : {"model", "response"}, optional
            The threshold's scale. After ``log(y) ~ ...``, ``"response"`` reads it as a value of y, and ``"model"``
            as one of log(y). Left out, it is the model's, with a warning if the two differ.
        extrapolate : bool
            Beyond the outer levels, take the probability from a generalised Pareto law of the fitted rows that
            lie there. That needs two levels, and 20 such rows.
        prob : float, optional
            Add an interval of this probability.

        Returns
        -------
        DataFrame
            ``probability``, and ``bound``: empty between the fitted quantiles, and outside them "at most",
            "at least" or "extrapolated". With `prob`, also ``lower`` and ``upper``.
        """
        rows = PredictionRows.asked(self._posterior, data)
        return thresholds.exceedance(rows, threshold, scale=scale, extrapolate=extrapolate, prob=prob)

    def distribution(self, data: pd.DataFrame | None = None) -> Distribution:
        """The response's whole distribution at each row, given its covariates and on the response's own scale.

        The fitted quantiles give each row's place and spread, and the fitted rows' residuals the shape between and
        beyond them. It holds the fit's own uncertainty, and for a group that ``re`` never saw the spread between
        groups. No reading is used; for that, see `forecast`.

        Parameters
        ----------
        data : DataFrame, optional
            The rows to predict for. By default the fitted ones.

        Returns
        -------
        Distribution
            It has ``cdf``, ``sf``, ``ppf``, ``interval``, ``mean``, ``zscore``, ``crps``, ``rvs``, ``count_above``
            and ``plot``.
        """
        margins = Margins.of(self._posterior, data)
        return Distribution(margins, forecast.plain_scores(margins))

    def forecast(self, data: pd.DataFrame, history: pd.DataFrame | None = None, horizon: Any = None) -> Distribution:
        """The response's distribution at each row, given its covariates and the readings at other times and places.

        The fit needs `time` or `cluster`. The readings are those of the fitted rows and of `history`, whether they
        are earlier or later, and in a panel those of other clusters too. Far from all readings, the forecast is
        `distribution`. The covariates are taken as known.

        Parameters
        ----------
        data : DataFrame
            The rows to forecast, with their covariates, time and cluster. Their response is ignored without `horizon`.
        history : DataFrame, optional
            More rows, with their responses. They replace the fitted rows' readings of the same time and cluster.
        horizon : str, timedelta or float, optional
            For a back-test: a duration such as ``"1D"``, or a number if the times are numbers. Each row then knows
            just the readings that are at least this much earlier. Those in `data` count too, and replace any others of
            the same time and cluster. The rows have no joint law, so ``rvs`` and ``count_above`` refuse.

        Returns
        -------
        Distribution
        """
        return Distribution(*forecast.forecast(self._posterior, data, history, horizon))

    def compute_log_likelihood(self) -> None:
        """Add the group ``log_likelihood`` to each `idata`, in place. Nothing is returned.

        It is the asymmetric Laplace log-density of one observation, in the response's units, without κ or weights.
        """
        for tau, idata in self.idata.items():
            idata["log_likelihood"] = likelihood.log_likelihood(self._posterior, tau).to_dataset()

    def compute_log_prior(self) -> None:
        """Add the group ``log_prior`` to each `idata`, in place, for ArviZ's ``psense``. Nothing is returned.

        It holds the priors at the top of the hierarchy: those of ψ², ω, δ² and the always-in coefficients, and of your
        own variables in the quantile. ``psense`` also needs `compute_log_likelihood`.
        """
        trace.add_log_prior(self._posterior, vars(self).get("models"))

    def sample_posterior_predictive(self, random_seed: Any = None) -> None:
        """Add the group ``posterior_predictive`` to each `idata`, in place. Nothing is returned.

        The draws are asymmetric Laplace. Only their τ-quantile is meant to match the data, not their shape.

        Parameters
        ----------
        random_seed : int or Generator, optional
            Anything that ``np.random.default_rng`` takes.
        """
        rng = np.random.default_rng(random_seed)
        for tau, idata in self.idata.items():
            idata["posterior_predictive"] = likelihood.predictive(self._posterior, tau, rng).to_dataset()

    def loo(self, tau: float) -> Any:
        """Leave-one-out cross-validation of one level, by Pareto-smoothed importance sampling, corrected for κ.

        Compare models only at one level and on the same rows. Plain ``az.loo`` is right only at κ = 1. Rows are
        scored under a constant noise scale, so that formulas are compared by their quantiles alone.

        Parameters
        ----------
        tau : float
            A fitted level.

        Returns
        -------
        ELPDData
            The kind of result that ``az.loo`` returns, and ``az.compare`` takes.
        """
        return likelihood.loo(self._posterior, self._posterior.level(tau))

    def plot_effects(
        self,
        part: str = "total",
        *,
        terms: str | Sequence[str] | None = None,
        overlay: bool | None = None,
        labels: Mapping[str, str] | None = None,
        shapes: Mapping[Any, Any] | None = None,
        simultaneous: bool = False,
        ax: "Axes | Sequence[Axes] | None" = None,
    ) -> "Figure":
        """Plot each term by level, with 95% bands, a rug and the inclusion probabilities.

        Parameters
        ----------
        part : str
            ``"total"``, or a part's name such as ``"linear"`` or ``"nonlinear"``.
        terms : str or sequence of str, optional
            Labels of `inclusion`, in the order to draw them. By default all that fit in 60 panels, but for the
            surfaces of ``te(.)`` that no level selects. The title says what was left out.
        overlay : bool, optional
            Draw all levels of a term in one panel. By default only where they would not fit side by side, or
            where `ax` has one axes for each term. A map always has a panel for each level.
        labels : dict, optional
            From a column, the response too, to its label on the axes, such as ``{"vel": "wind (m/s)"}``.
        shapes : mapping, optional
            From region to its polygons, as anything with ``__geo_interface__``. An ``mrf`` term is then a map.
        simultaneous : bool
            Draw bands that hold each whole curve, as in `effect`.
        ax : Axes or sequence of Axes, optional
            One for each panel, term by term.

        Returns
        -------
        Figure
            The Matplotlib figure that holds the plot.
        """
        return effects.plot_effects(
            self._posterior,
            part=part,
            terms=terms,
            overlay=overlay,
            labels=labels,
            shapes=shapes,
            ax=ax,
            simultaneous=simultaneous,
        )

    def plot_quantiles(
        self,
        x: str,
        by: str | None = None,
        at: Mapping[str, Any] | None = None,
        data: pd.DataFrame | None = None,
        ax: "Axes | Sequence[Axes] | None" = None,
        *,
        scale: str | None = None,
    ) -> "Figure":
        """Plot the data against one column, with each level's curve and 95% band: a centile chart.

        The other covariates are held as in `grid`, and the plot names their values. Along a date that is no covariate,
        or along the dates of `data`, the curves instead join each row's own quantiles.

        Parameters
        ----------
        x : str
            A covariate's column, the fit's `time`, or a column of dates in `data`.
        by : str, optional
            A column. Each of its levels gets a panel, with its own rows.
        at : dict, optional
            From other covariates to the one value to hold each at. For a factor, only that level's rows are drawn.
        data : DataFrame, optional
            The rows to draw, in place of the fitted ones. Without the response, there are no points.
        ax : Axes or sequence of Axes, optional
            One for each panel. By default in a new figure.
        scale : {"model", "response"}, optional
            After ``log(y) ~ ...``, "response" draws y itself. By default the chart is of the formula's left side.

        Returns
        -------
        Figure
            The Matplotlib figure that holds the plot.
        """
        return centiles.plot_quantiles(self._posterior, x, by=by, at=at, data=data, ax=ax, scale=scale)

    def plot_surface(
        self, x: str, z: str, polar: bool | None = None, ax: "Axes | Sequence[Axes] | None" = None
    ) -> "Figure":
        """Plot the whole predicted quantile over two columns, with a panel for each of up to six levels.

        The other covariates are held as in `grid`, and the plot names their values. It is blank where no row is near.

        Parameters
        ----------
        x, z : str
            Two covariates' columns.
        polar : bool, optional
            Draw the cyclic one as an angle, clockwise from the top. By default if one has a period of 360, which is
            then read as a compass bearing; or, with `ax`, if those axes are polar.
        ax : Axes or sequence of Axes, optional
            One for each panel. By default in a new figure.

        Returns
        -------
        Figure
            The Matplotlib figure that holds the plot.
        """
        return surfaces.plot_surface(self._posterior, x, z, polar, ax)

    def plot_levels(
        self, terms: str | Sequence[str] | None = None, ax: "Axes | Sequence[Axes] | None" = None
    ) -> "Figure":
        """Plot each coefficient and slope of `summary` against the level τ, with its 95% band.

        Two levels can differ although their bands overlap, since their errors are correlated: see `versus`.

        Parameters
        ----------
        terms : str or sequence of str, optional
            Terms' labels, or names of `summary`. By default all, up to 60.
        ax : Axes or sequence of Axes, optional
            One for each coefficient. By default in a new figure.

        Returns
        -------
        Figure
            The Matplotlib figure that holds the plot.
        """
        return levels.plot_levels(self._posterior, terms, ax)

    def plot_inclusion(self, *, ax: "Axes | None" = None) -> "Figure":
        """Plot the table of inclusion probabilities. Of a very long one, the most probable parts are shown.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw. By default in a new figure.

        Returns
        -------
        Figure
            The Matplotlib figure that holds the plot.
        """
        return selection.plot_inclusion(self._posterior, ax)

    def plot_calibration(
        self, data: pd.DataFrame | None = None, *, ax: "Axes | Sequence[Axes] | None" = None
    ) -> "Figure":
        """Plot the share of responses under each quantile, overall and along each covariate, with 95% limits.

        Under `time` or `cluster` the limits are widened for the dependence.

        Parameters
        ----------
        data : DataFrame, optional
            Rows with the response too. Held-out rows, which count equally, are a sterner check than the fitted ones.
        ax : Axes or sequence of Axes, optional
            The first gets the overall panel, and any others the covariates in turn.

        Returns
        -------
        Figure
            The Matplotlib figure that holds the plot.
        """
        return calibration.plot_calibration(self._posterior, data, ax)

    def plot_residuals(self, *, ax: "Axes | None" = None) -> "Figure":
        """Plot the autocorrelation of the residuals' signs, and the share of rows under each quantile along time.

        Where the noise scale varies, a third panel sets the residuals' spread against it.

        Parameters
        ----------
        ax : sequence of Axes, optional
            Where to draw: two axes, or three with the noise scale. By default in a new figure.

        Returns
        -------
        Figure
            The Matplotlib figure that holds the plot.
        """
        return residuals.plot_residuals(self._posterior, ax)

    def report(
        self,
        path: str | os.PathLike[str],
        data: pd.DataFrame | None = None,
        *,
        labels: Mapping[str, str] | None = None,
        shapes: Mapping[Any, Any] | None = None,
    ) -> None:
        """Write one HTML page that can be sent: the model, its warnings and verdict, its effects and its checks.

        The page has no script, loads nothing, and holds no rows of data.

        Parameters
        ----------
        path : str or path-like
            The file to write. A failure leaves it as it was.
        data : DataFrame, optional
            Held-out rows, with the response, to check the fit on. By default the checks are on the fitted rows.
        labels, shapes
            As in `plot_effects`.
        """
        report.write(self._posterior, path, data, labels=labels, shapes=shapes)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, with the rows that it was fitted to, as one NetCDF file that `load` reads.

        Parameters
        ----------
        path : str or path-like
            The file to write. A failure leaves it as it was.
        """
        fit_file.save(self._posterior, path)


def load(path: str | os.PathLike[str]) -> Fit:
    """Read a fit that `Fit.save` wrote. No code in the file is run.

    Parameters
    ----------
    path : str or path-like
        The file to read.

    Returns
    -------
    Fit
        The saved fit. One of your own model knows your terms on the fitted rows only.

    Raises
    ------
    ValueError
        If the file is damaged, is of another kind, or needs a newer release.
    """
    return Fit(fit_file.load(path))
