"""Check this frame's packets, set the clock from the tick, and queue the readings in time order."""

import math

import numpy as np

from flightsw import devices
from flightsw.core.bus import READING, first_fresh, inbox_length, raise_event, seconds, sensor_of
from flightsw.core.task import NoOptions, Recipe, Stage, Task, Vehicle
from flightsw.jit import entry, kernel, shape
from flightsw.jit.wire import read_fields
from flightsw.kernels.linalg import clamp, fill, store
from flightsw.kernels.quaternion import rotate
from flightsw.kernels.ring import ring_entry, ring_push
from flightsw.kernels.status import OK
from flightsw.protocol import packets
from flightsw.protocol.codec import check_packet, packet_apid, packet_size, packet_time
from flightsw.protocol.codes import Event, Reason
from flightsw.protocol.definition import APIDS_PER_DIRECTION, HEADER_BYTES, PRIMARY_BYTES
from flightsw.records import Array, Record, filled, record
from flightsw.services.handover import restart_estimator

_TICK = packets.TICK.apid
_GYRO = packets.GYRO.apid
_VECTOR = packets.VECTOR.apid
_VECTOR_PAIR = packets.VECTOR_PAIR.apid
_ATTITUDE = packets.ATTITUDE.apid
_SIGHTING = packets.SIGHTING.apid
_SCALAR = packets.SCALAR.apid

# Differences between times within this limit (146 years) cannot overflow.
_TIME_LIMIT_NS = 1 << 62
# Nothing physical is this large, and squares of anything smaller stay finite.
_LARGEST_SQUARE = 1e60
_QUATERNION_TOLERANCE = 0.05

STATE = record(reading=READING, **{packet.name: packet.layout for packet in (packets.TICK, *packets.READINGS)})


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
def _decode(content: Array, at: int, apid: int, state: Record) -> None:
    reading = state.reading
    fill(reading.value, 0.0)
    fill(reading.reference, 0.0)
    reading.referenced = apid == _VECTOR_PAIR
    reading.time_ns = packet_time(content, at)
    body = at + HEADER_BYTES
    if apid == _GYRO:
        read_fields(content, body, state.gyro)
        reading.kind, reading.sensor = devices.GYRO, state.gyro.sensor
        for i in range(3):
            reading.value[i] = state.gyro.rate[i]
    elif apid == _VECTOR:
        read_fields(content, body, state.vector)
        reading.kind, reading.sensor = devices.VECTOR, state.vector.sensor
        for i in range(3):
            reading.value[i] = state.vector.value[i]
    elif apid == _VECTOR_PAIR:
        read_fields(content, body, state.vector_pair)
        reading.kind, reading.sensor = devices.VECTOR, state.vector_pair.sensor
        for i in range(3):
            reading.value[i] = state.vector_pair.value[i]
            reading.reference[i] = state.vector_pair.reference[i]
    elif apid == _ATTITUDE:
        read_fields(content, body, state.attitude)
        reading.kind, reading.sensor = devices.ATTITUDE, state.attitude.sensor
        store(reading.value, state.attitude.q)
    elif apid == _SIGHTING:
        read_fields(content, body, state.sighting)
        reading.kind, reading.sensor = devices.STAR_MAPPER, state.sighting.sensor
        reading.value[0] = state.sighting.slit
        reading.value[1] = state.sighting.star
    else:
        read_fields(content, body, state.scalar)
        reading.kind, reading.sensor = devices.ANGLE, state.scalar.sensor
        reading.value[0] = state.scalar.value


@kernel
def _square(values: Array) -> float:
    total = 0.0
    for i in range(shape(values)[0]):
        total += values[i] * values[i]
    return total


@kernel
def _to_unit(values: Array) -> None:
    inverse = 1.0 / math.sqrt(_square(values))
    for i in range(shape(values)[0]):
        values[i] *= inverse


@kernel
def _condition(bus: Record, reading: Record) -> Reason:
    """Check a reading, and put it in the form that estimators expect."""
    sensor = sensor_of(bus, reading)
    if reading.kind == devices.ANGLE and sensor.kind == devices.ACTUATOR:
        reading.kind = devices.ACTUATOR
    if reading.sensor >= shape(bus.config.sensors)[0] or reading.kind != sensor.kind:
        return Reason.UNKNOWN_SENSOR
    if not bus.time_ns - bus.config.max_gap_ns <= reading.time_ns <= bus.time_ns:
        return Reason.BAD_TIME
    square = _square(reading.value)
    if not square + _square(reading.reference) < _LARGEST_SQUARE:
        return Reason.NOT_FINITE
    if reading.kind == devices.GYRO:
        reading.value[0], reading.value[1], reading.value[2] = rotate(sensor.mount, reading.value)
    elif reading.kind == devices.ATTITUDE:
        if abs(math.sqrt(square) - 1.0) > _QUATERNION_TOLERANCE:
            return Reason.OUT_OF_RANGE
        _to_unit(reading.value)
    elif reading.kind == devices.VECTOR:
        if sensor.fixed_reference and not reading.referenced:
            store(reading.reference, sensor.reference)
            reading.referenced = 1
        if square == 0.0 or (reading.referenced and _square(reading.reference) == 0.0):
            return Reason.OUT_OF_RANGE
        if sensor.direction:
            _to_unit(reading.value)
            if reading.referenced:
                _to_unit(reading.reference)
    return Reason.NONE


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


@entry
def step(bus: Record, state: Record, settings: Record) -> int:
    bus.counts.rejected_now = bus.fresh = bus.backlog = 0
    _set_clock(bus, state.tick, _list_packets(bus, settings.sizes))
    lost = bus.readings.lost
    kept = 0
    for index in range(inbox_length(bus)):
        item = bus.inbox.entries[index]
        apid, at = int(item.apid), int(item.at)
        if not _GYRO <= apid <= _SCALAR:
            bus.inbox.entries[kept] = item
            kept += 1
            bus.counts.accepted += 1
            continue
        _decode(bus.uplink.content, at, apid, state)
        reason = _condition(bus, state.reading)
        if reason == Reason.NONE:
            _queue(bus, state.reading)
            bus.counts.accepted += 1
        else:
            _reject(bus, Event.READING_REJECTED, reason, int(state.reading.sensor))
    bus.inbox.length = kept
    if bus.readings.lost != lost:
        raise_event(bus, Event.READINGS_LOST, Reason.NONE, float(bus.readings.lost))
    return OK


def build(options: NoOptions, vehicle: Vehicle) -> Task:
    # The sizes are filled in once the whole load, and so every packet, is known.
    settings = filled(sizes=np.zeros(APIDS_PER_DIRECTION, "u2"))
    return Task(step=step, stage=Stage.UPLINK, state=STATE, settings=settings, essential=True)


RECIPE = Recipe(build)
