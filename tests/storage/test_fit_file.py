"""A saved fit comes back whole, and a damaged or foreign file is refused."""

import datetime as dt
import pickle
import shutil
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pymc_staq as staq
from pymc_staq.internals import of_arviz
from pymc_staq.storage import fit_file, netcdf, zones
from tests.helpers import curve_data, quick
from tests.terms.rows import dateutil_zone

KEPT = Path(__file__).parent / "saved"


@pytest.fixture(scope="module")
def saved(mixed_fit, tmp_path_factory):
    path = tmp_path_factory.mktemp("fit") / "fit.nc"
    mixed_fit.save(path)
    return path


def edited(saved, tmp_path, **edits):
    """A copy of the saved file, with each named attribute of its root passed through a function."""
    path = shutil.copy(saved, tmp_path / "edited.nc")
    with h5py.File(path, "r+") as file:
        for name, edit in edits.items():
            file.attrs[name] = edit(file.attrs[name])
    return path


def assert_same_fit(first, second, data):
    assert repr(first) == repr(second)
    assert first.learning_rate == second.learning_rate
    pd.testing.assert_frame_equal(first.inclusion(), second.inclusion())
    pd.testing.assert_frame_equal(first.summary(), second.summary())
    pd.testing.assert_frame_equal(first.predict(), second.predict(), check_freq=False)
    pd.testing.assert_frame_equal(first.credible_band(data)[0], second.credible_band(data)[0])
    for term in first.inclusion().index.unique("term"):
        pd.testing.assert_frame_equal(first.effect(term), second.effect(term))


@pytest.mark.filterwarnings("ignore::pymc_staq.ModelWarning")
def test_loaded_fit_does_all_that_a_fresh_one_does(mixed, mixed_fit, saved, tmp_path):
    loaded = staq.load(saved)
    assert_same_fit(loaded, mixed_fit, mixed)
    assert loaded.loo(0.5).se == mixed_fit.loo(0.5).se
    assert loaded.plot_calibration().axes
    fresh = mixed_fit.models[0.9]
    rebuilt = loaded.models[0.9]
    point = fresh.initial_point()
    assert rebuilt.compile_logp(mode="FAST_COMPILE")(point) == fresh.compile_logp(mode="FAST_COMPILE")(point)

    loaded.compute_log_likelihood()
    loaded.save(tmp_path / "again.nc")
    assert staq.load(tmp_path / "again.nc").idata[0.5]["log_likelihood"]["y"].shape == (2, 200, 500)
    assert_same_fit(pickle.loads(pickle.dumps(loaded)), mixed_fit, mixed)


@pytest.mark.parametrize("path", sorted(KEPT.glob("*.nc")), ids=lambda path: path.stem)
def test_fit_saved_by_an_earlier_release_opens(path):
    """The files were written under PyMC 5 and 6 by tests/benchmarks/keep_fit.py. Never replace one."""
    fit = staq.load(path)
    expected = pd.read_csv(path.with_suffix(".csv"))
    np.testing.assert_allclose(fit.predict(expected)[0.8], expected["predicted"], rtol=1e-9)
    np.testing.assert_allclose(fit.credible_band(expected)[1][0.8], expected["upper"], rtol=1e-9)
    inclusion = fit.inclusion().iloc[:, -1].to_numpy()
    np.testing.assert_allclose(inclusion[: len(expected)], expected["inclusion"].dropna(), rtol=1e-9)
    assert np.isfinite(fit.summary()["mean"]).all()
    assert "beta" in fit.models[0.8].named_vars
    if "noise_scale" in expected:
        np.testing.assert_allclose(fit.noise_scale(expected), expected["noise_scale"], rtol=1e-9)
    if path.stem.endswith("series"):
        assert expected["noise_scale"].max() > 2 * expected["noise_scale"].min()
        np.testing.assert_allclose(fit.distribution(expected).zscore(expected.y), expected["z_score"], rtol=1e-6)
        later = expected.assign(t=expected.t + 300)
        np.testing.assert_allclose(fit.forecast(later).ppf(0.8), expected["forecast"], rtol=1e-6)
    elif path.stem.endswith("features"):
        assert "Knots were added where 'x'" in repr(fit)
    elif path.stem.endswith("options"):
        assert "shadow" in fit.models[0.8].named_vars
        assert fit.dependence().loc[0.8, "clusters"] == 3
    else:
        assert len(fit.effect("region")) == 25


