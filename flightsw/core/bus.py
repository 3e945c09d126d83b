"""The record that all tasks share, and the kernels through which they use it."""

from typing import Final

import numpy as np

from flightsw.jit import entry, kernel, shape
from flightsw.jit.wire import read_fields, wire_size, write_fields
from flightsw.kernels.linalg import clamp
from flightsw.kernels.ring import ring
from flightsw.protocol.codec import packet_time, write_header
from flightsw.protocol.codes import Event, Outcome, Reason
from flightsw.protocol.definition import HEADER_BYTES, OVERHEAD_BYTES
from flightsw.protocol.packets import DONE, EVENT, EVENT_CODES, FIRST_TELEMETRY_APID, INNOVATION
from flightsw.records import REAL, Array, Layout, Record, record, round_up

MAX_TASKS: Final = 24
NO_TASK: Final = 255
ENABLED: Final = 0xFF

_UPLINK_BYTES_PER_READING = 80
_CLOSING_BYTES = DONE.size
_EVENT_APID = EVENT.apid
_INNOVATION_APID = INNOVATION.apid
# Each event code may send this many at once, and earns one more each major frame.
EVENT_BURST: Final = 8

SENSOR = record(
    mount=(REAL, 4),
    variance=(REAL, 3),
    reference=(REAL, 3),
    kind="u1",
    direction="u1",
    fixed_reference="u1",
    supplier="u1",
)
SCHEDULED = record(
    period="i4",
    offset="i4",
    budget_ns="i4",
    estimates="u1",
    selectable="u1",
    searches="u1",
    delegate="u1",
    essential="u1",
    gate="u2",
)
SOLUTION = record(time_ns="i8", q=(REAL, 4), rate=(REAL, 3), bias=(REAL, 3), covariance=(REAL, 6), valid="u1")
"""The active estimator's state at its last reading; `covariance` is the attitude's, packed."""
GYRO_TRACK = record(
    rate=(REAL, 3),
    last=(REAL, 3),
    change=(REAL, 3),
    peak=REAL,
    fault_noise=(REAL, 3),
    bias_sigma=REAL,
    time_ns="i8",
    interval_ns="i8",
    usual_ns="i8",
    lapse_ns="i8",
    seen="u1",
    held="u1",
)
"""The rate to propagate with: `held` if no reading covers it, or from one that ends a gap of `lapse_ns`.

`change` is the mean square step between readings, and `peak` the largest square of a recent one. The monitor sets
`fault_noise`, a squared angle random walk for axes that have frozen, and the least `bias_sigma` for a restart.
"""
EXTENT = record(bus_at="i4", arena_bytes="i4", table_bytes="i4", spare_at="i4")


def uplink_bytes(readings_per_frame: int) -> int:
    return _UPLINK_BYTES_PER_READING * max(readings_per_frame, 16)


def sensor_room(sensors: int) -> int:
    # Rounding the sizes up lets most scenarios share one layout, and so one set of compiled tasks.
    return round_up(max(sensors, 1), 8)


def reading_layout(widest: int) -> Layout:
    """`value` has a device's values, and then zeros. A gyro's are in body axes."""
    width = round_up(max(widest, 1), 4)
    return record(time_ns="i8", value=(REAL, width), reference=(REAL, 3), kind="u1", sensor="u1", referenced="u1")


def bus_layout(sensors: int, widest_reading: int, readings_per_frame: int, downlink_bytes: int) -> Layout:
    return record(
        # First, so that it and the tasks' settings, which lie just before the bus, form one table.
        config=record(
            period_ns="i8",
            max_gap_ns="i8",
            major_frame="i4",
            task_count="u1",
            has_gyro="u1",
            main="u1",
            monitor="u1",
            sensors=(SENSOR, sensor_room(sensors)),
            schedule=(SCHEDULED, MAX_TASKS),
        ),
        extent=EXTENT,
        table=record(crc="u2", validated_crc="u2", loading="u2", validated="u1"),
        frame="i8",
        time_ns="i8",
        started="u1",
        report="u1",
        running="u1",
        starting="u1",
        active="u1",
        wanted="u1",
        tasks=(record(enabled="u1", restart="u1"), MAX_TASKS),
        solution=SOLUTION,
        gyro=GYRO_TRACK,
        set_aside="i8",  # a bit for each sensor
        fresh="i8",
        backlog="i8",
        counts=record(accepted="i8", rejected="i8", rejected_now="i8", dropped="i8", dropped_now="i8"),
        events=record(counts=("u4", EVENT_CODES), sent=("u1", EVENT_CODES), out=EVENT.layout),
        innovation=INNOVATION.layout,
        readings=ring(reading_layout(widest_reading), 2 * readings_per_frame),
        inbox=record(length="i4", entries=(record(apid="u2", at="u2"), 2 * readings_per_frame)),
        uplink=record(length="i8", content=("u1", uplink_bytes(readings_per_frame))),
        downlink=record(length="i8", content=("u1", downlink_bytes)),
    )


