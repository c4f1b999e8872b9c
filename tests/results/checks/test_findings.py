"""`Fit.check` finds what was left out of a formula, finds nothing in a sound fit, and its advice helps."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

import pymc_staq as staq
from pymc_staq.cli import main
from tests.helpers import curve_data, quick
from tests.noise.test_copula import series

pytestmark = pytest.mark.filterwarnings("ignore::pymc_staq.ModelWarning")
DATA = curve_data(1000).assign(g=np.arange(1000) % 3)


def found(fit, data=None):
    """The findings' kinds and columns, but for the verdict on a short chain."""
    table = fit.check(data).query("kind != 'convergence'")
    return list(zip(table.kind, table["columns"], strict=True))


def advised(fit, kind):
    return re.search(r"\w+\(.*\)", fit.check().set_index("kind").advice[[kind]].iloc[0])[0]


def test_a_sound_fit_has_no_findings_and_no_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error", staq.StaqWarning)
        fit = staq.fit("y ~ s(x) + s(z) + C(g)", DATA, [0.1, 0.5, 0.9], random_seed=1, progressbar=False)
    table = fit.check()
    assert table.empty and list(table) == ["kind", "tau", "columns", "detail", "advice"]
    assert fit.check(curve_data(1000, seed=5).assign(g=1)).empty
    assert "Findings" not in repr(fit)


def test_a_missing_curve_is_warned_of_once_and_leads_the_printed_fit_and_the_report(tmp_path):
    data = DATA.assign(near=DATA.x + 0.1 * np.random.default_rng(1).normal(size=1000)).rename(columns={"x": "wind <b>"})
    with pytest.warns(staq.ModelWarning, match="the fit is off where 'wind <b>' is from") as caught:
        fit = quick("y ~ `wind <b>` + lin(near) + s(z)", data, [0.5, 0.9])
    assert sum(issubclass(each.category, staq.ModelWarning) for each in caught) == 1
    assert [columns for kind, columns in found(fit) if kind == "misfit"] == [("wind <b>",)]
    assert repr(fit).index("- misfit: ") < repr(fit).index("Inclusion")
    assert "wind &lt;b&gt;" in fit._repr_html_().partition("<table>")[0].partition("misfit")[2]
    fit.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert page.count("he fit is off where") == 1 and page.index("he fit is off where") < page.index("<table")
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(staq.load(tmp_path / "fit.nc").check(), fit.check())
    assert found(quick(f"y ~ {advised(fit, 'misfit')} + s(z)", data, [0.5, 0.9])) == []


def test_the_command_prints_the_findings_before_the_table(tmp_path, capsys):
    DATA.to_csv(tmp_path / "data.csv", index=False)
    options = ["--draws", "30", "--chains", "1", "--quiet", "--out", str(tmp_path / "out")]
    with warnings.catch_warnings():
        warnings.simplefilter("always", staq.ModelWarning)
        assert main(["fit", str(tmp_path / "data.csv"), "y ~ lin(x)", *options]) == 0
    printed = capsys.readouterr()
    assert printed.out.index("write s(x)") < printed.out.index("Inclusion")
    assert "staq: warning: the fit is off" in printed.err


def test_a_stiff_curve_is_told_to_adapt():
    data = DATA.assign(y=DATA.y + 3 * (DATA.x > 0.4))
    assert advised(quick("y ~ s(x, k=5)", data), "misfit") == 's(x, knots="adaptive")'


def test_held_out_rows_show_a_change_that_the_fitted_ones_cannot():
    fit = quick("y ~ s(x) + C(g)", DATA)
    later = curve_data(900, seed=3).assign(g=np.arange(900) % 3)
    assert found(fit) == []
    assert found(fit, later.assign(y=later.y + (later.g == 2))) == [("misfit", ("g",))]
    with pytest.raises(ValueError, match="'y'"):
        fit.check(later.drop(columns="y"))


