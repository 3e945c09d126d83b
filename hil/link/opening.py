"""The opening exchange, which compares protocol version and flight load."""

from typing import Any

from flightsw.core.load import Load
from flightsw.protocol.codes import Answer
from flightsw.protocol.packets import HELLO, PROTOCOL_VERSION, WELCOME
from ground.telemetry.packets import encode

_PARTS = {"tasks_id": "tasks", "sensors_id": "sensors", "settings_id": "settings"}


def _identity(load: Load, speed: float) -> dict[str, Any]:
    return {"version": PROTOCOL_VERSION, "estimator": load.flight.estimator, "speed": speed, **load.identity}


def hello(load: Load, speed: float = 0.0) -> bytes:
    return encode(HELLO, **_identity(load, speed))


def welcome(load: Load, answer: Answer = Answer.ACCEPTED, speed: float = 0.0, first_frame: int = 0) -> bytes:
    """Its time is that of the first frame to come: 0, unless the flight computer starts from a checkpoint."""
    return encode(
        WELCOME,
        first_frame * load.flight.period_ns,
        answer=answer,
        period_ns=load.flight.period_ns,
        **_identity(load, speed),
    )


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