def test_format_1_keeps_its_clocks_levels_and_formula():
    """Written by release 0.1.0 from a user's model, with zones and types that its own `load` refused or misread."""
    fit = staq.load(KEPT / "times" / "format1.nc")
    rows = pd.read_csv(KEPT / "times" / "format1.csv")
    when = pd.to_datetime(rows["when"]).dt.tz_convert("America/Lima")
    rows = rows.assign(
        madrid=when, tokyo=when, fixed=when, wait=pd.to_timedelta(rows.hours, "h"), half=rows.x.astype("f2")
    )
    for data in (None, rows):
        np.testing.assert_allclose(fit.predict(data)[0.8], rows["predicted"], rtol=1e-9)


NAMES = [
    ("beta", "s"),
    ("NO₂ µg/m³", "wind speed"),
    ("w", "año.medio"),
    ("part", "a/b"),
    ("yield", "mean"),
    ("a::b", "tau"),
]


def in_formula(name):
    return name if name.replace(".", "").isalpha() else f"`{name}`"


@pytest.mark.parametrize(("response", "covariate"), NAMES)
def test_odd_names(tmp_path, response, covariate):
    data = curve_data(60).rename(columns={"y": response, "x": covariate})
    y = in_formula(response)
    x = in_formula(covariate)
    fit = quick(f"{y} ~ s({x}, k=5) + z:{x}", data, draws=10, learning_rate=1)
    fit.sample_posterior_predictive()
    fit.save(tmp_path / "fit.nc")
    assert_same_fit(staq.load(tmp_path / "fit.nc"), fit, data)
    assert fit.inclusion().index[0] == (covariate, "linear")


INDEXES = {
    "dates": pd.date_range("2020-03-01", periods=40, tz="Europe/Madrid", name="when"),
    "text": pd.Index([f"día {i // 2}" for i in range(40)]),
    "two levels": pd.MultiIndex.from_product([["a", "b"], range(20)], names=["station", None]),
    "periods": pd.period_range("2020-01", periods=40, freq="M"),
}


@pytest.mark.parametrize("kind", INDEXES)
def test_index_and_column_types_survive(tmp_path, kind):
    data = curve_data(40).assign(
        g=pd.Categorical(["lo", "hi"] * 20, categories=["lo", "hi", "unused"]),
        flag=pd.array([True, True, False, False] * 10, dtype="boolean"),
        date=pd.date_range("2021-01-01", periods=40),
        n=pd.array(np.arange(40) % 5, dtype="Int64"),
    )
    data = data.set_axis(INDEXES[kind])
    fit = quick("log(y + 9) ~ flag + fct(g) + s(date, k=5) + re(n)", data, draws=10, learning_rate=1)
    fit.save(tmp_path / "fit.nc")
    assert_same_fit(staq.load(tmp_path / "fit.nc"), fit, data)


def test_zones_and_narrow_types_survive(tmp_path):
    when = pd.date_range("2021-10-30", periods=40, freq="2h", tz=dateutil_zone("Europe/Madrid"))
    data = curve_data(40).astype("float16").assign(when=when, wait=pd.Series(when - when[0]).astype(object))
    data = data.set_axis(when.tz_convert(dt.timezone(dt.timedelta(hours=1), "CET")))
    fit = quick("y ~ lin(x) + s(when, period=1, k=5) + s(wait, k=4)", data, draws=10, learning_rate=1)
    fit.save(tmp_path / "fit.nc")
    loaded = staq.load(tmp_path / "fit.nc")
    assert_same_fit(loaded, fit, data)
    elsewhere = data.assign(when=when.tz_convert("Asia/Tokyo"))
    pd.testing.assert_frame_equal(loaded.predict(elsewhere), fit.predict(), check_freq=False)


COORDINATES = {
    "zoned": pd.date_range("2021-10-30", periods=3, tz="Europe/Madrid"),
    "naive": pd.date_range("2021-10-30", periods=3).as_unit("s"),
    "dates": pd.Index([dt.date(2020, 1, day) for day in (1, 2, 3)]),
    "months": pd.period_range("2020-01", periods=3, freq="M"),
    "waits": pd.to_timedelta([1, 2, 3], "h"),
    "mixed": pd.Index(["a\0", 1, None], dtype=object),
    "bins": pd.interval_range(0, 3),
}


