"""Drive a flight computer from your own simulator, one lockstep frame at a time."""

import contextlib
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from flightsw.core.task import NANOSECONDS
from flightsw.records import Array
from ground.data.errors import InputError, RunError, unknown
from ground.data.readings import Channel
from ground.scenario import Scenario
from ground.telemetry.framer import Framer, read_commands
from ground.telemetry.packets import decode, index_packets, packet_rows, read_only_bytes
from hil.flying.flight_process import FlightProcess
from hil.link.address import parse_address
from hil.link.ground_end import SocketLink

_STARTED_HERE = ("udp", "tcp")
_TIME_LIMIT = 4e9  # s; more would not fit a packet


class Client:
    """The ground's end of a session. Use it in a `with` statement.

    `link` is the URL of a `flightsw serve` with the same scenario; or "udp" or "tcp", to start one
    on loopback for as long as the session lasts. `frame` is the number of the next frame to run.
    """

    def __init__(self, scenario: Scenario, link: str = "udp") -> None:
        if "://" not in link and link not in _STARTED_HERE:
            raise unknown("link", link, _STARTED_HERE)
        self._scenario, self._framer = scenario, Framer(scenario.load)
        self.frame = 0
        self._closed = False
        self._commands = np.zeros((len(self._framer.devices), self._framer.width))
        # Compile now, because a server that is kept waiting times out.
        Framer(scenario.load).frame(0)
        read_commands(self._framer.memory, read_only_bytes(b""), self._commands)
        self._decode(b"")
        with contextlib.ExitStack() as stack:
            if link in _STARTED_HERE:
                address = stack.enter_context(contextlib.closing(FlightProcess(scenario, link))).address()
            else:
                address = parse_address(link)
            self._link = SocketLink(scenario.load, address, scenario.link.timeout)
            stack.callback(self._link.finish)
            self._ending = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def close(self) -> None:
        """Say goodbye, and stop the flight computer if it was started here."""
        self._closed = True
        self._ending.close()

    def add_reading(
        self, sensor: str, value: ArrayLike, *, t: float | None = None, reference: ArrayLike | None = None
    ) -> None:
        """Queue a reading, with the numbers and units of the sensor's columns in a log.

        `t` is in seconds since the epoch; by default, the end of the next frame. A reading waits for the
        frame that covers its time. `reference` is a vector sensor's vector in inertial axes.
        """
        sensors = self._scenario.sensors
        if sensor not in sensors:
            raise unknown("sensor", sensor, sensors)
        if reference is not None and not sensors[sensor].paired_packet:
            raise InputError(f"{sensor} is not a vector sensor, so it takes no reference")
        values = _row(value, sensors[sensor].value_count, f"a reading of {sensor}")
        references = None if reference is None else _row(reference, 3, f"the reference of {sensor}")
        channel = Channel(np.array([self._time_ns(t)]), values, references)
        self._framer.add((), {sensor: channel})

    def add_packet(self, name: str, /, *, t: float | None = None, **fields: Any) -> None:
        """Queue any other uplink packet of the load, such as a command. Fields left out are zero."""
        packets = {p.name: p for p in self._scenario.load.packets.values() if p.uplink and not p.closes}
        if name not in packets:
            raise unknown("uplink packet", name, packets)
        known = [field.name for field in packets[name].fields]
        for field in sorted(fields.keys() - known):
            raise unknown(f"field of {name}", field, known)
        time_ns = self._time_ns(t)
        try:
            self._framer.add([packet_rows(packets[name], time_ns, **fields)])
        except (IndexError, OverflowError, TypeError, ValueError) as error:
            raise InputError(f"a value does not fit the {name} packet: {error}") from error

    def step(self) -> dict[str, list[dict[str, Any]]]:
        """Run the next frame. Returns the reply: for the name of each downlink packet, those that came.

        A packet is a dictionary of its fields and `time_ns`. Raises `RunError` if no reply comes.
        """
        if self._closed:
            raise RunError("this client is closed")
        _, reply = self._link.exchange(self.frame, self._framer.frame(self.frame))
        self.frame += 1
        read_commands(self._framer.memory, read_only_bytes(reply), self._commands)
        return self._decode(reply)

    def command(self, actuator: str) -> list[float]:
        """What an actuator was last told: a number for each wheel or coil. Zeros until it is told anything."""
        ports = {name: port for name, port in self._scenario.load.vehicle.ports.items() if port.command}
        if actuator not in ports:
            raise unknown("actuator", actuator, ports)
        position = ports[actuator].position
        return [float(value) for value in self._commands[position, : self._framer.devices[position].command_count]]

    def _time_ns(self, t: float | None) -> int:
        if t is None:
            return self.frame * self._scenario.flight.period_ns
        if not abs(t) < _TIME_LIMIT:
            raise InputError(f"t is {t}, and must be within {_TIME_LIMIT:g} s of the epoch")
        return round(t * NANOSECONDS)

    def _decode(self, reply: bytes) -> dict[str, list[dict[str, Any]]]:
        packets = self._scenario.load.packets
        found: dict[str, list[dict[str, Any]]] = {p.name: [] for p in packets.values() if not p.uplink}
        for start, apid, size in zip(*index_packets(read_only_bytes(reply)), strict=True):
            found[packets[apid].name].append(decode(packets[apid], reply[start : start + size]))
        return found


def _row(value: ArrayLike, count: int, what: str) -> Array:
    try:
        return np.array(value, float).reshape(1, count)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be {count} number{'s' * (count > 1)}, not {value!r}") from error
