"""Joint draws and counts, against closed forms."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests.helpers import quick

pytestmark = pytest.mark.filterwarnings("ignore::pymc_staq.DataWarning")

ROWS = 400


@pytest.fixture(scope="module")
def fit():
    rng = np.random.default_rng(5)
    x = rng.choice([-1.0, 1.0], ROWS)
    return quick("y ~ x", pd.DataFrame({"x": x, "y": x + rng.normal(size=ROWS)}), [0.25, 0.5, 0.75], draws=500)


def test_few_rows_have_a_binomial_count(fit):
    law = fit.distribution(pd.DataFrame({"x": np.zeros(12)}))
    binomial = stats.binom(12, law.sf(0.5).iloc[0])
    count = law.count_above(0.5, prob=0.8, allowed=4).iloc[0]
    assert count["mean"] == pytest.approx(binomial.mean())
    assert [count["lower"], count["upper"]] == pytest.approx(binomial.interval(0.8), abs=1)
    assert count["probability"] == pytest.approx(binomial.sf(4), abs=0.035)


@pytest.mark.parametrize("level", [0.5, 0.97])
def test_many_rows_share_the_error_of_an_empirical_distribution(fit, level):
    """A share that is estimated from n rows, and then counted among m, has the variance p(1 − p)(1/n + 1/m)."""
    law = fit.distribution(pd.DataFrame({"x": np.tile([-1.0, 1.0], 1000)}))
    shares = (law.rvs(1000, random_state=0) > law.ppf(level).to_numpy()).mean(axis=1)
    assert shares.std() == pytest.approx(np.sqrt(level * (1 - level) * (1 / ROWS + 1 / 2000)), rel=0.1)


def test_rows_share_the_error_of_a_slope(rng):
    fit = quick("y ~ x", pd.DataFrame({"x": np.tile([-1.0, 1.0], 200), "y": rng.normal(size=400)}), draws=500)
    with pytest.warns(UserWarning, match="beyond the fitted range"):
        law = fit.distribution(pd.DataFrame({"x": [30.0, 30.0, -30.0]}))
    variance = np.mean(fit.summary().xs("x", level="coefficient")["sd"] ** 2) * 30**2
    draws = law.rvs(4000, random_state=0)
    np.testing.assert_allclose(draws.std(axis=0), np.sqrt(1 + variance), rtol=0.15)
    share = variance / (1 + variance)
    np.testing.assert_allclose(np.corrcoef(draws.T)[0, 1:], [share, -share], atol=0.1)


def test_the_rows_of_a_new_group_share_its_effect(rng):
    g = np.repeat(np.arange(40), 15)
    data = pd.DataFrame({"g": g, "y": stats.norm.ppf((g + 0.5) / 40) + rng.normal(size=len(g))})
    law = quick("y ~ re(g)", data, [0.25, 0.5, 0.75]).distribution(pd.DataFrame({"g": [100, 100, 101, 3]}))
    correlation = np.corrcoef(law.rvs(4000, random_state=0).T)
    np.testing.assert_allclose(correlation[0, 1:], [0.5, 0, 0], atol=0.13)


def test_counts_by_a_column_are_those_of_the_draws_and_repeat(fit):
    rows = pd.DataFrame({"x": np.tile([-1.0, 1.0], 300), "site": ["b", "a", "b", None] * 150})
    law = fit.distribution(rows)
    table = law.count_above(-1, by="site", allowed=150)
    pd.testing.assert_frame_equal(table, law.count_above(-1, by="site", allowed=150))
    assert table.index.name == "site"
    assert list(table.index[:2]) == ["a", "b"]
    assert table["mean"].sum() == pytest.approx(law.sf(-1).sum())

    drawn = (law.rvs(4000, random_state=1)[:, rows.site == "b"] > -1).sum(axis=1)
    assert table.loc["b", ["lower", "upper"]].tolist() == pytest.approx(np.quantile(drawn, [0.05, 0.95]), abs=2)
    assert table.loc["b", "probability"] == pytest.approx(np.mean(drawn > 150), abs=0.04)
    assert law.count_above(-np.inf).iloc[0].tolist() == [600, 600, 600]


def test_counting_never_holds_the_paths(fit):
    def peak(rows):
        law = fit.distribution(pd.DataFrame({"x": np.zeros(rows)}))
        tracemalloc.start()
        law.count_above(1)
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    assert peak(3000) < 1.2 * peak(1000)


def test_incomplete_rows_give_nan_and_are_not_counted(fit):
    law = fit.distribution(pd.DataFrame({"x": [0.0, np.nan, 1.0]}, index=list("abc")))
    y = pd.Series([0, 1, None], index=list("abc"), dtype="Int64")
    for method in (law.cdf, law.sf, law.zscore, law.crps):
        assert method(y).isna().to_dict() == {"a": False, "b": True, "c": True}
    assert np.isnan(law.rvs(3)).all(axis=0).tolist() == [False, True, False]
    with pytest.warns(UserWarning, match="1 of the 3 rows lack a covariate"):
        assert law.count_above(-100)["upper"].item() == 2


def test_no_rows(fit):
    law = fit.distribution(pd.DataFrame({"x": []}))
    assert law.mean().empty
    assert law.rvs(3).shape == (3, 0)
    assert law.count_above(0).iloc[0].tolist() == [0, 0, 0]


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda law: law.cdf([1, 2, 3]), "one for each of the 2 rows"),
        (lambda law: law.cdf("high"), "y must be a number"),
        (lambda law: law.sf(pd.Series([1, 2], index=[1, 0])), "index is not the data's"),
        (lambda law: law.ppf(95), "q must be from 0 to 1, not 95"),
        (lambda law: law.interval(90), "confidence must be"),
        (lambda law: law.rvs(0), "size must be"),
        (lambda law: law.rvs(10**10), "use count_above"),
        (lambda law: law.count_above([1, np.nan]), "threshold is missing in row 1"),
        (lambda law: law.count_above(1, by="month"), "month"),
        (lambda law: law.count_above(1, allowed=-1), "allowed must be"),
        (lambda law: law.count_above(1, prob=1), "prob must be"),
    ],
)
def test_bad_arguments(fit, ask, message):
    with pytest.raises(ValueError, match=message):
        ask(fit.distribution(pd.DataFrame({"x": [0.0, 1.0]})))
