"""Frames over loopback sockets, with each end pinned to a core."""

import contextlib
import itertools
import multiprocessing
import socket
import subprocess
import sys
import time

import numpy as np

from benchmarks import c_code
from benchmarks.cores import pinned
from flightsw.protocol.packets import BYE
from ground import load_scenario
from ground.telemetry.packets import encode
from hil.flying.runner import Route, fly, make_world
from hil.link.address import parse_address
from hil.link.opening import hello

TRIPS = 2000
_PATIENCE = 30
# A new orbit for each run, so that none finds its surroundings worked out already.
_SEEDS = itertools.count()


@contextlib.contextmanager
def served(name, scheme, *flags):
    """A real `flightsw serve`: its process, and its URL."""
    command = [sys.executable, "-m", "hil", "serve", name, "--listen", f"{scheme}://127.0.0.1:0", *map(str, flags)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as process:
        try:
            yield process, process.stdout.readline().split()[-1]
        finally:
            process.kill()


def _client(where):
    client = socket.socket(type=socket.SOCK_DGRAM)
    client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVTIMEO, np.array([_PATIENCE, 0]).tobytes())
    client.connect(where)
    return client


def _median_trip(client, recording, core):
    nanoseconds = np.zeros(TRIPS, np.int64)
    with pinned(core):
        arguments = (client.fileno(), recording.frames, recording.bounds, recording.reply_sizes, TRIPS, nanoseconds)
        assert c_code.call("link", "time_round_trips", *arguments) == TRIPS
    return float(np.median(nanoseconds)) / 1e9


def our_round_trip(url, recording, ground_core):
    """Seconds, as a C client sees them."""
    address = parse_address(url)
    with _client((address.place, address.number)) as client:
        client.send(hello(recording.scenario.load))
        client.recv(1000)
        seconds = _median_trip(client, recording, ground_core)
        client.send(encode(BYE))
        client.recv(1000)
    return seconds


def echo_round_trip(recording, ground_core, flight_core):
    """The same client and the same sizes, against a C server that does nothing."""
    c_code.library("link")
    with socket.socket(type=socket.SOCK_DGRAM) as server:
        server.bind(("127.0.0.1", 0))
        arguments = ("link", "echo", server.fileno(), recording.reply_sizes, TRIPS)
        process = multiprocessing.get_context("fork").Process(target=c_code.call, args=arguments, daemon=True)
        with pinned(flight_core):
            process.start()
        try:
            with _client(server.getsockname()) as client:
                return _median_trip(client, recording, ground_core)
        finally:
            process.kill()
            process.join()


def our_cubesat(link, ground_core):
    """Seconds a step of a whole `cubesat` run: orbit, sky, plant, packets, flight computer, decoding and scoring."""
    scenario = load_scenario("cubesat", seed=next(_SEEDS))
    with pinned(ground_core):
        began = time.perf_counter()
        summary = fly(scenario, make_world, Route(link))
        spent = time.perf_counter() - began
    assert summary["pointing"]["rms"] < np.radians(2)
    return spent / summary["frames"]
