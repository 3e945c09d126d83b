"""The state of a flight computer at this moment, as its packets show it, in a few lines for a terminal."""

import dataclasses
from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from flightsw.core.task import NANOSECONDS
from flightsw.protocol.codes import Event, Outcome, Reason
from flightsw.protocol.definition import Packet
from flightsw.records import Array
from flightsw.services.three_axis import ATTITUDE_ERRORS
from ground.analysis.scoring import code_name
from ground.data.units import format_angle
from ground.scenario import Scenario
from ground.telemetry.packets import split_packets

Line: TypeAlias = tuple[str, str, bool]
"""A label, a text, and whether it tells of trouble."""

_EVENTS, _RECENT = 5, 50
_ANGLES = (ATTITUDE_ERRORS, ("angle",), ("psi", "theta", "phi"))
_OF_A_SENSOR = (
    Event.READING_REJECTED,
    Event.GYRO_FAILED,
    Event.SENSOR_FAILED,
    Event.SENSOR_RECOVERED,
    Event.SENSOR_SILENT,
)


@dataclass
class _Device:
    """`readings` and `command` name its packets."""

    name: str
    readings: list[str]
    command: str | None
    count: int = 0
    rejected: int = 0
    heard_ns: int = 0
    silent_ns: int | None = None
    failure: str = ""
    recent: deque[tuple[bool, float]] = field(default_factory=lambda: deque(maxlen=_RECENT))
    values: dict[str, str] = field(default_factory=dict)

    def health(self, now_ns: int) -> tuple[str, bool]:
        refusing = 2 * sum(not used for used, _ in self.recent) > len(self.recent)
        silent = self.silent_ns is not None and self.heard_ns <= self.silent_ns
        state = self.failure or ("silent" if silent else "being rejected" if refusing else "")
        if not self.count:
            return state or "no reading yet", bool(state)
        parts = [f"{state or 'ok'}: {self.count:,} readings" + f", {self.rejected:,} rejected" * bool(self.rejected)]
        if ratios := [ratio for used, ratio in self.recent if used and ratio >= 0]:
            parts.append(f"ratio {np.mean(ratios):.2f}")
        return "; ".join([*parts, f"last {max(now_ns - self.heard_ns, 0) / NANOSECONDS:,.1f} s ago"]), bool(state)


def _bare(packet: Packet) -> Packet:
    return dataclasses.replace(packet, fields=tuple(dataclasses.replace(f, codes=None) for f in packet.fields))


