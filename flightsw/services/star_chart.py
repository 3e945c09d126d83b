"""Turn the star mapper's readings into entries of the star chart, a ring that estimators look back through."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from flightsw import devices
from flightsw.checks import LoadError, within
from flightsw.core.bus import raise_event, report_reading
from flightsw.core.declaration import Parts, task
from flightsw.core.task import Stage, Vehicle
from flightsw.devices import StarMapper
from flightsw.jit import kernel, shape
from flightsw.kernels.linalg import store
from flightsw.kernels.ring import ring, ring_push, ring_take, ring_waiting
from flightsw.kernels.status import OK
from flightsw.models.spinner import Model
from flightsw.protocol.codes import Event, Outcome, Reason
from flightsw.protocol.packets import NO_STAR
from flightsw.records import REAL, Array, Record, filled, record, round_up

STAR = record(direction=(REAL, 3), noise="f4", number="i4")
"""`noise` is the timing sigma as a multiple of that at magnitude 1. A free place has the number NO_STAR."""
SIGHTING = record(time_ns="i8", star=STAR, slit="u1", outcome="u1", sensor="u1")
"""It holds a copy of its star, because the star table can change. `outcome` is USED until it is refused."""

# Timing noise grows tenfold over this many magnitudes (Foudriat, eq. 31).
_MAGNITUDES_PER_DECADE = 5.02
_PLACES_FOR_CATALOGUE = 64
_PLACES_AT_A_TIME = 16


@dataclass(frozen=True, kw_only=True)
class Options:
    """`capacity` counts sightings, and `stars` the places in the onboard star table.

    By default the table has room for the mapper's list, or for 64 stars of a catalogue.
    """

    capacity: int = 500
    stars: int | None = None

    def __post_init__(self) -> None:
        within(self, "capacity", 2, 100_000)
        within(self, "stars", 1, 10_000)


def noise_factor(magnitude: Any) -> Any:
    return 10 ** ((magnitude - 1) / _MAGNITUDES_PER_DECADE)


@kernel
def _chart(bus: Record, reading: Record) -> None:
    sighting = ring_push(bus.chart)
    sighting.time_ns, sighting.sensor = reading.time_ns, reading.sensor
    sighting.slit = int(reading.value[0])
    sighting.outcome = Outcome.UNIDENTIFIED.value
    sighting.star.number = int(reading.value[1]) if 0.0 <= reading.value[1] < 2.0**31 else NO_STAR
    store(sighting.star.direction, (0.0, 0.0, 0.0))
    if sighting.star.number == NO_STAR:
        return
    for place in range(shape(bus.stars.table)[0]):
        if bus.stars.table[place].number == sighting.star.number:
            sighting.star = bus.stars.table[place]
            sighting.outcome = Outcome.USED.value
            return
    raise_event(bus, Event.READING_REJECTED, Reason.UNKNOWN_STAR, float(reading.sensor))


def _star_tables(mapper: StarMapper, places: int | None) -> Array:
    """The table in use, and the spare into which a catalogue's stars are sent."""
    faintest = np.inf if mapper.magnitude_limit is None else mapper.magnitude_limit
    fixed = [(n, star) for n, star in enumerate(mapper.stars) if star.magnitude <= faintest and not mapper.catalogued]
    enough = _PLACES_FOR_CATALOGUE if mapper.catalogued else round_up(max(len(fixed), 1), _PLACES_AT_A_TIME)
    places = places or enough
    if len(fixed) > places:
        raise LoadError(f"{len(fixed)} stars do not fit a table of {places}: raise tasks.star-chart.stars")
    tables = np.zeros(1, record(table=(STAR, places), spare=(STAR, places if mapper.catalogued else 1)))
    tables[0].table["number"] = NO_STAR
    for place, (number, star) in enumerate(fixed):
        tables[0].table[place] = (star.vector, noise_factor(star.magnitude), number)
    return tables


def _boot(options: Options, vehicle: Vehicle) -> Parts:
    _, mapper = vehicle.only(StarMapper)
    provides = {
        "chart": np.zeros(1, ring(SIGHTING, options.capacity)),
        "stars": _star_tables(mapper, options.stars),
        # The latest estimate: where an estimator starts from, and what identifies stars.
        "spin": filled(time_ns=0, x=vehicle.model.first_state(), root=vehicle.model.first_root()),
    }
    return {"settings": {"slits": mapper.slit_count}, "provides": provides}


@task(stage=Stage.PREPARE, settings=Options, model=Model, boot=_boot)
def step(bus: Record, state: Record, settings: Record) -> int:
    lost = bus.chart.lost
    for _ in range(ring_waiting(bus.readings)):
        reading = ring_take(bus.readings)
        if reading.kind != devices.STAR_MAPPER:
            continue
        if 0.0 <= reading.value[0] < settings.slits:
            _chart(bus, reading)
        else:
            raise_event(bus, Event.READING_REJECTED, Reason.UNKNOWN_SLIT, float(reading.sensor))
            report_reading(bus, int(reading.sensor), reading.time_ns, Outcome.UNUSABLE, 0.0, 0)
    if bus.chart.lost != lost:
        raise_event(bus, Event.SIGHTINGS_LOST, Reason.NONE, float(bus.chart.lost))
    return OK
