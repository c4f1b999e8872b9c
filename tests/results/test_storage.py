import pickle
import shutil
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pymc_staq as staq
from tests.helpers import curve_data, quick

KEPT = Path(__file__).parent / "saved"


@pytest.fixture(scope="module")
def saved(mixed_fit, tmp_path_factory):
    mixed_fit.save(path := tmp_path_factory.mktemp("fit") / "fit.nc")
    return path


def assert_same_fit(first, second, data):
    assert repr(first) == repr(second) and first.learning_rate == second.learning_rate
    pd.testing.assert_frame_equal(first.inclusion(), second.inclusion())
    pd.testing.assert_frame_equal(first.summary(), second.summary())
    pd.testing.assert_frame_equal(first.predict(), second.predict(), check_freq=False)
    pd.testing.assert_frame_equal(first.credible_band(data)[0], second.credible_band(data)[0])
    for term in first.inclusion().index.unique("term"):
        pd.testing.assert_frame_equal(first.effect(term), second.effect(term))


@pytest.mark.filterwarnings("ignore:LOO is unreliable")
def test_loaded_fit_does_all_that_a_fresh_one_does(mixed, mixed_fit, saved, tmp_path):
    loaded = staq.load(saved)
    assert_same_fit(loaded, mixed_fit, mixed)
    assert loaded.loo(0.5).se == mixed_fit.loo(0.5).se
    assert loaded.plot_calibration().axes
    fresh, rebuilt = (fit.models[0.9] for fit in (mixed_fit, loaded))
    point = fresh.initial_point()
    assert rebuilt.compile_logp(mode="FAST_COMPILE")(point) == fresh.compile_logp(mode="FAST_COMPILE")(point)

    loaded.compute_log_likelihood()
    loaded.save(tmp_path / "again.nc")
    assert staq.load(tmp_path / "again.nc").idata[0.5]["log_likelihood"]["y"].shape == (2, 200, 500)
    assert_same_fit(pickle.loads(pickle.dumps(loaded)), mixed_fit, mixed)


@pytest.mark.parametrize("path", sorted(KEPT.glob("*.nc")), ids=lambda path: path.stem)
def test_fit_saved_by_an_earlier_release_opens(path):
    """The files were written under PyMC 5 and 6 by tests/benchmarks/keep_fit.py. Never replace one."""
    fit, expected = staq.load(path), pd.read_csv(path.with_suffix(".csv"))
    np.testing.assert_allclose(fit.predict(expected)[0.8], expected["predicted"], rtol=1e-9)
    np.testing.assert_allclose(fit.credible_band(expected)[1][0.8], expected["upper"], rtol=1e-9)
    np.testing.assert_allclose(fit.inclusion()[0.8], expected["inclusion"].dropna(), rtol=1e-9)
    assert np.isfinite(fit.summary()["mean"]).all() and len(fit.effect("region")) == 25
    assert "beta" in fit.models[0.8].named_vars


NAMES = [
    ("beta", "s"),
    ("NO₂ µg/m³", "wind speed"),
    ("w", "año.medio"),
    ("part", "a/b"),
    ("yield", "mean"),
    ("a::b", "tau"),
]


@pytest.mark.parametrize(("response", "covariate"), NAMES)
def test_odd_names(tmp_path, response, covariate):
    data = curve_data(60).rename(columns={"y": response, "x": covariate})
    y, x = (name if name.replace(".", "").isalpha() else f"`{name}`" for name in (response, covariate))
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


def edited(saved, tmp_path, **edits):
    path = shutil.copy(saved, tmp_path / "edited.nc")
    with h5py.File(path, "r+") as file:
        for name, edit in edits.items():
            file.attrs[name] = edit(file.attrs[name])
    return path


def test_cut_off_damaged_foreign_and_newer_files(mixed_fit, saved, tmp_path):
    content, path = saved.read_bytes(), tmp_path / "bad.nc"
    draw = mixed_fit.idata[0.5]["posterior"]["delta2"].to_numpy()[0, 7].tobytes()
    for bad in (content[: len(content) // 2], b"", b"x,y\n1,2\n", pickle.dumps({}), content.replace(draw, bytes(8))):
        path.write_bytes(bad)
        with pytest.raises(ValueError, match=r"bad\.nc' is damaged, cut off, or not a pymc-staq fit"):
            staq.load(path)
    xr.Dataset({"x": 1}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(ValueError, match="not a pymc-staq fit"):
        staq.load(path)
    with pytest.raises(ValueError, match=r"format version 2.*upgrade"):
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

    (path := tmp_path / "fit.nc").write_bytes(b"old")
    monkeypatch.setattr(xr.DataTree, "to_netcdf", fail)
    with pytest.raises(OSError, match="disk full"):
        mixed_fit.save(path)
    assert list(tmp_path.iterdir()) == [path] and path.read_bytes() == b"old"
