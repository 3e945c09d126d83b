"""Photodiodes for the estimators that take only vectors. A load without photodiodes has none of this code."""

from collections.abc import Callable
from typing import Any

from flightsw.core.bus import sensor_of
from flightsw.devices import PHOTODIODES, VECTOR
from flightsw.jit import compiled_as, kernel, shape
from flightsw.kernels.linalg import clamp, fill
from flightsw.kernels.vector import norm, unit
from flightsw.models.photodiodes import sun_direction
from flightsw.records import Record

# Further from unit length than this many of its sigmas, the Sun is hidden or only partly seen.
_LENGTH_SIGMAS = 3.0
_LEAST_TOLERANCE, _GREATEST_TOLERANCE = 0.1, 0.5


@kernel
def photodiodes_of(bus: Record, reading: Record) -> tuple[int, int]:
    """Where the sensor's normals start in `bus.photodiodes.normals`, and how many there are."""
    cells = bus.photodiodes
    position = min(reading.sensor, shape(cells.first)[0] - 1)
    first = clamp(int(cells.first[position]), 0, shape(cells.normals)[0])
    return first, clamp(int(cells.count[position]), 0, min(shape(cells.normals)[0] - first, shape(reading.value)[0]))


def _convert(bus: Record, reading: Record) -> None:
    if reading.kind != PHOTODIODES:
        return
    first, count = photodiodes_of(bus, reading)
    sun = sun_direction(bus.photodiodes.normals[first : first + count], reading.value)
    tolerance = _LENGTH_SIGMAS * sensor_of(bus, reading).variance[0] ** 0.5
    if abs(norm(sun) - 1.0) < clamp(tolerance, _LEAST_TOLERANCE, _GREATEST_TOLERANCE):
        fill(reading.value, 0.0)
        reading.value[0], reading.value[1], reading.value[2] = unit(sun)
        reading.kind = VECTOR


def form_sun_vector(bus: Record, reading: Record) -> None:
    """Turn a reading of photodiodes that see the Sun into a vector reading, in body axes. Leave any other alone."""
    if "photodiodes" in bus.dtype.names:
        _convert(bus, reading)


@compiled_as(form_sun_vector)
def _compiled(bus: Any, reading: Any) -> Callable[..., None]:
    return _convert if "photodiodes" in bus.fields else lambda bus, reading: None