def test_a_users_coordinates_survive(tmp_path):
    fit = quick("y ~ x", curve_data(30), draws=10, learning_rate=1)
    constants = xr.Dataset({f"on_{dim}": (dim, np.arange(3.0), {"units": "days", "odd": None}) for dim in COORDINATES})
    constants = constants.assign_coords({dim: index.rename(dim) for dim, index in COORDINATES.items()})
    constants = constants.assign(
        stamps=("naive", COORDINATES["naive"].to_numpy()), half=np.float16(0.1), pairs=("pair", [1, 2])
    )
    constants = constants.assign_coords(
        xr.Coordinates.from_pandas_multiindex(pd.MultiIndex.from_tuples([("a", 1), ("b", 2)], names=["g", "n"]), "pair")
    )
    groups = of_arviz.groups(fit.idata[0.5]) | {"constant_data": constants}
    fit._posterior.idata[0.5] = of_arviz.from_groups(groups)
    fit.save(tmp_path / "fit.nc")
    loaded = of_arviz.groups(staq.load(tmp_path / "fit.nc").idata[0.5])["constant_data"]
    xr.testing.assert_equal(loaded, constants)
    assert loaded["on_zoned"].attrs == {"units": "days"}
    assert loaded.indexes["zoned"].dtype == COORDINATES["zoned"].dtype


def test_a_users_model_with_dates_for_coordinates(tmp_path):
    import pymc as pm

    data = curve_data(30).set_axis(pd.date_range("2021-10-20", periods=30, tz="Europe/Madrid"))
    with pm.Model(coords={"day": data.index, "date": data.index.date}) as model:
        pm.Data("x", data["x"].to_numpy(), dims="day")
        pm.Data("z", data["z"].to_numpy(), dims="date")
        staq.ALDMixture("y", staq.predictor("y ~ x", data), 0.5, data["y"])
        idata = pm.sample(5, tune=0, chains=1, progressbar=False, compute_convergence_checks=False, random_seed=1)
    fit = staq.Fit.from_model(model, idata)
    fit.save(tmp_path / "fit.nc")
    loaded = staq.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.predict(), fit.predict())
    loaded_constants = of_arviz.groups(loaded.idata[0.5])["constant_data"]
    xr.testing.assert_equal(loaded_constants, of_arviz.groups(fit.idata[0.5])["constant_data"])


def test_what_cannot_be_kept_leaves_the_old_file(tmp_path, monkeypatch):
    data = curve_data(30).set_axis(pd.date_range("2020", periods=30, tz=dateutil_zone("Europe/Madrid")))
    fit = quick("y ~ x", data, draws=10, learning_rate=1)
    monkeypatch.setattr(zones, "_iana_key", lambda zone: None)
    path = tmp_path / "fit.nc"
    path.write_bytes(b"old")
    with pytest.raises(ValueError, match=r"cannot be saved.*time zone"):
        fit.save(path)
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_bytes() == b"old"


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda file: file["arrays"].create_dataset("big", (10**6, 10**6), "f8", chunks=(9, 9)), "would take"),
        (lambda file: file["arrays"].create_dataset("none", (10**12, 0), "f8"), "would take"),
        (lambda file: file["arrays"].create_dataset("packed", data=np.zeros(9), compression="gzip"), "compressed"),
        (lambda file: file.create_dataset("other", (4,), "u1", external=[("other.bin", 0, 4)]), "another file"),
        (lambda file: file["arrays"].__setitem__("loop", file["/"]), "link"),
        (lambda file: file.__setitem__("far", h5py.ExternalLink("other.nc", "/")), "link"),
    ],
)
def test_file_that_asks_for_more_than_it_holds(saved, tmp_path, spoil, message):
    path = edited(saved, tmp_path)
    with h5py.File(path, "r+") as file:
        spoil(file)
    with pytest.raises(ValueError, match=message):
        staq.load(path)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"k": 10', '"k": 10000000000', "out of range"),
        ('"is_date"', '"hi": NaN, "is_date"', "out of range"),
        ('"k": 10', '"k": 3', "out of range"),
        ('"lo": ', '"lo": "x", "hi": ', "wrong type"),
        ('["beta"]', '["beta", "beta"]', "twice"),
        ("1 + v0", "1" + " + v0:v0:v0:v0:v0:v0:v0:v0:v0:v0:v0:v0", "limit"),
        ('"sampler": "collapsed"', '"sampler": "collapsee"', "checksum"),
    ],
)
def test_description_that_was_changed(saved, tmp_path, old, new, message):
    with pytest.raises(ValueError, match=message):
        staq.load(edited(saved, tmp_path, description=lambda text: text.replace(old, new)))


