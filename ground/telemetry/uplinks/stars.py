"""Choose the stars that the slits are about to sweep, and send them up as the onboard star table."""

import math
from collections import deque
from collections.abc import Iterator

import numpy as np

from flightsw.core.task import NANOSECONDS
from flightsw.devices import StarMapper
from flightsw.protocol.packets import NO_STAR
from flightsw.records import Array
from flightsw.services.star_chart import noise_factor
from flightsw.services.star_table import STARS_PER_PART, TABLE_PART
from ground.data.tables import Table, stack
from ground.environment.catalogue import Catalogue, behind_earth, catalogue_of, unit_vectors
from ground.scenario import Scenario
from ground.telemetry.packets import packet_rows

_AXIS = ("tau", "xi", "theta", "sigma_tau", "sigma_xi", "sigma_theta")
_SIGMAS = 3
# The spin axis moves between the estimate and the end of a table's life.
_DRIFT = math.radians(0.5)
_EARTH_SAMPLES = 9
_VERSIONS = 1 << 16


def table_parts(stars: Catalogue, version: int) -> Array:
    """The `packet_rows` of a whole table, at time 0."""
    total = len(stars.numbers)
    first = np.arange(0, max(total, 1), STARS_PER_PART)

    def by_part(values: Array, blank: int) -> Array:
        padded = np.full((len(first) * STARS_PER_PART, *values.shape[1:]), blank, values.dtype)
        padded[:total] = values
        return padded.reshape(len(first), -1)

    return packet_rows(
        TABLE_PART,
        np.zeros(len(first), np.int64),
        version=version % _VERSIONS,
        total=total,
        first=first,
        number=by_part(stars.numbers, NO_STAR),
        noise=by_part(noise_factor(stars.magnitudes), 0),
        direction=by_part(stars.directions, 0),
    )


class Uplink:
    """Every table is sent whole, so that the next one makes good a lost packet or a reboot.

    A mapper with a fixed list of stars has them on board from the start, and is sent nothing.
    """

    def __init__(self, scenario: Scenario, task_name: str) -> None:
        load = scenario.load
        _, self._mapper = load.vehicle.only(StarMapper)
        self._catalogue = catalogue_of(self._mapper, scenario.epoch)
        self._model = model = scenario.model
        self._places = load.tasks["star-chart"].provides["stars"]["table"].shape[1]
        self._period_ns = load.flight.period_ns
        self._sending_ns = math.ceil(self._places / STARS_PER_PART) * self._period_ns
        self._refresh_ns = max(round(load.slots[task_name].options.refresh * NANOSECONDS), self._sending_ns)
        guess, sigma = model.first_guess, model.first_sigma
        self._axis = np.array([guess.tau, guess.xi, guess.theta, sigma.tau, sigma.xi, sigma.theta])
        self._due_ns: int | None = None
        self._version = 0
        self._unsent: deque[Array] = deque()

    def packets(self, ticks_ns: Array, estimates: Table) -> Iterator[Array]:
        if not self._mapper.catalogued:
            return
        known = stack(estimates, _AXIS)
        self._axis = np.vstack([self._axis, known[np.isfinite(known).all(axis=1)]])[-1]
        for tick_ns in ticks_ns.tolist():
            # With no valid table on board, nothing is gained by leaving room in the frame for sightings.
            urgent = self._due_ns is None or tick_ns > self._due_ns + self._period_ns
            if self._due_ns is None or tick_ns >= self._due_ns:
                self._version += 1
                self._due_ns = tick_ns + self._refresh_ns
                parts = table_parts(self.choose(tick_ns, self._due_ns + self._sending_ns), self._version)
                self._unsent = deque([parts] if urgent else np.split(parts, len(parts)))
            if self._unsent:
                rows = self._unsent.popleft()
                rows["time_ns"] = tick_ns
                yield rows

    def choose(self, start_ns: int, stop_ns: int) -> Catalogue:
        """The stars for this span: the brightest of those in the swept band, then those nearest to it."""
        tau, xi, theta, *sigmas = self._axis
        stars = self._catalogue
        latitude = np.arcsin(np.clip(stars.directions @ unit_vectors(xi, math.pi / 2 - tau)[0], -1, 1))
        outside = np.maximum(np.abs(latitude) - self._mapper.field_of_view / 2 - abs(theta), 0)
        rows = np.flatnonzero(outside <= _DRIFT + _SIGMAS * max(sigmas))
        if self._mapper.earth_blockage:
            times = np.linspace(start_ns, stop_ns, _EARTH_SAMPLES) / NANOSECONDS
            rows = rows[~np.all([behind_earth(stars.directions[rows], t, self._model) for t in times], axis=0)]
        return stars[rows[np.lexsort((stars.magnitudes[rows], outside[rows]))][: self._places]]
