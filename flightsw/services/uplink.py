"""Check this frame's packets, set the clock from the tick, and queue the readings in time order."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from flightsw.core.bus import first_fresh, inbox_length, raise_event, reading_layout, seconds, sensor_of, sensor_room
from flightsw.core.declaration import Parts, task
from flightsw.core.task import NoOptions, Stage, Vehicle
from flightsw.devices import AttitudeSensor, Gyro, Sensor, VectorSensor
from flightsw.devices.ports import READING_APIDS
from flightsw.devices.star_mapper import SIGHTING
from flightsw.jit import entry, kernel, shape
from flightsw.jit.wire import read_fields
from flightsw.kernels.linalg import clamp, store, sum_of_squares
from flightsw.kernels.ring import ring_entry, ring_push
from flightsw.kernels.status import OK
from flightsw.protocol import packets
from flightsw.protocol.codec import check_packet, is_idle, packet_apid, packet_size, packet_time, read_f64
from flightsw.protocol.codes import Event, Reason
from flightsw.protocol.definition import APIDS_PER_DIRECTION, HEADER_BYTES, OVERHEAD_BYTES, PRIMARY_BYTES
from flightsw.records import REAL, Array, Record, filled, record
from flightsw.services.handover import restart_estimator

_TICK = packets.TICK.apid
_SIGHTING = SIGHTING.apid
_FIRST_READING, _LAST_READING = READING_APIDS[0], READING_APIDS[-1]

# Differences between times within this limit (146 years) cannot overflow.
_TIME_LIMIT_NS = 1 << 62
# Nothing physical is this large, and squares of anything smaller stay finite.
_LARGEST_SQUARE = 1e60
_NUMBER_BYTES = 8
_BARE, _PAIRED = 0, 1


@entry
def _reject(bus: Record, code: Event, reason: Reason, value: int) -> None:
    bus.counts.rejected_now += 1
    raise_event(bus, code, reason, float(value))


@kernel
def _list_packets(bus: Record, sizes: Array) -> int:
    """Put each sound packet but the tick in the inbox. Returns where the tick is, or -1."""
    content = bus.uplink.content
    stop = clamp(bus.uplink.length, 0, shape(content)[0])
    bus.inbox.length = 0
    tick_at = -1
    at = 0
    while at < stop:
        reason = check_packet(content, at, stop, sizes)
        if at + PRIMARY_BYTES > stop:
            _reject(bus, Event.PACKET_REJECTED, reason, -1)
            break
        apid = packet_apid(content, at)
        listed = inbox_length(bus)
        if reason != Reason.NONE:
            if not (is_idle(content, at) and at + packet_size(content, at) <= stop):
                _reject(bus, Event.PACKET_REJECTED, reason, apid)
        elif apid == _TICK:
            tick_at = at
        elif listed == shape(bus.inbox.entries)[0]:
            _reject(bus, Event.PACKET_REJECTED, Reason.TOO_MANY, apid)
        else:
            bus.inbox.entries[listed].apid = apid
            bus.inbox.entries[listed].at = at
            bus.inbox.length = listed + 1
        at += packet_size(content, at)
    return tick_at


@kernel
def _set_clock(bus: Record, tick: Record, tick_at: int) -> None:
    before = bus.time_ns
    if tick_at >= 0 and -_TIME_LIMIT_NS < packet_time(bus.uplink.content, tick_at) < _TIME_LIMIT_NS:
        read_fields(bus.uplink.content, tick_at + HEADER_BYTES, tick)
        bus.frame = tick.frame
        bus.time_ns = packet_time(bus.uplink.content, tick_at)
        bus.report = tick.report
        bus.counts.accepted += 1
    else:
        bus.report = 0
        if bus.started:
            bus.frame += 1
            bus.time_ns += bus.config.period_ns
        raise_event(bus, Event.PACKET_REJECTED, Reason.NO_TICK, float(_TICK))
    elapsed = bus.time_ns - before
    if bus.started and not 0 < elapsed <= bus.config.max_gap_ns:
        raise_event(bus, Event.TIME_JUMP, Reason.NONE, seconds(elapsed))
        bus.gyro.seen = bus.gyro.interval_ns = 0
        restart_estimator(bus, Reason.GAP)
    bus.started = 1


@kernel
def _read_numbers(content: Array, at: int, count: int, target: Array) -> None:
    """`count` numbers, and then zeros."""
    for i in range(shape(target)[0]):
        target[i] = read_f64(content, at + _NUMBER_BYTES * i) if i < count else 0.0


@kernel
def _decode(bus: Record, at: int, apid: int, state: Record, settings: Record) -> Reason:
    """Fill `state.reading`, and make the checks that all kinds share."""
    content, reading = bus.uplink.content, state.reading
    reading.sensor, reading.time_ns = content[at + HEADER_BYTES], packet_time(content, at)
    if reading.sensor >= shape(settings.apids)[0]:
        return Reason.UNKNOWN_SENSOR
    reading.referenced = apid == settings.apids[reading.sensor, _PAIRED]
    if not reading.referenced and apid != settings.apids[reading.sensor, _BARE]:
        return Reason.UNKNOWN_SENSOR
    reading.kind = sensor_of(bus, reading).kind
    references, first = 3 * int(reading.referenced), at + HEADER_BYTES + 1
    count = max((packet_size(content, at) - OVERHEAD_BYTES) // _NUMBER_BYTES - references, 0)
    _read_numbers(content, first, count, reading.value)
    _read_numbers(content, first + _NUMBER_BYTES * count, references, reading.reference)
    if apid == _SIGHTING:  # The one packet whose values are integers.
        read_fields(content, at + HEADER_BYTES, state.sighting)
        reading.value[0], reading.value[1] = state.sighting.slit, state.sighting.star
    if not bus.time_ns - bus.config.max_gap_ns <= reading.time_ns <= bus.time_ns:
        return Reason.BAD_TIME
    finite = sum_of_squares(reading.value) + sum_of_squares(reading.reference) < _LARGEST_SQUARE
    return Reason.NONE if finite else Reason.NOT_FINITE


def _check_of(kinds: tuple[type[Sensor], ...]) -> Callable[[Record, Record], Reason]:
    """One kernel that hands a reading to the check of its kind."""
    if not kinds:
        return Sensor.check
    code, own, other = kinds[0].code, kinds[0].check, _check_of(kinds[1:])

    @kernel
    def check(sensor: Record, reading: Record) -> Reason:
        return own(sensor, reading) if reading.kind == code else other(sensor, reading)

    return check


@kernel
def _queue(bus: Record, reading: Record) -> None:
    """Insert among this frame's readings, after those that are no later."""
    readings = bus.readings
    ring_push(readings)
    bus.fresh += 1
    first = first_fresh(bus)
    number = readings.written - 1
    while number > first and ring_entry(readings, number - 1).time_ns > reading.time_ns:
        readings.entries[number % shape(readings.entries)[0]] = ring_entry(readings, number - 1)
        number -= 1
    readings.entries[number % shape(readings.entries)[0]] = reading