@pytest.mark.parametrize(("place", "value"), [(0, 2), (4, 1), (-18, 0)], ids=["short", "unchecked", "lost"])
def test_damaged_index_of_chunks(tmp_path, place, value):
    content = bytearray((KEPT / "format2_pymc6.nc").read_bytes())
    first_key = content.index(b"TREE\x01\x00") + 24  # A chunk's size, and then its mask of filters.
    content[first_key + place : first_key + place + 2] = value.to_bytes(2, "little")
    path = tmp_path / "bad.nc"
    path.write_bytes(content)
    with pytest.raises(ValueError, match=r"the index of .* is damaged"):
        staq.load(path)


def test_damaged_heap_of_text(tmp_path):
    content = bytearray((KEPT / "format2_pymc6.nc").read_bytes())
    start = content.index(b"GCOL") + 16
    content[start : start + 16] = bytes(16)
    path = tmp_path / "bad.nc"
    path.write_bytes(content)
    with pytest.raises(ValueError, match="its text is damaged"):
        staq.load(path)


def test_cut_off_damaged_foreign_and_newer_files(mixed_fit, saved, tmp_path):
    content = saved.read_bytes()
    path = tmp_path / "bad.nc"
    draw = mixed_fit.idata[0.5]["posterior"]["delta2"].to_numpy()[0, 7].tobytes()
    for bad in (content[: len(content) // 2], b"", b"x,y\n1,2\n", pickle.dumps({}), content.replace(draw, bytes(8))):
        path.write_bytes(bad)
        with pytest.raises(ValueError, match=r"bad\.nc' is damaged, cut off, or not a pymc-staq fit"):
            staq.load(path)
    xr.Dataset({"x": 1}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(ValueError, match="not a pymc-staq fit"):
        staq.load(path)
    with pytest.raises(ValueError, match=r"format version 5.*upgrade"):
        staq.load(edited(saved, tmp_path, format_version=lambda version: version + 1))
    with pytest.raises(ValueError, match="shapes"):
        staq.load(edited(saved, tmp_path, description=lambda text: text.replace('"size": 8', '"size": 80')))
    with pytest.raises(FileNotFoundError):
        staq.load(tmp_path / "absent.nc")


@pytest.mark.parametrize("original", ["C(year)", "`year`", "1 + v0", "Spline"])
def test_code_in_a_file_is_not_run(saved, tmp_path, original):
    code = f"__import__('pathlib').Path('{tmp_path / 'ran'}').touch()"
    with pytest.raises(ValueError, match="damaged"):
        staq.load(edited(saved, tmp_path, description=lambda text: text.replace(original, code)))
    assert not (tmp_path / "ran").exists()


def test_failed_save_leaves_the_old_file(mixed_fit, tmp_path, monkeypatch):
    def fail(_tree, path, **_options):
        Path(path).write_bytes(b"half")
        raise OSError("disk full")

    path = tmp_path / "fit.nc"
    path.write_bytes(b"old")
    monkeypatch.setattr(netcdf, "write", fail)
    with pytest.raises(OSError, match="disk full"):
        mixed_fit.save(path)
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_bytes() == b"old"


def test_the_file_is_what_xarray_would_write(tmp_path):
    tree = fit_file._to_tree(quick("y ~ s(x, k=5)", curve_data(100), draws=10, learning_rate=1)._posterior)
    tree.to_netcdf(tmp_path / "theirs.nc", engine="h5netcdf")
    netcdf.write(tree, tmp_path / "ours.nc")
    with xr.open_datatree(tmp_path / "ours.nc") as ours, xr.open_datatree(tmp_path / "theirs.nc") as theirs:
        xr.testing.assert_identical(ours, theirs)
