"""What a run needs of its link to the flight computer."""

from collections.abc import Callable
from typing import Any, Protocol, TypeAlias

from flightsw.records import Array
from ground.telemetry.framer import Frames

Deliver: TypeAlias = Callable[[bytes], None]
"""Takes traffic: whole frames as they were consumed, each followed by its reply."""


Exchange: TypeAlias = Callable[..., int]
"""Compiled: `exchange(context, traffic, at, size, number)` runs the frame at traffic[at:at + size] and puts its
reply after it. It returns the reply's size, or -1 if that frame must go through `Link.exchange` instead.
"""
Burst: TypeAlias = Callable[[Exchange, tuple[Array, ...], int], range]
"""`burst(exchange, context, most)` runs up to `most` frames in a compiled loop, and returns their numbers."""


class Link(Protocol):
    opening: bytes
    """The hello and the welcome, with which a recording begins."""

    def fly(self, frames: Frames, deliver: Deliver) -> None:
        """Run the frames. Those that ran are delivered even if a later one fails."""

    def settle(self, deliver: Deliver) -> None:
        """Wait for the traffic of all the frames that `fly` has sent."""

    def exchange(self, number: int, frame: bytes) -> tuple[bytes, bytes]:
        """Run one frame. Returns it as it was consumed, and its reply."""

    def run_compiled(self, burst: Burst) -> None:
        """Call `burst`, if this link can be driven from compiled code just now."""

    def finish(self) -> dict[str, Any]:
        """End the session. Returns the host's measurements, for the summary."""
