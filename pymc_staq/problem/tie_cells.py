"""The cells over which a response's ties were jittered, and the maps between the two responses.

`ties.py` describes the method. A saved fit keeps the cells.
"""

from dataclasses import dataclass

import numpy as np

from pymc_staq.support.spelling import assigned

SLACK_OF_GAP = 1e-4
SLACK_OF_SIZE = 2e-7
"""A number counts as one of the response's values if it is within both slacks of it: a share of the gap to the
nearest other value, and a share of its size, which allows for single precision."""


@dataclass(frozen=True, eq=False)
class Ties:
    """The cells of a jittered response, in increasing order. Between them, the response is only shifted."""

    values: np.ndarray
    """The response's value in each cell."""
    lower: np.ndarray
    upper: np.ndarray
    """Each cell's ends, on the jittered response's scale."""
    shifts: np.ndarray
    """Jittered minus observed, before each cell and after the last. It steps up where a cell had to be given room."""
    floor: bool
    ceiling: bool
    """Whether the response cannot pass the first, or the last, of `values`."""
    rows: int
    """The user's rows. Any further rows of the problem are pieces of weighted ones."""
    share: float
    """The share of the rows that were jittered."""

    def __post_init__(self) -> None:
        shapes = {self.values.shape, self.lower.shape, self.upper.shape, self.shifts[1:].shape}
        if len(shapes) > 1 or self.values.ndim != 1 or not len(self.values) or self.rows < 1:
            raise ValueError("the cells of the response's ties disagree")

    @property
    def note(self) -> str:
        """What a fit tells its user about the jittering."""
        where = f"at {self.values[0]:g}" if len(self.values) == 1 else "over the gaps between its values"
        return (
            f"The response's ties were spread {where} ({self.share:.0%} of the rows). Predictions are mapped back; "
            f"effects are those of the jittered response. {assigned('ties', 'keep')} turns this off."
        )

    def restore(self, spread: np.ndarray) -> np.ndarray:
        """Return the response's values for the values `spread` of the jittered response. The map never decreases."""
        cell = np.searchsorted(self.lower, spread, side="right") - 1
        inside = (cell >= 0) & (spread < self.upper[cell])
        restored = np.where(inside, self.values[cell], spread - self.shifts[cell + 1])
        lowest = self.values[0] if self.floor else -np.inf
        highest = self.values[-1] if self.ceiling else np.inf
        return np.clip(restored, lowest, highest)

    def _slack(self) -> np.ndarray:
        """Return how far a number may be from each value: rounding must not put a threshold on its wrong side."""
        gap_below = np.diff(self.values, prepend=-np.inf)
        gap_above = np.diff(self.values, append=np.inf)
        return np.minimum(SLACK_OF_GAP * np.minimum(gap_below, gap_above), SLACK_OF_SIZE * np.abs(self.values))

    def cells(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the ends of what `restore` takes to `y`. They are equal unless y is one of `values`.

        The response is above y just when the jittered one is above both.
        """
        slack = self._slack()
        passed = np.searchsorted(self.values - slack, y, side="right")
        has_previous = passed > 0
        has_next = passed < len(self.values)
        previous = np.maximum(passed - 1, 0)
        following = np.minimum(passed, len(self.values) - 1)
        on_value = has_previous & (y <= (self.values + slack)[previous])

        # On the response's own scale a cell covers numbers that `restore` never gives. They go to its nearer end.
        unshifted_lower = self.lower - self.shifts[:-1]
        unshifted_upper = self.upper - self.shifts[1:]
        in_previous = on_value | (has_previous & (y < unshifted_upper[previous]))
        in_following = has_next & (y >= unshifted_lower[following])
        upper = np.select(
            [in_previous, in_following], [self.upper[previous], self.lower[following]], default=y + self.shifts[passed]
        )
        lower = np.where(on_value, self.lower[previous], upper)
        return lower, upper

    def threshold(self, y: np.ndarray, *, below: bool = False) -> np.ndarray:
        """Return where to read P(response > y) in the jittered response, or P(response < y) if `below`."""
        lower, upper = self.cells(y)
        threshold = lower if below else upper
        under_floor = self.floor & (threshold <= self.lower[0])
        over_ceiling = self.ceiling & (threshold >= self.upper[-1])
        return np.select([under_floor, over_ceiling], [-np.inf, np.inf], default=threshold)
