"""The arena's contents at boot, and the wiring that goes with them."""

import binascii
import functools
import math

import numpy as np

from flightsw.core.arena import Block
from flightsw.core.bus import ENABLED, NO_TASK
from flightsw.core.executive import WIRING
from flightsw.core.load import Load
from flightsw.core.task import NANOSECONDS
from flightsw.devices import Gyro
from flightsw.protocol import packets
from flightsw.records import Array, Record

_LARGEST_BUDGET_NS = 2**31 - 1
_WIDEST_GATE = 0xFFFF


def view(arena: Array, block: Block) -> Array:
    """The block as a one-element structured array."""
    return arena[block.at : block.at + block.layout.itemsize].view(block.layout)


def boot_image(load: Load) -> Array:
    """The bytes of the arena before the first frame."""
    return _words_at_boot(load).copy().view(np.uint8)


@functools.lru_cache(maxsize=4)
def _words_at_boot(load: Load) -> Array:
    places = load.arena
    arena = np.zeros(places.size // 8, np.uint64).view(np.uint8)
    for name, task in load.tasks.items():
        view(arena, places.settings[name]).view(np.uint8)[:] = task.settings.view(np.uint8)
        for section, content in task.provides.items():
            view(arena, places.sections[section]).view(np.uint8)[:] = content.view(np.uint8)
    accepted = view(arena, places.settings["uplink"])[0].sizes
    accepted[:] = load.packet_sizes[: len(accepted)]
    accepted[[packet.apid for packet in packets.SESSION if packet.uplink]] = 0

    bus = view(arena, places.bus)[0]
    bus.config.period_ns = load.flight.period_ns
    bus.config.max_gap_ns = load.flight.max_gap_ns
    bus.config.major_frame = load.flight.major_frame
    bus.config.task_count = len(load.tasks)
    bus.config.has_gyro = bool(load.vehicle.sensors_of(Gyro))
    for entry, sensor in zip(bus.config.sensors, load.vehicle.sensors.values(), strict=False):
        entry.kind = sensor.code
        entry.supplier = load.index(sensor.supplier) if sensor.supplier else NO_TASK
        sensor.describe(entry)
    for index, name in enumerate(load.tasks):
        _schedule(bus.config.schedule[index], name, load)
        bus.tasks[index].enabled = ENABLED * (load.slots[name].schedule.enabled or load.tasks[name].essential)
        bus.tasks[index].restart = 1
    bus.wanted = bus.config.main = load.index(load.flight.estimator)
    bus.config.monitor = load.index("monitor") if "monitor" in load.tasks else 0
    bus.active = load.index(load.delegate(load.flight.estimator))
    seal_table(load, arena)
    return arena.view(np.uint64)


def seal_table(load: Load, arena: Array) -> None:
    """Make the spare copy and the CRC agree with the parameter table."""
    table = arena[: load.arena.table_bytes]
    arena[load.arena.spare.at : load.arena.spare.stop] = table
    view(arena, load.arena.bus)[0].table.crc = binascii.crc_hqx(table.tobytes(), 0xFFFF)


def budget_of(load: Load, name: str) -> float:
    """Seconds a run. A task without a budget of its own gets an equal share of the frame."""
    return load.slots[name].schedule.budget or load.flight.period / len(load.tasks)


def _schedule(entry: Record, name: str, load: Load) -> None:
    schedule = load.slots[name].schedule
    entry.period, entry.offset = schedule.period, schedule.offset
    entry.budget_ns = round(min(budget_of(load, name) * NANOSECONDS, _LARGEST_BUDGET_NS))
    entry.estimates = load.tasks[name].estimates
    entry.selectable = load.tasks[name].selectable
    entry.essential = load.tasks[name].essential
    entry.searches = load.tasks[name].searches
    entry.gate = math.ceil(min(load.tasks[name].gate, _WIDEST_GATE)) if load.tasks[name].errors else 0
    entry.delegate = load.index(load.delegate(name))


def wiring_of(load: Load) -> Array:
    """The executive's table, complete but for the tasks' addresses."""
    places = load.arena
    table = np.zeros(1, WIRING)
    wiring = table[0]
    wiring.task_count = len(load.tasks)
    wiring.extent = (places.bus.at, places.size, places.table_bytes, places.spare.at)
    for entry, (name, task) in zip(wiring.tasks, load.tasks.items(), strict=False):
        entry.state_at = places.states[name].at - places.bus.at
        entry.settings_at = places.settings[name].at - places.bus.at
        entry.essential = task.essential
    return table
