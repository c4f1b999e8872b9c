"""average, slope, averaged contrasts, importance and score, each against the rows' own draws or a closed form."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from sklearn.metrics import mean_pinball_loss

import pymc_staq as staq
from pymc_staq.results.questions import average
from tests.helpers import curve_data, quick

STATISTICS = ["mean", "lower", "upper"]


def pooled(fit, rows):
    """Return the rows' quantiles as level × draw × row."""
    draws = fit.predict_draws(rows).to_numpy()
    return draws.reshape(len(draws), -1, draws.shape[-1])


def assert_summarises(table, draws, atol=1e-8):
    """Check a long table against level × draw × answer."""
    expected = [draws.mean(axis=1), *np.quantile(draws, [0.025, 0.975], axis=1)]
    np.testing.assert_allclose(table[STATISTICS].T, np.reshape(expected, (3, -1)), atol=atol)


def by_level(draws, column, weights=None):
    weights = np.ones(len(column)) if weights is None else np.asarray(weights)
    means = [np.average(draws, axis=-1, weights=weights * (column == level)) for level in sorted(set(column))]
    return np.stack(means, axis=-1)


@pytest.fixture(scope="module")
def counts():
    rng = np.random.default_rng(4)
    data = curve_data(200).assign(u=rng.integers(0, 4, 200), g=rng.choice(["a", "b"], 200))
    data["y"] = rng.poisson(np.exp(data.x))
    return data, quick("y ~ s(x, k=5) + g", data, [0.3, 0.8], weights="u", draws=50)


def test_average_is_the_mean_of_the_rows_draws(mixed, mixed_fit):
    draws = pooled(mixed_fit, mixed)
    table = mixed_fit.average()
    assert list(table) == ["tau", *STATISTICS]
    assert_summarises(table, draws.mean(axis=-1, keepdims=True))
    table = mixed_fit.average(by="g")
    assert table.g.tolist() == list("abc") * 3
    assert_summarises(table, by_level(draws, mixed.g))


@pytest.mark.parametrize("at", [{"x": [0.7, 0.2]}, {"day": [1, 2, 3]}, {"z": [0.1, 0.5], "year": [2016, 2018]}])
def test_at_sets_the_column_in_every_row(mixed, mixed_fit, at, monkeypatch):
    monkeypatch.setattr(average, "ROWS_AT_ONCE", 170)
    rows = mixed[:80]
    settings = mixed_fit.grid(**at)[list(at)].to_dict("records")
    draws = [by_level(pooled(mixed_fit, rows.assign(**setting)), rows.g) for setting in settings]
    table = mixed_fit.average(rows.drop(columns=list(at)), at=at, by="g")
    assert list(table) == ["tau", *at, "g", *STATISTICS]
    assert table[list(at)][:: len("abc")].to_dict("records") == settings * 3
    assert_summarises(table, np.concatenate(draws, axis=-1))


def test_new_groups_keep_their_spread_in_an_average(mixed, mixed_fit):
    rows = mixed[:20]
    with pytest.warns(UserWarning, match="unseen"):
        draws = [pooled(mixed_fit, rows.assign(id=group)).mean(axis=-1) for group in (1, 99)]
    with pytest.warns(UserWarning, match="unseen"):
        assert_summarises(mixed_fit.average(rows, at={"id": [1, 99]}), np.stack(draws, axis=-1))