def _keeping_latest(check: Callable[[Record, Record], Reason], keeps: bool) -> Callable[[Record, Record], Reason]:
    """A controller may want each device's last reading as it came, which `check` goes on to change."""

    @kernel
    def only_check(bus: Record, reading: Record) -> Reason:
        return check(sensor_of(bus, reading), reading)

    @kernel
    def check_and_keep(bus: Record, reading: Record) -> Reason:
        store(bus.latest.unchecked, reading.value)
        reason = check(sensor_of(bus, reading), reading)
        if reason == Reason.NONE:
            store(bus.latest.values[reading.sensor], bus.latest.unchecked)
        return reason

    return check_and_keep if keeps else only_check


@functools.cache
def _step_for(kinds: tuple[Any, ...], keeps_latest: bool = False) -> Callable[[Record, Record, Record], int]:
    check = _keeping_latest(_check_of(kinds), keeps_latest)

    def step(bus: Record, state: Record, settings: Record) -> int:
        bus.counts.rejected_now = bus.fresh = bus.backlog = 0
        _set_clock(bus, state.tick, _list_packets(bus, settings.sizes))
        lost = bus.readings.lost
        kept = 0
        for index in range(inbox_length(bus)):
            item = bus.inbox.entries[index]
            if not _FIRST_READING <= item.apid <= _LAST_READING:
                bus.inbox.entries[kept] = item
                kept += 1
                bus.counts.accepted += 1
                continue
            reason = _decode(bus, int(item.at), int(item.apid), state, settings)
            if reason == Reason.NONE:
                reason = check(bus, state.reading)
            if reason == Reason.NONE:
                _queue(bus, state.reading)
                bus.counts.accepted += 1
            else:
                _reject(bus, Event.READING_REJECTED, reason, int(state.reading.sensor))
        bus.inbox.length = kept
        if bus.readings.lost != lost:
            raise_event(bus, Event.READINGS_LOST, Reason.NONE, float(bus.readings.lost))
        return OK

    return step


def _boot(options: NoOptions, vehicle: Vehicle) -> Parts:
    apids = np.zeros((sensor_room(len(vehicle.sensors)), 2), "u1")
    for port in vehicle.ports.values():
        apids[port.position] = [packet.apid if packet else 0 for packet in (port.reading, port.paired)]
    # The sizes are filled in once the whole load, and so every packet, is known.
    settings = {"sizes": np.zeros(APIDS_PER_DIRECTION, "u2"), "apids": apids}
    reading = reading_layout(vehicle.widest_reading)
    state = record(reading=reading, tick=packets.TICK.layout, sighting=SIGHTING.layout)
    # The usual kinds are always among them, so that most loads share one compiled step.
    kinds: list[Any] = [Gyro, VectorSensor, AttitudeSensor, *map(type, vehicle.sensors.values())]
    controlled = any(device.command_packet for device in vehicle.sensors.values())
    step = _step_for(tuple(dict.fromkeys(kind for kind in kinds if kind.check is not Sensor.check)), controlled)
    values = np.zeros((len(apids), *reading["value"].shape), REAL)
    provides = {"latest": filled(values=values, unchecked=values[0])} if controlled else {}
    return {"step": step, "state": state, "settings": settings, "provides": provides}


step = task(stage=Stage.UPLINK, boot=_boot, essential=True)(_step_for(()))
