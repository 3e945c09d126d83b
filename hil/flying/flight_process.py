"""The flight computer as a second process, which never outlives the one that started it.

This module is quick to import, so that the process can be started before anything slow is loaded.
"""

import atexit
import contextlib
import json
import subprocess
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from ground.data.errors import InputError, RunError
from hil.link.address import Address, parse_address
from hil.link.scheduling import Pacing

if TYPE_CHECKING:
    from ground.scenario import Scenario

_EXIT_WAIT = 2.0
_started_early: list["subprocess.Popen[str]"] = []


def python_running(module: str) -> list[str]:
    """A command that calls its `main`, from this very copy of the project and nothing in the working folder."""
    root = str(Path(__file__).resolve().parents[2])
    code = (
        f"import gc, importlib, sys; gc.disable(); sys.path.insert(0, {root!r}); "
        "from flightsw.roomy_stack import with_roomy_stack; "
        f"with_roomy_stack(lambda: importlib.import_module({module!r}).main())"
    )
    return [sys.executable, "-P", "-c", code]


def _start() -> "subprocess.Popen[str]":
    return subprocess.Popen(
        python_running("hil.flying.flight_main"),
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        # Ctrl-C is for the parent, which then ends the session in good order.
        start_new_session=True,
    )


def _end(process: "subprocess.Popen[str]") -> None:
    process.kill()
    with contextlib.suppress(OSError, ValueError, subprocess.TimeoutExpired):
        process.communicate(timeout=_EXIT_WAIT)


def start_early() -> None:
    """Let the next `FlightProcess` load Numba while this process does the same: a second saved."""
    _started_early.append(_start())
    atexit.register(_end, _started_early[-1])


class FlightProcess:
    """It boots in the background from the moment that it is made."""

    def __init__(
        self,
        scenario: "Scenario",
        scheme: str,
        real_time: bool = False,
        pacing: Pacing | None = None,
        resume: Path | None = None,
        one_at_a_time: bool = True,
        tap: str | None = None,
    ) -> None:
        self._process = _started_early.pop() if _started_early else _start()
        plugins = scenario.plugins
        request = {"scenario": scenario.toml(), "plugins": (plugins.paths, plugins.pickled), "scheme": scheme}
        sessions = {"real_time": real_time, "one_at_a_time": one_at_a_time, "tap": tap}
        choices = {"pacing": vars(pacing or Pacing()), "resume": resume and str(resume)}
        with contextlib.suppress(BrokenPipeError):
            print(json.dumps({**request, **choices, "sessions": sessions}), file=self._process.stdin, flush=True)

    def address(self) -> Address:
        """Wait until it listens."""
        assert self._process.stdout is not None
        line = self._process.stdout.readline()
        if not line:
            raise RunError(f"the flight computer's process ended while booting, with status {self._process.wait()}")
        answer = json.loads(line)
        if "refused" in answer:
            raise InputError(answer["refused"])
        return parse_address(answer["listening"])

    def close(self) -> None:
        _end(self._process)
