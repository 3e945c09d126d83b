"""What a run needs of its link to the flight computer."""

from collections.abc import Callable
from typing import Any, Protocol, TypeAlias

from ground.framer import Frames

Deliver: TypeAlias = Callable[[bytes], None]
"""Takes traffic: whole frames as they were consumed, each followed by its reply."""


class Link(Protocol):
    opening: bytes
    """The hello and the welcome, with which a recording begins."""

    def fly(self, frames: Frames, deliver: Deliver) -> None:
        """Run the frames. Those that ran are delivered even if a later one fails."""

    def settle(self, deliver: Deliver) -> None:
        """Wait for the traffic of all the frames that `fly` has sent."""

    def exchange(self, number: int, frame: bytes) -> tuple[bytes, bytes]:
        """Run one frame. Returns it as it was consumed, and its reply."""

    def finish(self) -> dict[str, Any]:
        """End the session. Returns the host's measurements, for the summary."""
