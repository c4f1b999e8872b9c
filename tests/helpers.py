"""Simulated data, short fits, and a comparison within Monte Carlo error."""

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr

import pymc_staq as staq


def lattice(side):
    """The pairs of neighbours on a square board."""
    cells = side**2
    return pd.DataFrame(
        [(i, j) for i in range(cells) for j in (i + 1, i + side) if j < cells and (j % side or j > i + 1)]
    )


GRID = lattice(5)
EVERY_TERM = (
    "y ~ C(year) + v + s(x, k=10) + lin(z) + s(day, period=7, k=5) + s(z, by=g, k=5) + fct(g) + re(id)"
    " + mrf(region) + re(region) + te(x, z, k=5) + s(v, select=False, k=5)"
)


def quick(formula, data, quantiles=0.5, **options):
    defaults = {"draws": 200, "tune": 40, "chains": 1, "random_seed": 1, "progressbar": False}
    return staq.fit(formula, data, quantiles, **defaults | options)


def curve_data(n=300, seed=0, noise=0.4):
    """y depends on x, through a line and a curve, and not on z."""
    rng = np.random.default_rng(seed)
    x, z = rng.uniform(size=(2, n))
    return pd.DataFrame({"x": x, "z": z, "y": 2 * x + np.cos(2 * np.pi * x) + noise * rng.normal(size=n)})


def mixed_data(n, seed=0):
    """Columns for every kind of term. Region 24 of `GRID` has no rows."""
    rng = np.random.default_rng(seed)
    data = curve_data(n, seed + 1).assign(
        v=rng.normal(900, 5, n),
        day=rng.uniform(0, 30, n),
        year=rng.integers(2016, 2019, n),
        g=rng.choice(["a", "b", "c"], n),
        id=rng.integers(0, 12, n),
        region=rng.integers(0, 24, n),
    )
    return data.assign(y=data.y + 0.05 * data.v + (data.g == "b") + 0.3 * (data.region % 5))


def slab_draws(fit):
    """P(γ = 1 | ζ²) for each draw and part, at the fit's first level."""
    tau = fit.quantiles[0]
    return fit._posterior.slab_chances(tau).reshape(fit.idata[tau]["posterior"]["zeta2"].shape)


def mean_and_error(draws):
    """The mean and Monte Carlo standard error of chain × draw × entry."""
    draws = np.atleast_3d(draws)
    return draws.mean(axis=(0, 1)), az.mcse(xr.Dataset({"x": (("chain", "draw", "i"), draws)}))["x"].to_numpy()


def assert_same_mean(first, second):
    (a, a_error), (b, b_error) = mean_and_error(first), mean_and_error(second)
    z = (a - b) / np.hypot(a_error, b_error)
    assert np.abs(z).max() < 4, z.round(1)


def assert_same_posterior(first, second, names=("beta", "zeta2", "delta2")):
    for name in names:
        a, b = (idata["posterior"][name].to_numpy() for idata in (first, second))
        assert_same_mean(*((np.log(a), np.log(b)) if name.endswith("zeta2") else (a, b)))