def test_averages_use_the_weights_and_undo_jittering(counts, tmp_path):
    data, fit = counts
    assert fit._posterior.problem.ties is not None
    fit.save(tmp_path / "fit.nc")
    loaded = staq.load(tmp_path / "fit.nc")
    data = data[data.u > 0]
    expected = by_level(pooled(fit, data), data.g, data.u)
    for table in (fit.average(by="g"), loaded.average(data, by="g")):
        assert_summarises(table, expected)
    assert_summarises(fit.average(data.drop(columns="u"), by="g"), by_level(pooled(fit, data), data.g))
    assert_summarises(fit.average(by="g", at={"x": 0.5}), by_level(pooled(fit, data.assign(x=0.5)), data.g, data.u))
    assert len(fit.slope("x")) == 2 * len(data)
    repeated = data.loc[data.index.repeat(data.u)].drop(columns="u")
    pd.testing.assert_frame_equal(fit.slope("x", average=True), fit.slope("x", repeated, average=True), atol=1e-6)
    for table in (fit.score(None), fit.score(data)):
        pd.testing.assert_frame_equal(table, fit.score(repeated).assign(rows=len(data)))


def test_an_averaged_contrast_is_not_the_average_of_the_limits(mixed, mixed_fit):
    a = mixed.assign(x=1 - mixed.x).query("0.01 < x < 0.99")
    b = mixed.loc[a.index]
    draws = pooled(mixed_fit, a) - pooled(mixed_fit, b)
    assert_summarises(mixed_fit.contrast(a, b, average=True), draws.mean(axis=-1, keepdims=True))
    assert_summarises(mixed_fit.contrast(a, b.assign(half=b.x > 0.5), by="half"), by_level(draws, b.x > 0.5))
    one = pooled(mixed_fit, a[:1]) - pooled(mixed_fit, b)
    assert_summarises(mixed_fit.contrast(a[:1], b, average=True, by="g"), by_level(one, b.g))


def test_incomplete_rows_are_counted(mixed, mixed_fit):
    holed = mixed.assign(x=mixed.x.mask(mixed.index < 3), g=mixed.g.mask(mixed.index == 7))
    with pytest.warns(UserWarning, match="left out 4 of 500"):
        table = mixed_fit.average(holed, by="g")
    pd.testing.assert_frame_equal(table, mixed_fit.average(holed.dropna(), by="g"))
    assert mixed_fit.slope("x", holed[:9])["mean"].isna().sum() == 3 * 4
    assert mixed_fit.slope("x", holed[:2])["mean"].isna().all()


def test_an_average_holds_no_draws_for_its_rows():
    fit = quick("y ~ s(x, k=5)", curve_data(100), draws=2000, sweeps=1, learning_rate=1)
    rows = pd.DataFrame({"x": np.linspace(0.1, 0.9, 100_000)})
    tracemalloc.start()
    fit.average(rows)
    fit.slope("x", rows, average=True)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 2000 * len(rows) * 8 / 40


def test_weekdays_come_in_their_own_order(mixed, mixed_fit):
    days = np.resize(["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"], len(mixed))
    table = mixed_fit.average(mixed.assign(mean=days), by="mean")
    assert table["mean_value"][:7].tolist() == list(days[:7])
    assert table["mean"][3] == pytest.approx(mixed_fit.average(mixed[days == "Thu"])["mean"][0])


@pytest.mark.parametrize("x", ["x", "z", "v", "day"])
def test_slope_is_the_derivative_through_every_term(mixed, mixed_fit, x):
    rows = mixed[:30]
    step = 1e-4 * mixed[x].std()
    above, below = (pooled(mixed_fit, rows.assign(**{x: rows[x] + move})) for move in (step, -step))
    draws = (above - below) / (2 * step)
    tolerance = 1e-4 * np.abs(draws).max()
    table = mixed_fit.slope(x, rows)
    assert list(table) == ["tau", "row", *STATISTICS]
    assert_summarises(table, draws, tolerance)
    assert_summarises(mixed_fit.slope(x, rows, average=True, by="g"), by_level(draws, rows.g), tolerance)


