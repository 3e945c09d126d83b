"""A load: the tasks that a scenario boots, their packets and their memory. Nothing is compiled here."""

import contextlib
import itertools
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from flightsw.checks import LoadError
from flightsw.core import registry
from flightsw.core.arena import ArenaMap, BudgetError
from flightsw.core.bus import MAX_TASKS, bus_layout
from flightsw.core.declaration import Declaration
from flightsw.core.task import Schedule, Stage, Task, Vehicle
from flightsw.devices import AttitudeSensor, Coils, Gyro, VectorSensor, Wheels
from flightsw.devices.ports import STANDARD_PACKETS
from flightsw.protocol import packets
from flightsw.protocol.definition import APID_MASK, Packet
from flightsw.records import Array, Layout, with_real

MAX_SENSORS = 64


@dataclass(frozen=True)
class Slot:
    """A declaration with everything that a scenario says about it."""

    type: str
    declaration: Declaration
    options: Any
    schedule: Schedule = field(default_factory=Schedule)


class Load:
    """Refuses, with `LoadError`, anything that cannot fly: too little memory above all.

    `estimators` are those on offer; the main one and the standby ones are loaded. All `tasks` are
    loaded. So is whatever any of them needs, with default options if the scenario gives none.
    """

    def __init__(self, vehicle: Vehicle, estimators: Mapping[str, Slot], tasks: Mapping[str, Slot]) -> None:
        self.vehicle = vehicle
        self.flight = flight = vehicle.flight
        _check_sensors(vehicle)
        self._offered = {**tasks, **estimators}
        self.slots: dict[str, Slot] = {}
        self._built: dict[str, Task] = {}
        self._depth: dict[str, int] = {}
        for name, sensor in vehicle.sensors.items():
            if sensor.supplier not in (None, *self._offered, *registry.BUILT_IN):
                raise LoadError(f"sensors.{name}.reference names the task {sensor.supplier!r}, and there is none")
        services = [name for sensor in vehicle.sensors.values() for name in sensor.services]
        for name in (*registry.ALWAYS_LOADED, *tasks, *services, flight.estimator, *flight.standby):
            self._add(name, ())
        observed = any(isinstance(sensor, VectorSensor | AttitudeSensor) for sensor in vehicle.sensors.values())
        if observed or "acquisition" in self._built:
            self._add("monitor", ())
        order = sorted(self._built, key=lambda name: (self._built[name].stage, self._depth[name], name))
        self.tasks = {name: self._built[name] for name in order}
        self._check_tasks()
        bus = bus_layout(len(vehicle.sensors), vehicle.widest_reading, flight.readings_per_frame, flight.downlink_bytes)
        self.arena = ArenaMap(with_real(bus, vehicle.real), self.tasks)
        self.words = self.arena.words()
        if sum(self.words.values()) > flight.memory_words:
            raise BudgetError(self.words, flight.memory_words)

    def _add(self, name: str, needed_by: tuple[str, ...]) -> None:
        if name in needed_by:
            raise LoadError(f"tasks need each other in a circle: {' -> '.join((*needed_by, name))}")
        if name in self._built:
            return
        slot = self.slots[name] = self._offered.get(name) or _default_slot(name)
        with _loading(name):
            task = slot.declaration.build(slot.options, self.vehicle)
        for other in task.needs:
            self._add(other, (*needed_by, name))
        if task.check:
            with _loading(name):
                task.check({other: self._built[other] for other in task.needs})
        self._built[name] = task
        self._depth[name] = 1 + max((self._depth[other] for other in task.needs), default=0)

    def _check_tasks(self) -> None:
        if len(self.tasks) > MAX_TASKS:
            raise LoadError(f"the load has {len(self.tasks)} tasks, and the schedule holds {MAX_TASKS}")
        for name in (self.flight.estimator, *self.flight.standby):
            if not self.tasks[name].selectable:
                raise LoadError(f"{name} is not an estimator")
        for name, task in self.tasks.items():
            schedule = self.slots[name].schedule
            if self.flight.major_frame % schedule.period:
                raise LoadError(f"the period of {name} does not divide flight.major_frame, {self.flight.major_frame}")
            listens = task.stage == Stage.MONITOR or any(packet.uplink for packet in task.packets)
            if schedule.period > 1 and (task.essential or listens):
                raise LoadError(f"{name} must run in every frame, so its period must be 1")
        for (first, one), (second, other) in itertools.combinations(self.telemetry.items(), 2):
            if one.name == other.name:
                raise LoadError(f"{first} and {second} would both send a packet called {one.name}: rename one")
        for packet in self.packets.values():
            if not packet.uplink and packet.size + packets.DONE.size > self.flight.downlink_bytes:
                raise LoadError(f"the {packet.name} packet has {packet.size} bytes: raise flight.downlink_bytes")

    def index(self, name: str) -> int:
        """A task's number in the schedule, in events and in commands."""
        return list(self.tasks).index(name)

    def delegate(self, name: str) -> str:
        return next((other for other in self.tasks[name].needs if self.tasks[other].estimates), name)

    def bus_seen_by(self, name: str) -> Layout:
        owners = (name, *self.tasks[name].needs)
        return self.arena.bus_seen_with([section for owner in owners for section in self.tasks[owner].provides])

    @cached_property
    def telemetry(self) -> dict[str, Packet]:
        """The packet that each task publishes, by task name."""
        return {
            name: Packet(
                f"{name.replace('-', '_')}_telemetry",
                packets.FIRST_TELEMETRY_APID + self.index(name),
                f"Telemetry of the {name} task.",
                task.telemetry,
            )
            for name, task in self.tasks.items()
            if task.telemetry
        }

    @cached_property
    def packets(self) -> dict[int, Packet]:
        """Every packet of either direction, by APID."""
        own = (packet for task in self.tasks.values() for packet in task.packets)
        ported = (packet for port in self.vehicle.ports.values() for packet in port[1:] if packet)
        known: dict[int, Packet] = {}
        for packet in (*packets.COMMON, *STANDARD_PACKETS, *ported, *own, *self.telemetry.values()):
            if known.setdefault(packet.apid, packet) != packet:
                raise LoadError(f"packets {known[packet.apid].name} and {packet.name} share APID {packet.apid}")
        return dict(sorted(known.items()))

    @cached_property
    def packet_sizes(self) -> Array:
        """Bytes by APID; 0 where there is no such packet."""
        sizes = np.zeros(APID_MASK + 1, np.uint16)
        sizes[list(self.packets)] = [packet.size for packet in self.packets.values()]
        return sizes

    @cached_property
    def identity(self) -> dict[str, int]:
        """Digests for the opening exchange.

        They come from the description and not from the arena, whose last bits may vary with the host's libm.
        """
        slots = [self.slots[name] for name in self.tasks]
        parts = {
            "tasks_id": ([(n, self.slots[n].type) for n in self.tasks], [p.wire.descr for p in self.packets.values()]),
            "sensors_id": list(self.vehicle.sensors.items()),
            "settings_id": (
                self.flight,
                self.vehicle.epoch,
                self.vehicle.model,
                *filter(None, [self.vehicle.spacecraft]),
                [(s.options, s.schedule) for s in slots],
            ),
        }
        return {name: zlib.crc32(repr(part).encode()) for name, part in parts.items()}


@contextlib.contextmanager
def _loading(name: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise LoadError(f"{name} cannot be loaded: {error}") from error


def _default_slot(name: str) -> Slot:
    if name not in registry.BUILT_IN:
        raise LoadError(f"the load needs a task called {name!r}, and there is none")
    declaration = registry.built_in(name)
    try:
        return Slot(name, declaration, declaration.options())
    except TypeError as error:
        raise LoadError(f"the load needs the {name} task, so the scenario must have [tasks.{name}]") from error


def _check_sensors(vehicle: Vehicle) -> None:
    if len(vehicle.sensors) > MAX_SENSORS:
        raise LoadError(f"there are {len(vehicle.sensors)} sensors, and the limit is {MAX_SENSORS}")
    if len(gyros := vehicle.sensors_of(Gyro)) > 1:
        raise LoadError(f"a load takes one three-axis gyro, and there are {len(gyros)}: {', '.join(gyros)}")
    for kind in (Wheels, Coils):
        if len(sets := vehicle.sensors_of(kind)) > 1:
            raise LoadError(
                f"a load takes one set of {kind.__name__.lower()}: list the axes of {' and '.join(sets)} together"
            )
