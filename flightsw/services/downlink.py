"""Add housekeeping, close the reply, and give every packet its sequence count and CRC."""

from flightsw.core.bus import MAX_TASKS, downlink_room, raise_event, send
from flightsw.core.declaration import task
from flightsw.core.task import Stage
from flightsw.jit import entry, kernel, shape
from flightsw.jit.wire import write_fields
from flightsw.kernels.linalg import clamp
from flightsw.kernels.ring import ring_waiting
from flightsw.kernels.status import OK
from flightsw.protocol.codec import count_packet, packet_size, write_crc, write_header
from flightsw.protocol.codes import Event, Reason
from flightsw.protocol.definition import APIDS_PER_DIRECTION, HEADER_BYTES, OVERHEAD_BYTES
from flightsw.protocol.packets import DONE, EVENT_CODES, HOUSEKEEPING
from flightsw.records import Record, record
from flightsw.services.acknowledgements import refuse_unanswered

_DONE_APID, _DONE_BYTES = DONE.apid, DONE.size
_HOUSEKEEPING_APID = HOUSEKEEPING.apid
_LARGEST_COUNT = 0xFFFF

STATE = record(sequences=("u2", APIDS_PER_DIRECTION), done=DONE.layout, housekeeping=HOUSEKEEPING.layout)


@entry
def _send_housekeeping(bus: Record, out: Record) -> None:
    out.frame = bus.frame
    out.active = bus.active
    enabled = 0
    for index in range(MAX_TASKS):
        if bus.tasks[index].enabled:
            enabled |= 1 << index
    out.enabled = enabled
    out.accepted = bus.counts.accepted
    out.rejected = bus.counts.rejected
    out.readings_lost = bus.readings.lost
    out.downlink_dropped = bus.counts.dropped
    for code in range(EVENT_CODES):
        out.events[code] = bus.events.counts[code]
    send(bus, _HOUSEKEEPING_APID, out, bus.time_ns)


@kernel
def _close(bus: Record, state: Record) -> None:
    content = bus.downlink.content
    stop = shape(content)[0] - _DONE_BYTES - downlink_room(bus)
    at = sealed = 0
    while at + OVERHEAD_BYTES <= stop:
        count_packet(content, at, state.sequences)
        at += clamp(packet_size(content, at), OVERHEAD_BYTES, stop - at)
        sealed += 1
    state.done.frame = bus.frame
    state.done.packets = sealed
    state.done.waiting = clamp(ring_waiting(bus.readings) + bus.backlog, 0, _LARGEST_COUNT)
    state.done.rejected = clamp(bus.counts.rejected_now, 0, _LARGEST_COUNT)
    write_header(content, at, _DONE_APID, _DONE_BYTES, bus.time_ns)
    write_fields(content, at + HEADER_BYTES, state.done)
    count_packet(content, at, state.sequences)
    bus.downlink.length = at + _DONE_BYTES
    # The CRCs come last, because a processor is slow to read bytes that it has only just written.
    start = 0
    for _ in range(sealed):
        size = clamp(packet_size(content, start), OVERHEAD_BYTES, stop - start)
        write_crc(content, start, size)
        start += size
    write_crc(content, at, _DONE_BYTES)


@task(stage=Stage.DOWNLINK, state=STATE, essential=True)
def step(bus: Record, state: Record, settings: Record) -> int:
    refuse_unanswered(bus)
    counts = bus.counts
    counts.rejected += counts.rejected_now
    if counts.dropped_now > 0:
        counts.dropped += counts.dropped_now
        raise_event(bus, Event.DOWNLINK_FULL, Reason.NONE, float(counts.dropped_now))
    major = bus.frame % max(bus.config.major_frame, 1) == 0
    if major:
        for code in range(EVENT_CODES):
            if bus.events.sent[code] > 0:
                bus.events.sent[code] -= 1
    if major or bus.report:
        _send_housekeeping(bus, state.housekeeping)
    _close(bus, state)
    return OK
