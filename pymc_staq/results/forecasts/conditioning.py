"""A process's normal law at some rows, given its values at others. Time and memory grow with the number of rows.

An exponential is one state of Kalman's filter. A damped cosine is two, which a row reads with the weights cos ωt and
sin ωt. A panel has the shared states once, and the others for each cluster. *Readings* are the rows whose values are
known, and *targets* those whose law is wanted.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pymc_staq.noise.process import Component, Process
from pymc_staq.results.forecasts import kalman

MOST_STATES = 256
"""A row costs the square of the number of states. A panel that needs more is conditioned in two stages."""
CELLS = 500_000
"""The most numbers in one chunk of the paths."""
CLOCK_ROUNDING = 1e-6
"""A reading counts as early enough if it is late by no more than this share of the horizon."""

Chunks = Iterator[tuple[np.ndarray, np.ndarray]]


class Sites(NamedTuple):
    """When and where some rows are."""

    time: np.ndarray
    cluster: np.ndarray
    lasting: np.ndarray
    """The share of each row's variance that is a lasting effect of its cluster, besides the process."""

    def take(self, rows: np.ndarray) -> "Sites":
        return Sites(*(array[rows] for array in self))


def latest_known(time: np.ndarray, horizon: float) -> np.ndarray:
    """The last time whose readings a row may know. It is earlier than the row's, however tiny the horizon."""
    return np.minimum(time - horizon * (1 - CLOCK_ROUNDING), np.nextafter(time, -np.inf))


