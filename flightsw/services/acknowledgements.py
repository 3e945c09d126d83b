"""Answer the commands that tasks declare for themselves."""

from flightsw.core.bus import inbox_length, open_packet, raise_event
from flightsw.jit import entry, kernel, shape
from flightsw.protocol.codes import Event, Reason
from flightsw.protocol.commands import ACKNOWLEDGEMENT, PLUG_IN_APIDS, TASK_APIDS
from flightsw.protocol.definition import HEADER_BYTES
from flightsw.records import Record

_APID, _BYTES = ACKNOWLEDGEMENT.apid, ACKNOWLEDGEMENT.size
_ANSWERED = 0
_FIRST_PLUG_IN, _LAST_PLUG_IN, _FIRST_TASK, _LAST_TASK = (
    PLUG_IN_APIDS[0],
    PLUG_IN_APIDS[-1],
    TASK_APIDS[0],
    TASK_APIDS[-1],
)


@entry
def acknowledge(bus: Record, index: int, refusal: Reason) -> None:
    """Answer the command at `index` of the inbox: with Reason.NONE if it was carried out."""
    item = bus.inbox.entries[index % shape(bus.inbox.entries)[0]]
    apid, token_at = int(item.apid), min(int(item.at) + HEADER_BYTES, shape(bus.uplink.content)[0] - 2)
    if apid == _ANSWERED:
        return
    item.apid = _ANSWERED
    at, out = open_packet(bus, _APID, _BYTES, bus.time_ns), bus.downlink.content
    if at >= 0:
        out[at], out[at + 1] = bus.uplink.content[token_at], bus.uplink.content[token_at + 1]
        out[at + 2], out[at + 3], out[at + 4] = apid >> 8, apid & 0xFF, refusal.value
    if refusal != Reason.NONE:
        raise_event(bus, Event.COMMAND_REFUSED, refusal, float(apid))


@kernel
def refuse_unanswered(bus: Record) -> None:
    """Those whose task is disabled, or has failed."""
    for index in range(inbox_length(bus)):
        apid = bus.inbox.entries[index].apid
        if _FIRST_PLUG_IN <= apid <= _LAST_PLUG_IN or _FIRST_TASK <= apid <= _LAST_TASK:
            acknowledge(bus, index, Reason.NOT_ALLOWED)
