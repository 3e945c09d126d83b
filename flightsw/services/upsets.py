"""Flip bits of the arena between frames. The flips come up the link, so a recording replays them."""

from flightsw.core.bus import inbox_length, receive
from flightsw.core.declaration import task
from flightsw.core.raw_memory import arena_bytes
from flightsw.core.task import Stage
from flightsw.jit import shape
from flightsw.kernels.status import OK
from flightsw.protocol.commands import UPSET
from flightsw.records import Record

_UPSET = UPSET.apid
_LENGTH_BYTES = 8


@task(stage=Stage.BETWEEN_FRAMES, state=UPSET.layout, packets=(UPSET,), essential=True)
def step(bus: Record, state: Record, settings: Record) -> int:
    arena = arena_bytes(bus, bus.extent.bus_at, bus.extent.arena_bytes)
    # The reply is finished but not yet sent. Between frames its buffer is dead, so a flip there does nothing.
    reply_at = bus.downlink.content.ctypes.data - arena.ctypes.data
    first, last = int(reply_at) - _LENGTH_BYTES, int(reply_at) + shape(bus.downlink.content)[0] - 1
    for index in range(inbox_length(bus)):
        if receive(bus, index, _UPSET, state):
            at, bit = divmod(int(state.bit), 8)
            if at < len(arena) and not first <= at <= last:
                arena[at] ^= 1 << bit
    return OK
