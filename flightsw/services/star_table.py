"""The onboard star table, and the uplink that replaces it.

A table comes up in parts, into a spare copy. The table in use changes only when the last part has
arrived, with all the others before it, in order and sound. Otherwise the old one stays.
"""

from typing import Final

from flightsw.core.bus import inbox_length, raise_event, receive
from flightsw.jit import entry, kernel, shape
from flightsw.kernels.linalg import clamp
from flightsw.kernels.vector import dot
from flightsw.protocol.codes import Event, Reason
from flightsw.protocol.definition import Field, Packet
from flightsw.protocol.packets import NO_STAR
from flightsw.records import Record, record

STARS_PER_PART: Final = 8
TABLE_PART = Packet(
    "star_table",
    0x028,
    "Part of a new star table. The table takes effect with its last part.",
    (
        Field("version", "u2", doc="the same in all parts of one table"),
        Field("total", "u2", doc="stars in the whole table"),
        Field("first", "u2", doc="place of this part's first star; places from total on are ignored"),
        Field("number", "i4", STARS_PER_PART),
        Field("noise", "f4", STARS_PER_PART, doc="timing sigma, as a multiple of that at magnitude 1"),
        Field("direction", "f8", 3 * STARS_PER_PART, doc="inertial unit vectors, star by star"),
    ),
)
UPLOAD = record(part=TABLE_PART.layout, version="u2", total="u2", received="u2")

_APID = TABLE_PART.apid
_UNIT_TOLERANCE = 1e-6
_LARGEST_NOISE = 1e6


@kernel
def _stage(bus: Record, upload: Record) -> Reason:
    """Check `upload.part`, and put its stars in the spare table."""
    part, spare = upload.part, bus.stars.spare
    if part.total > shape(spare)[0]:
        return Reason.TOO_MANY
    if part.first == 0:
        upload.version, upload.total, upload.received = part.version, part.total, 0
    if part.version != upload.version or part.total != upload.total or part.first != upload.received:
        return Reason.TRUNCATED
    count = clamp(int(part.total) - int(part.first), 0, STARS_PER_PART)
    for k in range(count):
        star = spare[int(part.first) + k]
        star.number, star.noise = part.number[k], part.noise[k]
        for axis in range(3):
            star.direction[axis] = part.direction[3 * k + axis]
        is_unit = abs(dot(star.direction, star.direction) - 1.0) < _UNIT_TOLERANCE
        if not (is_unit and star.number >= 0 and 0.0 < star.noise < _LARGEST_NOISE):
            return Reason.OUT_OF_RANGE
    upload.received += count
    return Reason.NONE


@entry
def take_table_parts(bus: Record, upload: Record) -> bool:
    """Stage the parts in this frame's inbox. True if they completed a table, which is then in use."""
    completed = False
    for index in range(inbox_length(bus)):
        if not receive(bus, index, _APID, upload.part):
            continue
        reason = _stage(bus, upload)
        if reason != Reason.NONE:
            upload.received = 0
            bus.counts.rejected_now += 1
            raise_event(bus, Event.PACKET_REJECTED, reason, float(_APID))
        elif upload.received == upload.total:
            for place in range(shape(bus.stars.table)[0]):
                if place < min(int(upload.total), shape(bus.stars.spare)[0]):
                    bus.stars.table[place] = bus.stars.spare[place]
                else:
                    bus.stars.table[place].number = NO_STAR
            upload.received = 0
            completed = True
    return completed
