"""What a run needs of its link to the flight computer."""

from typing import Any, Protocol

from ground.framer import Frames


class Link(Protocol):
    opening: bytes
    """The hello and the welcome, with which a recording begins."""

    def fly(self, frames: Frames, traffic: bytearray) -> None:
        """Run the frames. Each is added to `traffic` with its reply, so a failure loses none that ran."""

    def exchange(self, number: int, frame: bytes) -> tuple[bytes, bytes]:
        """Run one frame. Returns it as it was consumed, and its reply."""

    def finish(self) -> dict[str, Any]:
        """End the session. Returns the host's measurements, for the summary."""