@pytest.mark.parametrize(("effect", "pair"), [("4 * (x - 0.5) * (z - 0.5)", {"x", "z"}), ("(g - 1) * z", {"g", "z"})])
def test_a_missing_interaction(effect, pair):
    data = DATA.assign(y=DATA.y + DATA.eval(effect))
    fit = quick("y ~ s(x) + s(z) + C(g)", data)
    assert [(kind, set(columns)) for kind, columns in found(fit)] == [("interaction", pair)]
    assert found(quick(f"y ~ s(x) + s(z) + C(g) + {advised(fit, 'interaction')}", data)) == []


def test_effects_that_multiply_ask_for_a_logarithm_and_those_that_add_do_not(rng):
    data = DATA.assign(y=np.exp(2 * DATA.x + 2 * DATA.z + 0.3 * rng.normal(size=1000)))
    fit = quick("y ~ s(x) + s(z)", data)
    assert ("transform", ("y",)) in found(fit) and advised(fit, "transform") == "log(y)"
    assert found(quick("log(y) ~ s(x) + s(z)", data)) == []
    assert found(quick("y ~ s(x) + s(z)", DATA.assign(y=DATA.y + 3 * DATA.z + 2))) == []


@pytest.mark.parametrize("formula", ["y ~ s(x) + s(twin) + s(z)", "y ~ s(x) + z + twin_z"])
def test_terms_that_stand_in_for_each_other(rng, formula):
    data = DATA.assign(twin=DATA.x + 0.003 * rng.normal(size=1000), twin_z=DATA.z + 0.02 * rng.normal(size=1000))
    ((kind, columns),) = found(quick(formula, data, draws=600))
    assert kind == "overlap" and set(columns) in ({"x", "twin"}, {"z", "twin_z"})


def test_frequencies_count_as_rows_and_survey_weights_do_not():
    data = curve_data(40, noise=1).assign(u=50)
    assert found(quick("y ~ x", data, sampling_weights="u")) == []
    assert ("misfit", ("x",)) in found(quick("y ~ x", data, weights="u", ties="keep"))


def test_ties_small_groups_and_dependence_raise_no_false_alarm(rng):
    data = DATA.assign(t=np.arange(1000), pair=rng.permutation(1000) // 3)
    cases = [
        ("y ~ s(x) + s(z)", data.assign(y=rng.poisson(0.3 + data.x)), {}),
        ("y ~ s(x) + re(pair)", data.assign(y=data.y + rng.normal(size=334)[data.pair]), {}),
        ("y ~ s(x) + t", data.assign(y=data.y + series(rng, 1000, 0.95)), {"time": "t"}),
    ]
    for formula, table, options in cases:
        kinds = {kind for kind, _ in found(quick(formula, table, [0.1, 0.5, 0.9], **options))}
        assert kinds <= {"dependence"}, formula


def test_the_older_warnings_are_findings_too(rng):
    data = pd.DataFrame({"x": rng.uniform(size=300)})
    data["y"] = np.exp(4 * data.x + series(rng, 300, 0.8))
    table = quick("y ~ x", data, [0.5, 0.99], draws=20).check()
    assert {"convergence", "few_rows", "dependence", "negative"} <= set(table.kind)
    assert table.kind[0] == "convergence" and np.isnan(table.tau[0])
    assert table.set_index("kind").tau["few_rows"] == 0.99


def test_warnings_have_their_classes():
    gappy = DATA.assign(x=DATA.x.mask(DATA.index == 3))
    with pytest.warns(staq.DataWarning, match="dropped 1"), pytest.warns(staq.ConvergenceWarning):
        fit = quick("y ~ s(x)", gappy, draws=20)
    with pytest.warns(staq.ModelWarning, match="continued linearly"):
        fit.contrast(fit.grid(x=3), fit.grid(x=0.5))
    with pytest.warns(staq.DataWarning, match="group 0: dropped 1"):
        staq.fit_groups("y ~ s(x)", gappy, "g", draws=20, chains=1, progressbar=False)
    assert all(
        issubclass(each, staq.StaqWarning) for each in (staq.DataWarning, staq.ModelWarning, staq.ConvergenceWarning)
    )
    assert issubclass(staq.StaqWarning, UserWarning)
