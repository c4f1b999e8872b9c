"""The commands, from their flags to their files and messages."""

import io
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest

import pymc_staq as staq
from pymc_staq.cli import commands, main
from pymc_staq.cli.arguments import FIT_OPTIONS, READING_OPTIONS
from pymc_staq.cli.flags import WORDS
from pymc_staq.results.plots import selection
from pymc_staq.results.questions import engine
from pymc_staq.support.messages import ModelWarning, warn
from pymc_staq.support.spelling import assigned, spelling
from tests.helpers import GRID, curve_data, mixed_data, quick

FORMULA = "y ~ s(x, k=6) + fct(g) + mrf(region)"
FILES = {
    "inclusion.csv",
    "summary.csv",
    "effects.csv",
    "fit.nc",
    "effects.png",
    "effects_linear.png",
    "effects_nonlinear.png",
    "inclusion.png",
    "calibration.png",
    "dependence.csv",
    "report.html",
    "residuals.png",
}


def python(*arguments):
    return subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, text=True, check=True).stdout


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Data as a Spanish Excel saves them, and their fit."""
    folder = tmp_path_factory.mktemp("cli")
    data = mixed_data(150)[["y", "x", "g", "region"]]
    data = data.assign(g=data.g.map({"a": "=1+1", "b": "@año", "c": "-c"}), x=data.x.mask(data.index == 2))
    data.rename(columns=str.upper).to_csv(folder / "data.csv", sep=";", decimal=",", encoding="cp1252", index=False)
    GRID.to_csv(folder / "graph.csv", header=["from", "to"], index=False)
    assert main(fit_command(folder)) == 0
    return folder


def fit_command(folder):
    options = ["--quantiles", "0.2,0.8", "--draws", "30", "--chains", "1", "--seed", "1", "--quiet"]
    paths = ["--neighbours", str(folder / "graph.csv"), "--out", str(folder / "out")]
    return ["fit", str(folder / "data.csv"), FORMULA, *options, *paths]


def test_fit_writes_its_tables_and_plots(folder):
    out = folder / "out"
    assert {path.name for path in out.iterdir()} == FILES
    fit = staq.load(out / "fit.nc")
    effects = pd.read_csv(out / "effects.csv")
    np.testing.assert_allclose(pd.read_csv(out / "inclusion.csv")[["0.2", "0.8"]], fit.inclusion())
    np.testing.assert_allclose(effects.query("term == 'x' and part == 'total'")["mean"], fit.effect("x")["mean"])
    assert set(effects.query("term == 'g'")["value"]) == {"'=1+1", "'@año", "'-c"}


def test_dots_and_times_in_an_agencys_file(tmp_path, capsys):
    data = curve_data(200).assign(w=np.cos(np.arange(200)), day=pd.date_range("2020", periods=200))
    data = data.assign(y=(data.y + 9 * (data.x - 0.5) * (data.z - 0.5)).mask(data.index < 3, -999))
    names, rows = data.to_csv(index=False).split("\n", 1)
    (tmp_path / "a.csv").write_text(f"{names}\nm/s,C,ppb,%,\n{rows}End\n")
    flags = "--time day --na-values -999 --draws 100 --chains 1 --seed 1 --quiet --out"
    assert main(["fit", str(tmp_path / "a.csv"), "y ~ s(.) + te(.)", *flags.split(), str(tmp_path)]) == 0
    assert set(pd.read_csv(tmp_path / "effects.csv")["term"]) == {"x", "z", "w", "x:z"}
    assert pd.read_csv(tmp_path / "dependence.csv")["rows"].tolist() == [197]
    assert "leaves out 2 surfaces" in capsys.readouterr().out


def test_the_report_checks_on_a_holdout_and_each_effect_is_computed_once(tmp_path, capsys, monkeypatch):
    curve_data(100).to_csv(tmp_path / "past.csv", index=False)
    curve_data(70, seed=1).to_csv(tmp_path / "new.csv", index=False)
    curve_data(70).drop(columns="x").to_csv(tmp_path / "bad.csv", index=False)
    command = ["fit", str(tmp_path / "past.csv"), "y ~ s(x, k=5)", "--draws", "20", "--quiet", "--out", str(tmp_path)]
    assert main([*command, "--holdout", str(tmp_path / "bad.csv")]) == 2
    assert "--holdout: column 'x' is not in the data" in capsys.readouterr().err

    questions = []
    summarise = engine.summarise

    def counted(posterior, question, *arguments, **options):
        questions.append(question)
        return summarise(posterior, question, *arguments, **options)

    monkeypatch.setattr(engine, "summarise", counted)
    assert main([*command, "--holdout", str(tmp_path / "new.csv")]) == 0
    assert [question.count for question in questions].count(101) == len(["total", "linear", "nonlinear"])
    assert "on 70 held-out rows" in (tmp_path / "report.html").read_text("utf-8")
    printed = capsys.readouterr().out
    assert "fit.nc holds the fitted rows" in printed
    assert f"{staq.load(tmp_path / 'fit.nc').score(curve_data(70, seed=1)).skill.item():.4g}" in printed


def test_predict_in_a_new_process(folder):
    text = python(
        "-X", "utf8", "-m", "pymc_staq", "predict", folder / "out/fit.nc", folder / "data.csv", "--threshold", 47
    )
    table = pd.read_csv(io.StringIO(text))
    data = staq.read_table(folder / "data.csv")
    fit = staq.load(folder / "out/fit.nc")
    np.testing.assert_allclose(table[["q0.2", "q0.8"]], fit.predict(data))
    np.testing.assert_allclose(table["probability"], fit.exceedance(47, data)["probability"])
    assert len(table) == 150 and table["q0.2"].isna().sum() == 1


def test_predict_to_a_file(folder, tmp_path):
    command = ["predict", str(folder / "out/fit.nc"), str(folder / "data.csv"), "--out", str(tmp_path / "p.csv")]
    assert main(command) == 0
    assert list(pd.read_csv(tmp_path / "p.csv").columns) == ["Y", "X", "G", "REGION", "q0.2", "q0.8"]


def test_predict_gives_all_that_is_asked_and_warns_once(folder, tmp_path, capsys):
    fit = staq.load(folder / "out/fit.nc")
    data = staq.read_table(folder / "data.csv")
    data = data.assign(X=data.X + 0.1, limit=np.linspace(44, 50, 150), lower=0)
    data.assign(limit=data.limit.mask(data.index == 0, -999)).to_csv(tmp_path / "new.csv", index=False)
    flags = (
        "--threshold limit --extrapolate --prob 0.8 --credible-band 0.9 --prediction-interval 0.6 --na-values -999,x"
    )
    command = ["predict", str(folder / "out/fit.nc"), str(tmp_path / "new.csv"), *flags.split()]
    with warnings.catch_warnings(action="always"):
        assert main(command) == 0
    output, messages = capsys.readouterr()
    assert messages.count("continued linearly") == 1
    table = pd.read_csv(io.StringIO(output))
    with warnings.catch_warnings(action="ignore"):
        chances = fit.exceedance(data.limit, data, extrapolate=True, prob=0.8)[["probability", "lower", "upper"]]
        np.testing.assert_allclose(table[["q0.2_upper", "q0.8_upper"]], fit.credible_band(data, 0.9)[1])
        np.testing.assert_allclose(table[["interval_lower", "interval_upper"]].T, fit.prediction_interval(data, 0.6))
    np.testing.assert_allclose(table[chances.columns][1:], chances[1:])
    assert table.loc[0, chances.columns].isna().all() and "lower_input" in table


def test_zones_and_scales(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    when = pd.Series(pd.date_range("2021-10-29", periods=80, freq="h", tz="Europe/Madrid"))
    y = np.exp(np.sin(when.dt.hour / 4) + np.random.default_rng(0).normal(size=80))
    clocks = {"here": when, "there": when.dt.tz_convert("Asia/Tokyo"), "naive": when.dt.tz_localize(None)}
    for name, times in clocks.items():
        pd.DataFrame({"when": times, "y": y}).to_csv(f"{name}.csv", index=False)
    fit = quick("log(y) ~ s(when, period=1, k=5)", pd.DataFrame({"when": when, "y": y}), draws=10, learning_rate=1)
    fit.save("fit.nc")
    assert main(["predict", "fit.nc", "there.csv", "--scale", "response", "--out", "p.csv"]) == 0
    np.testing.assert_allclose(pd.read_csv("p.csv")["q0.5"], np.exp(fit.predict()[0.5]))
    assert main(["predict", "fit.nc", "naive.csv"]) == 2 and "now has no zone" in capsys.readouterr().err
    with warnings.catch_warnings(action="always"):
        assert main(["predict", "fit.nc", "here.csv", "--threshold", "-1e-1"]) == 0
    assert "pass --scale response" in capsys.readouterr().err


def test_every_argument_of_fit_has_its_flag(folder, monkeypatch):
    def record(_formula, data, _quantiles, **options):
        given.update(options, rows=data["G"].count())
        raise ValueError("enough")

    given = {}
    arguments = set(staq.fit.__kwdefaults__) - {"executor"}
    monkeypatch.setattr(staq, "fit", record, raising=False)
    flags = "--time t --cluster c --weights w --sampling-weights u --relative-to 0.5 --no-borrow --ties keep --sweeps 7"
    flags += " --learning-rate 0.5 --prior c=0.2 --precision-prior 1,2 --preset paper --tune 0 --cores 1"
    flags += " --sampler gibbs --noise-scale s(x) --missing indicator"
    assert main([*fit_command(folder), *flags.split(), "--na-values", "-c", "=1+1", "@año"]) == 2
    assert arguments <= set(given) and given["rows"] == 0 and given["prior"] == staq.NBPSS(c=0.2)
    expected = {
        "borrow": False,
        "noise_scale": "s(x)",
        "missing": "indicator",
        "tune": 0,
        "sweeps": 7,
        "sampling_weights": "u",
        "learning_rate": 0.5,
        "random_seed": 1,
    }
    assert {name: given[name] for name in expected} == expected


def test_every_flag_that_is_passed_on_is_an_argument():
    assert set(FIT_OPTIONS) <= set(staq.fit.__kwdefaults__)
    assert set(READING_OPTIONS) == set(staq.read_table.__kwdefaults__)


@pytest.mark.parametrize(
    ("name", "value", "in_python", "as_flag"),
    [
        ("time", None, "time=", "--time"),
        ("time", "date + hour", "time='date + hour'", "--time 'date + hour'"),
        ("sampler", "collapsed", "sampler='collapsed'", "--sampler collapsed"),
        ("quantiles", [0.05, 0.95], "quantiles=[0.05, 0.95]", "--quantiles 0.05,0.95"),
        ("na_values", [-9, 0], "na_values=[-9, 0]", "--na-values -9 --na-values 0"),
        ("dayfirst", False, "dayfirst=False", "--no-dayfirst"),
        ("random_seed", 1, "random_seed=1", "--seed 1"),
        ("k", 5, "k=5", "k=5"),
    ],
)
def test_messages_name_flags(name, value, in_python, as_flag):
    with spelling(WORDS):
        assert assigned(name, value) == as_flag
    assert assigned(name, value) == in_python


def test_a_librarys_notice_is_not_passed_on(monkeypatch, capsys):
    def notify(_arguments):
        warnings.warn("ArviZ is undergoing a major refactor", FutureWarning, stacklevel=1)
        warn(ModelWarning("ours"))

    monkeypatch.setattr(commands, "demo", notify)
    with warnings.catch_warnings(action="always"):
        assert main(["demo"]) == 0
    assert capsys.readouterr().err == "staq: warning: ours\n"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "absent.csv", "y ~ x"], "absent.csv"),
        (["fit", "data.csv", "y ~ s(regoin)"], "'regoin' is not in the data"),
        (["fit", "data.csv", "y ~ s(g)"], "has text in row 1"),
        (["fit", "data.csv", "y ~ x", "--quantiles", "90"], "did you mean 0.9"),
        (["fit", "data.csv", "y ~ x", "--quantiles", "high"], "--quantiles"),
        (["fit", "data.csv", "y ~ x", "--precision-prior", "x"], "expected a shape and a rate"),
        (["fit", "data.csv", "y ~ x", "--precision-prior", "1"], "expected a shape and a rate"),
        (["fit", "data.csv", "y ~ x", "--precision-prior", "1,0"], "--precision-prior's rate must be"),
        (["fit", "data.csv", "y ~ mrf(region)"], "--neighbours"),
        (["fit", "data.csv", "y ~ x", "--out", "data.csv"], "not a folder"),
        (["predict", "data.csv", "data.csv"], "not a pymc-staq fit"),
        (["predict", "out/fit.nc", "graph.csv"], "'x' is not in the data"),
        (["predict", "out/fit.nc", "data.csv", "--out", "data.csv"], "overwrite"),
        (["fit", "data.csv", "y ~ ."], "s(.) + te(.)"),
        (["fit", "data.csv", "y ~ x", "--sweeps", "0"], "--sweeps must be"),
        (["fit", "data.csv", "y ~ x", "--na-values", "-999,0"], "decimal mark"),
        (["fit", "data.csv", "y ~ x", "stray"], "unrecognized arguments: stray"),
        (["predict", "out/fit.nc", "data.csv", "--threshold", "limit"], "a number or a column"),
        (["predict", "out/fit.nc", "data.csv", "--extrapolate"], "go with --threshold"),
        (["predict", "out/fit.nc", "data.csv", "--prediction-interval", "0.9"], "--quantiles 0.05,0.95"),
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
    def fail(_fit, **_options):
        raise OSError("disk full")

    before = {path: path.read_bytes() for path in (folder / "out").iterdir()}
    monkeypatch.setattr(selection, "plot_inclusion", fail)  # It is the last to be drawn.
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
