"""Where the spacecraft is, and the Sun and the field there, for the classes that ask."""

import functools
from collections.abc import Callable, Collection
from typing import Any, Final, NamedTuple

from flightsw.classes.contract import array_of
from flightsw.core.task import Vehicle
from flightsw.jit import entry, kernel
from flightsw.kernels.linalg import store
from flightsw.kernels.quaternion import rotate, rotate_back
from flightsw.kernels.vector import norm, vector
from flightsw.models.geomagnetic import field_table, magnetic_field
from flightsw.models.orbit import earth_at, propagate
from flightsw.models.sky import calendar, sun_at
from flightsw.models.sun import seen_from
from flightsw.records import REAL, Record, filled
from flightsw.services.field import Options

SOURCES: Final = {name: array_of(name) for name in ("position", "velocity", "sun_direction", "model_field")}
FIELDS: Final = dict.fromkeys(SOURCES, (REAL, 3))


class Surroundings(NamedTuple):
    """`locate(bus, state, settings, time_ns)` fills those of FIELDS that were asked for, or returns False."""

    locate: Callable[[Record, Record, Record, int], bool]
    needs: tuple[str, ...]
    settings: dict[str, Any]


@kernel
def _nothing(bus: Record, state: Record, settings: Record, time_ns: int) -> bool:
    return True


@entry
def _sun(bus: Record, state: Record, settings: Record, time_ns: int) -> bool:
    sun = vector(bus.sun.position) if norm(bus.sun.position) > 0.0 else sun_at(settings.host.date, time_ns)
    store(state.io.sun_direction, seen_from(sun, bus.orbit.x))
    return True


@entry
def _field(bus: Record, state: Record, settings: Record, time_ns: int) -> bool:
    if not bus.orbit.has_earth:
        return False
    earth = earth_at(bus.orbit, time_ns)
    fixed = magnetic_field(settings.host.table, rotate_back(earth, vector(bus.orbit.x)))
    store(state.io.model_field, rotate(earth, fixed))
    return True


@functools.cache
def _locator(sun: Any, field: Any) -> Any:
    @entry
    def locate(bus: Record, state: Record, settings: Record, time_ns: int) -> bool:
        if not propagate(bus.orbit, time_ns):
            return False
        for i in range(3):
            state.io.position[i], state.io.velocity[i] = bus.orbit.x[i], bus.orbit.x[3 + i]
        return bool(sun(bus, state, settings, time_ns) and field(bus, state, settings, time_ns))

    return locate


def surroundings(asked: Collection[str], vehicle: Vehicle) -> Surroundings:
    if SOURCES.keys().isdisjoint(asked):
        return Surroundings(_nothing, (), {})
    sun, field, degree = "sun_direction" in asked, "model_field" in asked, Options().degree
    return Surroundings(
        _locator(_sun if sun else _nothing, _field if field else _nothing),
        ("orbit", *["sun"] * sun),
        ({"date": filled(**calendar(vehicle.epoch))[0]} if sun else {})
        | ({"table": field_table(vehicle.epoch, degree)} if field else {}),
    )
