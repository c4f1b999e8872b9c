import io

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.text import Text

from tests.helpers import curve_data, quick


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def texts(figure):
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    return {text.get_text() for text in figure.findobj(Text)}


def test_every_kind_of_term_has_its_panels(mixed_fit):
    labels = {"x", "z", "day", "z:g[a]", "g", "id", "region, ranked by effect", "without rows", "τ = 0.9", "v"}
    assert labels <= texts(mixed_fit.plot_effects())


@pytest.mark.parametrize(("part", "terms"), [("linear", 6), ("nonlinear", 6)])
def test_panels_show_the_effect_and_its_inclusion(mixed_fit, part, terms):
    figure = mixed_fit.plot_effects(part)
    assert len(figure.axes) == 3 * terms
    ax, expected = figure.axes[2], mixed_fit.effect("x", part).query("tau == 0.9")
    np.testing.assert_allclose(ax.lines[-1].get_xydata(), expected[["x", "mean"]])
    assert ax.get_title("right") == f"{part} {mixed_fit.inclusion().loc[('x', part), 0.9]:.2f}"


def test_inclusion_plot_is_the_table(mixed_fit):
    np.testing.assert_array_equal(mixed_fit.plot_inclusion().axes[0].images[0].get_array(), mixed_fit.inclusion())


def test_calibration_shows_the_share_under_each_quantile(mixed, mixed_fit):
    shifted = mixed.assign(y=mixed.y + 0.3)
    figure = mixed_fit.plot_calibration(shifted)
    share = mixed_fit.predict().ge(shifted.y, axis=0).mean()
    np.testing.assert_allclose(figure.axes[0].collections[1].get_offsets()[:, 1], share - share.index)
    assert len(figure.axes) == 1 + 8
    with pytest.raises(ValueError, match="'y' is not in the data"):
        mixed_fit.plot_calibration(mixed.drop(columns="y"))


def test_dollar_signs_stay_text():
    data = curve_data(80).rename(columns={"x": r"$\x$", "y": "$y^$"}).assign(g=[r"$\bad{$", "$_$"] * 40)
    fit = quick(r"`$y^$` ~ s(`$\x$`) + fct(g)", data, draws=10)
    for plot in (fit.plot_effects, fit.plot_calibration):
        assert {r"$\x$", r"$\bad{$"} <= texts(plot())
    assert r"$\x$, linear" in texts(fit.plot_inclusion())


def test_nothing_to_plot():
    fit = quick("y ~ 1", curve_data(50), draws=10)
    assert "The formula has no part to select." in texts(fit.plot_inclusion())
    assert len(fit.plot_effects().axes) == len(fit.plot_calibration().axes) == 1
    with pytest.raises(ValueError, match="did you mean 'nonlinear'"):
        fit.plot_effects("non-linear")
