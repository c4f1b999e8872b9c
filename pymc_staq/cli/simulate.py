"""Simulated daily air quality, with known effects."""

import numpy as np
import pandas as pd
from scipy import special

FORMULA = "no2 ~ C(year) + s(o3) + s(temp) + s(wind) + s(traffic) + s(pressure)"
REAL_PARTS = frozenset(
    {
        ("o3", "linear"),
        ("temp", "nonlinear"),
        ("wind", "linear"),
        ("wind", "nonlinear"),
        ("traffic", "linear"),
    }
)


def _persistent(rng: np.random.Generator, rho: float, days: int) -> np.ndarray:
    """A standard normal AR(1) series."""
    series = rng.normal(size=days)
    for day in range(1, days):
        series[day] = rho * series[day - 1] + np.sqrt(1 - rho**2) * series[day]
    return series


def air_quality(days: int = 1096, seed: int = 0) -> pd.DataFrame:
    """NO2 falls along a line with ozone, is U-shaped in temperature, and decays with wind.

    Traffic leaves the median alone but widens the spread, so it drives the upper quantiles only. Pressure does
    nothing. The weather and the noise persist from day to day.
    """
    rng, date = np.random.default_rng(seed), pd.date_range("2016-01-01", periods=days)
    season = -np.cos(2 * np.pi * date.dayofyear.to_numpy() / 365.25)
    temp = 16 + 9 * season + 3 * _persistent(rng, 0.7, days)
    o3 = np.clip(42 + 12 * season + 14 * _persistent(rng, 0.5, days), 1, None)
    wind, traffic = 6 * special.ndtr(_persistent(rng, 0.4, days)), rng.uniform(300, 1200, days)
    median = 52 - 0.35 * o3 + 0.06 * (temp - 16) ** 2 + 26 * np.exp(-wind / 1.2) - 1.5 * (date.year.to_numpy() - 2016)
    no2 = median + (1.5 + 10 * (traffic - 300) / 900) * _persistent(rng, 0.6, days)
    measured = {
        "no2": no2,
        "o3": o3,
        "temp": temp,
        "wind": wind,
        "traffic": traffic,
        "pressure": 940 + 6 * _persistent(rng, 0.9, days),
    }
    return pd.DataFrame({"date": date, "year": date.year} | {name: x.round(1) for name, x in measured.items()})
