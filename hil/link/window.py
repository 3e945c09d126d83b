"""The ground's end of a lockstep link in an open loop: many frames in flight, and back to the first unanswered."""

import ipaddress
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from flightsw.core.load import Load
from flightsw.jit import entry
from flightsw.jit.wire import copy_bytes
from flightsw.protocol.packets import AGAIN, DONE, TICK
from flightsw.records import Array
from ground.telemetry.packets import index_packets, read_only_bytes
from hil.link.address import Address
from hil.link.ground_end import SocketLink
from hil.link.messages import scan_message, trains
from hil.link.opening import Window
from hil.link.raw_socket import POLL_INTERVAL
from hil.link.udp import receive_bytes

# A datagram that must be cut up for Ethernet is lost with any one of its pieces.
_TRAIN_BYTES, _ETHERNET_BYTES = 60_000, 1400
# What is in flight must fit a socket's buffer, and must not keep a slow flight computer from hearing a goodbye.
_BYTES_IN_FLIGHT, _SECONDS_IN_FLIGHT = 192_000, 0.5
_LONGEST_WAIT = 1.0
_DONE, _AGAIN = DONE.apid, AGAIN.apid


def window_to(address: Address, frames: int) -> Window:
    """What to ask for."""
    cut_up = address.scheme == "udp" and not ipaddress.ip_address(address.resolve()[1][0]).is_loopback
    return Window(frames, _ETHERNET_BYTES if cut_up else _TRAIN_BYTES)


@entry
def _pair(frames: Array, bounds: Array, number: int, replies: Array, sizes: Array, out: Array) -> tuple[int, int, bool]:
    """Write each frame, from that with this number on, and then its reply.

    Returns how many were answered, the bytes written, and whether something has been damaged or lost.
    """
    at = count = size = 0
    while at < len(replies) and count + 1 < len(bounds):
        kind, end, frame = scan_message(replies, at, len(replies), sizes)
        if kind < 0 or kind == _AGAIN or (kind == _DONE and frame > number + count):
            return count, size, True
        if kind == _DONE and frame == number + count:
            sent = bounds[count + 1] - bounds[count]
            copy_bytes(out, size, frames, bounds[count], sent)
            copy_bytes(out, size + sent, replies, at, end - at)
            count, size = count + 1, size + sent + end - at
        at = end
    return count, size, len(replies) == 0


def compile_window(load: Load) -> None:
    """While the flight computer boots, and not while it waits."""
    nothing = np.zeros(0, np.uint8)
    _pair(nothing, np.zeros(1, np.int64), 0, nothing, load.packet_sizes.copy(), nothing)


class WindowLink(SocketLink):
    """If the flight computer grants no window, this is a `SocketLink` and no more."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.window = self._granted.frames
        self._scanner.in_trains = self.window > 1
        # The first frame goes alone: the flight computer could not tell that it had been lost.
        self._width = 1
        # On this host, the buffers at both ends are known.
        near = self._address.scheme == "udp" and self._granted.size == _TRAIN_BYTES
        self._room = receive_bytes() // 2 if near else _BYTES_IN_FLIGHT

    def post_many(self, numbers: range, frames: Array, meanwhile: Callable[[], None]) -> Iterator[bytes]:
        """Send these frames, which lie back to back, and give all their traffic as it comes.

        `meanwhile` is called once, when the flight computer has been given work.
        """
        starts, apids, sizes = index_packets(read_only_bytes(frames[:]))
        bounds = np.append(0, (starts + sizes)[apids == TICK.apid])
        with self._naming_failure():
            answered, sent = 0, self._fill(frames, bounds, 0, 0)
        meanwhile()
        heard = tried = time.monotonic()
        wait, went_back, spent = self._patience(), False, 0.0
        while answered < len(numbers):
            with self._naming_failure():
                sent = self._fill(frames, bounds, answered, max(sent, answered))
                message = self._connection.receive(max(min(tried + wait, heard + self._timeout) - time.monotonic(), 0))
                traffic, count, harmed = self._paired(message, frames, bounds[answered:], numbers[answered])
                now = time.monotonic()
                if not count and now >= heard + self._timeout:
                    raise TimeoutError(f"no answer in {self._timeout:.3g} s")
            if count:
                answered, spent, self._last_frame = answered + count, spent + now - heard, numbers[answered + count - 1]
                self._round_trip += (now - tried - self._round_trip) / 8
                room = min(self._room * count / len(traffic), _SECONDS_IN_FLIGHT * answered / max(spent, 1e-9))
                self._width = max(min(self._width + count, self.window, int(room)), 1)
                yield traffic
                heard = tried = now = time.monotonic()
                wait, went_back = self._patience(), False
            # Only once in a row before the wait is over, or each damaged copy would breed more copies.
            if (late := now >= tried + wait) or (harmed and not went_back):
                sent, tried, went_back = answered, now, not late
                wait = min(1.5 * wait, _LONGEST_WAIT) if late else wait
                self._width, self._resent = max(self._width // 2, 1), self._resent + 1

    def _patience(self) -> float:
        return min(max(4 * self._round_trip, POLL_INTERVAL), _LONGEST_WAIT)

    def _fill(self, frames: Array, bounds: Array, answered: int, sent: int) -> int:
        """Send what the window has room for, in halves so that both ends have work. Returns how many have gone."""
        while sent < (most := min(answered + self._width, len(bounds) - 1)):
            stop = min(most, sent + (self._width + 1) // 2)
            for train in trains(frames, bounds[sent : stop + 1], self._granted.size):
                self._connection.send(train)
            sent = stop
        return sent

    def _paired(self, message: bytes | None, frames: Array, bounds: Array, number: int) -> tuple[bytes, int, bool]:
        if message is None:
            return b"", 0, False
        bounds, replies = bounds[: self.window + 1], np.frombuffer(bytearray(message), np.uint8)
        out = np.empty(bounds[-1] - bounds[0] + len(replies), np.uint8)
        count, size, harmed = _pair(frames, bounds, number, replies, self._scanner.sizes, out)
        return out[:size].tobytes(), count, harmed
