"""Which of a file's columns hold each sensor, and how their numbers become ours."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Final

import numpy as np

from flightsw.devices import Sensor
from flightsw.devices.sensor import device_packet
from flightsw.protocol.definition import Field
from flightsw.records import Array
from ground.data.errors import InputError, listed, unknown
from ground.files import TableFile, column_key
from ground.files.units import Measures, size_among, splits, unit_key
from ground.files.unpack import Found
from ground.logs.names import Column, find_column, shared_unit
from ground.scenario import Scenario
from ground.scenario.log_format import SensorFormat, several, unit_size

POSITION: Final = "position"
GRAVITY_WORDS: Final = re.compile(r"acc|grav|^a[xyz]?\b", re.IGNORECASE)
FIELD_WORDS: Final = re.compile(r"mag|field|mtm|mgm|tam|^[bm]_?[xyz]?\b", re.IGNORECASE)
_SCALAR_PART = re.compile(r"(?:(?:^|_|q|quat|quaternion)w|q_?[sc4]|scalar|real)$")


@dataclass(frozen=True, kw_only=True)
class Position(Sensor):
    """The spacecraft's own, which is read from a log as a sensor would be."""

    packet = device_packet(POSITION, "", Field("value", count=3))
    units: ClassVar = {"m": 1.0, "km": 1e3}

    def columns(self, name: str) -> tuple[str, ...]:
        return tuple(f"{name}_{axis}" for axis in "xyz")


@dataclass(frozen=True, kw_only=True)
class GeodeticPosition(Position):
    """Angles are in deg unless their headers say otherwise."""

    units: ClassVar = Position.units | {"deg": 1.0, "rad": math.degrees(1)}

    def columns(self, name: str) -> tuple[str, ...]:
        return "latitude", "longitude", "height"


def size_for(sensor: Sensor, words: str, unit: str) -> float | None:
    """g is gravity and G is gauss, unless the `words` that name the sensor say otherwise. mg is usually mG."""
    key, units = unit_key(unit), sensor.units
    if key in ("g", "mg") and "gauss" in units:
        magnetic = sensor.supplier == "field" or FIELD_WORDS.search(words)
        gravity = GRAVITY_WORDS.search(words) or (not magnetic and unit.strip() == "g")
        return units["g" if gravity else "gauss"] / (1000 if key == "mg" else 1)
    size: float | None = size_among(units, "mG" if key == "mgauss" else unit)
    return size


class SensorColumns:
    """Where one sensor's readings are, and how they become ours."""

    def __init__(self, name: str, sensor: Sensor, given: SensorFormat, only_attitude: bool = False) -> None:
        self.name, self.sensor, self.given, self._only_attitude = name, sensor, given, only_attitude
        self.key = f"log.sensors.{name}"
        _check(given, sensor, self.key)
        self.values = given.columns or sensor.columns(name)
        self.references = given.reference_columns or sensor.reference_columns(name)
        self.notes: dict[str, None] = {}
        for key in ("unit", "reference_unit"):
            if (unit := getattr(given, key)) is not None and not self.size_of(unit):
                raise unknown(f"{self.key}.{key}", unit, sensor.units)

    def size_of(self, unit: str) -> float | None:
        return size_for(self.sensor, f"{self.name} {self.values[0]}", unit)

    def spellings(self, own_file: bool) -> list[Sequence[str]]:
        """The lists of names that its values may go by. In a file of its own they need not bear its name."""
        if self.given.columns or self.sensor.discrete:
            return [self.values]
        count = self.sensor.value_count
        if self.sensor.gives_attitude:
            endings = [[f"{start}{axis}" for axis in "xyzw"] for start in ("q", "q_", "quat_", "")]
        else:
            endings = [[str(i) for i in range(count)], *{1: [["value"], [""]], 3: [list("xyz")]}.get(count, [])]
        named = [[f"{self.name}_{ending}" for ending in spelling] for spelling in endings]
        return [self.values, *named, *(spelling for spelling in endings if own_file and all(spelling))]

    def find_values(self, found: Found, file: TableFile) -> list[tuple[int, Measures]]:
        patterns = several(self.given.files)
        if patterns and not any(map(found.matches, patterns)):
            return []
        own = bool(patterns or found.stem == column_key(self.name) or (found.frame and self._only_attitude))
        spellings = self.spellings(own)
        if own and file.numbered and not self.given.columns and len(file.names) == 1 + len(self.values):
            spellings = [file.names[1:]]
        return self._find(file, spellings, bool(self.given.columns), self.given.unit, self.given.scale)

    def find_references(self, found: Found, file: TableFile) -> list[tuple[int, Measures]]:
        patterns = several(self.given.reference_files or self.given.files)
        if not self.references or (self.given.reference_files and not any(map(found.matches, patterns))):
            return []
        spellings: list[Sequence[str]] = [self.references]
        if self.given.reference_columns:
            spellings *= not patterns or any(map(found.matches, patterns))
        elif self.given.reference_files or found.stem == column_key(f"{self.name}_ref"):
            spellings.append(file.names[1:] if file.numbered and len(file.names) == 4 else "xyz")
        elif found.stem == column_key(self.name) or any(map(found.matches, patterns)):
            spellings.append([f"ref_{axis}" for axis in "xyz"])
        return self._find(file, spellings, bool(self.given.reference_columns), self.given.reference_unit, 1.0)

    def _find(
        self, file: TableFile, spellings: list[Sequence[str]], mapped: bool, unit: str | None, scale: object
    ) -> list[tuple[int, Measures]]:
        tried = [[find_column(file, [name], self.size_of, self.key) for name in names] for names in spellings]
        needed = 1 if self.sensor.discrete else None
        for names, found in zip(spellings, tried, strict=True):
            if all(found[:needed]):
                columns = [column for column in found if column]
                whole = shared_unit(names, self.size_of) if mapped else [""] * len(names)
                return [
                    (column.place, Measures(self.size_of, self._size(file, column, inside, unit, scale)))
                    for column, inside in zip(columns, whole, strict=False)
                ]
        if tried and any(tried[0]) and (mapped or not isinstance(self.sensor, Position)):
            present = listed([file.names[column.place] for column in tried[0] if column])
            raise file.error(f"there is no column {spellings[0][tried[0].index(None)]} to go with {present}")
        return []

    def _size(self, file: TableFile, column: Column, inside: str, unit: str | None, scale: object) -> float | None:
        """Of the column's unit. `inside` is one that the scenario spelt out as part of the column's name."""
        name, stated = file.names[column.place], column.unit or inside
        size, given = self.size_of(stated) if stated else None, self.size_of(unit) if unit else None
        factor = float(np.abs(np.asarray(scale)).max())
        if size and given and not math.isclose(size, given):
            raise file.error(f"the column {name} is not in the unit that [{self.key}] gives")
        if stated and not (size or given) and factor == 1 and self.sensor.units and not self.sensor.unit_length:
            raise file.error(
                f"the column {name} is in {stated!r}, which is not one of {', '.join(self.sensor.units)}: "
                f"give {self.key}.unit, or its scale"
            )
        if size and size != 1 and not (column.unit or given) and 0.5 < factor / size < 2:
            self.notes[f"{self.name}: {self.key}.scale is taken to convert from {stated}, which the header states"] = (
                None
            )
            return 1.0
        return size or given

    def converted(self, values: Array) -> Array:
        """From the user's conventions to ours. Units are already done."""
        if self.given.scalar_first:
            values = np.roll(values, -1, axis=1)
        elif self.sensor.gives_attitude and (scalar := scalar_part(self.values)) not in (None, 3):
            values = values[:, [*(i for i in range(4) if i != scalar), scalar]]
        return np.asarray(values * ((-1, -1, -1, 1) if self.given.inverse else self.given.scale))


