"""What a column held when a model was fitted, so that new rows are read on the same footing."""

from dataclasses import dataclass
from datetime import tzinfo

import numpy as np
import pandas as pd

from pymc_staq.data import columns
from pymc_staq.data.columns import Level
from pymc_staq.support.messages import DataWarning, warn


@dataclass(frozen=True)
class Seen:
    """A record of one fitted column.

    Attributes
    ----------
    name
        The column's name, as the formula spells it.
    kind
        "times", "durations", "numbers" or "labels".
    zone
        The times' zone, if they had one.
    local
        Whether zoned times count by the clock of `zone`, as a daily cycle does, and not by elapsed time.
    levels
        For one column of a nested group, the levels that new values are matched with.
    """

    name: str
    kind: str
    zone: tzinfo | None = None
    local: bool = True
    levels: tuple[Level, ...] = ()

    @classmethod
    def of(cls, column: pd.Series, *, labels: bool, local: bool) -> "Seen":
        """Record a column. `labels` says that it is used as a factor, so that text stays text even if it is a date."""
        name = str(column.name)
        if labels and not columns.is_date(column):
            return cls(name, "labels")
        times = columns.times(column)
        if times is not None:
            return cls(name, "times", zone=times.dt.tz, local=local)
        if columns.is_duration(column) or columns.clock_times(column) is not None:
            return cls(name, "durations")
        return cls(name, "numbers")

    def conform(self, column: pd.Series) -> pd.Series:
        """The same values, in the form that gives the fitted numbers or levels. Another kind is refused."""
        if column.empty or self.kind == "labels":
            return column
        if self.kind == "times":
            return self._conform_times(column)
        if (durations := columns.clock_times(column)) is not None:
            if self.kind != "durations":
                raise ValueError(self._change_message(self.kind, "now has times of day"))
            return durations

        is_duration = columns.is_duration(column)
        is_period = isinstance(columns.values_of(column).dtype, pd.PeriodDtype)
        if columns.is_date(column) or is_period or (is_duration and self.kind == "numbers"):
            raise ValueError(self._change_message(self.kind, f"is now {column.dtype}"))
        if self.kind == "durations" and not is_duration:
            days = columns.numbers(column)
            warn(DataWarning(self._change_message(self.kind, "now has plain numbers; they are read as days")))
            return pd.Series(days, index=column.index, name=column.name)
        return column

    def times(self, days: np.ndarray) -> pd.DatetimeIndex:
        """The times that conform to these numbers.

        An hour that the clock skipped gives the next one, and an hour that it repeated is taken in summer time.
        """
        naive = columns.dates(days)
        if self.zone is None:
            return naive
        if not self.local:
            return naive.tz_localize("UTC").tz_convert(self.zone)
        return naive.tz_localize(self.zone, ambiguous=np.ones(len(naive), bool), nonexistent="shift_forward")

    def _conform_times(self, column: pd.Series) -> pd.Series:
        """The times on the clock that the fit counted by. They must have a zone exactly if the fitted ones had."""
        times = columns.times(column)
        if times is None:
            advice = f"is now {column.dtype}; give dates, or text such as 2024-01-31"
            raise ValueError(self._change_message("dates", advice))
        if self.zone is None:
            if times.dt.tz is not None:
                advice = "now has a zone; convert to the fitted clock, then drop the zone with .dt.tz_localize(None)"
                raise ValueError(self._change_message("times without a zone", advice))
            return times
        if times.dt.tz is None:
            advice = (
                "now has no zone. In a file, write offsets such as +01:00; in Python, use .dt.tz_localize(), "
                "with 'UTC' if read_table has converted such offsets"
            )
            raise ValueError(self._change_message(f"times in the zone {self.zone}", advice))
        return times.dt.tz_convert(self.zone if self.local else "UTC")

    def _change_message(self, held: str, now: str) -> str:
        return f"column {self.name!r} held {held} when the model was fitted, but {now}"
