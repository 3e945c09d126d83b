"""What the process that `FlightProcess` starts does: read its scenario, say where it listens, and serve."""

import contextlib
import gc
import json
import os
import sys
import threading
import tomllib

from ground.data.errors import RunError
from ground.plugins import load_plugins
from ground.scenario import scenario_from
from hil.flying.compile_notice import announce_compilation
from hil.link.address import LOOPBACK, Address
from hil.link.flight_end import Server
from hil.link.scheduling import Pacing, apply_pacing
from hil.recording.checkpoint import read_checkpoint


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
        scenario = scenario_from(tomllib.loads(request["scenario"]), load_plugins(*request["plugins"]))
        image = read_checkpoint(request["resume"], scenario).arena if request["resume"] else None
        pacing, address = Pacing(**request["pacing"]), Address(request["scheme"], LOOPBACK, 0)
        choices = {"image": image, "spin": pacing.spin, **request["sessions"]}
        server = Server(scenario.load, address, float("inf"), lambda line: None, **choices)
        apply_pacing(pacing, print)
    except ValueError as error:
        print(json.dumps({"refused": str(error)}), file=parent, flush=True)
        return
    gc.freeze()
    gc.enable()
    print(json.dumps({"listening": str(server.address)}), file=parent, flush=True)
    while True:
        with contextlib.suppress(RunError):
            server.serve_one()
