"""The opening exchange, which compares protocol version and flight load, and may agree on a window."""

import struct
from typing import Any, Final, NamedTuple

from flightsw.core.load import Load
from flightsw.protocol.codes import Answer
from flightsw.protocol.definition import CRC_BYTES, SEQUENCE_MASK, UNSEGMENTED
from flightsw.protocol.packets import HELLO, PROTOCOL_VERSION, WELCOME
from ground.telemetry.packets import encode, with_crc

WIDEST_WINDOW: Final = 4096

_PARTS = {"tasks_id": "tasks", "sensors_id": "sensors", "settings_id": "settings"}
# The request is in the hello's time and the grant in the welcome's sequence count, which release 1 passes over.
# Each is marked, because a peer that knows nothing of windows may put a real time or count there.
_REQUEST, _REQUEST_MARK, _GRANT_MARK = struct.Struct(">4sHH"), b"MANY", 0x2000


class Window(NamedTuple):
    """How many frames may be unanswered at once, and how many bytes of messages may travel together."""

    frames: int = 1
    size: int = 0


ONE_FRAME: Final = Window()


def _identity(load: Load, speed: float) -> dict[str, Any]:
    return {"version": PROTOCOL_VERSION, "estimator": load.flight.estimator, "speed": speed, **load.identity}


def hello(load: Load, speed: float = 0.0, window: Window = ONE_FRAME) -> bytes:
    request = int.from_bytes(_REQUEST.pack(_REQUEST_MARK, *window)) if window.frames > 1 else 0
    return encode(HELLO, request, **_identity(load, speed))


def welcome(
    load: Load, answer: Answer = Answer.ACCEPTED, speed: float = 0.0, first_frame: int = 0, window: Window = ONE_FRAME
) -> bytes:
    """Its time is that of the first frame to come: 0, unless the flight computer starts from a checkpoint."""
    return encode(
        WELCOME,
        first_frame * load.flight.period_ns,
        _GRANT_MARK + window.frames if window.frames > 1 else 0,
        answer=answer,
        period_ns=load.flight.period_ns,
        **_identity(load, speed),
    )


def window_for(decoded_hello: dict[str, Any]) -> Window:
    """What a flight computer grants."""
    mark, frames, size = _REQUEST.unpack(decoded_hello["time_ns"].to_bytes(_REQUEST.size, signed=True))
    wanted = mark == _REQUEST_MARK and frames > 1 and not decoded_hello["speed"]
    return Window(min(frames, WIDEST_WINDOW), size) if wanted else ONE_FRAME


def without_grant(reply: bytes, asked: Window) -> tuple[bytes, Window]:
    """A welcome as it is recorded, which is the same on every link, and the window that it granted."""
    frames = (int.from_bytes(reply[2:4]) & SEQUENCE_MASK) - _GRANT_MARK
    if not 1 < frames <= asked.frames:
        return reply, ONE_FRAME
    return with_crc(reply[:2] + UNSEGMENTED.to_bytes(2) + reply[4:-CRC_BYTES]), Window(frames, asked.size)


def compare(load: Load, other: dict[str, Any]) -> tuple[Answer, str]:
    """The answer that the other end's decoded hello or welcome deserves, and what differs."""
    if other["version"] != PROTOCOL_VERSION:
        return Answer.WRONG_VERSION, f"it speaks protocol version {other['version']}, not {PROTOCOL_VERSION}"
    difference = differences(load, other)
    return Answer.WRONG_LOAD if difference else Answer.ACCEPTED, difference


def differences(load: Load, other: dict[str, Any]) -> str:
    """How another load's identity differs, in words; empty if it does not."""
    differing = [part for key, part in _PARTS.items() if other[key] != load.identity[key]]
    if differing and other["estimator"] not in ("", load.flight.estimator):
        return f"its load has the estimator {other['estimator']!r}, not {load.flight.estimator!r}"
    return f"its load has other {' and '.join(differing)}" if differing else ""
