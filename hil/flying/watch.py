"""`--watch`: a live panel. A process of its own draws it from a tap, so that no frame waits for the terminal."""

import contextlib
import os
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from ground.data.flown_frames import FlownFrames
from ground.report.panel import Panel
from ground.scenario import Scenario
from hil.flying.flight_process import python_running
from hil.link.tap import TAP, open_tap, tap_traffic

# The last picture is worth this many seconds, once all frames have run.
_LAST_PICTURE = 20.0
# Memory that no disk backs, where the system has it: a write to a page that is being saved would wait.
_MEMORY = Path("/dev/shm")


class Watch:
    """Either a server writes to the tap at `path`, or this is an observer of the run."""

    def __init__(self, scenario: Scenario, real_time: bool = False) -> None:
        unpaced = "the flight computer reports it at the end" if real_time else "none, in lockstep"
        folder = _MEMORY if os.access(_MEMORY, os.W_OK) else None
        with tempfile.NamedTemporaryFile(prefix="flightsw-watch-", dir=folder, delete=False) as file:
            file.write(bytes(TAP.itemsize))
            pickle.dump((Panel(scenario), unpaced), file)
        self.path, self.taps = file.name, open_tap(file.name)
        self.add_traffic(b"")  # Compile now, not while a flight computer waits.
        # Ctrl-C is for the parent, whose end then closes the pipe.
        self.process = subprocess.Popen(
            [*python_running("hil.flying.watch_main"), self.path],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            bufsize=0,
            start_new_session=True,
        )
        assert self.process.stdin is not None
        self._pipe = self.process.stdin
        with contextlib.suppress(AttributeError, OSError):
            os.set_blocking(self._pipe.fileno(), False)

    def add(self, batch: FlownFrames) -> None:
        self.add_traffic(batch.traffic)

    def add_traffic(self, traffic: bytes) -> None:
        piece = np.frombuffer(bytearray(traffic), np.uint8)
        tap_traffic(self.taps, piece, piece[:0])

    def say(self, line: str) -> None:
        """Above the panel."""
        try:
            self._pipe.write(line.encode() + b"\n")
        except OSError:
            print(line, file=sys.stderr)

    def close(self) -> None:
        try:
            self._pipe.close()
            with contextlib.suppress(subprocess.TimeoutExpired):
                self.process.wait(_LAST_PICTURE)
        finally:
            self.process.kill()
            self.process.wait()
            with contextlib.suppress(OSError):
                Path(self.path).unlink()