class Panel:
    """It holds none of a plug-in's code, so that it can be pickled for the process that draws it."""

    def __init__(self, scenario: Scenario) -> None:
        load = scenario.load
        self.title, self._tasks = scenario.name, list(load.tasks)
        self._packets = {apid: _bare(packet) for apid, packet in load.packets.items()}
        self._devices = [
            _Device(name, [p.name for p in (port.reading, port.paired) if p], getattr(port.command, "name", None))
            for name, port in load.vehicle.ports.items()
        ]
        tasks = [(name, load.tasks[name], packet) for name, packet in load.telemetry.items()]
        self._estimators = {packet.name: (name, list(task.errors)) for name, task, packet in tasks if task.estimates}
        self._mode_names: dict[str, dict[int, str]] = {
            packet.name: {int(code): name.lower() for name, code in dict[str, Any](f.codes.__members__).items()}
            for _, _, packet in tasks
            for f in packet.fields
            if f.name == "mode" and f.codes
        }
        self._modes: dict[str, str] = {}
        self._events: deque[str] = deque(maxlen=_EVENTS)
        self._estimate: tuple[str, Any] | None = None
        self._now_ns, self.frame = 0, -1

    def add(self, traffic: bytes) -> None:
        packets = split_packets(traffic, self._packets)
        for done in packets["done"][-1:]:
            self._now_ns, self.frame = int(done["time_ns"]), int(done["frame"])
        latest = [(name, row) for name in self._estimators for row in packets[name][-1:]]
        self._estimate = max(latest, key=lambda found: int(found[1]["time_ns"]), default=self._estimate)
        for name, names in self._mode_names.items():
            for mode in packets[name]["mode"][-1:]:
                self._modes[name] = names.get(int(mode), str(mode))
        for position, device in enumerate(self._devices):
            self._add_device(position, device, packets)
        for event in packets["event"]:
            self._add_event(event)

    def _add_device(self, position: int, device: _Device, packets: Mapping[str, Array]) -> None:
        def its(name: str) -> Array:
            return np.asarray(packets[name][packets[name]["sensor"] == position])

        for rows in filter(len, map(its, device.readings)):
            device.count, device.heard_ns = device.count + len(rows), max(device.heard_ns, int(rows["time_ns"][-1]))
        judged = its("innovation")
        used, ratios = judged["outcome"] == Outcome.USED, np.where(judged["freedom"] > 0, judged["ratio"], -1)
        device.rejected += int(np.count_nonzero(~used))
        device.recent.extend(zip(used[-_RECENT:].tolist(), ratios[-_RECENT:].tolist(), strict=True))
        shown = (device.command, *device.readings) if device.command else ()
        for packet in (packet for packet in self._packets.values() if packet.name in shown):
            for row in its(packet.name)[-1:]:
                last = packet.fields[-1]
                numbers = " ".join(f"{value:+.3g}" for value in np.ravel(row[last.name]))
                device.values[last.name] = f"{last.name} {numbers} {last.unit}".rstrip()

    def _add_event(self, event: Any) -> None:
        code, value, time_ns = int(event["code"]), float(event["value"]), int(event["time_ns"])
        reason = f" ({code_name(Reason, int(event['reason']))})" * bool(event["reason"])
        source = dict(enumerate(self._tasks)).get(int(event["task"]), "")
        if code in _OF_A_SENSOR and value in range(len(self._devices)):
            device = self._devices[int(value)]
            source = device.name
            if code == Event.SENSOR_SILENT:
                device.silent_ns = time_ns
            elif code != Event.READING_REJECTED:
                device.failure = "" if code == Event.SENSOR_RECOVERED else f"failed{reason}"
        what = f"{code_name(Event, code)}{reason}".replace("_", " ")
        self._events.append(f"{time_ns / NANOSECONDS:,.1f} s  {source}: {what}")

    def _attitude(self, row: Any, states: list[str]) -> Iterator[Line]:
        if "q" in row.dtype.names:
            yield "attitude", "q = " + " ".join(f"{part:+.5f}" for part in row["q"]), False
        elif "angle" in row.dtype.names:
            yield "attitude", format_angle(float(row["angle"])), False
        wanted = next((names for names in _ANGLES if {*names} <= {*states}), ())
        variances = {n: np.ravel(row["covariance"])[i * (i + 3) // 2] for i, n in enumerate(states) if n in wanted}
        sigmas = {name: float(variance) ** 0.5 if variance >= 0 else np.nan for name, variance in variances.items()}
        like = max(sigmas.values(), default=0.0)
        parts = (f"{name.removeprefix('attitude_')} {format_angle(sigma, like)}" for name, sigma in sigmas.items())
        yield "sigma", ", ".join(parts) or "the estimator gives none", not np.isfinite([*sigmas.values()]).all()

    def lines(self, lateness: tuple[str, bool]) -> Iterator[Line]:
        yield "time", f"{self._now_ns / NANOSECONDS:,.1f} s, frame {self.frame:,}", False
        active, states = self._estimators[self._estimate[0]] if self._estimate else ("no estimate yet", [])
        yield "mode", ", ".join([active, *self._modes.values()]), False
        if self._estimate:
            yield from self._attitude(self._estimate[1], states)
        for device in self._devices:
            if device.command:
                yield from ((device.name * (not k), text, False) for k, text in enumerate(device.values.values()))
            else:
                yield device.name, *device.health(self._now_ns)
        yield "lateness", *lateness
        for k, text in enumerate(self._events or ["none"]):
            yield "events" * (not k), text, False
