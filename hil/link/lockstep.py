"""The flight computer's side of lockstep: run each whole frame once, and keep its reply."""

from typing import Final

import numpy as np

from flightsw.computer import FlightComputer, copy_bytes, internals, run_uplink
from flightsw.jit import entry, shape
from flightsw.protocol.packets import TICK
from flightsw.records import Array, Record, record
from hil.durations import DURATIONS, add_duration, start_clock
from hil.link.messages import DAMAGED, LARGEST_MESSAGE, Scanner, scan_message

STALE: Final = -3
_TICK = TICK.apid

TALLY = record(last_frame="i8", frames="i8", repeated="i8", damaged="i8", reply_bytes="i8", frame_time=DURATIONS)
"""The host's own record of a session. None of it is in the arena."""


@entry
def answer(
    bus: Record, wiring: Record, probe: Record, tally: Record, sizes: Array, message: Array, reply: Array
) -> int:
    """The message's closing APID, DAMAGED or STALE. For a tick, `reply` holds `tally.reply_bytes` to send."""
    kind, end, frame = scan_message(message, 0, len(message), sizes)
    if kind < 0 or end != len(message) or end > shape(bus.uplink.content)[0]:
        tally.damaged += 1
        return DAMAGED
    if kind != _TICK:
        return kind
    if tally.frames > 0 and frame <= tally.last_frame:
        tally.repeated += 1
        return kind if frame == tally.last_frame else STALE
    tally.reply_bytes = run_uplink(bus, wiring, probe, message, 0, end)
    copy_bytes(reply, 0, bus.downlink.content, 0, tally.reply_bytes)
    add_duration(tally.frame_time, probe.total_ns, frame)
    tally.last_frame = frame
    tally.frames += 1
    return kind


@entry
def _answer(
    bus: Array, wiring: Array, probe: Array, tally: Array, sizes: Array, message: Array, reply: Array
) -> tuple[int, int]:
    return answer(bus[0], wiring[0], probe[0], tally[0], sizes, message, reply), tally[0].reply_bytes


class Lockstep:
    def __init__(self, computer: FlightComputer, scanner: Scanner) -> None:
        self._tally = np.zeros(1, TALLY)
        self.tally = self._tally[0]
        self._fixed = (*internals(computer), self._tally, scanner.sizes)
        self._reply = np.zeros(LARGEST_MESSAGE, np.uint8)
        start_clock(self._fixed[2][0])
        self.answer(b"")  # Compile now, not while a peer waits.

    def reset(self) -> None:
        self._tally.view(np.uint8)[:] = 0

    def answer(self, message: bytes) -> tuple[int, bytes]:
        kind, size = _answer(*self._fixed, np.frombuffer(bytearray(message), np.uint8), self._reply)
        return kind, self._reply[:size].tobytes() if kind == _TICK else b""
