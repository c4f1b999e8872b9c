"""Simulated daily air quality, with known effects."""

import numpy as np
import pandas as pd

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


def air_quality(days: int = 1096, seed: int = 0) -> pd.DataFrame:
    """NO2 falls along a line with ozone, is U-shaped in temperature, and decays with wind.

    Traffic leaves the median alone but widens the spread, so it drives the upper quantiles only. Pressure does
    nothing.
    """
    rng, date = np.random.default_rng(seed), pd.date_range("2016-01-01", periods=days)
    season = -np.cos(2 * np.pi * date.dayofyear.to_numpy() / 365.25)
    temp = 16 + 9 * season + rng.normal(0, 3, days)
    o3 = np.clip(42 + 12 * season + rng.normal(0, 14, days), 1, None)
    wind, traffic = rng.uniform(0, 6, days), rng.uniform(300, 1200, days)
    median = 52 - 0.35 * o3 + 0.06 * (temp - 16) ** 2 + 26 * np.exp(-wind / 1.2) - 1.5 * (date.year.to_numpy() - 2016)
    no2 = median + (1.5 + 10 * (traffic - 300) / 900) * rng.normal(size=days)
    measured = {
        "no2": no2,
        "o3": o3,
        "temp": temp,
        "wind": wind,
        "traffic": traffic,
        "pressure": rng.normal(940, 6, days),
    }
    return pd.DataFrame({"date": date, "year": date.year} | {name: x.round(1) for name, x in measured.items()})