@pytest.mark.filterwarnings("error:.*range")
def test_slopes_of_logarithms_and_dates_have_their_closed_forms():
    when = pd.date_range("2021-03-25", periods=200, freq="h", tz="Europe/Madrid")
    data = curve_data(200).assign(x=np.geomspace(1e-6, 1e3, 200)[np.argsort(curve_data(200).x)], when=when)
    fit = quick("y ~ log(x) + when", data, draws=20, learning_rate=1)
    coefficients = fit.summary().loc[0.5, "mean"]
    np.testing.assert_allclose(fit.slope("x")["mean"], coefficients["log(x)"] / data.x, rtol=1e-3)
    np.testing.assert_allclose(fit.slope("when")["mean"], coefficients["when"], rtol=1e-3)
    # The clock jumps on the 28th, and a daily cycle with it.
    daily = quick("y ~ s(when, period=1, k=6)", data, draws=20, learning_rate=1).slope("when")["mean"]
    assert daily[74] == pytest.approx(daily[3], rel=1e-3)


@pytest.mark.parametrize("term", ["sqrt(x)", "I(x > 0)"])
def test_a_row_without_a_derivative_is_refused(term):
    data = curve_data(100).assign(x=lambda frame: frame.x.mask(frame.x < 0.2, 0))
    fit = quick(f"y ~ {term} + I(x ** 2)", data, draws=10, learning_rate=1)
    with pytest.raises(ValueError, match="has no slope"):
        fit.slope("x", average=True)
    assert fit.slope("x", data[data.x > 0])["mean"].notna().all()


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.slope("g"), "factor"),
        (lambda fit: fit.slope("dya"), "did you mean 'day'"),
        (lambda fit: fit.slope("x", average="yes"), "True or False"),
        (lambda fit: fit.average(by="site"), "pass data"),
        (lambda fit: fit.average(by=["g", "id"]), "one column"),
        (lambda fit: fit.average(at=[1, 2]), "dict"),
        (lambda fit: fit.average(at={"g": "a"}, by="g"), "both name"),
        (lambda fit: fit.average(at={"g": "d"}), "unseen level"),
        (lambda fit: fit.average(fit.grid()[:0]), "no complete row"),
        (lambda fit: fit.average(versus=0.4), "versus: the level 0.4 was not fitted"),
        (lambda fit: fit.effect("x", versus=0.5, simultaneous=True), "cannot go with versus"),
        (lambda fit: fit.score(fit.grid()), "column 'y' is not in the data"),
    ],
)
def test_questions_refuse(mixed_fit, ask, message):
    with pytest.raises(ValueError, match=message):
        ask(mixed_fit)


def test_importance_is_the_standard_deviation_over_the_rows(mixed, mixed_fit):
    table = mixed_fit.importance()
    assert list(table) == ["tau", "term", *STATISTICS]
    for term, at in [("x", mixed.x), ("region", mixed.region), ("x:z", mixed[["x", "z"]])]:
        sizes = mixed_fit.effect_draws(term, at=at).to_numpy().std(axis=-1)
        assert_summarises(table[table.term == term], sizes.reshape(3, -1, 1))
    rows = mixed_fit.grid(year=mixed.year)
    interaction = mixed_fit.effect_draws("g:year", at=rows).to_numpy().reshape(3, -1, len(rows))
    only_year_varies = pooled(mixed_fit, rows) - interaction
    assert_summarises(table[table.term == "C(year)"], only_year_varies.std(axis=-1, keepdims=True))


def test_importance_names_plain_products_and_uses_the_weights():
    data = curve_data(150).assign(u=lambda frame: 1 + 5 * (frame.x > 0.8))
    fit = quick("y ~ x:z + x", data, weights="u", draws=30, learning_rate=1)
    table = fit.importance().set_index("term")["mean"]
    repeated = data.loc[data.index.repeat(data.u)]
    assert sorted(table.index) == ["x", "x:z"]
    assert table["x"] == pytest.approx(abs(fit.summary().loc[(0.5, "x"), "mean"]) * repeated.x.std(ddof=0))
    assert quick("y ~ 1", data, draws=10, learning_rate=1).importance().empty


