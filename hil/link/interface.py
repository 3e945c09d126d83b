"""What a run needs of its link to the flight computer."""

import math
from collections.abc import Callable, Iterable
from typing import Any, Protocol, TypeAlias

from flightsw.jit import entry
from flightsw.records import Array

Exchange: TypeAlias = Callable[..., int]
"""Compiled: `exchange(context, traffic, at, size, number)` runs the frame at traffic[at:at + size] and puts its
reply after it. It returns the reply's size, or -1 if that frame must go through `Link.exchange` instead.
"""
Burst: TypeAlias = Callable[[Exchange, tuple[Array, ...], int], range]
"""`burst(exchange, context, most)` runs up to `most` frames in a compiled loop, and returns their numbers."""


@entry
def no_exchange(context: tuple[Array, ...], traffic: Array, at: int, size: int, number: int) -> int:
    """The `Exchange` that leaves frames back to back, unsent."""
    return 0


class Link(Protocol):
    """Its traffic is whole frames as they were consumed, each followed by its reply."""

    opening: bytes
    """The hello and the welcome, with which a recording begins."""
    delivery_interval: float = math.inf
    """Seconds for which traffic may gather before the observers see it."""

    def exchange(self, number: int, frame: bytes) -> tuple[bytes, bytes]:
        """Run one frame. Returns it as it was consumed, and its reply."""

    def post(self, number: int, frame: bytes) -> Iterable[bytes]:
        """Send a frame on whose reply the next does not depend. Gives whatever traffic has come back."""
        return [b"".join(self.exchange(number, frame))]

    def outstanding(self) -> Iterable[bytes]:
        """Wait for the rest of the posted frames' traffic."""
        return ()

    def run_compiled(self, burst: Burst) -> None:
        """Call `burst`, if this link can be driven from compiled code just now."""

    def finish(self) -> dict[str, Any]:
        """End the session. Returns the host's measurements, for the summary."""
