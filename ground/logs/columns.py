"""Which of a file's columns hold the time and each sensor, and in what units."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from flightsw.devices import Sensor
from flightsw.records import Array
from ground.data.errors import InputError, listed, unknown
from ground.files import TableFile, column_key
from ground.scenario import Scenario
from ground.scenario.log_format import NANOSECONDS_IN, SensorFormat, TimeFormat, unit_size

_TIME_NAMES = ("t", "time", "timestamp", "utc", "time_utc")


@dataclass(frozen=True)
class Quantity:
    """One of our columns. `names` are what a header may call it, each with the size of the unit that it states."""

    names: Mapping[str, Any]
    size: Any
    """Of the unit that the scenario states, if it does."""
    key: str

    def find(self, file: TableFile) -> tuple[str, Any] | None:
        """Its name in this file, and the size of its unit if either the file or the scenario states one."""
        found = [name for name in self.names if name in file.found]
        if len(found) > 1 and file.found[found[0]] != next(iter(self.names)):
            rivals = " and ".join(file.found[name] for name in found)
            raise file.error(f"{rivals} could each be {next(iter(self.names))}: name the right one under [{self.key}]")
        if not found:
            return None
        stated = self.names[found[0]]
        if stated and self.size and stated != self.size:
            raise file.error(f"the column {file.found[found[0]]} is not in the unit that [{self.key}] gives")
        return found[0], stated or self.size


def _quantity(names: Sequence[str], units: Mapping[str, Any], unit: str | None, key: str) -> Quantity:
    with_units = {f"{name} ({other})": size for name in names for other, size in units.items()}
    return Quantity(dict.fromkeys(names) | with_units, unit and unit_size(unit, units, f"{key}.unit"), key)


def time_quantity(time: TimeFormat) -> Quantity:
    return _quantity([time.column] if time.column else _TIME_NAMES, NANOSECONDS_IN, time.unit, "log.time")


class SensorColumns:
    """Where one sensor's readings are, and how they become ours."""

    def __init__(self, name: str, sensor: Sensor, given: SensorFormat) -> None:
        self.name, self.sensor, self.given = name, sensor, given
        self.key = key = f"log.sensors.{name}"
        _check(given, sensor, key)
        self.values = [_quantity([c], sensor.units, given.unit, key) for c in given.columns or sensor.columns(name)]
        references = given.reference_columns or sensor.reference_columns(name)
        self.references = [_quantity([column], sensor.units, given.reference_unit, key) for column in references]

    def find(self, quantities: Sequence[Quantity], file: TableFile) -> dict[str, float]:
        """The file's names for all of these, each with the size of its unit; empty if it has none of them."""
        found = [quantity.find(file) for quantity in quantities]
        if any(found) and not all(found[:1] if self.sensor.discrete else found):
            missing = next(iter(quantities[found.index(None)].names))
            present = listed([file.found[column[0]] for column in found if column])
            raise file.error(f"there is no column {missing} to go with {present}")
        return {column[0]: column[1] or 1.0 for column in found if column}

    def converted(self, values: Array) -> Array:
        """From the user's conventions to ours. Units are already done."""
        if self.given.scalar_first:
            values = np.roll(values, -1, axis=1)
        return np.asarray(values * ((-1, -1, -1, 1) if self.given.inverse else self.given.scale))


def _check(given: SensorFormat, sensor: Sensor, key: str) -> None:
    if given.columns is not None and len(given.columns) != sensor.value_count:
        raise InputError(f"{key}.columns must name {sensor.value_count} columns, not {len(given.columns)}")
    scalable = not (sensor.gives_attitude or sensor.discrete)
    applies = {
        "unit": sensor.units,
        "scale": scalable and (not isinstance(given.scale, tuple) or len(given.scale) == sensor.value_count),
        "reference_columns": sensor.paired_packet,
        "reference_unit": sensor.paired_packet,
        "scalar_first": sensor.gives_attitude,
        "inverse": sensor.gives_attitude,
    }
    for name, fits in applies.items():
        if not fits and getattr(given, name) != getattr(SensorFormat(), name):
            raise InputError(f"{key}.{name} does not suit this kind of sensor")


def sensor_columns(scenario: Scenario) -> list[SensorColumns]:
    for name in scenario.log.sensors:
        if name not in scenario.sensors:
            raise unknown("sensor", f"log.sensors.{name}", scenario.sensors)
    given = scenario.log.sensors
    described = [SensorColumns(name, s, given.get(name, SensorFormat())) for name, s in scenario.sensors.items()]
    owners = {column_key(scenario.log.time.column or "t"): "the time"}
    for columns in described:
        for name in (next(iter(quantity.names)) for quantity in columns.values):
            if (owner := owners.setdefault(column_key(name), columns.name)) != columns.name:
                raise InputError(f"{columns.name} and {owner} would share the log column {name}")
    return described
