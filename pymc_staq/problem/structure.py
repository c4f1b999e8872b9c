"""When and where each row was observed."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymc_staq.data import columns


def _require_order(instants: np.ndarray, name: object) -> None:
    """Raise unless the times since the earliest have a positive and finite span."""
    span = instants.max()
    if not 0 < span < np.inf:
        fault = "has one value in every row" if span == 0 else "spans more than a float can hold"
        raise ValueError(f"the time column {name!r} {fault}, so it gives the rows no order")


@dataclass(frozen=True, eq=False)
class Structure:
    """Each row's time since the earliest, and its cluster's number. Either may be unknown; it is false if both are."""

    time: np.ndarray | None = None
    cluster: np.ndarray | None = None
    has_clock: bool = False
    """Whether the times are in seconds, and not plain numbers."""

    @classmethod
    def of(cls, time: pd.Series | None, cluster: pd.Series | None) -> "Structure":
        """Check and read columns without missing values. With times, a single cluster is the same as none."""
        instants = None if time is None else columns.instants(time)
        codes = None if cluster is None else columns.codes(cluster, columns.levels(cluster))
        if time is not None and instants is not None:
            _require_order(instants, time.name)
        if cluster is not None and codes is not None and not codes.any():
            if time is None:
                raise ValueError(
                    f"the cluster column {cluster.name!r} has one value in every row; dependence within a single "
                    "cluster cannot be measured"
                )
            codes = None
        return cls(time=instants, cluster=codes, has_clock=time is not None and columns.has_clock(time))

    def take(self, rows: np.ndarray) -> "Structure":
        """The same for some of the rows."""
        time, cluster = (None if values is None else values[rows] for values in (self.time, self.cluster))
        return Structure(time, cluster, self.has_clock)

    def __bool__(self) -> bool:
        return self.time is not None or self.cluster is not None
