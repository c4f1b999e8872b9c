"""The columns that ``s(.)`` and ``te(.)`` stand for."""

import warnings

import numpy as np
import pandas as pd
import pytest

from pymc_staq.data import columns
from pymc_staq.formula.wildcard import expand_formula
from pymc_staq.terms.building import Training
from pymc_staq.terms.design import build_design

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def table(n=60, **more):
    rng = np.random.default_rng(0)
    return pd.DataFrame(rng.normal(size=(n, 4)), columns=list("yabc")).assign(g=list("uvw") * (n // 3), **more)


def design(formula, data, reserved=()):
    parsed = expand_formula(formula, data, reserved)
    frame = columns.select(data, [*parsed.response.columns, *parsed.covariate_columns])
    return build_design(parsed, Training(frame, weights=np.ones(len(frame)), paper=False, neighbours={}))


def labels(*arguments):
    return " ".join(term.label for term in design(*arguments).terms[1:])


@pytest.mark.parametrize(
    ("formula", "reserved", "expected"),
    [
        ("y ~ s(.)", [], "a b c g"),
        ("log(Y**2) ~ s( . ) + te(.)", [], "a b c g a:b a:c b:c"),
        ("y ~ s(.) + te(.)", [None, "C"], "a b g a:b"),
        ("y ~ s(a, k=5) + re(g) + s(.) + te(.)", [], "a g b c b:c"),
        ("y ~ a + s(.) - g - c", [], "b"),
        ("y ~ s(.) + te(b, a, k=5) + te(.)", ["g"], "a b c b:a a:c b:c"),
        ("y ~ s(.) + te(.)", ["a", "b"], "c g"),
        ("y ~ s(., by=g)", ["a", "b"], "c:g[u] c:g[v] c:g[w]"),
    ],
)
def test_dot_stands_for_the_unused_columns(formula, reserved, expected):
    assert labels(formula, table(), reserved) == expected


def test_options_and_kinds():
    data = table(flag=[True, False] * 30, two=[1, 2] * 30, code=["01", "002", "3"] * 20)
    built = design("y ~ s(., k=6) + te(.)", data, ["c"])
    sizes = {placed.key: placed.part.size for placed in built.parts}
    assert sizes["a", "nonlinear"] == 4
    assert sizes["a:b", "interaction"] == 9
    assert sizes["a:two", "interaction"] == 3
    assert sizes["flag", "levels"] == 1
    assert sizes["code", "levels"] == 2
    assert ("two", "nonlinear") not in sizes


def test_odd_and_long_names():
    names = ["wind speed (m/s)", "a + b", "µg", 7, "it's {x}", "s(.)", *(f"{'long ' * 30}{i}" for i in range(14))]
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 21)), columns=["y", *names])
    calls = expand_formula("y ~ s(.) + te(.)", data).calls
    assert [call.arguments[0].label for call in calls[:20]] == list(map(str, names))
    assert len(calls) == 210
    assert labels("y ~ s(.)", data.iloc[:, :7]) == " ".join(map(str, names[:6]))


def test_useless_columns_are_left_out_aloud():
    data = table(one=1.0, none=np.nan, name=[f"n{i}" for i in range(60)])
    with pytest.warns(UserWarning, match=r"'one' \(constant\), 'none' \(empty\), 'name' \(nearly a level"):
        assert labels("y ~ s(.)", data) == "a b c g"
    assert labels("y ~ s(.) - one - none - name", data) == "a b c g"


@pytest.mark.parametrize(
    ("formula", "data", "message"),
    [
        ("y ~ .", table(), r"s\(\.\) \+ te\(\.\)"),
        ("y ~ lin(.)", table(), r"s\(\.\)"),
        ("y ~ te(., a)", table(), "stands alone"),
        ("y ~ s(.) - typo", table(), "'typo' is not in the data"),
        ("y ~ s(.)", table()[["y"]], "no column left"),
        ("y ~ s(.)", table(rain=["Ip"] + ["1"] * 59), "'Ip'.*na_values"),
        ("y ~ s(.)", table(**{"a`b": 1}), "backtick"),
        ("y ~ te(.)", table(**{f"x{i}": np.arange(60) for i in range(30)}), "528 pairs"),
    ],
)
def test_refusals(formula, data, message):
    with pytest.raises(ValueError, match=message):
        design(formula, data)


def test_surface_without_main_effects_warns():
    with pytest.warns(UserWarning, match=r"add s\(b\)$"):
        design("y ~ s(a) + te(a, b)", table())
    with pytest.warns(UserWarning, match=r"add s\(a\) \+ s\(b\) \+ s\(c\)$"):
        design("y ~ te(.)", table())
    with pytest.warns(UserWarning, match="adds nothing"):
        design("y ~ s(a) + s(b) + s(c) + te(.)", table())
    with warnings.catch_warnings(action="error"):
        design("y ~ a + lin(b) + te(a, b)", table())
