"""A stationary Gaussian process in time, as a sum of damped cosines.

Two different rows that are the time d apart have the covariance Σₖ wₖ exp(−d / ℓₖ) cos(2πd / Pₖ). A component
without a period is a plain exponential. Any such sum is positive definite at any times, and is a state-space model.

References
----------
Foreman-Mackey, D., Agol, E., Ambikasaran, S. and Angus, R. (2017). Fast and scalable Gaussian process modeling with
applications to astronomical time series. The Astronomical Journal, 154, 220.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


class Component(NamedTuple):
    """One damped cosine."""

    length: float
    """ℓ, the time in which it fades by the factor e. At 0 it joins only rows of one time; at ∞ it never fades."""
    period: float = np.inf
    shared: bool = False
    """Whether it joins the rows of different clusters too."""
    variance: float = 1.0

    def covariance(self, lags: np.ndarray) -> np.ndarray:
        if self.length == 0:
            return self.variance * (lags == 0)
        fading = self.variance * np.exp(-lags / self.length)
        return fading if np.isinf(self.period) else fading * np.cos(2 * np.pi * lags / self.period)


@dataclass(frozen=True)
class Process:
    """The components, and the variance of the white noise that each row has to itself."""

    components: tuple[Component, ...] = ()
    nugget: float = 1.0

    @property
    def variance(self) -> float:
        return self.nugget + sum(component.variance for component in self.components)

    def stretched(self, factor: float) -> "Process":
        """The same process, if all times are multiplied by `factor`."""
        components = (
            each._replace(length=each.length * factor, period=each.period * factor) for each in self.components
        )
        return Process(tuple(components), self.nugget)

    def correlation(self, lags: np.ndarray, same_cluster: bool = True) -> np.ndarray:
        """The correlation of two different rows."""
        covariance = np.zeros(np.shape(lags))
        for component in self.components:
            if same_cluster or component.shared:
                covariance += component.covariance(lags)
        return covariance / self.variance