def _states(components: list[Component], time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The states' rates of fading, 1 / length, and the rows' loadings on them as row × state."""
    rates = []
    loadings = []
    for component in components:
        if np.isinf(component.period):  # An exponential.
            waves = [np.ones(len(time))]
        else:
            angle = 2 * np.pi * time / component.period
            waves = [np.cos(angle), np.sin(angle)]
        rates += [1 / component.length if component.length else np.inf] * len(waves)
        loadings += [np.sqrt(component.variance) * wave for wave in waves]
    return np.array(rates), np.reshape(loadings, (len(rates), len(time))).T


def _state_count(components: list[Component]) -> int:
    """One state for each exponential, and two for each damped cosine."""
    return sum(1 if np.isinf(component.period) else 2 for component in components)


class _Filtered:
    """One pass of the filter, and unless there is a `horizon` of the smoother, over readings and targets.

    `shared` are the components of all clusters, and `own` those of each alone. Without shared ones, the clusters use
    the same states in turn. `sites` are the readings, which are as many as the rows of `values`, and then the targets.
    For each site, `scale` is a factor of the components, `lasting` the loading on one more state of its cluster that
    never fades, and `noise` the variance of its white noise. The results are `mean`, target × column, and `variance`.
    """

    def __init__(
        self,
        *,
        shared: list[Component],
        own: list[Component],
        sites: Sites,
        scale: np.ndarray,
        lasting: np.ndarray | None,
        noise: np.ndarray,
        values: np.ndarray,
        horizon: float | None,
    ) -> None:
        readings = len(values)
        is_reading = np.arange(len(noise)) < readings
        rates, loadings = _states(shared + own, sites.time)
        loadings = loadings * scale[:, None]
        if lasting is not None:
            rates = np.append(rates, 0.0)
            loadings = np.column_stack([loadings, lasting])

        time = sites.time
        if horizon:
            # A target joins the readings at the last time that it may know, and reads what will be left of the states.
            lead = horizon * (1 - CLOCK_ROUNDING)
            time = np.where(is_reading, time, latest_known(time, horizon))
            faded = loadings[readings:] * np.exp(-rates * lead)
            noise = noise.copy()
            noise[readings:] += (loadings[readings:] ** 2 - faded**2).sum(axis=1)
            loadings[readings:] = faded

        series = np.zeros(len(time), dtype=np.int64) if shared else sites.cluster
        order = np.lexsort([~is_reading, time, series])  # By series, then time, with readings before targets.
        elapsed = np.diff(time[order], prepend=-np.inf)
        elapsed[1:][np.diff(series[order]) != 0] = np.inf  # The states start afresh in each series.

        states = np.tile(np.arange(len(rates), dtype=np.int32), (len(time), 1))
        if shared:
            # Each cluster gets its own block of states, after the shared ones.
            first_own = _state_count(shared)
            clusters, block = np.unique(sites.cluster[order], return_inverse=True)
            states[:, first_own:] += (len(rates) - first_own) * block[:, None].astype(np.int32)
            rates = np.concatenate([rates[:first_own], np.tile(rates[first_own:], len(clusters))])

        events = kalman.Events(elapsed, np.ascontiguousarray(loadings[order]), states, noise[order], is_reading[order])
        in_order = np.zeros((len(time), values.shape[1]))
        in_order[events.is_reading] = values[order[events.is_reading]]
        # The smoother runs back only as far as the first target, and under a horizon not at all.
        first = len(time) if horizon is not None else int(np.argmin(events.is_reading))
        means, variances, self._gains = kalman.forward(events, rates, in_order, first)

        self._rates = rates
        self._events = events.from_on(first)
        self._variances = variances[first:].copy()
        self._targets = order[first:] - readings  # Each event's position among the targets; negative for a reading.
        if self._events.is_reading.any():
            later = np.zeros((len(rates), values.shape[1]))  # The smoother's weighted sum of later surprises.
            no_draw_gains = np.zeros((0, len(rates)))
            surprises = in_order[first:] - means[first:]
            means[first:] += self._carried_back(slice(None), no_draw_gains, surprises, later)
            jointly = False
            variances[first:], _ = kalman.backward(self._events, rates, self._gains, self._variances, jointly)
        of_targets = np.argsort(order)[readings:]  # Each target's position among the events.
        self.mean = means[of_targets]
        self.variance = variances[of_targets]

    def _carried_back(self, run: slice, draw_gains: np.ndarray, surprises: np.ndarray, later: np.ndarray) -> np.ndarray:
        """What later events add to the means of a `run` of events. It overwrites `later`, ready for the run before."""
        events = kalman.Events(*(array[run] for array in self._events))
        return kalman.carry_back(
            events, self._rates, self._gains[run], self._variances[run], draw_gains[run], surprises, later
        )

    def deviations(self, size: int, rng: np.random.Generator) -> Chunks:
        """Draw `size` paths, latest chunk first. Each gives targets' positions, and value − mean as target × path."""
        jointly = True  # So `remaining` is each target's variance given the readings and the later targets.
        remaining, draw_gains = kalman.backward(self._events, self._rates, self._gains, self._variances, jointly)
        later = np.zeros((len(self._rates), size))
        length = max(CELLS // size, 1)
        for stop in range(len(remaining), 0, -length):
            run = slice(max(stop - length, 0), stop)
            is_target = ~self._events.is_reading[run]
            normal = np.zeros((len(is_target), size))
            normal[is_target] = rng.standard_normal((is_target.sum(), size))
            paths = self._carried_back(run, draw_gains, normal, later) + np.sqrt(remaining[run, None]) * normal
            if is_target.any():
                yield self._targets[run][is_target], paths[is_target]


def _joined(first: Sites, second: Sites) -> Sites:
    return Sites(*map(np.concatenate, zip(first, second, strict=True)))


class Conditional:
    """The law of the process at the `targets`, given its `values` at the `readings`.

    It is exact, except in a panel with over `MOST_STATES` states. There the shared part is found first, as if the
    clusters' own parts were white noise, and then each cluster's own part from what is left. The error is of the order
    of one over the number of clusters.

    `values` is reading × column. `mean` is linear in them, and is target × column; `variance` is by target. With a
    `horizon`, each target knows only the readings that are at least so much earlier, and there is no joint law.
    """

    def __init__(
        self, process: Process, readings: Sites, values: np.ndarray, targets: Sites, horizon: float | None = None
    ) -> None:
        shared = [component for component in process.components if component.shared]
        own = [component for component in process.components if not component.shared]
        sites = _joined(readings, targets)
        scale = np.sqrt(1 - sites.lasting)
        lasting = np.sqrt(sites.lasting * process.variance) if sites.lasting.any() else None
        noise = process.nugget * scale**2  # The nugget is the variance of the process's white noise.

        self._shared = None
        states = _state_count(shared) + len(np.unique(sites.cluster)) * (_state_count(own) + (lasting is not None))
        if shared and states > MOST_STATES:
            # The shared part is the same in all clusters, so it is needed once for each time.
            known = len(values)
            white = process.variance - scale[:known] ** 2 * sum(component.variance for component in shared)
            so_far = None if horizon is None else 0.0  # A horizon of zero filters, and so uses no later reading.
            at_readings, where = self._shared_part(shared, readings, white, values, readings.time, so_far)
            self._shared, self._where = self._shared_part(shared, readings, white, values, targets.time, horizon)
            self._scale = scale[known:]
            values = values - scale[:known, None] * at_readings.mean[where]
            shared = []

        self._rest = _Filtered(
            shared=shared,
            own=own,
            sites=sites,
            scale=scale,
            lasting=lasting,
            noise=noise,
            values=values,
            horizon=horizon,
        )
        self.mean = self._rest.mean
        self.variance = self._rest.variance
        if self._shared is not None:
            self.mean = self.mean + self._scale[:, None] * self._shared.mean[self._where]
            self.variance = self.variance + self._scale**2 * self._shared.variance[self._where]

    @staticmethod
    def _shared_part(
        shared: list[Component],
        readings: Sites,
        white: np.ndarray,
        values: np.ndarray,
        times: np.ndarray,
        horizon: float | None,
    ) -> tuple[_Filtered, np.ndarray]:
        """The shared part at the distinct `times`, and each time's place among those. The rest is `white` variance."""
        distinct, where = np.unique(times, return_inverse=True)
        targets = Sites(distinct, cluster=np.zeros(len(distinct), dtype=np.int64), lasting=np.zeros(len(distinct)))
        sites = _joined(readings, targets)
        filtered = _Filtered(
            shared=shared,
            own=[],
            sites=sites,
            scale=np.sqrt(1 - sites.lasting),
            lasting=None,
            noise=np.concatenate([white, np.full(len(distinct), 1e-8)]),  # The smoother needs positive variances.
            values=values,
            horizon=horizon,
        )
        return filtered, where

    def deviations(self, size: int, rng: np.random.Generator) -> Chunks:
        """Draw `size` paths in chunks. Each gives some targets' positions, and value − mean as target × path."""
        if self._shared is None:
            yield from self._rest.deviations(size, rng)
            return
        shared = np.empty((len(self._shared.variance), size), dtype=np.float32)
        for times, paths in self._shared.deviations(size, rng):
            shared[times] = paths
        for targets, paths in self._rest.deviations(size, rng):
            yield targets, paths + self._scale[targets, None] * shared[self._where[targets]]
