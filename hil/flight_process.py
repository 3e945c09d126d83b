"""The flight computer as a second process, which never outlives the one that started it."""

import contextlib
import json
import os
import subprocess
import sys
import threading
import tomllib
from pathlib import Path
from typing import Any

from ground.errors import InputError, RunError
from ground.plugins import load_plugins
from ground.scenario import Scenario, scenario_from
from hil.checkpoint import read_checkpoint
from hil.compile_notice import announce_compilation
from hil.link.address import LOOPBACK, Address, parse_address
from hil.link.flight_end import Server
from hil.link.scheduling import Pacing, apply_pacing

_EXIT_WAIT = 2.0


class FlightProcess:
    """It boots in the background from the moment that it is made."""

    def __init__(
        self,
        scenario: Scenario,
        scheme: str,
        real_time: bool = False,
        pacing: Pacing | None = None,
        resume: Path | None = None,
    ) -> None:
        # The child must import this very copy of the project, and nothing from the working folder.
        root = str(Path(__file__).resolve().parent.parent)
        start = f"import sys; sys.path.insert(0, {root!r}); from {__name__} import main; main()"
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", start],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            # Ctrl-C is for the parent, which then ends the session in good order.
            start_new_session=True,
        )
        request = {"scenario": scenario.toml(), "plugins": scenario.plugins.paths, "scheme": scheme}
        self._tell(
            {**request, "real_time": real_time, "pacing": vars(pacing or Pacing()), "resume": resume and str(resume)}
        )

    def _tell(self, request: dict[str, Any]) -> None:
        assert self._process.stdin is not None
        with contextlib.suppress(BrokenPipeError):
            print(json.dumps(request), file=self._process.stdin, flush=True)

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
        self._process.kill()
        with contextlib.suppress(OSError, subprocess.TimeoutExpired):
            self._process.communicate(timeout=_EXIT_WAIT)


def _leave_with_parent() -> None:
    """The parent holds our standard input open for as long as it lives."""
    while os.read(sys.stdin.fileno(), 1):
        pass
    os._exit(0)


def main() -> None:
    request = json.loads(sys.stdin.readline() or "{}")
    threading.Thread(target=_leave_with_parent, daemon=True).start()
    # Anything that a task prints must not reach the pipe on which the parent hears from us.
    parent, sys.stdout = sys.stdout, sys.stderr
    announce_compilation("the flight load")
    if not request:
        return
    try:
        scenario = scenario_from(tomllib.loads(request["scenario"]), load_plugins(request["plugins"]))
        image = read_checkpoint(request["resume"], scenario).arena if request["resume"] else None
        pacing, address = Pacing(**request["pacing"]), Address(request["scheme"], LOOPBACK, 0)
        choices = {"image": image, "real_time": request["real_time"], "spin": pacing.spin}
        server = Server(scenario.load, address, float("inf"), lambda line: None, **choices)
        apply_pacing(pacing, print)
    except ValueError as error:
        print(json.dumps({"refused": str(error)}), file=parent, flush=True)
        return
    print(json.dumps({"listening": str(server.address)}), file=parent, flush=True)
    while True:
        with contextlib.suppress(RunError):
            server.serve_one()