def test_score_is_scikit_learns_pinball_loss(mixed, mixed_fit):
    rows = mixed[:200].assign(y=lambda frame: frame.y + 0.2)
    table = mixed_fit.score(rows, by="g")
    assert list(table) == ["tau", "g", "rows", "check_loss", "skill", "share_under"]
    for line in table.itertuples():
        group = rows[rows.g == line.g]
        predicted = mixed_fit.predict(group)[line.tau]
        plain = np.full(len(group), np.quantile(mixed.y, line.tau, method="inverted_cdf"))
        assert line.rows == len(group)
        assert line.check_loss == pytest.approx(mean_pinball_loss(group.y, predicted, alpha=line.tau))
        assert line.skill == pytest.approx(1 - line.check_loss / mean_pinball_loss(group.y, plain, alpha=line.tau))
        assert line.share_under == pytest.approx((group.y <= predicted).mean())


@pytest.mark.filterwarnings("ignore::pymc_staq.DataWarning")
def test_questions_plots_and_the_report_take_gaps_shapes_and_groups_curves(mixed, tmp_path):
    data = mixed[:200].assign(x=mixed.x.mask(mixed.index % 9 == 0), z=mixed.z.mask(mixed.index % 7 == 0))
    formula = "y ~ s(sqrt(x), k=5, shape='increasing') + s(z, k=5) + fct(g) + te(z, g, k=4)"
    formula += " + s(day, period=7, k=5) + te(day, z, k=4)"
    fit = quick(formula, data, [0.3, 0.7], missing="indicator", draws=30)

    assert_summarises(fit.average(by="g"), by_level(pooled(fit, data), data.g))
    for name in ("x", "z"):
        draws = [pooled(fit, data.assign(**{name: value})).mean(axis=-1) for value in (0.2, 0.6)]
        assert_summarises(fit.average(at={name: [0.2, 0.6]}), np.stack(draws, axis=-1))
    assert (fit.slope("x").query("tau == 0.3")["mean"].isna() == data.x.isna()).all()
    assert fit.slope("x")["lower"].min() > -1e-5
    present = data.dropna(subset="z")
    rise = pooled(fit, present.assign(z=present.z - 1e-7)) - pooled(fit, present)
    assert_summarises(fit.slope("z", by="g"), by_level(rise / -1e-7, present.g), atol=1e-3)
    assert fit.score(data).rows.tolist() == [200, 200]
    assert (fit.importance().lower > 0).all()
    assert fit.effect("z:g", simultaneous=True).notna().all(axis=None)

    assert fit.plot_surface("day", "z", polar=True).axes[0].name == "polar"
    assert len(fit.plot_quantiles("z", by="g").axes) == 3
    assert fit.plot_levels().axes
    pyplot.close("all")
    fit.report(tmp_path / "report.html", data)
    assert "rows have missing values" in (tmp_path / "report.html").read_text("utf-8")


def test_a_gap_can_be_asked_about_where_it_has_an_effect():
    data = curve_data(200)
    data.loc[::4, "x"] = np.nan
    fit = quick("y ~ s(x, k=6) + s(z, k=6)", data, missing="indicator", draws=30, learning_rate=1)
    table = fit.average(at={"x": [np.nan, 0.5]})
    by_rows = [pooled(fit, data.assign(x=value)).mean(axis=-1) for value in (np.nan, 0.5)]
    assert_summarises(table, np.stack(by_rows, axis=-1))
    difference = fit.contrast(fit.grid(x=None), fit.grid(x=0.5))["mean"].item()
    assert difference == pytest.approx(table["mean"][0] - table["mean"][1])
    figure = fit.plot_quantiles("z", at={"x": np.nan})
    assert "x = missing" in figure.get_suptitle()
    pyplot.close(figure)
    with pytest.raises(ValueError, match="'z' has a missing value"):
        fit.grid(z=np.nan)
    with pytest.warns(UserWarning, match="beyond the fitted range") as said:
        fit.contrast(fit.grid(x=0.2, z=99), fit.grid(x=0.5, z=99))
    assert len(said) == 1
