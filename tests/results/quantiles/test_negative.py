"""The warning of negative quantiles, for a response that is never negative."""

import numpy as np
import pandas as pd
import pytest

from pymc_staq.support import messages
from tests.helpers import quick


@pytest.fixture(scope="module")
def costs():
    """Effects that multiply."""
    rng = np.random.default_rng(3)
    x, z = rng.uniform(size=(2, 600))
    return pd.DataFrame({"x": x, "z": z, "cost": np.exp(3 * x + 3 * z + 0.4 * rng.normal(size=600))})


def test_negative_quantiles_are_counted_in_fitting_and_in_predicting(costs):
    with pytest.warns(UserWarning, match=r"0.05 quantile is negative in \d+ of 600 rows.*log\(cost\)") as caught:
        fit = quick("cost ~ x + z", costs, [0.05, 0.5])
    with pytest.warns(UserWarning, match="negative"):
        is_negative = fit.predict()[0.05] < 0
    assert any(f"in {is_negative.sum()} of 600" in str(warning.message) for warning in caught)

    for ask in (fit.predict, fit.distribution, lambda rows: fit.exceedance(0, rows)):
        with pytest.warns(UserWarning, match="negative in 2 of 2 rows"):
            ask(costs[is_negative][:2])
    with messages.recorded() as said:
        fit.predict(costs[~is_negative])
    assert said == []


def test_a_response_with_a_zero_is_not_advised_its_logarithm(costs):
    with pytest.warns(UserWarning, match=r"log1p\(cost\) or sqrt\(cost\)"):
        quick("cost ~ x + z", costs.assign(cost=costs.cost - costs.cost.min()), 0.05)


@pytest.mark.parametrize(
    ("left", "change"),
    [
        ("log(cost)", lambda cost: cost / cost.min()),
        ("cost", lambda cost: cost - 5),
        ("cost", lambda cost: cost + 100),
        ("cost", lambda cost: np.maximum(cost - 10, 0)),
    ],
    ids=["advice followed", "negative responses", "far from zero", "an atom at zero"],
)
def test_other_responses_get_no_such_warning(costs, left, change):
    with messages.recorded() as said:
        quick(f"{left} ~ x + z", costs.assign(cost=change(costs.cost)), 0.05).predict()
    assert not [message for message in said if "negative" in str(message)]
