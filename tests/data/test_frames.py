"""Where a named column is found: among the columns, in the index, in one row, or as a date plus a clock."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import pymc_staq as staq
from pymc_staq.data import columns
from tests.helpers import curve_data, prepared, quick

pytestmark = pytest.mark.filterwarnings("ignore::pymc_staq.ModelWarning")
WHEN = pd.date_range("2021-03-01 17:00", periods=96, freq="30min")


@pytest.fixture
def data():
    return curve_data(96).assign(when=WHEN, site=list("abcdefghijkl") * 8, count=[1, 2] * 48)


def test_any_column_may_be_in_the_index(data, tmp_path):
    options = {"time": "when", "cluster": "site", "weights": "count", "draws": 10}
    indexed = data.set_index(["when", "site", "count", "x", "y"])
    fit = quick("y ~ s(x, k=5) + s(.)", indexed, **options)
    expected = quick("y ~ s(x, k=5) + s(.)", data, **options).predict()
    np.testing.assert_array_equal(fit.predict(), expected)
    np.testing.assert_array_equal(fit.predict(indexed), expected)
    assert fit.predict().index.equals(indexed.index)
    assert len(fit.dependence()) == 1
    assert fit.plot_residuals().axes
    fit.save(tmp_path / "fit.nc")
    assert_frame_equal(staq.load(tmp_path / "fit.nc").predict(), fit.predict())


def test_groups_may_be_in_the_index(data):
    fits = staq.fit_groups("y ~ x", data.set_index("count"), by="count", draws=10, chains=1, cores=1, progressbar=False)
    assert [len(fits[count].predict()) for count in (1, 2)] == [48, 48]


def test_a_column_goes_before_a_level_of_its_name():
    data = pd.DataFrame({"x": [1, 2]}, index=pd.Index([8, 9], name="x"))
    assert columns.select(data, ["x"])["x"].tolist() == [1, 2]
    with pytest.raises(ValueError, match="did you mean 'date'"):
        columns.select(data.rename_axis("date"), ["datum"])


def test_one_row(mixed, mixed_fit):
    expected = mixed_fit.predict(mixed.iloc[[7]])
    assert_frame_equal(mixed_fit.predict(mixed.iloc[7]), expected)
    assert_frame_equal(mixed_fit.predict(mixed.iloc[7].to_dict()), expected.reset_index(drop=True))
    two_rows = mixed.iloc[7].to_dict() | {"x": [mixed["x"].iloc[7]] * 2}
    np.testing.assert_allclose(mixed_fit.predict(two_rows), np.tile(expected, (2, 1)))
    with pytest.raises(ValueError, match="to_frame"):
        mixed_fit.predict(mixed["x"])
    with pytest.raises(ValueError, match="columns of one length"):
        mixed_fit.predict({"x": [1, 2], "z": [1]})


@pytest.mark.parametrize(("header", "name"), [("SITE", "# SITE"), ("# SITE", "SITE"), ("#YY", "YY")])
def test_a_comment_mark_before_a_name_does_not_matter(data, header, name):
    problem = prepared(f"y ~ lin(`{name}`)", data[["y", "x"]].rename(columns={"x": header}))
    np.testing.assert_array_equal(problem.frame[name], data["x"])


CLOCKS = {
    "seconds": WHEN.strftime("%H:%M:%S"),
    "minutes": WHEN.strftime("%H:%M"),
    "half days": [f"{(time.hour - 1) % 12 + 1}:{time:%M} {'pm' if time.hour > 11 else 'am'}" for time in WHEN],
    "objects": WHEN.time,
    "categories": pd.Categorical(WHEN.strftime("%H:%M")),
    "durations": WHEN - WHEN.normalize(),
}


@pytest.mark.parametrize("kind", CLOCKS)
def test_times_of_day_count_in_days_and_add_to_dates(data, kind):
    data = data[["y"]].assign(day=WHEN.date, clock=CLOCKS[kind])
    problem = prepared("y ~ s(clock, period=1, k=5)", data, time="day + clock")
    (covariate,) = problem.design.terms[1].covariates
    np.testing.assert_allclose(covariate.read(problem.frame), (WHEN.hour + WHEN.minute / 60) / 24)
    np.testing.assert_array_equal(problem.structure.time, 1800 * np.arange(96))


def test_a_fit_to_times_of_day(data, tmp_path):
    data = data[["y", "x"]].assign(day=WHEN.normalize(), clock=WHEN.time)
    fit = quick("y ~ s(clock, period=1, k=5) + s(.)", data, time="day + clock", draws=10)
    assert set(fit.inclusion().index.unique("term")) == {"clock", "x"}
    fit.save(tmp_path / "fit.nc")
    loaded = staq.load(tmp_path / "fit.nc")
    assert_frame_equal(loaded.predict(), fit.predict())
    spellings = ["18:30", dt.time(18, 30), pd.Timedelta(hours=18.5)]
    assert len({loaded.predict({"x": 0.5, "clock": clock}).iloc[0, 0] for clock in spellings}) == 1
    assert loaded.plot_effects().axes


@pytest.mark.parametrize(
    ("change", "time", "message"),
    [
        ({}, "clock", r"times of day, which recur.*date \+ clock"),
        ({}, "day + x", "dates plus one of times of day"),
        ({}, "day + clok", "did you mean 'clock'"),
        ({}, "when + clock", "has a time of day or a zone already"),
        ({"clock": ["25:00", *CLOCKS["minutes"][1:]]}, "day + clock", r"no time of day in row 0 \('25:00'\)"),
        ({"clock": ["n/d", *CLOCKS["minutes"][1:]]}, None, r"no time of day in row 0 \('n/d'\).*na_values"),
    ],
)
def test_refusals(data, change, time, message):
    data = data.assign(day=WHEN.strftime("%Y-%m-%d"), clock=CLOCKS["minutes"]).assign(**change)
    with pytest.raises(ValueError, match=message):
        prepared("y ~ s(clock, period=1)", data, time=time)