@kernel
def seconds(nanoseconds: int) -> float:
    return nanoseconds / 1e9


@kernel
def sensor_of(bus: Record, reading: Record) -> Record:
    return bus.config.sensors[min(reading.sensor, shape(bus.config.sensors)[0] - 1)]


@kernel
def first_fresh(bus: Record) -> int:
    """The number of the first reading that arrived in this frame; the last is `readings.written` - 1."""
    arrived: int = clamp(bus.fresh, 0, shape(bus.readings.entries)[0])
    return int(bus.readings.written - arrived)


@kernel
def downlink_room(bus: Record) -> int:
    """Bytes that tasks can still send in this frame."""
    capacity = shape(bus.downlink.content)[0] - _CLOSING_BYTES
    return int(capacity - clamp(bus.downlink.length, 0, capacity))


@entry
def open_packet(bus: Record, apid: int, size: int, time_ns: int) -> int:
    """Where the packet's fields go, or -1 if there is no room: it is then dropped and counted."""
    room = downlink_room(bus)
    if size > room:
        bus.counts.dropped_now += 1
        return -1
    at = shape(bus.downlink.content)[0] - _CLOSING_BYTES - room
    write_header(bus.downlink.content, at, apid, size, time_ns)
    bus.downlink.length = at + size
    return at + HEADER_BYTES


@kernel
def send(bus: Record, apid: int, fields: Record, time_ns: int) -> None:
    """Queue a packet for this frame's reply."""
    at = open_packet(bus, apid, wire_size(fields) + OVERHEAD_BYTES, time_ns)
    if at >= 0:
        write_fields(bus.downlink.content, at, fields)


@kernel
def publish(bus: Record, telemetry: Record, time_ns: int) -> None:
    """Send the running task's telemetry, valid at `time_ns`."""
    send(bus, FIRST_TELEMETRY_APID + int(bus.running), telemetry, time_ns)


@kernel
def publish_numbers(bus: Record, numbers: Array, count: int, number: Record) -> None:
    """`publish`, for telemetry that is the first `count` of these f8. `number` is scratch, with one f8 `value`."""
    count, size = min(max(count, 0), len(numbers)), wire_size(number)
    at = open_packet(bus, FIRST_TELEMETRY_APID + int(bus.running), count * size + OVERHEAD_BYTES, bus.time_ns)
    for i in range(count if at >= 0 else 0):
        number.value = numbers[i]
        write_fields(bus.downlink.content, at + i * size, number)


@kernel
def inbox_length(bus: Record) -> int:
    """How many of this frame's packets were neither readings nor the tick."""
    return int(clamp(bus.inbox.length, 0, shape(bus.inbox.entries)[0]))


@kernel
def receive(bus: Record, index: int, apid: int, fields: Record) -> bool:
    """Decode packet `index` of the inbox into `fields`, if it has this APID."""
    item = bus.inbox.entries[index]
    at = int(item.at) + HEADER_BYTES
    if item.apid != apid or at + wire_size(fields) > shape(bus.uplink.content)[0]:
        return False
    read_fields(bus.uplink.content, at, fields)
    return True


@kernel
def received_at(bus: Record, index: int) -> int:
    """The time stamp of a packet that `receive` has accepted."""
    return packet_time(bus.uplink.content, int(bus.inbox.entries[index].at))


@entry
def raise_event(bus: Record, code: Event, reason: Reason, value: float) -> None:
    """Count an event, and send it unless its code has used up its burst."""
    events = bus.events
    slot = code.value % EVENT_CODES
    events.counts[slot] += 1
    if events.sent[slot] < EVENT_BURST:
        events.sent[slot] += 1
        events.out.code = code.value
        events.out.reason = reason.value
        events.out.task = bus.running
        events.out.occurrences = events.counts[slot]
        events.out.value = value
        send(bus, _EVENT_APID, events.out, bus.time_ns)


@kernel
def note_innovation(bus: Record, axis: int, innovation: float, variance: float) -> None:
    """Set one axis of the next `report_reading`."""
    bus.innovation.innovation[axis] = np.float32(innovation)
    bus.innovation.variance[axis] = np.float32(variance)


@entry
def report_reading(bus: Record, sensor: int, time_ns: int, outcome: Outcome, square: float, freedom: int) -> None:
    """Say what became of a reading. `square` is its normalised squared innovation."""
    out = bus.innovation
    out.sensor = sensor
    out.outcome = outcome.value
    out.freedom = freedom
    out.ratio = square / freedom if freedom > 0 else 0.0
    send(bus, _INNOVATION_APID, out, time_ns)
    for axis in range(3):
        note_innovation(bus, axis, 0.0, 0.0)
