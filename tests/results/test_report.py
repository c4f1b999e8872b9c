"""The report says what was fitted and how it was checked, and holds nothing that runs, loads or names a row."""

import base64
import io
import warnings
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot
from PIL import Image

import pymc_staq as staq
from pymc_staq.results import report
from pymc_staq.results.plots import plain_ticks, sheets, style
from tests.helpers import curve_data, quick

NAME = '<script>alert("&")</script>'
FORMULA = f"y ~ s(`{NAME}`, k=5) + g + lin(z)"


class Page(HTMLParser):
    """A page's elements, and the text that a browser would show."""

    def __init__(self, content):
        super().__init__()
        self.elements = []
        self.text = ""
        self.feed(content.decode())

    def handle_starttag(self, tag, attrs):
        self.elements.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += f"{data} "


def rows(n, seed):
    data = curve_data(n, seed).rename(columns={"x": NAME}).assign(g=np.resize(["<b>", "<img src=x>"], n))
    return data.set_axis([f"patient {number}" for number in range(n)])


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """A fit that dropped rows while its warnings were silenced, as it comes back from a file."""
    data = rows(120, seed=0)
    data.iloc[:7, 0] = np.nan
    with warnings.catch_warnings(action="ignore"):
        fit = quick(FORMULA, data, [0.5, 0.99], draws=30)
    path = tmp_path_factory.mktemp("report") / "fit.nc"
    fit.save(path)
    return data, staq.load(path)


@pytest.fixture(scope="module")
def page(saved, tmp_path_factory):
    path = tmp_path_factory.mktemp("page") / "report.html"
    saved[1].report(path)
    return Page(path.read_bytes())


def test_the_report_has_the_formula_the_rows_the_warnings_and_the_verdict(saved, page):
    _, fit = saved
    largest = fit.importance().query("tau == 0.5").nlargest(1, "mean").iloc[0]
    for expected in [
        FORMULA,
        "113 rows were used, and 7 were dropped",
        "dropped 7 of 120 rows",
        "Too few rows lie beyond the level 0.99",
        repr(fit).splitlines()[-1],
        f"{NAME} ({largest['mean']:.2f})",
        f"{fit.score(None).skill[0]:.2f}",
        "on the 113 fitted rows",
    ]:
        assert expected in page.text
    assert not pyplot.get_fignums()


def test_the_report_runs_nothing_loads_nothing_and_has_no_rows(saved, page):
    assert not {tag for tag, _ in page.elements} & {"script", "b", "link", "a", "iframe", "object"}
    assert "g[T.<img src=x>]" in page.text
    sources = [attributes["src"] for _, attributes in page.elements if "src" in attributes]
    assert len(sources) > 8
    for source in sources:
        picture = Image.open(io.BytesIO(base64.b64decode(source.removeprefix("data:image/png;base64,"))))
        assert np.ptp(picture.convert("L")) > 100
    assert "url(" not in page.text
    assert "patient" not in page.text
    assert not any(f"{value:.6f}" in page.text for value in saved[0].y)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_rows_that_were_fitted_are_not_called_held_out(saved):
    data, fit = saved

    def text(checked):
        scores = fit.score(checked)
        return Page(report.sections.scores(fit._posterior, checked, scores, []).encode()).text

    assert "on 50 held-out rows" in text(rows(50, seed=1))
    assert "but 43 of them are the same as fitted rows" in text(data[:50])


def test_a_large_page_shrinks_its_pictures(monkeypatch):
    contents = report.Report.of(quick("y ~ 1", curve_data(60), draws=10, learning_rate=1)._posterior)
    whole = len(contents.page())
    monkeypatch.setattr(report, "MOST_BYTES", whole * 0.7)
    assert len(contents.page()) <= whole * 0.7


def test_an_old_file_says_that_its_warnings_are_not_known():
    posterior = staq.load(Path(__file__).parents[1] / "storage/saved/format2_pymc6.nc")._posterior
    assert "does not record the warnings" in report.sections.trust(posterior, [])
    assert "does not record whether any were dropped" in report.sections.model(posterior)


def test_a_failure_leaves_the_old_report(saved, tmp_path):
    (tmp_path / "report.html").write_text("old")
    with pytest.raises(ValueError, match="column 'y' is not in the data"):
        saved[1].report(tmp_path / "report.html", saved[0].drop(columns="y"))
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_each_panels_labels_stay_within_its_cell(mixed_fit, monkeypatch):
    # Matplotlib can measure only its own ticks. The next test shows that the plain ones lie in the same places.
    monkeypatch.setattr(plain_ticks, "replace_ticks", lambda ax: None)
    drawn = []

    def plot():
        drawn.append(mixed_fit.plot_effects(terms=["x", "g", "x:z"], labels={"y": "a long name " * 4}))
        return drawn[0]

    sheet = sheets.render(plot)
    height = sheet.image.height
    for ax, ((left, top, right, bottom), _) in zip(drawn[0].axes, sheet.panels, strict=False):
        for artist in (ax.xaxis, ax.yaxis):
            box = artist.get_tightbbox()
            assert left - 1 <= box.x0 and box.x1 <= right + 1
            assert top - 1 <= height - box.y1 and height - box.y0 <= bottom + 1
        label = ax.yaxis.label.get_window_extent()
        assert not any(label.overlaps(tick.get_window_extent()) for tick in ax.get_yticklabels())


def test_plain_ticks_look_like_matplotlibs(monkeypatch):
    def plot():
        figure, (ax,) = style.canvas(None, count=1, across=1)
        ax.plot([-3, 17], [0.2, 0.9])
        return figure

    plain = np.asarray(sheets.render(plot).image, dtype=float)
    monkeypatch.setattr(plain_ticks, "replace_ticks", lambda ax: None)
    own = np.asarray(sheets.render(plot).image, dtype=float)
    assert (np.abs(plain - own) > 100).sum() < 0.01 * (own < 128).sum()