def scalar_part(names: Sequence[str]) -> int | None:
    """Which of a quaternion's columns is the scalar, if their names say."""
    named = [i for i, name in enumerate(names) if any(s.sure and _SCALAR_PART.search(s.key) for s in splits(name))]
    return named[0] if len(named) == 1 else None


def _check(given: SensorFormat, sensor: Sensor, key: str) -> None:
    if given.columns is not None and len(given.columns) != sensor.value_count:
        raise InputError(f"{key}.columns must name {sensor.value_count} columns, not {len(given.columns)}")
    scalable = not (sensor.gives_attitude or sensor.discrete)
    applies = {
        "unit": sensor.units,
        "scale": scalable and (not isinstance(given.scale, tuple) or len(given.scale) == sensor.value_count),
        "reference_columns": sensor.paired_packet,
        "reference_unit": sensor.paired_packet,
        "reference_files": sensor.paired_packet,
        "scalar_first": sensor.gives_attitude,
        "inverse": sensor.gives_attitude,
        "frame": given.frame not in ("lvlh", "rtn")
        if isinstance(sensor, Position)
        else sensor.gives_attitude and given.frame != "geodetic",
    }
    for name, fits in applies.items():
        if not fits and getattr(given, name) != getattr(SensorFormat(), name):
            raise InputError(f"{key}.{name} does not suit this kind of sensor")


def sensor_columns(scenario: Scenario) -> list[SensorColumns]:
    """For each sensor that gives readings, and for the position."""
    sensors = {name: sensor for name, sensor in scenario.sensors.items() if sensor.packet}
    given = dict(scenario.log.sensors)
    geodetic = POSITION not in sensors and given.get(POSITION, SensorFormat()).frame == "geodetic"
    sensors.setdefault(POSITION, GeodeticPosition() if geodetic else Position())
    if geodetic and (unit := given[POSITION].unit):
        # The unit is the height's alone.
        sizes = np.multiply(
            given[POSITION].scale, (1, 1, unit_size(unit, Position.units, f"log.sensors.{POSITION}.unit"))
        )
        given[POSITION] = replace(given[POSITION], unit=None, scale=tuple(sizes.tolist()))
    for name in given.keys() - sensors.keys():
        raise unknown("sensor", f"log.sensors.{name}", scenario.sensors)
    alone = sum(sensor.gives_attitude for sensor in sensors.values()) == 1
    described = [
        SensorColumns(name, sensor, given.get(name, SensorFormat()), alone and sensor.gives_attitude)
        for name, sensor in sensors.items()
    ]
    owners = {(column_key(name), several(None)): "the time" for name in several(scenario.log.time.column) or "t"}
    for columns in described:
        for name in columns.values if columns.name in {*scenario.sensors, *given} else ():
            place = column_key(name), several(columns.given.files)
            if (owner := owners.setdefault(place, columns.name)) != columns.name:
                raise InputError(
                    f"{columns.name} and {owner} would share the log column {name}: "
                    f"if each has files of its own, name them in {columns.key}.files"
                )
    return described
