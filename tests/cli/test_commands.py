import io
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import pymc_staq as staq
from pymc_staq.cli import main
from tests.helpers import GRID, mixed_data

FORMULA = "y ~ s(x, k=6) + fct(g) + mrf(region)"
FILES = {"inclusion.csv", "summary.csv", "effects.csv", "fit.nc", "effects.png", "effects_linear.png"}
FILES |= {"effects_nonlinear.png", "inclusion.png", "calibration.png"}


def python(*arguments):
    return subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, text=True, check=True).stdout


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Data as a Spanish Excel saves them, and their fit."""
    folder, data = tmp_path_factory.mktemp("cli"), mixed_data(150)[["y", "x", "g", "region"]]
    data = data.assign(g=data.g.map({"a": "=1+1", "b": "@año", "c": "-c"}), x=data.x.mask(data.index == 2))
    data.rename(columns=str.upper).to_csv(folder / "data.csv", sep=";", decimal=",", encoding="cp1252", index=False)
    GRID.to_csv(folder / "graph.csv", header=["from", "to"], index=False)
    assert main(fit_command(folder)) == 0
    return folder


def fit_command(folder):
    options = ["--quantiles", "0.3,0.8", "--draws", "30", "--chains", "1", "--seed", "1", "--quiet"]
    paths = ["--neighbours", str(folder / "graph.csv"), "--out", str(folder / "out")]
    return ["fit", str(folder / "data.csv"), FORMULA, *options, *paths]


def test_fit_writes_its_tables_and_plots(folder):
    out = folder / "out"
    assert {path.name for path in out.iterdir()} == FILES
    fit, effects = staq.load(out / "fit.nc"), pd.read_csv(out / "effects.csv")
    np.testing.assert_allclose(pd.read_csv(out / "inclusion.csv")[["0.3", "0.8"]], fit.inclusion())
    np.testing.assert_allclose(effects.query("term == 'x' and part == 'total'")["mean"], fit.effect("x")["mean"])
    assert set(effects.query("term == 'g'")["value"]) == {"'=1+1", "'@año", "'-c"}


def test_predict_in_a_new_process(folder):
    text = python(
        "-X", "utf8", "-m", "pymc_staq", "predict", folder / "out/fit.nc", folder / "data.csv", "--threshold", 47
    )
    table, data = pd.read_csv(io.StringIO(text)), staq.read_table(folder / "data.csv")
    fit = staq.load(folder / "out/fit.nc")
    np.testing.assert_allclose(table[["q0.3", "q0.8"]], fit.predict(data))
    np.testing.assert_allclose(table["probability"], fit.exceedance(47, data)["probability"])
    assert len(table) == 150 and table["q0.3"].isna().sum() == 1


def test_predict_to_a_file(folder, tmp_path):
    assert (
        main(["predict", str(folder / "out/fit.nc"), str(folder / "data.csv"), "--out", str(tmp_path / "p.csv")]) == 0
    )
    assert list(pd.read_csv(tmp_path / "p.csv").columns) == ["Y", "X", "G", "REGION", "q0.3", "q0.8"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "absent.csv", "y ~ x"], "absent.csv"),
        (["fit", "data.csv", "y ~ s(regoin)"], "'regoin' is not in the data"),
        (["fit", "data.csv", "y ~ s(g)"], "has text in row 1"),
        (["fit", "data.csv", "y ~ x", "--quantiles", "90"], "did you mean 0.9"),
        (["fit", "data.csv", "y ~ x", "--quantiles", "high"], "--quantiles"),
        (["fit", "data.csv", "y ~ mrf(region)"], "--neighbours"),
        (["fit", "data.csv", "y ~ x", "--out", "data.csv"], "not a folder"),
        (["predict", "data.csv", "data.csv"], "not a pymc-staq fit"),
        (["predict", "out/fit.nc", "graph.csv"], "'x' is not in the data"),
        (["predict", "out/fit.nc", "data.csv", "--out", "data.csv"], "overwrite"),
        ([], "COMMAND"),
    ],
)
def test_errors_are_one_line(folder, monkeypatch, capsys, arguments, message):
    monkeypatch.chdir(folder)
    with pytest.raises(SystemExit) as stop:
        sys.exit(main(arguments))
    (line,) = capsys.readouterr().err.splitlines()
    assert stop.value.code == 2 and line.startswith("staq: error:") and message in line


def test_failed_run_leaves_earlier_output(folder, monkeypatch):
    def fail(_fit):
        raise OSError("disk full")

    before = {path: path.read_bytes() for path in (folder / "out").iterdir()}
    monkeypatch.setattr(staq.Fit, "plot_effects", fail)
    assert main([*fit_command(folder), "--seed", "2"]) == 2
    assert {path: path.read_bytes() for path in (folder / "out").iterdir()} == before


def test_help_imports_nothing_heavy():
    code = "import sys, atexit, pymc_staq.cli as c; atexit.register(lambda: print(*sys.modules)); c.main(['fit', '-h'])"
    words = python("-c", code).split()
    assert "--quantiles" in words and not {"pymc", "numba", "pandas"} & set(words)


def test_demo_finds_the_real_parts(capsys):
    assert main(["demo"]) == 0
    output = capsys.readouterr().out
    real = [line for line in output.splitlines() if line.endswith("real")]
    assert len(real) == 5 and all(line.split()[-2].endswith("*") for line in real)
    assert "simulated" in output and "has converged" in output
