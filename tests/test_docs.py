"""The manual's examples run, and its reference is complete."""

import inspect
import re
import shlex
from pathlib import Path

import pytest
from matplotlib import pyplot

import pymc_staq as staq
from pymc_staq.cli import main

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize(("page", "result"), [("README.md", "effects.png"), ("docs/guide.md", "forecast.csv")])
def test_examples_run(page, result, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, code in re.findall(r"```(python|sh)\n(.*?)```", (ROOT / page).read_text("utf-8"), flags=re.DOTALL):
        if language == "python":
            exec(code, names)
        for command in re.findall(r"^staq (.*)", code, flags=re.MULTILINE):
            assert main(shlex.split(command)) == 0
    pyplot.close("all")
    assert (tmp_path / result).stat().st_size and "has converged" in repr(names["fit"])


def test_every_public_name_has_a_docstring_and_is_in_the_reference():
    reference = (ROOT / "docs/reference.md").read_text("utf-8")
    public = {name: getattr(staq, name) for name in staq.__all__}
    public |= {f"steps.{name}": getattr(staq.steps, name) for name in staq.steps.__all__}
    public |= {name: member for name, member in vars(staq.Fit).items() if not name.startswith("_")}
    for name, member in public.items():
        assert member.__doc__ and re.search(rf"`{re.escape(name)}\b", reference), name
    for function in (staq.fit, staq.predictor, staq.ALDMixture, staq.read_table):
        for argument in inspect.signature(function).parameters:
            assert argument in function.__doc__ and argument in reference, argument


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), (page.name, target)
